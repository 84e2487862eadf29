// SPDX-License-Identifier: GPL-2.0

//! The entries of a folder of snapshots, and their mounts.

use std::{
    collections::HashMap,
    fs::{self, DirBuilder},
    os::{fd::OwnedFd, unix::fs::DirBuilderExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use rustix::{
    io::Errno,
    mount::{open_tree, unmount, OpenTreeFlags, UnmountFlags},
};
use vpsnap_engine::{
    engine::versions::{Kind, Snapshot},
    protocol::ListingLine,
};

use super::super::{
    image::{Image, Mounter},
    node::Node,
};
use crate::{
    host::Mount,
    live::is_clone,
    mapper::Lock,
    text::{printable, timestamp, SnapshotName},
};

/// A snapshot's second entry, for Samba. No snapshot's name starts with a dot.
const BY_TIME: &str = ".GMT-%Y.%m.%d-%H.%M.%S";
/// Beyond this many mounts, those that are not in use go at once. A search visits thousands.
const MOST_MOUNTS: usize = 32;
/// Where only root sees the whole of a snapshot of which users get a part.
const STAGE: &str = "/run/vpsnap/automount/whole";

pub struct Entries {
    folder: PathBuf,
    snapshots: HashMap<String, Snapshot>,
    /// The earliest first. Others may have unmounted some.
    mounted: Vec<String>,
}

impl Entries {
    pub fn new(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            snapshots: HashMap::new(),
            mounted: Vec::new(),
        }
    }

    /// Clones are left out: whoever wrote to one chose its permissions, and may be writing still.
    pub fn follow(&mut self, oldest_first: &[ListingLine]) -> Result<()> {
        let shown = (oldest_first.iter().map(|it| it.snapshot))
            .filter(|it| it.kind == Kind::Snapshot && it.leaf.is_ok() && !is_clone(it));
        let names = |it: Snapshot| {
            let time = timestamp(it.created).strftime(BY_TIME).to_string();
            [(SnapshotName::of(&it).to_string(), it), (time, it)]
        };
        let now: HashMap<_, _> = shown.flat_map(names).collect();
        for (name, old) in &self.snapshots {
            let (path, new) = (self.folder.join(name), now.get(name));
            if new.is_none_or(|it| it.serial != old.serial) {
                detach(&path);
            }
            if new.is_none() {
                fs::remove_dir(&path).with_context(|| printable(&path))?;
            }
        }
        for name in now.keys().filter(|it| !self.snapshots.contains_key(*it)) {
            fs::create_dir(self.folder.join(name)).with_context(|| name.clone())?;
        }
        self.snapshots = now;
        Ok(())
    }

    /// False if there is no such entry.
    pub fn mount(&mut self, name: &str, mounter: &Mounter<'_>) -> Result<bool> {
        let Some(snapshot) = self.snapshots.get(name).copied() else {
            return Ok(false);
        };
        let path = self.folder.join(name);
        // A visitor from a mount namespace that our mounts do not reach asks again and again.
        if Mount::holding(&path).is_some_and(|it| it.target == path) {
            return Ok(true);
        }
        self.mounted.retain(|it| it != name);
        let mut surplus = (self.mounted.len() + 1).saturating_sub(MOST_MOUNTS);
        self.mounted.retain(|it| {
            let goes = surplus > 0 && is_gone(&self.folder.join(it), UnmountFlags::empty());
            surplus -= usize::from(goes);
            !goes
        });

        let image = mounter.snapshot(&snapshot)?;
        let part = match &mounter.live {
            Some(live) => part_of(&image, live.within(&live.target)?.strip_prefix("/")?),
            None => part_of(&image, "".as_ref()),
        };
        (part.and_then(|it| Ok(Node::of(fs::File::open(&path)?)?.cover_with(it)?)))
            .with_context(|| format!("cannot mount {}", printable(&path)))?;
        self.mounted.push(name.to_owned());
        Ok(true)
    }

    /// Unmounts those that nobody has touched since the last call.
    pub fn unmount_idle(&mut self) {
        (self.mounted).retain(|it| !is_gone(&self.folder.join(it), UnmountFlags::EXPIRE));
    }

    pub fn detach_all(&mut self) {
        (self.mounted.drain(..)).for_each(|it| detach(&self.folder.join(it)));
    }
}

/// Tries to unmount it.
fn is_gone(path: &Path, flags: UnmountFlags) -> bool {
    !matches!(unmount(path, flags), Err(Errno::BUSY | Errno::AGAIN))
}

fn detach(path: &Path) {
    // Mostly nothing is mounted there.
    let _ = unmount(path, UnmountFlags::DETACH);
}

/// A detached mount of one folder of an image, as a live mount shows a subvolume of btrfs.
fn part_of(image: &Image<'_>, inner: &Path) -> Result<OwnedFd> {
    if inner.as_os_str().is_empty() {
        return Ok(image.mount.root.try_clone()?);
    }
    let folder = image.node(inner)?.filter(Node::is_folder);
    let folder = folder.with_context(|| format!("it has no folder /{}", printable(inner)))?;
    // Linux 6.12 copies only a mount that is attached.
    let (_lock, stage) = (Lock::wait("automount-stage"), Path::new(STAGE));
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(stage)?;
    detach(stage);
    Node::of(fs::File::open(stage)?)?.cover_with(&image.mount.root)?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE
        | OpenTreeFlags::OPEN_TREE_CLOEXEC
        | OpenTreeFlags::AT_EMPTY_PATH;
    let part = open_tree(&folder, "", flags);
    detach(stage);
    Ok(part?)
}
