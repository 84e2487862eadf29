// SPDX-License-Identifier: GPL-2.0

//! A file in the making, which gets its name only when it is whole.
//!
//! Users may be able to write to its folder, and swap what has a name there. So owners and modes are
//! set only through a descriptor, and only on what is seen to have just been made.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::Path,
};

use anyhow::{ensure, Context, Result};
use log::warn;
use rustix::{
    fs::{
        chmod, chownat, linkat, makedev, mkdirat, mknodat, openat, removexattr, renameat,
        renameat_with, setxattr, symlinkat, unlinkat, utimensat, AtFlags, FileType, Gid, Mode,
        OFlags, RenameFlags, StatxTimestamp, Timespec, Timestamps, Uid, XattrFlags, CWD,
    },
    io::Errno,
};

use crate::{
    files::{
        compare::{data_in, pieces, read},
        node::Node,
    },
    store::random_id,
    text::printable,
};

const SWAPPED: &str = "somebody else is changing it at the same time";

pub struct Draft {
    folder: Node,
    pub node: Node,
    /// Only a plain file can do without, and not on every filesystem.
    passing_name: Option<OsString>,
}

fn passing_name() -> Result<OsString> {
    Ok(format!(
        ".vpsnap-restore-{:032x}",
        u128::from_le_bytes(random_id()?.0)
    )
    .into())
}

impl Draft {
    /// A copy of anything but a folder.
    pub fn of(old: &Node, folder: Node) -> Result<Self> {
        let draft = match old.kind() {
            FileType::RegularFile => {
                Self::of_plain_file(&old.open()?, old.status.stx_size, folder)?
            }
            kind => {
                let name = passing_name()?;
                let device = makedev(old.status.stx_rdev_major, old.status.stx_rdev_minor);
                match kind {
                    FileType::Symlink => symlinkat(old.link()?, &folder, &name)?,
                    _ => mknodat(&folder, &name, kind, Mode::empty(), device)?,
                }
                let draft = Self::named(folder, name)?;
                let (made, wanted) = (draft.node.looks()?, old.looks()?);
                let is_new = draft.node.status.stx_nlink == 1 && made.owner.0 == 0;
                let is_as_made = (draft.node.kind(), made.device, made.link)
                    == (kind, wanted.device, wanted.link);
                ensure!(is_new && is_as_made, SWAPPED);
                draft
            }
        };
        dress(&draft.node, old)?;
        set_times(&draft.node, old)?;
        Ok(draft)
    }

    /// Another name for a file.
    pub fn link_to(node: &Node, folder: Node) -> Result<Self> {
        let name = passing_name()?;
        link(node, &folder, &name)?;
        Self::named(folder, name)
    }

    fn named(folder: Node, name: OsString) -> Result<Self> {
        let node = folder.again(Path::new(&name))?;
        let passing_name = Some(name);
        Ok(Self {
            folder,
            node,
            passing_name,
        })
    }

    fn of_plain_file(old: &File, size: u64, folder: Node) -> Result<Self> {
        let create = |name: &OsStr, how| {
            openat(
                &folder,
                name,
                how | OFlags::WRONLY | OFlags::CLOEXEC,
                Mode::RUSR,
            )
        };
        let (file, passing_name) = match create(".".as_ref(), OFlags::TMPFILE) {
            Err(Errno::NOTSUP) => {
                let name = passing_name()?;
                (create(&name, OFlags::CREATE | OFlags::EXCL)?, Some(name))
            }
            file => (file?, None),
        };
        let (node, file) = (Node::of(&file)?, File::from(file));
        let draft = Self {
            folder,
            node,
            passing_name,
        };
        for piece in data_in(old)?.into_iter().flat_map(pieces) {
            let bytes = read(old, &piece).context("cannot read the snapshot")?;
            file.write_all_at(&bytes, piece.start)?;
        }
        file.set_len(size)?;
        Ok(draft)
    }

