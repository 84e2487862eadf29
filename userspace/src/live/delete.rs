// SPDX-License-Identifier: GPL-2.0

//! Deleting snapshots by name.

use std::collections::BTreeMap;

use anyhow::Result;
use log::warn;
use vpsnap_engine::{
    engine::{versions::Snapshot, Command, Tag},
    protocol::ListingLine,
};

use super::Volume;
use crate::{
    mapper::{Lock, Mapping},
    text::{ErrorKind, SnapshotAddress, SnapshotName},
};

/// Keeps other commands from deleting, so that a tag that was looked up cannot pass to another
/// snapshot. Its holders wait for nothing but their deletes.
pub fn lock_deletion(volume: &Volume) -> Lock {
    Lock::wait(&format!("delete-{}", volume.name.as_str()))
}

/// Tells `on_deleted` of each snapshot once it is gone.
pub fn delete(
    volumes: &[(Volume, Vec<SnapshotName>)],
    mut on_deleted: impl FnMut(SnapshotAddress, &Snapshot),
) -> Result<()> {
    volumes.iter().for_each(|(volume, _)| volume.tidy());
    let locks: Vec<_> = volumes
        .iter()
        .map(|(volume, _)| lock_deletion(volume))
        .collect();
    let mut doomed = Vec::new();
    for ((volume, names), lock) in volumes.iter().zip(&locks) {
        let holds = volume.holds()?;
        for line in resolve(volume, names)?.into_values() {
            require_inactive(volume, &line)?;
            let is_held = holds.iter().any(|hold| hold.is_on(&line.snapshot));
            doomed.push((volume, line.snapshot, is_held.then_some(lock)));
        }
    }
    for (volume, snapshot, lock_if_held) in &doomed {
        if let Some(lock) = lock_if_held {
            for hold in volume.drop_holds(lock, |hold| hold.is_on(snapshot))? {
                let (address, reason) = (volume.address(snapshot), hold.reason());
                warn!("{address} had a hold ({reason}); the next `replicate` may send everything");
            }
        }
        volume.change(volume.address(snapshot), Command::Delete(snapshot.tag))?;
        on_deleted(volume.address(snapshot), snapshot);
    }
    Ok(())
}

/// The named snapshots, each once.
pub fn resolve(volume: &Volume, names: &[SnapshotName]) -> Result<BTreeMap<Tag, ListingLine>> {
    // A tag cannot be looked up singly, so one listing serves them all.
    let has_tags = names
        .iter()
        .any(|name| matches!(name, SnapshotName::Tag(_)));
    let listed = if has_tags { volume.list()? } else { Vec::new() };
    let find = |&name: &SnapshotName| {
        let known = listed.iter().find(|line| name.matches(&line.snapshot));
        let line = known.copied().map_or_else(|| volume.find(name), Ok)?;
        Ok((line.snapshot.tag, line))
    };
    names.iter().map(find).collect()
}

fn require_inactive(volume: &Volume, line: &ListingLine) -> Result<()> {
    if !line.active {
        return Ok(());
    }
    let address = volume.address(&line.snapshot);
    volume.tidy();
    if volume.find(address.snapshot)?.active {
        let is_mounted = volume.users_of(line)?.iter().any(Mapping::is_for_mount);
        let command = if is_mounted { "umount" } else { "deactivate" };
        let advice = format!("run `vpsnap {command} {address}` first");
        return Err(ErrorKind::Busy.saying(format!("{address} is active; {advice}")));
    }
    Ok(())
}
