// SPDX-License-Identifier: GPL-2.0

//! A hash of users' data, for the copies that a commit vouches for and the origin's fingerprint.
//!
//! A CRC will not do there. A block that ends in its own CRC-32C, as ext4's superblock does, has
//! the same CRC-32C in every version, so an old version would pass for the new one.

use super::Reader;
use crate::engine::Block;

/// Arbitrary, and so unlikely to be a word of anybody's data, which would blank a lane.
const KEY: u64 = 0xc7a3_5d19_86eb_f24d;
/// Independent, so that the processor overlaps their multiplications.
const LANES: usize = 4;
const STRIPE: usize = 16 * LANES;

#[inline(always)]
fn mix(first: u64, second: u64) -> u64 {
    let product = u128::from(first).wrapping_mul((second ^ KEY).into());
    (product >> 64) as u64 ^ product as u64
}

/// Takes a lane through its words of four stripes. It stays in the multiplier's register meanwhile,
/// which saves a fifth of the instructions.
#[inline(always)]
fn mix_lane(state: u64, stripes: &[u8], lane: usize) -> u64 {
    let word = |at: usize| {
        Reader::new(&stripes[16 * lane + at..])
            .u64()
            .unwrap_or_default()
    };
    let state = mix(state ^ word(0), word(8));
    let state = mix(state ^ word(STRIPE), word(STRIPE + 8));
    let state = mix(state ^ word(2 * STRIPE), word(2 * STRIPE + 8));
    mix(state ^ word(3 * STRIPE), word(3 * STRIPE + 8))
}

/// Extends `digest`, which starts as 0, over one more block.
pub fn digest(digest: u32, block: &Block) -> u32 {
    let mut lanes = [KEY; LANES];
    for stripes in block.chunks_exact(4 * STRIPE) {
        lanes = [
            mix_lane(lanes[0], stripes, 0),
            mix_lane(lanes[1], stripes, 1),
            mix_lane(lanes[2], stripes, 2),
            mix_lane(lanes[3], stripes, 3),
        ];
    }
    let start = KEY ^ u64::from(digest);
    lanes.into_iter().fold(start, mix) as u32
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
