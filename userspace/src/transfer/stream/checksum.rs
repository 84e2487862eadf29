// SPDX-License-Identifier: GPL-2.0

//! CRC-32C at one instruction for eight bytes. The `crc32c` crate's loop takes more than three,
//! which in the benchmark slows a full send from 0.9 to 0.65 of a plain read.

use vpsnap_engine::host;

/// Extends `crc` over `bytes`. The CRC of nothing is 0.
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    #[cfg(target_arch = "x86_64")]
    if let Some(support) = fearless_simd::Level::new().as_sse4_2() {
        return unrolled(support, crc, bytes);
    }
    host::crc32c(crc, bytes)
}

#[cfg(target_arch = "x86_64")]
fearless_simd::kernel!(
    fn unrolled(_support: Sse4_2, crc: u32, bytes: &[u8]) -> u32 {
        use std::arch::x86_64::{_mm_crc32_u64, _mm_crc32_u8};

        let extend = |crc, word: &[u8; 8]| _mm_crc32_u64(crc, u64::from_le_bytes(*word));
        let (words, last_bytes) = bytes.as_chunks::<8>();
        let (rounds, last_words) = words.as_chunks::<32>();
        let mut crc = u64::from(!crc);
        for round in rounds {
            for word in round {
                crc = extend(crc, word);
            }
        }
        for word in last_words {
            crc = extend(crc, word);
        }
        !last_bytes
            .iter()
            .fold(crc as u32, |crc, &byte| _mm_crc32_u8(crc, byte))
    }
);

#[test]
fn agrees_with_the_library_at_every_length_and_alignment() {
    let bytes: Vec<u8> = (0..600_u32)
        .map(|index| (index * index % 251) as u8)
        .collect();
    for start in 0..8 {
        for end in start..bytes.len() {
            assert_eq!(
                crc32c(7, &bytes[start..end]),
                host::crc32c(7, &bytes[start..end])
            );
        }
    }
}
