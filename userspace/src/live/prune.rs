// SPDX-License-Identifier: GPL-2.0

//! Deletes the snapshots that retention does not keep.

use std::collections::HashMap;

use anyhow::Result;
use jiff::Zoned;
use vpsnap_engine::{
    engine::{
        versions::{Kind, Made, Snapshot},
        Command, Error,
    },
    protocol::ListingLine,
};

use super::{
    delete::lock_deletion,
    retention::{protections, Rules, Verdict},
    wait, Hold, Volume,
};
use crate::{
    mapper::Lock,
    text::{engine_error, SnapshotName},
};

pub const BASE_OF_REPLICATION: &str = "base of replication";

/// Held by `prune` throughout, and by `send` until its views show what it is using. It is taken
/// before any other lock.
pub fn lock_pruning(volume: &Volume) -> Lock {
    Lock::wait(&format!("prune-{}", volume.table.metadata))
}

pub struct Request<'a> {
    pub rules: Rules,
    pub prefix: &'a str,
    /// Stop once this percentage of the data area is free.
    pub until_free: Option<u8>,
    /// Leave alone the snapshots that were taken here.
    pub only_received: bool,
    /// For a plan: snapshots to count as if they had arrived.
    pub expected: &'a [ListingLine],
}

/// When a snapshot was received, if that was noted because its sender's date is not to be trusted.
pub(super) fn arrival(snapshot: &Snapshot) -> Option<u64> {
    Some(snapshot.progress).filter(|&it| it != 0 && snapshot.made == Made::Received)
}

/// The date that the rules go by.
pub fn retention_date(snapshot: &Snapshot) -> u64 {
    arrival(snapshot).unwrap_or(snapshot.created)
}

pub struct Plan {
    pub verdicts: Vec<Verdict>,
    /// The sectors by which it misses `until_free`.
    pub lacking: u64,
}

/// What a prune did. Exactly the snapshots without a reason were deleted, also after a failure.
pub struct Pruned {
    pub plan: Plan,
    pub outcome: Result<()>,
}

/// What a prune would do now.
pub fn plan_prune(volume: &Volume, request: &Request<'_>) -> Result<Plan> {
    volume.tidy();
    let mut lines = volume.list()?;
    // A view outlasts its reader by a moment, in which it must not protect its source.
    if lines.iter().any(|line| line.snapshot.kind == Kind::View) {
        let mut devices = volume.snapshot_devices()?;
        devices.retain(|(_, device)| device.open_count > 0);
        let is_read = |tag| devices.iter().any(|device| device.0 == tag);
        lines.retain(|line| line.snapshot.kind != Kind::View || is_read(line.snapshot.tag));
    }
    lines.retain(|ListingLine { snapshot, .. }| {
        !request.only_received || snapshot.kind != Kind::Snapshot || snapshot.made == Made::Received
    });
    lines.extend(request.expected);
    let mut dates = HashMap::new();
    for ListingLine { snapshot, .. } in &mut lines {
        dates.insert(snapshot.serial, snapshot.created);
        snapshot.created = retention_date(snapshot);
    }
    let mut verdicts = request.rules.judge(&lines, request.prefix, &Zoned::now());
    let holds = volume.holds()?;
    for Verdict { line, reasons } in &mut verdicts {
        line.snapshot.created = dates[&line.snapshot.serial];
        let is_base = |hold: &Hold| hold.is_on(&line.snapshot) && hold.base().is_some();
        reasons.extend(holds.iter().any(is_base).then_some(BASE_OF_REPLICATION));
    }
    let lacking = match request.until_free {
        Some(percent) => spare_what_fits(volume, &mut verdicts, percent)?,
        None => 0,
    };
    Ok(Plan { verdicts, lacking })
}

/// Keeps the snapshots that need not go for `percent` to be free, and tells how many sectors are
/// still lacking. They go in the order in which a full store would give them up.
fn spare_what_fits(volume: &Volume, verdicts: &mut [Verdict], percent: u8) -> Result<u64> {
    wait::for_sweep(volume)?;
    let status = volume.status()?;
    let allowed = status.data_sectors * u64::from(100 - percent) / 100;
    let excess = status.data_used_sectors.saturating_sub(allowed);

    let mut doomed: Vec<_> = (verdicts.iter_mut())
        .filter(|it| it.reasons.is_empty() && it.line.snapshot.leaf.is_ok())
        .collect();
    doomed.sort_by_key(|it| it.line.snapshot.priority);
    let tags: Vec<_> = doomed.iter().map(|it| it.line.snapshot.tag).collect();
    // Snapshots share space, so only a set has a price. Each costs a pass over the metadata.
    let (mut least, mut most) = (0, if excess == 0 { 0 } else { tags.len() });
    let lacking = excess.saturating_sub(volume.predict(&tags[..most])?);
    while lacking == 0 && least < most {
        let middle = least.midpoint(most);
        match volume.predict(&tags[..middle])? >= excess {
            true => most = middle,
            false => least = middle + 1,
        }
    }
    (doomed[most..].iter_mut()).for_each(|it| it.reasons.push("fits"));
    Ok(lacking)
}

/// Deletes oldest first, and stops at the first failure.
pub fn prune(volume: &Volume, request: &Request<'_>) -> Result<Pruned> {
    let _locks = (lock_pruning(volume), lock_deletion(volume));
    let mut plan = plan_prune(volume, request)?;
    let mut outcome = Ok(());
    for verdict in plan.verdicts.iter_mut().filter(|it| it.reasons.is_empty()) {
        if outcome.is_err() {
            verdict.reasons.push("not reached");
        } else {
            outcome = delete_unless_wanted(volume, verdict);
            verdict.reasons.extend(outcome.is_err().then_some("failed"));
        }
    }
    Ok(Pruned { plan, outcome })
}

/// A long prune gives others time to hold, rename or activate a snapshot, so it looks again.
fn delete_unless_wanted(volume: &Volume, verdict: &mut Verdict) -> Result<()> {
    let snapshot = &verdict.line.snapshot;
    match volume.look_up(SnapshotName::of(snapshot))? {
        Some(now) if now.snapshot.serial == snapshot.serial => {
            verdict.reasons.extend(protections(&now))
        }
        _ => verdict.reasons.push("changed meanwhile"),
    }
    if verdict.reasons.is_empty() {
        match volume.change(volume.address(snapshot), Command::Delete(snapshot.tag)) {
            Err(error) if engine_error(&error) == Some(Error::Active) => {
                verdict.reasons.push("active")
            }
            outcome => outcome?,
        }
    }
    Ok(())
}
