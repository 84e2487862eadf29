// SPDX-License-Identifier: GPL-2.0

//! Carrying out the plan of a restore. A file is durable before it has its name, so not even a power
//! cut leaves one half-written.

use std::{collections::hash_map::Entry, ffi::OsStr, io, path::Path};

use anyhow::{ensure, Context, Result};
use rustix::fs::{syncfs, unlinkat, AtFlags};

use super::{
    draft::{dress, make_folder, set_times, Draft},
    plan::{Item, Plan, There},
};
use crate::{
    files::{
        node::{joined, Node},
        place::Place,
    },
    text::printable,
};

/// How many files are made durable together.
const BATCH: usize = 256;
/// Up to this many are synced singly, which does not wait for what others have written.
const FEW: usize = 8;

pub fn carry_out(plan: &Plan, top: &Node, place: &Place) -> Result<()> {
    if plan.written().next().is_none() {
        return Ok(());
    }
    let writer = Writer { top, place };
    for item in plan.folders.iter().filter(|it| it.there != There::Same) {
        writer.about(item, |old| writer.make_folder(item, old))?;
    }
    let (mut places, mut copies, mut links) = (plan.present.clone(), Vec::new(), Vec::new());
    for item in &plan.files {
        match item.inode.map(|inode| places.entry(inode)) {
            Some(Entry::Occupied(first)) => links.push((item, first.get().clone())),
            first => {
                first.map(|it| it.or_insert(item.to.clone()));
                copies.push(item);
            }
        }
    }
    copies
        .chunks(BATCH)
        .try_for_each(|batch| writer.copy(batch))?;
    for (item, first) in links {
        writer.about(item, |old| writer.link(item, old, &first))?;
    }
    for item in plan.folders.iter().rev() {
        writer.about(item, |old| set_times(&writer.folder_at(&item.to)?, old))?;
    }
    let folder = place.folder.open()?;
    let synced = match plan.folders.is_empty() {
        true => folder.sync_all(),
        false => syncfs(folder).map_err(io::Error::from),
    };
    synced.with_context(|| format!("cannot sync {}", printable(&place.folder_path)))
}

struct Writer<'a> {
    top: &'a Node,
    place: &'a Place,
}

fn name_of(item: &Item) -> &OsStr {
    item.to.file_name().unwrap_or_default()
}

impl Writer<'_> {
    /// Gives `deed` an item's file in the snapshot, and names the item if that fails.
    fn about<T>(&self, item: &Item, deed: impl FnOnce(&Node) -> Result<T>) -> Result<T> {
        let shown = || printable(joined(&self.place.folder_path, &item.to));
        let outcome = self
            .top
            .again(&item.from)
            .map_err(Into::into)
            .and_then(|old| deed(&old));
        outcome.with_context(|| format!("cannot restore {}", shown()))
    }

    fn folder_at(&self, path: &Path) -> Result<Node> {
        let folder = self.place.folder.beneath(path)?.filter(Node::is_folder);
        folder.context("a folder on its way has just been moved")
    }

    fn parent_of(&self, item: &Item) -> Result<Node> {
        self.folder_at(item.to.parent().unwrap_or(&item.to))
    }

    fn make_folder(&self, item: &Item, old: &Node) -> Result<()> {
        if item.there == There::Other {
            match self.place.folder.beneath(&item.to)? {
                Some(live) if live.is_folder() => return dress(&live, old),
                Some(_) => unlinkat(self.parent_of(item)?, name_of(item), AtFlags::empty())?,
                None => {}
            }
        }
        make_folder(old, self.parent_of(item)?, name_of(item))
    }

    fn copy(&self, batch: &[&Item]) -> Result<()> {
        let mut drafts = Vec::new();
        for &item in batch {
            let draft = self.about(item, |old| {
                let draft = Draft::of(old, self.parent_of(item)?)?;
                if !old.is_plain_file() {
                    // It has a name already, which a kill would leave.
                    return draft
                        .publish(name_of(item), item.there == There::Other)
                        .map(|()| None);
                }
                if batch.len() <= FEW {
                    draft.node.open()?.sync_all()?;
                }
                Ok(Some((item, draft)))
            })?;
            drafts.extend(draft);
        }
        if batch.len() > FEW {
            syncfs(self.place.folder.open()?).context("cannot sync the restored files")?;
        }
        for (item, draft) in drafts {
            self.about(item, |_| {
                draft.publish(name_of(item), item.there == There::Other)
            })?;
        }
        Ok(())
    }

    fn link(&self, item: &Item, old: &Node, first: &Path) -> Result<()> {
        let first = self.place.folder.again(first)?;
        let facts = |it: &Node| (it.status.stx_mode, it.status.stx_uid, it.status.stx_gid);
        ensure!(
            facts(&first) == facts(old),
            "its other name has just been changed"
        );
        Draft::link_to(&first, self.parent_of(item)?)?
            .publish(name_of(item), item.there == There::Other)
    }
}
