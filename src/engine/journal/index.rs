// SPDX-License-Identifier: GPL-2.0

//! Finds the slots of a cache by key, and picks the next to reuse by the clock rule.

use crate::{
    engine::{memory::Allocator, Result},
    host::Array,
};

const END: u32 = u32::MAX;
const NO_KEY: u64 = u64::MAX;

#[derive(Clone, Copy)]
struct Slot {
    key: u64,
    next: u32,
    recently_used: bool,
}

pub(super) struct Index {
    slots: Array<Slot>,
    buckets: Array<u32>,
    hand: usize,
    used: usize,
}

impl Index {
    /// Bytes for each slot, at most.
    pub(super) const SLOT_SIZE: usize = size_of::<Slot>() + 2 * size_of::<u32>();

    pub(super) fn new(memory: &mut Allocator, slots: usize) -> Result<Self> {
        let empty = Slot {
            key: NO_KEY,
            next: END,
            recently_used: false,
        };
        Ok(Self {
            slots: memory.filled(slots, empty)?,
            buckets: memory.filled(slots.next_power_of_two(), END)?,
            hand: 0,
            used: 0,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn used(&self) -> usize {
        self.used
    }

    #[inline]
    fn bucket_of(&self, key: u64) -> usize {
        // Fibonacci hashing.
        (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize
            & self.buckets.len().wrapping_sub(1)
    }

    #[inline]
    pub(super) fn find(&mut self, key: u64) -> Option<usize> {
        let mut at = self.buckets[self.bucket_of(key)] as usize;
        loop {
            let slot = self.slots.get_mut(at)?;
            if slot.key == key {
                slot.recently_used = true;
                return Some(at);
            }
            at = slot.next as usize;
        }
    }

    /// Gives a slot a key that no other has.
    pub(super) fn assign(&mut self, at: usize, key: u64) {
        self.forget(at);
        let bucket = self.bucket_of(key);
        self.slots[at] = Slot {
            key,
            next: self.buckets[bucket],
            recently_used: true,
        };
        self.buckets[bucket] = at as u32;
        self.used += 1;
    }

    pub(super) fn forget(&mut self, at: usize) {
        let Slot { key, next, .. } = self.slots[at];
        if key == NO_KEY {
            return;
        }
        let bucket = self.bucket_of(key);
        let mut before = self.buckets[bucket] as usize;
        if before == at {
            self.buckets[bucket] = next;
        } else {
            while self.slots[before].next as usize != at {
                before = self.slots[before].next as usize;
            }
            self.slots[before].next = next;
        }
        self.slots[at].key = NO_KEY;
        self.slots[at].recently_used = false;
        self.used -= 1;
    }

    pub(super) fn forget_key(&mut self, key: u64) {
        if let Some(at) = self.find(key) {
            self.forget(at);
        }
    }

    /// A slot that `may_go` and has not been used for a while.
    pub(super) fn victim(&mut self, may_go: impl Fn(usize) -> bool) -> Option<usize> {
        for _ in 0..2 * self.slots.len() {
            let at = self.hand;
            self.hand = if at + 1 == self.slots.len() {
                0
            } else {
                at + 1
            };
            if may_go(at) && !core::mem::take(&mut self.slots[at].recently_used) {
                return Some(at);
            }
        }
        None
    }
}
