// SPDX-License-Identifier: GPL-2.0

//! The instances of the targets, one in each dm table that uses a store, and whether bios flow
//! through each.

use core::{
    mem,
    sync::atomic::{AtomicBool, Ordering},
};

use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex, MutexGuard},
};

use super::fault::{Fault, Outcome};
use crate::{
    dm::{CondVar, Events, Setup},
    engine::Source,
    protocol::DeviceNumber,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// It has never been resumed.
    Loaded,
    Running,
    /// Bios still flow, but may be held back at any moment.
    Suspending,
    Suspended,
}

/// Names a table among those of its store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct InstanceId(u64);

/// What a visitor is told of a table.
#[derive(Clone, Copy)]
pub(super) struct Facts {
    pub(super) device: DeviceNumber,
    pub(super) source: Source,
    pub(super) writable: bool,
    pub(super) phase: Phase,
}

/// What a store's tables come to, taken together.
#[derive(Clone, Copy)]
pub(super) struct Activity {
    pub(super) any_running: bool,
    pub(super) origin_is_suspended: bool,
}

struct Entry {
    id: InstanceId,
    facts: Facts,
    events: Arc<Events>,
    visitors: usize,
}

#[derive(Default)]
struct List {
    entries: KVVec<Entry>,
    added: u64,
}

impl List {
    fn find(&mut self, id: InstanceId) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.id == id)
    }

    /// Those that have been, or are, their device's live table.
    fn bound(&mut self) -> impl Iterator<Item = &mut Entry> {
        (self.entries.iter_mut()).filter(|entry| entry.facts.phase != Phase::Loaded)
    }
}

#[pin_data]
pub(super) struct Instances {
    #[pin]
    list: Mutex<List>,
    #[pin]
    visitor_left: CondVar,
    any_suspending: AtomicBool,
}

impl Instances {
    pub(super) fn new() -> Outcome<Arc<Self>> {
        let instances = pin_init!(Self {
            list <- new_mutex!(List::default()),
            visitor_left <- CondVar::new(),
            any_suspending: AtomicBool::new(false),
        });
        Ok(Arc::pin_init(instances, GFP_KERNEL).map_err(|_| AllocError)?)
    }

    /// Makes room for an item for each table and one more, and then takes the lock. The worker
    /// needs that for events, so its holder must not wait for memory.
    fn lock_with_room<T>(&self) -> Outcome<(KVVec<T>, MutexGuard<'_, List>)> {
        let mut room = KVVec::new();
        loop {
            let list = self.list.lock();
            let needed = list.entries.len() + 1;
            if needed <= room.capacity() {
                return Ok((room, list));
            }
            drop(list);
            room.reserve(needed, GFP_KERNEL)?;
        }
    }

    /// Lists the table that is being set up to serve `source`.
    pub(super) fn add(&self, setup: &Setup, source: Source) -> Outcome<InstanceId> {
        let facts = Facts {
            device: setup.own_device(),
            source,
            writable: setup.is_writable(),
            phase: Phase::Loaded,
        };
        let (room, mut list) = self.lock_with_room()?;
        let is_rival = |other: &Facts| other.source == source && other.device != facts.device;
        if source == Source::Origin && list.entries.iter().any(|entry| is_rival(&entry.facts)) {
            return Err(Fault::SECOND_ORIGIN);
        }
        list.added += 1;
        let id = InstanceId(list.added);
        let entry = Entry {
            id,
            facts,
            events: setup.events(),
            visitors: 0,
        };
        for older in mem::replace(&mut list.entries, room) {
            let _fits = list.entries.push_within_capacity(older);
        }
        let _fits = list.entries.push_within_capacity(entry);
        Ok(id)
    }

    /// Some table is waiting to be suspended. It takes no lock.
    pub(super) fn is_any_suspending(&self) -> bool {
        self.any_suspending.load(Ordering::Relaxed)
    }

    fn take_stock(&self, list: &mut List) -> Activity {
        let (mut running, mut suspending) = (false, false);
        let mut origin_runs = None;
        for Entry { facts, .. } in list.bound() {
            let runs = facts.phase != Phase::Suspended;
            running |= runs;
            suspending |= facts.phase == Phase::Suspending;
            if facts.source == Source::Origin {
                origin_runs = origin_runs.max(Some(runs));
            }
        }
        self.any_suspending.store(suspending, Ordering::Relaxed);
        Activity {
            any_running: running,
            origin_is_suspended: origin_runs == Some(false),
        }
    }

    /// Unlists a table, once it has no visitor.
    pub(super) fn remove(&self, id: InstanceId, on_change: impl FnOnce(Activity)) {
        let mut list = self.list.lock();
        self.await_visitors(&mut list, id);
        list.entries.retain(|entry| entry.id != id);
        on_change(self.take_stock(&mut list));
    }

    /// Records a table's phase. A suspend waits here for visitors, whose freeze would never end
    /// once bios are held back.
    pub(super) fn set_phase(&self, id: InstanceId, phase: Phase, on_change: impl FnOnce(Activity)) {
        let mut list = self.list.lock();
        if let Some(entry) = list.find(id) {
            entry.facts.phase = phase;
        }
        on_change(self.take_stock(&mut list));
        if phase == Phase::Suspending {
            self.await_visitors(&mut list, id);
        }
    }

    fn await_visitors(&self, list: &mut MutexGuard<'_, List>, id: InstanceId) {
        while list.find(id).is_some_and(|entry| entry.visitors > 0) {
            self.visitor_left.wait(list);
        }
    }

    /// Whether `device` is one of the store's dm devices.
    pub(super) fn serve(&self, device: DeviceNumber) -> bool {
        (self.list.lock().bound()).any(|entry| entry.facts.device == device)
    }

    pub(super) fn raise_event(&self) {
        (self.list.lock().bound()).for_each(|entry| entry.events.raise());
    }

    /// Visits the tables that are `wanted`, among those that have ever been resumed.
    pub(super) fn visit(
        self: &Arc<Self>,
        wanted: impl Fn(&Facts) -> bool,
    ) -> Outcome<KVVec<Visit>> {
        let (mut visits, mut list) = self.lock_with_room()?;
        for entry in list.bound().filter(|entry| wanted(&entry.facts)) {
            entry.visitors += 1;
            let _fits = visits.push_within_capacity(Visit {
                instances: self.clone(),
                id: entry.id,
                facts: entry.facts,
            });
        }
        Ok(visits)
    }
}

/// While this lasts the table's device keeps its number, and keeps running if it was.
pub(super) struct Visit {
    instances: Arc<Instances>,
    id: InstanceId,
    pub(super) facts: Facts,
}

impl Drop for Visit {
    fn drop(&mut self) {
        if let Some(entry) = self.instances.list.lock().find(self.id) {
            entry.visitors -= 1;
        }
        self.instances.visitor_left.notify_all();
    }
}
