// SPDX-License-Identifier: GPL-2.0

//! What a sector holds. Volumes hold only stamps, so that comparing a sector compares one word.

use std::{fmt, rc::Rc};

use vpsnap_engine::engine::{Block, SECTOR_SIZE};

const SECTOR_BYTES: usize = SECTOR_SIZE as usize;

/// A sector that repeats one 64-bit word.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    pub const ZERO: Self = Self(0);
    /// What a store holds before it is written, and after a discard. No volume may show it.
    pub const GARBAGE: Self = Self(0xdead_dead_dead_dead);
    /// In the model only: anything but garbage.
    pub const UNSPECIFIED: Self = Self(u64::MAX);
    /// In the model only: zeros that a revert need not bring.
    pub const UNNEEDED: Self = Self(u64::MAX - 1);

    /// The sector at `place` in the write numbered `write`. Write 0 filled the origin.
    pub fn new(write: u32, place: u64) -> Self {
        Self(1 << 62 | u64::from(write) << 32 | place)
    }

    /// A read of `seen` is explained by this stamp.
    pub fn explains(self, seen: Self) -> bool {
        self == seen
            || (self == Self::UNSPECIFIED && seen != Self::GARBAGE)
            || (self, seen) == (Self::UNNEEDED, Self::ZERO)
    }
}

impl fmt::Debug for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::ZERO => f.write_str("zeros"),
            Self::GARBAGE => f.write_str("garbage"),
            Self::UNSPECIFIED => f.write_str("anything"),
            Self::UNNEEDED => f.write_str("unneeded zeros"),
            Self(word) => write!(f, "w{}.{}", word >> 32 & 0x3fff_ffff, word as u32),
        }
    }
}

/// Any sector.
#[derive(Clone, PartialEq, Eq)]
pub enum Content {
    Stamp(Stamp),
    /// One of the sectors of a block.
    Bytes(Rc<Block>, u8),
}

impl Content {
    /// Appends the sectors of `block` to `sectors`.
    pub fn split(block: &Block, sectors: &mut Vec<Self>) {
        let mut copy = None;
        for (index, bytes) in (0..).zip(block.chunks_exact(SECTOR_BYTES)) {
            sectors.push(match bytes.first_chunk() {
                Some(word) if bytes[8..] == bytes[..SECTOR_BYTES - 8] => {
                    Self::Stamp(Stamp(u64::from_le_bytes(*word)))
                }
                _ => Self::Bytes(copy.get_or_insert_with(|| Rc::new(*block)).clone(), index),
            });
        }
    }

    /// Fills `block` with `sectors`, as far as they go.
    pub fn join(sectors: &[Self], block: &mut Block) {
        for (sector, bytes) in sectors.iter().zip(block.chunks_exact_mut(SECTOR_BYTES)) {
            match sector {
                Self::Stamp(stamp) => bytes
                    .chunks_exact_mut(8)
                    .for_each(|word| word.copy_from_slice(&stamp.0.to_le_bytes())),
                Self::Bytes(source, index) => bytes
                    .copy_from_slice(&source[usize::from(*index) * SECTOR_BYTES..][..SECTOR_BYTES]),
            }
        }
    }

    /// How it looks in a volume.
    pub fn stamp(&self) -> Stamp {
        match self {
            Self::Stamp(stamp) => *stamp,
            Self::Bytes(..) => Stamp::GARBAGE,
        }
    }
}
