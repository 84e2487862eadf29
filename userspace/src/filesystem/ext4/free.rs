// SPDX-License-Identifier: GPL-2.0

//! The free space of an ext4 at rest, from its bitmaps.
//!
//! A wrong answer costs a snapshot its data. So each bitmap must have its checksum and agree with
//! its group's count, and a feature that is not known here is refused.

use std::ops::Range;

use anyhow::{ensure, Context, Result};
use rangemap::RangeSet;

use super::{little, raw_crc, Superblock, COMPAT_HAS_JOURNAL, INCOMPAT_64BIT, INCOMPAT_META_BG};
use crate::block::{Buffer, Disk};

const COMPAT_SPARSE_SUPER2: u64 = 0x200;
const INCOMPAT_CSUM_SEED: u64 = 0x2000;
const KNOWN_INCOMPAT: u64 = 0x3_e7d2;
const RO_SPARSE_SUPER: u64 = 0x1;
const RO_GDT_CSUM: u64 = 0x10;
const RO_BIGALLOC: u64 = 0x200;
const RO_METADATA_CSUM: u64 = 0x400;
const KNOWN_RO_COMPAT: u64 = 0x1_b77f;
const STATE_CLEAN: u64 = 1;
const STATE_HAS_ERRORS: u64 = 2;
const GROUP_HAS_NO_BITMAP: u64 = 0x2;
/// Neighbouring bitmaps are read together, up to this much.
const LONGEST_READ: u64 = 1 << 20;
/// A pebibyte with the usual groups.
const MOST_GROUPS: u64 = 1 << 23;

fn crc16(parts: [&[u8]; 4]) -> u16 {
    let shift = |crc: u16, _| (crc >> 1) ^ ((crc & 1) * 0xa001);
    let bytes = parts.into_iter().flatten();
    bytes.fold(!0, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift))
}

struct Group {
    bytes: Range<u64>,
    free_clusters: u64,
    /// Where its bitmap is, unless it has never needed one.
    bitmap: Option<u64>,
    bitmap_checksum: u64,
}

/// A superblock whose sizes have been checked. They are in bytes.
struct Geometry<'a> {
    superblock: &'a Superblock,
    block: u64,
    cluster: u64,
    /// From the first group's start to the last one's end.
    bytes: Range<u64>,
    group: u64,
    descriptor: u64,
    /// Where checksums of metadata start from, if it has any.
    seed: Option<u32>,
}

impl Superblock {
    /// Gives `found` the free bytes in order. Without a journal, only a freeze or an unmount leaves
    /// the bitmaps right.
    pub fn free_space(
        &self,
        disk: &Disk,
        was_frozen: bool,
        found: &mut dyn FnMut(Range<u64>),
    ) -> Result<()> {
        let state = little(&self.0, 0x3a, 2);
        let has_journal = self.word(0x5c) & COMPAT_HAS_JOURNAL != 0;
        let is_clean = state & STATE_CLEAN != 0 || (was_frozen && !has_journal);
        ensure!(
            is_clean && state & STATE_HAS_ERRORS == 0 && !self.needs_replay(),
            "its filesystem needs to be checked with `e2fsck`"
        );
        ensure!(
            !self.has(!KNOWN_INCOMPAT) && !self.has_read_only(!KNOWN_RO_COMPAT),
            "its filesystem has features that this release does not know"
        );
        let geometry = Geometry::new(self, disk).context("its superblock is damaged")?;
        let (groups, tables) = geometry.groups(disk)?;
        let follows = |a: &Group, b: &Group| a.bitmap.map(|it| it + geometry.block) == b.bitmap;
        let at_once = (LONGEST_READ / geometry.block) as usize;
        for groups in groups.chunk_by(follows).flat_map(|it| it.chunks(at_once)) {
            let Some(start) = groups[0].bitmap else {
                // What such a group uses is at its start, apart from the tables of others.
                for group in groups {
                    let free = group.free_clusters * geometry.cluster;
                    let start = group.bytes.end.saturating_sub(free).max(group.bytes.start);
                    tables.gaps(&(start..group.bytes.end)).for_each(&mut *found);
                }
                continue;
            };
            let mut bitmaps = Buffer::new(groups.len() * geometry.block as usize);
            disk.read_at(&mut bitmaps, start)?;
            for (group, bitmap) in groups.iter().zip(bitmaps.chunks(geometry.block as usize)) {
                geometry.read_bitmap(group, bitmap, found)?;
            }
        }
        Ok(())
    }

