// SPDX-License-Identifier: GPL-2.0

//! Mounts that are attached nowhere. Nobody else sees them, and they end with the process.

use std::{io, os::fd::OwnedFd, path::Path};

use anyhow::{anyhow, Context, Error, Result};
use rustix::{
    io::Errno,
    mount::{
        fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, FsMountFlags,
        FsOpenFlags, MountAttrFlags,
    },
};

use super::{ext4, little, overlay, xfs, Kind, BTRFS_SUPERBLOCK};
use crate::{block::Disk, mapper::Auxiliary};

/// The filesystem is there, but makes no sense to the kernel.
#[derive(Debug, thiserror::Error)]
#[error("its filesystem cannot be read: {0}; `dmesg` says why")]
pub struct Unreadable(pub io::Error);

/// The options that belong to a mount, and not to its filesystem.
const ATTRIBUTES: [(&str, MountAttrFlags); 5] = [
    ("ro", MountAttrFlags::MOUNT_ATTR_RDONLY),
    ("nosuid", MountAttrFlags::MOUNT_ATTR_NOSUID),
    ("nodev", MountAttrFlags::MOUNT_ATTR_NODEV),
    ("noexec", MountAttrFlags::MOUNT_ATTR_NOEXEC),
    ("noatime", MountAttrFlags::MOUNT_ATTR_NOATIME),
];

pub struct Detached {
    pub root: OwnedFd,
    /// Dropped after the mount.
    overlay: Option<Auxiliary>,
}

impl Detached {
    /// Mounts a device with options as `mount -o` takes them, and those that let it stand beside
    /// the filesystem that it is a copy of.
    pub fn new(kind: Kind, device: &Path, options: &[&str]) -> rustix::io::Result<Self> {
        let own: &[&str] = match kind {
            // Its superblock may ask for a panic.
            Kind::Ext4 if options.contains(&"ro") => &["noinit_itable", "errors=continue"],
            Kind::Ext4 => &["noinit_itable"],
            Kind::Xfs => &["nouuid"],
            // The top, from which every subvolume can be reached.
            Kind::Btrfs => &["subvolid=5"],
            Kind::Fat => &[],
        };
        let context = fsopen(kind.driver(), FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_set_string(&context, "source", device)?;
        let mut attributes = MountAttrFlags::empty();
        for &option in own.iter().chain(options) {
            let attribute = ATTRIBUTES.iter().find(|it| it.0 == option).map(|it| it.1);
            attributes.extend(attribute);
            match option.split_once('=') {
                Some((key, value)) => fsconfig_set_string(&context, key, value)?,
                None if attribute.is_none() || option == "ro" => {
                    fsconfig_set_flag(&context, option)?
                }
                None => {}
            }
        }
        fsconfig_create(&context)?;
        let root = fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
        let overlay = None;
        Ok(Self { root, overlay })
    }

    /// Mounts a disk read-only as its next mount will find it. Its journal is replayed into memory,
    /// so the disk is not written; nor can anybody else mount that meanwhile.
    pub fn replayed(kind: Kind, disk: &Disk, options: &[&str]) -> Result<Self> {
        let mount = |overlay: Auxiliary| {
            let mounted = Self::new(kind, &overlay.path(), &[&["ro"], options].concat());
            let root = mounted.map_err(|errno| kind.explain(errno))?.root;
            let overlay = Some(overlay);
            Ok(Self { root, overlay })
        };
        // This spares a clean boot the loading of three modules.
        let is_clean = kind == Kind::Ext4 && !ext4::Superblock::read(disk)?.needs_replay();
        if let Some(Ok(mounted)) = is_clean.then(|| overlay::shield(disk).and_then(mount)) {
            return Ok(mounted);
        }
        mount(overlay::over(disk).with_context(|| {
            format!("cannot look into {disk}, which takes the modules loop and dm-snapshot")
        })?)
    }

    /// The same for a read-only device, but without that cost if there is nothing to replay.
    pub fn read_only(kind: Kind, disk: &Disk, options: &[&str]) -> Result<Self> {
        let has_log_tree = || anyhow::Ok(little(&disk.read_block(BTRFS_SUPERBLOCK)?, 0x60, 8) != 0);
        let direct: Option<&[&str]> = match kind {
            Kind::Ext4 if ext4::Superblock::read(disk)?.needs_replay() => None,
            Kind::Btrfs if has_log_tree()? => None,
            Kind::Ext4 => Some(&["ro", "noload"]),
            Kind::Xfs if xfs::Superblock::read(disk)?.log_is_covered(disk) => {
                Some(&["ro", "norecovery"])
            }
            Kind::Xfs | Kind::Btrfs | Kind::Fat => Some(&["ro"]),
        };
        match direct.map(|own| Self::new(kind, disk.path(), &[own, options].concat())) {
            None | Some(Err(Errno::ROFS)) => Self::replayed(kind, disk, options),
            Some(mounted) => mounted.map_err(|errno| kind.explain(errno)),
        }
    }

    /// What it shows may differ from the blocks of its disk.
    pub fn is_replayed(&self) -> bool {
        self.overlay.is_some()
    }
}

impl Kind {
    /// Words for a mount's failure.
    pub fn explain(self, errno: Errno) -> Error {
        match errno {
            Errno::NODEV => anyhow!("this kernel has no driver for {}", self.driver()),
            _ => Unreadable(errno.into()).into(),
        }
    }
}
