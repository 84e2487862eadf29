// SPDX-License-Identifier: GPL-2.0

//! Reflink: makes a range of a snapshot read as a range of any volume.
//!
//! Only store chunks can be shared. What the source has on the origin's disk is first copied into
//! the store, by an errand.

use super::{admission::Fence, task::Work, Engine, Job};
use crate::engine::{
    exceptions::Place,
    journal::Need,
    stall::{Stall, Step},
    versions::Kind,
    Chunk, Error, Handle, Label, Reply, Result, Sector, Source, Tag, Volume,
};

/// How far a reflink has come.
#[derive(Default)]
pub(super) struct Reflink {
    /// How many of its chunks are done.
    done: u64,
    /// An errand is under way, after which so many more will be.
    errand: Option<u64>,
}

impl Engine {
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
        if let Some(chunks) = job.reflink.errand {
            if self.scheduler.errands.running > 0 {
                return Err(Stall::Retry);
            }
            if let Some((_, error)) = self.scheduler.errands.failure.take() {
                return Err(error.into());
            }
            job.reflink.errand = None;
            job.reflink.done += chunks;
            if chunks > 0 {
                return Err(self.give_way(job));
            }
        }
        let chunk_size = self.chunk_size();
        let done = job.reflink.done;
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
        let fences = [
            Fence::all_of(Volume::Snapshot(handle)),
            Fence::writes_of(self.volume_of(source.0)?),
        ];
        self.quiesce(job, fences.map(Some))?;
        self.versions.touch(&mut self.journal, handle)?;

        let leaf = self.versions.leaf(handle)?;
        let [from, to] = [source.1, destination.1].map(|start| chunk_size.chunk_of(start) + done);
        let mut chunks = (sectors / chunk_size.sectors() - done).min(self.admission.longest());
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
        self.note_shared(to, chunks);
        job.reflink.done += chunks;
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
        job.reflink.errand = Some(if matches!(work, Work::Preserve) {
            0
        } else {
            chunks
        });
        self.poked = true;
        Err(Stall::Retry)
    }
}
