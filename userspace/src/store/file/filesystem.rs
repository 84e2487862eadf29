// SPDX-License-Identifier: GPL-2.0

//! Asking a filesystem about a file, through a mount that nobody else sees and that ends with the
//! process.

use std::{fs::File, io, os::fd::OwnedFd, path::Path};

use anyhow::{bail, Context, Result};
use rangemap::RangeSet;
use rustix::{
    fs::{
        memfd_create, openat2, statx, AtFlags, MemfdFlags, Mode, OFlags, ResolveFlags, StatxFlags,
    },
    io::Errno,
    mount::{
        fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen, FsMountFlags,
        FsOpenFlags, MountAttrFlags,
    },
};
use vpsnap_engine::{
    engine::{BLOCK_SECTORS, SECTOR_SIZE},
    protocol::{DeviceNumber, Text},
};

use super::map::{unwritten, FileMap, Inode};
use crate::{
    block::{extents, loops::Loop, use_of, Access, Disk},
    mapper::{Auxiliary, Segment},
    store::{random_id, signatures},
};

/// Twice the largest log of XFS. Only what a replay writes takes memory.
const OVERLAY_BYTES: u64 = 4 << 30;

/// The filesystems that can hold their own store.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Ext4,
    Xfs,
}

impl Kind {
    fn on(disk: &Disk) -> Result<Self> {
        let block = disk.read_block(0)?;
        if block.starts_with(b"XFSB") {
            return Ok(Self::Xfs);
        }
        if block[1080..].starts_with(&[0x53, 0xef]) {
            return Ok(Self::Ext4);
        }
        let found = signatures::find(disk).unwrap_or_default();
        bail!(
            "{disk} holds {}, and only ext4 and XFS can hold their own store; put the store on a \
             device, or in a file on another filesystem",
            found.first().map_or("no filesystem", |it| &it.what)
        )
    }

    fn mount(self, device: &Path, is_writable: bool) -> rustix::io::Result<OwnedFd> {
        let (name, option) = match self {
            Self::Ext4 => ("ext4", "noinit_itable"),
            Self::Xfs => ("xfs", "nouuid"),
        };
        let context = fsopen(name, FsOpenFlags::FSOPEN_CLOEXEC)?;
        fsconfig_set_string(&context, "source", device)?;
        fsconfig_set_flag(&context, option)?;
        if !is_writable {
            fsconfig_set_flag(&context, "ro")?;
            if self == Self::Ext4 {
                // Its superblock may ask for a panic.
                fsconfig_set_string(&context, "errors", "continue")?;
            }
        }
        fsconfig_create(&context)?;
        let attributes = MountAttrFlags::MOUNT_ATTR_NODEV | MountAttrFlags::MOUNT_ATTR_NOATIME;
        fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)
    }
}

/// The filesystem is there, but makes no sense to the kernel.
#[derive(Debug, thiserror::Error)]
#[error("its filesystem cannot be read: {0}; `dmesg` says why")]
pub struct Unreadable(io::Error);

/// An ext4 or an XFS.
pub struct Mounted {
    root: OwnedFd,
    /// Dropped after the mount.
    _overlay: Option<Auxiliary>,
}

impl Mounted {
    /// The filesystem itself, which may be mounted elsewhere too.
    pub fn live(disk: &Disk) -> Result<Self> {
        let (kind, number) = (Kind::on(disk)?, number_of(disk)?);
        let root = match kind.mount(disk.path(), true) {
            Err(Errno::BUSY | Errno::ACCESS) => kind.mount(disk.path(), false),
            outcome => outcome,
        };
        let _overlay = None;
        match root {
            Ok(root) => Ok(Self { root, _overlay }),
            Err(Errno::BUSY) => bail!("{disk} is {}", use_of(number)),
            Err(errno) => Err(Unreadable(errno.into())).context(disk.to_string()),
        }
    }

    /// The filesystem as its next mount will find it. Its journal is replayed into memory, so the
    /// disk is not written; nor can anybody else mount that meanwhile.
    pub fn replayed(disk: &Disk) -> Result<Self> {
        let (kind, number) = (Kind::on(disk)?, number_of(disk)?);
        let overlay = overlay(disk, number).with_context(|| {
            format!("cannot look into {disk}, which takes the modules loop and dm-snapshot")
        })?;
        let root = match kind.mount(&overlay.path(), false) {
            Err(Errno::NODEV) => bail!("{disk}: this kernel has no driver for its filesystem"),
            outcome => outcome.map_err(|errno| Unreadable(errno.into()))?,
        };
        let _overlay = Some(overlay);
        Ok(Self { root, _overlay })
    }

