// SPDX-License-Identifier: GPL-2.0

//! From a path to the device or file behind it, and from a device to its path and its neighbours.

use std::{
    fs::{self, Metadata},
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rustix::fs::{major, minor};
use vpsnap_engine::protocol::{DeviceNumber, Value};

/// What a path leads to, whatever it is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Device(DeviceNumber),
    File { device: DeviceNumber, inode: u64 },
}

impl Identity {
    pub fn of(path: &Path) -> Result<Self> {
        let identity = fs::metadata(path).map(|metadata| Self::from_metadata(&metadata));
        identity
            .with_context(|| path.display().to_string())?
            .with_context(|| format!("{}: not a block device or an image file", path.display()))
    }

    fn from_metadata(metadata: &Metadata) -> Option<Self> {
        if metadata.file_type().is_block_device() {
            return Some(Self::Device(split_number(metadata.rdev())));
        }
        metadata.is_file().then(|| Self::File {
            device: split_number(metadata.dev()),
            inode: metadata.ino(),
        })
    }

    /// Its number, if it is a block device.
    pub fn number(self) -> Option<DeviceNumber> {
        match self {
            Self::Device(number) => Some(number),
            Self::File { .. } => None,
        }
    }
}

pub fn split_number(device: u64) -> DeviceNumber {
    let (major, minor) = (major(device), minor(device));
    DeviceNumber { major, minor }
}

/// The block device that a path leads to, if it leads to one.
pub fn number_of(path: impl AsRef<Path>) -> Option<DeviceNumber> {
    Identity::of(path.as_ref()).ok()?.number()
}

/// What the kernel calls a block device, such as `sda1` or `dm-3`.
pub fn kernel_name(number: DeviceNumber) -> String {
    let link = fs::read_link(sysfs(number)).unwrap_or_default();
    let name = link.file_name().unwrap_or_default();
    name.to_string_lossy().into_owned()
}

/// A block device's directory in sysfs.
pub fn sysfs(number: DeviceNumber) -> PathBuf {
    format!("/sys/dev/block/{number}").into()
}

/// One of a block device's attributes in sysfs.
pub fn attribute(number: DeviceNumber, name: &str) -> Option<String> {
    let text = fs::read_to_string(sysfs(number).join(name)).ok()?;
    Some(text.trim_end().to_owned())
}

/// A node in `/dev` for a block device.
pub fn path_of(number: DeviceNumber) -> PathBuf {
    let mapped = attribute(number, "dm/name").map(|name| Path::new("/dev/mapper").join(name));
    let own = Path::new("/dev").join(kernel_name(number).replace('!', "/"));
    let leads_there = |path: &PathBuf| number_of(path) == Some(number);
    let found = mapped.into_iter().chain([own]).find(leads_there);
    found.unwrap_or_else(|| format!("/dev/block/{number}").into())
}

/// The loop devices over an image file.
pub fn loops_over(file: Identity) -> Vec<DeviceNumber> {
    let mut devices = devices_in(Path::new("/sys/block"));
    devices.retain(|&device| backing_file(device) == Some(file));
    devices
}

pub fn backing_file(device: DeviceNumber) -> Option<Identity> {
    Identity::of(attribute(device, "loop/backing_file")?.as_ref()).ok()
}

pub fn holders_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    devices_in(&sysfs(device).join("holders"))
}

pub fn slaves_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    devices_in(&sysfs(device).join("slaves"))
}

pub fn partitions_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    let mut inside = devices_in(&sysfs(device));
    inside.retain(|&it| whole_disk(it) == Some(device));
    inside
}

/// The disk that a partition is on.
pub fn whole_disk(device: DeviceNumber) -> Option<DeviceNumber> {
    attribute(device, "partition").and_then(|_| number_in(&sysfs(device).join("..")))
}

pub fn number_in(directory: &Path) -> Option<DeviceNumber> {
    DeviceNumber::parse(fs::read_to_string(directory.join("dev")).ok()?.trim_end())
}

pub fn devices_in(directory: &Path) -> Vec<DeviceNumber> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| number_in(&entry.path()))
        .collect()
}
