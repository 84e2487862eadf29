// SPDX-License-Identifier: GPL-2.0

//! Who is using a block device.

use std::fs;

use procfs_core::process::MountInfo;
use vpsnap_engine::protocol::DeviceNumber;

use super::{sysfs, Identity};
use crate::dm::{GUARD_PREFIX, UUID_PREFIX};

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

/// A device that has claimed another.
struct Holder {
    kernel_name: String,
    /// Both are empty unless it is a dm device.
    dm_name: String,
    dm_uuid: String,
}

impl Holder {
    fn all_of(number: DeviceNumber) -> Vec<Self> {
        let entries = fs::read_dir(sysfs(number).join("holders"));
        let holder = |entry: fs::DirEntry| {
            let read = |name| fs::read_to_string(entry.path().join(name)).unwrap_or_default();
            Self {
                kernel_name: entry.file_name().to_string_lossy().into_owned(),
                dm_name: read("dm/name").trim_end().to_owned(),
                dm_uuid: read("dm/uuid"),
            }
        };
        entries
            .into_iter()
            .flatten()
            .flatten()
            .map(holder)
            .collect()
    }

    fn is_guard(&self) -> bool {
        self.dm_uuid.starts_with(GUARD_PREFIX)
    }
}

/// The device is claimed, but only to keep it from being mounted in mid-revert.
pub fn is_only_guarded(number: DeviceNumber) -> bool {
    matches!(&Holder::all_of(number)[..], [holder] if holder.is_guard())
}

/// Says what keeps a block device busy, in words that follow "is".
pub fn use_of(number: DeviceNumber) -> String {
    if let Some(place) = mount_point(number) {
        return format!("mounted on {place}; unmount it first");
    }
    let Some(holder) = Holder::all_of(number)
        .into_iter()
        .min_by_key(Holder::is_guard)
    else {
        return "in use by a program, as swap, or through a partition".to_owned();
    };
    let name = &holder.dm_name;
    if holder.is_guard() {
        format!(
            "an origin in mid-revert; open its volume to finish that, or give up its content with \
             `dmsetup remove {name}`"
        )
    } else if holder.dm_uuid.starts_with(UUID_PREFIX) {
        let volume = name.split('@').next().unwrap_or(name);
        format!("in use by the open volume {volume}; run `vpsnap close {volume}` first")
    } else if name.is_empty() {
        format!("in use by /dev/{}", holder.kernel_name)
    } else {
        format!("in use by /dev/mapper/{name}")
    }
}
