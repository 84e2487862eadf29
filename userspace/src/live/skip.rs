// SPDX-License-Identifier: GPL-2.0

//! Ranges that a snapshot does not need, and reverting to a snapshot that has some.

use std::ops::Range;

use anyhow::{Context, Result};
use log::warn;
use rustix::fs::{fallocate, FallocateFlags};
use vpsnap_engine::{
    engine::{
        space::reserve_of, versions::Snapshot, Command, Extent, Sector, Source, Status, Tag,
        SECTOR_SIZE,
    },
    protocol::MAX_EXTENTS,
};

use super::Volume;
use crate::{
    block::{path_of, Access, Disk},
    filesystem::Kind,
    text::size,
};

/// Partition tables, md and ZFS have their signatures this near to an end of a disk.
const EDGE: u64 = 1 << 20;

impl Volume {
    /// Frees a snapshot of its need for these bytes, which are whole chunks.
    pub(crate) fn skip(&self, tag: Tag, ranges: &[Range<u64>]) -> Result<()> {
        let extent = |range: &Range<u64>| Extent {
            start: Sector(range.start / SECTOR_SIZE),
            sectors: (range.end - range.start) / SECTOR_SIZE,
        };
        for ranges in ranges.chunks(MAX_EXTENTS) {
            self.send(Command::Skip(
                tag,
                &Vec::from_iter(ranges.iter().map(extent)),
            ))?;
        }
        Ok(())
    }

    /// Reverts to a view of a snapshot that lacks ranges or files, once that is fit for it.
    pub(super) fn revert_through_view(&self, snapshot: &Snapshot) -> Result<()> {
        let view = self.take_view(Source::Snapshot(snapshot.tag), |it| self.draft_device(it))?;
        let (status, size) = (self.status()?, view.disk.bytes());
        // A signature that the abandoned future has left at an end would hide the filesystem.
        let mut to_clear = vec![0..EDGE, size.saturating_sub(EDGE)..size];
        if let Some(kind) = Kind::on(&view.disk)?.filter(|_| snapshot.skips) {
            let origin = Disk::open(&path_of(self.mapping.number), Access::ReadExclusive)?;
            // In mid-revert, the origin's log does not tell how late its other blocks are.
            let origin = Some(&origin).filter(|_| status.revert.is_none());
            let room = room_for_snapshots(&status);
            let instead = kind.ready_for_leftovers(&view.disk, origin, room);
            let instead = instead.context("cannot ready its journal")?;
            if !instead.is_empty() && origin.is_some() {
                warn!("the store of {self} has no room to ready the journal, so the revert must also zero unused space");
            }
            to_clear.extend(instead);
        }
        (self.clear(view.snapshot.tag, &view.disk, to_clear))
            .context("cannot clear what it left out")?;
        if snapshot.partial {
            self.send(Command::Partial(view.snapshot.tag, false))?;
        }
        self.send(Command::Revert(view.snapshot.tag)).map(drop)
    }

    /// Has a revert write zeros over what is unneeded in these ranges. That takes no room for data.
    fn clear(&self, tag: Tag, view: &Disk, ranges: Vec<Range<u64>>) -> Result<()> {
        let disk = Disk::open(view.path(), Access::Write)?;
        let how = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let chunk = self.status()?.chunk_size.bytes();
        for bytes in ranges {
            let from = Sector((bytes.start - bytes.start % chunk) / SECTOR_SIZE);
            let end = bytes.end.next_multiple_of(chunk);
            for change in self.diff_with_needs(None, Source::Snapshot(tag), from) {
                let (range, is_needed) = change?;
                let start = size::bytes(range.start.0);
                if start >= end {
                    break;
                }
                if !is_needed {
                    let length = size::bytes(range.sectors).min(end - start);
                    fallocate(disk.file(), how, start, length)?;
                }
            }
        }
        disk.flush()
    }
}

/// The bytes of the store that writes to snapshots can still take.
pub(crate) fn room_for_snapshots(status: &Status) -> u64 {
    let chunk = status.chunk_size;
    let reserve = reserve_of(status.data_sectors / chunk.sectors(), chunk) * chunk.sectors();
    size::bytes((status.data_sectors).saturating_sub(status.data_used_sectors + reserve))
}
