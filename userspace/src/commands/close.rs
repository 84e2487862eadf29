// SPDX-License-Identifier: GPL-2.0

//! `vpsnap close`.

use anyhow::{Context, Result};

use crate::{
    address::VolumeName,
    disk,
    dm::{Dm, Mapping},
    lock::Lock,
    output,
    volume::{name_lock, Volume},
};

/// Removes a volume's devices, or none of them if one is in use.
pub fn close(name: &VolumeName) -> Result<()> {
    let dm = Dm::if_loaded()?;
    let _name_lock = Lock::wait(&name_lock(name));
    if let Some(dm) = dm {
        if let Some(half_open) = dm.by_name(name.as_str())?.filter(Mapping::is_leftover) {
            return dm.remove(&half_open);
        }
    }
    let volume = Volume::open(name)?;
    let lock = volume.lock_devices()?;
    volume.clear_leftovers(&lock)?;
    let reverting = volume.status().is_ok_and(|status| status.revert.is_some());

    // The origin goes last, so that a close that is cut short can be run again.
    let mut devices: Vec<_> = volume
        .snapshot_devices()?
        .into_iter()
        .map(|device| device.1)
        .collect();
    devices.push(volume.mapping.clone());
    volume
        .remove_together(&devices)
        .with_context(|| format!("cannot close {name}"))?;
    if reverting {
        output::note(format_args!(
            "{name} was closed in mid-revert: the raw origin {} is not whole yet, so do not use \
             it; the revert goes on at the next `vpsnap open`",
            disk::path_of(volume.table.origin).display()
        ));
    }
    Ok(())
}
