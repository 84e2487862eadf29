// SPDX-License-Identifier: GPL-2.0

//! A page of a B-tree: its tree and level, then records of one size in the order of their keys.
//!
//! A leaf is at level 0. A branch's values are page numbers, and its first key is the least that
//! the branch may hold, so that branches split and merge exactly as leaves do.

use crate::engine::{
    format::{Reader, TreeId, HEADER_SIZE},
    require, Block, Error, PageNo, Result, BLOCK_SIZE,
};

/// Bytes before the first record.
pub const NODE_HEADER_SIZE: usize = 2;
/// No tree is deeper: even the smallest pages branch ten ways.
pub const MAX_DEPTH: usize = 12;
pub(super) const KEY_SIZE: usize = 8;
pub(super) const CHILD_SIZE: usize = 4;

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

    /// What a page says of its level, before it is checked.
    #[inline]
    pub(super) fn level_of(page: &[u8]) -> u8 {
        page.get(1).copied().unwrap_or_default()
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

    /// How many records have a key up to `key`. The node lies in `block`, and has values of `V` bytes.
    ///
    /// The steps are written out and cannot leave the block, so each is a few instructions. No block
    /// has 512 records.
    #[inline(always)]
    pub(super) fn count_until<const V: usize>(&self, block: &Block, key: u64) -> usize {
        const FIRST: usize = HEADER_SIZE + NODE_HEADER_SIZE;
        let stride = KEY_SIZE + V;
        let is_until = |offset: usize| {
            let found = Reader::new(&block[FIRST + offset..]).u64();
            found.is_some_and(|found| found <= key)
        };
        let Some(last) = self.records.len().checked_sub(stride) else {
            return 0;
        };
        let last = last.min(BLOCK_SIZE - FIRST - KEY_SIZE);
        let step = |at: usize, records: usize| {
            let probe = last.min(at + records * stride);
            let fits = records * stride < BLOCK_SIZE;
            if fits && is_until(probe) {
                probe
            } else {
                at
            }
        };
        let at = step(step(step(0, 256), 128), 64);
        let at = step(step(step(at, 32), 16), 8);
        let at = step(step(step(at, 4), 2), 1);
        at / stride + usize::from(is_until(at))
    }
}
