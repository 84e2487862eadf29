// SPDX-License-Identifier: GPL-2.0

//! The walk over a B-tree that check, dump and repair share. It gives every record that survives,
//! in order, and the ranges of keys where some may be missing.
//!
//! It does not use the engine's descent, which takes the order of keys on trust and so could not
//! notice a record that no lookup reaches.

use anyhow::Result;
use vpsnap_engine::engine::{
    btree::{Node, Tree},
    exceptions::Record,
    format::{Header, TreeId},
    PageNo,
};

use super::{salvage::Salvage, store::Store};

/// The keys from `first` to `last`, inclusive.
#[derive(Clone, Copy)]
pub struct Keys {
    pub first: u64,
    pub last: u64,
}

impl Keys {
    const ALL: Self = Self {
        first: 0,
        last: u64::MAX,
    };

    /// The span of a node's keys, if it has some and they are in order.
    pub fn of(node: &Node) -> Option<Self> {
        let first = node.key(0)?;
        let last = (1..node.len()).try_fold(first, |before, index| {
            node.key(index).filter(|&key| key > before)
        })?;
        Some(Self { first, last })
    }

    pub fn contains(self, key: u64) -> bool {
        (self.first..=self.last).contains(&key)
    }
}

pub enum Piece<const N: usize> {
    Record(u64, [u8; N]),
    /// Records may be missing here, because of this page.
    Gap(Keys, PageNo),
}

struct Walk<'w, const N: usize> {
    store: &'w Store<'w>,
    tree: Tree<N>,
    visit: &'w mut dyn FnMut(Piece<N>) -> Result<()>,
    pages: Option<u32>,
}

impl Store<'_> {
    /// Gives the number of the tree's pages, unless some are damaged. Only `visit` can fail.
    pub(super) fn walk<const N: usize>(
        &self,
        tree: Tree<N>,
        mut visit: impl FnMut(Piece<N>) -> Result<()>,
    ) -> Result<Option<u32>> {
        let mut walk = Walk {
            store: self,
            tree,
            visit: &mut visit,
            pages: Some(0),
        };
        if let Some(root) = self.summary.roots[tree.0 as usize] {
            walk.descend(root, None, Keys::ALL)?;
        }
        Ok(walk.pages)
    }
}

impl<const N: usize> Walk<'_, N> {
    /// Levels fall and the ranges of siblings are apart, so no page is entered twice.
    fn descend(&mut self, page: PageNo, level: Option<u8>, keys: Keys) -> Result<()> {
        let block = self.store.page(page);
        let node = block
            .as_ref()
            .and_then(|block| self.tree.decode(Header::body(block)).ok())
            .filter(|node| self.store.summary.has_page(page) && fits(node, level, keys));
        let Some(node) = node else {
            self.pages = None;
            self.store.page_fault(page, &self.role(keys));
            return match level {
                Some(0) => (self.visit)(Piece::Gap(keys, page)),
                _ => self.adopt_leaves(page, keys),
            };
        };
        self.pages = self.pages.map(|pages| pages + 1);
        for index in 0..node.len() {
            if node.level == 0 {
                if let Some((key, value)) = node.record(index) {
                    (self.visit)(Piece::Record(key, value))?;
                }
            } else if let Some((first, child)) = node.child(index) {
                let last = node.key(index + 1).map_or(keys.last, |next| next - 1);
                self.descend(child, Some(node.level - 1), Keys { first, last })?;
            }
        }
        Ok(())
    }

    /// Goes on without a branch: the page map still has the leaves that were below it.
    fn adopt_leaves(&mut self, branch: PageNo, keys: Keys) -> Result<()> {
        let (store, tree) = (self.store, self.tree.0);
        let salvage = store.salvage.get_or_init(|| Salvage::scan(store));
        let (mut next, mut adopted) = (Some(keys.first), false);
        for (own, leaf) in salvage.leaves(tree, keys) {
            let Some(first) = next.filter(|&first| first <= own.first) else {
                // Two leaves overlap, so the second is no part of the tree.
                continue;
            };
            if let Some(last) = own.first.checked_sub(1).filter(|&last| last >= first) {
                self.gap_if_doubted(salvage, Keys { first, last }, branch)?;
            }
            self.descend(leaf, Some(0), own)?;
            (next, adopted) = (own.last.checked_add(1), true);
        }
        match next.filter(|&first| first <= keys.last) {
            _ if !adopted => (self.visit)(Piece::Gap(keys, branch)),
            Some(first) => self.gap_if_doubted(salvage, Keys { first, ..keys }, branch),
            None => Ok(()),
        }
    }

    fn gap_if_doubted(&mut self, salvage: &Salvage, keys: Keys, branch: PageNo) -> Result<()> {
        match salvage.may_lack(self.tree.0, keys) {
            true => (self.visit)(Piece::Gap(keys, branch)),
            false => Ok(()),
        }
    }

    fn role(&self, keys: Keys) -> String {
        match self.tree.0 {
            TreeId::Exceptions => {
                let [first, last] = [keys.first, keys.last].map(|key| Record::start_of(key).0);
                let bytes = self.store.bytes_of(first..last + 1);
                format!("with the entries for bytes {bytes:?}")
            }
            TreeId::Free => "with free space".to_owned(),
            TreeId::References if self.store.can_be_scrubbed() => {
                "with reference counts or checksums".to_owned()
            }
            TreeId::References => "with reference counts".to_owned(),
            TreeId::Nodes => "with the version tree".to_owned(),
            TreeId::Snapshots => "with the table of snapshots".to_owned(),
            TreeId::Index => "with the index".to_owned(),
        }
    }
}

fn fits(node: &Node, level: Option<u8>, keys: Keys) -> bool {
    Keys::of(node).is_some_and(|own| {
        level.is_none_or(|level| level == node.level)
            && keys.contains(own.first)
            && keys.contains(own.last)
            && (node.level == 0 || (own.first == keys.first && node.len() > 1))
    })
}
