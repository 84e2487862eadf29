// SPDX-License-Identifier: GPL-2.0

//! Dealing with what lies above a volume, its filesystem and page cache, around a command.
//!
//! It all happens inside one message, so killing the sender cannot leave anything frozen. No lock
//! is held meanwhile: a full store may need a `delete` or a `grow` before a freeze can end. Nothing
//! here waits for I/O on a device that is suspended or about to be.

use kernel::prelude::*;

use super::{
    fault::{Fault, Outcome},
    instances::{Facts, Phase, Visit},
    store::Store,
};
use crate::{
    dm::{Access, BlockDevice, Frozen},
    engine::Source,
    protocol::Above,
};

/// Something done to each device of a volume. It is undone, in order, when this is dropped.
pub(super) struct Each<T> {
    done: KVec<(T, Visit)>,
}

impl<T> Each<T> {
    fn new(
        store: &Store,
        wanted: impl Fn(&Facts) -> bool,
        access: Access,
        mut deed: impl FnMut(BlockDevice, &Facts) -> Outcome<T>,
    ) -> Outcome<Self> {
        let visits = store.instances.visit(wanted)?;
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
        Ok(Self { done })
    }
}

fn takes_writes(facts: &Facts) -> bool {
    facts.writable && facts.phase == Phase::Running
}

/// Whether a filesystem or another device is on `source`.
pub(super) fn is_in_use(store: &Store, source: Source) -> Outcome<bool> {
    let wanted = |facts: &Facts| facts.source == source && takes_writes(facts);
    let each = Each::new(
        store,
        wanted,
        Access::Read,
        |device, _| Ok(device.is_held()),
    )?;
    Ok(each.done.iter().any(|&(is_held, _)| is_held))
}

/// The frozen devices of a volume, and of what is stacked on it.
pub(super) type Freeze = Each<KVec<Frozen>>;

/// Freezes the filesystems `above` and on `source`, or writes out the page cache where there is none.
/// `above` is left for the next source if this one takes no writes.
pub(super) fn freeze(store: &Store, source: Source, above: &mut Above<'_>) -> Outcome<Freeze> {
    let wanted = |facts: &Facts| facts.source == source && takes_writes(facts);
    Each::new(store, wanted, Access::Read, |own, _| {
        let stacked = core::mem::take(above).devices();
        let stacked = stacked.map(|number| BlockDevice::open(number, Access::Read));
        // One that has gone meanwhile has nothing to write.
        let stacked = stacked.filter(|device| !matches!(device, Err(errno) if *errno == ENXIO));
        let mut frozen = KVec::new();
        // By its full name, since the kernel's prelude gives every type a `chain`.
        for device in Iterator::chain(stacked, [Ok(own)]) {
            let device = device.and_then(BlockDevice::freeze);
            frozen.push(
                device.map_err(|errno| Fault::FREEZE.because(errno))?,
                GFP_KERNEL,
            )?;
        }
        Ok(frozen)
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
