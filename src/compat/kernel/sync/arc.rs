// SPDX-License-Identifier: GPL-2.0

//! A value with several owners.

use core::{
    marker::PhantomData,
    ops::Deref,
    ptr::NonNull,
    sync::atomic::{fence, AtomicUsize, Ordering},
};

use crate::{
    alloc::{AllocError, Flags, KBox},
    error::Result,
    init::{from_closure, PinInit},
};

struct Counted<T> {
    owners: AtomicUsize,
    value: T,
}

/// One owner of a value, which never moves.
///
/// # Invariants
///
/// The pointer is from [`KBox::into_raw`], and this is one of the owners that it counts.
pub struct Arc<T>(NonNull<Counted<T>>, PhantomData<T>);

// SAFETY: Any owner's thread may borrow the value, or be the one to drop it.
unsafe impl<T: Send + Sync> Send for Arc<T> {}
// SAFETY: A reference can be cloned into an owner.
unsafe impl<T: Send + Sync> Sync for Arc<T> {}

impl<T> Arc<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        // SAFETY: It writes a value to the free slot that it is given.
        let recipe = unsafe { from_closure(|slot: *mut T| slot.write(value)) };
        Self::pin_init(recipe, flags).map_err(|_| AllocError)
    }

    /// Makes a value on the heap.
    pub fn pin_init(recipe: impl PinInit<T>, flags: Flags) -> Result<Self> {
        let room = KBox::into_raw(KBox::<Counted<T>>::new_uninit(flags)?).cast::<Counted<T>>();
        // SAFETY: The room is free and not null. No owner can move the value.
        unsafe {
            (&raw mut (*room).owners).write(AtomicUsize::new(1));
            recipe.init_at(&raw mut (*room).value);
            Ok(Self(NonNull::new_unchecked(room), PhantomData))
        }
    }

    /// The value's address.
    pub fn as_ptr(this: &Self) -> *const T {
        &raw const this.counted().value
    }

    fn counted(&self) -> &Counted<T> {
        // SAFETY: It lives while it has an owner.
        unsafe { self.0.as_ref() }
    }
}

impl<T> Clone for Arc<T> {
    fn clone(&self) -> Self {
        // 64 bits do not overflow.
        self.counted().owners.fetch_add(1, Ordering::Relaxed);
        Self(self.0, PhantomData)
    }
}

impl<T> Deref for Arc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.counted().value
    }
}

impl<T> Drop for Arc<T> {
    fn drop(&mut self) {
        if self.counted().owners.fetch_sub(1, Ordering::Release) == 1 {
            fence(Ordering::Acquire);
            // SAFETY: This was the last owner, and it has seen all that the others did.
            drop(unsafe { KBox::from_raw(self.0.as_ptr()) });
        }
    }
}
