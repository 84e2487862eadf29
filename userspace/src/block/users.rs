// SPDX-License-Identifier: GPL-2.0

//! Who is using a block device.

use std::{
    collections::HashMap,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use itertools::Itertools;
use procfs_core::process::MountInfo;
use rustix::fs::{open, statx, syncfs, AtFlags, Mode, OFlags, StatxFlags, CWD};
use vpsnap_engine::protocol::{DeviceNumber, Value};

use super::{attribute, devices_in, holders_of, kernel_name, number_of, slaves_of};
use crate::text::unescape;

/// How the UUID of every device that this command makes begins.
pub const UUID_PREFIX: &str = "VPSNAP-";
/// How the UUID of a guard begins: a device that only keeps a disk from being mounted.
pub const GUARD_PREFIX: &str = "VPSNAP-guard-";
/// How the UUID begins of a hidden device that lasts only as long as its users.
pub const AUXILIARY_PREFIX: &str = "VPSNAP-aux-";
/// With a volume's name, the UUID of the device that has the table of its pinned logical volume.
pub const BENEATH_PREFIX: &str = "VPSNAP-beneath-";
/// With a volume's name, the UUID of the plain device that stands in for it without the module.
pub const BYPASS_PREFIX: &str = "VPSNAP-bypass-";

/// The text of mountinfo, which is empty without `/proc`.
pub fn mount_table() -> String {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    String::from_utf8_lossy(&table).into_owned()
}

fn mounts() -> Vec<MountInfo> {
    // Line by line, since the crate gives up the whole file for one path that is not UTF-8.
    mount_table()
        .lines()
        .flat_map(MountInfo::from_line)
        .collect()
}

/// btrfs shows a number of its own, so a mount's source has to be looked up too.
fn devices_of(mount: &MountInfo) -> impl Iterator<Item = DeviceNumber> {
    let source = (mount.mount_source.as_deref()).filter(|source| source.starts_with("/dev/"));
    let source = source.and_then(|source| number_of(unescape(source)));
    DeviceNumber::parse(&mount.majmin).into_iter().chain(source)
}

/// Where a block device is mounted, if this process can see it.
pub fn mount_point(number: DeviceNumber) -> Option<String> {
    let is_ours = |mount: &MountInfo| devices_of(mount).any(|device| device == number);
    let mount = mounts().into_iter().find(is_ours)?;
    Some(unescape(&mount.mount_point.to_string_lossy()))
}

/// Where each block device is mounted, itself or through an auxiliary device, the latest last.
pub fn mount_points() -> HashMap<DeviceNumber, Vec<String>> {
    let mut places = HashMap::<_, Vec<_>>::new();
    for mount in mounts() {
        let devices = devices_of(&mount).flat_map(with_those_beneath_auxiliary);
        for device in devices.unique() {
            let place = unescape(&mount.mount_point.to_string_lossy());
            places.entry(device).or_default().push(place);
        }
    }
    places
}

/// A device, and if it is auxiliary, those that it lies on.
pub fn with_those_beneath_auxiliary(device: DeviceNumber) -> Vec<DeviceNumber> {
    let is_auxiliary = device.major != 0 && has_uuid(device, AUXILIARY_PREFIX);
    let beneath = is_auxiliary.then(|| slaves_of(device));
    [vec![device], beneath.unwrap_or_default()].concat()
}

/// Commits what has been written to any btrfs on these devices. Older kernels, 6.12 among them, do not
/// tell it when its device is frozen; but it is whole at each commit.
pub fn sync_btrfs_on(devices: &[DeviceNumber]) -> Result<()> {
    let mut all = mounts();
    all.retain(|it| it.fs_type == "btrfs" && devices_of(it).any(|it| devices.contains(&it)));
    for mount in all {
        let place = unescape(&mount.mount_point.to_string_lossy());
        // Another mount may hide it.
        if let Ok(top) = open(&place, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()) {
            syncfs(top).with_context(|| format!("cannot sync {place}"))?;
        }
    }
    Ok(())
}

/// A mounted filesystem.
pub struct Filesystem {
    pub kind: String,
    pub devices: Vec<DeviceNumber>,
    /// Which of its folders is mounted, and where.
    root: PathBuf,
    mount_point: PathBuf,
}

impl Filesystem {
    /// The one that holds `path`.
    pub fn under(path: &Path) -> Result<Self> {
        let id = statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID)?.stx_mnt_id;
        let mount = mounts().into_iter().find(|it| it.mnt_id as u64 == id);
        let mount = mount.context("cannot tell which filesystem it is on")?;
        let mut devices: Vec<_> = devices_of(&mount).collect();
        // A mount names only one of the devices of a btrfs.
        let all_btrfs = fs::read_dir("/sys/fs/btrfs");
        for btrfs in all_btrfs.into_iter().flatten().flatten() {
            let members = devices_in(&btrfs.path().join("devices"));
            if members.iter().any(|member| devices.contains(member)) {
                devices.extend(members);
            }
        }
        Ok(Self {
            root: unescape(&mount.root).into(),
            mount_point: unescape(&mount.mount_point.to_string_lossy()).into(),
            kind: mount.fs_type,
            devices,
        })
    }

    /// What the filesystem itself calls a canonical path under this mount.
    pub fn within(&self, path: &Path) -> Option<PathBuf> {
        Some(self.root.join(path.strip_prefix(&self.mount_point).ok()?))
    }
}

fn has_uuid(device: DeviceNumber, prefix: &str) -> bool {
    attribute(device, "dm/uuid").is_some_and(|uuid| uuid.starts_with(prefix))
}

/// The device is claimed, but only by a guard or for the store's file on it.
pub fn is_only_guarded(number: DeviceNumber) -> bool {
    let is_passive =
        |&it: &DeviceNumber| has_uuid(it, GUARD_PREFIX) || has_uuid(it, AUXILIARY_PREFIX);
    let holders = holders_of(number);
    !holders.is_empty() && holders.iter().all(is_passive)
}

/// Says what keeps a block device busy, in words that follow "is".
pub fn use_of(number: DeviceNumber) -> String {
    if let Some(place) = mount_point(number) {
        return format!("mounted on {place}; unmount it first");
    }
    let is_guard = |holder: &DeviceNumber| has_uuid(*holder, GUARD_PREFIX);
    let rank = |holder: &DeviceNumber| (has_uuid(*holder, AUXILIARY_PREFIX), is_guard(holder));
    let Some(holder) = holders_of(number).into_iter().min_by_key(rank) else {
        return "in use by a program, as swap, or through a partition".to_owned();
    };
    let name = &attribute(holder, "dm/name").unwrap_or_default();
    if is_guard(&holder) {
        format!(
            "an origin in mid-revert; open its volume to finish that, or give up its content with \
             `dmsetup remove {name}`"
        )
    } else if has_uuid(holder, AUXILIARY_PREFIX) {
        "in use by another vpsnap command; wait for it to end".to_owned()
    } else if has_uuid(holder, UUID_PREFIX) {
        let volume = name.split('@').next().unwrap_or(name);
        format!("in use by the open volume {volume}; run `vpsnap close {volume}` first")
    } else if name.is_empty() {
        format!("in use by /dev/{}", kernel_name(holder))
    } else {
        format!("in use by /dev/mapper/{name}")
    }
}
