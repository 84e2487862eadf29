// SPDX-License-Identifier: GPL-2.0

//! Holds: what keeps the snapshot that two ends of a replication have in common.
//!
//! A hold lives in the store, where no rollback of a filesystem can reach it. Its record is an
//! `incoming` clone of the held snapshot that is never written, and so takes no space. `prune`
//! spares that snapshot, and it gets the highest priority: a full store gives it up last, but does
//! give it up, so that a target that is gone cannot stop the origin. The record is then lost too,
//! and can still be read. `docs/format.md` has its fields.

use anyhow::{ensure, Context, Result};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use vpsnap_engine::{
    engine::{
        versions::{Kind, Name, Snapshot},
        Command, Create, Id, Properties, Source, Tag,
    },
    protocol::ListingLine,
};

use super::{delete::lock_deletion, is_clone, lock_pruning, Volume};
use crate::{
    mapper::Lock,
    store::random_id,
    text::{is_hold, SnapshotName, HOLD_MARK},
};

/// Whoever may pull from a volume can place holds on it, so they are bounded.
const MAX_PEERS: usize = 32;
/// What a record's name has before the label: `hold.`, eight digits and a dot.
const LABEL_AT: usize = 14;
/// This leaves room in a name for the digits that tell two peers with one label apart.
const MAX_LABEL: usize = 44;
/// A record's progress is this many times its limit in seconds, plus its role.
const ROLES: u64 = 4;

/// The priority of a held snapshot. A partial one goes before a complete one.
fn last_to_go(snapshot: &Snapshot) -> i16 {
    i16::MAX - i16::from(snapshot.partial)
}

/// The volume at the other end.
#[derive(Clone, Serialize, Deserialize)]
pub struct Peer {
    /// The start of its store's id. It is what counts, since a host has many spellings.
    pub id: [u8; 8],
    /// What users know it as.
    pub label: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The snapshot is on its way to the peer.
    Sending = 1,
    /// It is the last that the peer has from here.
    Sent = 2,
    /// It is the last that has come from the peer.
    Received = 3,
}

#[derive(Clone)]
pub struct Hold {
    pub peer: Peer,
    pub role: Role,
    /// The held snapshot, unless it has been deleted.
    pub snapshot: Option<Snapshot>,
    /// The age in seconds at which the copy counts as stale; 0 for never.
    pub stale_after: u64,
    pub(super) record: Snapshot,
}

impl Hold {
    fn read(record: &Snapshot, lines: &[ListingLine]) -> Self {
        let name = record.name.as_ref().map_or("", Name::as_str);
        let mut all = lines.iter().map(|line| line.snapshot);
        Self {
            peer: Peer {
                id: std::array::from_fn(|index| record.batch.0[HOLD_MARK.len() + index]),
                label: name.get(LABEL_AT..).unwrap_or(name).to_owned(),
            },
            role: match record.progress % ROLES {
                2 => Role::Sent,
                3 => Role::Received,
                _ => Role::Sending,
            },
            snapshot: all.find(|it| it.serial == record.source),
            stale_after: record.progress / ROLES,
            record: *record,
        }
    }

    pub fn is_on(&self, snapshot: &Snapshot) -> bool {
        self.record.source == snapshot.serial
    }

    /// The held snapshot, if an increment can still start from it.
    pub fn base(&self) -> Option<&Snapshot> {
        (self.snapshot.as_ref()).filter(|it| it.leaf.is_ok() && it.id == self.record.id)
    }

    /// A peer has one hold for sending, one on a complete base, and one on a later partial base.
    fn gives_way_to(&self, role: Role, snapshot: &Snapshot) -> bool {
        let is_later = self.record.source > snapshot.serial;
        match (self.role, role) {
            (old, Role::Sending) => old == Role::Sending,
            (Role::Sending, _) => !is_later || self.base().is_none(),
            _ if self.record.partial => snapshot.partial || !is_later,
            _ => !snapshot.partial,
        }
    }

