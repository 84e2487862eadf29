// SPDX-License-Identifier: GPL-2.0

//! Which files lie in damaged ranges.

use std::{collections::BTreeMap, path::Path};

use anyhow::Result;
use log::{info, warn};
use rangemap::RangeMap;
use vpsnap_engine::engine::versions::{self, Made, Snapshot};

use super::{
    image::Mounter,
    node::{allow_many_files, require_shallow, Node},
};
use crate::{
    block::extents,
    filesystem::Kind,
    host::path_shown,
    live::{Damage, Volume},
};

/// Each takes a walk over all files.
const MOST_SNAPSHOTS: usize = 16;

/// Fills in the files, as far as ext4 or XFS can tell. The oldest reader of a range is the likeliest
/// to have a file there, since the others may have deleted it.
pub fn name_damaged_files(volume: &Volume, all: &mut [Damage], mounts_received: bool) {
    if !all.is_empty() && !mounts_received && has_received(volume).unwrap_or(true) {
        return warn!(
            "{volume} has received snapshots, so none is mounted to name files; if you trust their \
             sender, add --mount-received"
        );
    }
    let mut wanted = BTreeMap::<_, (Snapshot, RangeMap<_, _>)>::new();
    for (index, damage) in all.iter().enumerate() {
        if let Some(oldest) = damage.readers.first() {
            let (_, ranges) = wanted
                .entry(oldest.serial)
                .or_insert((*oldest, RangeMap::new()));
            ranges.insert(damage.range(), index);
        }
    }
    allow_many_files();
    for (snapshot, ranges) in wanted.values().rev().take(MOST_SNAPSHOTS) {
        let outcome = search(volume, snapshot, &mut |path, extent| {
            for (_, &index) in ranges.overlapping(&extent.on_device) {
                let (files, shown) = (
                    &mut all[index].files,
                    path_shown(volume, path).display().to_string(),
                );
                if files.last() != Some(&shown) {
                    files.push(shown);
                }
            }
        });
        outcome.unwrap_or_else(|error| info!("some damaged files cannot be named: {error:#}"));
    }
}

/// The kernel is not proof against a forged filesystem. Clones and promotions pass a sender's data
/// on to other snapshots, so the whole volume counts.
fn has_received(volume: &Volume) -> Result<bool> {
    let is_foreign =
        |it: &Snapshot| it.made == Made::Received || it.kind == versions::Kind::Incoming;
    Ok(volume.list()?.iter().any(|it| is_foreign(&it.snapshot)))
}

type Visit<'a> = &'a mut dyn FnMut(&Path, &extents::Extent);

fn search(volume: &Volume, snapshot: &Snapshot, visit: Visit) -> Result<()> {
    let mounter = Mounter::new(volume);
    let device = volume.still_device(snapshot)?;
    if Kind::on(&device.disk)?.is_some_and(Kind::maps_files) {
        let image = mounter.read_only(device)?;
        walk(&Node::of(&image.mount.root)?, Path::new("/"), visit);
    }
    Ok(())
}

/// Unlike [`Node::walk`], it goes on past what cannot be read.
fn walk(node: &Node, path: &Path, visit: Visit) {
    if node.is_plain_file() || node.is_folder() {
        let found = node.open().and_then(|file| extents::of(&file));
        found
            .iter()
            .flatten()
            .for_each(|extent| visit(path, extent));
    }
    if node.is_folder() && require_shallow(path).is_ok() {
        for name in node.entries().unwrap_or_default().keys() {
            if let Ok(Some(child)) = node.child(name) {
                walk(&child, &path.join(name), visit);
            }
        }
    }
}
