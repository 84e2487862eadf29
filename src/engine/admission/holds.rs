// SPDX-License-Identifier: GPL-2.0

//! The part of the engine that I/O completions touch. It needs no lock.

use core::sync::atomic::{AtomicBool, AtomicU8, Ordering::SeqCst};

use crate::{
    engine::{format::Superblock, memory::Allocator, Hold, Result},
    host::Array,
};

const RELEASED: u8 = 0;
const HELD: u8 = 1;
const AWAITED: u8 = 2;

/// Ends holds without the engine's lock.
pub struct Holds {
    /// By hold. The first stands for no hold, and is never taken.
    states: Array<AtomicU8>,
    is_reverting: AtomicBool,
    has_reserved_ranges: bool,
}

impl Holds {
    pub(super) fn new(memory: &mut Allocator, holds: usize, disk: &Superblock) -> Result<Self> {
        Ok(Self {
            states: memory.array(holds + 1, |_| AtomicU8::new(RELEASED))?,
            is_reverting: AtomicBool::new(true),
            has_reserved_ranges: disk.has_reserved_ranges(),
        })
    }

    /// Ends a hold. True if somebody was waiting for that: the engine should be advanced.
    #[inline]
    pub fn release(&self, hold: Hold) -> bool {
        hold != Hold::default() && self.state(hold).swap(RELEASED, SeqCst) == AWAITED
    }

    /// The origin device holds the whole volume and nothing else, so reads can go straight to it.
    #[inline]
    pub fn origin_is_whole(&self) -> bool {
        !self.has_reserved_ranges && !self.is_reverting()
    }

    /// Unless a revert is under way, flushes can go straight to the origin device.
    #[inline]
    pub fn is_reverting(&self) -> bool {
        self.is_reverting.load(SeqCst)
    }

    pub(crate) fn set_reverting(&self, is_reverting: bool) {
        self.is_reverting.store(is_reverting, SeqCst);
    }

    #[inline]
    fn state(&self, hold: Hold) -> &AtomicU8 {
        &self.states[usize::from(hold.0)]
    }

    #[inline]
    pub(super) fn take(&self, hold: Hold) {
        self.state(hold).store(HELD, SeqCst);
    }

    #[inline]
    pub(super) fn is_held(&self, hold: Hold) -> bool {
        self.state(hold).load(SeqCst) != RELEASED
    }

    /// Asks to be told of a hold's release. False if that has already happened.
    pub(super) fn watch(&self, hold: Hold) -> bool {
        self.state(hold)
            .compare_exchange(HELD, AWAITED, SeqCst, SeqCst)
            != Err(RELEASED)
    }
}
