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
const ACL: &[u8] = b"system.posix_acl_access";

pub fn require_unswapped(live: &Node, old: &Node) -> Result<()> {
    let acl = |it: &Node| it.attributes().map(|mut all| all.remove(ACL));
    let is_alike = live.rights() == old.rights() && acl(live)? == acl(old)?;
    let is_keeper = |parent: Node| {
        let owners = [live, old].map(|it| it.status.stx_uid);
        sole_writer(&parent).is_some_and(|user| user != 0 && owners == [user; 2])
    };
    ensure!(
        is_alike || live.parent()?.is_some_and(is_keeper) || is_in_its_place(live, old)?,
        "it is another folder than the snapshot's, with another owner or mode, and a user may have \
         put it there; move it away, or give --to"
    );
    Ok(())
}

fn sole_writer(folder: &Node) -> Option<u32> {
    (folder.status.stx_mode & OTHERS_WRITE == 0).then_some(folder.status.stx_uid)
}

/// It is the snapshot's own folder, or only root can have put it beneath one, or beneath a mount's top.
fn is_in_its_place(live: &Node, old: &Node) -> Result<bool> {
    let (mut live, mut old) = (Node::of(live)?, Some(Node::of(old)?));
    while live.identity().is_none() || live.identity() != old.as_ref().and_then(Node::identity) {
        let Some(parent) = live.parent()? else { break };
        if sole_writer(&parent) != Some(0) {
            return Ok(false);
        }
        (live, old) = (parent, old.map_or(Ok(None), |it| it.parent())?);
    }
    Ok(true)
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
