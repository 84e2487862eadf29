// SPDX-License-Identifier: GPL-2.0

//! Room in the root's store for going back.

use anyhow::{ensure, Result};
use itertools::Itertools;
use vpsnap_engine::engine::{format::Policy, versions::Snapshot, Command, Status};

use super::report::tell;
use crate::{
    live::{wait, Volume},
    text::{is_visible, size, SnapshotName},
};

/// The module keeps a fiftieth of the store for the origin, and at most this.
const MOST_RESERVED: u64 = 1 << 30;
/// What a system writes until someone can log in and delete snapshots.
const FOR_A_BOOT: u64 = 64 << 20;

pub(super) fn free_bytes(status: &Status) -> u64 {
    size::bytes(status.data_sectors.saturating_sub(status.data_used_sectors))
}

fn is_spare(snapshot: &Snapshot) -> bool {
    is_visible(snapshot) && snapshot.leaf.is_ok() && !snapshot.is_held()
}

/// What giving up every snapshot that is not held would free.
pub(super) fn spare_bytes(volume: &Volume) -> Result<u64> {
    let all = volume.list()?.into_iter().map(|line| line.snapshot);
    let tags = all.filter(is_spare).map(|it| it.tag).collect_vec();
    volume.predict(&tags).map(size::bytes)
}

/// Fails unless the present state can be kept beside this snapshot.
pub(super) fn require_for_revert(volume: &Volume, snapshot: &Snapshot) -> Result<()> {
    wait::for_sweep(volume)?;
    let (needed, free) = (
        volume.bytes_to_revert(snapshot)?,
        free_bytes(&volume.status()?),
    );
    ensure!(
        needed <= free,
        "keeping the present state takes {}, and the store has {} free; delete other snapshots",
        size::human(needed),
        size::human(free)
    );
    Ok(())
}

/// A clone's writes evict nothing. So this gives up what the system's own writes would, except for
/// `chosen`, and only if that is enough. `to_carry` bytes are written before the clone starts.
pub(super) fn make_for_clone(volume: &Volume, chosen: &Snapshot, to_carry: u64) -> Result<()> {
    wait::for_sweep(volume)?;
    let status = volume.status()?;
    let (total, free) = (size::bytes(status.data_sectors), free_bytes(&status));
    let least = MOST_RESERVED.min(total / 50).saturating_add(to_carry);
    let missing = (least + FOR_A_BOOT.min(total / 10)).saturating_sub(free);
    if missing == 0 {
        return Ok(());
    }
    let may_go = |it: &Snapshot| {
        is_spare(it) && it.tag != chosen.tag && status.settings.when_full == Policy::Evict
    };
    let all = volume.list()?.into_iter().map(|line| line.snapshot);
    let victims = (all
        .filter(may_go)
        .sorted_by_key(|it| (it.priority, it.serial)))
    .collect_vec();
    let tags = victims.iter().map(|it| it.tag).collect_vec();
    let is_too_few = |&count: &usize| {
        (volume.predict(&tags[..count])).map_or(true, |sectors| size::bytes(sectors) < missing)
    };
    let too_few = (0..=tags.len()).collect_vec().partition_point(is_too_few);
    let Some(victims) = victims.get(..too_few) else {
        ensure!(free > least, "the store has no room for a clone");
        return Ok(());
    };
    for victim in victims {
        volume.change(volume.address(victim), Command::Delete(victim.tag))?;
    }
    let names = victims.iter().map(SnapshotName::of).join(", ");
    tell(format_args!(
        "the store was full, so these snapshots have been given up for the clone: {names}."
    ));
    wait::for_sweep(volume)
}
