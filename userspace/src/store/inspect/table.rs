// SPDX-License-Identifier: GPL-2.0

//! The snapshots and their version tree, cut down to what can be trusted.
//!
//! A snapshot reads through every node between its leaf and the root, so it survives only if all
//! of those are known. The engine's `VersionTree` is not used: it accepts a tree whole or not at
//! all, and this must tell which snapshots a flaw costs.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use vpsnap_engine::engine::{
    format::{Header, Summary},
    versions::{decode_node, Kind, LostReason, Snapshot, LABELS_PER_LEAF, NODES, SNAPSHOTS},
    Label, PageNo, Tag,
};

use super::{
    fault::Part,
    store::Store,
    walk::{Keys, Piece},
};
use crate::text::SnapshotName;

#[derive(Default)]
pub struct Table {
    /// The nodes that hang from the root, each with its parent.
    pub nodes: BTreeMap<Label, Option<Label>>,
    /// Other nodes existed, so an entry with an unknown label is no surprise.
    pub lacks_nodes: bool,
    pub snapshots: BTreeMap<Tag, Snapshot>,
    /// The snapshots that the damage costs.
    pub casualties: Vec<Snapshot>,
    /// There may have been snapshots of which not even the name is known.
    pub lacks_snapshots: bool,
    /// The pages of both trees, unless some are damaged.
    pub pages: Option<u32>,
}

impl Table {
    pub fn read(store: &Store) -> Result<Self> {
        let mut table = Self::default();
        let node_pages = table.read_nodes(store)?;
        if store.lost_commits {
            // Since then the origin may have been overwritten anywhere, and any chunk reused.
            table.nodes.clear();
            (table.lacks_nodes, table.lacks_snapshots) = (true, true);
        }
        let snapshot_pages = table.read_snapshots(store)?;
        if store.summary.revert_cursor.is_some()
            && !table.has_revert()
            && !table.lacks_nodes
            && !table.lacks_snapshots
        {
            store
                .faults
                .add(Part::Table, "a revert is under way, but has no clone");
        }
        table.pages = node_pages
            .zip(snapshot_pages)
            .map(|(one, other)| one + other);
        Ok(table)
    }

    pub fn root(&self) -> Option<Label> {
        let root = self.nodes.iter().find(|(_, parent)| parent.is_none());
        root.map(|(&label, _)| label)
    }

    pub fn live(&self) -> impl Iterator<Item = &Snapshot> {
        self.snapshots.values().filter(|it| it.leaf.is_ok())
    }

    /// The clone of a revert in progress has survived.
    pub fn has_revert(&self) -> bool {
        self.live().any(|snapshot| snapshot.kind == Kind::Revert)
    }

    /// Marks every snapshot lost, as the next open would.
    pub fn give_up(&mut self) {
        self.snapshots.retain(|_, it| it.kind != Kind::Revert);
        for snapshot in self.snapshots.values_mut().filter(|it| it.leaf.is_ok()) {
            snapshot.leaf = Err(LostReason::OriginChanged);
            self.casualties.push(*snapshot);
        }
    }

    fn read_nodes(&mut self, store: &Store) -> Result<Option<u32>> {
        let labels = LABELS_PER_LEAF * store.superblock().layout.limits.leaves();
        let mut children = BTreeMap::<Option<Label>, Vec<Label>>::new();
        let (mut records, mut has_gap) = (0, false);
        let pages = store.walk(NODES, |piece| {
            let Piece::Record(key, value) = piece else {
                has_gap = true;
                return Ok(());
            };
            records += 1;
            if let (Ok((label, parent)), true) = (decode_node(key, value), key < labels as u64) {
                children.entry(parent).or_default().push(label);
            }
            Ok(())
        })?;

        children.retain(|parent, labels| parent.is_some() || labels.len() == 1);
        let mut parents = vec![None];
        while let Some(parent) = parents.pop() {
            for label in children.remove(&parent).unwrap_or_default() {
                self.nodes.insert(label, parent);
                parents.push(Some(label));
            }
        }
        let loose = records - self.nodes.len();
        if loose > 0 && !has_gap {
            let text = format_args!("{loose} nodes of the version tree do not hang from one root");
            store.faults.add(Part::Table, text);
        }
        self.lacks_nodes = loose > 0 || has_gap;
        Ok(pages)
    }