    /// Gives it its name. Unless it `replaces`, that must be free.
    pub fn publish(mut self, name: &OsStr, replaces: bool) -> Result<()> {
        let folder = &self.folder;
        let passing = match &self.passing_name {
            None if !replaces => return Ok(link(&self.node, folder, name)?),
            None => {
                let passing = passing_name()?;
                link(&self.node, folder, &passing)?;
                self.passing_name.insert(passing)
            }
            Some(passing) => passing,
        };
        let flags = if replaces {
            RenameFlags::empty()
        } else {
            RenameFlags::NOREPLACE
        };
        match renameat_with(folder, passing, folder, name, flags) {
            // NFS knows no such flag.
            Err(Errno::INVAL) if folder.child(name)?.is_none() => {
                renameat(folder, passing, folder, name)?
            }
            outcome => outcome?,
        }
        Ok(())
    }
}

impl Drop for Draft {
    /// Also after a rename, which leaves both names if they are of one file.
    fn drop(&mut self) {
        if let Some(name) = &self.passing_name {
            let _ = unlinkat(&self.folder, name, AtFlags::empty());
        }
    }
}

fn link(node: &Node, folder: &Node, name: &OsStr) -> io::Result<()> {
    Ok(linkat(
        CWD,
        node.handle(),
        folder,
        name,
        AtFlags::SYMLINK_FOLLOW,
    )?)
}

/// Makes an empty folder like `old`, which has its name only once it has its owner and mode.
pub fn make_folder(old: &Node, parent: Node, name: &OsStr) -> Result<Node> {
    let passing = passing_name()?;
    mkdirat(&parent, &passing, Mode::RWXU)?;
    let finish = || {
        let draft = Draft::named(Node::of(&parent)?, passing.clone())?;
        ensure!(
            draft.node.is_folder() && draft.node.entries()?.is_empty(),
            SWAPPED
        );
        dress(&draft.node, old)?;
        let made = Node::of(&draft.node)?;
        draft.publish(name, false).map(|()| made)
    };
    finish().inspect_err(|_| unlinkat(&parent, &passing, AtFlags::REMOVEDIR).unwrap_or_default())
}

/// Gives a file the owner, mode and attributes of `old`, in an order in which none undoes another.
pub fn dress(new: &Node, old: &Node) -> Result<()> {
    let (wanted, handle) = (old.looks()?, new.handle());
    if (new.status.stx_uid, new.status.stx_gid) != wanted.owner {
        let (user, group) = (Uid::from_raw(wanted.owner.0), Gid::from_raw(wanted.owner.1));
        chownat(new, "", Some(user), Some(group), AtFlags::EMPTY_PATH)
            .context("cannot set its owner")?;
    }
    // It may have inherited an ACL. A security label can only be replaced.
    for name in new.attributes()?.keys() {
        if !wanted.attributes.contains_key(name) && !name.starts_with(b"security.") {
            removexattr(&handle, name.as_slice())?;
        }
    }
    for (name, value) in &wanted.attributes {
        let shown = printable(String::from_utf8_lossy(name).as_ref());
        match setxattr(&handle, name.as_slice(), value, XattrFlags::empty()) {
            // Without its ACL, the mode would give its group too much.
            Err(Errno::NOTSUP) if !name.starts_with(b"system.") => {
                warn!("the filesystem there cannot keep the attribute {shown}");
            }
            outcome => outcome.with_context(|| format!("cannot set its attribute {shown}"))?,
        }
    }
    if new.kind() != FileType::Symlink
        && (new.status.stx_mode != wanted.mode || wanted.mode & 0o6000 != 0)
    {
        chmod(&handle, Mode::from_raw_mode(wanted.mode.into())).context("cannot set its mode")?;
    }
    Ok(())
}

pub fn set_times(new: &Node, old: &Node) -> Result<()> {
    let time = |it: StatxTimestamp| Timespec {
        tv_sec: it.tv_sec,
        tv_nsec: it.tv_nsec.into(),
    };
    let times = Timestamps {
        last_access: time(old.status.stx_atime),
        last_modification: time(old.status.stx_mtime),
    };
    utimensat(CWD, new.handle(), &times, AtFlags::empty()).context("cannot set its times")
}
