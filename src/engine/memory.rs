// SPDX-License-Identifier: GPL-2.0

//! Containers of a fixed size. The engine gets all its memory when a store is opened.

use core::ops::{Deref, DerefMut};

use super::{Result, BLOCK_SIZE};
use crate::host::{self, Array, Blocks, Boxed};

/// Allocates, and adds up how much.
#[derive(Default)]
pub(crate) struct Allocator {
    pub(crate) bytes: usize,
}

impl Allocator {
    pub(crate) fn array<T>(
        &mut self,
        len: usize,
        item: impl FnMut(usize) -> T,
    ) -> Result<Array<T>> {
        self.bytes += len * size_of::<T>();
        Array::new(len, item)
    }

    pub(crate) fn filled<T: Copy>(&mut self, len: usize, item: T) -> Result<Array<T>> {
        self.array(len, |_| item)
    }

    /// For what is too large to pass through the kernel's stack as part of something else.
    pub(crate) fn boxed<T>(&mut self, value: T) -> Result<Boxed<T>> {
        self.bytes += size_of::<T>();
        host::boxed(value)
    }

    /// Makes a value in a stack frame of its own, and boxes it.
    #[inline(never)]
    pub(crate) fn build<T>(
        &mut self,
        make: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<Boxed<T>> {
        let value = make(self)?;
        self.boxed(value)
    }

    pub(crate) fn blocks(&mut self, count: usize) -> Result<Blocks> {
        self.bytes += count * BLOCK_SIZE;
        Blocks::new(count)
    }

    /// An empty stack; `filler` is never seen.
    pub(crate) fn stack<T: Copy>(&mut self, capacity: usize, filler: T) -> Result<Stack<T>> {
        let items = self.filled(capacity, filler)?;
        Ok(Stack { items, len: 0 })
    }

    /// A stack from which the numbers of `range` pop in order.
    pub(crate) fn free_list(&mut self, range: core::ops::Range<usize>) -> Result<Stack<u16>> {
        let items = self.array(range.len(), |index| (range.end - 1 - index) as u16)?;
        let len = range.len();
        Ok(Stack { items, len })
    }

    /// An empty queue; `filler` is never seen.
    pub(crate) fn queue<T: Copy>(&mut self, capacity: usize, filler: T) -> Result<Queue<T>> {
        let items = self.filled(capacity.next_power_of_two(), filler)?;
        Ok(Queue {
            items,
            front: 0,
            len: 0,
        })
    }
}

/// A vector that never grows. Its owner makes sure that there is room.
pub(crate) struct Stack<T> {
    items: Array<T>,
    len: usize,
}

impl<T: Copy> Stack<T> {
    pub(crate) fn room(&self) -> usize {
        self.items.len() - self.len
    }

    pub(crate) fn push(&mut self, item: T) {
        self.items[self.len] = item;
        self.len += 1;
    }

    /// Adds `count` items for the caller to fill in, if there is room.
    pub(crate) fn extend(&mut self, count: usize) -> Option<&mut [T]> {
        let added = self.items.get_mut(self.len..self.len + count)?;
        self.len += count;
        Some(added)
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        Some(self.items[self.len])
    }

    pub(crate) fn insert(&mut self, index: usize, item: T) {
        self.items.copy_within(index..self.len, index + 1);
        self.items[index] = item;
        self.len += 1;
    }

    pub(crate) fn remove(&mut self, index: usize) {
        self.items.copy_within(index + 1..self.len, index);
        self.len -= 1;
    }

    pub(crate) fn swap_remove(&mut self, index: usize) {
        self.len -= 1;
        self.items.swap(index, self.len);
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    pub(crate) fn clear(&mut self) {
        self.len = 0;
    }
}

impl<T> Deref for Stack<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.items[..self.len]
    }
}

impl<T> DerefMut for Stack<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.items[..self.len]
    }
}

/// A first-in, first-out queue that never grows. Its owner makes sure that there is room.
pub(crate) struct Queue<T> {
    items: Array<T>,
    front: usize,
    len: usize,
}

impl<T: Copy> Queue<T> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn room(&self) -> usize {
        self.items.len() - self.len
    }

    fn place_of(&self, index: usize) -> usize {
        (self.front + index) & (self.items.len() - 1)
    }

    pub(crate) fn get(&self, index: usize) -> Option<T> {
        (index < self.len).then(|| self.items[self.place_of(index)])
    }

    pub(crate) fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        let place = self.place_of(index);
        (index < self.len).then(|| &mut self.items[place])
    }

    pub(crate) fn last_mut(&mut self) -> Option<&mut T> {
        self.get_mut(self.len.checked_sub(1)?)
    }

    pub(crate) fn push(&mut self, item: T) {
        debug_assert!(self.room() > 0);
        let place = self.place_of(self.len);
        self.items[place] = item;
        self.len += 1;
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        let item = self.get(0)?;
        self.front = self.place_of(1);
        self.len -= 1;
        Some(item)
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}
