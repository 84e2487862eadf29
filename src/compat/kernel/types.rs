// SPDX-License-Identifier: GPL-2.0

//! Values that C owns or changes.

use core::{
    cell::UnsafeCell,
    marker::{PhantomData, PhantomPinned},
    mem::MaybeUninit,
};

use crate::init::{from_closure, PinInit};

/// A value that Rust never reads by itself: it may be unset, change, or point to itself.
#[repr(transparent)]
pub struct Opaque<T>(UnsafeCell<MaybeUninit<T>>, PhantomPinned);

impl<T> Opaque<T> {
    /// One that starts as `value`.
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(MaybeUninit::new(value)), PhantomPinned)
    }

    /// One that is not set.
    pub const fn uninit() -> Self {
        Self(UnsafeCell::new(MaybeUninit::uninit()), PhantomPinned)
    }

    /// One whose bytes are zero.
    pub const fn zeroed() -> Self {
        Self(UnsafeCell::new(MaybeUninit::zeroed()), PhantomPinned)
    }

    /// One that `set_up` sets where it will stay.
    pub fn ffi_init(set_up: impl FnOnce(*mut T)) -> impl PinInit<Self> {
        // SAFETY: Any bytes are a valid `Opaque`.
        unsafe { from_closure(|slot: *mut Self| set_up(slot.cast())) }
    }

    /// Its address, for C.
    pub const fn get(&self) -> *mut T {
        self.0.get().cast()
    }

    /// The opposite of [`Self::get`].
    pub const fn cast_from(value: *const T) -> *const Self {
        value.cast()
    }
}

/// A field that keeps its struct in one thread.
pub type NotThreadSafe = PhantomData<*mut ()>;

/// The value of that field.
#[allow(non_upper_case_globals)]
pub const NotThreadSafe: NotThreadSafe = PhantomData;
