// SPDX-License-Identifier: GPL-2.0

//! An rbd stream is refused, or else its changes lie within its size.

#![no_main]

mod stream;

libfuzzer_sys::fuzz_target!(|records: &[u8]| {
    stream::ranges(&[b"rbd diff v1\n", records].concat());
});
