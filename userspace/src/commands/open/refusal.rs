// SPDX-License-Identifier: GPL-2.0

//! Why a store does not open, and what to do about it.

use anyhow::{anyhow, bail, Result};
use vpsnap_engine::engine::{format::Superblock, Error, Options};

use super::Open;
use crate::{
    offline::{Disks, Offline},
    size,
    volume::engine_error,
};

/// The store's superblock, if it has one and was given the disks that it was formatted with.
pub fn checked_superblock(store: &Disks) -> Result<Superblock> {
    let name = &store.metadata;
    let superblock = name
        .superblock()
        .map_err(|error| match engine_error(&error) {
            Some(Error::NotAStore) => {
                anyhow!("{error:#}; check the path, or make one with `vpsnap format`")
            }
            Some(Error::NewerFormat) => anyhow!("{error:#}; upgrade vpsnap and its module"),
            Some(Error::DamagedSuperblock) => anyhow!("{error:#}; run `vpsnap check {name}`"),
            _ => error,
        })?;
    match (superblock.layout.shared, &store.data) {
        (true, Some(_)) => {
            bail!("{name} was formatted without a data device; leave out --data")
        }
        (false, None) => bail!("{name} was formatted with a data device; name it with --data"),
        _ => Ok(superblock),
    }
}

/// The kernel gives only an errno, but the same engine refuses for the same reason here.
pub fn find_cause(open: &Open, disks: Disks, superblock: &Superblock) -> Option<anyhow::Error> {
    let options = Options {
        take_over: open.take_over,
        origin_enlarged: open.origin_enlarged,
        origin_changed: open.origin_changed,
        ..Offline::options().ok()?
    };
    let origin_bytes = disks.origin.as_ref()?.bytes();
    let error = Offline::load(disks, superblock, &options).err()?;
    let cause = engine_error(&error)?;
    let (origin, store) = (open.origin.display(), open.store.display());
    let sizes = format!(
        "{origin_bytes} bytes, not {}",
        size::bytes(superblock.origin_sectors)
    );
    Some(match cause {
            Error::OpenElsewhere => anyhow!(
                "{store}: {cause}, {}; close it there, or if that host is down add --take-over",
                superblock.open_on?.as_bytes().escape_ascii()
            ),
            Error::OriginEnlarged => anyhow!(
                "{origin}: {cause} (its size is {sizes}); if it is the right disk, add --origin-enlarged"
            ),
            Error::OriginShrunk => anyhow!(
                "{origin}: {cause} (its size is {sizes}); name the right disk, or give it its size back"
            ),
            Error::OriginChanged => anyhow!(
                "{origin}: {cause}; name the right disk, or add --origin-changed to give up every snapshot"
            ),
            Error::StoreShrunk => anyhow!("{store}: {cause}; give it its size back"),
            Error::WrongData => anyhow!(
                "{}: {cause}; name the one that was given to `vpsnap format --data`",
                open.data.as_ref()?.display()
            ),
            _ if cause.code().starts_with("damaged-") => anyhow!(
                "{store}: {cause}; run `vpsnap check {store}`, then `vpsnap repair {store}`"
            ),
            _ => anyhow!("{store}: {error:#}"),
        })
}
