// SPDX-License-Identifier: GPL-2.0

//! Counts each entry's readers the slow way, by climbing from each leaf of the version tree.

use std::collections::BTreeMap;

use vpsnap_engine::engine::{
    btree::Tree,
    exceptions::{Place, Record, EXCEPTIONS},
    format::Summary,
    versions::{decode_node, Snapshot, NODES, SNAPSHOTS},
    Label, PageNo, Tag,
};

/// Gives the contents of a page.
type Pages<'a> = &'a mut dyn FnMut(PageNo) -> Vec<u8>;

fn records<const N: usize>(
    tree: Tree<N>,
    summary: &Summary,
    read: Pages<'_>,
) -> Vec<(u64, [u8; N])> {
    let mut records = Vec::new();
    let mut pending = Vec::from_iter(summary.roots[tree.0 as usize]);
    while let Some(page) = pending.pop() {
        let bytes = read(page);
        let node = tree.decode(&bytes).expect("a page of this tree");
        if node.level == 0 {
            records.extend((0..node.len()).filter_map(|index| node.record(index)));
        } else {
            pending.extend(
                (0..node.len())
                    .rev()
                    .filter_map(|index| Some(node.child(index)?.1)),
            );
        }
    }
    records
}

pub struct Census {
    /// Each node's parent.
    pub nodes: BTreeMap<Label, Option<Label>>,
    /// Each entry, with its readers.
    pub entries: Vec<(Record, Vec<Tag>)>,
}

impl Census {
    /// Also checks that no entry is left without a reader unless a sweep is due.
    pub fn take(summary: &Summary, read: Pages<'_>) -> Self {
        let nodes = records(NODES, summary, read).into_iter();
        let nodes = nodes.map(|(key, value)| decode_node(key, value).expect("a sound node"));
        let entries = records(EXCEPTIONS, summary, read).into_iter();
        let entries =
            entries.map(|(key, value)| Record::decode(key, value).expect("a sound entry"));
        let mut census = Self {
            nodes: nodes.collect(),
            entries: entries.map(|record| (record, Vec::new())).collect(),
        };
        let mut leaves = 0;
        for (key, value) in records(SNAPSHOTS, summary, read) {
            let snapshot = Snapshot::decode(key, &value).expect("a sound snapshot");
            if let Ok(leaf) = snapshot.leaf {
                census.add_reader(snapshot.tag, leaf);
                leaves += 1;
            }
        }
        let sweep_is_due = census.nodes.len() >= (2 * leaves).max(1);
        for (record, readers) in &census.entries {
            assert!(
                sweep_is_due || !readers.is_empty(),
                "no sweep will free {record:?}"
            );
        }
        census
    }

    fn add_reader(&mut self, tag: Tag, leaf: Label) {
        for list in self.entries.chunk_by_mut(|a, b| a.0.start == b.0.start) {
            let mut ancestry = std::iter::successors(Some(leaf), |label| self.nodes[label]);
            let entry_of = |label| {
                list.binary_search_by_key(&label, |entry| entry.0.label)
                    .ok()
            };
            if let Some(index) = ancestry.find_map(entry_of) {
                list[index].1.push(tag);
            }
        }
    }

    /// The chunks that only this snapshot reads, leaving out shared ones.
    pub fn exclusive_chunks(&self, tag: Tag) -> u64 {
        let own = self.entries.iter().filter(|(record, readers)| {
            matches!(record.place, Place::Store(_)) && readers == &[tag]
        });
        own.map(|(record, _)| record.chunks).sum()
    }
}
