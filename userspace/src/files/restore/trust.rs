// SPDX-License-Identifier: GPL-2.0

//! Whether a live folder may stand for one of a snapshot.
//!
//! Whoever can write to a folder can give any folder in it the name of another. A restore would then
//! hand that one to a new owner, or put private files where they can be read.

use std::path::Path;

use anyhow::{ensure, Context, Result};

use super::plan::{Plan, There};
use crate::{
    files::{
        node::{joined, Node},
        place::Place,
    },
    text::printable,
};

const OTHERS_WRITE: u16 = 0o022;

pub fn require_unswapped(live: &Node, old: &Node) -> Result<()> {
    let is_itself = live.identity().is_some() && live.identity() == old.identity();
    if is_itself || live.rights() == old.rights() {
        return Ok(());
    }
    let Some((keeper, _, mode)) = live.parent()?.as_ref().map(Node::rights) else {
        return Ok(());
    };
    let are_keepers = [live, old].iter().all(|it| it.status.stx_uid == keeper);
    ensure!(
        mode & OTHERS_WRITE == 0 && (keeper == 0 || are_keepers),
        "it is another folder than the snapshot's, with another owner or mode, and a user may have \
         put it there; move it away, or give --to"
    );
    Ok(())
}

/// The same for each folder that exists on the way to `place`, which is `inner` in a snapshot.
pub fn require_unswapped_way(place: &Place, top: &Node, inner: &Path) -> Result<()> {
    let mut live = Some(Node::of(&place.folder)?);
    let way = inner.ancestors().skip(place.rest.iter().count());
    for (inner, path) in way.zip(place.folder_path.ancestors()) {
        let Some(folder) = live else { break };
        require_unswapped(&folder, &top.again(inner)?).with_context(|| printable(path))?;
        live = folder.parent()?;
    }
    Ok(())
}

/// The same for each folder whose owner, mode or attributes a plan would change.
pub fn require_unswapped_folders(plan: &Plan, place: &Place, top: &Node) -> Result<()> {
    for item in plan.folders.iter().filter(|it| it.there == There::Other) {
        if let Some(live) = place.folder.beneath(&item.to)?.filter(Node::is_folder) {
            require_unswapped(&live, &top.again(&item.from)?)
                .with_context(|| printable(joined(&place.folder_path, &item.to)))?;
        }
    }
    Ok(())
}
