// SPDX-License-Identifier: GPL-2.0

//! Mounting a snapshot for everyone to see, and unmounting it.

use std::{fs, path::Path};

use anyhow::{bail, ensure, Context, Result};
use rustix::{
    fs::mkdirat,
    io::Errno,
    mount::{unmount, UnmountFlags},
};
use vpsnap_engine::protocol::DeviceNumber;

use super::{image::Mounter, node::Node, place::Place};
use crate::{
    block::{with_those_beneath_auxiliary, AUXILIARY_PREFIX},
    host::Mount,
    live::Volume,
    mapper::{self, Dm, Mapping},
    text::{printable, SnapshotAddress},
};

/// Mounts a snapshot on a folder, which is made if need be. Its devices go when it is unmounted.
pub fn mount(address: &SnapshotAddress, folder: &Path, is_writable: bool) -> Result<()> {
    let volume = Volume::open(&address.volume)?;
    let snapshot = volume.find_whole(address.snapshot)?.snapshot;
    let mounter = Mounter::new(&volume);
    let place = Place::of(folder)?;
    place.require_clear_way()?;
    let image = match is_writable {
        true => mounter.writable(&snapshot)?,
        false => mounter.snapshot(&snapshot)?,
    };
    let mut on = Node::of(&place.folder)?;
    for name in &place.rest {
        if on.child(name)?.is_none() {
            let made = mkdirat(&on, name, 0o755.into());
            made.with_context(|| format!("cannot make {}", printable(folder)))?;
        }
        on = on.again(name.as_ref())?;
    }
    if !on.is_folder() {
        on = Place::of_existing(folder)?.1;
        ensure!(on.is_folder(), "{} is not a folder", printable(folder));
    }
    on.cover_with(&image.mount.root)
        .with_context(|| format!("cannot mount {address} on {}", printable(folder)))
}

/// Unmounts the snapshot that is mounted on a folder.
pub fn unmount_folder(folder: &Path) -> Result<()> {
    mapper::require_root()?;
    let shown = printable(folder);
    let folder = fs::canonicalize(folder).with_context(|| shown.clone())?;
    let mount = Mount::holding(&folder).filter(|it| it.target == folder);
    let mount = mount.with_context(|| format!("nothing is mounted on {shown}"))?;
    let is_snapshot = |it: &Mapping| it.table().is_some_and(|table| table.tag.is_some());
    ensure!(
        devices_under(mount.device()).iter().any(is_snapshot),
        "what is mounted on {shown} is not a snapshot; `umount` unmounts that"
    );
    take_down(&mount)
}

/// Unmounts a snapshot wherever it is mounted. Nowhere is no error.
pub fn unmount_snapshot(address: &SnapshotAddress) -> Result<()> {
    let volume = Volume::open(&address.volume)?;
    let serial = volume.find(address.snapshot)?.snapshot.serial;
    let mut devices = volume.devices_by_serial(&volume.list()?)?;
    let devices = devices.remove(&serial).unwrap_or_default();
    let is_its = |it: &Mapping| devices.iter().any(|own| own.number == it.number);
    for mount in Mount::all().iter().rev() {
        if devices_under(mount.device()).iter().any(is_its) {
            let topmost = Mount::holding(&mount.target);
            ensure!(
                topmost.as_ref() == Some(mount),
                "something else is mounted over {address} on {}; unmount that first",
                printable(&mount.target)
            );
            take_down(mount)?;
        }
    }
    let mut left = volume.devices_by_serial(&volume.list()?)?;
    let left = left.remove(&serial).unwrap_or_default();
    ensure!(
        !left.iter().any(Mapping::is_for_mount),
        "{address} is still in use by another vpsnap command, in another mount namespace, or \
         after `umount --lazy`"
    );
    Ok(())
}

/// The dm devices that a mount may keep, topmost first.
fn devices_under(mounted: Option<DeviceNumber>) -> Vec<Mapping> {
    let numbers = mounted.into_iter().flat_map(with_those_beneath_auxiliary);
    numbers.filter_map(Mapping::of).collect()
}

pub(super) fn take_down(mount: &Mount) -> Result<()> {
    let (devices, shown) = (devices_under(mount.device()), printable(&mount.target));
    match unmount(&mount.target, UnmountFlags::NOFOLLOW) {
        Err(Errno::BUSY) => bail!("{shown} is {}", mount.user()?.unwrap_or("in use".into())),
        outcome => outcome.with_context(|| format!("cannot unmount {shown}"))?,
    }
    let dm = Dm::loading()?;
    let goes_by_itself = |it: &&Mapping| it.is_private() || it.uuid.starts_with(AUXILIARY_PREFIX);
    (devices.iter().filter(goes_by_itself)).for_each(|it| dm.hasten_removal(it));
    Ok(())
}
