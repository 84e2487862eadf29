// SPDX-License-Identifier: GPL-2.0

//! Asking a filesystem about a file, through a mount that nobody else sees and that ends with the
//! process.

use std::{fs::File, io, path::Path};

use anyhow::{bail, Context, Result};
use rangemap::RangeSet;
use rustix::{
    fs::{openat2, statx, AtFlags, Mode, OFlags, ResolveFlags, StatxFlags},
    io::Errno,
};
use vpsnap_engine::protocol::DeviceNumber;

use super::map::{unwritten, FileMap, Inode};
pub use crate::filesystem::Unreadable;
use crate::{
    block::{extents, use_of, Access, Disk},
    filesystem::{Detached, Kind},
    store::signatures,
};

/// The filesystem on a disk, if it can hold its own store.
fn kind_on(disk: &Disk) -> Result<Kind> {
    if let Some(kind) = Kind::on(disk)?.filter(|kind| kind.maps_files()) {
        return Ok(kind);
    }
    let found = signatures::find(disk).unwrap_or_default();
    bail!(
        "{disk} holds {}, and only ext4 and XFS can hold their own store; put the store on a \
         device, or in a file on another filesystem",
        found.first().map_or("no filesystem", |it| &it.what)
    )
}

/// An ext4 or an XFS.
pub struct Mounted(Detached);

impl Mounted {
    /// The filesystem itself, which may be mounted elsewhere too.
    pub fn live(disk: &Disk) -> Result<Self> {
        let (kind, number) = (kind_on(disk)?, number_of(disk)?);
        let mount = |mode| Detached::new(kind, disk.path(), &[mode, "nodev", "noatime"]);
        let mounted = match mount("rw") {
            Err(Errno::BUSY | Errno::ACCESS) => mount("ro"),
            outcome => outcome,
        };
        match mounted {
            Ok(mounted) => Ok(Self(mounted)),
            Err(Errno::BUSY) => bail!("{disk} is {}", use_of(number)),
            Err(errno) => Err(kind.explain(errno).context(disk.to_string())),
        }
    }

    /// The filesystem as its next mount will find it, without a write to the disk.
    pub fn replayed(disk: &Disk) -> Result<Self> {
        let (kind, _) = (kind_on(disk)?, number_of(disk)?);
        Detached::replayed(kind, disk, &["nodev"]).map(Self)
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
            match openat2(&self.0.root, path, flags, mode, within) {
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
