// SPDX-License-Identifier: GPL-2.0

//! How old the copies are that a volume has elsewhere, or holds for others. Its holds tell.

use std::fmt;

use anyhow::Result;
use itertools::Itertools;
use jiff::Timestamp;
use serde::Serialize;

use super::{retention_date, Hold, Role, Volume};
use crate::text::{human_duration, now, timestamp, SnapshotName};

/// It serializes as an item of `replicas` in `vpsnap status --json`, and displays as a sentence.
#[derive(Serialize)]
pub struct CopyInfo {
    pub peer: String,
    /// `to` or `from`.
    pub direction: &'static str,
    /// The last that both have, unless it can no longer be a base.
    snapshot: Option<String>,
    /// Files were left out of it.
    partial: bool,
    created: Option<Timestamp>,
    pub age_seconds: Option<u64>,
    stale_after_seconds: Option<u64>,
    pub stale: bool,
    /// A snapshot that has set out and not arrived.
    sending: Option<String>,
}

impl Volume {
    pub fn copies(&self) -> Result<Vec<CopyInfo>> {
        let by_peer = self.holds()?.into_iter().into_group_map_by(|it| it.peer.id);
        let copies = by_peer.values().filter_map(|holds| CopyInfo::new(holds));
        Ok(copies.sorted_by(|a, b| a.peer.cmp(&b.peer)).collect())
    }
}

impl CopyInfo {
    fn new(holds: &[Hold]) -> Option<Self> {
        let sending = holds.iter().rfind(|it| it.role == Role::Sending);
        let arrived = holds.iter().filter(|it| it.role != Role::Sending);
        let arrived = arrived.max_by_key(|it| it.record.source);
        let hold = arrived.or(sending)?;
        let date = arrived.map(|hold| match (hold.role, &hold.snapshot) {
            (Role::Received, Some(snapshot)) => retention_date(snapshot),
            (_, snapshot) => snapshot.unwrap_or(hold.record).created,
        });
        // A first copy that never arrives is as bad as an old one.
        let waited = now().saturating_sub(date.unwrap_or(hold.record.created));
        let stale_after_seconds = Some(hold.stale_after).filter(|&it| it > 0);
        let name = |hold: &Hold| hold.base().map(|it| SnapshotName::of(it).to_string());
        Some(Self {
            peer: hold.peer.label.clone(),
            direction: match hold.role {
                Role::Received => "from",
                _ => "to",
            },
            snapshot: arrived.and_then(name),
            partial: arrived.is_some_and(|it| it.record.partial),
            created: date.map(timestamp),
            age_seconds: date.map(|_| waited),
            stale_after_seconds,
            stale: stale_after_seconds.is_some_and(|limit| waited > limit),
            sending: sending.and_then(name),
        })
    }
}

impl fmt::Display for CopyInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}: ", self.direction, self.peer)?;
        match (&self.snapshot, self.age_seconds.map(human_duration)) {
            (Some(name), Some(age)) if self.partial => write!(f, "{name}, partial, {age} old")?,
            (Some(name), Some(age)) => write!(f, "{name}, {age} old")?,
            (None, Some(age)) => write!(f, "{age} old, and its base here is gone")?,
            (_, None) => write!(f, "nothing has arrived yet")?,
        }
        if self.stale {
            write!(f, ", stale")?;
        }
        (self.sending.iter()).try_for_each(|name| write!(f, "; {name} is on its way"))
    }
}
