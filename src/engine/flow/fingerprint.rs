// SPDX-License-Identifier: GPL-2.0

//! Noticing that the origin was written while the store was closed.
//!
//! The fingerprint covers fixed places. Witnesses add the places where a filesystem inside a
//! partition or another wrapper shows its use: the blocks written last, since filesystems end with
//! their superblock, and landmarks that userspace has found.

use super::{Engine, Job};
use crate::{
    engine::{
        bus::Buffer,
        format::{Header, Witness, MAX_WITNESSES, SUPERBLOCK_AT},
        journal::MIN_BUFFER_BLOCKS,
        memory::{Allocator, Stack},
        stall::{Stall, Step},
        Device, Error, Result, Sector, BLOCK_SECTORS,
    },
    host::Array,
};

/// The fingerprint reads this much (256 KiB) at either end of the origin, where filesystems,
/// partition tables and volume managers note that they have been used.
const END_SECTORS: u64 = MIN_BUFFER_BLOCKS as u64 * BLOCK_SECTORS;
/// It also reads this many blocks in between, which tells most disks apart.
const SAMPLES_BETWEEN: u64 = 32;
const LAST_WRITES: usize = 64;
/// The most landmarks that a store keeps.
pub const MAX_LANDMARKS: usize = MAX_WITNESSES - LAST_WRITES;

/// The places that will be witnesses at the close.
pub(super) struct Watchlist {
    last_writes: Array<Sector>,
    writes: usize,
    landmarks: Stack<Sector>,
}

impl Watchlist {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            last_writes: memory.filled(LAST_WRITES, Sector(0))?,
            writes: 0,
            landmarks: memory.stack(MAX_LANDMARKS, Sector(0))?,
        })
    }

    #[inline]
    pub(super) fn note_write(&mut self, at: Sector) {
        self.last_writes[self.writes] = at;
        self.writes = (self.writes + 1) % LAST_WRITES;
    }

    /// Takes over the witnesses of the last close, which were listed in the order of `places`.
    fn inherit(&mut self, witnesses: &[Witness]) {
        let (older, newer) = witnesses.split_at(witnesses.len().saturating_sub(LAST_WRITES));
        self.landmarks.clear();
        older
            .iter()
            .for_each(|witness| self.landmarks.push(witness.start));
        newer
            .iter()
            .for_each(|witness| self.note_write(witness.start));
    }

    fn places(&self) -> impl Iterator<Item = Sector> + '_ {
        let (newer, older) = self.last_writes.split_at(self.writes);
        let places = self.landmarks.iter().chain(older).chain(newer);
        places.map(|at| Sector(at.0 - at.0 % BLOCK_SECTORS))
    }
}

/// How far a look at the origin has come.
#[derive(Default)]
pub(super) struct Look {
    samples: u64,
    fingerprint: u32,
    /// Places that have been dealt with as witnesses.
    places: usize,
}

/// The range of an origin of this size that is the fingerprint's sample `index`.
fn sample(index: u64, sectors: u64) -> Option<(Sector, u64)> {
    let (start, len) = match index {
        0 => (0, END_SECTORS),
        1 => (
            sectors
                .saturating_sub(END_SECTORS)
                .next_multiple_of(BLOCK_SECTORS),
            END_SECTORS,
        ),
        _ if index - 1 > SAMPLES_BETWEEN || sectors <= 2 * END_SECTORS => return None,
        _ => (
            sectors / (SAMPLES_BETWEEN + 1) * (index - 1) / BLOCK_SECTORS * BLOCK_SECTORS,
            BLOCK_SECTORS,
        ),
    };
    Some((Sector(start), len.min(sectors - start)))
}

impl Engine {
    /// Has the origin's block at this sector compared at the next open. The latest
    /// [`MAX_LANDMARKS`] count.
    pub fn add_landmark(&mut self, at: Sector) {
        let landmarks = &mut self.watchlist.landmarks;
        let known = landmarks.iter().position(|&it| it == at);
        if let Some(index) = known.or((landmarks.room() == 0).then_some(0)) {
            landmarks.remove(index);
        }
        landmarks.push(at);
    }

