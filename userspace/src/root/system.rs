// SPDX-License-Identifier: GPL-2.0

//! The files of a system, whether it is the one that runs or one in a snapshot.

use std::{
    fs::File,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use vpsnap_engine::engine::versions::Snapshot;

use crate::{
    block::{extents, Access, Disk},
    filesystem::{Detached, Kind},
    live::{Mountable, Volume},
};

pub struct System<'v> {
    top: PathBuf,
    _mount: Option<Detached>,
    /// Dropped after the mount.
    _device: Option<Mountable<'v>>,
}

impl<'v> System<'v> {
    pub fn running() -> Self {
        Self::at("/".into())
    }

    pub(super) fn at(top: PathBuf) -> Self {
        Self {
            top,
            _mount: None,
            _device: None,
        }
    }

    pub fn to_read(volume: &'v Volume, snapshot: &Snapshot) -> Result<Self> {
        let device = volume.still_device(snapshot)?;
        let mount = Detached::read_only(kind_on(&device.disk)?, &device.disk, &["nodev"])?;
        Ok(Self::of(mount, Some(device)))
    }

    pub fn to_change(volume: &'v Volume, snapshot: &Snapshot) -> Result<Self> {
        let device = volume.writable_device(snapshot)?;
        Ok(Self::of(mount(&device.disk, "rw")?, Some(device)))
    }

    /// The filesystem on a device, which may be mounted elsewhere too. `mode` is `ro` or `rw`.
    pub fn on_device(device: &Path, mode: &str) -> Result<Self> {
        let disk = Disk::open(device, Access::Read)?;
        Ok(Self::of(mount(&disk, mode)?, None))
    }

    /// The same as its next mount will find it, without a write to the device.
    pub fn untouched(device: &Path) -> Result<Self> {
        let disk = Disk::open(device, Access::Read)?;
        let mount = Detached::replayed(kind_on(&disk)?, &disk, &["nodev"])?;
        Ok(Self::of(mount, None))
    }

    fn of(mount: Detached, device: Option<Mountable<'v>>) -> Self {
        // By the process's number, so that the programs that it runs can follow the path too.
        let (process, descriptor) = (std::process::id(), mount.root.as_raw_fd());
        Self {
            top: format!("/proc/{process}/fd/{descriptor}/").into(),
            _mount: Some(mount),
            _device: device,
        }
    }

    /// Where a file of this system is to be found.
    pub fn path(&self, inner: impl AsRef<Path>) -> PathBuf {
        let inner = inner.as_ref();
        self.top.join(inner.strip_prefix("/").unwrap_or(inner))
    }

    /// Makes all changes durable, and visible to a boot loader.
    pub fn settle(&self) -> Result<()> {
        settle(&self.top)
    }
}

/// The same for the filesystem of a folder. A boot loader replays no journal.
pub fn settle(folder: &Path) -> Result<()> {
    let settled = File::open(folder).and_then(|it| extents::settle(&it));
    settled.context("cannot write the changes to the disk")
}

pub fn kind_on(disk: &Disk) -> Result<Kind> {
    Kind::on(disk)?.with_context(|| format!("{disk} holds no filesystem that vpsnap knows"))
}

fn mount(disk: &Disk, mode: &str) -> Result<Detached> {
    let kind = kind_on(disk)?;
    let mounted = Detached::new(kind, disk.path(), &[mode, "nodev", "noatime"]);
    mounted.map_err(|errno| kind.explain(errno).context(disk.to_string()))
}
