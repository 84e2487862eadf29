// SPDX-License-Identifier: GPL-2.0

//! A native stream is refused, or else its changes ascend. The input is also tried with its
//! checksums put right, since the fuzzer would never get past them.

#![no_main]

mod stream;

use vpsnap_engine::host::crc32c;

const BANNER: &[u8] = b"\x89vpsnap\n\x01\0\0\0";
const HEAD: usize = 24;

/// A sound `begin` record, but for its checksum: 16 MiB, an id, no base and no names.
fn begin() -> Vec<u8> {
    let head = [
        &1_u32.to_le_bytes()[..],
        &42_u32.to_le_bytes(),
        &[0; 8],
        &(1_u64 << 24).to_le_bytes(),
    ];
    [&head.concat()[..], &[1; 16], &[0; 26]].concat()
}

/// Makes a stream of records that lack their checksums.
fn seal(mut records: &[u8]) -> Vec<u8> {
    let mut stream = BANNER.to_vec();
    let mut crc = crc32c(0, BANNER);
    while let [_, _, _, _, a, b, c, d, ..] = *records {
        let size = HEAD + u32::from_le_bytes([a, b, c, d]) as usize;
        let (record, rest) = records.split_at(size.min(records.len()));
        crc = crc32c(crc, record);
        stream.extend(record);
        stream.extend(crc.to_le_bytes());
        records = rest;
    }
    stream
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    stream::ranges(bytes);
    for records in [bytes, &[&begin(), bytes].concat()] {
        let ranges = stream::ranges(&seal(records));
        assert!(ranges.is_sorted_by(|earlier, later| earlier.end <= later.start));
    }
});
