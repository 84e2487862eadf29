// SPDX-License-Identifier: GPL-2.0

//! Where a block device stands among the volumes, told from sysfs and the dm tables.
//! A device can go at any moment, so one that cannot be examined is no part of any volume.

use std::{
    fs,
    path::{Path, PathBuf},
};

use vpsnap_engine::protocol::TargetKind;

use crate::mapper::Dm;

/// A block device, by its folder in sysfs.
pub struct Layer(PathBuf);

impl Layer {
    /// From the kernel's name for it, such as `sda1` or `dm-3`.
    pub fn named(name: &str) -> Self {
        Self(Path::new("/sys/class/block").join(name))
    }

    pub fn at(node: &Path) -> Option<Self> {
        Some(Self::named(
            fs::canonicalize(node).ok()?.file_name()?.to_str()?,
        ))
    }

    pub fn name(&self) -> String {
        self.0
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned()
    }

    pub fn node(&self) -> PathBuf {
        Path::new("/dev").join(self.name().replace('!', "/"))
    }

    /// A loop, nbd or md device has its node before it has any content.
    pub fn is_empty(&self) -> bool {
        fs::read_to_string(self.0.join("size")).is_ok_and(|size| size.trim_end() == "0")
    }

    /// Which of our targets this is, if any.
    pub fn role(&self) -> Option<TargetKind> {
        let name = fs::read_to_string(self.0.join("dm/name")).ok()?;
        let mapping = Dm::if_loaded().ok()??.by_name(name.trim_end()).ok()??;
        TargetKind::from_name(&mapping.segments.first()?.target)
    }

    /// The role of the nearest of our targets at or beneath this device.
    pub fn rests_on(&self) -> Option<TargetKind> {
        self.role()
            .or_else(|| self.beneath().iter().find_map(Self::rests_on))
    }

    /// Whether it is the raw origin or the store of an open volume.
    pub fn is_member(&self) -> bool {
        self.listed_in("holders")
            .iter()
            .any(|holder| holder.role().is_some())
    }

    pub fn beneath(&self) -> Vec<Self> {
        self.listed_in("slaves")
    }

    /// The disk that this is a partition of.
    pub fn whole(&self) -> Option<Self> {
        let folder = fs::canonicalize(self.0.join("partition")).ok()?;
        Some(Self::named(
            folder.ancestors().nth(2)?.file_name()?.to_str()?,
        ))
    }

    /// Has udev look at the device and its partitions again.
    pub fn announce(&self) {
        let name = self.name();
        let partitions = self
            .listed_in(".")
            .into_iter()
            .filter(|p| p.name().starts_with(&name));
        for layer in [Self::named(&name)].into_iter().chain(partitions) {
            // If it has gone, there is nothing left to say about it.
            let _ = fs::write(layer.0.join("uevent"), "change");
        }
    }

    fn listed_in(&self, folder: &str) -> Vec<Self> {
        let entries = fs::read_dir(self.0.join(folder))
            .into_iter()
            .flatten()
            .flatten();
        entries
            .map(|entry| Self::named(&entry.file_name().to_string_lossy()))
            .collect()
    }
}
