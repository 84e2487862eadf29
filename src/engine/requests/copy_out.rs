// SPDX-License-Identifier: GPL-2.0

//! Changes of mapping on behalf of a subrequest, each under a claim on its chunks.
//!
//! - For an origin write: read the old data, add its entry, and have one commit write both. The
//!   claim lasts until that is durable, so a power cut finds the origin as it was, or the copy.
//! - For a snapshot write: reserve, write the data, and only then add the entry, whose commit
//!   flushes the data first. A power cut finds the old entry, or the new one with its data.

use super::{
    mapping::Change,
    salvage::{Salvage, Verdict},
    subrequest::{Part, Work},
    Context,
};
use crate::engine::{
    admission::Access,
    background::Errand,
    exceptions::Place,
    format::Run,
    journal::{Buffer, Need, MAX_IO_BLOCKS},
    metadata::{Location, Metadata},
    space::Stored,
    stall::{until, Stall, Step},
    Chunk, Device, Epoch, Error, IoId, Label, Payload, Sector, Span, Volume, BLOCK_SECTORS,
    MAX_IO_SECTORS,
};

/// A writer counts as sequential after this many copies in a row.
const STREAK: u64 = 8;

/// What all copies share.
#[derive(Default)]
pub(super) struct CopyOut {
    /// An earlier subrequest of this pass is waiting for a buffer, and must get the next.
    buffer_is_awaited: bool,
    /// A few writers are followed through the origin, to copy ahead of the sequential ones.
    streams: [Stream; 8],
    oldest: usize,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    next: Chunk,
    copies: u64,
    chunks: u64,
}

impl CopyOut {
    pub(super) fn begin_pass(&mut self) {
        self.buffer_is_awaited = false;
    }

    pub(super) fn borrow_buffer(&mut self, meta: &mut Metadata, chunks: u64) -> Step<Buffer> {
        let blocks = chunks * meta.chunk_size().blocks();
        until(!self.buffer_is_awaited)?;
        let buffer = meta.io().borrow_buffer(blocks);
        self.buffer_is_awaited = buffer.is_none();
        buffer.ok_or(Stall::Retry)
    }

    /// How many chunks to copy beyond a write that starts at `first`. What a writer that stops has
    /// had copied in vain is at most half of what it wrote.
    fn ahead_of(&self, first: Chunk) -> u64 {
        let mut streams = self.streams.iter();
        let stream = streams.find(|stream| stream.next == first && stream.copies >= STREAK);
        stream.map_or(0, |stream| stream.chunks / 2)
    }

    /// Stops copying ahead of the writer whose last copy ended at `next`.
    fn forget(&mut self, next: Chunk) {
        for stream in self.streams.iter_mut().filter(|stream| stream.next == next) {
            *stream = Stream::default();
        }
    }

    fn note_copy(&mut self, first: Chunk, chunks: u64) {
        let known = self.streams.iter().position(|stream| stream.next == first);
        let index = known.unwrap_or_else(|| {
            self.oldest = (self.oldest + 1) % self.streams.len();
            self.streams[self.oldest] = Stream::default();
            self.oldest
        });
        let stream = &mut self.streams[index];
        (stream.next, stream.copies, stream.chunks) =
            (first + chunks, stream.copies + 1, stream.chunks + chunks);
    }
}

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Idle,
    Draining(Change),
    /// For a leaf, or for the origin's readers.
    Reading(IoId, Option<Label>),
    /// What has been read from there, in the store, is to be verified.
    Fetching(Option<IoId>, Label, Sector),
    Writing(IoId, Label),
    Assigning(Label),
    Preserving,
    /// The chunk could not be read; see `salvage.rs`.
    Probing(IoId),
    WritingOff,
    Committing(Epoch),
}

/// What a step of a [`Remapping`] came to.
pub(super) enum Next {
    GoesOn,
    /// The range is to be mapped again, at once or at this time.
    Over,
    RestUntil(u64),
}

/// One subrequest's change of mapping.
#[derive(Clone, Copy, Default)]
pub(super) struct Remapping {
    stage: Stage,
    claim: Span,
    /// The claimed chunks that are still to be changed.
    left: Span,
    /// The change deals with the piece, rather than making way for it.
    completes_piece: bool,
    buffer: Buffer,
    /// The origin's size when that was filled, if what it holds depends on it. A restart may find another.
    tail: Option<u64>,
    reserved: Run,
    salvage: Salvage,
}

