// SPDX-License-Identifier: GPL-2.0

//! Ranges that a snapshot does not need, and reverting to a snapshot that has some.

use std::ops::Range;

use anyhow::{ensure, Context, Result};
use rustix::fs::{fallocate, FallocateFlags};
use vpsnap_engine::{
    engine::{versions::Snapshot, Command, Extent, Sector, Source, Tag, SECTOR_SIZE},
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
        if let Some(kind) = Kind::on(&view.disk)?.filter(|_| snapshot.skips) {
            // In mid-revert, the origin's log does not tell how late its other blocks are.
            ensure!(
                kind != Kind::Xfs || self.status()?.revert.is_none(),
                "another revert is under way; `vpsnap wait {self}` returns when that has ended"
            );
            let origin = Disk::open(&path_of(self.mapping.number), Access::ReadExclusive)?;
            (kind.ready_for_leftovers(&view.disk, &origin)).context("cannot ready its journal")?;
        }
        (self.need_edges(view.snapshot.tag, &view.disk)).context("cannot clear its ends")?;
        if snapshot.partial {
            self.send(Command::Partial(view.snapshot.tag, false))?;
        }
        self.send(Command::Revert(view.snapshot.tag)).map(drop)
    }

    /// Has a revert write zeros over the unneeded ranges near both ends. A signature that the
    /// abandoned future has left in the free space there would hide the filesystem.
    fn need_edges(&self, tag: Tag, view: &Disk) -> Result<()> {
        let disk = Disk::open(view.path(), Access::Write)?;
        let how = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        for edge in [0..EDGE, disk.bytes().saturating_sub(EDGE)..disk.bytes()] {
            let from = Sector(edge.start / SECTOR_SIZE);
            for change in self.diff_with_needs(None, Source::Snapshot(tag), from) {
                let (range, is_needed) = change?;
                let start = size::bytes(range.start.0);
                if start >= edge.end {
                    break;
                }
                if !is_needed {
                    let length = size::bytes(range.sectors).min(edge.end - start);
                    fallocate(disk.file(), how, start, length)?;
                }
            }
        }
        disk.flush()
    }
}
