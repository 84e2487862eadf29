// SPDX-License-Identifier: GPL-2.0

//! Memory from the kernel's allocators. Every allocation can fail.

mod boxed;
mod vec;

use core::{ops::BitOr, ptr::NonNull};

pub use self::{boxed::KBox, vec::Vec};
use crate::bindings;

/// A vector in memory from `kmalloc`.
pub type KVec<T> = Vec<T, false>;
/// A vector that falls back to `vmalloc` when it is large.
pub type KVVec<T> = Vec<T, true>;

/// There is not enough memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AllocError;

/// How to allocate.
#[derive(Clone, Copy)]
pub struct Flags(bindings::gfp_t);

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The flags by name.
pub mod flags {
    use super::{bindings, Flags};

    /// It may sleep and reclaim.
    pub const GFP_KERNEL: Flags = Flags(bindings::COMPAT_GFP_KERNEL);
    /// A failure is not logged.
    pub const __GFP_NOWARN: Flags = Flags(bindings::COMPAT___GFP_NOWARN);
    /// The memory is cleared.
    pub const __GFP_ZERO: Flags = Flags(bindings::COMPAT___GFP_ZERO);
}

/// Room for `count` values. The kernel aligns it to the largest power of two that divides its size.
fn allocate<T>(count: usize, may_vmalloc: bool, flags: Flags) -> Result<NonNull<T>, AllocError> {
    const { assert!(align_of::<T>() <= crate::page::PAGE_SIZE) };
    let start = match count.checked_mul(size_of::<T>()).ok_or(AllocError)? {
        0 => return Ok(NonNull::dangling()),
        // SAFETY: Any size may be asked for, and the flags are valid.
        bytes if may_vmalloc => unsafe { bindings::vpsnap_compat_kvmalloc(bytes, flags.0) },
        // SAFETY: Likewise.
        bytes => unsafe { bindings::vpsnap_compat_kmalloc(bytes, flags.0) },
    };
    NonNull::new(start.cast()).ok_or(AllocError)
}

/// Gives memory back.
///
/// # Safety
///
/// `start` is `bytes` from [`allocate`], and is not used again.
#[inline]
unsafe fn free(start: NonNull<u8>, bytes: usize) {
    if bytes != 0 {
        // SAFETY: It is from `kmalloc` or `kvmalloc`.
        unsafe { bindings::kvfree(start.as_ptr().cast()) };
    }
}
