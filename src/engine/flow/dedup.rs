// SPDX-License-Identifier: GPL-2.0

//! Dedup: compares the chunks that the caller nominates, and gives up those that equal others or
//! are all zeros. No nomination is trusted.

use super::{
    admission::{Fence, Span},
    Engine, Job,
};
use crate::engine::{
    bus::Buffer,
    exceptions::{Place, MAX_SHARED_CHUNKS},
    format::Run,
    journal::Need,
    stall::{Stall, Step},
    Chunk, Device, Duplicate, EntryAt, Reply, StoreChunk, BLOCK_SECTORS, MAX_CHUNKS,
};

/// How far a dedup has come.
#[derive(Default)]
pub(super) struct Dedup {
    /// The duplicate in hand, and how many of its chunks are done.
    index: usize,
    done: u64,
    /// The runs being compared, and how many have been read.
    runs: Option<(Run, Option<StoreChunk>)>,
    read: usize,
    freed: u64,
}

impl Engine {
    pub(super) fn dedup(&mut self, job: &mut Job<'_>, duplicates: &[Duplicate]) -> Step<Reply> {
        job.once(0, |job| {
            match duplicates.iter().any(|duplicate| duplicate.keep.is_some()) {
                true => self.allow_sharing(job),
                false => Ok(()),
            }
        })?;
        let Some(duplicate) = duplicates.get(job.dedup.index) else {
            return self.commit(job, Reply::Count(job.dedup.freed));
        };
        let fence = |at: EntryAt| {
            let first = Chunk(at.chunk.0.saturating_add(job.dedup.done));
            Fence::around(Span::new(first, MAX_SHARED_CHUNKS))
        };
        let fences = [Some(duplicate.drop), duplicate.keep].map(|at| at.map(fence));
        self.quiesce(job, fences)?;
        let result = self.dedup_piece(job, duplicate);
        let dedup = &mut job.dedup;
        if matches!(result, Ok(_) | Err(Stall::Failed(_))) {
            job.buffers
                .iter_mut()
                .for_each(|buffer| self.journal.bus.return_buffer(buffer));
            (dedup.runs, dedup.read) = (None, 0);
        }
        dedup.done += result?;
        if dedup.done >= duplicate.chunks.min(MAX_CHUNKS) {
            (dedup.index, dedup.done) = (dedup.index + 1, 0);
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
        let done = job.dedup.done;
        let (drop, keep) = match job.dedup.runs {
            Some(runs) => runs,
            None => match self.candidates(duplicate, done)? {
                None => return Ok(MAX_CHUNKS),
                Some((drop, keep)) if keep == Some(drop.start) => return Ok(drop.chunks),
                Some(runs) => *job.dedup.runs.insert(runs),
            },
        };
        self.read_both(job, drop, keep)?;
        let (equal, mut chunks) = self.compare(job.buffers, keep.is_some());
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
        job.dedup.freed += used - self.journal.summary.used_chunks;
        self.note_shared(first, chunks);
        Ok(chunks)
    }

    fn read_both(&mut self, job: &mut Job<'_>, drop: Run, keep: Option<StoreChunk>) -> Step {
        let chunk_size = self.chunk_size();
        let blocks = drop.chunks * chunk_size.blocks();
        for (index, start) in [drop.start]
            .into_iter()
            .chain(keep)
            .enumerate()
            .skip(job.dedup.read)
        {
            let buffer = &mut job.buffers[index];
            if buffer.blocks == 0 {
                *buffer = self.journal.bus.borrow_buffer(blocks).ok_or(Stall::Retry)?;
            }
            let (range, into) = (
                (chunk_size.place_of(start), blocks * BLOCK_SECTORS),
                buffer.payload(),
            );
            self.job_io(job, |bus| bus.read(Device::Data, range, into))?;
            job.dedup.read += 1;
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
