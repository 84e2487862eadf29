// SPDX-License-Identifier: GPL-2.0

//! One table of either target: the origin or a snapshot of a store, as a block device.

use core::sync::atomic::{AtomicBool, Ordering};

use kernel::prelude::*;

use super::{
    fault::{Fault, Outcome},
    instances::{InstanceId, Phase},
    message,
    registry::Lease,
    store::PerBio,
};
use crate::{
    dm::{Bio, Ended, Incoming, Limits, Mapped, Output, Refusal, Setup, StatusKind, Target},
    engine::{Command, Device, Handle, Op, Source, Volume, BLOCK_SECTORS, MAX_IO_SECTORS},
    protocol::{DeviceNumber, SnapshotStatus, Table, TargetKind},
};

pub(crate) struct VolumeTarget {
    store: Lease,
    id: InstanceId,
    /// None for the origin.
    snapshot: Option<Handle>,
    table: Table<DeviceNumber>,
    /// Device-mapper does not keep writes from a read-only table.
    writable: bool,
    /// The latest flush failed. Device-mapper drops the error of a flush that came with data, and
    /// sends the data anyway, so writes fail until a flush has succeeded.
    flush_failed: AtomicBool,
}

impl VolumeTarget {
    fn load(setup: &mut Setup, words: &[&str]) -> Outcome<Self> {
        let table = parse_and_claim(setup, words)?;
        let (start, sectors) = setup.extent();
        if start != 0 {
            return Err(Fault::NOT_AT_START);
        }
        let store = Lease::of_table(&table)?;
        let source = table.tag.map_or(Source::Origin, Source::Snapshot);
        // From here on, dropping the target undoes whatever has been done.
        let mut this = Self {
            id: store.instances.add(setup, source)?,
            store,
            snapshot: None,
            table,
            writable: setup.is_writable(),
            flush_failed: AtomicBool::new(false),
        };
        let disks = &this.store.disks;
        match table.tag {
            Some(tag) => this.snapshot = Some(this.store.lock().engine.attach(tag)?),
            None if this.writable && disks.get(Device::Origin).is_read_only() => {
                return Err(Fault::ORIGIN_READ_ONLY);
            }
            None => (),
        }
        let volume = this.snapshot.map_or(Volume::Origin, Volume::Snapshot);
        if sectors > this.store.lock().engine.sectors(volume) {
            return Err(Fault::TOO_LONG);
        }
        // During a revert the origin's bios go to the data device too.
        let data_blocks = disks.describe().data.sectors / BLOCK_SECTORS;
        setup.remaps_to(table.origin, sectors);
        setup.remaps_to(table.data, data_blocks * BLOCK_SECTORS);
        Ok(this)
    }

    fn enter(&self, phase: Phase) {
        (self.store.instances).set_phase(self.id, phase, |activity| self.store.follow(activity));
    }
}

fn parse_and_claim(setup: &mut Setup, words: &[&str]) -> Outcome<Table<DeviceNumber>> {
    let name = setup.target_name().to_str().unwrap_or_default();
    let kind = TargetKind::from_name(name).unwrap_or(TargetKind::Snapshot);
    let table = Table::parse(kind, words.iter().copied())?;
    let mut claim = |path, fault: Fault| setup.claim(path).map_err(|errno| fault.because(errno));
    Ok(Table {
        origin: claim(table.origin, Fault::NO_ORIGIN)?,
        metadata: claim(table.metadata, Fault::NO_METADATA)?,
        data: claim(table.data, Fault::NO_DATA)?,
        tag: table.tag,
        options: table.options,
    })
}

impl Target for VolumeTarget {
    const VERSION: [u32; 3] = [1, 0, 0];

    type PerBio = PerBio;

    fn new(setup: &mut Setup, words: &[&str]) -> Result<Self, Refusal> {
        Ok(Self::load(setup, words)?)
    }

    fn adjust_limits(&self, limits: &mut Limits<'_>) {
        // A filesystem must find the same disk whichever disk its store is on.
        let origin = self.store.disks.get(Device::Origin);
        if self.snapshot.is_none() {
            limits.copy_character(origin);
        }
        limits.copy_topology(origin);
        limits.offer_ranges(self.store.chunk_size.sectors());
    }

    fn map<'map>(&self, mut bio: Incoming<'map, PerBio>) -> Mapped<'map> {
        let takes_writes = self.writable && !self.flush_failed.load(Ordering::Relaxed);
        let allowed = |op: &Op| takes_writes || matches!(op, Op::Read | Op::Flush);
        let Some(op) = bio.op().filter(allowed) else {
            return bio.keep(Bio::fail);
        };
        if matches!(op, Op::Read | Op::Write) {
            // Not by `max_io_len`, with which device-mapper would also cut at the disk's own limit.
            bio.cut_to(MAX_IO_SECTORS - bio.start().0 % MAX_IO_SECTORS);
        }
        let data = bio.data();
        data.snapshot = self.snapshot;
        data.is_flush = op == Op::Flush;
        self.store.map(bio, op)
    }

    fn end_io(&self, bio: &mut Ended<PerBio>) {
        let flush = bio.ok.filter(|_| bio.data.is_flush);
        if flush.is_some_and(|ok| !self.flush_failed.swap(!ok, Ordering::Relaxed) && !ok) {
            (self.store).log("a flush failed; writes to that volume fail until one succeeds");
        }
        self.store.release(bio.data.hold);
        if bio.data.check.is_some() && bio.ok.is_some() {
            self.store.check(bio);
        }
    }

    fn presuspend(&self) {
        self.enter(Phase::Suspending);
    }

    fn presuspend_undo(&self) {
        self.enter(Phase::Running);
    }

    fn postsuspend(&self) {
        self.enter(Phase::Suspended);
        self.store.run_or_log("commit for a suspend", Command::Sync);
    }

    fn preresume(&self) {
        self.store.start();
    }

    fn resume(&self) {
        self.enter(Phase::Running);
    }

    fn status(&self, kind: StatusKind, line: &mut Output<'_>) {
        match (kind, self.snapshot) {
            (StatusKind::Table, _) => line.put(Table {
                options: self.table.options.lasting(),
                ..self.table
            }),
            (StatusKind::Info, None) => message::put_status(&self.store, line),
            (StatusKind::Info, Some(handle)) => {
                let engine = &self.store.lock().engine;
                // An attached snapshot cannot be deleted.
                if let Ok(listing) = engine.listing(handle) {
                    line.put(SnapshotStatus::new(
                        &listing.snapshot,
                        engine.status().state,
                    ));
                }
            }
        }
    }

    fn message(&self, words: &[&str], reply: &mut Output<'_>) -> Result {
        message::receive(&self.store, words, reply)
    }
}

impl Drop for VolumeTarget {
    fn drop(&mut self) {
        self.store
            .instances
            .remove(self.id, |activity| self.store.follow(activity));
        if let Some(handle) = self.snapshot {
            self.store.change(|engine| engine.detach(handle));
        }
    }
}
