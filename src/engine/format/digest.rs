// SPDX-License-Identifier: GPL-2.0

//! A hash of users' data, for the copies that a commit vouches for and the origin's fingerprint.
//!
//! A CRC will not do there. A block that ends in its own CRC-32C, as ext4's superblock does, has
//! the same CRC-32C in every version, so an old version would pass for the new one.

use crate::engine::Block;

/// 2^64 divided by the golden ratio.
const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
/// Independent, so that the processor overlaps their multiplications.
const LANES: usize = 8;

fn mix(state: u64, word: u64) -> u64 {
    let product = u128::from(state ^ word).wrapping_mul(MULTIPLIER.into());
    (product >> 64) as u64 ^ product as u64
}

/// Extends `digest`, which starts as 0, over one more block.
pub fn digest(digest: u32, block: &Block) -> u32 {
    let mut lanes = [MULTIPLIER; LANES];
    for stripe in block.chunks_exact(8 * LANES) {
        for (lane, word) in lanes.iter_mut().zip(stripe.chunks_exact(8)) {
            *lane = mix(*lane, word.try_into().map_or(0, u64::from_le_bytes));
        }
    }
    lanes.into_iter().fold(digest.into(), mix) as u32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::BLOCK_SIZE, host::crc32c};

    #[test]
    fn tells_apart_blocks_that_end_in_their_own_crc() {
        let [old, new] = [1, 2].map(|version| {
            let mut block = [version; BLOCK_SIZE];
            let crc = crc32c(0, &block[..BLOCK_SIZE - 4]);
            block[BLOCK_SIZE - 4..].copy_from_slice(&crc.to_le_bytes());
            block
        });
        assert_eq!(crc32c(0, &old), crc32c(0, &new));
        assert_ne!(digest(0, &old), digest(0, &new));
    }

    #[test]
    fn every_bit_and_every_earlier_block_counts() {
        let zeros = [0; BLOCK_SIZE];
        for bit in 0..8 * BLOCK_SIZE {
            let mut block = zeros;
            block[bit / 8] = 1 << (bit % 8);
            assert_ne!(digest(0, &block), digest(0, &zeros), "bit {bit}");
        }
        assert_ne!(digest(1, &zeros), digest(0, &zeros));
    }
}
