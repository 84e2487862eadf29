// SPDX-License-Identifier: GPL-2.0

//! Memory and checksums for the engine outside the kernel.

use alloc::{boxed::Box, sync::Arc, vec::Vec};
use core::ops::{Deref, DerefMut};

use crate::engine::{Block, Error, Result, BLOCK_SIZE};

/// A slice whose length is fixed when it is allocated.
pub struct Array<T>(Vec<T>);

impl<T> Array<T> {
    /// Allocates `len` items, each made by `item` from its index.
    pub fn new(len: usize, item: impl FnMut(usize) -> T) -> Result<Self> {
        let mut items = Vec::new();
        items.try_reserve_exact(len).map_err(|_| Error::NoMemory)?;
        items.extend((0..len).map(item));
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

/// The blocks that disks read into and write from.
pub struct Blocks(Array<Block>);

impl Blocks {
    /// Allocates `count` blocks of zeros.
    pub fn new(count: usize) -> Result<Self> {
        Array::new(count, |_| [0; BLOCK_SIZE]).map(Self)
    }

    /// The block at `index`.
    pub fn get(&self, index: usize) -> &Block {
        &self.0[index]
    }

    /// The block at `index`, to change.
    pub fn get_mut(&mut self, index: usize) -> &mut Block {
        &mut self.0[index]
    }

    /// Copies one block over another.
    pub fn copy(&mut self, from: usize, to: usize) {
        self.0.copy_within(from..=from, to);
    }
}

/// A value on the heap. Like the kernel's box and unlike `Box`, it is only ever borrowed whole.
pub struct Boxed<T>(Box<T>);

impl<T> Deref for Boxed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Boxed<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

/// Moves `value` to the heap.
pub fn boxed<T>(value: T) -> Result<Boxed<T>> {
    Ok(Boxed(Box::new(value)))
}

/// A value with several owners.
pub type Shared<T> = Arc<T>;

/// Moves `value` to where it can have several owners.
pub fn share<T>(value: T) -> Result<Shared<T>> {
    Ok(Arc::new(value))
}

/// Extends the CRC-32C `crc` over `bytes`. The CRC of nothing is 0.
pub fn crc32c(crc: u32, bytes: &[u8]) -> u32 {
    crc32c::crc32c_append(crc, bytes)
}
