// SPDX-License-Identifier: GPL-2.0

//! Reflink and dedup: sharing store chunks outside inheritance.
//!
//! Both work a piece at a time while no I/O is in flight, so no write can come between looking at
//! a chunk and sharing it. The commit that shares a chunk flushes its data first.

use super::{task::Work, Engine, Job};
use crate::engine::{
    bus::Buffer,
    exceptions::{Place, MAX_SHARED_CHUNKS},
    format::{Features, Run},
    journal::Need,
    stall::{Stall, Step},
    versions::Kind,
    Chunk, Device, Duplicate, EntryAt, Error, Handle, Label, Reply, Result, Sector, Source,
    StoreChunk, Tag, BLOCK_SECTORS, MAX_CHUNKS,
};

/// How far a reflink or a dedup has come.
#[derive(Default)]
pub(super) struct Comparison {
    /// The duplicate in hand, and how many of its chunks, or of the reflink's, are done.
    index: usize,
    done: u64,
    /// The chunks that a reflink's errand is dealing with.
    errand: Option<u64>,
    /// The runs being compared, their data, and how many have been read.
    runs: Option<(Run, Option<StoreChunk>)>,
    buffers: [Buffer; 2],
    read: usize,
    freed: u64,
}

impl Engine {
    /// Marks the store as one that releases without reference counts must not open.
    fn allow_sharing(&mut self, job: &mut Job<'_>) -> Step {
        self.journal.check_writable()?;
        if self.journal.disk.features.incompatible & Features::SHARING == 0 {
            self.journal.wanted.features.incompatible |= Features::SHARING;
            self.checkpoint(job)?;
        }
        Ok(())
    }

    /// Lets the I/O that has been held back go, before the next piece.
    fn give_way(&mut self, job: &mut Job<'_>) -> Stall {
        self.end_turn(job);
        Stall::Retry
    }

    /// The source's leaf, and the destination.
    fn check_reflink(
        &self,
        (source, from): (Source, Sector),
        (tag, to): (Tag, Sector),
        sectors: u64,
    ) -> Result<(Option<Label>, Handle)> {
        let (handle, destination) = self.users_snapshot(tag)?;
        self.versions.leaf(handle)?;
        if destination.kind == Kind::View {
            return Err(Error::WrongKind);
        }
        let source = self.source(source)?;
        let size = source.map_or(self.journal.disk.origin_sectors, |(_, source)| {
            source.sectors
        });
        let fits =
            |start: Sector, size| start.0.checked_add(sectors).is_some_and(|end| end <= size);
        if self.chunk_size().offset_of(Sector(from.0 | to.0 | sectors)) != 0 {
            return Err(Error::Unaligned);
        }
        if sectors == 0 || !fits(from, size) || !fits(to, destination.sectors) {
            return Err(Error::OutOfRange);
        }
        if source.is_some_and(|(source, _)| source == handle) && from.0.abs_diff(to.0) < sectors {
            return Err(Error::Overlap);
        }
        Ok((
            source
                .map(|(source, _)| self.versions.leaf(source))
                .transpose()?,
            handle,
        ))
    }

