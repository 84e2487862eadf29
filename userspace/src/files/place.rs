// SPDX-License-Identifier: GPL-2.0

//! From a path that root has typed to a place in the live tree, and to its volume.
//!
//! A symbolic link is followed only if nobody but root can have put it there.

use std::{
    ffi::OsString,
    os::unix::ffi::OsStrExt,
    path::{absolute, Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use rustix::{
    fs::{openat, FileType, Mode, OFlags, CWD},
    io::Errno,
};

use super::node::{joined, Node};
use crate::{
    host::{self, Mount},
    live::Volume,
    text::{printable, CommandLine},
};

/// As in the kernel.
const MOST_LINKS: usize = 40;
const OTHERS_WRITE: u16 = 0o022;
const STICKY: u16 = 0o1000;

/// A place where a file is, or could be.
pub struct Place {
    /// The last folder on the way that exists, which may be the place itself.
    pub folder: Node,
    /// Its path, which has no links.
    pub folder_path: PathBuf,
    /// The way on from there.
    pub rest: PathBuf,
}

/// A folder on the way.
struct Step {
    node: Node,
    name: OsString,
    /// Only root can have made the way lead here.
    is_trusted: bool,
}

impl Step {
    /// Whether only root can have put `entry` here. In a sticky folder, users cannot move what is
    /// root's, but may be able to link it.
    fn vouches_for(&self, entry: &Node) -> bool {
        let (owner, mode) = (self.node.status.stx_uid, self.node.status.stx_mode);
        let is_stuck = mode & STICKY != 0
            && entry.status.stx_uid == 0
            && (entry.is_folder() || entry.status.stx_nlink == 1);
        self.is_trusted && owner == 0 && (mode & OTHERS_WRITE == 0 || is_stuck)
    }

    /// Asking for a folder first lets an automounter do its work.
    fn open(&self, name: &OsString) -> Result<Option<Node>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let open = |flags| openat(&self.node, name, flags, Mode::empty());
        match open(flags | OFlags::DIRECTORY).or_else(|_| open(flags)) {
            Err(Errno::NOENT) => Ok(None),
            fd => Ok(Some(Node::new(fd?)?)),
        }
    }
}

impl Place {
    /// A link at the end is itself the place, unless a slash follows it.
    pub fn of(path: &Path) -> Result<Self> {
        let bytes = path.as_os_str().as_bytes();
        let follows_last = bytes.ends_with(b"/") || bytes.ends_with(b"/.");
        Self::find(path, follows_last).with_context(|| printable(path))
    }

    /// The same for a file or folder that exists, or for what root's link leads to.
    pub fn of_existing(path: &Path) -> Result<(Self, Node)> {
        let find = || {
            let place = Self::find(path, true)?;
            let node = place.node()?.context("there is no such file or folder")?;
            ensure!(node.kind() != FileType::Symlink, PLANTED);
            anyhow::Ok((place, node))
        };
        find().with_context(|| printable(path))
    }

    fn find(path: &Path, follows_last: bool) -> Result<Self> {
        let root = openat(CWD, "/", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let (node, name, is_trusted) = (Node::new(root)?, "/".into(), true);
        let (mut here, mut above) = (
            Step {
                node,
                name,
                is_trusted,
            },
            Vec::new(),
        );
        let backwards = |path: &Path| Vec::from_iter(path.iter().rev().map(ToOwned::to_owned));
        let (mut ahead, mut links) = (backwards(&absolute(path)?), 0);
        while let Some(name) = ahead.pop() {
            if name == "/" || name == ".." {
                above.truncate(if name == "/" { 1 } else { above.len() });
                here = above.pop().unwrap_or(here);
                continue;
            }
            match here.open(&name)? {
                Some(_) if name == "." => {}
                Some(node) if node.is_folder() => {
                    let is_trusted = here.vouches_for(&node);
                    above.push(std::mem::replace(
                        &mut here,
                        Step {
                            node,
                            name,
                            is_trusted,
                        },
                    ));
                }
                Some(link)
                    if link.kind() == FileType::Symlink
                        && (follows_last || !ahead.is_empty())
                        && link.status.stx_uid == 0
                        && here.vouches_for(&link) =>
                {
                    links += 1;
                    ensure!(links <= MOST_LINKS, Errno::LOOP);
                    ahead.extend(backwards(link.link()?.as_ref()));
                }
                _ => {
                    ahead.push(name);
                    break;
                }
            }
        }
        ensure!(
            !ahead.iter().any(|name| name == ".."),
            "it has `..` after a folder that does not exist"
        );
        Ok(Self {
            folder_path: above.iter().chain([&here]).map(|it| &it.name).collect(),
            folder: here.node,
            rest: ahead.iter().rev().collect(),
        })
    }

    pub fn path(&self) -> PathBuf {
        joined(&self.folder_path, &self.rest)
    }

    /// What is there now.
    pub fn node(&self) -> Result<Option<Node>> {
        self.require_clear_way()?;
        Ok(self.folder.beneath(&self.rest)?)
    }

    /// Fails if something other than a folder stands where the way needs one.
    pub fn require_clear_way(&self) -> Result<()> {
        let mut names = self.rest.iter();
        let (Some(first), Some(_)) = (names.next(), names.next()) else {
            return Ok(());
        };
        let shown = printable(self.folder_path.join(first));
        match self.folder.child(first)?.map(|it| it.kind()) {
            Some(FileType::Symlink) => bail!("{shown}: {PLANTED}"),
            Some(FileType::Directory) | None => Ok(()),
            Some(_) => bail!("{shown} is not a folder; move it away first"),
        }
    }

    /// The volume that this is on, and where it is in that filesystem.
    pub fn on_volume(&self) -> Result<OnVolume> {
        let (path, shown) = (self.path(), printable(self.path()));
        let mount = Mount::holding(&path).with_context(|| format!("{shown} is on no mount"))?;
        let volume = Volume::open(&host::volume_at(&self.folder_path)?)?;
        if mount.device() != Some(volume.mapping.number) {
            let mount = CommandLine::new("mount").word(format!("/dev/mapper/{volume}"));
            bail!(
                "{shown} is not on a filesystem that is mounted straight from {volume}; if that has \
                 one, run {mount} first. For one in a partition, LVM or dm-crypt on the volume, use \
                 `vpsnap activate`"
            );
        }
        let inner = mount.within(&path)?.strip_prefix("/")?.to_owned();
        Ok(OnVolume { volume, inner })
    }
}

const PLANTED: &str = "it is a symbolic link that a user may have planted, so it is not followed; \
                       name what it leads to, or move it away";

pub struct OnVolume {
    pub volume: Volume,
    /// From the top of the filesystem, without a first slash.
    pub inner: PathBuf,
}
