// SPDX-License-Identifier: GPL-2.0

//! Reads all of a store's metadata, and checks the invariants that no read of a volume would show
//! to be broken. It counts readers the slow way, by climbing from each leaf.

use std::collections::{BTreeMap, BTreeSet};

use vpsnap_engine::engine::{
    btree::Tree,
    exceptions::{Place, Record, EXCEPTIONS},
    format::{Layout, Summary},
    journal::next_free_page,
    space::{decode_counts, FREE, GROUP_CHUNKS, REFERENCES, WORD_CHUNKS},
    versions::{decode_node, Snapshot, NODES, SNAPSHOTS},
    Label, PageNo, Tag,
};

/// Visits each page once.
struct Walk<'a> {
    summary: &'a Summary,
    read: &'a mut dyn FnMut(PageNo) -> Vec<u8>,
    seen: BTreeSet<PageNo>,
}

impl Walk<'_> {
    fn page(&mut self, page: PageNo) -> Vec<u8> {
        assert!(self.seen.insert(page), "{page:?} is used twice");
        (self.read)(page)
    }

    fn records<const N: usize>(&mut self, tree: Tree<N>) -> Vec<(u64, [u8; N])> {
        let mut records: Vec<(u64, [u8; N])> = Vec::new();
        let root = self.summary.roots[tree.0 as usize];
        let mut pending: Vec<_> = root.map(|root| (0, root)).into_iter().collect();
        while let Some((least, page)) = pending.pop() {
            let bytes = self.page(page);
            let node = tree.decode(&bytes).expect("a page of this tree");
            let after_last = records.last().is_none_or(|&(last, _)| last < least);
            assert!(
                after_last && node.key(0) >= Some(least),
                "{page:?} is out of place"
            );
            if node.level == 0 {
                records.extend((0..node.len()).filter_map(|index| node.record(index)));
            } else {
                pending.extend((0..node.len()).rev().filter_map(|index| node.child(index)));
            }
        }
        assert!(
            records.is_sorted_by(|a, b| a.0 < b.0),
            "{:?} is out of order",
            tree.0
        );
        records
    }

    fn finish(mut self) {
        assert_eq!(
            self.seen.len(),
            self.summary.used_pages() as usize,
            "pages in use"
        );
        let mut next = self.summary.first_free;
        while let Some(page) = next {
            next = next_free_page(&self.page(page)).expect("a free page");
        }
        assert_eq!(self.seen.len(), self.summary.pages as usize, "pages in all");
    }
}

pub struct Census {
    /// Each node's parent.
    pub nodes: BTreeMap<Label, Option<Label>>,
    /// Each entry, with its readers.
    pub entries: Vec<(Record, Vec<Tag>)>,
    leaves: Vec<(Tag, Label)>,
}

impl Census {
    pub fn take(
        layout: &Layout,
        summary: &Summary,
        read: &mut dyn FnMut(PageNo) -> Vec<u8>,
    ) -> Self {
        let mut walk = Walk {
            summary,
            read,
            seen: BTreeSet::new(),
        };
        let nodes = walk
            .records(NODES)
            .into_iter()
            .map(|(key, value)| decode_node(key, value));
        let nodes = nodes.collect::<Result<_, _>>().expect("sound nodes");
        let leaves = walk
            .records(SNAPSHOTS)
            .into_iter()
            .filter_map(|(key, value)| {
                let snapshot = Snapshot::decode(key, &value).expect("a sound snapshot");
                Some((snapshot.tag, snapshot.leaf.ok()?))
            });
        let leaves = leaves.collect();
        let entries = walk.records(EXCEPTIONS).into_iter().map(|(key, value)| {
            (
                Record::decode(key, value).expect("a sound entry"),
                Vec::new(),
            )
        });
        let mut census = Self {
            nodes,
            entries: entries.collect(),
            leaves,
        };
        census.check_lists(layout);
        census.check_space(layout, &mut walk);
        walk.finish();
        census
    }

    /// The chunks that only this snapshot reads, leaving out shared ones.
    pub fn exclusive_chunks(&self, tag: Tag) -> u64 {
        let own = self.entries.iter().filter(|(record, readers)| {
            matches!(record.place, Place::Store(_)) && readers == &[tag]
        });
        own.map(|(record, _)| record.chunks).sum()
    }

    /// No sweep is due.
    pub fn is_clean(&self) -> bool {
        self.nodes.len() == (2 * self.leaves.len()).saturating_sub(1)
    }

    fn check_lists(&mut self, layout: &Layout) {
        let (is_clean, mut end) = (self.is_clean(), 0);
        for list in self.entries.chunk_by_mut(|a, b| a.0.start == b.0.start) {
            let (first, _) = list[0];
            assert!(
                first.start.0 >= end,
                "{first:?} overlaps the list before it"
            );
            assert!(
                list.len() <= layout.limits.leaves(),
                "{first:?} begins too long a list"
            );
            end = first.start.0 + first.chunks;
            for &(tag, leaf) in &self.leaves {
                let mut ancestry = std::iter::successors(Some(leaf), |label| self.nodes[label]);
                let entry_of = |label| {
                    list.binary_search_by_key(&label, |entry| entry.0.label)
                        .ok()
                };
                if let Some(index) = ancestry.find_map(entry_of) {
                    list[index].1.push(tag);
                }
            }
            for (record, readers) in list {
                assert_eq!(
                    record.chunks, first.chunks,
                    "{record:?} differs from its list"
                );
                assert!(
                    self.nodes.contains_key(&record.label),
                    "{record:?} has a freed label"
                );
                assert!(
                    !is_clean || !readers.is_empty(),
                    "no sweep will free {record:?}"
                );
            }
        }
    }

    /// Each chunk is free, or has one plain entry, or as many shared entries as its count says.
    fn check_space(&self, layout: &Layout, walk: &mut Walk<'_>) {
        let (mut taken, mut shared) = (Vec::new(), BTreeMap::new());
        for (record, _) in &self.entries {
            let chunks = |start: u64| start..start + record.chunks;
            match record.place {
                Place::Store(start) => taken.extend(chunks(start.0)),
                Place::Shared(start) => {
                    chunks(start.0).for_each(|chunk| *shared.entry(chunk).or_insert(0) += 1);
                }
                Place::Zeros => {}
                Place::Lost => panic!("{record:?} in an undamaged store"),
            }
        }
        let counts = walk
            .records(REFERENCES)
            .into_iter()
            .flat_map(|(group, value)| (group * GROUP_CHUNKS as u64..).zip(decode_counts(&value)));
        let counts: BTreeMap<_, _> = counts.filter(|&(_, count)| count > 0).collect();
        assert_eq!(counts, shared, "reference counts");
        taken.extend(shared.keys());
        assert_eq!(
            taken.len() as u64,
            walk.summary.used_chunks,
            "chunks in use"
        );

        for (word, bits) in walk.records(FREE) {
            let free = (0..WORD_CHUNKS).filter(|bit| u64::from_le_bytes(bits) >> bit & 1 == 1);
            taken.extend(free.map(|bit| word * WORD_CHUNKS + bit));
        }
        taken.sort_unstable();
        let area = layout.data_runs().flat_map(|run| run.start.0..run.end().0);
        let below_mark: Vec<_> = area
            .take_while(|&chunk| chunk < walk.summary.high_water.0)
            .collect();
        assert!(
            taken == below_mark,
            "chunks are leaked or used twice: {taken:?}"
        );
    }
}
