// SPDX-License-Identifier: GPL-2.0

//! A file of any type, held by a descriptor so that nobody can swap it for another.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    fs::File,
    io,
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::ffi::{OsStrExt, OsStringExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use jiff::Timestamp;
use rustix::{
    fs::{
        getxattr, listxattr, listxattr_query, openat, openat2, readlinkat, statx, AtFlags, Dir,
        FileType, Mode, OFlags, ResolveFlags, Statx, StatxAttributes, StatxFlags,
    },
    io::Errno,
    mount::{move_mount, MoveMountFlags},
    process::{getrlimit, setrlimit, Resource},
};

use crate::text::printable;

/// Each level of a walk takes stack and descriptors, and any user can make folders without end.
const DEEPEST: usize = 1000;
/// The most that Linux gives for a value of an extended attribute, or for a list of them.
const LONGEST_ATTRIBUTE: usize = 64 << 10;
/// XFS shows root each ACL a second time, in its own format.
const SECOND_ACL: &[u8] = b"trusted.SGI_ACL_";

pub struct Node {
    fd: OwnedFd,
    pub status: Statx,
}

/// An inode's number may be used again, but not with the same time of birth.
pub type Identity = (u64, i64, u32);

pub type Rights = (u32, u32, u16);

/// A name in a folder.
pub struct Entry {
    pub inode: u64,
    pub kind: FileType,
}

/// All that tells one version of a file from another, but its content.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Looks {
    /// With its type.
    pub mode: u16,
    pub owner: (u32, u32),
    /// Neither counts for a folder, where they only echo what was done to its entries.
    pub size: u64,
    pub modified: Option<(i64, u32)>,
    pub device: (u32, u32),
    pub link: OsString,
    pub attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// Lets this process hold as many files as a walk may need.
pub fn allow_many_files() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    // Only a very deep tree needs it, and the error then names the cause.
    let _ = setrlimit(Resource::Nofile, limit);
}

pub fn require_shallow(path: &Path) -> Result<()> {
    ensure!(
        path.iter().count() < DEEPEST,
        "folders are nested more than {DEEPEST} deep in {}",
        printable(path.iter().take(8).collect::<PathBuf>())
    );
    Ok(())
}

/// `Path::join`, without the slash that it would add before nothing.
pub fn joined(base: &Path, rest: &Path) -> PathBuf {
    base.components().chain(rest.components()).collect()
}

