// SPDX-License-Identifier: GPL-2.0

//! Compares a line of vpsnaptab with the devices that are there. One that is absent may come later.

use std::{fs, path::Path};

use anyhow::{bail, Result};
use rustix::fs::stat;
use vpsnap_engine::protocol::DeviceNumber;

use super::{device_name::DeviceName, layer, tab::Entry};
use crate::{
    block::{mount_point, number_of, path_of, split_number, sysfs, Access, Disk, Filesystem},
    mapper,
    store::file::on_origin,
};

/// Fails if the line could never open.
pub fn check(entry: &Entry) -> Result<()> {
    for (column, device) in entry.devices().enumerate() {
        match device {
            DeviceName::Path(path) if column > 0 && path.is_file() => {
                require_elsewhere(entry, &path)?
            }
            DeviceName::Path(path) if entry.is_loop && path.is_file() => {}
            DeviceName::Path(path) => require_disk(&path)?,
            DeviceName::Filesystem(..) => {}
        }
    }
    let DeviceName::Path(origin) = &entry.origin else {
        return Ok(());
    };
    // An open volume has shown that they are right, and its disks may be stalled.
    if number_of(origin).is_some_and(layer::is_member) {
        return Ok(());
    }
    let holds_store = |path| Some(Disk::open(path, Access::Read).ok()?.superblock().is_ok());
    if holds_store(origin) == Some(true) && holds_store(&entry.store) == Some(false) {
        bail!(
            "the origin {} holds a store; are the columns swapped? The origin comes before the store",
            origin.display()
        );
    }
    Ok(())
}

/// A file on the volume itself cannot be reached by its path until the volume is open.
fn require_elsewhere(entry: &Entry, file: &Path) -> Result<()> {
    let mut own = vec![number_of(mapper::path(entry.name.as_str()))];
    if let DeviceName::Path(origin) = &entry.origin {
        own.push(number_of(origin));
    }
    let filesystem = Filesystem::under(file)?;
    if filesystem.devices.iter().any(|&it| own.contains(&Some(it))) {
        let inner = filesystem.within(&fs::canonicalize(file)?);
        bail!(
            "{} is on the origin's own filesystem; spell it {}",
            file.display(),
            on_origin(&inner.unwrap_or("/PATH".into())).display()
        );
    }
    Ok(())
}

fn require_disk(path: &Path) -> Result<()> {
    let shown = path.display();
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => match mounted_on(path) {
            Some(device) => bail!(
                "{shown} is a mount point, not a device; name its disk, {}",
                path_of(device).display()
            ),
            None => bail!("{shown} is a folder, not a device; name the disk, not its mount point"),
        },
        Ok(_) if number_of(path).is_none() => bail!("{shown} is not a block device"),
        _ => Ok(()),
    }
}

/// The raw disk that is mounted on this very folder.
fn mounted_on(folder: &Path) -> Option<DeviceNumber> {
    let number = split_number(stat(folder).ok()?.st_dev);
    let place = fs::canonicalize(folder).ok()?;
    let is_raw = sysfs(number).exists() && layer::role(number).is_none();
    (is_raw && Path::new(&mount_point(number)?) == place).then_some(number)
}
