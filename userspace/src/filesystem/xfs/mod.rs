// SPDX-License-Identifier: GPL-2.0

//! The little of XFS that is read directly, after "XFS Algorithms & Data Structures".

mod free;
mod log;

use std::ops::Range;

use anyhow::Result;

use super::{big, bytes_of};
use crate::block::Disk;

const SECTOR: u64 = 512;
const INODE_CORE: usize = 176;
const FORK_IS_LOCAL: u64 = 1;
const FORK_HAS_EXTENTS: u64 = 2;
const INODE_HAS_WIDE_COUNTS: u64 = 0x10;

pub struct Superblock([u8; SECTOR as usize]);

impl Superblock {
    pub fn read(disk: &Disk) -> Result<Self> {
        let mut bytes = [0; SECTOR as usize];
        disk.read_at(&mut bytes, 0)?;
        Ok(Self(bytes))
    }

    fn block_size(&self) -> u64 {
        big(&self.0, 4, 4)
    }

    fn is_version_5(&self) -> bool {
        big(&self.0, 100, 2) & 0xf == 5
    }

    pub fn has_other_devices(&self) -> bool {
        let (realtime_blocks, log_start) = (big(&self.0, 16, 8), big(&self.0, 48, 8));
        realtime_blocks != 0 || log_start == 0
    }

    /// The bytes of `count` blocks, whose number has that of their group in its upper bits.
    fn blocks(&self, number: u64, count: u64) -> Option<Range<u64>> {
        let bits = u32::from(self.0[124]);
        let group = number.checked_shr(bits)?;
        let before = group.checked_mul(big(&self.0, 84, 4))?;
        let first = before.checked_add(number - (group << bits))?;
        bytes_of(first, count, self.block_size())
    }

    pub fn place_of(&self, inode: u64) -> Option<Range<u64>> {
        let (size, bits) = (big(&self.0, 104, 2), u32::from(self.0[123]));
        let block = inode.checked_shr(bits)?;
        let within = (inode - (block << bits)).checked_mul(size)?;
        let start = self.blocks(block, 1)?.start.checked_add(within)?;
        (self.is_version_5()).then_some(start..start.checked_add(size)?)
    }

    /// The blocks of an inode's data, if it names them all itself and holds its own attributes.
    pub fn blocks_of(&self, inode: &[u8]) -> Option<Vec<Range<u64>>> {
        let (count, attribute_extents) = match big(inode, 120, 8) & INODE_HAS_WIDE_COUNTS {
            0 => (big(inode, 76, 4), big(inode, 80, 2)),
            _ => (big(inode, 24, 8), big(inode, 76, 4)),
        };
        if !inode.starts_with(b"IN") || attribute_extents != 0 {
            return None;
        }
        let length = match big(inode, 5, 1) {
            FORK_IS_LOCAL => 0,
            FORK_HAS_EXTENTS => usize::try_from(count).ok()?.checked_mul(16)?,
            _ => return None,
        };
        let extents = inode.get(INODE_CORE..)?.get(..length)?.chunks(16);
        let blocks = extents.map(|extent| {
            let (high, low) = (big(extent, 0, 8), big(extent, 8, 8));
            self.blocks((high & 0x1ff) << 43 | low >> 21, low & 0x1f_ffff)
        });
        blocks.collect()
    }
}
