// SPDX-License-Identifier: GPL-2.0

//! The host's record that a store has lost its snapshots, for when the store cannot be told.
//!
//! A record is a file named after the store's id. It holds the latest generation of superblock
//! for which it counts. That is a superblock of an open store, unless the record says otherwise.

use std::{
    fs::{self, File},
    io::ErrorKind,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use vpsnap_engine::{
    engine::{format::Superblock, Id},
    protocol::{DeviceNumber, LossField, Text},
};

use super::{host_name, state};
use crate::{
    block::{Filesystem, Identity},
    mapper::{Dm, Mapping, Stack},
};

/// An overlay may keep its changes in memory, and does not say so.
const FLEETING: [&str; 4] = ["tmpfs", "ramfs", "rootfs", "overlay"];

/// Follows the generation if the store was closed in it.
const CLOSED: &str = " closed";

/// Why the snapshots are lost when a superblock has given them up.
pub const CAUSE: &str = "the origin was written while the store was not working";

fn folder() -> PathBuf {
    state::folder().join("lost")
}

fn path_of(store: Id) -> PathBuf {
    folder().join(Text(store).to_string())
}

/// Durably records a loss of the store that serves the raw disk `origin`, and tells where.
pub fn record(LossField { store, limit }: LossField, origin: DeviceNumber) -> Result<PathBuf> {
    write_record(store, &limit.to_string(), origin)
}

/// The same for a store that nothing has open, as of its newest superblock.
pub fn record_as_of(superblock: &Superblock, origin: DeviceNumber) -> Result<PathBuf> {
    let mark = if superblock.open_on.is_some() {
        ""
    } else {
        CLOSED
    };
    let generation = superblock.checkpoint.generation;
    write_record(superblock.store, &format!("{generation}{mark}"), origin)
}

fn write_record(store: Id, line: &str, origin: DeviceNumber) -> Result<PathBuf> {
    let (folder, path) = (folder(), path_of(store));
    let write = || {
        if state::chosen_folder().is_none() {
            require_lasting(&folder, origin)?;
        }
        anyhow::Ok(state::write(&path, line)?)
    };
    write().with_context(|| format!("cannot record the loss in {}", folder.display()))?;
    Ok(path)
}

/// A record must be there after a reboot, and before the volume is opened.
fn require_lasting(folder: &Path, origin: DeviceNumber) -> Result<()> {
    let existing = folder.ancestors().find(|it| it.exists());
    let Filesystem { kind, devices, .. } = Filesystem::under(existing.unwrap_or(folder))?;
    ensure!(
        !FLEETING.contains(&kind.as_str()),
        "it is on {kind}, and might not outlast a reboot"
    );
    // As in a boot of a throw-away clone.
    let is_snapshot_beneath = |it: &Mapping| {
        devices.contains(&it.number) && it.table().is_some_and(|table| table.tag.is_some())
    };
    let mappings = Dm::if_loaded()?.map_or(Ok(Vec::new()), |dm| dm.all())?;
    ensure!(
        !mappings.iter().any(is_snapshot_beneath),
        "it lies on a snapshot, and might not outlast a reboot"
    );
    let is_on_volume =
        |device| Stack::of(Identity::Device(device), 0).rests_on(Identity::Device(origin));
    ensure!(
        !devices.into_iter().any(is_on_volume),
        "it lies on this very volume"
    );
    Ok(())
}

/// The limit in a store's record, if it has one.
pub fn recorded(store: Id) -> Result<Option<u64>> {
    Ok(read_record(store)?.map(|it| it.0))
}

/// The limit, and whether the store was closed.
fn read_record(store: Id) -> Result<Option<(u64, bool)>> {
    let path = path_of(store);
    let parse = |text: String| match text.trim().strip_suffix(CLOSED) {
        Some(limit) => limit.parse().map(|it| (it, true)),
        None => text.trim().parse().map(|it| (it, false)),
    };
    match fs::read_to_string(&path).map(parse) {
        Ok(Ok(record)) => Ok(Some(record)),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(None)
        }
        Err(error) => bail!(
            "cannot read {}, which would say whether the snapshots are lost: {error}",
            path.display()
        ),
        Ok(Err(_)) => bail!(
            "{} is damaged, and the snapshots may be lost; to give them up, write {} into it",
            path.display(),
            u64::MAX
        ),
    }
}

/// The superblock as it would be if the store had been told of a recorded loss.
pub fn informed(mut superblock: Superblock) -> Result<Superblock> {
    let as_closed = Some((superblock.checkpoint.generation, true));
    // A closed store can do without a damaged record, since it notices a changed origin.
    if read_record(superblock.store).is_ok_and(|it| it == as_closed) {
        superblock.open_on.get_or_insert_with(host_name);
    }
    if superblock.open_on.is_some() {
        recorded(superblock.store)?.map(|limit| superblock.take_in_loss(limit));
    }
    Ok(superblock)
}

/// Durably removes a store's record.
pub fn forget(store: Id) -> Result<()> {
    let path = path_of(store);
    fs::remove_file(&path)
        .and_then(|()| File::open(folder())?.sync_all())
        .with_context(|| format!("cannot remove {}", path.display()))
}