    fn has_read_only(&self, features: u64) -> bool {
        self.word(0x64) & features != 0
    }

    fn uuid(&self) -> &[u8] {
        &self.0[0x68..0x78]
    }

    /// The group starts with a copy of the superblock.
    fn is_copied_in(&self, group: u64) -> bool {
        let is_power_of = |base: u64| base.pow(group.ilog(base)) == group;
        match self.word(0x5c) & COMPAT_SPARSE_SUPER2 {
            _ if group == 0 => true,
            0 => !self.has_read_only(RO_SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of),
            _ => [self.word(0x24c), self.word(0x250)].contains(&group),
        }
    }
}

impl<'a> Geometry<'a> {
    fn new(superblock: &'a Superblock, disk: &Disk) -> Option<Self> {
        let (block, is_wide) = (superblock.block_size(), superblock.has(INCOMPAT_64BIT));
        let cluster = match superblock.has_read_only(RO_BIGALLOC) {
            true => 1024 << superblock.word(0x1c).min(20),
            false => block,
        };
        let blocks = superblock.word(0x4) | (superblock.word(0x150) * u64::from(is_wide)) << 32;
        let seed = match superblock.has(INCOMPAT_CSUM_SEED) {
            true => superblock.word(0x270) as u32,
            false => raw_crc(!0, superblock.uuid()),
        };
        let this = Self {
            superblock,
            block,
            cluster,
            bytes: superblock.word(0x14) * block..blocks.checked_mul(block)?,
            group: superblock.word(0x20) * block,
            descriptor: superblock.descriptor_size(),
            seed: superblock.has_read_only(RO_METADATA_CSUM).then_some(seed),
        };
        let checksum = u64::from(raw_crc(!0, &superblock.0[..0x3fc]));
        let is_sound = (this.seed.is_none() || checksum == superblock.word(0x3fc))
            && (this.bytes.start + 1..=disk.bytes()).contains(&this.bytes.end)
            && (8..=8 * block).contains(&(this.group / cluster))
            && this.group.is_multiple_of(8 * cluster)
            && this.bytes.end / this.group < MOST_GROUPS
            && (32..=1024).contains(&this.descriptor)
            && this.descriptor.is_power_of_two();
        is_sound.then_some(this)
    }

    /// Where the block of descriptors with this index lies.
    fn place_of_descriptors(&self, index: u64) -> u64 {
        let superblock = self.superblock;
        if !superblock.has(INCOMPAT_META_BG) || index < superblock.word(0x104).max(1) {
            return self.block.max(2048) + index * self.block;
        }
        let group = index * (self.block / self.descriptor);
        let after_copy = u64::from(superblock.is_copied_in(group)) * self.block;
        self.bytes.start + group * self.group + after_copy
    }

