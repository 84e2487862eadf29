// SPDX-License-Identifier: GPL-2.0

//! The I/Os that have ended: a list that interrupts add to, and that one thread empties.
//!
//! `tests/models` compiles this file against loom's atomics, so it uses nothing else.

use core::ops::Deref;

use super::atomic::{
    AtomicU16, AtomicU8,
    Ordering::{Acquire, Relaxed, Release},
};

/// Ends a list.
const NONE: u16 = u16::MAX;

/// An I/O's status, in a list linked by id.
#[derive(Default)]
pub(super) struct Slot {
    next: AtomicU16,
    status: AtomicU8,
}

pub(super) struct Arrivals<Slots> {
    by_id: Slots,
    newest: AtomicU16,
}

/// The one reader's own part of the list, oldest first.
pub(super) struct Taken(u16);

impl Taken {
    pub(super) fn new() -> Self {
        Self(NONE)
    }
}

impl<Slots: Deref<Target = [Slot]>> Arrivals<Slots> {
    pub(super) fn new(by_id: Slots) -> Self {
        Self {
            by_id,
            newest: AtomicU16::new(NONE),
        }
    }

    /// Adds an id that is not in the list. True if the reader may have found the list empty.
    pub(super) fn push(&self, id: u16, status: u8) -> bool {
        let slot = &self.by_id[usize::from(id)];
        slot.status.store(status, Relaxed);
        let link = |older| {
            slot.next.store(older, Relaxed);
            Some(id)
        };
        self.newest.fetch_update(Release, Relaxed, link) == Ok(NONE)
    }

    /// Takes the oldest id, and its status.
    pub(super) fn pop(&self, Taken(oldest): &mut Taken) -> Option<(u16, u8)> {
        if *oldest == NONE {
            let mut id = self.newest.swap(NONE, Acquire);
            while let Some(slot) = self.by_id.get(usize::from(id)) {
                let older = slot.next.load(Relaxed);
                slot.next.store(*oldest, Relaxed);
                (*oldest, id) = (id, older);
            }
        }
        let (id, slot) = (*oldest, self.by_id.get(usize::from(*oldest))?);
        *oldest = slot.next.load(Relaxed);
        Some((id, slot.status.load(Relaxed)))
    }
}