    pub fn reason(&self) -> String {
        let label = &self.peer.label;
        match self.role {
            Role::Sending => format!("being sent to {label}"),
            Role::Sent => format!("replicated to {label}"),
            Role::Received => format!("replicated from {label}"),
        }
    }

    /// The priority that a snapshot has by its user's choice. Its holds remember that.
    pub(super) fn own_priority(holds: &[Self], snapshot: &Snapshot) -> i16 {
        let knows = |it: &&Self| it.is_on(snapshot) && it.record.progress != 0;
        match holds.iter().find(knows) {
            Some(hold) if snapshot.priority == last_to_go(snapshot) => hold.record.priority,
            _ => snapshot.priority,
        }
    }
}

impl Peer {
    /// Whether the peer of a hold is this volume, or one that was made anew under its name.
    pub fn may_be(&self, other: &Self) -> bool {
        self.id == other.id || self.label == other.label_among(&[])
    }

    /// Its label in the characters of a name, and unlike that of any other peer.
    fn label_among(&self, holds: &[Hold]) -> String {
        let fit = |letter| match Name::new(&format!("a{letter}")) {
            Ok(_) => letter,
            Err(_) => '_',
        };
        let mut label: String = self.label.chars().take(MAX_LABEL).map(fit).collect();
        if label != self.label {
            // What was lost may be all that tells two volumes apart.
            let digest = Sha256::digest(&self.label);
            let end = format!(".{:02x}", digest[..4].iter().format(""));
            label.truncate(MAX_LABEL - end.len());
            label += &end;
        }
        match (holds.iter()).any(|it| it.peer.id != self.id && it.peer.label == label) {
            true => format!("{label}.{:02x}{:02x}", self.id[0], self.id[1]),
            false => label,
        }
    }
}

impl Volume {
    /// Oldest first.
    pub fn holds(&self) -> Result<Vec<Hold>> {
        let lines = self.list_with_holds()?;
        let records = lines.iter().filter(|line| is_hold(&line.snapshot));
        Ok(records.map(|it| Hold::read(&it.snapshot, &lines)).collect())
    }

    /// The whole snapshot with this content. A clone will do if there is no other.
    pub fn find_content(&self, content: Id) -> Result<Option<Snapshot>> {
        let all = self.list()?.into_iter().map(|line| line.snapshot);
        let whole = all.filter(|it| it.kind == Kind::Snapshot && it.leaf.is_ok());
        Ok(whole.filter(|it| it.id == content).min_by_key(is_clone))
    }

    /// Moves a peer's hold to the snapshot with this content; false if there is none. The old hold
    /// goes last, so a crash leaves both.
    pub fn hold(&self, content: Id, peer: &Peer, role: Role, stale_after: u64) -> Result<bool> {
        let (_pruning, lock) = (lock_pruning(self), lock_deletion(self));
        let Some(snapshot) = self.find_content(content)? else {
            return Ok(false);
        };
        let holds = self.holds()?;
        let label = peer.label_among(&holds);
        let is_same = |it: &&Hold| {
            (it.peer.id, &it.peer.label, it.base()) == (peer.id, &label, Some(&snapshot))
        };
        let record = match holds.iter().find(is_same) {
            Some(hold) => hold.record,
            None => {
                let peers = holds.iter().map(|it| it.peer.id).chain([peer.id]);
                ensure!(
                    peers.unique().count() <= MAX_PEERS,
                    "{self} has holds for {MAX_PEERS} other volumes; drop one with `vpsnap release`"
                );
                self.new_record(&snapshot, peer, &label)?
            }
        };
        let progress = stale_after.min(u32::MAX.into()) * ROLES + role as u64;
        let priority = Hold::own_priority(&holds, &snapshot);
        if (record.progress, record.priority) != (progress, priority) {
            self.set_fields(&record, Some(progress), priority)?;
        }
        if snapshot.priority != last_to_go(&snapshot) {
            self.set_fields(&snapshot, None, last_to_go(&snapshot))?;
        }
        self.drop_holds(&lock, |it| {
            let is_replaced = it.gives_way_to(role, &snapshot);
            it.peer.id == peer.id && it.record.serial != record.serial && is_replaced
        })?;
        Ok(true)
    }