    /// The filesystem, without a write: even a mount of a closed origin would cost its snapshots.
    pub fn untouched(disk: &Disk) -> Result<Self> {
        match Disk::open(disk.path(), Access::ReadExclusive).map(drop) {
            Ok(()) => Self::replayed(disk),
            Err(_) => Self::live(disk),
        }
    }

    /// Opens a path within the filesystem. A file that this creates is its owner's alone.
    pub(super) fn open(&self, path: &Path, flags: OFlags) -> io::Result<File> {
        let mode = match flags.contains(OFlags::CREATE) {
            true => Mode::RUSR | Mode::WUSR,
            false => Mode::empty(),
        };
        let flags = flags | OFlags::CLOEXEC | OFlags::NONBLOCK;
        let within = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
        loop {
            match openat2(&self.root, path, flags, mode, within) {
                // A rename elsewhere has crossed the lookup of a `..`.
                Err(Errno::AGAIN) if path.iter().any(|part| part == "..") => {}
                outcome => return Ok(outcome?.into()),
            }
        }
    }

    /// The plain file at a path, if there is one.
    pub(super) fn file(&self, path: &Path) -> Result<Option<Found>> {
        let found = self.open(path, OFlags::RDONLY).and_then(Found::new);
        let is_absent = |errno| matches!(errno, Errno::NOENT | Errno::NOTDIR | Errno::LOOP);
        match found {
            Err(error) if Errno::from_io_error(&error).is_some_and(is_absent) => Ok(None),
            found => Ok(found.map_err(Unreadable)?),
        }
    }

    /// The store's file, if it owns all that the map names.
    pub(super) fn owner(&self, map: &FileMap) -> Result<Option<Found>> {
        Ok(self.file(&map.note.path)?.filter(|file| file.owns(map)))
    }

    /// The bytes of the device whose content nobody needs: those that are free, and those that the
    /// file at `path` holds unwritten.
    pub(super) fn spare(&self, path: &Path) -> Result<RangeSet<u64>> {
        let root = self.open(Path::new("/"), OFlags::RDONLY)?;
        let mut spare = extents::free_under(&root).context("cannot list its free space")?;
        spare.extend(
            self.file(path)?
                .iter()
                .flat_map(|it| unwritten(&it.extents)),
        );
        Ok(spare)
    }
}

/// A plain file, and where it lay when it was opened.
pub(super) struct Found {
    pub file: File,
    pub inode: Inode,
    pub extents: Vec<extents::Extent>,
}

impl Found {
    pub fn new(file: File) -> io::Result<Option<Self>> {
        if !file.metadata()?.is_file() {
            return Ok(None);
        }
        let wanted = StatxFlags::INO | StatxFlags::BTIME;
        let status = statx(&file, "", AtFlags::EMPTY_PATH, wanted)?;
        let inode = Inode {
            number: status.stx_ino,
            born: (status.stx_btime.tv_sec, status.stx_btime.tv_nsec),
        };
        let extents = match extents::is_realtime(&file)? {
            true => Vec::new(),
            false => extents::of(&file)?,
        };
        Ok(Some(Self {
            file,
            inode,
            extents,
        }))
    }

    pub fn owns(&self, map: &FileMap) -> bool {
        self.inode == map.note.inode && map.lies_in(&self.extents)
    }
}

pub(super) fn number_of(disk: &Disk) -> Result<DeviceNumber> {
    let number = disk.identity().number();
    number.with_context(|| format!("{disk} is a file; attach it with `losetup` first"))
}

/// A device that reads as `disk`, and keeps what is written to it in memory.
fn overlay(disk: &Disk, number: DeviceNumber) -> Result<Auxiliary> {
    let memory = File::from(memfd_create("vpsnap-overlay", MemfdFlags::CLOEXEC)?);
    memory.set_len(OVERLAY_BYTES)?;
    let changes = Loop::over(&memory, SECTOR_SIZE as u32)?;
    let line = Segment {
        start: 0,
        sectors: disk.info().sectors,
        target: "snapshot".to_owned(),
        // The persistent kind starts with a header, so udev finds no filesystem on the loop device.
        arguments: format!("{number} {} P {BLOCK_SECTORS}", changes.path.display()),
    };
    let purpose = format!("overlay-{}", Text(random_id()?));
    Auxiliary::create(&format!("vpsnap-{purpose}"), &purpose, &[line], false)
}
