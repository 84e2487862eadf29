// SPDX-License-Identifier: GPL-2.0

//! Dedup: compares the chunks that the caller nominates, and gives up those that equal others or
//! are all zeros. No nomination is trusted. Like a reflink, it works a piece at a time behind a fence.

use super::Context;
use crate::engine::{
    admission::Fence,
    exceptions::{Place, MAX_SHARED_CHUNKS},
    format::Run,
    journal::{Buffer, Need},
    metadata::Metadata,
    space::Stored,
    stall::{is_over, Stall, Step},
    Chunk, Device, Duplicate, EntryAt, Reply, Span, StoreChunk, MAX_CHUNKS,
};

/// A run to give up, and the start of the one to keep; none for zeros.
type Runs = (Run, Option<StoreChunk>);

/// How far a dedup has come.
#[derive(Default)]
pub(super) struct Dedup {
    /// The duplicate in hand, and how many of its chunks are done.
    index: usize,
    done: u64,
    /// The runs being compared, and how many have been read.
    runs: Option<Runs>,
    read: usize,
    freed: u64,
}

impl Dedup {
    pub(super) fn step(&mut self, cx: &mut Context<'_>, duplicates: &[Duplicate]) -> Step<Reply> {
        cx.once(0, |cx| {
            match duplicates.iter().any(|it| it.keep.is_some()) {
                true => cx.allow_sharing(),
                false => Ok(()),
            }
        })?;
        let Some(duplicate) = duplicates.get(self.index) else {
            return cx.commit(Reply::Count(self.freed));
        };
        let fence = |at: EntryAt| {
            let first = Chunk(at.chunk.0.saturating_add(self.done));
            Fence::around(Span::new(first, MAX_SHARED_CHUNKS))
        };
        let fences = [Some(duplicate.drop), duplicate.keep].map(|at| at.map(fence));
        cx.quiesce(fences)?;
        let result = self.dedup_piece(cx, duplicate);
        if is_over(&result) {
            (self.runs, self.read) = (None, 0);
        }
        self.done += cx.return_buffers(result)?;
        if self.done >= duplicate.chunks.min(MAX_CHUNKS) {
            (self.index, self.done) = (self.index + 1, 0);
        }
        cx.end_turn();
        Err(Stall::Retry)
    }

    /// The store chunks that an entry with readers has from `done` chunks past `at` on.
    fn run_at(meta: &mut Metadata, at: EntryAt, done: u64) -> Step<Option<Run>> {
        let chunk = Chunk(at.chunk.0.saturating_add(done));
        if chunk.0 >= MAX_CHUNKS {
            return Ok(None);
        }
        meta.await_copies(Span::new(chunk, MAX_SHARED_CHUNKS))?;
        meta.load_list(chunk)?;
        meta.list.count_readers(&meta.versions.tree);
        let list = &meta.list;
        let Some(entry) = list.labelled(at.label).filter(|entry| entry.readers > 0) else {
            return Ok(None);
        };
        let place = list.place_at(&meta.journal, entry, chunk)?;
        Ok(place.run(list.end - chunk))
    }

    /// The next runs to compare, unless the nomination is stale.
    fn candidates(meta: &mut Metadata, duplicate: &Duplicate, done: u64) -> Step<Option<Runs>> {
        let longest = meta.longest_copy().min(MAX_SHARED_CHUNKS);
        let most = (duplicate.chunks - done).min(longest);
        let Some(drop) = Self::run_at(meta, duplicate.drop, done)?.filter(|_| most > 0) else {
            return Ok(None);
        };
        let Some(keep) = duplicate.keep else {
            return Ok(Some((drop.take(most), None)));
        };
        Ok(Self::run_at(meta, keep, done)?.map(|keep| {
            // Runs that overlap are taken in parts that do not.
            let apart = Some(keep.start.0.abs_diff(drop.start.0)).filter(|&apart| apart > 0);
            let chunks = most.min(keep.chunks).min(apart.unwrap_or(most));
            (drop.take(chunks), Some(keep.start))
        }))
    }