impl Node {
    pub fn new(fd: OwnedFd) -> io::Result<Self> {
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let status = statx(&fd, "", AtFlags::EMPTY_PATH, wanted)?;
        Ok(Self { fd, status })
    }

    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        Self::new(fd.as_fd().try_clone_to_owned()?)
    }

    pub fn kind(&self) -> FileType {
        FileType::from_raw_mode(self.status.stx_mode.into())
    }

    pub fn is_folder(&self) -> bool {
        self.kind() == FileType::Directory
    }

    pub fn is_plain_file(&self) -> bool {
        self.kind() == FileType::RegularFile
    }

    pub fn modified(&self) -> Timestamp {
        let time = self.status.stx_mtime;
        let furthest = [Timestamp::MAX, Timestamp::MIN][usize::from(time.tv_sec < 0)];
        Timestamp::new(time.tv_sec, time.tv_nsec as i32).unwrap_or(furthest)
    }

    /// Its owner, its group and its mode.
    pub fn rights(&self) -> Rights {
        (
            self.status.stx_uid,
            self.status.stx_gid,
            self.status.stx_mode,
        )
    }

    /// Nothing if its filesystem keeps no time of birth.
    pub fn identity(&self) -> Option<Identity> {
        let (status, born) = (&self.status, self.status.stx_btime);
        let is_known = status.stx_mask & StatxFlags::BTIME.bits() != 0;
        is_known.then_some((status.stx_ino, born.tv_sec, born.tv_nsec))
    }

    /// The folder that this folder is in, unless it is the top of a mount.
    pub fn parent(&self) -> io::Result<Option<Self>> {
        if self
            .status
            .stx_attributes
            .contains(StatxAttributes::MOUNT_ROOT)
        {
            return Ok(None);
        }
        let flags = OFlags::PATH | OFlags::CLOEXEC;
        Self::new(openat(&self.fd, "..", flags, Mode::empty())?).map(Some)
    }

    /// What has this name in this folder. A mount point gives the error `CrossesDevices`.
    pub fn child(&self, name: &OsStr) -> io::Result<Option<Self>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let strictly = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
        match openat2(&self.fd, name, flags, Mode::empty(), strictly) {
            Err(Errno::NOENT | Errno::NOTDIR) => Ok(None),
            fd => Self::new(fd?).map(Some),
        }
    }

    /// What lies at a relative path of any length, if only folders lead there.
    pub fn beneath(&self, path: &Path) -> io::Result<Option<Self>> {
        let mut node = None;
        for name in path {
            match node.as_ref().unwrap_or(self).child(name)? {
                None => return Ok(None),
                next => node = next,
            }
        }
        node.map_or_else(|| Self::of(self), Ok).map(Some)
    }

    /// The same, for what was seen there before.
    pub fn again(&self, path: &Path) -> io::Result<Self> {
        self.beneath(path)?.ok_or(Errno::NOENT.into())
    }

    /// A path that leads to this very file, and not on to what it may link to.
    pub fn handle(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.fd.as_raw_fd()).into()
    }

    /// Opens a plain file or a folder for reading.
    pub fn open(&self) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::NOATIME | OFlags::CLOEXEC;
        Ok(rustix::fs::open(self.handle(), flags, Mode::empty())?.into())
    }

    pub fn entries(&self) -> io::Result<BTreeMap<OsString, Entry>> {
        let mut entries = Vec::new();
        for entry in Dir::new(self.open()?)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name != "." && name != ".." {
                let (inode, kind) = (entry.ino(), entry.file_type());
                entries.push((name.to_owned(), Entry { inode, kind }));
            }
        }
        Ok(entries.into_iter().collect())
    }

    /// Shows `visit` this and all beneath it in order, each with its path after `path`.
    pub fn walk(
        &self,
        path: &Path,
        visit: &mut impl FnMut(&Path, &Self) -> Result<()>,
    ) -> Result<()> {
        visit(path, self).with_context(|| printable(path))?;
        if self.is_folder() {
            require_shallow(path)?;
            for name in self.entries().with_context(|| printable(path))?.keys() {
                let path = path.join(name);
                let child = self.again(name.as_ref());
                child
                    .with_context(|| printable(&path))?
                    .walk(&path, visit)?;
            }
        }
        Ok(())
    }

    /// Attaches a detached mount here.
    pub fn cover_with(&self, mount: impl AsFd) -> io::Result<()> {
        let flags =
            MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
        Ok(move_mount(mount, "", self, "", flags)?)
    }

    pub fn link(&self) -> io::Result<OsString> {
        let target = readlinkat(&self.fd, "", Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()))
    }

    pub fn looks(&self) -> io::Result<Looks> {
        let (status, is_link) = (&self.status, self.kind() == FileType::Symlink);
        let modified = (status.stx_mtime.tv_sec, status.stx_mtime.tv_nsec);
        Ok(Looks {
            mode: status.stx_mode,
            owner: (status.stx_uid, status.stx_gid),
            size: status.stx_size * u64::from(self.is_plain_file()),
            modified: (!self.is_folder()).then_some(modified),
            device: (status.stx_rdev_major, status.stx_rdev_minor),
            link: is_link
                .then(|| self.link())
                .transpose()?
                .unwrap_or_default(),
            attributes: self.attributes()?,
        })
    }

    /// Its extended attributes, among which are its ACLs.
    pub fn attributes(&self) -> io::Result<BTreeMap<Vec<u8>, Vec<u8>>> {
        let handle = self.handle();
        match listxattr_query(&handle) {
            Ok(0) | Err(Errno::NOTSUP) => return Ok(BTreeMap::new()),
            outcome => drop(outcome?),
        }
        let mut buffer = vec![0; LONGEST_ATTRIBUTE];
        let length = listxattr(&handle, &mut buffer[..])?;
        let list = buffer[..length].to_vec();
        let names = list.split(|&byte| byte == 0);
        let names = names.filter(|name| !name.is_empty() && !name.starts_with(SECOND_ACL));
        let with_value = |name: &[u8]| {
            let length = getxattr(&handle, name, &mut buffer[..])?;
            Ok((name.to_vec(), buffer[..length].to_vec()))
        };
        names.map(with_value).collect()
    }
}

impl AsFd for Node {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
