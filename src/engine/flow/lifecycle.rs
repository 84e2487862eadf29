// SPDX-License-Identifier: GPL-2.0

//! Opening a store, growing it and closing it.

use super::{revert::Revert, task::error_of, Engine, Job};
use crate::engine::{
    bus::Buffer,
    format::{Header, Superblock, SUPERBLOCK_AT},
    journal::{Need, Replay, MIN_BUFFER_BLOCKS},
    stall::{Stall, Step},
    versions::{Kind, LostReason},
    Device, Devices, Error, Options, Reply, Result, Sector, BLOCK_SECTORS,
};

/// The fingerprint reads this much (256 KiB) at either end of the origin, where filesystems,
/// partition tables and volume managers note that they have been used.
const END_SECTORS: u64 = MIN_BUFFER_BLOCKS as u64 * BLOCK_SECTORS;
/// It also reads this many blocks in between, which tells most disks apart.
const SAMPLES_BETWEEN: u64 = 32;

/// How far opening or closing has come.
#[derive(Default)]
pub(super) struct Opening {
    replay: Replay,
    table: [u64; 2],
    buffer: Buffer,
    samples: u64,
    fingerprint: u32,
}

pub(super) fn check_opening(
    superblock: &Superblock,
    devices: &Devices,
    options: &Options,
) -> Result {
    superblock.layout.check_devices(devices)?;
    if options.metadata_only {
        return Ok(());
    }
    if superblock.features.read_only != 0 {
        return Err(Error::NewerFormat);
    }
    if superblock.open_on.is_some_and(|host| host != options.host) && !options.take_over {
        return Err(Error::OpenElsewhere);
    }
    check_origin(superblock, devices)?;
    if devices.origin.sectors > superblock.origin_sectors && !options.origin_enlarged {
        return Err(Error::OriginEnlarged);
    }
    Ok(())
}

