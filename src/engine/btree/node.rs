// SPDX-License-Identifier: GPL-2.0

//! A page of a B-tree: its tree and level, then records of one size in the order of their keys.
//!
//! A leaf is at level 0. A branch's values are page numbers, and its first key is the least that
//! the branch may hold, so that branches split and merge exactly as leaves do.

use crate::engine::{
    format::{Reader, TreeId},
    require, Error, PageNo, Result,
};

/// Bytes before the first record.
pub const NODE_HEADER_SIZE: usize = 2;
/// No tree is deeper: even the smallest pages branch ten ways.
pub const MAX_DEPTH: usize = 12;
pub(super) const KEY_SIZE: usize = 8;
const CHILD_SIZE: usize = 4;

/// A page whose header and length have been checked. Its keys may still be out of order.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    /// How far above the leaves it is.
    pub level: u8,
    pub(super) stride: usize,
    records: &'a [u8],
}

impl<'a> Node<'a> {
    /// Checks a page of `tree`, whose leaves have values of `value_size` bytes.
    #[inline]
    pub fn decode(page: &'a [u8], tree: TreeId, value_size: usize) -> Result<Self> {
        let &[id, level, ref records @ ..] = page else {
            return Err(Error::DamagedPage);
        };
        let stride = KEY_SIZE + if level == 0 { value_size } else { CHILD_SIZE };
        let sound =
            id == tree as u8 && usize::from(level) < MAX_DEPTH && records.len() % stride == 0;
        require(sound, Error::DamagedPage)?;
        Ok(Self {
            level,
            stride,
            records,
        })
    }

    /// How many records it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.records.len() / self.stride
    }

    /// It has no records, which is so only inside a transaction.
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    /// The key at `index`.
    #[inline]
    pub fn key(&self, index: usize) -> Option<u64> {
        let at = index * self.stride;
        Reader::new(self.records.get(at..at + KEY_SIZE)?).u64()
    }

    /// The key and the value at `index`.
    #[inline]
    pub fn record<const N: usize>(&self, index: usize) -> Option<(u64, [u8; N])> {
        let mut record = Reader::new(self.records.get(index * self.stride..)?);
        Some((record.u64()?, record.array()?))
    }

    /// A branch's key and child at `index`.
    #[inline]
    pub fn child(&self, index: usize) -> Option<(u64, PageNo)> {
        self.record(index)
            .map(|(key, child)| (key, PageNo(u32::from_le_bytes(child))))
    }

    /// How many records have a key up to `key`.
    #[inline]
    pub(super) fn count_until(&self, key: u64) -> usize {
        // Offsets fit 16 bits, which leaves one bounds check in each round.
        let is_until = |offset: u16| {
            let at = usize::from(offset);
            let found = self.records.get(at..at + KEY_SIZE);
            let found = found.and_then(<[u8]>::first_chunk);
            found.is_some_and(|&found| u64::from_le_bytes(found) <= key)
        };
        let (stride, mut last) = (self.stride as u16, 0u16);
        let mut step = stride << self.len().checked_ilog2().unwrap_or(0);
        while step >= stride {
            let probe = last.wrapping_add(step);
            last = if is_until(probe) { probe } else { last };
            step /= 2;
        }
        usize::from(last / stride) + usize::from(is_until(last))
    }
}
