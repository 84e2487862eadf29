// SPDX-License-Identifier: GPL-2.0

//! Loading the table and changing it. A change is one transaction, and reaches memory only once
//! that has succeeded.

use super::{Kind, Slot, Snapshot, Versions, RECORD_SIZE};
use crate::engine::{
    btree::Tree,
    format::TreeId,
    journal::{Journal, Need},
    require,
    stall::{Stall, Step},
    Epoch, Error, Handle, Label, Result, Tag,
};

/// Each node's parent, under its label.
pub const NODES: Tree<2> = Tree(TreeId::Nodes);
/// Each snapshot's record, under its tag.
pub const SNAPSHOTS: Tree<RECORD_SIZE> = Tree(TreeId::Snapshots);
const NO_PARENT: u16 = u16::MAX;
const REMOVALS_PER_TURN: usize = 256;

/// The label and the parent in a record of the node tree.
pub fn decode_node(key: u64, value: [u8; 2]) -> Result<(Label, Option<Label>)> {
    let parent = u16::from_le_bytes(value);
    let label = key.try_into().map_err(|_| Error::DamagedTable)?;
    Ok((Label(label), (parent != NO_PARENT).then_some(Label(parent))))
}

/// The value of a record of the node tree.
pub fn encode_parent(parent: Option<Label>) -> [u8; 2] {
    parent.map_or(NO_PARENT, |parent| parent.0).to_le_bytes()
}

fn put_node(journal: &mut Journal, label: Label, parent: Option<Label>) -> Step {
    NODES.put(journal, label.0.into(), &encode_parent(parent))
}

fn put_snapshot(journal: &mut Journal, snapshot: &Snapshot) -> Step {
    SNAPSHOTS.put(journal, snapshot.tag.0.into(), &snapshot.encode())
}

/// The nodes that a new leaf brings with it, each with its parent.
struct Graft {
    nodes: [Option<(Label, Option<Label>)>; 3],
    leaf: Label,
    /// The source's new leaf, if it is a snapshot.
    source_leaf: Label,
}

impl Versions {
    /// Reads the table. `cursor` starts at zero, and keeps the place across stalls.
    pub(crate) fn load(&mut self, journal: &mut Journal, cursor: &mut [u64; 2]) -> Step {
        while let Some((key, value)) = NODES.first_from(journal, cursor[0])? {
            let (label, parent) = decode_node(key, value)?;
            self.tree.set_parent(label, parent)?;
            cursor[0] = key + 1;
        }
        while let Some((key, record)) = SNAPSHOTS.first_from(journal, cursor[1])? {
            let snapshot = Snapshot::decode(key, &record)?;
            let fits_origin = (1..=journal.disk.origin_sectors).contains(&snapshot.sectors);
            require(fits_origin, Error::DamagedTable)?;
            require(self.top < self.slots.len(), Error::DamagedTable)?;
            let orphaned = snapshot.kind == Kind::View;
            self.fill(Handle(self.top as u16), snapshot).orphaned = orphaned;
            self.has_orphans |= orphaned;
            cursor[1] = key + 1;
        }
        Ok(self.rebuild()?)
    }

    fn fill(&mut self, handle: Handle, snapshot: Snapshot) -> &mut Slot {
        let index = usize::from(handle.0);
        self.top = self.top.max(index + 1);
        let slot = self.slots[index].get_or_insert(Slot {
            snapshot,
            users: 0,
            orphaned: false,
            private_id: None,
            exclusive_chunks: 0,
        });
        slot.snapshot = snapshot;
        slot
    }

    /// A tag that is not in use, nor has been lately: a command that has looked one up must not
    /// find another snapshot under it.
    pub(crate) fn free_tag(&self, journal: &Journal) -> Tag {
        let mut tag = Tag((journal.summary.serial + 1) as u32);
        while self.by_tag(tag).is_ok() {
            // Users who choose their own tags tend to choose neighbours, so leap.
            tag.0 = tag.0.wrapping_add(1_000_003);
        }
        tag
    }

    /// An empty slot for a snapshot of this kind. The last is kept for a revert.
    pub(crate) fn free_slot(&self, journal: &Journal, kind: Kind) -> Result<Handle> {
        let at_limit = self.census.limited >= journal.layout().limits.snapshots.into();
        let slots = (0..).map(Handle).zip(self.slots.iter());
        let mut free = slots.filter_map(|(handle, slot)| slot.is_none().then_some(handle));
        let handle = free.next().filter(|_| !(kind.is_limited() && at_limit));
        let leaves_one = kind == Kind::Revert || free.next().is_some();
        require(leaves_one, Error::TooManySnapshots)?;
        handle.ok_or(Error::TooManySnapshots)
    }

    /// Only a sweep gives labels back.
    pub(crate) fn has_labels(&self) -> bool {
        self.tree.unused_labels().nth(1).is_some()
    }

