// SPDX-License-Identifier: GPL-2.0

//! A growing array on the heap.

use core::{
    marker::PhantomData,
    mem,
    ops::{Deref, DerefMut, Range},
    ptr::{self, NonNull},
    slice,
};

use super::{allocate, free, AllocError, Flags};

/// Items in a row.
///
/// # Invariants
///
/// `start` is room for `capacity` items from [`allocate`]. The vector owns the first `len`.
pub struct Vec<T, const MAY_VMALLOC: bool> {
    start: NonNull<T>,
    capacity: usize,
    len: usize,
    _owns: PhantomData<T>,
}

// SAFETY: The vector is nothing but its items.
unsafe impl<T: Send, const V: bool> Send for Vec<T, V> {}
// SAFETY: Likewise.
unsafe impl<T: Sync, const V: bool> Sync for Vec<T, V> {}

/// The item that did not fit.
pub struct PushError<T>(pub T);

impl<T, const V: bool> Vec<T, V> {
    /// An empty one, without memory.
    pub const fn new() -> Self {
        Self {
            start: NonNull::dangling(),
            capacity: 0,
            len: 0,
            _owns: PhantomData,
        }
    }

    /// An empty one with room for `capacity` items.
    pub fn with_capacity(capacity: usize, flags: Flags) -> Result<Self, AllocError> {
        Ok(Self {
            start: allocate(capacity, V, flags)?,
            capacity,
            len: 0,
            _owns: PhantomData,
        })
    }

    /// How many items fit.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Makes room for `more` items.
    pub fn reserve(&mut self, more: usize, flags: Flags) -> Result<(), AllocError> {
        let needed = self.len.checked_add(more).ok_or(AllocError)?;
        if needed > self.capacity {
            let mut larger = Self::with_capacity(needed.max(self.len.saturating_mul(2)), flags)?;
            // SAFETY: The new room is large enough, and the items change their owner below.
            unsafe { larger.start.copy_from_nonoverlapping(self.start, self.len) };
            larger.len = mem::take(&mut self.len);
            *self = larger;
        }
        Ok(())
    }

    /// Appends `item`.
    pub fn push(&mut self, item: T, flags: Flags) -> Result<(), AllocError> {
        self.reserve(1, flags)?;
        self.push_within_capacity(item).map_err(|_| AllocError)
    }

    /// Appends `item` if there is room.
    pub fn push_within_capacity(&mut self, item: T) -> Result<(), PushError<T>> {
        if self.len == self.capacity {
            return Err(PushError(item));
        }
        // SAFETY: That place is inside the room, and free.
        unsafe { self.start.add(self.len).write(item) };
        self.len += 1;
        Ok(())
    }

    /// Appends copies of `items`.
    pub fn extend_from_slice(&mut self, items: &[T], flags: Flags) -> Result<(), AllocError>
    where
        T: Clone,
    {
        self.reserve(items.len(), flags)?;
        (items.iter()).try_for_each(|item| self.push(item.clone(), flags))
    }

    /// Takes the last item.
    pub fn pop(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        // SAFETY: The vector owned that item until now.
        Some(unsafe { self.start.add(self.len).read() })
    }

    /// Drops all but the first `len` items, in order.
    pub fn truncate(&mut self, len: usize) {
        if let Some(rest) = self.get_mut(len..).map(ptr::from_mut) {
            self.len = len;
            // SAFETY: The vector owned those items until now.
            unsafe { rest.drop_in_place() };
        }
    }

    /// Drops all items, and keeps the room.
    pub fn clear(&mut self) {
        self.truncate(0);
    }

    /// Drops the items that are not `wanted`, and keeps the order of the others.
    pub fn retain(&mut self, mut wanted: impl FnMut(&mut T) -> bool) {
        let mut kept = 0;
        for at in 0..self.len {
            if wanted(&mut self[at]) {
                self.swap(kept, at);
                kept += 1;
            }
        }
        self.truncate(kept);
    }
}

impl<T, const V: bool> Default for Vec<T, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T, const V: bool> Deref for Vec<T, V> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: The vector owns these items.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl<T, const V: bool> DerefMut for Vec<T, V> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: The vector owns these items.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl<T, const V: bool> Drop for Vec<T, V> {
    fn drop(&mut self) {
        self.clear();
        // SAFETY: The room is the vector's, and is not used again.
        unsafe { free(self.start.cast(), self.capacity * size_of::<T>()) };
    }
}

impl<'a, T, const V: bool> IntoIterator for &'a Vec<T, V> {
    type Item = &'a T;
    type IntoIter = slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<'a, T, const V: bool> IntoIterator for &'a mut Vec<T, V> {
    type Item = &'a mut T;
    type IntoIter = slice::IterMut<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter_mut()
    }
}

impl<T, const V: bool> IntoIterator for Vec<T, V> {
    type Item = T;
    type IntoIter = IntoIter<T, V>;

    fn into_iter(mut self) -> Self::IntoIter {
        let left = 0..mem::take(&mut self.len);
        IntoIter { room: self, left }
    }
}

/// Hands out the items of a vector.
///
/// # Invariants
///
/// It owns the items at `left` in `room`, which itself owns none.
pub struct IntoIter<T, const V: bool> {
    room: Vec<T, V>,
    left: Range<usize>,
}

impl<T, const V: bool> Iterator for IntoIter<T, V> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        let at = self.left.next()?;
        // SAFETY: The iterator owned that item until now.
        Some(unsafe { self.room.start.add(at).read() })
    }
}

impl<T, const V: bool> Drop for IntoIter<T, V> {
    fn drop(&mut self) {
        self.for_each(drop);
    }
}
