// SPDX-License-Identifier: GPL-2.0

//! Memory and checksums for the engine inside the kernel. `src/host.rs` has the same interface.

use core::ops::{Deref, DerefMut};

use kernel::{prelude::*, sync::Arc};

use super::{bindings, pages::Pages};
use crate::engine::{Block, Error, Result};

/// A slice whose length is fixed when it is allocated.
pub(crate) struct Array<T>(KVVec<T>);

impl<T> Array<T> {
    /// Allocates `len` items, each made by `item` from its index.
    pub(crate) fn new(len: usize, item: impl FnMut(usize) -> T) -> Result<Self> {
        let mut items =
            KVVec::with_capacity(len, GFP_KERNEL | __GFP_NOWARN).map_err(|_| Error::NoMemory)?;
        (0..len)
            .map(item)
            .try_for_each(|item| items.push_within_capacity(item))
            .map_err(|_| Error::NoMemory)?;
        Ok(Self(items))
    }
}

impl<T> Deref for Array<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T> DerefMut for Array<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

/// The blocks that disks read into and write from. A reference covers one block, never more,
/// since a disk may be filling its neighbour.
///
/// # Invariants
///
/// Only this value makes references to the blocks, through `addresses`. While a block is lent to a
/// disk, its address there is that of the last of the pages' blocks, which is never lent.
pub(crate) struct Blocks {
    addresses: Array<*mut Block>,
    pages: Arc<Pages>,
}

// SAFETY: The addresses are those of `pages`, which any thread may use.
unsafe impl Send for Blocks {}

impl Blocks {
    /// Allocates `count` blocks of zeros.
    pub(crate) fn new(count: usize) -> Result<Self> {
        let pages = share(Pages::new(count + 1).map_err(|_| Error::NoMemory)?)?;
        let addresses = Array::new(count, |index| pages.address(index))?;
        Ok(Self { addresses, pages })
    }

    /// The block at `index`.
    #[inline]
    pub(crate) fn get(&self, index: usize) -> &Block {
        // SAFETY: The block is initialised, and by the invariants nothing changes it while `self`
        // is borrowed.
        unsafe { &*self.addresses[index] }
    }

    /// The block at `index`, to change.
    #[inline]
    pub(crate) fn get_mut(&mut self, index: usize) -> &mut Block {
        // SAFETY: The block is initialised, and by the invariants nothing else changes it or has a
        // reference to it while `self` is borrowed.
        unsafe { &mut *self.addresses[index] }
    }

    /// Copies one block over another.
    pub(crate) fn copy(&mut self, from: usize, to: usize) {
        // SAFETY: Both are blocks that no disk changes, and there is no reference to either.
        unsafe { self.addresses[to].copy_from(self.addresses[from], 1) };
    }

    pub(super) fn pages(&self) -> &Arc<Pages> {
        &self.pages
    }

    pub(super) fn count(&self) -> usize {
        self.addresses.len()
    }

    /// Puts a block out of reach, so that a disk may fill it. False if it is lent already.
    pub(super) fn lend(&mut self, index: usize) -> bool {
        let stand_in = self.pages.address(self.count());
        core::mem::replace(&mut self.addresses[index], stand_in) != stand_in
    }

    /// # Safety
    ///
    /// No disk is filling the block, or will.
    pub(super) unsafe fn take_back(&mut self, index: usize) {
        self.addresses[index] = self.pages.address(index);
    }
}

/// A value on the heap.
pub(crate) type Boxed<T> = KBox<T>;

/// Moves `value` to the heap.
pub(crate) fn boxed<T>(value: T) -> Result<Boxed<T>> {
    KBox::new(value, GFP_KERNEL).map_err(|_| Error::NoMemory)
}

/// A value with several owners.
pub(crate) type Shared<T> = Arc<T>;

/// Moves `value` to where it can have several owners.
pub(crate) fn share<T>(value: T) -> Result<Shared<T>> {
    Arc::new(value, GFP_KERNEL).map_err(|_| Error::NoMemory)
}

/// Extends the CRC-32C `crc` over `bytes`. The CRC of nothing is 0.
pub(crate) fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    // The kernel's function inverts neither its seed nor its result.
    !bytes.chunks(c_uint::MAX as usize).fold(!crc, |crc, part| {
        // SAFETY: It reads `part` and nothing else.
        unsafe { bindings::vpsnap_crc32c(crc, part.as_ptr().cast(), part.len() as c_uint) }
    })
}