    fn read_snapshots(&mut self, store: &Store) -> Result<Option<u32>> {
        let most = store.superblock().layout.limits.leaves();
        let (mut found, mut gaps) = (Vec::new(), Vec::new());
        let pages = store.walk(SNAPSHOTS, |piece| {
            match piece {
                Piece::Record(key, value) => match Snapshot::decode(key, &value) {
                    Ok(snapshot) if found.len() < most => found.push(snapshot),
                    _ => {
                        let text = format_args!("the record of snapshot #{key} is malformed");
                        store.faults.add(Part::Table, text);
                        self.lacks_snapshots = true;
                    }
                },
                Piece::Gap(keys, page) => gaps.push((keys, page)),
            }
            Ok(())
        })?;
        self.lacks_snapshots |= !gaps.is_empty();

        // A leaf has one user: its snapshot.
        let mut users = BTreeMap::<Label, usize>::new();
        let leaves = found.iter().filter_map(|snapshot| snapshot.leaf.ok());
        for label in leaves.chain(self.nodes.values().flatten().copied()) {
            *users.entry(label).or_default() += 1;
        }
        let mut names = BTreeSet::new();
        for mut snapshot in found {
            let trusted = self.vet(store, &snapshot, &users);
            if snapshot
                .name
                .is_some_and(|name| !names.insert(name.to_string()))
            {
                complain(store, &snapshot, "has the name of another");
                snapshot.name = None;
            }
            self.admit(store, snapshot, trusted);
        }
        for old in gaps.into_iter().flat_map(|gap| remembered(store, gap)) {
            let is_unique = old.name.is_none_or(|name| names.insert(name.to_string()));
            if is_unique && self.snapshots.len() < most {
                self.admit(store, old, false);
            }
        }
        Ok(pages)
    }

    fn vet(&self, store: &Store, snapshot: &Snapshot, users: &BTreeMap<Label, usize>) -> bool {
        if snapshot.serial > store.summary.serial {
            complain(store, snapshot, "is newer than the latest");
        }
        let what = match snapshot.leaf {
            _ if !(1..=store.superblock().origin_sectors).contains(&snapshot.sectors) => {
                "has an impossible size"
            }
            _ if snapshot.kind == Kind::Revert && store.summary.revert_cursor.is_none() => {
                "is the clone of a revert that is not under way"
            }
            Ok(leaf) if !self.nodes.contains_key(&leaf) && self.lacks_nodes => return false,
            Ok(leaf) if !self.nodes.contains_key(&leaf) || users[&leaf] > 1 => {
                "has no leaf of its own in the version tree"
            }
            _ => return true,
        };
        complain(store, snapshot, what);
        false
    }

    fn admit(&mut self, store: &Store, mut snapshot: Snapshot, trusted: bool) {
        if !trusted {
            snapshot.sectors = snapshot.sectors.clamp(1, store.superblock().origin_sectors);
            if snapshot.leaf.is_ok() {
                snapshot.leaf = Err(LostReason::Damaged);
                self.casualties.push(snapshot);
            }
        }
        // Repair raises the store's counter to the highest serial, which must leave it room.
        if snapshot.serial > store.summary.serial.max(Summary::SERIAL_END / 2) {
            snapshot.serial = store.summary.serial + 1 + self.snapshots.len() as u64;
        }
        // A lost clone cannot stand in for the origin.
        if trusted || snapshot.kind != Kind::Revert {
            self.snapshots.insert(snapshot.tag, snapshot);
        }
    }
}

fn complain(store: &Store, snapshot: &Snapshot, what: &str) {
    let text = format_args!("snapshot {} {what}", SnapshotName::of(snapshot));
    store.faults.add(Part::Table, text);
}

/// The snapshots that an older version of a damaged page had. It is good only for their names.
fn remembered(store: &Store, (keys, page): (Keys, PageNo)) -> Vec<Snapshot> {
    let snapshots = store.history(page).find_map(|block| {
        let node = SNAPSHOTS.decode(Header::body(&block)).ok()?;
        let records = (0..node.len()).filter_map(|index| node.record(index));
        let wanted = records.filter(|&(key, _)| keys.contains(key));
        let decoded = wanted.filter_map(|(key, value)| Snapshot::decode(key, &value).ok());
        (node.level == 0).then(|| decoded.collect())
    });
    snapshots.unwrap_or_default()
}
