// SPDX-License-Identifier: GPL-2.0

//! From a path to the device or file behind it, and from a device back to a path.

use std::{
    fs::{self, Metadata},
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rustix::fs::{major, minor};
use vpsnap_engine::protocol::DeviceNumber;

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
        let number = |device| DeviceNumber {
            major: major(device),
            minor: minor(device),
        };
        if metadata.file_type().is_block_device() {
            return Some(Self::Device(number(metadata.rdev())));
        }
        metadata.is_file().then(|| Self::File {
            device: number(metadata.dev()),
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
    let own = attribute(number, "uevent").and_then(|event| {
        let name = event
            .lines()
            .find_map(|line| line.strip_prefix("DEVNAME="))?;
        Some(Path::new("/dev").join(name))
    });
    let leads_there = |path: &PathBuf| Identity::of(path).ok() == Some(Identity::Device(number));
    let found = mapped.into_iter().chain(own).find(leads_there);
    found.unwrap_or_else(|| format!("/dev/block/{number}").into())
}