    /// Deals with the next chunks of a duplicate, and says how many.
    fn dedup_piece(&mut self, cx: &mut Context<'_>, duplicate: &Duplicate) -> Step<u64> {
        let done = self.done;
        let (drop, keep) = match self.runs {
            Some(runs) => runs,
            None => match Self::candidates(cx.meta, duplicate, done)? {
                None => return Ok(MAX_CHUNKS),
                Some((drop, keep)) if keep == Some(drop.start) => return Ok(drop.chunks),
                Some(runs) => *self.runs.insert(runs),
            },
        };
        let buffers = self.read_both(cx, (drop, keep))?;
        let (equal, mut chunks) = Self::compare(cx.meta, buffers);
        // The sweep may have dropped or relabelled either entry during the reads.
        let unchanged = Self::candidates(cx.meta, duplicate, done)?;
        let unchanged = unchanged.filter(|(run, kept)| (run.start, *kept) == (drop.start, keep));
        if let Some((run, _)) = unchanged {
            let sides = [(duplicate.drop, drop.start)]
                .into_iter()
                .chain(duplicate.keep.zip(keep));
            for ((at, start), buffer) in sides.zip(buffers) {
                let stored = Stored::of(
                    &cx.meta.journal,
                    Run::new(start, run.chunks.min(drop.chunks)),
                );
                cx.meta.verify(at.chunk + done, stored, buffer)?;
            }
        }
        let Some((run, _)) = unchanged.filter(|_| equal) else {
            return Ok(chunks);
        };

        chunks = chunks.min(run.chunks);
        if let Some(keep) = keep {
            let journal = &mut *cx.meta.journal;
            let [given_up, kept] =
                [drop.start, keep].map(|it| Stored::of(journal, Run::new(it, chunks)));
            // Data that has checksums must not come to lie in chunks without.
            if given_up.scan(journal, |_, sum| sum == 0)? < given_up.blocks
                && kept.scan(journal, |_, sum| sum != 0)? < kept.blocks
            {
                kept.seal(journal, buffers[1])?;
            }
        }
        let mut editor = cx.meta.editor(Need::Origin);
        if let Some(kept) = duplicate.keep {
            chunks = editor.share(kept.label, kept.chunk + done, chunks)?;
        }
        let first = duplicate.drop.chunk + done;
        let used = editor.journal.summary.used_chunks;
        let place = keep.map_or(Place::Zeros, Place::Shared);
        chunks = editor.relocate(duplicate.drop.label, first, chunks, place)?;
        self.freed += used - cx.meta.journal.summary.used_chunks;
        cx.meta.journal.flush_data_first();
        cx.meta.note_change(Span::new(first, chunks), false);
        Ok(chunks)
    }

    fn read_both(&mut self, cx: &mut Context<'_>, (drop, keep): Runs) -> Step<[Buffer; 2]> {
        let chunk_size = cx.meta.chunk_size();
        let blocks = drop.chunks * chunk_size.blocks();
        let mut buffers = [Buffer::default(); 2];
        for (index, start) in [drop.start].into_iter().chain(keep).enumerate() {
            buffers[index] = cx.buffer(index, blocks)?;
            if index == self.read {
                let range = Run::new(start, drop.chunks).range(chunk_size);
                cx.io(|pool| pool.read(Device::Data, range, buffers[index]))?;
                self.read += 1;
            }
        }
        Ok(buffers)
    }

    /// Whether the buffers' first chunks are equal, and for how many chunks that answer holds. An
    /// empty second buffer stands for zeros.
    fn compare(meta: &Metadata, [first, second]: [Buffer; 2]) -> (bool, u64) {
        let (pool, per_chunk) = (meta.journal.io_ref(), meta.chunk_size().blocks());
        let mut others = pool.contents(second);
        let mut blocks = pool.contents(first).map(|block| match others.next() {
            Some(other) => block == other,
            None => block.iter().fold(0, |bits, byte| bits | byte) == 0,
        });
        let mut chunks = (0..first.blocks / per_chunk).map(|_| {
            let blocks = blocks.by_ref().take(per_chunk as usize);
            blocks.filter(|equal| !equal).count() == 0
        });
        let equal = chunks.next().unwrap_or(false);
        let more = chunks.take_while(|&next| next == equal).count();
        (equal, 1 + more as u64)
    }
}