    fn graft(&self, source: Option<Handle>) -> Result<Graft> {
        let mut labels = self.tree.unused_labels();
        let leaf = labels.next().ok_or(Error::MetadataFull)?;
        let other = labels.next().ok_or(Error::MetadataFull)?;
        let nodes = match (source, self.tree.root()) {
            // The source's node keeps its label and its entries, and becomes a ghost over both.
            (Some(source), _) => {
                let ghost = Some(self.leaf(source)?);
                [Some((leaf, ghost)), Some((other, ghost)), None]
            }
            // A new root, so that the new leaf inherits no entry.
            (None, Some(root)) => [
                Some((leaf, Some(other))),
                Some((root, Some(other))),
                Some((other, None)),
            ],
            (None, None) => [Some((leaf, None)), None, None],
        };
        Ok(Graft {
            nodes,
            leaf,
            source_leaf: other,
        })
    }

    /// Puts `snapshot` into the slot `handle`, with a new leaf that reads as `source` does, or as
    /// the origin. Whatever leaf the slot had is dead afterwards.
    pub(crate) fn branch(
        &mut self,
        journal: &mut Journal,
        source: Option<Handle>,
        handle: Handle,
        mut snapshot: Snapshot,
    ) -> Step {
        let graft = self.graft(source)?;
        snapshot.leaf = Ok(graft.leaf);
        let mut parent = source
            .filter(|&source| source != handle)
            .map(|source| self.snapshot(source).copied())
            .transpose()?;
        if let Some(parent) = &mut parent {
            parent.leaf = Ok(graft.source_leaf);
        }
        let is_new = self.slot(handle).is_err();
        journal.transact(Need::Origin, |journal| {
            for (label, parent) in graft.nodes.into_iter().flatten() {
                put_node(journal, label, parent)?;
            }
            if is_new {
                journal.summary.serial = snapshot.serial;
            }
            if snapshot.kind == Kind::Revert {
                journal.summary.revert_cursor = Some(Default::default());
            }
            let mut records = parent.iter().chain([&snapshot]);
            records.try_for_each(|snapshot| put_snapshot(journal, snapshot))
        })?;

        for (label, parent) in graft.nodes.into_iter().flatten() {
            self.tree.set_parent(label, parent)?;
        }
        for (handle, snapshot) in source.zip(parent).into_iter().chain([(handle, snapshot)]) {
            self.fill(handle, snapshot).private_id = None;
        }
        self.reshaped(journal)
    }

    fn reshaped(&mut self, journal: &mut Journal) -> Step {
        self.changed = journal.epoch();
        Ok(self.rebuild().inspect_err(|&error| journal.fail(error))?)
    }

    /// Changes a snapshot's record. It takes no space.
    pub(crate) fn update(
        &mut self,
        journal: &mut Journal,
        handle: Handle,
        change: impl FnOnce(&mut Snapshot),
    ) -> Step {
        let old = *self.snapshot(handle)?;
        let mut new = old;
        change(&mut new);
        journal.transact(Need::Freeing, |journal| put_snapshot(journal, &new))?;
        self.fill(handle, new);
        if (new.leaf, new.kind) == (old.leaf, old.kind) {
            return Ok(());
        }
        self.reshaped(journal)
    }

    /// Marks a snapshot as written and gives it a new id, unless nobody has seen the one it has.
    /// Returns the epoch in which it got that id.
    pub(crate) fn touch(&mut self, journal: &mut Journal, handle: Handle) -> Step<Epoch> {
        if let Some(epoch) = self.slot(handle)?.private_id {
            return Ok(epoch);
        }
        let id = self.new_id();
        self.update(journal, handle, |snapshot| {
            snapshot.id = id;
            snapshot.written = true;
        })?;
        Ok(*self.slot_mut(handle)?.private_id.insert(journal.epoch()))
    }

    /// Deletes a snapshot, which leaves its leaf dead. It takes no space.
    pub(crate) fn delete(&mut self, journal: &mut Journal, handle: Handle) -> Step {
        let &Snapshot { tag, kind, .. } = self.snapshot(handle)?;
        journal.transact(Need::Freeing, |journal| {
            if kind == Kind::Revert {
                journal.summary.revert_cursor = None;
            }
            SNAPSHOTS.remove(journal, tag.0.into())
        })?;
        self.slots[usize::from(handle.0)] = None;
        self.reshaped(journal)
    }

    /// Removes the marked nodes, which no entry names any more. No snapshot can tell one removal,
    /// so each is a transaction of its own.
    pub(crate) fn remove_marked(&mut self, journal: &mut Journal) -> Step {
        let (mut before, mut removed) = (usize::MAX, 0);
        let result = loop {
            let Some((place, label, child)) = self.tree.last_marked(before) else {
                break Ok(());
            };
            if removed == REMOVALS_PER_TURN {
                break Err(Stall::Yield);
            }
            let parent = self.tree.parent(label);
            let result = journal.transact(Need::Freeing, |journal| {
                NODES.remove(journal, label.0.into())?;
                child.map_or(Ok(()), |child| put_node(journal, child, parent))
            });
            if result.is_err() {
                break result;
            }
            self.tree.remove(label, child);
            (before, removed) = (place, removed + 1);
        };
        if removed > 0 {
            self.rebuild().inspect_err(|&error| journal.fail(error))?;
        }
        result
    }
}
