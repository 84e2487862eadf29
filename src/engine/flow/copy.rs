// SPDX-License-Identifier: GPL-2.0

//! Changes of mapping on behalf of a task, each under a claim on its chunks.
//!
//! - For an origin write: read the old data, add its entry, and have one commit write both. The
//!   claim lasts until that is durable, so a power cut finds the origin as it was, or the copy.
//! - For a snapshot write: reserve, write the data, and only then add the entry, whose commit
//!   flushes the data first. A power cut finds the old entry, or the new one with its data.

use super::{
    admission::{Access, Span},
    plan::{access_of, Change},
    task::{Stage, Task, Work},
    Engine,
};
use crate::engine::{
    bus::{Buffer, MAX_IO_BLOCKS},
    exceptions::Place,
    journal::Need,
    stall::{Stall, Step},
    Chunk, Device, Error, Label, Payload, Sector, BLOCK_SECTORS, MAX_IO_SECTORS,
};

/// A writer counts as sequential after this many copies in a row.
const STREAK: u64 = 8;

/// Follows a few writers through the origin, to copy ahead of the sequential ones.
#[derive(Default)]
pub(super) struct Streams {
    streams: [Stream; 8],
    oldest: usize,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    next: Chunk,
    copies: u64,
    chunks: u64,
}

impl Streams {
    /// How many chunks to copy beyond a write that starts at `first`. What a writer that stops has
    /// had copied in vain is at most half of what it wrote.
    fn ahead_of(&self, first: Chunk) -> u64 {
        let stream = self
            .streams
            .iter()
            .find(|stream| stream.next == first && stream.copies >= STREAK);
        stream.map_or(0, |stream| stream.chunks / 2)
    }

    /// Stops copying ahead of the writer whose last copy ended at `next`.
    pub(super) fn forget(&mut self, next: Chunk) {
        for stream in self.streams.iter_mut().filter(|stream| stream.next == next) {
            *stream = Stream::default();
        }
    }

    fn note_copy(&mut self, first: Chunk, chunks: u64) {
        let index = self
            .streams
            .iter()
            .position(|stream| stream.next == first)
            .unwrap_or_else(|| {
                self.oldest = (self.oldest + 1) % self.streams.len();
                self.streams[self.oldest] = Stream::default();
                self.oldest
            });
        let stream = &mut self.streams[index];
        (stream.next, stream.copies, stream.chunks) =
            (first + chunks, stream.copies + 1, stream.chunks + chunks);
    }
}

impl Engine {
    /// The most chunks in one copy: one I/O, and half the memory for copies.
    pub(super) fn longest_copy(&self) -> u64 {
        MAX_IO_BLOCKS.min(self.journal.buffer_blocks / 2) / self.chunk_size().blocks()
    }

    pub(super) fn borrow_buffer(&mut self, chunks: u64) -> Step<Buffer> {
        let blocks = chunks * self.chunk_size().blocks();
        let buffer = (!self.scheduler.buffer_is_awaited)
            .then(|| self.journal.bus.borrow_buffer(blocks))
            .flatten();
        self.scheduler.buffer_is_awaited = buffer.is_none();
        buffer.ok_or(Stall::Retry)
    }

    /// Claims the chunks of the task's next piece, which ends at `end`, or as many as can be had.
    pub(super) fn claim(&mut self, task: &mut Task, change: Change, end: Sector) -> Step {
        self.journal.check_writable()?;
        let chunk_size = self.chunk_size();
        let first = chunk_size.chunk_of(task.at);
        let mut wanted = chunk_size.chunk_after(end) - first;
        if let Change::Preserve = change {
            wanted = self.with_copy_ahead(task, first, wanted)?;
        }
        let copies = matches!(change, Change::Preserve | Change::Copy(..));
        let most = match copies {
            true => self.longest_copy().min(task.salvage.most_chunks()),
            false => wanted,
        };
        let chunks = self.admission.unclaimed(Span::new(first, wanted.min(most)));
        if chunks == 0 {
            // Copying ahead often ends inside a later write. If the rest of that waited too, still
            // later writes would take the store chunks that follow on.
            let claimed = self.admission.claimed(Span::new(first, wanted));
            self.scheduler
                .fork(task, chunk_size.start_of(first + claimed));
            return Err(Stall::Retry);
        }
        let span = Span::new(first, chunks);
        let access = match (change, task.work) {
            (Change::Preserve, _) => {
                self.streams.note_copy(first, chunks);
                Access {
                    on_origin_disk: true,
                    span,
                    ..Access::default()
                }
            }
            (_, Work::Request(id)) => access_of(&self.scheduler.pending(id).request, None, span),
            _ => Access {
                span,
                ..Access::default()
            },
        };
        task.claim = self.admission.claim(access);
        (task.first, task.chunks, task.completes_piece) = (first, chunks, !copies);
        task.stage = Stage::Draining(change);
        self.scheduler
            .fork(task, chunk_size.start_of(first + chunks));
        Ok(())
    }

