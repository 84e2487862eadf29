// SPDX-License-Identifier: GPL-2.0

//! Skipping: frees a snapshot of its need for some ranges, such as a filesystem's free space.
//!
//! Like a reflink, it works a piece at a time behind a fence around the snapshot's I/O. The origin
//! may be overwritten there once the new entries are durable, as after any change of readers.

use super::Context;
use crate::engine::{
    admission::Fence,
    format::Feature,
    journal::Need,
    metadata::Metadata,
    require,
    stall::{Stall, Step},
    Error, Extent, Label, Reply, Result, Sector, Tag, Volume,
};

const LISTS_PER_TURN: usize = 256;

/// How far a skip has come.
#[derive(Default)]
pub(super) struct Skip {
    /// The extent in hand, and how many of its chunks are done.
    index: usize,
    done: u64,
}

fn check(meta: &Metadata, extents: &[Extent], sectors: u64) -> Result {
    meta.require_feature(Feature::Skipping)?;
    extents.iter().try_for_each(|it| {
        let is_aligned = meta.chunk_size().offset_of(Sector(it.start.0 | it.sectors)) == 0;
        require(is_aligned, Error::Unaligned)?;
        let fits = (it.start.0.checked_add(it.sectors)).is_some_and(|end| end <= sectors);
        require(it.sectors > 0 && fits, Error::OutOfRange)
    })
}

impl Skip {
    pub(super) fn step(
        &mut self,
        cx: &mut Context<'_>,
        tag: Tag,
        extents: &[Extent],
    ) -> Step<Reply> {
        let (handle, snapshot) = cx.meta.live_snapshot(tag)?;
        check(cx.meta, &extents[self.index..], snapshot.sectors)?;
        cx.quiesce([Some(Fence::all_of(Volume::Snapshot(handle))), None])?;
        let meta = &mut *cx.meta;
        meta.versions.touch(&mut meta.journal, handle)?;
        if !snapshot.skips {
            meta.update(handle, |snapshot| snapshot.skips = true)?;
        }
        let leaf = meta.versions.leaf(handle)?;
        let changes = meta.journal.changes();
        let outcome = self.skip_some(meta, leaf, extents);
        meta.note_wide_change();
        meta.index_generation += meta.journal.changes() - changes;
        outcome?;
        if self.index == extents.len() {
            return cx.commit(Reply::Done);
        }
        cx.end_turn();
        Err(Stall::Retry)
    }

    fn skip_some(&mut self, meta: &mut Metadata, leaf: Label, extents: &[Extent]) -> Step {
        let chunk_size = meta.chunk_size();
        for _ in 0..LISTS_PER_TURN {
            let Some(extent) = extents.get(self.index) else {
                break;
            };
            let span = chunk_size.span(extent.start, extent.start + extent.sectors);
            let first = span.first + self.done;
            let mut editor = meta.editor(Need::Snapshot);
            let chunks = editor.skip(leaf, first, span.chunks - self.done)?;
            if self.done > 0 {
                editor.merge_at(first)?;
            }
            self.done += chunks;
            if self.done == span.chunks {
                (self.index, self.done) = (self.index + 1, 0);
            }
        }
        Ok(())
    }
}
