// SPDX-License-Identifier: GPL-2.0

//! Reflink: makes a range of a snapshot read as a range of any volume.
//!
//! Only store chunks can be shared. What the source has on the origin's disk is first copied into
//! the store, by an errand. It works a piece at a time behind a fence, so no write can come
//! between looking at a chunk and sharing it. The commit that shares a chunk flushes its data first.

use super::Context;
use crate::engine::{
    admission::Fence,
    background::Errand,
    exceptions::{Entry, Place},
    journal::Need,
    require,
    stall::{until, Stall, Step},
    versions::Kind,
    Error, Handle, Label, Reply, Result, Sector, Source, Span, Tag, Volume,
};

/// How far a reflink has come.
#[derive(Default)]
pub(super) struct Reflink {
    /// How many of its chunks are done.
    done: u64,
    /// An errand is under way, after which so many more will be.
    errand: Option<u64>,
}

impl Reflink {
    pub(super) fn has_errand(&self) -> bool {
        self.errand.is_some()
    }

    /// The source's leaf, and the destination.
    fn check(
        cx: &Context<'_>,
        (source, from): (Source, Sector),
        (tag, to): (Tag, Sector),
        sectors: u64,
    ) -> Result<(Option<Label>, Handle)> {
        let meta = &*cx.meta;
        let (handle, destination) = meta.live_snapshot(tag)?;
        require(destination.kind != Kind::View, Error::WrongKind)?;
        let source = cx.source(source)?;
        let size = source.map_or(meta.journal.disk.origin_sectors, |(_, it)| it.sectors);
        let fits =
            |start: Sector, size| start.0.checked_add(sectors).is_some_and(|end| end <= size);
        let is_aligned = meta.chunk_size().offset_of(Sector(from.0 | to.0 | sectors)) == 0;
        require(is_aligned, Error::Unaligned)?;
        let is_inside = sectors > 0 && fits(from, size) && fits(to, destination.sectors);
        require(is_inside, Error::OutOfRange)?;
        let source = source.map(|(source, _)| source);
        let overlaps = source == Some(handle) && from.0.abs_diff(to.0) < sectors;
        require(!overlaps, Error::Overlap)?;
        let source_leaf = source.map(|source| meta.versions.leaf(source));
        Ok((source_leaf.transpose()?, handle))
    }

    pub(super) fn step(
        &mut self,
        cx: &mut Context<'_>,
        source: (Source, Sector),
        destination: (Tag, Sector),
        sectors: u64,
    ) -> Step<Reply> {
        if let Some(chunks) = self.errand {
            until(cx.background.errands.running() == 0)?;
            if let Some(failure) = cx.background.errands.take_failure() {
                return Err(failure.error.into());
            }
            self.errand = None;
            self.done += chunks;
            if chunks > 0 {
                cx.end_turn();
                return Err(Stall::Retry);
            }
        }
        let chunk_size = cx.meta.chunk_size();
        let done = self.done;
        if done > 0 && done == sectors / chunk_size.sectors() {
            return cx.commit(Reply::Done);
        }
        let (source_leaf, handle) = Self::check(cx, source, destination, sectors)?;
        cx.once(0, |cx| source_leaf.map_or(Ok(()), |_| cx.allow_sharing()))?;
        let target = Fence::all_of(Volume::Snapshot(handle));
        cx.quiesce([Some(target), Some(cx.writes_of(source.0)?)])?;
        cx.meta.versions.touch(&mut cx.meta.journal, handle)?;

        let leaf = cx.meta.versions.leaf(handle)?;
        let [from, to] = [source.1, destination.1].map(|start| chunk_size.chunk_of(start) + done);
        let mut chunks = (sectors / chunk_size.sectors() - done).min(cx.admission.longest());
        let meta = &mut *cx.meta;
        let entry = match source_leaf {
            Some(source_leaf) => {
                chunks = chunks.min(meta.load_list(from)? - from);
                meta.entry_for(source_leaf).copied()
            }
            None => None,
        };
        chunks = chunks.min(meta.reserved.at(from).1 - from);
        let most_to_copy = chunks.min(meta.longest_copy());
        let mut place = match (entry, meta.cover_of(from), source_leaf) {
            (Some(entry), ..) => meta.list.place_at(&meta.journal, &entry, from)?,
            (None, Some(cover), _) => cover,
            // The origin's disk can change, so only a copy in the store can be shared.
            (None, None, Some(_)) => {
                return self.run_errand(cx, Errand::Preserve, Span::new(from, most_to_copy))
            }
            (None, None, None) => {
                let first = to;
                let [from, to] = [from, to].map(|chunk| chunk_size.start_of(chunk));
                let import = Errand::Import { leaf, from, to };
                return self.run_errand(cx, import, Span::new(first, most_to_copy));
            }
        };
        if place == Place::Unneeded {
            // Nothing says that the destination can do without the zeros.
            place = Place::Zeros;
        }
        if let (Some(start), Some(Entry { label, .. })) = (place.store_chunk(), entry) {
            meta.await_copies(Span::new(from, chunks))?;
            chunks = meta.editor(Need::Snapshot).share(label, from, chunks)?;
            place = Place::Shared(start);
        }
        let mut editor = meta.editor(Need::Snapshot);
        chunks = editor.assign(leaf, to, chunks, place)?;
        cx.meta.journal.flush_data_first();
        cx.meta.note_change(Span::new(to, chunks), false);
        self.done += chunks;
        cx.end_turn();
        Err(Stall::Retry)
    }

    fn run_errand(&mut self, cx: &mut Context<'_>, errand: Errand, span: Span) -> Step<Reply> {
        let [at, end] = [span.first, span.end()].map(|it| cx.meta.chunk_size().start_of(it));
        cx.background.errands.reset();
        cx.background.errands.start(errand, at, end);
        // An import is the reflink of its chunks; preserving only makes way for it.
        self.errand = match errand {
            Errand::Preserve => Some(0),
            _ => Some(span.chunks),
        };
        Err(Stall::Retry)
    }
}
