// SPDX-License-Identifier: GPL-2.0

//! Changes to a tree. They run inside a transaction, which undoes one that stops half way.

use core::ops::Range;

use super::{node::KEY_SIZE, Tree, MAX_DEPTH, NODE_HEADER_SIZE};
use crate::engine::{journal::Journal, require, stall::Step, Error, PageNo};

/// The branches from the root to a leaf, each with the index of the child taken.
#[derive(Default)]
struct Path {
    steps: [(PageNo, usize); MAX_DEPTH],
    len: usize,
}

impl Path {
    fn pop(&mut self) -> Option<(PageNo, usize)> {
        self.len = self.len.checked_sub(1)?;
        Some(self.steps[self.len])
    }
}

/// What changing a page needs to know of it.
#[derive(Clone, Copy)]
struct Shape {
    level: u8,
    len: usize,
    capacity: usize,
    stride: usize,
}

impl Shape {
    fn offset(self, index: usize) -> usize {
        NODE_HEADER_SIZE + index * self.stride
    }

    fn bytes(self, records: Range<usize>) -> Range<usize> {
        self.offset(records.start)..self.offset(records.end)
    }
}

/// Where a key is, or would be.
struct Found {
    above: Path,
    page: PageNo,
    index: usize,
    exists: bool,
    is_last_leaf: bool,
}

impl<const N: usize> Tree<N> {
    fn shape(self, journal: &mut Journal, page: PageNo) -> Step<Shape> {
        let room = journal.page_bytes() - NODE_HEADER_SIZE;
        let node = self.decode(journal.page(page)?)?;
        Ok(Shape {
            level: node.level,
            len: node.len(),
            capacity: room / node.stride,
            stride: node.stride,
        })
    }

    fn first_key(self, journal: &mut Journal, page: PageNo) -> Step<u64> {
        let node = self.decode(journal.page(page)?)?;
        Ok(node.key(0).ok_or(Error::DamagedPage)?)
    }

    fn child(self, journal: &mut Journal, page: PageNo, index: usize) -> Step<PageNo> {
        let node = self.decode(journal.page(page)?)?;
        Ok(node.child(index).ok_or(Error::DamagedPage)?.1)
    }

    fn set_root(self, journal: &mut Journal, root: Option<PageNo>) {
        journal.summary.roots[self.0 as usize] = root;
    }

    fn find(self, journal: &mut Journal, key: u64) -> Step<Found> {
        let mut above = Path::default();
        let leaf = self.descend(journal, key, |page, index, _| {
            above.steps[above.len] = (page, index);
            above.len += 1;
        })?;
        let leaf = leaf.ok_or(Error::DamagedPage)?;
        let exists = leaf.value_of::<N>(key).is_some();
        Ok(Found {
            above,
            page: leaf.page,
            index: leaf.count - usize::from(exists),
            exists,
            is_last_leaf: leaf.high.is_none(),
        })
    }

    /// Adds a record, or gives it a new value.
    pub(crate) fn put(self, journal: &mut Journal, key: u64, value: &[u8; N]) -> Step {
        self.update(journal, key, |_, _| Ok(Some(*value)))
    }

    /// Gives a key the value that `change` makes of its present one. None stands for no record.
    #[inline(always)]
    pub(crate) fn update(
        self,
        journal: &mut Journal,
        key: u64,
        change: impl FnOnce(&Journal, Option<[u8; N]>) -> Step<Option<[u8; N]>>,
    ) -> Step {
        let capacity = (journal.page_bytes() - NODE_HEADER_SIZE) / (KEY_SIZE + N);
        let leaf = self.leaf(journal, key)?;
        let old = leaf.as_ref().and_then(|leaf| leaf.value_of(key));
        let place = leaf.filter(|leaf| old.is_some() || leaf.node.len() < capacity);
        let place = place.map(|leaf| (leaf.page, NODE_HEADER_SIZE + leaf.count * (KEY_SIZE + N)));
        match (change(journal, old)?, place) {
            (new, _) if new == old => Ok(()),
            (None, _) => self.remove(journal, key),
            (Some(new), None) => self.grow(journal, key, &new),
            (Some(new), Some((page, end))) if old.is_some() => {
                journal.splice(page, end - N..end, &[&new])
            }
            (Some(new), Some((page, at))) => {
                journal.splice(page, at..at, &[&key.to_le_bytes(), &new])
            }
        }
    }

