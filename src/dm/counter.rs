// SPDX-License-Identifier: GPL-2.0

//! A number whose change can be waited for, without a lock.

use core::sync::atomic::{AtomicI32, Ordering::SeqCst};

use super::bindings;

/// It wraps around.
#[derive(Default)]
pub(crate) struct Counter(AtomicI32);

impl Counter {
    pub(crate) const fn new() -> Self {
        Self(AtomicI32::new(0))
    }

    pub(crate) fn get(&self) -> i32 {
        self.0.load(SeqCst)
    }

    /// Counts up, and wakes nobody.
    pub(super) fn add(&self) {
        self.0.fetch_add(1, SeqCst);
    }

    /// Counts up, and wakes whoever waits.
    pub(crate) fn announce(&self) {
        self.add();
        // SAFETY: The address serves only to find the waiters.
        unsafe { bindings::vpsnap_wake_up_var(self.0.as_ptr()) };
    }

    /// Counts down, and wakes whoever waits if that makes zero. They may free the counter at once.
    ///
    /// # Safety
    ///
    /// `this` is live until it has been counted down.
    pub(super) unsafe fn count_down(this: *const Self) {
        // SAFETY: The counter is live for the subtraction. Afterwards only its address is used.
        unsafe {
            let word = (*this).0.as_ptr();
            if (*this).0.fetch_sub(1, SeqCst) == 1 {
                bindings::vpsnap_wake_up_var(word);
            }
        }
    }

    /// Sleeps until it is woken with another value than `seen`.
    pub(crate) fn wait_for_change(&self, seen: i32, killable: bool) {
        // SAFETY: The word is live, and is only read, in one piece.
        unsafe { bindings::vpsnap_wait_for_change(self.0.as_ptr(), seen, killable) };
    }

    pub(super) fn wait_for_zero(&self) {
        while let left @ 1.. = self.get() {
            self.wait_for_change(left, false);
        }
    }
}