impl Remapping {
    /// Claims the chunks of the part's next piece, which ends at `end`, or as many as can be had.
    pub(super) fn claim(
        &mut self,
        cx: &mut Context<'_>,
        part: &mut Part,
        change: Change,
        end: Sector,
    ) -> Step {
        cx.meta.journal.check_writable()?;
        let chunk_size = cx.meta.chunk_size();
        let mut wanted = chunk_size.span(part.at, end);
        if let Change::Preserve = change {
            wanted.chunks = with_copy_ahead(cx, part, wanted)?;
            if let Work::Request(_) = part.work {
                cx.background.full.note_copy(cx.meta);
                wanted = self.around_long_list(cx, wanted).unwrap_or(wanted);
            }
        }
        let mut span = wanted;
        if change.copies() {
            let most = cx.meta.longest_copy().min(self.salvage.most_chunks());
            span.chunks = span.chunks.min(most);
        }
        span.chunks = cx.admission.unclaimed(span);
        if span.chunks == 0 {
            // Copying ahead often ends inside a later write. If the rest of that waited too, still
            // later writes would take the store chunks that follow on.
            let unclaimed = span.first + cx.admission.claimed(wanted);
            cx.queue.fork(part, chunk_size.start_of(unclaimed));
            return Err(Stall::Retry);
        }
        let access = match (change, part.work) {
            (Change::Preserve, _) => {
                cx.copy_out.note_copy(span.first, span.chunks);
                Access::own(span, true)
            }
            (_, Work::Request(id)) => Access::of(&cx.queue.pending(id).request, None, span),
            _ => Access::own(span, false),
        };
        (self.claim, self.left) = (cx.admission.claim(access), span);
        self.completes_piece =
            !change.copies() || matches!(part.work, Work::Errand(Errand::Import { .. }));
        self.stage = Stage::Draining(change);
        cx.queue.fork(part, chunk_size.start_of(span.end()));
        Ok(())
    }

    /// More chunks to copy than `span`, so that a long list is split seldom or not at all. There
    /// are no more of them than the list has entries, each of which a split would double.
    fn around_long_list(&self, cx: &Context<'_>, span: Span) -> Option<Span> {
        let (meta, list) = (&*cx.meta, &cx.meta.list);
        let entries = list.entries.len() as u64;
        let is_long = entries > meta.journal.layout().limits.entries_per_page() as u64 / 8;
        if !is_long || meta.is_low() || self.salvage.most_chunks() < u64::MAX {
            return None;
        }
        let window = (1 << entries.ilog2()).min(meta.longest_copy());
        let first = Chunk(span.first.0 - span.first.0 % window).max(list.start);
        let end = Chunk(span.end().0.next_multiple_of(window)).min(list.end);
        let wider = Span::new(first, end - first);
        let is_free = wider.chunks <= meta.longest_copy()
            && !meta.reserved.overlaps(wider)
            && cx.admission.unclaimed(wider) == wider.chunks
            && cx.admission.unheld(wider) == wider.chunks;
        let available = meta.space.available(&meta.journal, Need::Origin).ok()?;
        let has_plenty = available >= wider.chunks.max(meta.journal.data_chunks() / 5);
        (is_free && has_plenty).then_some(wider)
    }

    /// It has only waited so far, and can let go.
    pub(super) fn is_draining(&self) -> bool {
        matches!(self.stage, Stage::Draining(_))
    }

    /// It must keep its claim until its copies are durable, but no longer needs its request.
    pub(super) fn is_committing(&self) -> bool {
        matches!(self.stage, Stage::Preserving | Stage::Committing(_))
    }

    pub(super) fn let_go(&mut self, cx: &mut Context<'_>) {
        cx.admission.shorten(&mut self.claim, 0);
        cx.meta.io().return_buffer(&mut self.buffer);
        cx.meta.space.abandon(&mut self.reserved);
    }

