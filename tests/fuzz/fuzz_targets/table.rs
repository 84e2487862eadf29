// SPDX-License-Identifier: GPL-2.0

//! A table line is refused, or else survives being printed and parsed again.

#![no_main]

use vpsnap_engine::protocol::{Table, TargetKind};

libfuzzer_sys::fuzz_target!(|line: &str| {
    for kind in [TargetKind::Origin, TargetKind::Snapshot] {
        if let Ok(table) = Table::parse(kind, line.split_ascii_whitespace()) {
            let printed = table.to_string();
            assert_eq!(Table::parse(kind, printed.split(' ')), Ok(table));
        }
    }
});