    /// Adds a record for which the tree needs another page.
    #[cold]
    fn grow(self, journal: &mut Journal, key: u64, value: &[u8; N]) -> Step {
        if journal.summary.roots[self.0 as usize].is_none() {
            let root = journal.allocate_page(&[&[self.0 as u8, 0], &key.to_le_bytes(), value])?;
            self.set_root(journal, Some(root));
            return Ok(());
        }
        let mut found = self.find(journal, key)?;
        let mut page = found.page;
        let mut split =
            self.insert(journal, (page, found.index), key, value, found.is_last_leaf)?;
        while let Some(right) = split {
            let key = self.first_key(journal, right)?;
            let Some((parent, index)) = found.above.pop() else {
                let level = self.shape(journal, page)?.level + 1;
                let [left, right] = [page, right].map(|child| child.0.to_le_bytes());
                let root = journal.allocate_page(&[
                    &[self.0 as u8, level],
                    &[0; KEY_SIZE],
                    &left,
                    &key.to_le_bytes(),
                    &right,
                ])?;
                self.set_root(journal, Some(root));
                break;
            };
            page = parent;
            let child = right.0.to_le_bytes();
            split = self.insert(journal, (page, index + 1), key, &child, false)?;
        }
        Ok(())
    }

    /// Puts a record into a page, and returns the page's new right half if it had to split.
    fn insert(
        self,
        journal: &mut Journal,
        (mut page, mut index): (PageNo, usize),
        key: u64,
        value: &[u8],
        is_last_leaf: bool,
    ) -> Step<Option<PageNo>> {
        let shape = self.shape(journal, page)?;
        let mut split = None;
        if shape.len >= shape.capacity {
            // Keys that come in order would leave every page half empty.
            let appending = is_last_leaf && index == shape.len;
            let kept = if appending { shape.len } else { shape.len / 2 };
            let right = journal.allocate_page(&[&[self.0 as u8, shape.level]])?;
            journal.transfer(page, shape.bytes(kept..shape.len), right, NODE_HEADER_SIZE)?;
            if appending || index > kept {
                (page, index) = (right, index - kept);
            }
            split = Some(right);
        }
        let at = shape.offset(index);
        journal.splice(page, at..at, &[&key.to_le_bytes(), value])?;
        Ok(split)
    }

    /// Removes a record that must exist.
    pub(crate) fn remove(self, journal: &mut Journal, key: u64) -> Step {
        let mut found = self.find(journal, key)?;
        require(found.exists, Error::DamagedPage)?;
        let (mut page, mut index) = (found.page, found.index);
        loop {
            let shape = self.shape(journal, page)?;
            journal.splice(page, shape.bytes(index..index + 1), &[])?;
            let left = shape.len - 1;
            let Some((parent, child)) = found.above.pop() else {
                return self.shrink_root(journal, page, shape.level, left);
            };
            // The pair of this page and a neighbour is named by its right one.
            (page, index) = (parent, child.max(1));
            if left >= shape.capacity.div_ceil(4) || !self.merge_or_balance(journal, page, index)? {
                return Ok(());
            }
        }
    }

    fn shrink_root(self, journal: &mut Journal, root: PageNo, level: u8, records: usize) -> Step {
        let new_root = match (level, records) {
            (0, 0) => None,
            (1.., 1) => Some(self.child(journal, root, 0)?),
            _ => return Ok(()),
        };
        self.set_root(journal, new_root);
        journal.free_page(root)
    }

    /// Evens out the children `index - 1` and `index` of `parent`. True if they became one, so that
    /// the parent's record `index` must go.
    fn merge_or_balance(self, journal: &mut Journal, parent: PageNo, index: usize) -> Step<bool> {
        let left = self.child(journal, parent, index - 1)?;
        let right = self.child(journal, parent, index)?;
        let (shape, other) = (self.shape(journal, left)?, self.shape(journal, right)?);
        let are_siblings = left != right && shape.level == other.level;
        require(are_siblings, Error::DamagedPage)?;
        let total = shape.len + other.len;
        // Leave room in a merged page, or the next insert would split it again.
        let merges = total <= shape.capacity * 3 / 4;
        let kept = if merges { total } else { total / 2 };
        if kept >= shape.len {
            let moved = shape.bytes(0..kept - shape.len);
            journal.transfer(right, moved, left, shape.offset(shape.len))?;
        } else {
            journal.transfer(left, shape.bytes(kept..shape.len), right, NODE_HEADER_SIZE)?;
        }
        if merges {
            journal.free_page(right)?;
        } else {
            let key = self.first_key(journal, right)?;
            let at = self.shape(journal, parent)?.offset(index);
            journal.splice(parent, at..at + KEY_SIZE, &[&key.to_le_bytes()])?;
        }
        Ok(merges)
    }
}
