// SPDX-License-Identifier: GPL-2.0

//! Writing the superblocks of a closed store.

use anyhow::{ensure, Result};
use vpsnap_engine::engine::{
    format::{Header, Superblock, SUPERBLOCK_AT},
    Error, Id, BLOCK_SIZE,
};

use super::{awaits_new_id, table::Table, Media, Medium, Store, Writable};
use crate::{
    store::{host_name, loss, Disks},
    text::is_visible,
};

/// Moves the host's record of a loss into the superblocks of a store that is about to be opened.
/// A store that is going to be refused is left as it is, and so is its record.
pub fn settle_loss(disks: &Disks, take_over: bool) -> Result<()> {
    let found = disks.metadata.superblock()?;
    let is_elsewhere = found.open_on.is_some_and(|host| host != host_name()) && !take_over;
    if is_elsewhere || found.features.read_only != 0 || awaits_new_id(disks.media()) {
        return Ok(());
    }
    let informed = loss::informed(found)?;
    if informed.has_given_up_snapshots() {
        level_superblocks(&disks.metadata, &informed)?;
    }
    // The root may be read-only as yet. A record that this open outdates can stay.
    let is_outdated = loss::recorded(found.store)? <= Some(found.checkpoint.generation + 1);
    match loss::forget(found.store) {
        Err(_) if is_outdated => Ok(()),
        outcome => outcome,
    }
}

/// How many snapshots a closed store has, or none if it is in mid-revert. Nothing is written.
pub fn snapshots_at_rest(disks: &Disks) -> Result<Option<usize>> {
    let store = Store::open(disks.media())?;
    if store.is_reverting() {
        return Ok(None);
    }
    let snapshots = Table::read(&store)?.snapshots.into_values();
    Ok(Some(snapshots.filter(is_visible).count()))
}

/// Durably marks the snapshots of a closed store as lost, so that its origin may go on without it.
pub fn give_up_snapshots(
    metadata: &dyn Writable,
    data: Option<&dyn Medium>,
    take_over: bool,
) -> Result<()> {
    let store = Store::open(Media { metadata, data })?;
    let mut superblock = *store.superblock();
    ensure!(
        take_over || superblock.open_on.is_none_or(|host| host == host_name()),
        Error::OpenElsewhere
    );
    ensure!(superblock.features.read_only == 0, Error::NewerFormat);
    ensure!(
        !store.is_reverting(),
        "a revert is under way, so it is not whole; only the module can finish that"
    );
    superblock.open_on = Some(host_name());
    superblock.take_in_loss(u64::MAX);
    level_superblocks(metadata, &superblock)
}

/// Makes both copies hold the superblock that counts. A power cut between their writes leaves one
/// behind, and that one names blocks which the other takes for free.
pub fn level_superblocks(medium: &dyn Writable, chosen: &Superblock) -> Result<()> {
    // The one that counts may be only in a cache yet.
    medium.flush()?;
    // The copy that was read may be the only good one, so it goes last.
    let first = usize::from(medium.superblock_copy(0).map(edition) == Some(edition(*chosen)));
    write_superblock(medium, first, chosen)?;
    write_superblock(medium, first ^ 1, chosen)
}

/// Leaves a closed store only its fingerprint to notice a changed origin by.
pub fn drop_witnesses(medium: &dyn Writable, chosen: &Superblock) -> Result<()> {
    // Then either copy may be torn.
    level_superblocks(medium, chosen)?;
    for (copy, number) in SUPERBLOCK_AT.into_iter().enumerate() {
        let mut block = [0; BLOCK_SIZE];
        chosen.encode(copy, &mut block);
        medium.write(&block, number * BLOCK_SIZE as u64)?;
        medium.flush()?;
    }
    Ok(())
}

fn edition(superblock: Superblock) -> (Id, u64) {
    (superblock.store, superblock.checkpoint.generation)
}

/// Makes one copy hold a superblock, durably.
pub(super) fn write_superblock(medium: &dyn Writable, copy: usize, new: &Superblock) -> Result<()> {
    if medium.superblock_copy(copy).map(|found| found.to_bytes()) == Some(new.to_bytes()) {
        return Ok(());
    }
    let mut block = [0; BLOCK_SIZE];
    new.encode(copy, &mut block);
    if let Some(witnesses) = witnesses_for(medium, new) {
        let body = Header::resize(&mut block, Superblock::SIZE + witnesses.len());
        body[Superblock::SIZE..].copy_from_slice(&witnesses);
        Header::set_checksum(&mut block);
    }
    medium.write(&block, SUPERBLOCK_AT[copy] * BLOCK_SIZE as u64)?;
    medium.flush()
}

/// The encoded witnesses that were taken together with the fingerprint that `new` keeps.
fn witnesses_for(medium: &dyn Medium, new: &Superblock) -> Option<Vec<u8>> {
    (0..SUPERBLOCK_AT.len()).find_map(|copy| {
        let block = medium.block(SUPERBLOCK_AT[copy])?;
        let old = Superblock::decode(copy, &block).ok()?;
        let generation = old.checkpoint.generation;
        let is_same_close = (old.open_on, new.open_on) == (None, None)
            && old.fingerprint == new.fingerprint
            && (generation..=generation + 1).contains(&new.checkpoint.generation);
        let witnesses = Header::body(&block).get(Superblock::SIZE..)?;
        is_same_close.then(|| witnesses.to_vec())
    })
}
