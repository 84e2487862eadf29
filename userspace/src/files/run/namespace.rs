// SPDX-License-Identifier: GPL-2.0

//! A mount namespace in which snapshots cover live paths.

use std::{
    env,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use itertools::Itertools;
use log::warn;
use nix::sched::{unshare, CloneFlags};
use rustix::mount::{
    mount_change, open_tree, unmount, MountPropagationFlags, OpenTreeFlags, UnmountFlags,
};

use crate::{
    files::{image::Image, node::Node, place::Place},
    host::Mount,
    text::printable,
};

/// What lies at `inner` in an image is to stand at `path`.
pub struct Cover<'a> {
    pub path: &'a Path,
    pub image: &'a Image<'a>,
    pub inner: &'a Path,
}

/// Takes its covers away when it is dropped.
pub struct Namespace(Vec<Node>);

impl Namespace {
    /// Moves this process into a new namespace. Other mounts beneath a cover stay in sight, and so do
    /// the paths `live`.
    pub fn enter(mut covers: Vec<Cover<'_>>, live: &[PathBuf]) -> Result<Self> {
        let isolate = || {
            unshare(CloneFlags::CLONE_NEWNS)?;
            // It hears of unmounts outside, and tells nothing.
            let flags = MountPropagationFlags::DOWNSTREAM | MountPropagationFlags::REC;
            anyhow::Ok(mount_change("/", flags)?)
        };
        isolate().context("cannot make a mount namespace")?;
        let live = live.iter().map(|path| {
            let (place, node) = Place::of_existing(path)?;
            ensure!(
                !covers.iter().any(|it| it.path.starts_with(place.path())),
                "--live {} would hide a snapshot; give it only what lies beneath the paths",
                printable(path)
            );
            anyhow::Ok((place.path(), copy_of(&node)?))
        });
        let live: Vec<_> = live.try_collect()?;
        let working_folder = env::current_dir().ok();

        covers.sort_by_key(|it| it.path);
        covers.dedup_by_key(|it| it.path);
        let mut namespace = Self(Vec::new());
        for (cover, tree) in covers.iter().zip(trees_for(&covers)?) {
            let shown = printable(cover.path);
            ensure!(
                cover.path != Path::new("/"),
                "a snapshot cannot stand at /; name folders in it"
            );
            let beneath = mounts_beneath(cover.path);
            attach_at(&tree, cover.path).with_context(|| format!("cannot cover {shown}"))?;
            namespace.0.push(Node::new(tree)?);
            for (path, tree) in beneath {
                if let Err(error) = tree.and_then(|tree| attach_at(&tree, &path)) {
                    warn!("the mount on {} is left out: {error:#}", printable(path));
                }
            }
        }
        for (path, tree) in live {
            attach_at(&tree, &path)?;
        }
        let is_covered = |path: &PathBuf| covers.iter().any(|it| path.starts_with(it.path));
        if let Some(folder) = working_folder.filter(is_covered) {
            env::set_current_dir(&folder).with_context(|| printable(folder))?;
        }
        Ok(namespace)
    }
}

impl Drop for Namespace {
    /// The end of this process would do it too, but the snapshots should be gone before it ends.
    fn drop(&mut self) {
        let _ = env::set_current_dir("/");
        for cover in self.0.iter().rev() {
            // Something may have been put on top, and goes first.
            while unmount(cover.handle(), UnmountFlags::DETACH).is_ok() {}
        }
    }
}

/// A mount of its own for each cover. Before Linux 6.15, only an attached mount can be copied from, so
/// each image lies over the root for a moment, where no path leads to it.
fn trees_for(covers: &[Cover<'_>]) -> Result<Vec<OwnedFd>> {
    let (root, mut trees) = (Place::of(Path::new("/"))?.folder, Vec::new());
    let images = covers.iter().map(|it| it.image);
    for image in images.unique_by(|it| std::ptr::from_ref(*it)) {
        root.cover_with(&image.mount.root)
            .context("cannot attach a snapshot")?;
        let own = covers
            .iter()
            .enumerate()
            .filter(|it| std::ptr::eq(it.1.image, image));
        for (index, cover) in own {
            let gone = || format!("{} has just been deleted", printable(cover.path));
            trees.push((
                index,
                copy_of(&image.node(cover.inner)?.with_context(gone)?)?,
            ));
        }
        unmount(Node::of(&image.mount.root)?.handle(), UnmountFlags::DETACH)?;
    }
    Ok(trees
        .into_iter()
        .sorted_by_key(|it| it.0)
        .map(|it| it.1)
        .collect())
}

/// Copies of the topmost mounts beneath a path, each with those beneath it.
fn mounts_beneath(path: &Path) -> Vec<(PathBuf, Result<OwnedFd>)> {
    let mut places = Mount::all()
        .into_iter()
        .map(|it| it.target)
        .sorted()
        .collect_vec();
    places.retain(|it| it.starts_with(path) && it != path);
    places.dedup_by(|next, first| next.starts_with(first));
    let flags = COPY | OpenTreeFlags::AT_NO_AUTOMOUNT | OpenTreeFlags::AT_SYMLINK_NOFOLLOW;
    // A user may have put a link in the place of a folder on the way.
    let copy = |path: &Path| {
        let (_, folder) = Place::of_existing(path.parent().unwrap_or(path))?;
        Ok(open_tree(
            folder,
            path.file_name().unwrap_or_default(),
            flags,
        )?)
    };
    places
        .into_iter()
        .map(|it| (it.clone(), copy(&it)))
        .collect()
}

const COPY: OpenTreeFlags = OpenTreeFlags::OPEN_TREE_CLONE
    .union(OpenTreeFlags::OPEN_TREE_CLOEXEC)
    .union(OpenTreeFlags::AT_RECURSIVE);

fn copy_of(node: &Node) -> Result<OwnedFd> {
    Ok(open_tree(node, "", COPY | OpenTreeFlags::AT_EMPTY_PATH)?)
}

fn attach_at(tree: &OwnedFd, path: &Path) -> Result<()> {
    Ok(Place::of_existing(path)?.1.cover_with(tree)?)
}
