// SPDX-License-Identifier: GPL-2.0

//! The journal of an ext4. While it is empty, only its first block is needed.
//!
//! A replay goes on for as long as it finds the next transaction's number. So after a revert, the
//! numbers must not meet those that the origin's abandoned future has left in the other blocks.

use std::ops::Range;

use anyhow::{ensure, Result};
use rustix::rand::{getrandom, GetRandomFlags};

use super::{bytes_of, little, raw_crc, Superblock, EXTENT_MAGIC};
use crate::{block::Disk, filesystem::big};

const MAGIC: u64 = 0xc03b_3998;
const SUPERBLOCK_V2: u64 = 4;
const SUPERBLOCK_SIZE: usize = 1024;
const INCOMPAT_CHECKSUMS: u64 = 0x18;
const EXTENT_SIZE: usize = 12;

pub struct Journal {
    /// In the journal's order.
    extents: Vec<Range<u64>>,
    first_block: Vec<u8>,
}

impl Superblock {
    /// The journal, if it has extents, and the superblock's copy of them agrees with its inode.
    pub fn journal(&self, disk: &Disk) -> Result<Option<Journal>> {
        let read = |bytes: Range<u64>| {
            let mut buffer = vec![0; (bytes.end - bytes.start) as usize];
            disk.read_at(&mut buffer, bytes.start).map(|()| buffer)
        };
        let (number, block) = (self.word(0xe0), self.block_size());
        let descriptor = read(block.max(2048)..block.max(2048) + self.descriptor_size())?;
        let place = self.place_of(number, &descriptor);
        let Some(place) = place.filter(|_| number <= self.word(0x28)) else {
            return Ok(None);
        };
        let root = &self.0[0x10c..0x148];
        if read(place)?.get(0x28..0x64) != Some(root) {
            return Ok(None);
        }
        let mut leaves = Vec::new();
        for index in records(root, 1) {
            let number = little(index, 4, 4) | little(index, 8, 2) << 32;
            leaves.extend(bytes_of(number, 1, block).map(read).transpose()?);
        }
        let (mut extents, mut blocks) = (Vec::new(), 0);
        for extent in (leaves.iter().flat_map(|leaf| records(leaf, 0))).chain(records(root, 0)) {
            let (first, count) = (
                little(extent, 6, 2) << 32 | little(extent, 8, 4),
                little(extent, 4, 2),
            );
            match bytes_of(first, count, block) {
                Some(bytes)
                    if little(extent, 0, 4) == blocks && count > 0 && bytes.end <= disk.bytes() =>
                {
                    extents.push(bytes)
                }
                _ => return Ok(None),
            }
            blocks += count;
        }
        let Some(&Range { start, .. }) = extents.first() else {
            return Ok(None);
        };
        let first_block = read(start..start + block)?;
        let head = [0, 4, 0xc, 0x10, 0x14].map(|at| big(&first_block, at, 4));
        let is_sound = head == [MAGIC, SUPERBLOCK_V2, block, blocks, 1];
        Ok(is_sound.then_some(Journal {
            extents,
            first_block,
        }))
    }
}

/// The records in a node of an extent tree, if it has this depth.
fn records(node: &[u8], depth: u64) -> impl Iterator<Item = &[u8]> {
    let is_such = (little(node, 0, 2), little(node, 6, 2)) == (EXTENT_MAGIC, depth);
    let count = little(node, 2, 2) as usize * usize::from(is_such);
    node.chunks_exact(EXTENT_SIZE).skip(1).take(count)
}

impl Journal {
    fn is_empty(&self) -> bool {
        big(&self.first_block, 0x1c, 4) == 0
    }

    pub fn into_extents(self) -> Vec<Range<u64>> {
        self.extents
    }

    /// The bytes that nothing will read before it has written them.
    pub fn unused(mut self) -> Vec<Range<u64>> {
        self.extents[0].start += self.first_block.len() as u64;
        match self.is_empty() {
            true => self.extents,
            false => Vec::new(),
        }
    }

    /// Has it go on from a random number. Then one crash in billions finds the next by chance.
    pub fn renumber(mut self, disk: &Disk) -> Result<()> {
        ensure!(self.is_empty(), "its journal is not empty");
        let block = &mut self.first_block;
        getrandom(&mut block[0x18..0x1c], GetRandomFlags::empty())?;
        // Far from 0, which some kernels take for no transaction.
        block[0x18] = block[0x18].clamp(0x01, 0xef);
        if big(block, 0x28, 4) & INCOMPAT_CHECKSUMS != 0 {
            block[0xfc..0x100].fill(0);
            let checksum = raw_crc(!0, &block[..SUPERBLOCK_SIZE]);
            block[0xfc..0x100].copy_from_slice(&checksum.to_be_bytes());
        }
        disk.write_at(block, self.extents[0].start)?;
        disk.flush()
    }
}
