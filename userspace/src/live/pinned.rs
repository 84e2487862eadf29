// SPDX-License-Identifier: GPL-2.0

//! Volumes that take the place of a logical volume's table, while its filesystem stays mounted.
//!
//! LVM's table moves to a hidden device beneath, which is the raw origin and has the volume's name
//! in its UUID. `/dev/mapper/VOL` is a link to the logical volume.

use std::{fs, os::unix::fs::symlink, path::Path};

use anyhow::{bail, ensure, Context, Result};
use vpsnap_engine::protocol::{DeviceNumber, Table, TargetKind, PINNED_ORIGIN};

use super::{devices_lock, name_lock, Open, Volume};
use crate::{
    block::{
        attribute, holders_of, kernel_name, number_of, path_of, slaves_of, Access, BENEATH_PREFIX,
    },
    mapper::{self, Dm, Lock, Mapping, Segment},
    store::{file::OnOrigin, inspect, loss},
    text::VolumeName,
};

pub fn is_logical_volume(device: DeviceNumber) -> bool {
    attribute(device, "dm/uuid").is_some_and(|uuid| uuid.starts_with("LVM-"))
}

/// The device, if it is a logical volume whose table can be copied. One that rests on another, as
/// during a pvmove, has a state that LVM is still going to change.
pub fn candidate(device: DeviceNumber) -> Option<Mapping> {
    let is_simple =
        is_logical_volume(device) && !slaves_of(device).into_iter().any(is_logical_volume);
    Mapping::of(device).filter(|it| is_simple && it.is_plain() && !it.read_only)
}

fn beneath(dm: &Dm, name: &VolumeName) -> Result<Option<Mapping>> {
    dm.by_uuid(&format!("{BENEATH_PREFIX}{name}"))
}

/// The logical volume that is open as this volume.
pub(super) fn find(dm: &Dm, name: &VolumeName) -> Result<Option<Mapping>> {
    let holders = beneath(dm, name)?.map_or(Vec::new(), |it| holders_of(it.number));
    let mut holders = holders.into_iter().filter_map(Mapping::of);
    Ok(holders.find(|it| it.table().is_some_and(|table| table.tag.is_none())))
}

/// Opens a volume in place of its origin, a [`candidate`]. I/O pauses, and none fails.
pub fn open(request: &Open) -> Result<()> {
    let (dm, name) = (Dm::with_module()?, &request.volume);
    let _name_lock = Lock::wait(&name_lock(name));
    ensure!(find(&dm, name)?.is_none(), "{name} is open already");
    clear(&dm, name)?;

    if let Err(error) = swap(&dm, request) {
        // A failed resume leaves the device suspended, and only a working table ends that.
        release(&dm, name).with_context(|| format!("{error:#}; nor could that be undone"))?;
        return Err(error);
    }
    let volume = Volume::open(name)?;
    volume.watch_landmarks();
    link(&volume)
}

fn swap(dm: &Dm, request: &Open) -> Result<()> {
    let (name, origin) = (&request.volume, &request.origin);
    let logical = (number_of(origin).and_then(candidate))
        .with_context(|| format!("{} is not linear or striped", origin.display()))?;
    let (lines, uuid) = (logical.segments.clone(), format!("{BENEATH_PREFIX}{name}"));
    let raw = dm
        .create_with(&format!("vpsnap-beneath-{name}"), &uuid, lines, false)?
        .number;

    let file = request.paths.file_on_origin()?;
    let file = file.map(|path| OnOrigin::beneath(origin, raw, path));
    let paths = (request.paths).attached_with(&path_of(raw), file.transpose()?)?;
    let store = number_of(paths.store_device()).context("the store is not there")?;
    let _devices_lock = Lock::wait(&devices_lock(store));
    let id = paths
        .open(Access::ReadExclusive)?
        .metadata
        .superblock()?
        .store;
    if loss::recorded(id)?.is_some() {
        inspect::settle_loss(&paths.open(Access::WriteExclusive)?, false)?;
    }
    let mut table = Table {
        origin: raw,
        metadata: store,
        data: store,
        tag: None,
        options: request.options,
    };
    table.options.no_discard_passdown |= paths.has_loop();
    dm.load(&logical, &[line(&logical, PINNED_ORIGIN, table)])?;
    ensure!(
        Mapping::of(logical.number).is_some_and(|now| now.segments == logical.segments),
        "LVM has just changed its table"
    );
    dm.resume(&logical)
}

fn line(logical: &Mapping, target: &str, table: Table<DeviceNumber>) -> Segment {
    Segment {
        start: 0,
        sectors: logical.sectors(),
        target: target.to_owned(),
        arguments: table.to_string(),
    }
}

/// Makes `/dev/mapper/VOL`, unless udev has.
pub(super) fn link(volume: &Volume) -> Result<()> {
    let (link, number) = (mapper::path(volume.name.as_str()), volume.mapping.number);
    if number_of(&link) == Some(number) || find(&volume.dm, &volume.name)?.is_none() {
        return Ok(());
    }
    let _ = fs::remove_file(&link);
    match symlink(Path::new("..").join(kernel_name(number)), &link) {
        Err(_) if number_of(&link) == Some(number) => Ok(()),
        outcome => outcome.with_context(|| format!("cannot make {}", link.display())),
    }
}

/// Gives the logical volume LVM's table back, in use or not. The caller holds the name's lock.
pub(super) fn release(dm: &Dm, name: &VolumeName) -> Result<()> {
    if let (Some(logical), Some(hidden)) = (find(dm, name)?, beneath(dm, name)?) {
        // Only this target may follow a pinned one. It counts even if its store fails to start.
        let unpinned = logical
            .table()
            .map(|it| line(&logical, TargetKind::Origin.name(), it));
        dm.load(&logical, unpinned.as_slice())?;
        let _ = dm.resume(&logical);
        dm.replace_table(&logical, &hidden.segments)?;
    }
    clear(dm, name)
}

/// Removes what a killed command or `lvchange -an` has left of a volume that is not open. The caller
/// holds the name's lock.
pub(super) fn clear(dm: &Dm, name: &VolumeName) -> Result<()> {
    let Some(hidden) = beneath(dm, name)? else {
        return Ok(());
    };
    for holder in holders_of(hidden.number)
        .into_iter()
        .filter_map(Mapping::of)
    {
        if holder.table().is_some() {
            bail!("{} still uses {}", holder.name, hidden.name);
        }
        // It may have a table that was loaded and never resumed.
        if is_logical_volume(holder.number) {
            dm.drop_loaded_table(&holder)?;
        }
    }
    dm.tidy_auxiliaries();
    let link = mapper::path(name.as_str());
    if link.is_symlink() && dm.by_name(name.as_str())?.is_none() {
        // udev may be quicker.
        let _ = fs::remove_file(link);
    }
    beneath(dm, name)?.map_or(Ok(()), |hidden| dm.remove(&hidden))
}

/// Closes a pinned volume without snapshots, while its filesystem stays mounted.
pub fn close_in_use(name: &VolumeName) -> Result<()> {
    let _name_lock = Lock::wait(&name_lock(name));
    let volume = Volume::open(name)?;
    let lock = volume.lock_devices()?;
    volume.clear_leftovers(&lock)?;
    ensure!(
        volume.status()?.revert.is_none() && volume.snapshot_devices()?.is_empty(),
        "{name} is being reverted or has an active snapshot"
    );
    release(&volume.dm, name)
}
