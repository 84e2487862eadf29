// SPDX-License-Identifier: GPL-2.0

//! What the two stream targets share.

// By path, so that the rest of the command need not be built and instrumented.
#[allow(dead_code)]
#[path = "../../../userspace/src/replication/stream/mod.rs"]
mod codec;

use std::ops::Range;

use codec::{Change, Reader, MAX_DATA};

/// Reads a stream up to its end or its first fault, checking what `receive` relies on.
pub fn ranges(stream: &[u8]) -> Vec<Range<u64>> {
    let mut ranges = Vec::new();
    let Ok(mut reader) = Reader::new(stream) else {
        return ranges;
    };
    let size = reader.header().size;
    while let Ok(Some(change)) = reader.next_change() {
        if let Change::Data { bytes, .. } = change {
            assert!(bytes.len() <= MAX_DATA);
        }
        assert!(!change.range().is_empty() && change.range().end <= size);
        ranges.push(change.range());
    }
    ranges
}
