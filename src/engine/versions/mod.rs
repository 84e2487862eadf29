// SPDX-License-Identifier: GPL-2.0

//! The table of snapshots and the version tree, held whole in memory and mirrored in two B-trees.

mod edit;
mod snapshot;
mod tree;

pub use edit::{decode_node, encode_parent, NODES, SNAPSHOTS};
pub use snapshot::{HoldRule, Kind, Listing, LostReason, Made, Name, Snapshot, RECORD_SIZE};
pub use tree::{Span, VersionTree};

use super::{
    format::{Limits, MAX_SNAPSHOTS},
    memory::Allocator,
    Epoch, Error, Handle, Id, Label, Result, Tag,
};
use crate::host::Array;

/// A clean tree has two nodes for each leaf; the third is spare until a sweep returns some.
pub const LABELS_PER_LEAF: usize = 3;
pub(crate) const MAX_LEAVES: usize = Limits::leaves_for(MAX_SNAPSHOTS);
pub(crate) const MAX_LABELS: usize = LABELS_PER_LEAF * MAX_LEAVES;

#[derive(Clone, Copy)]
pub(crate) struct Slot {
    pub(crate) snapshot: Snapshot,
    pub(crate) users: u32,
    /// A view whose reader has gone.
    pub(crate) orphaned: bool,
    /// The epoch in which it got an id that nobody has seen yet, so that writes need no other.
    pub(crate) private_id: Option<Epoch>,
    pub(crate) exclusive_chunks: u64,
}

/// Counts over the table.
#[derive(Clone, Copy, Default)]
pub(crate) struct Census {
    pub(crate) snapshots: u32,
    pub(crate) lost: u32,
    /// Snapshots that count against the user's limit.
    limited: usize,
    /// The size of the largest live snapshot. Beyond it nobody needs the origin's old data.
    pub(crate) sectors: u64,
}

pub(crate) struct Versions {
    pub(crate) tree: VersionTree,
    slots: Array<Option<Slot>>,
    /// No slot from here on has been used.
    top: usize,
    pub(crate) census: Census,
    /// The epoch of the latest change to who reads what.
    pub(crate) changed: Epoch,
    /// Counts changes to the tree.
    pub(crate) generation: u64,
    pub(crate) has_orphans: bool,
    last_id: u128,
}

impl Versions {
    pub(crate) fn new(memory: &mut Allocator, limits: &Limits, entropy: Id) -> Result<Self> {
        Ok(Self {
            tree: VersionTree::new(memory, LABELS_PER_LEAF * limits.leaves())?,
            slots: memory.filled(limits.leaves(), None)?,
            top: 0,
            census: Census::default(),
            changed: Epoch(0),
            generation: 0,
            has_orphans: false,
            last_id: u128::from_le_bytes(entropy.0),
        })
    }

    #[inline]
    pub(crate) fn slot(&self, handle: Handle) -> Result<&Slot> {
        let slot = self.slots.get(usize::from(handle.0));
        slot.and_then(Option::as_ref).ok_or(Error::NoSuchSnapshot)
    }

    pub(crate) fn slot_mut(&mut self, handle: Handle) -> Result<&mut Slot> {
        let slot = self.slots.get_mut(usize::from(handle.0));
        slot.and_then(Option::as_mut).ok_or(Error::NoSuchSnapshot)
    }

    pub(crate) fn snapshot(&self, handle: Handle) -> Result<&Snapshot> {
        self.slot(handle).map(|slot| &slot.snapshot)
    }

    pub(crate) fn slots_from(&self, from: usize) -> impl Iterator<Item = (Handle, &Slot)> {
        let slots = self.slots[..self.top].iter().enumerate().skip(from);
        slots.filter_map(|(index, slot)| Some((Handle(index as u16), slot.as_ref()?)))
    }

    pub(crate) fn find(&self, wanted: impl Fn(&Slot) -> bool) -> Result<Handle> {
        let found = self.slots_from(0).find(|(_, slot)| wanted(slot));
        found.map(|(handle, _)| handle).ok_or(Error::NoSuchSnapshot)
    }

    pub(crate) fn by_tag(&self, tag: Tag) -> Result<Handle> {
        self.find(|slot| slot.snapshot.tag == tag)
    }

    pub(crate) fn by_name(&self, name: &Name) -> Result<Handle> {
        self.find(|slot| slot.snapshot.name.as_ref() == Some(name))
    }

    /// A snapshot's leaf, unless it is lost.
    #[inline]
    pub(crate) fn leaf(&self, handle: Handle) -> Result<Label> {
        self.snapshot(handle)?.leaf.map_err(|_| Error::Lost)
    }

    /// Gives out a snapshot's id with the rest, so that its next write must change it.
    pub(crate) fn reveal(&mut self, handle: Handle) -> Result<Listing> {
        self.slot_mut(handle)?.private_id = None;
        self.listing(handle)
    }

    pub(crate) fn listing(&self, handle: Handle) -> Result<Listing> {
        let slot = self.slot(handle)?;
        Ok(Listing {
            snapshot: slot.snapshot,
            active: slot.users > 0,
            exclusive_chunks: slot.exclusive_chunks,
        })
    }

    /// Ids follow on from a random one, by a step that visits all 2^128 and makes them look unlike.
    pub(crate) fn new_id(&mut self) -> Id {
        const STEP: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
        self.last_id = self.last_id.wrapping_add(STEP);
        Id(self.last_id.to_le_bytes())
    }

    /// Sums a weight over the live leaves below each node, into `sums` by label.
    pub(crate) fn weigh(&self, sums: &mut [u64], weight: impl Fn(Handle, &Snapshot) -> u64) {
        let index = |label: Label| usize::from(label.0);
        for &label in self.tree.labels() {
            sums[index(label)] = 0;
        }
        for (handle, slot) in self.slots_from(0) {
            if let Ok(leaf) = slot.snapshot.leaf {
                sums[index(leaf)] = weight(handle, &slot.snapshot);
            }
        }
        for &label in self.tree.labels().iter().rev() {
            if let Some(parent) = self.tree.parent(label) {
                sums[index(parent)] += sums[index(label)];
            }
        }
    }

    /// Brings the tree and the counts up to date with the slots and the parents.
    fn rebuild(&mut self) -> Result {
        let slots = &self.slots[..self.top];
        let snapshots = || slots.iter().flatten().map(|slot| &slot.snapshot);
        let mut census = Census::default();
        for snapshot in snapshots() {
            let is_users = snapshot.kind == Kind::Snapshot;
            census.snapshots += u32::from(is_users);
            census.lost += u32::from(is_users && snapshot.leaf.is_err());
            census.limited += usize::from(snapshot.kind.is_limited());
            if snapshot.leaf.is_ok() {
                census.sectors = census.sectors.max(snapshot.sectors);
            }
        }
        self.census = census;
        self.generation += 1;
        self.tree
            .rebuild(snapshots().filter_map(|snapshot| snapshot.leaf.ok()))
    }
}