    /// How many chunks of the loaded list to copy for a write of `chunks` from `first` on.
    fn with_copy_ahead(&mut self, task: &Task, first: Chunk, chunks: u64) -> Step<u64> {
        let available = self.space.available(&self.journal, task.need)?;
        let ahead = self.streams.ahead_of(first);
        if ahead == 0 || !matches!(task.work, Work::Request(_)) || self.is_low() {
            return Ok(chunks.min(available));
        }
        let chunk_size = self.chunk_size();
        let boundary = chunk_size
            .start_of(first + chunks)
            .0
            .next_multiple_of(MAX_IO_SECTORS);
        let end = chunk_size
            .chunk_after(Sector(boundary.min(self.versions.census.sectors)))
            .min(self.list.end);
        // The write must not wait for a slow reader of chunks that it does not even touch.
        let ahead = self.admission.unheld(Span::new(first + chunks, ahead));
        Ok((chunks + ahead).min(end - first).max(chunks).min(available))
    }

    pub(super) fn begin_change(&mut self, task: &mut Task, change: Change) -> Step {
        self.journal.check_writable()?;
        self.admission.await_holds(task.claim)?;
        // Only now, so that those who wait for a slow reader leave the memory to others.
        if task.buffer.blocks == 0 && matches!(change, Change::Preserve | Change::Copy(..)) {
            task.buffer = self.borrow_buffer(task.chunks)?;
        }
        let chunk_size = self.chunk_size();
        match change {
            Change::Preserve => self.fill_buffer(
                task,
                (Device::Origin, chunk_size.start_of(task.first)),
                None,
            ),
            Change::Clear(leaf) => task.stage = Stage::Assigning(leaf),
            Change::Copy(leaf, from) => {
                self.reserve(task)?;
                match from {
                    Some(from) => self.fill_buffer(task, from, Some(leaf)),
                    None => self.write_reserved(task, leaf, self.journal.bus.zeros()),
                }
            }
            Change::Write(leaf) => {
                let Work::Request(id) = task.work else {
                    return Err(Error::WrongKind.into());
                };
                self.reserve(task)?;
                let offset = task.at - self.scheduler.pending(id).request.start;
                self.write_reserved(task, leaf, Payload::Request { id, offset });
            }
        }
        Ok(())
    }

    /// Reserves one run for the claimed chunks, and lets go of those that it has no room for.
    fn reserve(&mut self, task: &mut Task) -> Step {
        task.reserved = self
            .space
            .next_run(&mut self.journal, task.need, task.chunks)?;
        self.space.reserve(task.reserved);
        if task.reserved.chunks < task.chunks {
            task.chunks = task.reserved.chunks;
            self.admission.shorten(&mut task.claim, task.chunks);
            self.scheduler.gave_way = true;
            let end = self.chunk_size().start_of(task.first + task.chunks);
            self.scheduler.fork(task, end);
        }
        Ok(())
    }

    fn fill_buffer(
        &mut self,
        task: &mut Task,
        (device, start): (Device, Sector),
        leaf: Option<Label>,
    ) {
        let mut sectors = task.chunks * self.chunk_size().sectors();
        if device == Device::Origin {
            // The origin may end inside its last chunk. Nothing stale must fill the rest.
            sectors = sectors.min(self.journal.wanted.origin_sectors - start.0);
            self.journal.bus.zero_from(task.buffer, sectors);
        }
        let io = self
            .journal
            .bus
            .read(device, (start, sectors), task.buffer.payload());
        task.stage = Stage::Reading { io, leaf };
    }

