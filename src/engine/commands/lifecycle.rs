// SPDX-License-Identifier: GPL-2.0

//! Commands for the store as a whole: opening, settling, changing and closing it.

use super::{fingerprint::Look, recopy::Recopy, reserving::Reserving, Context};
use crate::engine::{
    background::Revert,
    format::{BlockType, Header, Superblock, GIVEN_UP, SUPERBLOCK_AT},
    journal::{Need, MIN_BUFFER_BLOCKS},
    metadata::{Metadata, Trust},
    require,
    stall::{until, Stall, Step},
    Device, Devices, Epoch, Error, Options, Reply, Result, Sector, SettingsChange, BLOCK_SECTORS,
};

pub(crate) fn check_opening(disk: &Superblock, devices: &Devices, options: &Options) -> Result {
    disk.layout.check_devices(devices)?;
    if options.metadata_only {
        return Ok(());
    }
    require(disk.features.read_only == 0, Error::NewerFormat)?;
    let is_ours = disk.open_on.is_none_or(|host| host == options.host);
    require(is_ours || options.take_over, Error::OpenElsewhere)?;
    check_origin(disk, devices)?;
    let has_grown = devices.origin.sectors > disk.origin_sectors;
    require(!has_grown || options.origin_enlarged, Error::OriginEnlarged)
}

fn check_origin(superblock: &Superblock, devices: &Devices) -> Result {
    let sectors = devices.origin.sectors;
    require(sectors >= superblock.origin_sectors, Error::OriginShrunk)?;
    superblock.layout.check_origin(sectors)
}

/// Reads block `number` of a device, and tells `look` which block of memory has it.
fn with_block<T>(
    cx: &mut Context<'_>,
    device: Device,
    number: u64,
    look: impl FnOnce(&mut Metadata, usize) -> T,
) -> Step<T> {
    let buffer = cx.buffer(0, MIN_BUFFER_BLOCKS as u64)?;
    let range = (Sector(number * BLOCK_SECTORS), BLOCK_SECTORS);
    let read = cx.io(|pool| pool.read(device, range, buffer));
    let result = read.and_then(|()| {
        let block = cx.meta.io().blocks_in(buffer).next();
        Ok(look(cx.meta, block.ok_or(Error::NoMemory)?))
    });
    cx.return_buffers(result)
}

/// The header of block `number`, if that is sound.
fn read_header(cx: &mut Context<'_>, device: Device, number: u64) -> Step<Option<Header>> {
    with_block(cx, device, number, |meta, block| {
        Header::verify(meta.io().memory().get(block))
    })
}

fn check_data_label(cx: &mut Context<'_>) -> Step {
    let store = cx.meta.journal.disk.store;
    let is_ours = cx.meta.journal.layout().shared
        || read_header(cx, Device::Data, 0)?.is_some_and(|it| it.is_label_of(store));
    Ok(require(is_ours, Error::WrongData)?)
}

/// Fails if a copy of the superblock is newer than the one loaded. Whoever opens a store writes both.
pub(super) fn check_superblock(cx: &mut Context<'_>, copy: usize) -> Step {
    let header = match read_header(cx, Device::Metadata, SUPERBLOCK_AT[copy]) {
        Err(Stall::Failed(_)) => None,
        other => other?,
    };
    let header =
        header.filter(|it| (it.kind, it.address) == (BlockType::Superblock, SUPERBLOCK_AT[copy]));
    let journal = &mut cx.meta.journal;
    // The checkpoint that follows replaces it. One that a crash may have torn does not count.
    let was_at_rest =
        journal.disk.open_on.is_none() || (journal.has_started() && journal.is_at_rest());
    journal.count_repairs((header.is_none() && was_at_rest).into());
    let is_newer = |header: Header| match header.store == journal.disk.store {
        true => header.sequence > journal.newest_generation(),
        false => copy == journal.disk.copy && !journal.has_started(),
    };
    Ok(require(!header.is_some_and(is_newer), Error::StoreChanged)?)
}

fn load_witnesses(cx: &mut Context<'_>) -> Step {
    let disk = &cx.meta.journal.disk;
    if disk.open_on.is_some() || cx.options.metadata_only {
        return Ok(());
    }
    let (number, generation) = (SUPERBLOCK_AT[disk.copy], disk.checkpoint.generation);
    with_block(cx, Device::Metadata, number, |meta, block| {
        meta.journal.take_witnesses(block, generation);
        meta.watchlist.inherit(&meta.journal.witnesses);
    })
}

