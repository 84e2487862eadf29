// SPDX-License-Identifier: GPL-2.0

//! Deletes the snapshots that retention does not keep.

use anyhow::Result;
use jiff::Zoned;
use vpsnap_engine::engine::{versions::Kind, Command, Error};

use super::{
    delete::lock_deletion,
    retention::{protections, Rules, Verdict},
    Volume,
};
use crate::{
    mapper::Lock,
    text::{engine_error, SnapshotName},
};

/// Held by `prune` throughout, and by `send` until its views show what it is using. It is taken
/// before any other lock.
pub fn lock_pruning(volume: &Volume) -> Lock {
    Lock::wait(&format!("prune-{}", volume.table.metadata))
}

/// What a prune did. Exactly the snapshots without a reason were deleted, also after a failure.
pub struct Pruned {
    pub verdicts: Vec<Verdict>,
    pub outcome: Result<()>,
}

/// What a prune would do now.
pub fn plan_prune(volume: &Volume, rules: &Rules, prefix: &str) -> Result<Vec<Verdict>> {
    volume.tidy();
    let mut lines = volume.list()?;
    // A view outlasts its reader by a moment, in which it must not protect its source.
    if lines.iter().any(|line| line.snapshot.kind == Kind::View) {
        let mut devices = volume.snapshot_devices()?;
        devices.retain(|(_, device)| device.open_count > 0);
        let is_read = |tag| devices.iter().any(|device| device.0 == tag);
        lines.retain(|line| line.snapshot.kind != Kind::View || is_read(line.snapshot.tag));
    }
    Ok(rules.judge(&lines, prefix, &Zoned::now()))
}

/// Deletes oldest first, and stops at the first failure.
pub fn prune(volume: &Volume, rules: &Rules, prefix: &str) -> Result<Pruned> {
    let _locks = (lock_pruning(volume), lock_deletion(volume));
    let mut verdicts = plan_prune(volume, rules, prefix)?;
    let mut outcome = Ok(());
    for verdict in verdicts.iter_mut().filter(|it| it.reasons.is_empty()) {
        if outcome.is_err() {
            verdict.reasons.push("not reached");
        } else {
            outcome = delete_unless_wanted(volume, verdict);
            verdict.reasons.extend(outcome.is_err().then_some("failed"));
        }
    }
    Ok(Pruned { verdicts, outcome })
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
