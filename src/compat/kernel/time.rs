// SPDX-License-Identifier: GPL-2.0

//! The clock that never goes back.

use core::marker::PhantomData;

use crate::bindings;

/// A span of time.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Delta {
    nanoseconds: i64,
}

impl Delta {
    /// So many milliseconds.
    pub const fn from_millis(milliseconds: i64) -> Self {
        let nanoseconds = milliseconds.saturating_mul(1_000_000);
        Self { nanoseconds }
    }

    /// So many seconds.
    pub const fn from_secs(seconds: i64) -> Self {
        Self::from_millis(seconds.saturating_mul(1000))
    }

    /// Its whole milliseconds.
    pub const fn as_millis(self) -> i64 {
        self.nanoseconds / 1_000_000
    }
}

/// The clock that stands still while the machine is suspended.
pub struct Monotonic;

/// A reading of a clock.
pub struct Instant<Clock>(i64, PhantomData<Clock>);

impl<Clock> Clone for Instant<Clock> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<Clock> Copy for Instant<Clock> {}

impl Instant<Monotonic> {
    /// Reads the clock.
    #[inline]
    pub fn now() -> Self {
        // SAFETY: It has no requirements.
        Self(unsafe { bindings::ktime_get() }, PhantomData)
    }

    /// The time since.
    #[inline]
    pub fn elapsed(&self) -> Delta {
        let nanoseconds = Self::now().0 - self.0;
        Delta { nanoseconds }
    }
}
