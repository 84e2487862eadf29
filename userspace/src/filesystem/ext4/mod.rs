// SPDX-License-Identifier: GPL-2.0

//! The little of ext4 that is read directly, after Linux's `Documentation/filesystems/ext4`.

mod free;
mod journal;

use std::ops::Range;

use anyhow::Result;
use vpsnap_engine::host::crc32c;

use super::{bytes_of, little};
use crate::block::Disk;

const COMPAT_HAS_JOURNAL: u64 = 0x4;
const INCOMPAT_RECOVER: u64 = 0x4;
const INCOMPAT_META_BG: u64 = 0x10;
const INCOMPAT_64BIT: u64 = 0x80;
const INODE_HAS_EXTENTS: u64 = 0x80000;
const EXTENT_MAGIC: u64 = 0xf30a;
const EXTENTS_IN_INODE: usize = 4;
/// A longer extent is unwritten, and shorter by this much.
const LONGEST_EXTENT: u64 = 32768;

/// The CRC-32C as Linux extends it, without inverting.
fn raw_crc(crc: u32, bytes: &[u8]) -> u32 {
    !crc32c(!crc, bytes)
}

pub struct Superblock([u8; 1024]);

impl Superblock {
    pub fn read(disk: &Disk) -> Result<Self> {
        let mut bytes = [0; 1024];
        disk.read_at(&mut bytes, 1024)?;
        Ok(Self(bytes))
    }

    fn word(&self, at: usize) -> u64 {
        little(&self.0, at, 4)
    }

    fn has(&self, incompatible: u64) -> bool {
        self.word(0x60) & incompatible != 0
    }

    pub fn needs_replay(&self) -> bool {
        self.has(INCOMPAT_RECOVER)
    }

    pub fn has_external_journal(&self) -> bool {
        self.word(0x5c) & COMPAT_HAS_JOURNAL != 0 && self.word(0xe0) == 0
    }

    fn block_size(&self) -> u64 {
        1024 << self.word(0x18).min(6)
    }

    fn descriptor_size(&self) -> u64 {
        match self.has(INCOMPAT_64BIT) {
            true => little(&self.0, 0xfe, 2),
            false => 32,
        }
    }

    /// Where an inode's group is described, unless descriptors are scattered over the disk.
    pub fn descriptor_of(&self, inode: u64) -> Option<Range<u64>> {
        let group = inode.checked_sub(1)?.checked_div(self.word(0x28))?;
        let size = self.descriptor_size();
        let table = self.block_size().max(2048);
        let start = table.checked_add(group.checked_mul(size)?)?;
        (!self.has(INCOMPAT_META_BG)).then_some(start..start.checked_add(size)?)
    }

    /// Where an inode lies, given the descriptor of its group.
    pub fn place_of(&self, inode: u64, descriptor: &[u8]) -> Option<Range<u64>> {
        let table = little(descriptor, 0x08, 4) | little(descriptor, 0x28, 4) << 32;
        let index = inode.checked_sub(1)?.checked_rem(self.word(0x28))?;
        let size = little(&self.0, 0x58, 2);
        let start = (table.checked_mul(self.block_size())?).checked_add(index * size)?;
        Some(start..start.checked_add(size)?)
    }

    /// The blocks of an inode's data and extended attributes, if it names them all itself.
    pub fn blocks_of(&self, inode: &[u8]) -> Option<Vec<Range<u64>>> {
        let [magic, count, _, depth] = [0x28, 0x2a, 0x2c, 0x2e].map(|at| little(inode, at, 2));
        let has_extents = little(inode, 0x20, 4) & INODE_HAS_EXTENTS != 0;
        if !has_extents || magic != EXTENT_MAGIC || depth != 0 || count > EXTENTS_IN_INODE as u64 {
            return None;
        }
        let extents = (0..count as usize).map(|index| {
            let at = 0x34 + 12 * index;
            let first = little(inode, at + 6, 2) << 32 | little(inode, at + 8, 4);
            match little(inode, at + 4, 2) {
                length if length > LONGEST_EXTENT => (first, length - LONGEST_EXTENT),
                length => (first, length),
            }
        });
        let attributes = little(inode, 0x68, 4) | little(inode, 0x76, 2) << 32;
        let all = extents.chain((attributes != 0).then_some((attributes, 1)));
        all.map(|(first, count)| bytes_of(first, count, self.block_size()))
            .collect()
    }
}