/// How far loading, starting, syncing or closing has come.
#[derive(Default)]
pub(super) struct Lifecycle {
    recopy: Recopy,
    snapshots_loaded: [u64; 2],
    look: Look,
    reserving: Reserving,
    has_checked_disks: bool,
    /// The epoch that it waits for, to see the disks answer.
    probe: Option<Epoch>,
}

impl Lifecycle {
    /// Fails if the origin has changed, unless the user has accepted the loss of the snapshots.
    fn check_fingerprint(&mut self, cx: &mut Context<'_>) -> Step {
        // Without a live snapshot nothing depends on what the origin holds.
        let matters = cx.meta.versions.tree.live() > 0 && !cx.meta.has_given_up();
        let Some(expected) = cx.meta.journal.disk.fingerprint.filter(|_| matters) else {
            return Ok(());
        };
        let changed = self.look.finds_change(cx, expected);
        match cx.return_buffers(changed) {
            Ok(true) | Err(Stall::Failed(_)) if cx.options.origin_changed => {
                cx.background.loss.accept(cx.meta)
            }
            Ok(true) => return Err(Error::OriginChanged.into()),
            other => drop(other?),
        }
        Ok(())
    }

    pub(super) fn load(&mut self, cx: &mut Context<'_>) -> Step<Reply> {
        if cx.meta.is_loaded {
            return Ok(Reply::Done);
        }
        cx.once(0, check_data_label)?;
        cx.once(1, |cx| cx.meta.journal.replay())?;
        cx.once(2, |cx| {
            (cx.meta.versions).load(&mut cx.meta.journal, &mut self.snapshots_loaded)
        })?;
        cx.once(3, load_witnesses)?;
        cx.once(4, |cx| self.reserving.step(cx))?;
        cx.once(5, |cx| cx.background.scrub.load(cx.meta))?;
        if cx.meta.journal.disk.has_given_up_snapshots() {
            cx.background.loss.accept(cx.meta);
        }
        if !cx.options.metadata_only {
            self.check_fingerprint(cx)?;
            cx.meta.journal.wanted.origin_sectors = cx.meta.devices.origin.sectors;
        }
        cx.background.revert = Revert::resume(cx.meta, cx.admission);
        cx.meta.is_loaded = true;
        Ok(Reply::Done)
    }

    pub(super) fn start(&mut self, cx: &mut Context<'_>) -> Step<Reply> {
        if cx.options.metadata_only || cx.meta.is_closing {
            return Err(Error::NotStarted.into());
        }
        if !cx.has_begun() && cx.meta.journal.has_started() {
            return Ok(Reply::Done);
        }
        cx.meta.journal.failure().map_or(Ok(()), Err)?;
        // An earlier start has given up waiting, and the journal is still trying.
        until(cx.has_begun() || !cx.meta.journal.is_starting())?;
        // Any time may have passed since the load, and nothing has kept others out.
        cx.once(0, |cx| check_superblock(cx, 0))?;
        cx.once(1, |cx| check_superblock(cx, 1))?;
        cx.once(2, |cx| self.recopy.step(cx))?;
        cx.once(3, |cx| {
            self.check_fingerprint(cx)?;
            self.has_checked_disks = true;
            // A power cut must not make a changed origin look sound before its snapshots are lost.
            cx.meta.journal.wanted.fingerprint = cx.meta.has_given_up().then_some(GIVEN_UP);
            cx.meta.journal.wanted.open_on = Some(cx.options.host);
            cx.meta.journal.start();
            Ok(())
        })?;
        cx.once(4, Context::checkpoint)?;
        cx.background.loss.await_outcome(cx.meta)?;
        Ok(Reply::Done)
    }

    pub(super) fn fail_to_start(&self, meta: &mut Metadata, error: Error) {
        let goes_on =
            error.may_pass() && (meta.journal.is_starting() || meta.journal.has_started());
        if error != Error::NotStarted && !goes_on && meta.journal.failure().is_none() {
            meta.journal.fail(error);
            if !self.has_checked_disks {
                meta.set_trust(Trust::InDoubt(error));
            }
        }
    }

