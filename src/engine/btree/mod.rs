// SPDX-License-Identifier: GPL-2.0

//! An ordered map from 64-bit keys to values of a fixed size, over the journal's pages.
//!
//! Every leaf but the last is at least a quarter full. Removing a record or changing its value
//! never takes a page.

mod change;
mod node;

pub use node::{Node, MAX_DEPTH, NODE_HEADER_SIZE};

use core::ops::Range;

use super::{
    format::{Header, TreeId},
    journal::Journal,
    require,
    stall::{Stall, Step},
    Block, Error, PageNo,
};

/// One of the store's trees, with values of `N` bytes.
#[derive(Clone, Copy)]
pub struct Tree<const N: usize>(pub TreeId);

/// A key and its value.
type Record<const N: usize> = (u64, [u8; N]);

/// The leaf where a key belongs.
pub(crate) struct Leaf<'a> {
    page: PageNo,
    pub(crate) node: Node<'a>,
    /// How many of its records have a key up to the one sought.
    pub(crate) count: usize,
    /// Earlier leaves have keys below this.
    pub(crate) low: u64,
    /// Later leaves have keys from this on; none in the last leaf.
    pub(crate) high: Option<u64>,
}

impl Leaf<'_> {
    /// Its last record with a key up to the one sought.
    fn last<const N: usize>(&self) -> Option<Record<N>> {
        self.node.record(self.count.checked_sub(1)?)
    }

    /// The value of the key sought.
    #[inline(always)]
    fn value_of<const N: usize>(&self, key: u64) -> Option<[u8; N]> {
        (self.last()).and_then(|(found, value)| (found == key).then_some(value))
    }
}

impl<const N: usize> Tree<N> {
    /// Checks a page of this tree.
    #[inline]
    pub fn decode(self, page: &[u8]) -> super::Result<Node<'_>> {
        Node::decode(page, self.0, N)
    }

    #[inline(always)]
    fn decode_at(self, block: &Block, level: u8) -> super::Result<Node<'_>> {
        let node = self.decode(Header::body(block))?;
        require(node.level == level, Error::DamagedPage).map(|()| node)
    }

    /// Descends to where `key` belongs. `visit` gets each branch on the way with the index of the
    /// child taken, and the first key beyond that child.
    #[inline(always)]
    fn descend(
        self,
        journal: &mut Journal,
        key: u64,
        mut visit: impl FnMut(PageNo, usize, Option<u64>),
    ) -> Step<Option<Leaf<'_>>> {
        let Some(mut page) = journal.summary.roots[self.0 as usize] else {
            return Ok(None);
        };
        let (mut low, mut high, mut frame) = (0, None, journal.cached(page)?);
        let root_level = Node::level_of(Header::body(journal.block(frame)));
        for level in (1..=root_level).rev() {
            let block = journal.block(frame);
            let node = self.decode_at(block, level)?;
            let count = node.count_until::<{ node::CHILD_SIZE }>(block, key);
            let (parent, index) = (page, count.checked_sub(1).ok_or(Error::DamagedPage)?);
            (low, page) = node.child(index).ok_or(Error::DamagedPage)?;
            high = node.key(count).or(high);
            visit(parent, index, high);
            frame = journal.cached(page)?;
        }
        let block = journal.block(frame);
        let node = self.decode_at(block, 0)?;
        Ok(Some(Leaf {
            page,
            node,
            count: node.count_until::<N>(block, key),
            low,
            high,
        }))
    }

    /// The leaf where `key` belongs; none if the tree is empty. Whatever the pages hold,
    /// `low <= key < high`, so a walk from leaf to leaf ends.
    #[inline(always)]
    pub(crate) fn leaf(self, journal: &mut Journal, key: u64) -> Step<Option<Leaf<'_>>> {
        self.descend(journal, key, |_, _, _| {})
    }

    /// The first key beyond the leaf where `key` belongs, or beyond the page above it that cannot be
    /// read; none if that is the last.
    pub(crate) fn skip_leaf(self, journal: &mut Journal, key: u64) -> Step<Option<u64>> {
        let mut beyond = None;
        match self.descend(journal, key, |_, _, high| beyond = high) {
            Ok(_) | Err(Stall::Failed(_)) => Ok(beyond),
            Err(stall) => Err(stall),
        }
    }

    /// Asks for the leaves with these keys, within [`Journal::read_ahead`]. Each uses up one of
    /// `leaves`, whether it is cached or not.
    pub(crate) fn ask_for(self, journal: &mut Journal, mut keys: Range<u64>, leaves: &mut usize) {
        while !keys.is_empty() && *leaves > 0 && journal.may_guess() {
            let mut beyond = None;
            let _ = self.descend(journal, keys.start, |_, _, high| beyond = high);
            keys.start = beyond.unwrap_or(keys.end);
            *leaves -= 1;
        }
    }

    pub(crate) fn get(self, journal: &mut Journal, key: u64) -> Step<Option<[u8; N]>> {
        Ok(self.leaf(journal, key)?.and_then(|leaf| leaf.value_of(key)))
    }

    /// The first record with a key from `key` on.
    pub(crate) fn first_from(self, journal: &mut Journal, mut key: u64) -> Step<Option<Record<N>>> {
        while let Some(leaf) = self.leaf(journal, key)? {
            let mut near = (leaf.count.saturating_sub(1)..=leaf.count)
                .filter_map(|index| leaf.node.record(index));
            match (near.find(|record| record.0 >= key), leaf.high) {
                (None, Some(high)) => key = high,
                (record, _) => return Ok(record),
            }
        }
        Ok(None)
    }

    /// The last record with a key up to `key`.
    pub(crate) fn last_until(self, journal: &mut Journal, mut key: u64) -> Step<Option<Record<N>>> {
        while let Some(leaf) = self.leaf(journal, key)? {
            match (leaf.last(), leaf.low.checked_sub(1)) {
                (None, Some(before)) => key = before,
                (record, _) => return Ok(record),
            }
        }
        Ok(None)
    }
}
