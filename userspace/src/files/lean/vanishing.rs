// SPDX-License-Identifier: GPL-2.0

//! What a revert or a reset to a partial snapshot would cost.

use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};
use itertools::Itertools;
use log::warn;
use vpsnap_engine::engine::versions::Snapshot;

use crate::{
    files::{
        image::Mounter,
        node::{allow_many_files, require_shallow, Node},
    },
    host,
    live::Volume,
    text::{count, printable},
};

/// How many paths a message names.
const NAMED: usize = 40;

/// The paths that `present`, or else the origin, has now and the snapshot lacks, in order and as under
/// the mount point. A folder stands for all that is in it.
fn vanishing(
    volume: &Volume,
    present: Option<&Snapshot>,
    snapshot: &Snapshot,
) -> Result<Vec<PathBuf>> {
    allow_many_files();
    let mounter = Mounter::new(volume);
    let present = present.map_or_else(|| mounter.now(), |it| mounter.snapshot(it))?;
    let images = [present, mounter.snapshot(snapshot)?];
    let mut found = Vec::new();
    let [now, then] = images.each_ref().map(|it| Node::of(&it.mount.root));
    find_missing(&now?, &then?, Path::new(""), &mut found)?;
    let top = host::path_shown(volume, Path::new("/"));
    Ok(found.iter().map(|path| top.join(path)).collect())
}

fn find_missing(now: &Node, then: &Node, path: &Path, found: &mut Vec<PathBuf>) -> Result<()> {
    require_shallow(path)?;
    let [here, there] = [now, then].map(|it| it.entries().with_context(|| printable(path)));
    let there = there?;
    for (name, entry) in here? {
        match there.get(&name).filter(|it| it.kind == entry.kind) {
            None => found.push(path.join(name)),
            Some(_) if entry.kind.is_dir() => {
                let [now, then] = [now, then].map(|it| it.again(name.as_ref()));
                find_missing(&now?, &then?, &path.join(name), found)?;
            }
            Some(_) => {}
        }
    }
    Ok(())
}

/// For a partial snapshot, says what a revert would make vanish, and fails unless that `is_allowed`.
pub fn require_consent_to_revert(
    volume: &Volume,
    snapshot: &Snapshot,
    is_allowed: bool,
) -> Result<()> {
    require_consent(volume, None, snapshot, is_allowed)
}

/// The same for a reset of `target`. A partial clone that only drops its changes loses no more than
/// any clone does.
pub fn require_consent_to_reset(
    volume: &Volume,
    target: &Snapshot,
    snapshot: &Snapshot,
    is_allowed: bool,
) -> Result<()> {
    match target.partial && [target.source, target.serial].contains(&snapshot.serial) {
        true => Ok(()),
        false => require_consent(volume, Some(target), snapshot, is_allowed),
    }
}

fn require_consent(
    volume: &Volume,
    present: Option<&Snapshot>,
    snapshot: &Snapshot,
    is_allowed: bool,
) -> Result<()> {
    if !snapshot.partial || snapshot.leaf.is_err() {
        return Ok(());
    }
    let address = volume.address(snapshot);
    let (verb, holder, compared) = match present.map(|it| volume.address(it)) {
        None => ("revert", "the volume".into(), address.to_string()),
        Some(other) => ("reset", other.to_string(), format!("{address} {other}")),
    };
    let cost = match vanishing(volume, present, snapshot) {
        Ok(paths) if paths.is_empty() => format!("no path that {holder} has now is missing in it."),
        Ok(paths) => {
            let mut lines = paths.iter().take(NAMED).map(printable).collect_vec();
            if let Some(more @ 1..) = paths.len().checked_sub(NAMED) {
                let more = count(more as u64, "other");
                lines.push(format!(
                    "and {more}, which `vpsnap changes {compared}` shows as added"
                ));
            }
            format!(
                "with a {verb} these paths vanish:\n  {}",
                lines.join("\n  ")
            )
        }
        // A filesystem that is too broken to read is a good reason to revert.
        Err(error) => format!(
            "all that it left out vanishes with a {verb}. Those paths cannot be listed: {error:#}"
        ),
    };
    if !is_allowed {
        bail!(
            "{address} is partial, and {cost}\nNothing was changed. `vpsnap restore` brings files \
             back and loses none; to {verb} all the same, add --allow-partial"
        );
    }
    warn!("{address} is partial, and {cost}");
    Ok(())
}
