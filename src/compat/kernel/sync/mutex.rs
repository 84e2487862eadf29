// SPDX-License-Identifier: GPL-2.0

//! The kernel's sleeping lock.

use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
};

use crate::{
    bindings,
    prelude::*,
    types::{NotThreadSafe, Opaque},
};

/// What tells lockdep the locks of one place in the code from those of another.
pub struct LockClassKey(Opaque<bindings::lock_class_key>);

// SAFETY: Only lockdep uses it, which does its own locking.
unsafe impl Sync for LockClassKey {}

impl LockClassKey {
    #[doc(hidden)]
    pub const fn unused() -> Self {
        Self(Opaque::zeroed())
    }
}

/// A recipe for a [`Mutex`] that holds the value.
#[macro_export]
macro_rules! new_mutex {
    ($value:expr) => {{
        static KEY: $crate::sync::LockClassKey = $crate::sync::LockClassKey::unused();
        let name = concat!(file!(), ":", line!(), "\0").as_bytes();
        let name = ::core::ffi::CStr::from_bytes_with_nul(name).unwrap_or_default();
        $crate::sync::Mutex::new($value, name, &KEY)
    }};
}

/// A value that one thread at a time can use.
#[repr(C)]
pub struct Mutex<T> {
    state: Opaque<bindings::mutex>,
    value: UnsafeCell<T>,
}

// SAFETY: Any thread may drop a mutex.
unsafe impl<T: Send> Send for Mutex<T> {}
// SAFETY: It gives the value to one thread at a time.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    #[doc(hidden)]
    pub fn new(value: T, name: &'static CStr, key: &'static LockClassKey) -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is free and stays where it is. The name and the key are static.
            state <- Opaque::ffi_init(|slot| unsafe {
                bindings::vpsnap_compat_mutex_init(slot, name.as_char_ptr(), key.0.get());
            }),
            value: UnsafeCell::new(value),
        })
    }

    /// Waits for the value.
    pub fn lock(&self) -> MutexGuard<'_, T> {
        // SAFETY: The mutex is initialised.
        unsafe { bindings::vpsnap_compat_mutex_lock(self.state.get()) };
        MutexGuard(self, NotThreadSafe)
    }
}

impl Mutex<()> {
    /// Borrows a mutex from C.
    ///
    /// # Safety
    ///
    /// `mutex` is an initialised `struct mutex` that lives for `'a`.
    pub unsafe fn from_raw<'a>(mutex: *mut c_void) -> &'a Self {
        // SAFETY: Without a value, `Self` is just that struct.
        unsafe { &*mutex.cast() }
    }
}

/// Proof that the current thread holds a mutex.
#[must_use = "dropping the guard unlocks the mutex"]
pub struct MutexGuard<'a, T>(&'a Mutex<T>, NotThreadSafe);

impl<'a, T> MutexGuard<'a, T> {
    /// The mutex that it holds.
    pub fn lock_ref(&self) -> &'a Mutex<T> {
        self.0
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The mutex is held.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The mutex is held.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for MutexGuard<'_, T> {
    fn drop(&mut self) {
        // SAFETY: The current thread holds the mutex.
        unsafe { bindings::mutex_unlock(self.0.state.get()) };
    }
}
