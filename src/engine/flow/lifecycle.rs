// SPDX-License-Identifier: GPL-2.0

//! Opening a store, growing it and closing it.

use super::{revert::Revert, Engine, Job};
use crate::engine::{
    bus::Buffer,
    format::{Header, Superblock, GIVEN_UP, SUPERBLOCK_AT},
    journal::{Need, Replay, MIN_BUFFER_BLOCKS},
    stall::{Stall, Step},
    Device, Devices, Error, Options, Reply, Result, Sector, BLOCK_SECTORS,
};

/// How far loading has come.
#[derive(Default)]
pub(super) struct Opening {
    replay: Replay,
    table: [u64; 2],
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

impl Engine {
    /// Runs a step with the job's buffer, which it keeps only while the step is stalled.
    pub(super) fn with_buffer<T>(
        &mut self,
        job: &mut Job<'_>,
        step: impl FnOnce(&mut Self, &mut Job<'_>, Buffer) -> Step<T>,
    ) -> Step<T> {
        if job.buffers[0].blocks == 0 {
            job.buffers[0] = self
                .journal
                .bus
                .borrow_buffer(MIN_BUFFER_BLOCKS as u64)
                .ok_or(Stall::Retry)?;
        }
        let result = step(self, job, job.buffers[0]);
        if matches!(result, Ok(_) | Err(Stall::Failed(_))) {
            self.journal.bus.return_buffer(&mut job.buffers[0]);
        }
        result
    }

    /// Reads the block at `start`, and tells `look` which block of memory has it.
    pub(super) fn with_block<T>(
        &mut self,
        job: &mut Job<'_>,
        device: Device,
        start: Sector,
        look: impl FnOnce(&mut Self, usize) -> T,
    ) -> Step<T> {
        self.with_buffer(job, |engine, job, buffer| {
            engine.job_io(job, |bus| {
                bus.read(device, (start, BLOCK_SECTORS), buffer.payload())
            })?;
            let block = engine.journal.bus.blocks_in(buffer).next();
            Ok(look(engine, block.ok_or(Error::NoMemory)?))
        })
    }

    /// The header of the block at `start`, if that is sound.
    fn read_header(
        &mut self,
        job: &mut Job<'_>,
        device: Device,
        start: Sector,
    ) -> Step<Option<Header>> {
        self.with_block(job, device, start, |engine, block| {
            Header::verify(engine.memory().get(block))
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
        job.once(3, |job| self.load_witnesses(job))?;
        if self.journal.disk.has_given_up_snapshots() {
            self.loss.accept();
        }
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
        if let Some(error) = self.journal.failure() {
            return Err(error.into());
        }
        // Any time may have passed since the load, and nothing has kept others out.
        job.once(0, |job| self.check_superblock(job, 0))?;
        job.once(1, |job| self.check_superblock(job, 1))?;
        job.once(2, |job| {
            self.check_fingerprint(job)?;
            self.journal.wanted.open_on = Some(self.options.host);
            // A power cut must not make a changed origin look sound before its snapshots are lost.
            self.journal.wanted.fingerprint = self.loss.has_happened().then_some(GIVEN_UP);
            self.journal.start();
            Ok(())
        })?;
        job.once(3, |job| self.checkpoint(job))?;
        self.await_loss().map(|()| Reply::Done)
    }

    /// Follows a start that has failed.
    pub(super) fn fail_to_start(&mut self, job: &Job<'_>, error: Error) {
        if error == Error::NotStarted || self.journal.failure().is_some() {
            return;
        }
        self.journal.fail(error);
        if job.steps_done < 3 {
            self.loss.doubt(error);
        }
    }

    /// Stops all writing, because somebody else has opened the store since this engine last wrote
    /// it. That can happen while the machine hibernates.
    pub fn check_against(&mut self, on_disk: &Superblock) -> Result {
        let is_ours = on_disk.store == self.journal.disk.store
            && on_disk.checkpoint.generation <= self.journal.newest_generation();
        if is_ours {
            return Ok(());
        }
        self.journal.withdraw(Error::StoreChanged);
        self.loss.doubt(Error::StoreChanged);
        self.poked = true;
        Err(Error::StoreChanged)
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
        if let Some(error) = self.journal.lasting_trouble() {
            self.journal.fail(error);
        }
        let busy = self.turn_taken || self.revert.as_ref().is_some_and(Revert::is_moving);
        if busy || !self.scheduler.is_empty() {
            return Err(Stall::Retry);
        }
        self.journal.check_writable()?;
        self.await_loss()?;
        if self.journal.wanted.open_on.is_some() {
            self.space.await_discards(&mut self.journal)?;
            // An origin that fails is no reason to leave the store open.
            self.journal.wanted.fingerprint = match self.take_fingerprint(job) {
                Err(Stall::Failed(_)) => None,
                other => Some(other?),
            };
            self.journal.wanted.open_on = None;
            self.journal.flush_data_first();
        }
        self.checkpoint(job)
    }
}
