// SPDX-License-Identifier: GPL-2.0

//! Closing a volume.

use anyhow::{ensure, Context, Result};
use log::warn;
use vpsnap_engine::engine::{State, Status};

use super::{file::HeldFile, guard, name_lock, pinned, Volume};
use crate::{
    block::{path_of, Access, Disk},
    mapper::{Dm, Lock, Mapping},
    text::VolumeName,
};

/// What to do with a raw origin that is left in mid-revert.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HalfReverted {
    /// Keep it from being mounted.
    Guard,
    /// Let go of it, so that a shutdown can take down the devices beneath.
    Release,
}

/// Removes a volume's devices, or none of them if one is in use.
pub fn close(name: &VolumeName) -> Result<()> {
    close_with(name, HalfReverted::Guard)
}

/// Like [`close`], with a choice for a raw origin in mid-revert.
pub fn close_with(name: &VolumeName, half_reverted: HalfReverted) -> Result<()> {
    let Some(Unfinished {
        volume,
        guard,
        _file,
    }) = take_down(name, half_reverted)?
    else {
        return Ok(());
    };
    let guarded = guard.map_or(String::new(), |guard| {
        format!(
            ". Until then the disk is kept busy; to detach it, first run `dmsetup remove {}`",
            guard.name
        )
    });
    warn!(
        "{name} was closed in mid-revert: the raw origin {} is not whole yet, so do not use it; \
         to finish the revert, run {} and `vpsnap close --wait {name}`{guarded}",
        path_of(volume.table.origin).display(),
        volume.open_command()
    );
    Ok(())
}

/// A volume that was closed in mid-revert.
struct Unfinished {
    volume: Volume,
    guard: Option<Mapping>,
    _file: HeldFile,
}

fn take_down(name: &VolumeName, half_reverted: HalfReverted) -> Result<Option<Unfinished>> {
    let dm = Dm::if_loaded()?;
    let _name_lock = Lock::wait(&name_lock(name));
    if let Some(dm) = dm {
        dm.tidy_auxiliaries();
        let has_no_store = |it: &Mapping| it.is_leftover() || it.is_bypass();
        if let Some(device) = dm.by_name(name.as_str())?.filter(has_no_store) {
            return dm.remove(&device).map(|()| None);
        }
    }
    let volume = Volume::open(name)?;
    let lock = volume.lock_devices()?;
    volume.clear_leftovers(&lock)?;
    let reverting = volume
        .status()
        .ok()
        .filter(|status| status.revert.is_some());

    volume.watch_landmarks();

    // The origin goes last, so that a close that is cut short can be run again.
    let snapshots = volume.snapshot_devices()?.into_iter();
    let mut devices: Vec<_> = snapshots.map(|device| device.1).collect();
    if volume.mapping.pinned_as().is_some() {
        // No guard could keep the logical volume from being mounted.
        ensure!(
            reverting.is_none() || half_reverted == HalfReverted::Release,
            "{name} is being reverted; run `vpsnap close --wait {name}`"
        );
        return (volume.dm.require_unused(&volume.mapping))
            .and_then(|()| volume.remove_together(&devices))
            .and_then(|()| pinned::release(&volume.dm, &volume.name))
            .map(|()| None)
            .with_context(|| format!("cannot close {name}"));
    }
    devices.push(volume.mapping.clone());
    // The guard comes first, so that the raw origin is at no moment free.
    let guard = (reverting.is_some() && half_reverted == HalfReverted::Guard)
        .then(|| guard::place(&volume))
        .transpose()?;
    let _file = volume.hold_file()?;
    let removed = volume.remove_together(&devices);
    let unfinished = removed.is_ok() && reverting.is_some_and(|then| !has_ended(&volume, &then));
    if guard.is_none() || !unfinished {
        guard::lift(&volume.dm, volume.table.origin)?;
    }
    removed.with_context(|| format!("cannot close {name}"))?;
    Ok(unfinished.then_some(Unfinished {
        volume,
        guard,
        _file,
    }))
}

/// Whether a revert ended just as its volume closed. Only a clean close records that.
fn has_ended(closed: &Volume, before: &Status) -> bool {
    let superblock = || Disk::open(&path_of(closed.table.metadata), Access::Read)?.superblock();
    before.state != State::Failed
        && superblock().is_ok_and(|superblock| {
            superblock.open_on.is_none() && superblock.checkpoint.summary.revert_cursor.is_none()
        })
}