    /// Goes on with a buffer that has been read: for `leaf`, or for the origin's readers.
    pub(super) fn store_buffer(&mut self, task: &mut Task, leaf: Option<Label>) {
        match leaf {
            Some(leaf) => self.write_reserved(task, leaf, task.buffer.payload()),
            None => task.stage = Stage::Preserving,
        }
    }

    fn write_reserved(&mut self, task: &mut Task, leaf: Label, from: Payload) {
        let chunk_size = self.chunk_size();
        let range = (
            chunk_size.place_of(task.reserved.start),
            task.chunks * chunk_size.sectors(),
        );
        let io = self.journal.bus.write(Device::Data, range, from);
        task.stage = Stage::Writing { io, leaf };
    }

    /// Makes `leaf` read the reserved run, or zeros if there is none, for the next claimed chunks.
    pub(super) fn assign(&mut self, task: &mut Task, leaf: Label) -> Step {
        let has_data = task.reserved.chunks > 0;
        let place = if has_data {
            Place::Store(task.reserved.start)
        } else {
            Place::Zeros
        };
        let chunks = self
            .editor(task.need)
            .assign(leaf, task.first, task.chunks, place)?;
        if has_data {
            self.journal.flush_data_first();
            self.space.settle(chunks);
            task.reserved = task.reserved.skip(chunks);
        }
        self.changed(task, chunks, false);
        if task.completes_piece {
            task.at = task.end.min(self.chunk_size().start_of(task.first));
        }
        if task.chunks == 0 {
            self.let_go(task);
        }
        Ok(())
    }

    /// Adds the next of the buffered chunks to the open epoch.
    pub(super) fn preserve(&mut self, task: &mut Task) -> Step {
        let has_begun = task.chunks < task.claim.chunks;
        match self.preserve_next(task) {
            Ok(()) if task.chunks > 0 => {}
            Ok(()) => task.stage = Stage::Committing(self.journal.epoch()),
            // The claim must outlast the commit of what has been added. The error will come again.
            Err(Stall::Failed(_)) if has_begun => {
                task.stage = Stage::Committing(self.journal.epoch())
            }
            Err(stall) => return Err(stall),
        }
        Ok(())
    }

    fn preserve_next(&mut self, task: &mut Task) -> Step {
        let blocks = self.chunk_size().blocks();
        let (chunks, needed) = self
            .editor(task.need)
            .prepare_to_preserve(task.first, task.chunks)?;
        if !needed {
            // Its readers have been deleted meanwhile.
            let mut unwanted = self.journal.bus.split(&mut task.buffer, chunks * blocks);
            self.journal.bus.return_buffer(&mut unwanted);
            (task.first, task.chunks) = (task.first + chunks, task.chunks - chunks);
            return Ok(());
        }
        let run = self.space.next_run(&mut self.journal, task.need, chunks)?;
        let checksum = self.journal.bus.digest(0, task.buffer, run.chunks * blocks);
        self.editor(task.need).preserve(task.first, run, checksum)?;
        self.space.reserve(run);
        self.space.settle(run.chunks);
        let copy = self
            .journal
            .bus
            .split(&mut task.buffer, run.chunks * blocks);
        debug_assert!(copy.blocks * BLOCK_SECTORS <= MAX_IO_SECTORS);
        self.journal.write_with_commit(run, copy);
        self.changed(task, run.chunks, true);
        Ok(())
    }

    /// Moves past claimed chunks that have their new entry.
    pub(super) fn changed(&mut self, task: &mut Task, chunks: u64, copied: bool) {
        self.stamp(task.first, chunks, copied);
        self.merge_around(task.first, chunks);
        (task.first, task.chunks) = (task.first + chunks, task.chunks - chunks);
    }

    /// Joins the list that has just been changed with its neighbours, if that can be done at once.
    /// The next sweep will do what is left.
    pub(super) fn merge_around(&mut self, first: Chunk, chunks: u64) {
        self.journal.may_read = false;
        let borders = [first, first + chunks].into_iter().zip(self.list.may_touch);
        for (border, _) in borders.filter(|&(_, touches)| touches) {
            if let Err(Stall::Failed(error)) = self.editor(Need::Freeing).merge_at(border) {
                self.note_fault(error);
            }
        }
        self.journal.may_read = true;
    }
}
