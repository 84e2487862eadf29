// SPDX-License-Identifier: GPL-2.0

//! Making an empty store. Every check comes before the first write.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail, ensure, Result};
use log::warn;
use vpsnap_engine::{
    engine::{
        format::{Feature, Features, Layout, Limits, Policy, Settings, Superblock},
        ChunkSize, DeviceInfo, Devices, Error, SECTOR_SIZE,
    },
    protocol::Text,
};

use super::{disks::claim_image, file, inspect, random_id, signatures, Disks, StorePaths};
use crate::{
    block::{self, Access, Disk, Identity},
    text::{size, CommandLine},
};

pub struct Format {
    pub origin: PathBuf,
    pub paths: StorePaths,
    /// Make the store's file, with this many bytes.
    pub size: Option<u64>,
    /// Make it on unencrypted space although the origin is encrypted.
    pub allow_unencrypted: bool,
    pub chunk_size: ChunkSize,
    pub when_full: Policy,
    pub features: Features,
    /// Overwrite whatever the store's disks hold.
    pub force: bool,
}

pub struct Formatted {
    /// How many bytes of changes it has room for.
    pub room: u64,
    /// How to name it to `open` and in vpsnaptab.
    pub store: PathBuf,
}

/// A layout, and those of the features that it has room for. A second copy of the metadata is not
/// worth half of the data area.
pub(super) fn lay_out(
    devices: &Devices,
    chunk_size: ChunkSize,
    mut features: Features,
) -> Result<(Layout, Features), Error> {
    let limits = Limits::for_store(devices.metadata.sectors);
    let single = Layout::plan(devices, chunk_size, limits)?;
    features.incompatible &= !Features::DUPLICATING;
    let planned = Layout::plan_for(devices, chunk_size, limits, features).ok();
    let layout = planned.filter(|it| 2 * it.data_chunks() >= single.data_chunks());
    let layout = layout.unwrap_or(single);
    if !layout.has_twins() {
        features.incompatible &= !Feature::Duplicates.bit();
    }
    if !layout.has_room_for_checksums() {
        features.incompatible &= !Feature::Checksums.bit();
    }
    Ok((layout, features))
}

impl Format {
    pub fn run(&self) -> Result<Formatted> {
        let origin = &Disk::open(&self.origin, Access::Read)?;
        let given = &self.paths.store;
        let is_device = block::number_of(given).is_some();
        let on_origin = file::place_on(origin, given).filter(|_| !is_device);
        let superblock = match (&on_origin, self.size) {
            (None, None) => self.format_disks(origin)?,
            (None, Some(_)) if is_device => {
                bail!(
                    "{} is a device, which has a size of its own; leave out --size",
                    given.display()
                )
            }
            (None, Some(bytes)) => self.format_elsewhere(origin, bytes)?,
            (Some(_), None) => bail!(
                "{} overlaps the origin {origin}, as a file on it; to make a store there, give its \
                 size with --size",
                given.display()
            ),
            (Some(path), Some(bytes)) => {
                ensure!(self.paths.data.is_none(), file::ALL_IN_ONE);
                let plan = |bytes| self.plan_file(origin, bytes);
                file::create_on_origin(origin, path, bytes, self.force, plan)?
            }
        };
        for (feature, lack) in [
            (
                Feature::Duplicates,
                "two copies of its metadata, so it has one",
            ),
            (
                Feature::Checksums,
                "the checksums of so much data, so it has none",
            ),
        ] {
            if self.features.has(feature) && !superblock.features.has(feature) {
                warn!("{} is too small for {lack}", given.display());
            }
        }
        Ok(Formatted {
            room: superblock.layout.data_chunks() * self.chunk_size.bytes(),
            store: on_origin.map_or(given.clone(), |path| file::on_origin(&path)),
        })
    }

    fn format_elsewhere(&self, origin: &Disk, bytes: u64) -> Result<Superblock> {
        let path = &self.paths.store;
        if self.paths.data.is_none() {
            self.plan_file(origin, bytes)?;
        }
        if path.exists() {
            let old = self.unclaimed(origin)?.metadata;
            self.inspect(&old)?;
            ensure!(
                self.force || !file::has_data(old.file())?,
                "{old} holds data; add --force to destroy it"
            );
        }
        file::create_elsewhere(origin, path, bytes, self.allow_unencrypted)?;
        let outcome = self.format_disks(origin);
        outcome.inspect_err(|_| drop(fs::remove_file(path)))
    }

    fn unclaimed(&self, origin: &Disk) -> Result<Disks> {
        let disks = self.paths.open(Access::Read)?;
        super::require_store_apart(origin, &disks)?;
        if !self.force {
            self.require_not_swapped(origin, &disks.metadata)?;
        }
        Ok(disks)
    }

    fn format_disks(&self, origin: &Disk) -> Result<Superblock> {
        self.unclaimed(origin)?;
        let store = self.paths.open(Access::WriteExclusive)?;
        let data = store.data.as_ref().map(Disk::info);
        let superblock = self.plan(origin, store.metadata.info(), data)?;
        let targets = std::iter::once(&store.metadata).chain(&store.data);
        for disk in targets.clone().filter(|_| !self.allow_unencrypted) {
            let (Identity::Device(device) | Identity::File { device, .. }) = disk.identity();
            if file::would_expose(origin, &[device]) {
                warn!("{origin} is encrypted, but {disk} will hold its data in the clear");
            }
        }
        let inspected: Result<Vec<_>> = targets
            .map(|disk| Ok((disk, self.inspect(disk)?)))
            .collect();
        for (disk, found) in inspected? {
            signatures::erase(disk, &found)?;
        }
        // The superblocks come last: until the first is written, there is no store.
        inspect::write_label(store.data.as_ref().map(|it| it as _), &superblock)?;
        inspect::level_superblocks(&store.metadata, &superblock)?;
        Ok(superblock)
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

    fn plan_file(&self, origin: &Disk, bytes: u64) -> Result<Superblock> {
        let sectors = bytes / SECTOR_SIZE;
        self.plan(
            origin,
            DeviceInfo {
                sectors,
                ..origin.info()
            },
            None,
        )
    }

    fn plan(
        &self,
        origin: &Disk,
        store: DeviceInfo,
        data: Option<DeviceInfo>,
    ) -> Result<Superblock> {
        let devices = Devices {
            origin: origin.info(),
            metadata: store,
            data: data.unwrap_or(store),
            shared: data.is_none(),
        };
        let (layout, features) =
            lay_out(&devices, self.chunk_size, self.features).map_err(|error| {
                let metadata = self.paths.store.display();
                let data = self
                    .paths
                    .data
                    .as_ref()
                    .unwrap_or(&self.paths.store)
                    .display();
                let remedy = self
                    .size
                    .map_or("use a larger device", |_| "give a larger --size");
                let too_small = |disk, info: DeviceInfo| {
                    let size = size::human_sectors(info.sectors);
                    anyhow!("{disk} is too small, at {size}: {error}; {remedy}")
                };
                match error {
                    Error::MetadataTooSmall => too_small(metadata, devices.metadata),
                    Error::DataTooSmall => too_small(data, devices.data),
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
        let mut superblock =
            Superblock::fresh(random_id()?, layout, devices.origin.sectors, settings);
        superblock.features = features;
        Ok(superblock)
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
