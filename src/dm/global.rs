// SPDX-License-Identifier: GPL-2.0

//! A mutable static that, unlike the kernel crate's, needs no `unsafe` to set up.

use core::cell::UnsafeCell;

use kernel::sync::Mutex;

use super::{bindings, system::NoIo};

/// A value behind the module's one global mutex.
pub(crate) struct Global<T>(UnsafeCell<T>);

// SAFETY: `with` gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Global<T> {}

impl<T> Global<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    /// Calls `user` with the mutex held, under [`NoIo`].
    pub(crate) fn with<R>(&self, user: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: The helper returns a static, initialised mutex.
        let mutex = unsafe { Mutex::<()>::from_raw(bindings::vpsnap_global_mutex().cast()) };
        let _no_io = NoIo::enter();
        let _guard = mutex.lock();
        // SAFETY: The value is only reached here, with the mutex held.
        user(unsafe { &mut *self.0.get() })
    }
}
