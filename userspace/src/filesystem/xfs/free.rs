// SPDX-License-Identifier: GPL-2.0

//! The free space of an XFS at rest, from the tree that each allocation group keeps of it.
//!
//! A wrong answer costs a snapshot its data. So each block must have its checksum, each tree must
//! agree with its group's count, and a feature that is not known here is refused.

use std::ops::Range;

use anyhow::{ensure, Context, Result};
use vpsnap_engine::host::crc32c;

use super::Superblock;
use crate::{
    block::{Buffer, Disk},
    filesystem::{big, little},
};

const KNOWN_RO_COMPAT: u64 = 0xf;
/// Without the one that says that a repair was cut short.
const KNOWN_INCOMPAT: u64 = 0x1ef;
const NO_BLOCK: u64 = 0xffff_ffff;
const NODE_HEADER: usize = 56;
const DAMAGED: &str = "its record of free space is damaged; check it with `xfs_repair -n`";

/// Reads metadata that starts with `magic`, and has its checksum at `checksum_at`.
fn read(disk: &Disk, bytes: Range<u64>, magic: &[u8], checksum_at: usize) -> Result<Buffer> {
    let mut block = Buffer::new((bytes.end - bytes.start) as usize);
    disk.read_at(&mut block, bytes.start)?;
    let parts = [&block[..checksum_at], &[0; 4], &block[checksum_at + 4..]];
    let checksum = u64::from(parts.into_iter().fold(0, crc32c));
    ensure!(
        block.starts_with(magic) && checksum == little(&block, checksum_at, 4),
        DAMAGED
    );
    Ok(block)
}

impl Superblock {
    /// Gives `found` the free bytes in order.
    pub fn free_space(&self, disk: &Disk, found: &mut dyn FnMut(Range<u64>)) -> Result<()> {
        ensure!(
            self.is_version_5()
                && big(&self.0, 212, 4) & !KNOWN_RO_COMPAT == 0
                && big(&self.0, 216, 4) & !KNOWN_INCOMPAT == 0,
            "its filesystem has no checksums, or features that this release does not know"
        );
        let (sector, block) = (big(&self.0, 102, 2), self.block_size());
        ensure!((512..=block).contains(&sector) && block <= 1 << 16, DAMAGED);
        read(disk, 0..sector, b"XFSB", 224)?;
        for group in 0..big(&self.0, 88, 4) {
            let start = (group * big(&self.0, 84, 4)).checked_mul(block);
            let start = start.filter(|&it| it < disk.bytes()).context(DAMAGED)?;
            let header = read(disk, start + sector..start + 2 * sector, b"XAGF", 216)?;
            ensure!(big(&header, 8, 4) == group, DAMAGED);
            self.free_in_group(disk, start, &header, found)?;
        }
        Ok(())
    }

    /// Goes down to the tree's first leaf, and along the leaves.
    fn free_in_group(
        &self,
        disk: &Disk,
        start: u64,
        header: &[u8],
        found: &mut dyn FnMut(Range<u64>),
    ) -> Result<()> {
        let (size, blocks) = (self.block_size(), big(header, 12, 4));
        let bytes = |first: u64, count: u64| start + first * size..start + (first + count) * size;
        ensure!(
            blocks <= big(&self.0, 84, 4) && bytes(0, blocks).end <= disk.bytes(),
            DAMAGED
        );
        let (mut next, mut level) = (big(header, 16, 4), big(header, 28, 4).wrapping_sub(1));
        let (mut reached, mut free) = (0, 0);
        while next != NO_BLOCK {
            let node = read(disk, bytes(next, 1), b"AB3B", 52)?;
            let is_in_place = big(&node, 16, 8) == bytes(next, 1).start / super::SECTOR;
            ensure!(is_in_place && big(&node, 4, 2) == level, DAMAGED);
            let records = &node[NODE_HEADER..];
            if level > 0 {
                (next, level) = (big(records, records.len() / 12 * 8, 4), level - 1);
                continue;
            }
            let before = reached;
            for record in records.chunks(8).take(big(&node, 6, 2) as usize) {
                let (first, count) = (big(record, 0, 4), big(record, 4, 4));
                ensure!(
                    reached < first && count > 0 && first + count <= blocks,
                    DAMAGED
                );
                (reached, free) = (first + count - 1, free + count);
                found(bytes(first, count));
            }
            next = big(&node, 12, 4);
            ensure!(next == NO_BLOCK || reached > before, DAMAGED);
        }
        ensure!(free == big(header, 52, 4), DAMAGED);
        Ok(())
    }
}
