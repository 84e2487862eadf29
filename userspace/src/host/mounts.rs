// SPDX-License-Identifier: GPL-2.0

//! The mounted filesystems, and mounting them again as they were.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{bail, Context, Result};
use itertools::Itertools;
use procfs_core::process::MountInfo;
use serde::{Deserialize, Serialize};
use vpsnap_engine::protocol::{DeviceNumber, Value};

use crate::{
    block::{mount_table, number_of, tool},
    text::unescape,
};

/// A line of the mount table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mount {
    pub target: PathBuf,
    pub fstype: String,
    pub options: String,
    /// The folder of the filesystem that shows there.
    fsroot: PathBuf,
    pub source: Option<String>,
    #[serde(rename = "maj:min")]
    number: String,
}

impl Mount {
    /// All mounts, the latest last.
    pub fn all() -> Vec<Self> {
        mount_table().lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let info = MountInfo::from_line(line).ok()?;
        // The crate keeps neither the order of options nor their repetitions.
        let of_both = [line.split(' ').nth(5)?, line.rsplit(' ').next()?];
        let all = of_both.iter().flat_map(|options| options.split(','));
        let is_read_only = all.clone().any(|it| it == "ro");
        let access = if is_read_only { "ro" } else { "rw" };
        let others = all.filter(|it| !["ro", "rw"].contains(it));
        Some(Self {
            target: unescape(&info.mount_point.to_string_lossy()).into(),
            fstype: info.fs_type,
            options: unescape(&[access].into_iter().chain(others).join(",")),
            fsroot: unescape(&info.root).into(),
            source: info.mount_source.as_deref().map(unescape),
            number: info.majmin,
        })
    }

    /// The mount that a path without links leads into.
    pub fn holding(path: &Path) -> Option<Self> {
        let above = Self::all().into_iter();
        let above = above.filter(|it| path.starts_with(&it.target));
        above.max_by_key(|it| it.target.as_os_str().len())
    }

    /// The first mount of a device.
    pub fn of(device: DeviceNumber) -> Option<Self> {
        (Self::all().into_iter()).find(|it| it.device() == Some(device))
    }

    /// btrfs shows a number of its own, and is known by its source.
    pub fn device(&self) -> Option<DeviceNumber> {
        let own = DeviceNumber::parse(&self.number).filter(|it| it.major != 0);
        own.or_else(|| number_of(self.source.as_ref().filter(|it| it.starts_with('/'))?))
    }

    /// The path within the filesystem of a file under this mount.
    pub fn within(&self, path: &Path) -> Result<PathBuf> {
        Ok(self.fsroot.join(path.strip_prefix(&self.target)?))
    }

    /// The reverse of [`Mount::within`].
    pub fn showing(&self, inner: &Path) -> PathBuf {
        self.target
            .join(inner.strip_prefix(&self.fsroot).unwrap_or(inner))
    }

    /// What would keep its device busy after an unmount here, in words that follow "is".
    pub fn user(&self) -> Result<Option<String>> {
        for other in Self::all().iter().filter(|it| it.target != self.target) {
            let place = other.target.display();
            if other.number == self.number {
                return Ok(Some(format!("also mounted on {place}")));
            }
            if other.target.starts_with(&self.target) {
                return Ok(Some(format!("in use by the mount on {place}")));
            }
        }
        if self.fsroot != Path::new("/") && self.fstype != "btrfs" {
            return Ok(Some("a bind mount".into()));
        }
        let mut processes = fs::read_dir("/proc")?.flatten();
        let user = processes.find(|it| self.is_used_by(&it.path()));
        Ok(user.map(|process| {
            let name = fs::read_to_string(process.path().join("comm")).unwrap_or_default();
            let (name, id) = (name.trim_end().escape_debug(), process.file_name());
            format!("in use by {name} (process {})", id.display())
        }))
    }

    /// Only links are read, since a file itself may lie on a filesystem that hangs.
    fn is_used_by(&self, process: &Path) -> bool {
        let files = fs::read_dir(process.join("fd")).into_iter().flatten();
        let links = ["cwd", "root", "exe"].map(|link| process.join(link));
        let links = links.into_iter().chain(files.flatten().map(|it| it.path()));
        !process.is_symlink()
            && (links.flat_map(fs::read_link)).any(|file| file.starts_with(&self.target))
    }

    pub fn unmount(&self) -> Result<()> {
        tool::output("umount", [&self.target]).map(drop)
    }

    /// Mounts `device` in the same place and way.
    pub fn mount(&self, device: &Path) -> Result<()> {
        let options = self.lasting_options();
        let (kind, options) = (self.fstype.as_ref(), options.as_ref());
        let words = ["-t".as_ref(), kind, "-o".as_ref(), options];
        let arguments = [&words[..], &[device, &self.target]].concat();
        tool::output("mount", &arguments).map(drop)
    }

    /// Does `work` while `device` is not mounted here, and mounts it again whatever comes of that.
    pub fn around(&self, device: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let target = self.target.display();
        if let Some(user) = self.user()? {
            bail!("{target} must be unmounted for a moment, but is {user}; end that first");
        }
        self.unmount()?;
        let outcome = work();
        let mounted = self.mount(device);
        mounted.with_context(|| match &outcome {
            Ok(()) => format!("that is done, but {target} is left unmounted"),
            Err(error) => format!("{error:#}; and {target} is left unmounted"),
        })?;
        outcome
    }

    pub fn is_read_only(&self) -> bool {
        self.options.split(',').any(|it| it == "ro")
    }

    /// The kernel shows `seclabel`, but does not take it.
    fn lasting_options(&self) -> String {
        (self.options.split(',').filter(|it| *it != "seclabel")).join(",")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_the_table_gives_the_options_of_the_mount_and_of_its_filesystem() {
        let line = r"9 1 8:2 /a\040b /my\040disk ro,nodev shared:3 - ext4 /dev/sda2 rw,quota,acl";
        let mount = Mount::parse(line).unwrap();
        assert_eq!(mount.options, "ro,nodev,quota,acl");
        assert_eq!(mount.device(), DeviceNumber::parse("8:2"));
        let inner = mount.within(Path::new("/my disk/c")).unwrap();
        assert_eq!(inner, Path::new("/a b/c"));
    }
}