    fn new_record(&self, snapshot: &Snapshot, peer: &Peer, label: &str) -> Result<Snapshot> {
        let [a, b, c, d, ..] = random_id()?.0;
        let nonce = u32::from_le_bytes([a, b, c, d]);
        let name = Name::new(&format!("hold.{nonce:08x}.{label}"))?;
        let batch = [HOLD_MARK, peer.id].concat();
        let create = Create {
            name: Some(name),
            kind: Kind::Incoming,
            batch: Id(batch[..].try_into()?),
            source_id: Some(snapshot.id),
            ..Create::of(Source::Snapshot(snapshot.tag))
        };
        let object = format!("cannot hold {}", self.address(snapshot));
        self.change(object, Command::Create(create))?;
        Ok(self.find(SnapshotName::Name(name))?.snapshot)
    }

    fn set_fields(&self, of: &Snapshot, progress: Option<u64>, priority: i16) -> Result<()> {
        let properties = Properties {
            progress,
            priority: Some(priority),
            ..Properties::default()
        };
        self.change(self.address(of), Command::Set(of.tag, properties))
    }

    /// Drops the holds for the peer with this label.
    pub fn release(&self, label: &str) -> Result<()> {
        let dropped = self.drop_holds(&lock_deletion(self), |it| it.peer.label == label)?;
        dropped.first().map(drop).with_context(|| {
            format!("{self} has no hold for {label:?}; `vpsnap status {self}` names those it has")
        })
    }

    /// Keeps the holds of one role, but no longer counts their copies as stale.
    pub fn expect_no_more(&self, role: Role) -> Result<()> {
        let _lock = lock_deletion(self);
        let holds = self.holds()?;
        (holds.iter().filter(|it| it.role == role))
            .try_for_each(|it| self.set_fields(&it.record, Some(role as u64), it.record.priority))
    }

    /// The last hold on a snapshot gives it its own priority back. The lock is that on deletion.
    pub(super) fn drop_holds(
        &self,
        _lock: &Lock,
        is_doomed: impl Fn(&Hold) -> bool,
    ) -> Result<Vec<Hold>> {
        let holds = self.holds()?;
        let (doomed, kept): (Vec<_>, Vec<_>) = holds.iter().cloned().partition(is_doomed);
        for hold in &doomed {
            if let Some(snapshot) = hold.snapshot.filter(|it| !kept.iter().any(|h| h.is_on(it))) {
                self.set_fields(&snapshot, None, Hold::own_priority(&holds, &snapshot))?;
            }
            let object = format!("{self}: cannot drop the hold for {}", hold.peer.label);
            self.change(object, Command::Delete(hold.record.tag))?;
        }
        Ok(doomed)
    }

    /// These tags and those of the records that share their space, and go with them.
    pub(super) fn with_records(&self, tags: &[Tag]) -> Result<Vec<Tag>> {
        let mut holds = self.holds()?;
        holds.retain(|hold| hold.snapshot.is_some_and(|it| tags.contains(&it.tag)));
        let records = holds.iter().map(|hold| hold.record.tag);
        Ok(tags.iter().copied().chain(records).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn volumes_of_a_host_with_a_long_name_are_told_apart() {
        let peer = |id, volume| Peer {
            id: [id; 8],
            label: format!("{}:{volume}", "h".repeat(60)),
        };
        let held = Peer {
            label: peer(1, "srv").label_among(&[]),
            ..peer(1, "srv")
        };
        assert_eq!(held.label.len(), MAX_LABEL);
        assert!(held.may_be(&peer(2, "srv")));
        assert!(!held.may_be(&peer(2, "home")));
    }
}
