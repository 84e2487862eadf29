// SPDX-License-Identifier: GPL-2.0

//! Why a store does not open, and what to do about it.

use anyhow::{anyhow, bail, Result};
use vpsnap_engine::engine::{format::Superblock, Error, Options};

use super::Open;
use crate::{
    block::Disk,
    store::{inspect::awaits_new_id, Disks, Offline, StorePaths},
    text::{engine_error, size, CommandLine},
};

/// The store's superblock, if it has one and was given the disks that it was formatted with.
pub fn checked_superblock(open: &Open, origin: &Disk, store: &Disks) -> Result<Superblock> {
    let name = &store.metadata;
    let superblock = name
        .superblock()
        .map_err(|error| match engine_error(&error) {
            Some(Error::NotAStore) if origin.superblock().is_ok() => {
                let swapped = Open {
                    origin: open.paths.store.clone(),
                    paths: StorePaths::new(&open.origin, open.paths.data.as_deref()),
                    ..open.clone()
                };
                anyhow!(
                    "{error:#}, but the origin {origin} does; are the two swapped? Then run {}",
                    swapped.command_line()
                )
            }
            Some(Error::NotAStore) => anyhow!(
                "{error:#}; check the path, or overwrite it with a new store: {}",
                on_store(open, "vpsnap format").option("--origin", &*open.origin)
            ),
            Some(Error::NewerFormat) => anyhow!("{error:#}; upgrade vpsnap and its module"),
            Some(Error::DamagedSuperblock) => {
                anyhow!("{error:#}; run {}", on_store(open, "vpsnap check"))
            }
            _ => error,
        })?;
    match (superblock.layout.shared, &store.data) {
        (true, Some(_)) => {
            let without = Open {
                paths: StorePaths::new(&open.paths.store, None),
                ..open.clone()
            };
            bail!(
                "{name} was formatted without a data device; leave out --data: {}",
                without.command_line()
            )
        }
        (false, None) => bail!(
            "{name} was formatted with a data device; name it with --data, or in vpsnaptab with data="
        ),
        _ => Ok(superblock),
    }
}

/// The store has the id of one that the device `other` is using, which has marked it open.
pub fn same_id(open: &Open, superblock: &Superblock, other: &str) -> String {
    let (store, paths) = (open.paths.store.display(), &open.paths);
    match superblock.open_on {
        None => format!(
            "{store} is a copy of the store of {other}; close that first, or to open both run \
             `vpsnap new-id {paths}`"
        ),
        Some(_) => format!(
            "{store} is a copy of the store of {other}, or another path to it; close that first. \
             If it is a copy, `vpsnap new-id {paths} --take-over` lets both be open; on another \
             path, that destroys the store"
        ),
    }
}

/// `command`, for the store that `open` names.
fn on_store(open: &Open, command: &str) -> CommandLine {
    CommandLine::new(&format!("{command} {}", open.paths))
}

/// The kernel gives only an errno, but the same engine refuses for the same reason here.
pub fn find_cause(open: &Open, disks: Disks, superblock: &Superblock) -> Option<anyhow::Error> {
    let options = Options {
        take_over: open.options.take_over,
        origin_enlarged: open.options.origin_enlarged,
        origin_changed: open.options.origin_changed,
        ..Offline::options().ok()?
    };
    if awaits_new_id(disks.media()) {
        let paths = &open.paths;
        return Some(anyhow!(
            "the store was being given a new id; run `vpsnap new-id {paths}` to finish"
        ));
    }
    let origin_bytes = disks.origin.as_ref()?.bytes();
    let error = Offline::load(disks, superblock, &options).err()?;
    let cause = engine_error(&error)?;
    let (origin, store) = (open.origin.display(), open.paths.store.display());
    let sizes = format!(
        "{origin_bytes} bytes, not {}",
        size::bytes(superblock.origin_sectors)
    );
    let with = |flag| open.command_line().word(flag);
    Some(match cause {
            Error::OpenElsewhere => anyhow!(
                "{store}: {cause}, {}; close it there, or if that host is down run {}",
                superblock.open_on?.as_bytes().escape_ascii(),
                with("--take-over")
            ),
            Error::OriginEnlarged => anyhow!(
                "{origin}: {cause} (its size is {sizes}); if it is the right disk, run {}",
                with("--origin-enlarged")
            ),
            Error::OriginShrunk => anyhow!(
                "{origin}: {cause} (its size is {sizes}); name the right disk, or give it its size back"
            ),
            Error::OriginChanged => anyhow!(
                "{origin}: {cause}; name the right disk, or give up every snapshot with {}",
                with("--origin-changed")
            ),
            Error::StoreShrunk => anyhow!("{store}: {cause}; give it its size back"),
            Error::WrongData => anyhow!(
                "{}: {cause}; name the one that the store was formatted with",
                open.paths.data.as_ref()?.display()
            ),
            _ if cause.code().starts_with("damaged-") => anyhow!(
                "{store}: {cause}; run {}, then {}",
                on_store(open, "vpsnap check"),
                on_store(open, "vpsnap repair")
            ),
            _ => anyhow!("{store}: {error:#}"),
        })
}
