// SPDX-License-Identifier: GPL-2.0

//! The little of XFS that is read directly, after "XFS Algorithms & Data Structures".

use std::ops::Range;

use anyhow::Result;

use super::{big, bytes_of, little};
use crate::block::Disk;

const SECTOR: u64 = 512;
const LOG_RECORD_MAGIC: u64 = 0xfeed_babe;
const LOGGED_INODE: u64 = 0x123b;
const LOGGED_BUFFER: u64 = 0x123c;
/// A log record has a sector of header for this much of the size that it may have.
const BYTES_PER_HEADER: u64 = 32 << 10;
const INODE_CORE: usize = 176;
const FORK_IS_LOCAL: u64 = 1;
const FORK_HAS_EXTENTS: u64 = 2;
const INODE_HAS_WIDE_COUNTS: u64 = 0x10;

pub struct Superblock([u8; SECTOR as usize]);

/// A place in the log.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Position {
    cycle: u64,
    sector: u64,
}

impl Position {
    fn at(bytes: &[u8], at: usize) -> Self {
        let (cycle, sector) = (big(bytes, at, 4), big(bytes, at + 4, 4));
        Self { cycle, sector }
    }
}

#[derive(PartialEq)]
enum Item {
    Superblock,
    Inode(u64),
}

/// A log record that changes one item and nothing else.
struct Record {
    item: Item,
    /// Where a replay begins if this is the last record.
    tail: Position,
    next: Position,
}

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

    /// Whether the log is as a freeze leaves it: not clean, but with nothing to replay that is not
    /// in place. That is two copies of the superblock, or one after a change to a single inode.
    pub fn log_is_covered(&self, disk: &Disk) -> bool {
        let check = || {
            let last = Position::at(&self.0, 240);
            let Record { item, tail, next } = self.record_at(disk, last)?;
            let is_in_place = |before: Record| {
                let is_written = match before.item {
                    Item::Superblock => true,
                    Item::Inode(inode) => self.last_logged(disk, inode) >= Some(tail),
                };
                is_written && before.next == last
            };
            let follows_tail = tail == last || is_in_place(self.record_at(disk, tail)?);
            // Each sector of the log starts with its cycle, or a record's with the magic and that.
            let after = self.log_sector(disk, next.sector)?;
            let at = 4 * usize::from(big(&after, 0, 4) == LOG_RECORD_MAGIC);
            Some(item == Item::Superblock && follows_tail && big(&after, at, 4) < next.cycle)
        };
        self.is_version_5() && check() == Some(true)
    }

    /// The latest record whose change an inode on the disk has.
    fn last_logged(&self, disk: &Disk, inode: u64) -> Option<Position> {
        let mut core = [0; INODE_CORE];
        disk.read_at(&mut core, self.place_of(inode)?.start).ok()?;
        core.starts_with(b"IN").then(|| Position::at(&core, 112))
    }

    fn log_sectors(&self) -> u64 {
        big(&self.0, 96, 4) * self.block_size() / SECTOR
    }

    fn log_sector(&self, disk: &Disk, sector: u64) -> Option<[u8; SECTOR as usize]> {
        let start = self.blocks(big(&self.0, 48, 8), 1)?.start;
        let offset = start.checked_add(sector.checked_rem(self.log_sectors())? * SECTOR)?;
        let mut bytes = [0; SECTOR as usize];
        disk.read_at(&mut bytes, offset).ok().map(|()| bytes)
    }

    fn record_at(&self, disk: &Disk, at: Position) -> Option<Record> {
        let header = self.log_sector(disk, at.sector)?;
        let header_sectors = big(&header, 320, 4).div_ceil(BYTES_PER_HEADER).max(1);
        let body = self.log_sector(disk, at.sector + header_sectors)?;
        // Its operations: a start, the transaction's header, an item, the item's data, a commit.
        let has_one_item = big(&header, 0, 4) == LOG_RECORD_MAGIC
            && Position::at(&header, 16) == at
            && big(&header, 40, 4) == 5
            && (big(&body, 4, 4), big(&body, 16, 4)) == (0, 16);
        let item = match little(&body, 52, 2) {
            LOGGED_BUFFER if little(&body, 60, 8) == 0 => Item::Superblock,
            LOGGED_INODE => Item::Inode(little(&body, 68, 8)),
            _ => return None,
        };
        let end = at.sector + header_sectors + big(&header, 12, 4).div_ceil(SECTOR);
        let next = Position {
            cycle: at.cycle + end.checked_div(self.log_sectors())?,
            sector: end.checked_rem(self.log_sectors())?,
        };
        let tail = Position::at(&header, 24);
        has_one_item.then_some(Record { item, tail, next })
    }
}
