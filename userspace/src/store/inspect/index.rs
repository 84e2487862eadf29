// SPDX-License-Identifier: GPL-2.0

//! Checks that the index names every entry.
//!
//! Entries come in the order of their chunks, and so do the stretches of each label. So each label
//! needs no more than one leaf in memory.

use std::collections::{BTreeMap, VecDeque};

use anyhow::Result;
use vpsnap_engine::engine::{
    exceptions::{Record, Stretch, INDEX},
    format::{Header, TreeId},
    Chunk, Label,
};

use super::{fault::Part, lists::Item, store::Store, walk::Piece};

/// The stretches of a label that no entry has passed yet.
struct Rest {
    read: VecDeque<Stretch>,
    /// The key to read on from.
    unread: Option<u64>,
}

pub struct IndexCheck<'a> {
    store: &'a Store<'a>,
    /// The pages of the tree, unless some are damaged.
    pub pages: Option<u32>,
    /// The index claims to be whole, and nothing so far says otherwise.
    pub is_whole: bool,
    labels: BTreeMap<Label, Rest>,
}

impl<'a> IndexCheck<'a> {
    /// Checks the tree by itself.
    pub fn new(store: &'a Store<'a>) -> Result<Self> {
        let (mut previous, mut is_sound) = (None::<Stretch>, true);
        let pages = store.walk(INDEX, |piece| {
            if let Piece::Record(key, value) = piece {
                let stretch = Stretch::decode(key, value);
                let overlaps = |it: Stretch| it.label == stretch.label && it.end > stretch.start;
                is_sound &= stretch.start < stretch.end && !previous.is_some_and(overlaps);
                previous = Some(stretch);
            }
            Ok(())
        })?;
        if !is_sound {
            let text = "the index has ranges that are empty or overlap";
            store.faults.add(Part::Index, text);
        }
        let superblock = store.superblock();
        if pages != Some(0) && !superblock.has_index() {
            let text = "there is an index, but the superblock does not say so";
            store.faults.add(Part::Index, text);
        }
        Ok(Self {
            store,
            pages,
            is_whole: superblock.has_whole_index() && is_sound && pages.is_some(),
            labels: BTreeMap::new(),
        })
    }

    pub fn observe(&mut self, item: &Item) {
        let Item::List(list) = item else { return };
        for entry in *list {
            let mut labels = Stretch::labels_for(entry.label, entry.place);
            if self.is_whole && !labels.all(|label| self.names(label, entry)) {
                let bytes = (self.store).bytes_of(entry.start.0..entry.start.0 + entry.chunks);
                let text = format_args!("the index lacks an entry for bytes {bytes:?}");
                self.store.faults.add(Part::Index, text);
                self.is_whole = false;
            }
        }
    }

    fn names(&mut self, label: Label, entry: &Record) -> bool {
        let rest = self.labels.entry(label).or_insert_with(|| Rest {
            read: VecDeque::new(),
            unread: Some(Stretch::key(label, Chunk(0))),
        });
        let mut at = entry.start;
        while at < entry.start + entry.chunks {
            match (rest.read.front(), rest.unread) {
                (Some(next), _) if next.end <= at => drop(rest.read.pop_front()),
                (Some(next), _) if next.start <= at => at = next.end,
                (None, Some(key)) => match read_leaf(self.store, label, key) {
                    Some(more) => *rest = more,
                    None => return false,
                },
                _ => return false,
            }
        }
        true
    }
}

/// The label's stretches in the leaf where `key` belongs. The walk has found the tree to be sound.
fn read_leaf(store: &Store, label: Label, key: u64) -> Option<Rest> {
    let (mut page, mut beyond) = (store.summary.roots[TreeId::Index as usize]?, None);
    loop {
        let block = store.page(page)?;
        let node = INDEX.decode(Header::body(&block)).ok()?;
        if node.level == 0 {
            let records = (0..node.len()).filter_map(|index| node.record(index));
            let stretches = records.map(|(key, value)| Stretch::decode(key, value));
            return Some(Rest {
                read: stretches.filter(|stretch| stretch.label == label).collect(),
                unread: beyond.filter(|&key| Stretch::decode(key, [0; 4]).label == label),
            });
        }
        let index = (0..node.len()).rfind(|&index| node.key(index) <= Some(key))?;
        (page, beyond) = (node.child(index)?.1, node.key(index + 1).or(beyond));
    }
}