    pub(super) fn reflink(
        &mut self,
        job: &mut Job<'_>,
        source: (Source, Sector),
        destination: (Tag, Sector),
        sectors: u64,
    ) -> Step<Reply> {
        if let Some(chunks) = job.comparison.errand {
            if self.scheduler.errands.running > 0 {
                return Err(Stall::Retry);
            }
            if let Some((_, error)) = self.scheduler.errands.failure.take() {
                return Err(error.into());
            }
            job.comparison.errand = None;
            job.comparison.done += chunks;
            if chunks > 0 {
                return Err(self.give_way(job));
            }
        }
        let chunk_size = self.chunk_size();
        let done = job.comparison.done;
        if done > 0 && done == sectors / chunk_size.sectors() {
            return self.commit(job, Reply::Done);
        }
        let (source_leaf, handle) = self.check_reflink(source, destination, sectors)?;
        job.once(0, |job| {
            if source_leaf.is_some() {
                self.allow_sharing(job)
            } else {
                Ok(())
            }
        })?;
        self.quiesce(job)?;
        self.versions.touch(&mut self.journal, handle)?;

        let leaf = self.versions.leaf(handle)?;
        let [from, to] = [source.1, destination.1].map(|start| chunk_size.chunk_of(start) + done);
        let mut chunks = (sectors / chunk_size.sectors() - done).min(self.gate.longest());
        let [from_sector, to_sector] = [from, to].map(|chunk| chunk_size.start_of(chunk));
        let Some(source_leaf) = source_leaf else {
            chunks = chunks.min(self.longest_copy());
            let work = Work::Import {
                leaf,
                from: from_sector,
                to: to_sector,
            };
            return self.run_errand(job, work, to, chunks);
        };
        self.load_list(from)?;
        chunks = chunks.min(self.list.end - from);
        let Some(entry) = self.list.lookup(&self.versions.tree, source_leaf).copied() else {
            // The origin's disk can change, so only a copy in the store can be shared.
            return self.run_errand(job, Work::Preserve, from, chunks.min(self.longest_copy()));
        };
        let mut place = self.list.place_at(&self.journal, &entry, from)?;
        if let Some(start) = place.store_chunk() {
            chunks = self
                .editor(Need::Snapshot)
                .share(entry.label, from, chunks)?;
            place = Place::Shared(start);
        }
        chunks = self
            .editor(Need::Snapshot)
            .assign(leaf, to, chunks, place)?;
        self.shared(to, chunks);
        job.comparison.done += chunks;
        Err(self.give_way(job))
    }

    fn run_errand(
        &mut self,
        job: &mut Job<'_>,
        work: Work,
        first: Chunk,
        chunks: u64,
    ) -> Step<Reply> {
        let chunk_size = self.chunk_size();
        self.scheduler.errands.failure = None;
        self.scheduler.start_errand(
            work,
            chunk_size.start_of(first),
            chunk_size.start_of(first + chunks),
        );
        // An import is the reflink of its chunks; preserving only makes way for it.
        job.comparison.errand = Some(if matches!(work, Work::Preserve) {
            0
        } else {
            chunks
        });
        self.poked = true;
        Err(Stall::Retry)
    }

    fn shared(&mut self, first: Chunk, chunks: u64) {
        self.journal.flush_data_first();
        self.stamp(first, chunks, false);
        self.merge_around(first, chunks);
    }

    pub(super) fn dedup(&mut self, job: &mut Job<'_>, duplicates: &[Duplicate]) -> Step<Reply> {
        job.once(0, |job| {
            match duplicates.iter().any(|duplicate| duplicate.keep.is_some()) {
                true => self.allow_sharing(job),
                false => Ok(()),
            }
        })?;
        let Some(duplicate) = duplicates.get(job.comparison.index) else {
            return self.commit(job, Reply::Count(job.comparison.freed));
        };
        self.quiesce(job)?;
        let result = self.dedup_piece(job, duplicate);
        let comparison = &mut job.comparison;
        if matches!(result, Ok(_) | Err(Stall::Failed(_))) {
            comparison
                .buffers
                .iter_mut()
                .for_each(|buffer| self.journal.bus.return_buffer(buffer));
            (comparison.runs, comparison.read) = (None, 0);
        }
        comparison.done += result?;
        if comparison.done >= duplicate.chunks.min(MAX_CHUNKS) {
            (comparison.index, comparison.done) = (comparison.index + 1, 0);
        }
        Err(self.give_way(job))
    }

    /// The store chunks that an entry with readers has from `done` chunks past `at` on.
    fn run_at(&mut self, at: EntryAt, done: u64) -> Step<Option<Run>> {
        let Some(chunk) = at
            .chunk
            .0
            .checked_add(done)
            .filter(|&chunk| chunk < MAX_CHUNKS)
            .map(Chunk)
        else {
            return Ok(None);
        };
        self.load_list(chunk)?;
        self.list.count_readers(&self.versions.tree);
        let Some(entry) = self
            .list
            .labelled(at.label)
            .filter(|entry| entry.readers > 0)
        else {
            return Ok(None);
        };
        Ok(self
            .list
            .place_at(&self.journal, entry, chunk)?
            .run(self.list.end - chunk))
    }

