// SPDX-License-Identifier: GPL-2.0

//! The log of an XFS: whether it has anything to replay, and moving its head on.
//!
//! Each sector of the log starts with the *cycle* in which it was written, and each block of metadata
//! has the position of the last record that changed it. A replay passes over a block whose position
//! is later than the record's. So blocks that a revert has left in the free space must not be later
//! than the head of the reverted log.

use anyhow::{Context, Result};

use super::{Superblock, INODE_CORE, SECTOR};
use crate::{
    block::Disk,
    filesystem::{big, little},
};

const LOG_RECORD_MAGIC: u64 = 0xfeed_babe;
const LOGGED_INODE: u64 = 0x123b;
const LOGGED_BUFFER: u64 = 0x123c;
/// A log record has a sector of header for this much of the size that it may have.
const BYTES_PER_HEADER: u64 = 32 << 10;
const UNMOUNT_FLAG: u8 = 0x20;
/// The sectors of the largest record, with its headers.
const LONGEST_RECORD: u64 = 520;
/// A record that is moved starts on a multiple of this, which suits every size of sector.
const ALIGNMENT: u64 = 64;
/// More cycles than a filesystem goes through between a snapshot and a revert to it.
const MANY_CYCLES: u64 = 1 << 16;
const SECTORS_PER_WRITE: u64 = 2048;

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

fn cycle_of(sector: &[u8]) -> u64 {
    big(
        sector,
        4 * usize::from(big(sector, 0, 4) == LOG_RECORD_MAGIC),
        4,
    )
}

fn header_sectors(header: &[u8]) -> u64 {
    big(header, 320, 4).div_ceil(BYTES_PER_HEADER).max(1)
}

fn record_sectors(header: &[u8]) -> u64 {
    header_sectors(header) + big(header, 12, 4).div_ceil(SECTOR)
}

impl Superblock {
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
            let after = self.log_sector(disk, next.sector)?;
            Some(item == Item::Superblock && follows_tail && cycle_of(&after) < next.cycle)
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
        let body = self.log_sector(disk, at.sector + header_sectors(&header))?;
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
        let end = at.sector + record_sectors(&header);
        let next = Position {
            cycle: at.cycle + end.checked_div(self.log_sectors())?,
            sector: end.checked_rem(self.log_sectors())?,
        };
        let tail = Position::at(&header, 24);
        has_one_item.then_some(Record { item, tail, next })
    }

    /// The head of the log, counted in sectors over all cycles.
    fn log_head(&self, disk: &Disk) -> Option<u64> {
        let cycle = |sector| self.log_sector(disk, sector).map(|it| cycle_of(&it));
        let (latest, mut low, mut high) = (cycle(0)?, 1, self.log_sectors());
        while low < high {
            let middle = low.midpoint(high);
            match cycle(middle)? == latest {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        latest.checked_mul(self.log_sectors())?.checked_add(low)
    }

    /// The start and the header of the last record before `head`, if it is this filesystem's.
    fn record_before(&self, disk: &Disk, head: u64) -> Option<(u64, [u8; SECTOR as usize])> {
        let mut starts = (head.saturating_sub(LONGEST_RECORD)..head).rev();
        let is_header = |it: &[u8; SECTOR as usize]| big(it, 0, 4) == LOG_RECORD_MAGIC;
        let (start, header) =
            starts.find_map(|at| Some((at, self.log_sector(disk, at).filter(is_header)?)))?;
        let is_own = header[304..320] == self.0[32..48];
        (is_own && Position::at(&header, 16) == self.position(start)).then_some((start, header))
    }

    fn position(&self, at: u64) -> Position {
        let (cycle, sector) = (at / self.log_sectors(), at % self.log_sectors());
        Position { cycle, sector }
    }

    /// The sectors of the log's last record, if that tells of an unmount.
    fn unmount_record(&self, disk: &Disk) -> Option<Vec<u8>> {
        let head = self.log_head(disk)?;
        let (start, header) = self.record_before(disk, head)?;
        let operation = self.log_sector(disk, start + header_sectors(&header))?;
        let is_unmount = start + record_sectors(&header) == head
            && big(&header, 40, 4) == 1
            && operation[9] & UNMOUNT_FLAG != 0;
        let sectors = (start..head).map(|at| self.log_sector(disk, at));
        let sectors: Option<Vec<_>> = is_unmount.then(|| sectors.collect())?;
        Some(sectors?.concat())
    }

    /// Whether the filesystem was unmounted.
    pub fn log_is_clean(&self, disk: &Disk) -> bool {
        self.unmount_record(disk).is_some()
    }

    /// The position that the log on `disk` must reach before it may lie beside what this filesystem
    /// has left on `origin`, and how many bytes that takes; none if it has.
    pub fn log_must_reach(&self, disk: &Disk, origin: &Disk) -> Result<Option<(u64, u64)>> {
        let own = self.log_head(disk).context("cannot read its log")?;
        let head = self.log_head(origin);
        // A log that is gone says nothing of the other blocks, which may have outlived it.
        let head = (head.filter(|&head| self.record_before(origin, head).is_some()))
            .unwrap_or(own + MANY_CYCLES * self.log_sectors());
        Ok((head > own).then(|| (head, (head - own).min(self.log_sectors()) * SECTOR)))
    }

    /// Moves the head of a clean log on to `least` or further, as if by that many empty records.
    pub fn advance_log(&self, disk: &Disk, least: u64) -> Result<()> {
        let found = self.log_head(disk).zip(self.unmount_record(disk));
        let (head, mut record) = found.context("its log is not clean")?;
        let (size, log) = (self.log_sectors(), self.blocks(big(&self.0, 48, 8), 1));
        let offset = log.context("its log lies nowhere")?.start;
        if head >= least {
            return Ok(());
        }
        let Position { cycle, sector } = self.position(least);
        let sector = sector.next_multiple_of(ALIGNMENT);
        let start = match sector + record.len() as u64 / SECTOR < size {
            true => cycle * size + sector,
            false => (cycle + 1) * size,
        };
        let stamp = |sectors: &mut [u8], at: u64| {
            let cycle = ((at / size) as u32).to_be_bytes();
            (sectors.chunks_mut(SECTOR as usize)).for_each(|it| it[..4].copy_from_slice(&cycle));
        };
        let mut at = head.max(start - size);
        while at < start {
            let count = (start - at).min(size - at % size).min(SECTORS_PER_WRITE);
            let mut filler = vec![0; (count * SECTOR) as usize];
            stamp(&mut filler, at);
            disk.write_at(&filler, offset + at % size * SECTOR)?;
            at += count;
        }
        stamp(&mut record[SECTOR as usize..], start);
        let Position { cycle, sector } = self.position(start);
        let (cycle, sector) = (cycle as u32, sector as u32);
        // Its cycle, its position, its tail, no checksum and no record before it, as mkfs has them.
        for (at, word) in [
            (4, cycle),
            (16, cycle),
            (20, sector),
            (24, cycle),
            (28, sector),
            (32, 0),
            (36, !0),
        ] {
            record[at..at + 4].copy_from_slice(&word.to_be_bytes());
        }
        disk.write_at(&record, offset + start % size * SECTOR)?;
        disk.flush()
    }
}
