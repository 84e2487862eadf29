// SPDX-License-Identifier: GPL-2.0

//! The host's record that a store has lost its snapshots, for when the store cannot be told.
//!
//! A record is a file named after the store's id. It holds the latest generation of superblock
//! for which it counts.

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

use super::state;
use crate::{
    block::{Filesystem, Identity},
    mapper::Stack,
};

/// An overlay may keep its changes in memory, and does not say so.
const FLEETING: [&str; 4] = ["tmpfs", "ramfs", "rootfs", "overlay"];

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
    let (folder, path) = (folder(), path_of(store));
    let write = || {
        if state::chosen_folder().is_none() {
            require_lasting(&folder, origin)?;
        }
        anyhow::Ok(state::write(&path, &limit.to_string())?)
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
    let path = path_of(store);
    match fs::read_to_string(&path).map(|text| text.trim().parse()) {
        Ok(Ok(limit)) => Ok(Some(limit)),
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
