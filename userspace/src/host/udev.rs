// SPDX-License-Identifier: GPL-2.0

//! What the udev rules ask for. The event arrives in the environment, and an answer is a line
//! `PROPERTY=value`.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use itertools::Itertools;
use vpsnap_engine::protocol::{DeviceNumber, TargetKind};

use super::{
    device_name::{DeviceName, Mark},
    layer, links,
    tab::Tab,
};
use crate::{
    block::{
        kernel_name, mount_point, number_in, number_of, partitions_of, slaves_of, sysfs, whole_disk,
    },
    mapper::Mapping,
    text::{unescape, VolumeName},
};

/// The node of the event's device.
pub fn node() -> Result<PathBuf> {
    let node = env::var_os("DEVNAME").context("this command is for udev to run")?;
    Ok(node.into())
}

/// The device that the kernel calls so, unless it has gone.
fn named(name: &str) -> Option<DeviceNumber> {
    number_in(&Path::new("/sys/class/block").join(name))
}

fn disk() -> Option<DeviceNumber> {
    named(property("DEVPATH").rsplit('/').next()?)
}

pub fn identify() -> Option<String> {
    let disk = disk()?;
    let mut beneath = slaves_of(disk).into_iter();
    let role = match layer::role(disk) {
        Some(TargetKind::Origin) => "origin",
        Some(_) => "snapshot",
        None => {
            beneath.find(|&lower| layer::rests_on(lower) == Some(TargetKind::Snapshot))?;
            return Some("VPSNAP_ROLE=above-snapshot".into());
        }
    };
    // Kept in udev's database, since sysfs has forgotten them when the device is removed.
    let members = beneath.map(kernel_name).join(" ");
    let pinned = pinned_as(disk).map_or(String::new(), |it| format!("\nVPSNAP_PINNED_AS={it}"));
    Some(format!(
        "VPSNAP_ROLE={role}\nVPSNAP_MEMBERS={members}{pinned}"
    ))
}

fn pinned_as(disk: DeviceNumber) -> Option<VolumeName> {
    Mapping::of(disk)?.pinned_as()
}

pub fn membership() -> Result<Option<&'static str>> {
    // A pinned logical volume is listed as the raw disk, but is the volume for now.
    let Some(disk) = disk().filter(|&it| pinned_as(it).is_none()) else {
        return Ok(None);
    };
    let with_whole = [Some(disk), whole_disk(disk)];
    // The links of this very event do not exist yet.
    let coming_links = property("DEVLINKS");
    let is_listed = Tab::installed()?.devices().any(|name| match name {
        DeviceName::Path(path) => {
            coming_links.split(' ').any(|link| Path::new(link) == path)
                || number_of(path).is_some_and(|it| with_whole.contains(&Some(it)))
        }
        DeviceName::Filesystem(mark, _) => {
            let own = DeviceName::Filesystem(mark, unescape(&property(&mark.property())));
            own.folded() == name.folded() && layer::rests_on(disk).is_none()
        }
    });
    // systemd would unmount a disk that we hid now. It is hidden once its volume opens.
    if is_listed && mount_point(disk).is_none() {
        return Ok(Some("VPSNAP_MEMBER=listed"));
    }
    let is_open = with_whole.into_iter().flatten().any(layer::is_member);
    Ok(is_open.then_some("VPSNAP_MEMBER=open"))
}

/// Has udev look again at the disks beneath the event's device, and at their partitions.
pub fn announce_members() {
    for member in property("VPSNAP_MEMBERS").split(' ').filter_map(named) {
        for device in [member].into_iter().chain(partitions_of(member)) {
            // If it has gone, there is nothing left to say about it.
            let _ = fs::write(sysfs(device).join("uevent"), "change");
        }
    }
}

pub fn removed(node: &Path) -> Result<()> {
    announce_members();
    // The raw disk's event does the same, but `close` does not wait for that one.
    match Tab::installed()?.entry(&property("DM_NAME")) {
        Ok(_) => reserve_links(node),
        Err(_) => Ok(()),
    }
}

pub fn reserve_links(node: &Path) -> Result<()> {
    filesystem_links().try_for_each(|link| links::reserve(&link, node))
}

pub fn release_links() -> Result<()> {
    filesystem_links().try_for_each(|link| links::release(&link))
}

/// The links that the event's filesystem has, or would have.
fn filesystem_links() -> impl Iterator<Item = PathBuf> {
    Mark::ALL.into_iter().filter_map(|mark| {
        let name = property(&mark.property());
        // A label comes from a disk, and must not lead out of its folder.
        let plain = !matches!(name.as_str(), "" | "." | "..") && !name.contains('/');
        plain.then(|| Path::new(mark.link_folder()).join(name))
    })
}

fn property(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
