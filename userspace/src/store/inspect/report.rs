// SPDX-License-Identifier: GPL-2.0

//! What check and repair tell.

use std::fmt::{self, Display};

use serde::Serialize;
use vpsnap_engine::engine::{versions::Snapshot, BLOCK_SIZE};

use super::{check::Survey, fault::Fault, store::Store};
use crate::{
    store::loss,
    text::{count, is_visible, size, SnapshotName},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct ByteRange {
    pub start: u64,
    pub length: u64,
}

/// What the damage costs.
#[derive(Debug, Default, PartialEq, Eq, Serialize)]
pub struct Losses {
    /// Snapshots that are lost whole.
    pub snapshots: Vec<String>,
    /// Snapshots may have vanished without leaving their names.
    pub unnamed_snapshots: bool,
    /// Ranges that are lost in each of `ranges_in`.
    pub ranges: Vec<ByteRange>,
    pub ranges_in: Vec<String>,
    /// A revert has lost its clone. The origin is reverted up to this byte, and mixed beyond it.
    pub revert_abandoned_at: Option<u64>,
    /// A revert will wait at this byte until the lost range there is overwritten.
    pub revert_held_at: Option<u64>,
    /// A revert may have begun, or gone further, in commits that are lost.
    pub revert_in_doubt: bool,
}

#[derive(Debug, Serialize)]
pub struct Report {
    pub faults: Vec<Fault>,
    /// Not every fault is listed.
    pub more_faults: bool,
    pub lost: Losses,
    pub snapshots: u64,
    pub entries: u64,
    pub data_used_bytes: u64,
    pub metadata_used_bytes: u64,
    /// Bytes that some snapshot cannot read since an earlier repair.
    pub unreadable_bytes: u64,
    /// Blocks of metadata that are bad, but have a sound twin. They need a scrub, and no repair.
    pub bad_copies: Vec<u64>,
}

fn names<'a>(snapshots: impl Iterator<Item = &'a Snapshot>) -> Vec<String> {
    let visible = snapshots.filter(|snapshot| is_visible(snapshot));
    visible.map(|it| SnapshotName::of(it).to_string()).collect()
}

impl Losses {
    fn new(store: &Store, Survey { table, tally, .. }: &Survey) -> Self {
        let has_readers = table.live().next().is_some();
        let lost = tally.lost.iter().filter(|_| has_readers);
        let ranges: Vec<_> = lost
            .map(|chunks| store.bytes_of(chunks.clone()))
            .map(|bytes| ByteRange {
                start: bytes.start,
                length: bytes.end - bytes.start,
            })
            .collect();

        let cursor = store.summary.revert_cursor.map(|cursor| cursor.0);
        let held_at = cursor.filter(|_| table.has_revert()).and_then(|cursor| {
            let ahead = tally.lost.iter().find(|chunks| chunks.end > cursor)?;
            Some(ahead.start.max(cursor))
        });
        let byte = |chunk| store.bytes_of(chunk..chunk).start;
        Self {
            snapshots: names(table.casualties.iter()),
            unnamed_snapshots: table.lacks_snapshots,
            ranges_in: names(table.live().filter(|_| !ranges.is_empty())),
            ranges,
            revert_abandoned_at: cursor.filter(|_| !table.has_revert()).map(byte),
            revert_held_at: held_at.map(byte),
            revert_in_doubt: store.lost_commits,
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Report {
    pub(super) fn new(store: &Store, survey: &Survey) -> Self {
        let (faults, more_faults) = store.faults.listed();
        let bytes = |chunks: u64| chunks.saturating_mul(store.chunk_bytes());
        Self {
            faults,
            more_faults,
            lost: Losses::new(store, survey),
            snapshots: names(survey.table.snapshots.values()).len() as u64,
            entries: survey.tally.entries,
            data_used_bytes: bytes(survey.used_chunks),
            metadata_used_bytes: u64::from(store.summary.used_pages()) * BLOCK_SIZE as u64,
            unreadable_bytes: bytes(survey.tally.chunks_lost_before),
            bad_copies: store.log.bad_copies.borrow().iter().copied().collect(),
        }
    }

    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
    }
}

impl Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut lines = Vec::new();
        lines.extend(self.snapshots.iter().map(|name| format!("snapshot {name}")));
        if self.unnamed_snapshots {
            lines.push("any snapshot that is no longer listed; its name is gone too".to_owned());
        }
        for ByteRange { start, length } in &self.ranges {
            let (end, size) = (start + length, size::human(*length));
            let snapshots = self.ranges_in.join(", ");
            lines.push(format!("bytes {start}..{end} ({size}) of {snapshots}"));
        }
        if let Some(byte) = self.revert_abandoned_at {
            lines.push(format!(
                "the revert in progress: the origin is reverted up to byte {byte}, and mixed beyond"
            ));
        }
        if let Some(byte) = self.revert_held_at {
            lines.push(format!(
                "the origin's lost ranges from byte {byte} on; its revert waits until they are written"
            ));
        }
        if self.revert_in_doubt {
            lines.push("any revert that began lately, which leaves the origin mixed".to_owned());
        }
        if lines.is_empty() {
            lines.push("nothing".to_owned());
        }
        write!(f, "lost: {}", lines.join("\nlost: "))
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for fault in &self.faults {
            writeln!(f, "fault: {fault}")?;
        }
        if self.more_faults {
            writeln!(f, "fault: and more")?;
        }
        if !self.is_sound() {
            return self.lost.fmt(f);
        }
        write!(
            f,
            "sound: {}, {} of data, {} of metadata",
            count(self.snapshots, "snapshot"),
            size::human(self.data_used_bytes),
            size::human(self.metadata_used_bytes)
        )?;
        if !self.lost.snapshots.is_empty() {
            write!(f, "; every snapshot is lost, since {}", loss::CAUSE)?;
        }
        if !self.bad_copies.is_empty() {
            let blocks = count(self.bad_copies.len() as u64, "block");
            write!(
                f,
                "; one copy is bad of {blocks}, which `vpsnap scrub` rewrites"
            )?;
        }
        match self.unreadable_bytes {
            0 => Ok(()),
            bytes => write!(f, "; {} unreadable since a repair", size::human(bytes)),
        }
    }
}
