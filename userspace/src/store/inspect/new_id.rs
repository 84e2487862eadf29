// SPDX-License-Identifier: GPL-2.0

//! Gives a store another id.
//!
//! The id is in every block, so the metadata is written afresh, as a repair does it. Then come the
//! second superblock, the data label and the first superblock, each made durable in turn. Of two
//! stores' superblocks the first counts, so the store is the old one until the last write. A power
//! cut just before that leaves a separate data device with the new label; the store then waits for
//! another run, which finds the superblock that goes with the label and finishes.

use anyhow::{bail, ensure, Result};
use vpsnap_engine::engine::{format::Superblock, Error, Id};

use super::{
    census::CENSUS_BYTES,
    repair::{rebuild, write_label},
    reserved,
    store::awaited_superblock,
    superblocks::{level_superblocks, write_superblock},
    Media, Medium, Part, Report, Store, Writable,
};
use crate::store::random_id;

/// Returns the new id. A store that is marked open needs `take_over`, whichever host marked it,
/// since a second path to an open store looks just like a copy.
pub fn new_id(metadata: &dyn Writable, data: Option<&dyn Writable>, take_over: bool) -> Result<Id> {
    new_id_with(metadata, data, None, take_over)
}

/// The same with the origin, which is needed only if a power cut has torn a copy.
pub fn new_id_with(
    metadata: &dyn Writable,
    data: Option<&dyn Writable>,
    origin: Option<&dyn Medium>,
    take_over: bool,
) -> Result<Id> {
    let media = Media {
        metadata,
        data: data.map(|data| data as &dyn Medium),
    };
    let new = match awaited_superblock(media) {
        Some(new) => new,
        None => {
            let store = Store::open(media)?;
            require_consent(store.superblock(), data.is_some(), take_over)?;
            prepare(&store, media, metadata, data, origin)?
        }
    };
    write_label(data, &new)?;
    let switch = || write_superblock(metadata, 0, &new);
    match metadata.superblock_copy(0) {
        Some(old) => reserved::hand_over(metadata, [&old, &new], switch)?,
        None => switch()?,
    }
    Ok(new.store)
}

/// An interrupted run has left the store so that only another run makes it open.
pub fn awaits_new_id(media: Media) -> bool {
    awaited_superblock(media).is_some()
}

fn require_consent(old: &Superblock, has_data: bool, take_over: bool) -> Result<()> {
    ensure!(old.features.read_only == 0, Error::NewerFormat);
    ensure!(
        old.layout.shared || has_data,
        "the store has a separate data device, whose label has the id too; name it with --data"
    );
    if let Some(host) = old.open_on.filter(|_| !take_over) {
        bail!(
            "the store is marked open by {}, and a new id destroys a store that is in use; if this \
             is a copy that nothing uses, add --take-over",
            host.as_bytes().escape_ascii()
        );
    }
    Ok(())
}

/// Only a sound store can be given a new id.
#[derive(Debug, thiserror::Error)]
#[error("the store is damaged")]
pub struct NeedsRepair;

/// Writes all that leaves the old store as it is.
fn prepare(
    store: &Store,
    media: Media,
    metadata: &dyn Writable,
    data: Option<&dyn Writable>,
    origin: Option<&dyn Medium>,
) -> Result<Superblock> {
    let survey = store.survey(CENSUS_BYTES)?;
    let faults = Report::new(store, &survey).faults;
    ensure!(
        faults
            .iter()
            .all(|fault| matches!(fault.part, Part::Superblock | Part::Reserved)),
        NeedsRepair
    );
    store.recopy(data.or(Some(metadata)), origin)?;
    level_superblocks(metadata, store.superblock())?;
    let new = rebuild(store, &survey, random_id()?, Some(metadata))?;
    metadata.flush()?;
    // The label is still the old one, and the new metadata needs no replay.
    Store::require_sound(
        Media {
            data: None,
            ..media
        },
        new,
    )?;
    data.map_or(Ok(()), Writable::flush)?;
    write_superblock(metadata, 1, &new)?;
    Ok(new)
}
