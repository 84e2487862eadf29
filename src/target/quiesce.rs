// SPDX-License-Identifier: GPL-2.0

//! Dealing with what lies above a volume, its filesystem and page cache, around a command.
//!
//! It all happens inside one message, so killing the sender cannot leave anything frozen. No lock
//! is held meanwhile: a full store may need a `delete` or a `grow` before a freeze can end. Nothing
//! here waits for I/O on a device that is suspended or about to be.

use kernel::prelude::*;

use super::{
    fault::{Fault, Outcome},
    store::Store,
    tables::{Facts, Phase, Visit},
};
use crate::{
    dm::{Access, BlockDevice, Frozen},
    engine::Source,
};

/// Something done to each device of a volume. It is undone, in order, when this is dropped.
pub(super) struct Each<T> {
    _done: KVec<(T, Visit)>,
}

impl<T> Each<T> {
    fn new(
        store: &Store,
        wanted: impl Fn(&Facts) -> bool,
        access: Access,
        deed: impl Fn(BlockDevice, &Facts) -> Outcome<T>,
    ) -> Outcome<Self> {
        let visits = store.tables.visit(wanted)?;
        let mut done = KVec::with_capacity(visits.len(), GFP_KERNEL)?;
        for visit in visits {
            match BlockDevice::open(visit.facts.device, access) {
                Ok(device) => done.push((deed(device, &visit.facts)?, visit), GFP_KERNEL)?,
                // It is being removed, so nobody has it open.
                Err(errno) if errno == ENXIO => (),
                Err(errno) if errno == EBUSY => return Err(Fault::MOUNTED),
                Err(errno) => return Err(Fault::UNREACHABLE.because(errno)),
            }
        }
        Ok(Self { _done: done })
    }
}

fn takes_writes(facts: &Facts) -> bool {
    facts.writable && facts.phase == Phase::Running
}

/// Freezes the filesystem on `source`, or writes out its page cache if it has none.
pub(super) fn freeze(store: &Store, source: Source) -> Outcome<Each<Frozen>> {
    let wanted = |facts: &Facts| facts.source == source && takes_writes(facts);
    Each::new(store, wanted, Access::Read, |device, _| {
        device
            .freeze()
            .map_err(|errno| Fault::FREEZE.because(errno))
    })
}

/// Writes out the page cache of the devices of `source`.
pub(super) fn write_back(store: &Store, source: Source) -> Outcome {
    let wanted = |facts: &Facts| facts.source == source && takes_writes(facts);
    Each::new(store, wanted, Access::Read, |device, _| sync(&device)).map(drop)
}

fn sync(device: &BlockDevice) -> Outcome {
    (device.write_back()).map_err(|errno| Fault::WRITE_BACK.because(errno))
}

/// A device whose content is being replaced. Its page cache is dropped afterwards.
pub(super) struct Replaced {
    device: BlockDevice,
    running: bool,
}

impl Drop for Replaced {
    fn drop(&mut self) {
        if self.running {
            self.device.forget_pages();
        } else {
            self.device.forget_idle_pages();
        }
    }
}

/// Keeps `volume` from being mounted while its content is replaced, and fails if it is mounted.
pub(super) fn replace(store: &Store, volume: Source) -> Outcome<Each<Replaced>> {
    let wanted = |facts: &Facts| facts.source == volume;
    Each::new(store, wanted, Access::Exclusive, |device, facts| {
        if takes_writes(facts) {
            sync(&device)?;
        }
        let running = facts.phase == Phase::Running;
        Ok(Replaced { device, running })
    })
}
