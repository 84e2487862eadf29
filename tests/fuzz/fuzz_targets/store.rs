// SPDX-License-Identifier: GPL-2.0

//! Whole stores with falsified metadata are opened, read and changed.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    vpsnap_sim::fuzz::store(input);
});
