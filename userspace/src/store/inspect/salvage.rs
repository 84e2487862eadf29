// SPDX-License-Identifier: GPL-2.0

//! An index of all current leaves, made only when a branch is damaged.

use std::collections::{BTreeMap, BTreeSet};

use vpsnap_engine::engine::{
    btree::Node,
    exceptions::{EXCEPTIONS, INDEX},
    format::{Header, TreeId},
    journal::next_free_page,
    space::{FREE, REFERENCES},
    versions::{NODES, SNAPSHOTS},
    PageNo,
};

use super::{store::Store, walk::Keys};

#[derive(Default)]
pub struct Salvage {
    /// Each sound leaf and its last key, under its tree and its first key.
    leaves: BTreeMap<(u8, u64), (u64, PageNo)>,
    /// The tree and the least key of each damaged leaf that a sound branch names.
    damaged_leaves: BTreeSet<(u8, u64)>,
    /// Nothing sound tells what some damaged page was. It may have been any leaf.
    has_strays: bool,
}

/// A page of whichever tree, and that tree.
fn decode(body: &[u8]) -> Option<(u8, Node<'_>, Keys)> {
    let node = (EXCEPTIONS.decode(body))
        .or(FREE.decode(body))
        .or(REFERENCES.decode(body))
        .or(NODES.decode(body))
        .or(SNAPSHOTS.decode(body))
        .or(INDEX.decode(body))
        .ok()?;
    Some((*body.first()?, node, Keys::of(&node)?))
}

impl Salvage {
    pub fn scan(store: &Store) -> Self {
        let (mut salvage, summary) = (Self::default(), &store.summary);
        let mut damaged = BTreeSet::new();
        let mut leaf_names = Vec::new();
        let mut other_names = Vec::from_iter(summary.roots.into_iter().flatten());
        other_names.extend(summary.first_free);

        for page in store.pages() {
            let block = store.page(page);
            let body = block.as_ref().map_or(&[][..], Header::body);
            match (next_free_page(body), decode(body)) {
                (Some(next), _) => other_names.extend(next),
                (_, Some((tree, node, keys))) if node.level == 0 => {
                    salvage.leaves.insert((tree, keys.first), (keys.last, page));
                }
                (_, Some((tree, node, _))) => {
                    for (key, child) in (0..node.len()).filter_map(|index| node.child(index)) {
                        match node.level {
                            1 => leaf_names.push((child, (tree, key))),
                            _ => other_names.push(child),
                        }
                    }
                }
                (None, None) => {
                    damaged.insert(page);
                }
            }
        }
        for page in other_names {
            damaged.remove(&page);
        }
        for &page in &damaged {
            store.page_fault(page, "which no sound page leads to");
        }
        for (page, place) in leaf_names {
            if damaged.remove(&page) {
                salvage.damaged_leaves.insert(place);
            }
        }
        salvage.has_strays = !damaged.is_empty();
        salvage
    }

    /// The sound leaves that lie within `keys`, in order.
    pub fn leaves(&self, tree: TreeId, keys: Keys) -> impl Iterator<Item = (Keys, PageNo)> + '_ {
        self.leaves
            .range((tree as u8, keys.first)..=(tree as u8, keys.last))
            .map(|(&(_, first), &(last, page))| (Keys { first, last }, page))
            .filter(move |(own, _)| own.last <= keys.last)
    }

    /// Whether a damaged leaf may have lain here, between two sound ones.
    pub fn may_lack(&self, tree: TreeId, keys: Keys) -> bool {
        let between = (tree as u8, keys.first)..=(tree as u8, keys.last);
        self.has_strays || self.damaged_leaves.range(between).next().is_some()
    }
}