    /// The next run to give up and the start of the one to keep, unless the nomination is stale.
    fn candidates(
        &mut self,
        duplicate: &Duplicate,
        done: u64,
    ) -> Step<Option<(Run, Option<StoreChunk>)>> {
        let most = (duplicate.chunks - done)
            .min(self.longest_copy())
            .min(MAX_SHARED_CHUNKS);
        let Some(drop) = self.run_at(duplicate.drop, done)?.filter(|_| most > 0) else {
            return Ok(None);
        };
        let Some(keep) = duplicate.keep else {
            return Ok(Some((drop.take(most), None)));
        };
        Ok(self.run_at(keep, done)?.map(|keep| {
            // Runs that overlap are taken in parts that do not.
            let apart = Some(keep.start.0.abs_diff(drop.start.0)).filter(|&apart| apart > 0);
            (
                drop.take(most.min(keep.chunks).min(apart.unwrap_or(most))),
                Some(keep.start),
            )
        }))
    }

    /// Deals with the next chunks of a duplicate, and says how many.
    fn dedup_piece(&mut self, job: &mut Job<'_>, duplicate: &Duplicate) -> Step<u64> {
        let done = job.comparison.done;
        let (drop, keep) = match job.comparison.runs {
            Some(runs) => runs,
            None => match self.candidates(duplicate, done)? {
                None => return Ok(MAX_CHUNKS),
                Some((drop, keep)) if keep == Some(drop.start) => return Ok(drop.chunks),
                Some(runs) => *job.comparison.runs.insert(runs),
            },
        };
        self.read_both(job, drop, keep)?;
        let (equal, mut chunks) = self.compare(job.comparison.buffers, keep.is_some());
        // The sweep may have dropped or relabelled either entry during the reads.
        let unchanged = self.candidates(duplicate, done)?;
        let unchanged = unchanged.filter(|(run, kept)| (run.start, *kept) == (drop.start, keep));
        let Some((run, _)) = unchanged.filter(|_| equal) else {
            return Ok(chunks);
        };

        chunks = chunks.min(run.chunks);
        if let Some(kept) = duplicate.keep {
            chunks = self
                .editor(Need::Origin)
                .share(kept.label, kept.chunk + done, chunks)?;
        }
        let (first, used) = (
            duplicate.drop.chunk + done,
            self.journal.summary.used_chunks,
        );
        let place = keep.map_or(Place::Zeros, Place::Shared);
        chunks = self
            .editor(Need::Origin)
            .relocate(duplicate.drop.label, first, chunks, place)?;
        job.comparison.freed += used - self.journal.summary.used_chunks;
        self.shared(first, chunks);
        Ok(chunks)
    }

    fn read_both(&mut self, job: &mut Job<'_>, drop: Run, keep: Option<StoreChunk>) -> Step {
        let chunk_size = self.chunk_size();
        let blocks = drop.chunks * chunk_size.blocks();
        for (index, start) in [drop.start]
            .into_iter()
            .chain(keep)
            .enumerate()
            .skip(job.comparison.read)
        {
            let buffer = &mut job.comparison.buffers[index];
            if buffer.blocks == 0 {
                *buffer = self.journal.bus.borrow_buffer(blocks).ok_or(Stall::Retry)?;
            }
            let (range, into) = (
                (chunk_size.place_of(start), blocks * BLOCK_SECTORS),
                buffer.payload(),
            );
            self.job_io(job, Error::DataIo, |engine| {
                engine.journal.bus.read(Device::Data, range, into)
            })?;
            job.comparison.read += 1;
        }
        Ok(())
    }

    /// Whether the buffers' first chunks are equal, and for how many chunks that answer holds.
    fn compare(&self, [first, second]: [Buffer; 2], has_second: bool) -> (bool, u64) {
        let (bus, per_chunk) = (&self.journal.bus, self.chunk_size().blocks());
        let mut others = bus.blocks_in(second).map(|block| bus.blocks.get(block));
        let mut blocks =
            bus.blocks_in(first)
                .map(|block| match others.next().filter(|_| has_second) {
                    Some(other) => bus.blocks.get(block) == other,
                    None => {
                        bus.blocks
                            .get(block)
                            .iter()
                            .fold(0, |bits, byte| bits | byte)
                            == 0
                    }
                });
        let mut chunks = (0..first.blocks / per_chunk).map(|_| {
            blocks
                .by_ref()
                .take(per_chunk as usize)
                .filter(|equal| !equal)
                .count()
                == 0
        });
        let equal = chunks.next().unwrap_or(false);
        (
            equal,
            1 + chunks.take_while(|&next| next == equal).count() as u64,
        )
    }
}