fn check_origin(superblock: &Superblock, devices: &Devices) -> Result {
    if devices.origin.sectors < superblock.origin_sectors {
        return Err(Error::OriginShrunk);
    }
    superblock.layout.check_origin(devices.origin.sectors)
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
    /// Runs a step with the job's buffer, which it keeps only while the step is stalled.
    fn with_buffer<T>(
        &mut self,
        job: &mut Job<'_>,
        step: impl FnOnce(&mut Self, &mut Job<'_>, Buffer) -> Step<T>,
    ) -> Step<T> {
        if job.opening.buffer.blocks == 0 {
            job.opening.buffer = self
                .journal
                .bus
                .borrow_buffer(MIN_BUFFER_BLOCKS as u64)
                .ok_or(Stall::Retry)?;
        }
        let result = step(self, job, job.opening.buffer);
        if matches!(result, Ok(_) | Err(Stall::Failed(_))) {
            self.journal.bus.return_buffer(&mut job.opening.buffer);
        }
        result
    }

    fn fingerprint(&mut self, job: &mut Job<'_>) -> Step<u32> {
        self.with_buffer(job, |engine, job, buffer| {
            while let Some(range) = sample(job.opening.samples, engine.journal.disk.origin_sectors)
            {
                engine.job_io(job, Error::OriginIo, |engine| {
                    engine
                        .journal
                        .bus
                        .read(Device::Origin, range, buffer.payload())
                })?;
                let (bus, opening) = (&mut engine.journal.bus, &mut job.opening);
                let blocks = range.1.div_ceil(BLOCK_SECTORS);
                if range.1 % BLOCK_SECTORS != 0 {
                    bus.zero_from(buffer, range.1);
                }
                opening.fingerprint = bus.digest(opening.fingerprint, buffer, blocks);
                opening.samples += 1;
            }
            Ok(job.opening.fingerprint)
        })
    }

    /// The header of the block at `start`, if that is sound.
    fn read_header(
        &mut self,
        job: &mut Job<'_>,
        device: Device,
        start: Sector,
    ) -> Step<Option<Header>> {
        self.with_buffer(job, |engine, job, buffer| {
            engine.job_io(job, error_of(device), |engine| {
                engine
                    .journal
                    .bus
                    .read(device, (start, BLOCK_SECTORS), buffer.payload())
            })?;
            let bus = &engine.journal.bus;
            Ok(bus
                .blocks_in(buffer)
                .next()
                .and_then(|block| Header::verify(bus.blocks.get(block))))
        })
    }

    fn check_data_label(&mut self, job: &mut Job<'_>) -> Step {
        if self.journal.layout().shared {
            return Ok(());
        }
        let label = self.read_header(job, Device::Data, Sector(0))?;
        Ok(label
            .filter(|label| label.is_label_of(self.journal.disk.store))
            .map(drop)
            .ok_or(Error::WrongData)?)
    }

    fn check_fingerprint(&mut self, job: &mut Job<'_>) -> Step {
        // Without a live snapshot nothing depends on what the origin holds.
        let expected = self.journal.disk.fingerprint;
        if let Some(expected) = expected.filter(|_| self.versions.tree.live() > 0) {
            self.origin_differs |= self.fingerprint(job)? != expected;
        }
        if self.origin_differs && !self.options.origin_changed {
            return Err(Error::OriginChanged.into());
        }
        Ok(())
    }

    /// Fails if a copy of the superblock is newer than the one loaded. Whoever opens a store
    /// writes both.
    fn check_superblock(&mut self, job: &mut Job<'_>, copy: usize) -> Step {
        let start = Sector(SUPERBLOCK_AT[copy] * BLOCK_SECTORS);
        let header = match self.read_header(job, Device::Metadata, start) {
            Err(Stall::Failed(_)) => None,
            other => other?,
        };
        let disk = &self.journal.disk;
        let is_newer = |header: Header| match header.store == disk.store {
            true => header.sequence > disk.checkpoint.generation,
            false => copy == disk.copy,
        };
        if header.is_some_and(is_newer) {
            return Err(Error::StoreChanged.into());
        }
        Ok(())
    }

    pub(super) fn load(&mut self, job: &mut Job<'_>) -> Step<Reply> {
        if self.loaded {
            return Ok(Reply::Done);
        }
        job.once(0, |job| self.check_data_label(job))?;
        job.once(1, |job| self.journal.replay(&mut job.opening.replay))?;
        job.once(2, |job| {
            self.versions
                .load(&mut self.journal, &mut job.opening.table)
        })?;
        if !self.options.metadata_only {
            self.check_fingerprint(job)?;
            self.journal.wanted.origin_sectors = self.devices.origin.sectors;
        }
        self.resume_revert();
        self.loaded = true;
        Ok(Reply::Done)
    }

    pub(super) fn start(&mut self, job: &mut Job<'_>) -> Step<Reply> {
        if self.options.metadata_only || self.closing {
            return Err(Error::NotStarted.into());
        }
        if job.steps_done == 0 && self.journal.has_started() {
            return Ok(Reply::Done);
        }
        self.mark_open(job).inspect_err(|stall| {
            if let &Stall::Failed(error) = stall {
                self.journal.fail(error);
            }
        })
    }

    fn mark_open(&mut self, job: &mut Job<'_>) -> Step<Reply> {
        // Any time may have passed since the load, and nothing has kept others out.
        job.once(0, |job| self.check_superblock(job, 0))?;
        job.once(1, |job| self.check_superblock(job, 1))?;
        job.once(2, |job| {
            self.check_fingerprint(job)?;
            self.journal.wanted.open_on = Some(self.options.host);
            // A power cut must not make a changed origin look sound before its snapshots are lost.
            if !self.origin_differs {
                self.journal.wanted.fingerprint = None;
            }
            self.journal.start();
            Ok(())
        })?;
        job.once(3, |job| self.checkpoint(job))?;
        job.once(4, |_| self.disown_old_origin())?;
        if self.origin_differs {
            self.journal.wanted.fingerprint = None;
            self.checkpoint(job)?;
            self.origin_differs = false;
        }
        Ok(Reply::Done)
    }

    fn disown_old_origin(&mut self) -> Step {
        let live = self.versions.find(|slot| slot.snapshot.leaf.is_ok());
        let (Ok(handle), true) = (live, self.origin_differs) else {
            return Ok(());
        };
        if self.versions.snapshot(handle)?.kind == Kind::Revert {
            self.versions.delete(&mut self.journal, handle)?;
            self.resume_revert();
        } else {
            self.versions.update(&mut self.journal, handle, |it| {
                it.leaf = Err(LostReason::OriginChanged)
            })?;
        }
        Err(Stall::Yield)
    }

    pub(super) fn grow(&mut self, job: &mut Job<'_>, devices: &Devices) -> Step<Reply> {
        self.take_turn(job)?;
        job.once(0, |_| {
            let journal = &mut self.journal;
            journal.layout().check_devices(devices)?;
            check_origin(&journal.disk, devices)?;
            let short_of_metadata =
                journal.pages_left(Need::Origin) < journal.page_limit(Need::Origin) / 4;
            journal.wanted.layout = journal.layout().grown(devices, short_of_metadata);
            journal.wanted.origin_sectors = devices.origin.sectors;
            Ok(())
        })?;
        // The new space is used only once both superblocks tell of it.
        self.checkpoint(job)?;
        self.sweep.try_again();
        Ok(Reply::Done)
    }

    pub(super) fn close(&mut self, job: &mut Job<'_>) -> Step<Reply> {
        self.closing = true;
        job.once(0, |job| match self.mark_closed(job) {
            Err(Stall::Failed(Error::NotStarted)) => Ok(()),
            Err(Stall::Failed(error)) => {
                self.journal.fail(error);
                Ok(())
            }
            other => other,
        })?;
        self.journal.stop()?;
        self.journal
            .failure()
            .map_or(Ok(Reply::Done), |error| Err(error.into()))
    }

    fn mark_closed(&mut self, job: &mut Job<'_>) -> Step {
        let busy = self.turn_taken || self.revert.as_ref().is_some_and(Revert::is_moving);
        if busy || !self.scheduler.is_empty() {
            return Err(Stall::Retry);
        }
        self.journal.check_writable()?;
        if self.journal.wanted.open_on.is_some() {
            self.space.await_discards(&mut self.journal)?;
            // An origin that fails is no reason to leave the store open.
            self.journal.wanted.fingerprint = match self.settled_fingerprint(job) {
                Err(Stall::Failed(_)) => None,
                other => Some(other?),
            };
            self.journal.wanted.open_on = None;
            self.journal.flush_data_first();
        }
        self.checkpoint(job)
    }

    /// The fingerprint of what the origin will hold after a power cut.
    fn settled_fingerprint(&mut self, job: &mut Job<'_>) -> Step<u32> {
        if job.opening.buffer.blocks == 0 {
            self.flush_origin(job)?;
        }
        self.fingerprint(job)
    }
}
