// SPDX-License-Identifier: GPL-2.0

//! One value on the heap.

use core::{
    marker::{PhantomData, Unsize},
    mem::{ManuallyDrop, MaybeUninit},
    ops::{CoerceUnsized, Deref, DerefMut},
    pin::Pin,
    ptr::NonNull,
};

use super::{allocate, free, AllocError, Flags};
use crate::{error::Result, init::PinInit};

/// A value in memory from `kmalloc`.
///
/// # Invariants
///
/// The pointer is from [`allocate`], and holds a value that the box owns.
#[repr(transparent)]
pub struct KBox<T: ?Sized>(NonNull<T>, PhantomData<T>);

// SAFETY: The box is nothing but its value.
unsafe impl<T: ?Sized + Send> Send for KBox<T> {}
// SAFETY: Likewise.
unsafe impl<T: ?Sized + Sync> Sync for KBox<T> {}

impl<T: ?Sized + Unsize<U>, U: ?Sized> CoerceUnsized<KBox<U>> for KBox<T> {}

impl<T> KBox<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self::new_uninit(flags)?.write(value))
    }

    /// Allocates room for a value.
    pub fn new_uninit(flags: Flags) -> Result<KBox<MaybeUninit<T>>, AllocError> {
        Ok(KBox(allocate(1, false, flags)?, PhantomData))
    }

    /// Moves `value` to the heap, for good.
    pub fn pin(value: T, flags: Flags) -> Result<Pin<Self>, AllocError> {
        // SAFETY: A box never moves its value.
        Self::new(value, flags).map(|boxed| unsafe { Pin::new_unchecked(boxed) })
    }

    /// Makes a value on the heap.
    pub fn pin_init(recipe: impl PinInit<T>, flags: Flags) -> Result<Pin<Self>> {
        let mut room = Self::new_uninit(flags)?;
        // SAFETY: The room is free, the recipe fills it, and a box never moves its value.
        unsafe {
            recipe.init_at(room.as_mut_ptr());
            Ok(Pin::new_unchecked(room.assume_init()))
        }
    }
}

impl<T> KBox<MaybeUninit<T>> {
    /// Fills the room.
    pub fn write(mut self, value: T) -> KBox<T> {
        (*self).write(value);
        // SAFETY: It has just been filled.
        unsafe { self.assume_init() }
    }

    /// Takes the room for filled.
    ///
    /// # Safety
    ///
    /// It holds a valid `T`.
    pub unsafe fn assume_init(self) -> KBox<T> {
        KBox(ManuallyDrop::new(self).0.cast(), PhantomData)
    }
}

impl<T: ?Sized> KBox<T> {
    /// Gives up the box, but keeps its value.
    pub fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// Takes a box back.
    ///
    /// # Safety
    ///
    /// `value` is from [`Self::into_raw`], and is taken back once.
    pub unsafe fn from_raw(value: *mut T) -> Self {
        // SAFETY: It was a box's pointer.
        Self(unsafe { NonNull::new_unchecked(value) }, PhantomData)
    }
}

impl<T: ?Sized> Deref for KBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: The box owns a value.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for KBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: The box owns a value.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized> Drop for KBox<T> {
    fn drop(&mut self) {
        let bytes = size_of_val::<T>(self);
        // SAFETY: The value and its memory are the box's, and are not used again.
        unsafe {
            self.0.drop_in_place();
            free(self.0.cast(), bytes);
        }
    }
}
