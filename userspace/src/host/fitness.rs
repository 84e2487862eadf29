// SPDX-License-Identifier: GPL-2.0

//! Compares a line of vpsnaptab with the devices that are there. One that is absent may come later.

use std::{fs, path::Path};

use anyhow::{bail, Result};
use rustix::fs::{major, minor, stat};
use vpsnap_engine::protocol::DeviceNumber;

use super::{device_name::DeviceName, layer::Layer, tab::Entry};
use crate::block::{mount_point, path_of, sysfs, Access, Disk, Identity};

/// Fails if the line could never open.
pub fn check(entry: &Entry) -> Result<()> {
    for device in entry.devices() {
        if let DeviceName::Path(path) = device {
            require_disk(&path)?;
        }
    }
    let DeviceName::Path(origin) = &entry.origin else {
        return Ok(());
    };
    // An open volume has shown that they are right, and its disks may be stalled.
    if layer_of(origin).is_some_and(|layer| layer.is_member()) {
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

fn layer_of(path: &Path) -> Option<Layer> {
    Layer::at(&sysfs(Identity::of(path).ok()?.number()?))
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
        Ok(_) if Identity::of(path).ok().and_then(Identity::number).is_none() => {
            bail!("{shown} is not a block device")
        }
        _ => Ok(()),
    }
}

/// The raw disk that is mounted on this very folder.
fn mounted_on(folder: &Path) -> Option<DeviceNumber> {
    let device = stat(folder).ok()?.st_dev;
    let number = DeviceNumber {
        major: major(device),
        minor: minor(device),
    };
    let place = fs::canonicalize(folder).ok()?;
    let is_raw = Layer::at(&sysfs(number))?.role().is_none();
    (is_raw && Path::new(&mount_point(number)?) == place).then_some(number)
}
