// SPDX-License-Identifier: GPL-2.0

//! Who is using a block device.

use std::fs;

use procfs_core::process::MountInfo;
use vpsnap_engine::protocol::DeviceNumber;

use super::{sysfs, Identity};
use crate::dm::UUID_PREFIX;

/// Where a block device is mounted, if this process can see it.
pub fn mount_point(number: DeviceNumber) -> Option<String> {
    // btrfs shows a number of its own, so its source has to be looked up.
    let is_source = |source: &str| {
        source.starts_with("/dev/")
            && Identity::of(unescape(source).as_ref()).ok() == Some(Identity::Device(number))
    };
    let is_ours = |mount: &MountInfo| {
        mount.majmin == number.to_string() || mount.mount_source.as_deref().is_some_and(is_source)
    };
    // Line by line, since the crate gives up the whole file for one path that is not UTF-8.
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    let mounts = String::from_utf8_lossy(&mounts);
    let mount = mounts
        .lines()
        .flat_map(MountInfo::from_line)
        .find(is_ours)?;
    Some(unescape(&mount.mount_point.to_string_lossy()))
}

/// The kernel writes these four in octal, and the crate leaves them so.
fn unescape(path: &str) -> String {
    [
        ("\\040", " "),
        ("\\011", "\t"),
        ("\\012", "\n"),
        ("\\134", "\\"),
    ]
    .iter()
    .fold(path.to_owned(), |path, (code, plain)| {
        path.replace(code, plain)
    })
}

/// Says what keeps a block device busy, in words that follow "is".
pub fn use_of(number: DeviceNumber) -> String {
    if let Some(place) = mount_point(number) {
        return format!("mounted on {place}; unmount it first");
    }
    let holders = fs::read_dir(sysfs(number).join("holders"));
    let Some(holder) = holders.into_iter().flatten().flatten().next() else {
        return "in use by a program, as swap, or through a partition".to_owned();
    };
    let name = fs::read_to_string(holder.path().join("dm/name"));
    let uuid = fs::read_to_string(holder.path().join("dm/uuid")).unwrap_or_default();
    match name.as_deref().map(str::trim_end) {
        Ok(name) if uuid.starts_with(UUID_PREFIX) => {
            let volume = name.split('@').next().unwrap_or(name);
            format!("in use by the open volume {volume}; run `vpsnap close {volume}` first")
        }
        Ok(name) => format!("in use by /dev/mapper/{name}"),
        Err(_) => format!("in use by /dev/{}", holder.file_name().display()),
    }
}
