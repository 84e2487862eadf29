// SPDX-License-Identifier: GPL-2.0

//! Making an empty store. Every check comes before the first write.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail, Context, Result};
use vpsnap_engine::{
    engine::{
        format::{Layout, Limits, Policy, Settings, Superblock},
        ChunkSize, Devices, Error,
    },
    protocol::Text,
};

use super::{inspect, random_id, signatures, Disks, StorePaths};
use crate::{
    block::{loops_over, path_of, Access, Disk, Identity},
    text::{size, CommandLine},
};

pub struct Format {
    pub origin: PathBuf,
    pub paths: StorePaths,
    pub chunk_size: ChunkSize,
    pub when_full: Policy,
    /// Overwrite whatever the store's disks hold.
    pub force: bool,
}

impl Format {
    /// Makes the store, and tells how many bytes of changes it has room for.
    pub fn run(&self) -> Result<u64> {
        let origin = Disk::open(&self.origin, Access::Read)?;
        let unclaimed = self.paths.open(Access::Read)?;
        super::require_store_apart(&origin, &unclaimed)?;
        if !self.force {
            self.require_not_swapped(&origin, &unclaimed.metadata)?;
        }

        let store = self.paths.open(Access::WriteExclusive)?;
        let superblock = self.plan(&origin, &store)?;
        let targets = std::iter::once(&store.metadata).chain(&store.data);
        let inspected: Result<Vec<_>> = targets
            .map(|disk| Ok((disk, self.inspect(disk)?)))
            .collect();
        for (disk, found) in inspected? {
            signatures::erase(disk, &found)?;
        }
        // The superblocks come last: until the first is written, there is no store.
        inspect::write_label(store.data.as_ref().map(|it| it as _), &superblock)?;
        inspect::level_superblocks(&store.metadata, &superblock)?;

        Ok(superblock.layout.data_chunks() * self.chunk_size.bytes())
    }

    /// This comes before any advice to unmount or to force, which would cost the user their data.
    fn require_not_swapped(&self, origin: &Disk, store: &Disk) -> Result<()> {
        if signatures::holds_store(store) {
            return Ok(());
        }
        let found = signatures::find(store)?;
        let of_origin = if signatures::holds_store(origin) {
            "holds a vpsnap store"
        } else if !found.is_empty() && signatures::find(origin).is_ok_and(|own| own.is_empty()) {
            "looks blank"
        } else {
            return Ok(());
        };
        let of_store = found.first().map_or("no store", |first| &first.what);
        bail!(
            "{store} holds {of_store}, and the origin {origin} {of_origin}; are the two swapped? \
             To take snapshots of {store}, run {}. Otherwise add --force, which destroys all that \
             is on {store}",
            self.command_line(store.path(), origin.path())
        )
    }

    fn command_line(&self, origin: &Path, store: &Path) -> CommandLine {
        CommandLine::new("vpsnap format")
            .option("--origin", origin)
            .option("--store", store)
            .option("--data", self.paths.data.as_deref())
            .word("--chunk-size")
            .word(format!("{}K", self.chunk_size.bytes() >> 10))
            .word("--when-full")
            .word(Text(self.when_full).to_string())
    }

    fn plan(&self, origin: &Disk, store: &Disks) -> Result<Superblock> {
        let (metadata, data) = (
            &store.metadata,
            store.data.as_ref().unwrap_or(&store.metadata),
        );
        let devices = Devices {
            origin: origin.info(),
            metadata: metadata.info(),
            data: data.info(),
            shared: store.data.is_none(),
        };
        let limits = Limits::for_store(devices.metadata.sectors);
        let layout = Layout::plan(&devices, self.chunk_size, limits).map_err(|error| {
            let too_small = |disk: &Disk| {
                let size = size::human(disk.bytes());
                anyhow!("{disk} is too small, at {size}: {error}; use a larger device")
            };
            match error {
                Error::MetadataTooSmall => too_small(metadata),
                Error::DataTooSmall => too_small(data),
                Error::SectorSize => anyhow!(
                    "{data} has sectors of {} bytes, and the origin {origin} of {}: {error}; \
                     use a store with smaller sectors",
                    devices.data.sector_size,
                    devices.origin.sector_size
                ),
                Error::BadOriginSize => anyhow!("{origin}: {error}"),
                _ => anyhow!("{metadata}: {error}"),
            }
        })?;
        let settings = Settings {
            when_full: self.when_full,
            ..Settings::default()
        };
        Ok(Superblock::fresh(
            random_id()?,
            layout,
            devices.origin.sectors,
            settings,
        ))
    }

    /// Checks that a disk may be overwritten, and tells what it holds.
    fn inspect(&self, disk: &Disk) -> Result<Vec<signatures::Signature>> {
        if let Identity::File { .. } = disk.identity() {
            claim_image(disk)?;
        }
        let found = signatures::find(disk)?;
        match found.first() {
            Some(first) if !self.force => {
                bail!("{disk} holds {}; add --force to destroy it", first.what)
            }
            _ => Ok(found),
        }
    }
}

/// An exclusive open means nothing for a file.
fn claim_image(image: &Disk) -> Result<()> {
    if let Err(fs::TryLockError::WouldBlock) = image.file().try_lock() {
        bail!("{image} is locked by another program");
    }
    for device in loops_over(image.identity()) {
        Disk::open(&path_of(device), Access::ReadExclusive)
            .with_context(|| format!("{image} is attached to a loop device"))?;
    }
    Ok(())
}