    /// All groups, and the bytes of their bitmaps and inode tables.
    fn groups(&self, disk: &Disk) -> Result<(Vec<Group>, RangeSet<u64>)> {
        let count = (self.bytes.end - self.bytes.start).div_ceil(self.group);
        let inodes = self.superblock.word(0x28) * little(&self.superblock.0, 0x58, 2);
        let (mut groups, mut tables) = (Vec::new(), RangeSet::new());
        let mut block = Buffer::new(self.block as usize);
        for number in 0..count {
            let offset = number * self.descriptor;
            if offset.is_multiple_of(self.block) {
                disk.read_at(&mut block, self.place_of_descriptors(offset / self.block))?;
            }
            let descriptor = &block[(offset % self.block) as usize..][..self.descriptor as usize];
            let field = |low, high, length| {
                little(descriptor, low, length) | little(descriptor, high, length) << (8 * length)
            };
            let place = |at| field(at, at + 0x20, 4).saturating_mul(self.block);
            let checksum = self.checksum_of(number as u32, descriptor);
            ensure!(
                checksum.is_none_or(|it| u64::from(it) == little(descriptor, 0x1e, 2))
                    && [0, 4, 8].into_iter().all(|at| place(at) < self.bytes.end),
                "the descriptor of its group {number} is damaged; check it with `e2fsck`"
            );
            for (at, length) in [(0, self.block), (4, self.block), (8, inodes.max(1))] {
                tables.insert(place(at)..place(at) + length.next_multiple_of(self.block));
            }
            // Linux believes the flag only where a checksum vouches for it.
            let flags = checksum.map_or(0, |_| little(descriptor, 0x12, 2));
            let start = self.bytes.start + number * self.group;
            groups.push(Group {
                bytes: start..self.bytes.end.min(start + self.group),
                free_clusters: field(0xc, 0x2c, 2),
                bitmap: (flags & GROUP_HAS_NO_BITMAP == 0).then(|| place(0)),
                bitmap_checksum: field(0x18, 0x38, 2),
            });
        }
        Ok((groups, tables))
    }

    fn checksum_of(&self, group: u32, descriptor: &[u8]) -> Option<u16> {
        let (group, before, after) = (
            &group.to_le_bytes(),
            &descriptor[..0x1e],
            &descriptor[0x20..],
        );
        match self.seed {
            Some(seed) => Some(
                [group, before, &[0; 2], after]
                    .into_iter()
                    .fold(seed, raw_crc) as u16,
            ),
            None => (self.superblock.has_read_only(RO_GDT_CSUM))
                .then(|| crc16([self.superblock.uuid(), group, before, after])),
        }
    }

    fn read_bitmap(
        &self,
        group: &Group,
        bitmap: &[u8],
        found: &mut dyn FnMut(Range<u64>),
    ) -> Result<()> {
        let bitmap = &bitmap[..(self.group / self.cluster / 8) as usize];
        let Range { start, end } = group.bytes;
        let clusters = (end - start).div_ceil(self.cluster);
        let (mut at, mut free) = (0, 0);
        while at < clusters {
            let first = next_bit(bitmap, at, false).min(clusters);
            at = next_bit(bitmap, first, true).min(clusters);
            free += at - first;
            if first < at {
                found(start + first * self.cluster..end.min(start + at * self.cluster));
            }
        }
        let mask = if self.descriptor > 32 { !0 } else { 0xffff };
        let has_checksum = |seed| u64::from(raw_crc(seed, bitmap) & mask) == group.bitmap_checksum;
        ensure!(
            free == group.free_clusters && self.seed.is_none_or(has_checksum),
            "the bitmap for its bytes from {start} on is damaged; check it with `e2fsck`"
        );
        Ok(())
    }
}

/// The first bit from `from` on that has this value, or else one beyond the end.
fn next_bit(bitmap: &[u8], from: u64, value: bool) -> u64 {
    let flip = if value { 0 } else { !0 };
    let (mut at, mut mask) = (from / 64 * 64, !0 << (from % 64));
    let (words, rest) = bitmap
        .get(at as usize / 8..)
        .unwrap_or_default()
        .as_chunks();
    let words = words.iter().map(|&word| u64::from_le_bytes(word));
    for word in words.chain([little(rest, 0, 8)]) {
        let bits = (word ^ flip) & mask;
        if bits != 0 {
            return at + u64::from(bits.trailing_zeros());
        }
        (at, mask) = (at + 64, !0);
    }
    at
}