    pub(super) fn step(&mut self, cx: &mut Context<'_>, part: &mut Part) -> Step<Next> {
        self.stage = match self.stage {
            Stage::Idle => return Ok(Next::Over),
            Stage::Draining(change) => self.begin(cx, part, change)?,
            Stage::Reading(io, leaf) => match (cx.meta.io().outcome(io), leaf) {
                (Ok(()), Some(leaf)) => self.write_reserved(cx.meta, leaf, self.buffer.payload()),
                (Ok(()), None) => Stage::Preserving,
                (Err(Stall::Failed(_)), None) => {
                    cx.copy_out.forget(self.left.end());
                    let salvage = &mut self.salvage;
                    let probe = salvage.after_failed_read(cx.meta, part, self.left, self.buffer)?;
                    probe.map_or(Stage::Idle, Stage::Probing)
                }
                (Err(stall), _) => return Err(stall),
            },
            Stage::Fetching(read, leaf, from) => {
                let stored = Stored::at(from, self.left.chunks * cx.meta.chunk_size().sectors());
                read.map_or(Ok(()), |io| {
                    cx.meta.await_stored(io, self.left.first, stored)
                })?;
                self.stage = Stage::Fetching(None, leaf, from);
                cx.meta.verify(self.left.first, stored, self.buffer)?;
                self.write_reserved(cx.meta, leaf, self.buffer.payload())
            }
            Stage::Probing(io) => match self.salvage.judge(cx.meta, io)? {
                Verdict::Lost => Stage::WritingOff,
                Verdict::TryAgainAt(time) => return Ok(Next::RestUntil(time)),
            },
            Stage::WritingOff => {
                cx.meta.editor(part.need).write_off(self.left.first)?;
                cx.meta.note_change(self.left.take(1), false);
                Stage::Committing(cx.meta.journal.epoch())
            }
            Stage::Writing(io, leaf) => {
                cx.meta.io().outcome(io).map(|()| Stage::Assigning(leaf))?
            }
            Stage::Assigning(leaf) => self.assign(cx.meta, part, leaf)?,
            // A snapshot of the larger origin would need more than was read.
            Stage::Preserving
                if self
                    .tail
                    .is_some_and(|it| it != cx.meta.sectors(Volume::Origin)) =>
            {
                Stage::Committing(cx.meta.journal.epoch())
            }
            Stage::Preserving => match self.preserve(cx.meta, part) {
                Ok(()) if self.left.chunks > 0 => Stage::Preserving,
                // The claim must outlast the commit of what has been added. An error will come again.
                Ok(()) | Err(Stall::Failed(_)) if self.left.chunks < self.claim.chunks => {
                    Stage::Committing(cx.meta.journal.epoch())
                }
                other => other.map(|()| Stage::Preserving)?,
            },
            // Only then may the origin be overwritten, or a snapshot read the copy.
            Stage::Committing(epoch) => {
                cx.meta.journal.await_durable(epoch).map(|()| Stage::Idle)?
            }
        };
        match self.stage {
            Stage::Idle => Ok(Next::Over),
            _ => Ok(Next::GoesOn),
        }
    }

    fn begin(&mut self, cx: &mut Context<'_>, part: &mut Part, change: Change) -> Step<Stage> {
        cx.meta.journal.check_writable()?;
        cx.admission.await_holds(self.claim)?;
        // Only now, so that those who wait for a slow reader leave the memory to others.
        if self.buffer.blocks == 0 && change.copies() {
            self.buffer = cx.copy_out.borrow_buffer(cx.meta, self.left.chunks)?;
        }
        if matches!(change, Change::Copy(..) | Change::Write(_)) {
            self.reserve(cx, part)?;
        }
        let meta = &mut *cx.meta;
        let own_place = meta.chunk_size().start_of(self.left.first);
        let zeros = meta.io().zeros();
        Ok(match (change, part.work) {
            (Change::Preserve, _) => self.fill_buffer(meta, (Device::Origin, own_place), None),
            (Change::Clear(leaf), _) => Stage::Assigning(leaf),
            (Change::Copy(leaf, Some(from)), _) => self.fill_buffer(meta, from, Some(leaf)),
            (Change::Copy(leaf, None), _) => self.write_reserved(meta, leaf, zeros),
            (Change::Write(leaf), Work::Request(id)) => {
                let offset = part.at - cx.queue.pending(id).request.start;
                self.write_reserved(meta, leaf, Payload::Request { id, offset })
            }
            (Change::Write(_), _) => return Err(Error::WrongKind.into()),
        })
    }

    /// Reserves one run for the claimed chunks, and lets go of those that it has no room for.
    fn reserve(&mut self, cx: &mut Context<'_>, part: &mut Part) -> Step {
        let space = &mut cx.meta.space;
        let journal = &mut cx.meta.journal;
        self.reserved = space.next_run(journal, part.need, self.left.chunks)?;
        space.reserve(self.reserved);
        if self.reserved.chunks < self.left.chunks {
            self.left.chunks = self.reserved.chunks;
            cx.admission.shorten(&mut self.claim, self.left.chunks);
            cx.gave_way = true;
            let end = cx.meta.chunk_size().start_of(self.left.end());
            cx.queue.fork(part, end);
        }
        Ok(())
    }

