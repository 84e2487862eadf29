// SPDX-License-Identifier: GPL-2.0

//! The open stores. The first lease on a store opens it, and the last to go closes it.
//!
//! Device-mapper lets any number of tables claim one device, so it is here that a second use of a
//! disk is refused. A store keeps its entry while it opens and closes, but the lock is free
//! meanwhile: a disk that hangs holds up no other store.

use core::ops::Deref;

use kernel::{prelude::*, sync::Arc};

use super::{
    checker::Checker,
    disks::Disks,
    fault::{Fault, Outcome},
    pump::Pump,
    store::Store,
};
use crate::{
    dm::{hibernation::Resume, system, Counter, Global, Running},
    engine::Id,
    protocol::{DeviceNumber, Table},
};

static STORES: Global<KVec<Entry>> = Global::new(KVec::new());
/// Counts the stores that have finished opening or closing.
static SETTLED: Counter = Counter::new();

pub(crate) struct Stores;

impl Resume for Stores {
    fn is_allowed() -> bool {
        let none_is_open = STORES.with(|stores| stores.is_empty());
        if !none_is_open {
            pr_err!("not resuming from hibernation: the image knows nothing of the stores opened since\n");
        }
        none_is_open
    }
}

struct Entry {
    /// Origin, metadata and data. No other entry has any of them.
    disks: [DeviceNumber; 3],
    /// Known once the superblock has been read.
    id: Option<Id>,
    /// None while the store opens or closes.
    open: Option<Open>,
}

struct Open {
    store: Arc<Store>,
    leases: usize,
    _worker: Running,
    _checkers: KVec<Running>,
}

impl Open {
    fn lease(&mut self) -> Lease {
        self.leases += 1;
        Lease(self.store.clone())
    }
}

/// What looking for a store came to.
enum Found {
    Open(Lease),
    /// Another thread is opening or closing a store on one of these disks.
    Changing,
    /// There was none. It now has an entry, and is the caller's to open.
    Reserved,
}

/// Keeps a store open.
pub(super) struct Lease(Arc<Store>);

impl Lease {
    /// The store that `table` names, which is opened if need be.
    pub(super) fn of_table(table: &Table<DeviceNumber>) -> Outcome<Self> {
        let disks = Disks::numbers_in(table);
        loop {
            let settled = SETTLED.get();
            match STORES.with(|stores| find_or_reserve(stores, disks))? {
                Found::Open(lease) => return Ok(lease),
                Found::Changing if system::is_killed() => return Err(Fault::KILLED),
                Found::Changing => SETTLED.wait_for_change(settled, true),
                Found::Reserved => break,
            }
        }
        let mut open = open(table).inspect_err(|_| forget(disks))?;
        let lease = open.lease();
        with_entry(disks, |entry| entry.open = Some(open));
        SETTLED.announce();
        Ok(lease)
    }

    /// The store that a dm device belongs to.
    pub(super) fn of_device(device: DeviceNumber) -> Option<Self> {
        STORES.with(|stores| {
            (stores.iter_mut().filter_map(|entry| entry.open.as_mut()))
                .find(|open| open.store.instances.serve(device))
                .map(Open::lease)
        })
    }
}

impl Deref for Lease {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let disks = self.disks.numbers;
        let last = with_entry(disks, |entry| {
            entry.open.take_if(|open| {
                open.leases -= 1;
                open.leases == 0
            })
        });
        if let Some(open) = last.flatten() {
            self.close();
            drop(open);
            forget(disks);
        }
    }
}

fn find_or_reserve(stores: &mut KVec<Entry>, disks: [DeviceNumber; 3]) -> Outcome<Found> {
    let shares_a_disk = |entry: &&mut Entry| entry.disks.iter().any(|disk| disks.contains(disk));
    match stores.iter_mut().find(shares_a_disk) {
        Some(entry) => match &mut entry.open {
            None => Ok(Found::Changing),
            Some(open) if entry.disks == disks => Ok(Found::Open(open.lease())),
            Some(open) if open.store.disks.name() == disks[1] => Err(Fault::STORE_IN_USE),
            Some(_) => Err(Fault::DEVICE_IN_USE),
        },
        None => {
            let (id, open) = (None, None);
            stores.push(Entry { disks, id, open }, GFP_KERNEL)?;
            Ok(Found::Reserved)
        }
    }
}

fn with_entry<R>(disks: [DeviceNumber; 3], user: impl FnOnce(&mut Entry) -> R) -> Option<R> {
    STORES.with(|stores| {
        stores
            .iter_mut()
            .find(|entry| entry.disks == disks)
            .map(user)
    })
}

fn forget(disks: [DeviceNumber; 3]) {
    STORES.with(|stores| {
        stores.retain(|entry| entry.disks != disks);
        if stores.is_empty() {
            // Nothing frees a static when the module is unloaded.
            *stores = KVec::new();
        }
    });
    SETTLED.announce();
}

/// Reads a store, and writes nothing.
fn open(table: &Table<DeviceNumber>) -> Outcome<Open> {
    let disks = Disks::open(table)?;
    let superblock = disks.read_superblock()?;
    refuse_alias(table, superblock.store)?;
    let store = Store::new(disks, &superblock, &table.options)?;
    let worker = Pump::start(&store)?;
    let checkers = Checker::start_all(&store)?;
    store.load().inspect_err(|_| store.close())?;
    Ok(Open {
        store,
        leases: 0,
        _worker: worker,
        _checkers: checkers,
    })
}

/// A second path to an open store would pass for one that is closed, or that this host left open
/// in a crash. It cannot be told from a copy.
fn refuse_alias(table: &Table<DeviceNumber>, id: Id) -> Outcome {
    STORES.with(|stores| {
        if !table.options.take_over && stores.iter().any(|entry| entry.id == Some(id)) {
            return Err(Fault::STORE_ALIASED);
        }
        let disks = Disks::numbers_in(table);
        (stores.iter_mut().filter(|entry| entry.disks == disks)).for_each(|own| own.id = Some(id));
        Ok(())
    })
}
