// SPDX-License-Identifier: GPL-2.0

//! Deleting from a draft the files that its snapshot is not to keep.
//!
//! Nobody else can see this mount, so nothing changes beneath these steps.

use std::{
    ffi::{OsStr, OsString},
    io,
    mem::replace,
    path::{Path, PathBuf},
    time::SystemTime,
};

use anyhow::{ensure, Context, Result};
use log::warn;
use rustix::{
    fs::{ioctl_getflags, ioctl_setflags, unlinkat, AtFlags, IFlags, StatxAttributes},
    io::Errno,
};

use crate::{files::node::Node, host::Scope, text::printable};

/// `e2fsck` wants this folder.
const LOST_AND_FOUND: &str = "/lost+found";

pub struct Cull<'a> {
    pub top: Node,
    /// The inode of the store's file. Without it, the origin could not be reverted to the snapshot.
    pub spared: Option<u64>,
    /// A path as users know it.
    pub shown: &'a dyn Fn(&Path) -> PathBuf,
}

impl Cull<'_> {
    /// Tells whether anything was deleted. A user can take a path away, or put a link in its way, and
    /// that must not cost the other paths their snapshot.
    pub fn apply(&self, scope: &Scope) -> Result<bool> {
        let kept = self.existing(&scope.only)?;
        ensure!(
            scope.only.is_empty() || !kept.is_empty(),
            "it has none of the paths to keep"
        );
        let mut has_deleted =
            !kept.is_empty() && self.keep_only(&self.top, Path::new("/"), &kept)?;
        for path in &kept {
            // Where case does not matter, a path can be found without being spelled as it is listed.
            let shown = printable((self.shown)(path));
            ensure!(self.find(path)?.is_some(), "spell {shown} as `ls` shows it");
        }
        let mut excluded = scope.exclude.clone();
        excluded.retain(|path| kept.is_empty() || kept.iter().any(|it| path.starts_with(it)));
        for path in self.existing(&excluded)? {
            // An earlier one may have held it.
            if let (Some(parent), Some(name), Some(_)) =
                (path.parent(), path.file_name(), self.find(path)?)
            {
                let folder = self.find(parent)?.context("its folder has gone")?;
                has_deleted |= self.delete_in(&folder, parent, vec![name.into()])?;
            }
        }
        Ok(has_deleted)
    }

    fn find(&self, path: &Path) -> Result<Option<Node>> {
        let found = self.top.beneath(path.strip_prefix("/")?);
        found.with_context(|| printable((self.shown)(path)))
    }

    fn existing<'p>(&self, paths: &'p [PathBuf]) -> Result<Vec<&'p Path>> {
        let mut found = Vec::new();
        for path in paths {
            match self.find(path)? {
                Some(_) => found.push(path.as_path()),
                None => warn!(
                    "{} is not there, or only by way of a symbolic link",
                    printable((self.shown)(path))
                ),
            }
        }
        Ok(found)
    }

    fn keep_only(&self, folder: &Node, path: &Path, kept: &[&Path]) -> Result<bool> {
        if kept.contains(&path) {
            return Ok(false);
        }
        let (mut doomed, mut has_deleted) = (Vec::new(), false);
        for (name, entry) in folder.entries()? {
            let path = path.join(&name);
            let is_lost_and_found = path == Path::new(LOST_AND_FOUND) && entry.kind.is_dir();
            match is_lost_and_found || kept.iter().any(|it| it.starts_with(&path)) {
                true => {
                    has_deleted |= self.keep_only(&folder.again(name.as_ref())?, &path, kept)?
                }
                false => doomed.push(name),
            }
        }
        Ok(self.delete_in(folder, path, doomed)? || has_deleted)
    }

    /// The folder keeps its flags and its time.
    fn delete_in(&self, folder: &Node, path: &Path, names: Vec<OsString>) -> Result<bool> {
        if names.is_empty() {
            return Ok(false);
        }
        let delete = || {
            let flags = unlock(folder)?;
            let has_deleted = self.delete_trees(Node::of(folder)?, names)?;
            let opened = folder.open()?;
            opened.set_modified(SystemTime::from(folder.modified()))?;
            flags.map_or(Ok(()), |flags| ioctl_setflags(&opened, flags))?;
            io::Result::Ok(has_deleted)
        };
        delete().with_context(|| {
            format!(
                "cannot leave out files in {}",
                printable((self.shown)(path))
            )
        })
    }

    /// It holds one folder open and does not recurse, since any user can nest folders without end.
    fn delete_trees(&self, mut folder: Node, mut names: Vec<OsString>) -> io::Result<bool> {
        let (mut above, mut has_deleted) = (Vec::new(), false);
        let mut unlink = |folder: &Node, name: &OsStr, how| match unlinkat(folder, name, how) {
            // The store's file is in it.
            Err(Errno::NOTEMPTY) if self.spared.is_some() => Ok(()),
            outcome => outcome.map(|()| has_deleted = true),
        };
        loop {
            if let Some(name) = names.pop() {
                let node = folder.again(name.as_ref())?;
                if Some(node.status.stx_ino) == self.spared {
                    continue;
                }
                let flags = unlock(&node)?;
                if node.is_folder() {
                    let inside = node.entries()?.into_keys().collect();
                    above.push((name, replace(&mut names, inside)));
                    folder = node;
                } else {
                    unlink(&folder, &name, AtFlags::empty())?;
                    // It may be kept under another name.
                    if let Some(flags) = flags.filter(|_| node.status.stx_nlink > 1) {
                        ioctl_setflags(node.open()?, flags)?;
                    }
                }
            } else if let Some((name, siblings)) = above.pop() {
                (folder, names) = (folder.parent()?.ok_or(Errno::NOENT)?, siblings);
                unlink(&folder, &name, AtFlags::REMOVEDIR)?;
            } else {
                return Ok(has_deleted);
            }
        }
    }
}

/// Lifts the flags that forbid deleting. If there were any, it gives the flags as they were.
fn unlock(node: &Node) -> io::Result<Option<IFlags>> {
    let locks = StatxAttributes::IMMUTABLE | StatxAttributes::APPEND;
    if !node.status.stx_attributes.intersects(locks) || !(node.is_folder() || node.is_plain_file())
    {
        return Ok(None);
    }
    let file = node.open()?;
    let flags = ioctl_getflags(&file)?;
    ioctl_setflags(&file, flags - IFlags::IMMUTABLE - IFlags::APPEND)?;
    Ok(Some(flags))
}