    fn fill_buffer(&mut self, meta: &mut Metadata, from: Location, leaf: Option<Label>) -> Stage {
        let (device, start) = from;
        let mut sectors = self.left.chunks * meta.chunk_size().sectors();
        if device == Device::Origin {
            let has_tail = start.0 + sectors > meta.journal.disk.origin_sectors;
            self.tail = has_tail.then_some(meta.journal.wanted.origin_sectors);
            // The origin may end inside its last chunk. Nothing stale must fill the rest.
            sectors = sectors.min(meta.journal.wanted.origin_sectors - start.0);
            meta.io().zero_from(self.buffer, sectors);
        }
        let read = meta.io().read(device, (start, sectors), self.buffer);
        match (device, leaf) {
            (Device::Data, Some(leaf)) => Stage::Fetching(Some(read), leaf, start),
            _ => Stage::Reading(read, leaf),
        }
    }

    fn write_reserved(&self, meta: &mut Metadata, leaf: Label, from: Payload) -> Stage {
        let range = Run::new(self.reserved.start, self.left.chunks).range(meta.chunk_size());
        Stage::Writing(meta.io().write(Device::Data, range, from), leaf)
    }

    /// Makes `leaf` read the reserved run, or zeros if there is none, for the next claimed chunks.
    fn assign(&mut self, meta: &mut Metadata, part: &mut Part, leaf: Label) -> Step<Stage> {
        let has_data = self.reserved.chunks > 0;
        let place = match has_data {
            true => Place::Store(self.reserved.start),
            false => Place::Zeros,
        };
        let Span { first, chunks } = self.left;
        let chunks = meta.editor(part.need).assign(leaf, first, chunks, place)?;
        if has_data {
            meta.journal.flush_data_first();
            meta.space.settle(chunks);
            self.reserved = self.reserved.skip(chunks);
        }
        meta.note_change(self.left.take(chunks), false);
        if self.completes_piece {
            part.at = part.end.min(meta.chunk_size().start_of(self.left.first));
        }
        match self.left.chunks {
            0 => Ok(Stage::Idle),
            _ => Ok(self.stage),
        }
    }

    /// Adds the next of the buffered chunks to the open epoch.
    fn preserve(&mut self, meta: &mut Metadata, part: &Part) -> Step {
        let (blocks, Span { first, chunks }) = (meta.chunk_size().blocks(), self.left);
        let (chunks, needed) = meta.editor(part.need).prepare_to_preserve(first, chunks)?;
        if !needed {
            // Its readers have been deleted meanwhile.
            let mut unwanted = meta.io().split(&mut self.buffer, chunks * blocks);
            meta.io().return_buffer(&mut unwanted);
            self.left.take(chunks);
            return Ok(());
        }
        let run = meta.space.next_run(&mut meta.journal, part.need, chunks)?;
        if self.tail.is_some() {
            meta.journal.send_copies_first();
        }
        meta.editor(part.need).preserve(first, run, self.buffer)?;
        meta.space.reserve(run);
        meta.space.settle(run.chunks);
        let copy = meta.io().split(&mut self.buffer, run.chunks * blocks);
        debug_assert!(copy.blocks * BLOCK_SECTORS <= MAX_IO_SECTORS);
        meta.journal.write_with_commit(run, copy);
        meta.note_change(self.left.take(run.chunks), true);
        Ok(())
    }
}

/// How many chunks of the loaded list to copy for a write of `span`.
fn with_copy_ahead(cx: &Context<'_>, part: &Part, span: Span) -> Step<u64> {
    let (meta, chunk_size) = (&*cx.meta, cx.meta.chunk_size());
    let available = meta.space.available(&meta.journal, part.need)?;
    let ahead = cx.copy_out.ahead_of(span.first).min(MAX_IO_BLOCKS);
    if ahead == 0 || !matches!(part.work, Work::Request(_)) || meta.is_low() {
        return Ok(span.chunks.min(available));
    }
    let Sector(write_end) = chunk_size.start_of(span.end());
    let boundary = write_end.next_multiple_of(MAX_IO_SECTORS);
    let end = chunk_size.chunk_after(Sector(boundary.min(meta.versions.census.sectors)));
    // The write must not wait for a slow reader of chunks that it does not even touch.
    let ahead = cx.admission.unheld(Span::new(span.end(), ahead));
    let end = end.min(meta.list.end).min(meta.reserved.at(span.first).1);
    let chunks = (span.chunks + ahead).min(end - span.first);
    Ok(chunks.max(span.chunks).min(available))
}
