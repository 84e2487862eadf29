// SPDX-License-Identifier: GPL-2.0

//! A volume's snapshots, as users see them.

use std::collections::HashMap;

use anyhow::Result;
use jiff::Timestamp;
use log::warn;
use serde::Serialize;
use vpsnap_engine::{
    engine::{versions::Kind, Counted, Id},
    protocol::{ListingLine, Text},
};

use super::{prune::arrival, space::EXACT, Counting, Hold, Notes, Role, Volume};
use crate::text::{is_visible, size, timestamp, SnapshotName};

/// A snapshot as users see it. It serializes as an item of `vpsnap list --json`.
#[derive(Clone, Debug, Serialize)]
pub struct SnapshotInfo {
    /// Its name, or `#` and its tag if it has none.
    pub name: String,
    pub(crate) tag: u32,
    /// The snapshot that it was made from, unless that was the origin or has been deleted.
    pub source: Option<String>,
    pub(crate) source_deleted: bool,
    /// When it was taken.
    pub created: Timestamp,
    pub(crate) state: &'static str,
    /// Why it is lost, if it is.
    pub lost_reason: Option<String>,
    pub(crate) active: bool,
    pub(crate) exclusive_bytes: Option<u64>,
    pub(crate) exclusive_refreshing: bool,
    /// The size of its content.
    pub size_bytes: u64,
    pub(crate) written: bool,
    pub(crate) held: bool,
    pub(crate) hold: String,
    pub(crate) holds: Vec<String>,
    pub(crate) sending_to: Vec<String>,
    pub(crate) arrived: Option<Timestamp>,
    pub(crate) priority: i16,
    pub(crate) incoming: bool,
    pub(crate) group: Option<String>,
    pub(crate) incomplete: bool,
    /// Some files of its filesystem were left out.
    pub partial: bool,
    pub(crate) made: String,
    /// Names its content. A snapshot that was received has the id of the one that was sent.
    pub id: String,
    pub(crate) mount_points: Vec<String>,
    pub(crate) note: Option<String>,
}

impl SnapshotInfo {
    /// The snapshots of a volume, oldest first. If their space cannot be counted, as in a damaged
    /// store, they are listed all the same.
    pub(crate) fn all(volume: &Volume, counting: Option<Counting>) -> Result<Vec<Self>> {
        volume.tidy();
        let counted = counting
            .map(|counting| volume.list_counting(counting))
            .and_then(|outcome| {
                outcome
                    .map_err(|error| warn!("space was not counted: {error:#}"))
                    .ok()
            });
        let (mut lines, counted) = match counted {
            Some((lines, counted)) => (lines, Some(counted)),
            None => (volume.list()?, None),
        };
        let mut places = volume.mount_points_by_serial(&lines)?;
        lines.retain(|line| is_visible(&line.snapshot));
        let name = |line: &ListingLine| (line.snapshot.serial, SnapshotName::of(&line.snapshot));
        let names: HashMap<_, _> = lines.iter().map(name).collect();
        let holds = volume.holds()?;
        let notes = Notes::if_any(volume);
        let item = |line: &ListingLine| Self {
            note: notes.as_ref().and_then(|it| it.get(&line.snapshot).note),
            mount_points: places.remove(&line.snapshot.serial).unwrap_or_default(),
            ..Self::new(line, names.get(&line.snapshot.source), counted, &holds)
        };
        Ok(lines.iter().map(item).collect())
    }

    fn new(
        line: &ListingLine,
        source: Option<&SnapshotName>,
        counted: Option<Counted>,
        holds: &[Hold],
    ) -> Self {
        let snapshot = &line.snapshot;
        let (sending, arrived): (Vec<_>, Vec<_>) = (holds.iter())
            .filter(|hold| hold.is_on(snapshot) && hold.base().is_some())
            .partition(|hold| hold.role == Role::Sending);
        // A count in the background takes a hold's record for another reader.
        let has_record = holds.iter().any(|hold| hold.is_on(snapshot));
        let has_space =
            counted.is_some_and(|it| it == EXACT || (snapshot.serial <= it.serial && !has_record));
        let incoming = snapshot.kind == Kind::Incoming;
        let in_group = !incoming && snapshot.batch != Id::default();
        Self {
            name: SnapshotName::of(snapshot).to_string(),
            tag: snapshot.tag.0,
            source: source.map(ToString::to_string),
            source_deleted: snapshot.source != 0 && source.is_none(),
            created: timestamp(snapshot.created),
            state: snapshot.leaf.map_or("lost", |_| "ok"),
            lost_reason: snapshot.leaf.err().map(|reason| Text(reason).to_string()),
            active: line.active,
            exclusive_bytes: has_space.then(|| size::bytes(line.exclusive_sectors)),
            exclusive_refreshing: counted.is_some_and(|it| !it.is_exact),
            size_bytes: size::bytes(snapshot.sectors),
            written: snapshot.written,
            held: snapshot.is_held(),
            hold: Text(snapshot.hold).to_string(),
            holds: arrived.iter().map(|it| it.reason()).collect(),
            sending_to: sending.iter().map(|it| it.peer.label.clone()).collect(),
            arrived: arrival(snapshot).map(timestamp),
            priority: Hold::own_priority(holds, snapshot),
            incoming,
            group: in_group.then(|| Text(snapshot.batch).to_string()),
            incomplete: snapshot.incomplete,
            partial: snapshot.partial,
            made: Text(snapshot.made).to_string(),
            id: Text(snapshot.id).to_string(),
            mount_points: Vec::new(),
            note: None,
        }
    }
}