    /// Extends a digest over a range of the origin.
    fn digest_origin(
        &mut self,
        job: &mut Job<'_>,
        buffer: Buffer,
        range: (Sector, u64),
        so_far: u32,
    ) -> Step<u32> {
        self.job_io(job, |bus| bus.read(Device::Origin, range, buffer.payload()))?;
        let bus = &mut self.journal.bus;
        if range.1 % BLOCK_SECTORS != 0 {
            bus.zero_from(buffer, range.1);
        }
        Ok(bus.digest(so_far, buffer, range.1.div_ceil(BLOCK_SECTORS)))
    }

    fn fingerprint(&mut self, job: &mut Job<'_>, buffer: Buffer) -> Step<u32> {
        while let Some(range) = sample(job.look.samples, self.journal.disk.origin_sectors) {
            job.look.fingerprint = self.digest_origin(job, buffer, range, job.look.fingerprint)?;
            job.look.samples += 1;
        }
        Ok(job.look.fingerprint)
    }

    /// The digest of the block at `start`. A block that cannot be read bears no witness.
    fn testimony(&mut self, job: &mut Job<'_>, buffer: Buffer, start: Sector) -> Step<Option<u32>> {
        let size = self.journal.disk.origin_sectors;
        if start.0 % BLOCK_SECTORS != 0 || start.0 >= size - size % BLOCK_SECTORS {
            return Ok(None);
        }
        match self.digest_origin(job, buffer, (start, BLOCK_SECTORS), 0) {
            Err(Stall::Failed(_)) => Ok(None),
            other => other.map(Some),
        }
    }

    pub(super) fn load_witnesses(&mut self, job: &mut Job<'_>) -> Step {
        if self.journal.disk.open_on.is_some() || self.options.metadata_only {
            return Ok(());
        }
        let start = Sector(SUPERBLOCK_AT[self.journal.disk.copy] * BLOCK_SECTORS);
        self.with_block(job, Device::Metadata, start, |engine, block| {
            let journal = &mut *engine.journal;
            let block = journal.bus.blocks.get(block);
            let generation = journal.disk.checkpoint.generation;
            if Header::verify(block).is_some_and(|it| it.sequence == generation) {
                Witness::all_in(block).for_each(|witness| journal.witnesses.push(witness));
            }
            engine.watchlist.inherit(&journal.witnesses);
        })
    }

    fn origin_has_changed(
        &mut self,
        job: &mut Job<'_>,
        buffer: Buffer,
        expected: u32,
    ) -> Step<bool> {
        if self.fingerprint(job, buffer)? != expected {
            return Ok(true);
        }
        while let Some(&Witness { start, digest }) = self.journal.witnesses.get(job.look.places) {
            if self
                .testimony(job, buffer, start)?
                .is_some_and(|found| found != digest)
            {
                return Ok(true);
            }
            job.look.places += 1;
        }
        Ok(false)
    }

    /// Fails if the origin has changed, unless the user has accepted the loss of the snapshots.
    pub(super) fn check_fingerprint(&mut self, job: &mut Job<'_>) -> Step {
        // Without a live snapshot nothing depends on what the origin holds.
        let matters = self.versions.tree.live() > 0 && !self.loss.has_happened();
        let Some(expected) = self.journal.disk.fingerprint.filter(|_| matters) else {
            return Ok(());
        };
        let changed = self.with_buffer(job, |engine, job, buffer| {
            engine.origin_has_changed(job, buffer, expected)
        });
        match changed {
            Ok(true) | Err(Stall::Failed(_)) if self.options.origin_changed => self.loss.accept(),
            Ok(true) => return Err(Error::OriginChanged.into()),
            other => drop(other?),
        }
        Ok(())
    }

    /// Takes the fingerprint and the witnesses of what the origin will hold after a power cut.
    pub(super) fn take_fingerprint(&mut self, job: &mut Job<'_>) -> Step<u32> {
        if job.buffers[0].blocks == 0 {
            self.flush_origin(job)?;
            self.journal.witnesses.clear();
        }
        self.with_buffer(job, |engine, job, buffer| {
            let fingerprint = engine.fingerprint(job, buffer)?;
            loop {
                let Some(start) = engine.watchlist.places().nth(job.look.places) else {
                    return Ok(fingerprint);
                };
                let is_new = engine.journal.witnesses.iter().all(|it| it.start != start);
                if start.0 >= END_SECTORS && is_new {
                    if let Some(digest) = engine.testimony(job, buffer, start)? {
                        engine.journal.witnesses.push(Witness { start, digest });
                    }
                }
                job.look.places += 1;
            }
        })
    }
}
