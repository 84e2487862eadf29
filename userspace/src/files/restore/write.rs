// SPDX-License-Identifier: GPL-2.0

//! Carrying out the plan of a restore. A file is durable before it has its name, so not even a power
//! cut leaves one half-written.

use std::{
    collections::{hash_map::Entry, HashMap},
    ffi::OsStr,
    io,
    path::Path,
};

use anyhow::{ensure, Context, Result};
use rustix::fs::{syncfs, unlinkat, AtFlags};

use super::{
    draft::{dress, make_folder, set_times, Draft},
    plan::{Item, Plan, There},
    trust::require_unswapped,
};
use crate::{
    files::{
        node::{joined, Node, Rights},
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
    let rights = HashMap::new();
    let mut writer = Writer { top, place, rights };
    for item in &plan.folders {
        let rights = writer.about(item, |old| writer.make_folder(item, old))?;
        writer.rights.insert(&item.to, rights);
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
    /// Those of each folder of the plan, by which another that takes its name is known.
    rights: HashMap<&'a Path, Rights>,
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
        let is_expected = |it: &Node| self.rights.get(path).is_none_or(|&own| own == it.rights());
        let folder = self.place.folder.beneath(path)?;
        let folder = folder.filter(|it| it.is_folder() && is_expected(it));
        folder.context("a folder on its way has just been moved")
    }

    fn parent_of(&self, item: &Item) -> Result<Node> {
        self.folder_at(item.to.parent().unwrap_or(&item.to))
    }

    fn make_folder(&self, item: &Item, old: &Node) -> Result<Rights> {
        match (item.there, self.place.folder.beneath(&item.to)?) {
            (There::Same, _) => return Ok(old.rights()),
            (There::Other, Some(live)) if live.is_folder() => {
                require_unswapped(&live, old)?;
                dress(&live, old)?;
                return Ok(Node::of(live)?.rights());
            }
            (There::Other, Some(_)) => {
                unlinkat(self.parent_of(item)?, name_of(item), AtFlags::empty())?;
            }
            _ => {}
        }
        Ok(make_folder(old, self.parent_of(item)?, name_of(item))?.rights())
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
        ensure!(
            first.rights() == old.rights(),
            "its other name has just been changed"
        );
        Draft::link_to(&first, self.parent_of(item)?)?
            .publish(name_of(item), item.there == There::Other)
    }
}
