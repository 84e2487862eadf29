// SPDX-License-Identifier: GPL-2.0

//! What a restore has to write, found without writing.

use std::{
    collections::HashMap,
    io::ErrorKind,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use log::warn;

use crate::{
    files::{
        compare::are_same,
        node::{joined, require_shallow, Node},
        place::Place,
    },
    text::printable,
};

/// A file of the snapshot, and its place.
pub struct Item {
    /// From the top of the snapshot.
    pub from: PathBuf,
    /// From the folder of the [`Place`].
    pub to: PathBuf,
    pub there: There,
    /// What the snapshot knows the file by, if it has several names.
    pub inode: Option<(u32, u64)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum There {
    Nothing,
    Same,
    Other,
}

#[derive(Default)]
pub struct Plan {
    /// All of them, each before those in it.
    pub folders: Vec<Item>,
    /// The rest, unless it is there already.
    pub files: Vec<Item>,
    /// For files with several names, a place where one is there already.
    pub present: HashMap<(u32, u64), PathBuf>,
    /// No tree is ever deleted to make room for a file.
    pub folder_in_the_way: Option<PathBuf>,
}

impl Plan {
    /// The plan to put `inner` of a snapshot at a place, without the file that holds the store.
    pub fn new(top: &Node, inner: &Path, place: &Place, store: Option<&Path>) -> Result<Self> {
        let mut plan = Self::default();
        let missing = place.rest.ancestors().zip(inner.ancestors()).skip(1);
        for (to, from) in missing.filter(|it| it.0 != Path::new("")) {
            let (from, to, there, inode) = (from.into(), to.into(), There::Nothing, None);
            plan.folders.insert(
                0,
                Item {
                    from,
                    to,
                    there,
                    inode,
                },
            );
        }
        let live = place.folder.beneath(&place.rest)?;
        let mut planner = Planner { plan, place, store };
        planner.visit((&top.again(inner)?, inner), (live, &place.rest))?;
        Ok(planner.plan)
    }

    /// The places that it writes, and for each whether something is replaced there.
    pub fn written(&self) -> impl Iterator<Item = (&Path, bool)> {
        let all = self.folders.iter().chain(&self.files);
        let written = all.filter(|it| it.there != There::Same);
        written.map(|it| (it.to.as_path(), it.there == There::Other))
    }
}

struct Planner<'a> {
    plan: Plan,
    place: &'a Place,
    store: Option<&'a Path>,
}

impl Planner<'_> {
    fn visit(
        &mut self,
        (old, from): (&Node, &Path),
        (live, to): (Option<Node>, &Path),
    ) -> Result<()> {
        let shown = |to: &Path| printable(joined(&self.place.folder_path, to));
        let there = match &live {
            None => There::Nothing,
            Some(live) if are_same(old, live, None).with_context(|| shown(to))? => There::Same,
            Some(_) => There::Other,
        };
        // btrfs numbers the inodes of each subvolume anew, and shows each as a device.
        let inode = (old.status.stx_dev_minor, old.status.stx_ino);
        let inode = (old.status.stx_nlink > 1).then_some(inode);
        let item = Item {
            from: from.into(),
            to: to.into(),
            there,
            inode,
        };
        let live = live.filter(Node::is_folder);
        if !old.is_folder() {
            match there {
                _ if live.is_some() => self.plan.folder_in_the_way = Some(item.to),
                There::Same => self.plan.present.extend(inode.zip(Some(item.to))),
                There::Nothing | There::Other => self.plan.files.push(item),
            }
            return Ok(());
        }
        require_shallow(from)?;
        self.plan.folders.push(item);
        for name in old.entries().with_context(|| shown(to))?.keys() {
            let (from, to) = (from.join(name), to.join(name));
            match live.as_ref().map_or(Ok(None), |it| it.child(name)) {
                _ if Some(from.as_path()) == self.store => {}
                Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                    warn!("{} is a mount point, and is left alone", shown(&to));
                }
                live => {
                    let both = old.again(name.as_ref()).and_then(|old| Ok((old, live?)));
                    let (old, live) = both.with_context(|| shown(&to))?;
                    self.visit((&old, &from), (live, &to))?;
                }
            }
        }
        Ok(())
    }
}
