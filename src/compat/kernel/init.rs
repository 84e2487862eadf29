// SPDX-License-Identifier: GPL-2.0

//! Making a value in the place where it will stay. Unlike the real crate's, this cannot fail.

use core::marker::PhantomData;

/// A recipe for a `T` that must not move.
///
/// # Safety
///
/// [`Self::init_at`] leaves a valid `T`.
pub unsafe trait PinInit<T> {
    /// Makes the value.
    ///
    /// # Safety
    ///
    /// `slot` is free memory for a `T`, and the value stays there until it is dropped.
    unsafe fn init_at(self, slot: *mut T);
}

struct Closure<F, T>(F, PhantomData<fn(*mut T)>);

// SAFETY: The caller of `from_closure` has promised that.
unsafe impl<T, F: FnOnce(*mut T)> PinInit<T> for Closure<F, T> {
    unsafe fn init_at(self, slot: *mut T) {
        self.0(slot);
    }
}

/// The recipe that calls `make`.
///
/// # Safety
///
/// `make` leaves a valid `T` at its argument.
#[doc(hidden)]
pub unsafe fn from_closure<T>(make: impl FnOnce(*mut T)) -> impl PinInit<T> {
    Closure(make, PhantomData)
}

/// A [`PinInit`] that is written like a struct, where `field <- recipe` makes a field in place.
#[macro_export]
macro_rules! pin_init {
    ($type:ident { $($fields:tt)* }) => {{
        let make = move |slot: *mut $type| {
            $crate::pin_init!(@set $type slot [] $($fields)*);
        };
        // SAFETY: It sets every field.
        unsafe { $crate::init::from_closure(make) }
    }};
    (@set $type:ident $slot:ident [$($done:ident)*]) => {
        // This compiles only if each field has been set once.
        #[allow(unreachable_code)]
        let _ = || $type { $($done: loop {}),* };
    };
    (@set $type:ident $slot:ident [$($done:ident)*] $name:ident <- $recipe:expr $(, $($rest:tt)*)?) => {
        let recipe = $recipe;
        // SAFETY: The field is free memory, and stays where its struct does.
        unsafe { $crate::init::PinInit::init_at(recipe, &raw mut (*$slot).$name) };
        $crate::pin_init!(@set $type $slot [$($done)* $name] $($($rest)*)?);
    };
    (@set $type:ident $slot:ident [$($done:ident)*] $name:ident: $value:expr $(, $($rest:tt)*)?) => {
        let value = $value;
        // SAFETY: The field is free memory.
        unsafe { (&raw mut (*$slot).$name).write(value) };
        $crate::pin_init!(@set $type $slot [$($done)* $name] $($($rest)*)?);
    };
    (@set $type:ident $slot:ident $done:tt $name:ident $(, $($rest:tt)*)?) => {
        $crate::pin_init!(@set $type $slot $done $name: $name $(, $($rest)*)?);
    };
}