    pub(super) fn sync(&mut self, cx: &mut Context<'_>) -> Step<Reply> {
        cx.once(0, |cx| {
            until(!cx.background.is_moving() || cx.background.may_revert())?;
            until(cx.background.is_allowed || cx.background.probes.are_at_rest())?;
            Ok(cx.meta.journal.check_writable()?)
        })?;
        let journal = &mut cx.meta.journal;
        let epoch = *self.probe.get_or_insert_with(|| journal.probe());
        journal.await_durable(epoch)?;
        if !cx.background.is_allowed {
            // Nothing else is going on, so the disks can be left at rest.
            journal.await_confirmed(epoch)?;
            cx.meta.space.await_discards(journal)?;
            until(journal.is_at_rest())?;
        }
        Ok(Reply::Done)
    }

    pub(super) fn grow(&mut self, cx: &mut Context<'_>, devices: &Devices) -> Step<Reply> {
        cx.take_turn()?;
        cx.once(0, |cx| {
            cx.meta.journal.wanted.layout.check_devices(devices)?;
            check_origin(&cx.meta.journal.wanted, devices)?;
            self.reserving.step(cx)
        })?;
        cx.once(1, |cx| {
            let journal = &mut cx.meta.journal;
            let short_of_metadata =
                journal.pages_left(Need::Origin) < journal.page_limit(Need::Origin) / 4;
            // An earlier grow may have been cancelled, and still be on its way to the disk.
            journal.wanted.layout = journal.wanted.layout.grown(devices, short_of_metadata);
            journal.wanted.origin_sectors = devices.origin.sectors;
            Ok(())
        })?;
        // The new space is used only once both superblocks tell of it.
        cx.checkpoint()?;
        cx.background.sweep.try_again();
        Ok(Reply::Done)
    }

    pub(super) fn close(&mut self, cx: &mut Context<'_>) -> Step<Reply> {
        cx.meta.is_closing = true;
        cx.once(0, |cx| {
            match self.mark_closed(cx) {
                Err(Stall::Failed(Error::NotStarted)) => {}
                Err(Stall::Failed(error)) => cx.meta.journal.fail(error),
                other => other?,
            }
            Ok(())
        })?;
        cx.meta.journal.stop()?;
        Ok(cx.meta.journal.failure().map_or(Ok(Reply::Done), Err)?)
    }

    fn mark_closed(&mut self, cx: &mut Context<'_>) -> Step {
        if let Some(error) = cx.meta.journal.lasting_trouble() {
            cx.meta.journal.fail(error);
        }
        until(!cx.admission.is_turn_taken() && !cx.background.is_moving() && !cx.has_requests)?;
        cx.meta.journal.check_writable()?;
        cx.background.loss.await_outcome(cx.meta)?;
        if cx.meta.journal.wanted.open_on.is_some() {
            match cx.background.scrub.save(cx.meta) {
                Ok(()) | Err(Stall::Failed(_)) => {}
                stalled => stalled?,
            }
            cx.meta.space.await_discards(&mut cx.meta.journal)?;
            let fingerprint = self.look.take(cx);
            // An origin that fails is no reason to leave the store open.
            cx.meta.journal.wanted.fingerprint = match cx.return_buffers(fingerprint) {
                Err(Stall::Failed(_)) => None,
                other => Some(other?),
            };
            cx.meta.journal.wanted.open_on = None;
            cx.meta.journal.flush_data_first();
        }
        cx.checkpoint()
    }
}

pub(super) fn pin(cx: &mut Context<'_>) -> Step<Reply> {
    cx.checkpoint()?;
    let tail = cx.meta.journal.disk.checkpoint.ring.tail;
    Ok(Reply::Pin(tail.address()))
}

pub(super) fn configure(cx: &mut Context<'_>, change: SettingsChange) -> Step<Reply> {
    cx.meta.journal.transact(Need::Freeing, |journal| {
        let it = &mut journal.summary.settings;
        it.when_full = change.when_full.unwrap_or(it.when_full);
        it.low_water_percent = change.low_water_percent.unwrap_or(it.low_water_percent);
        it.wait_seconds = change.wait_seconds.unwrap_or(it.wait_seconds);
        Ok(require(it.is_sound(), Error::BadSetting)?)
    })?;
    cx.commit(Reply::Done)
}
