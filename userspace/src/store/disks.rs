// SPDX-License-Identifier: GPL-2.0

//! The disks of a store, opened together.

use std::{fs, path::Path};

use anyhow::{bail, Context, Result};
use vpsnap_engine::engine::{format::Superblock, DeviceInfo, Devices, MAX_CHUNKS};

use crate::{
    block::{loops_over, path_of, Access, Disk, Identity},
    mapper::Stack,
};

/// The disks of a store. Questions about the metadata need only that one.
pub struct Disks {
    pub origin: Option<Disk>,
    pub metadata: Disk,
    /// The data device, if it is a separate one.
    pub data: Option<Disk>,
}

impl Disks {
    /// Opens the disks. A `data` that is the store itself counts as none.
    pub fn open(
        origin: Option<&Path>,
        store: &Path,
        data: Option<&Path>,
        access: Access,
    ) -> Result<Self> {
        let metadata = Disk::open(store, access)?;
        let is_separate = |path: &&Path| Identity::of(path).ok() != Some(metadata.identity());
        let open = |path| Disk::open(path, access);
        Ok(Self {
            origin: origin.map(open).transpose()?,
            data: data.filter(is_separate).map(open).transpose()?,
            metadata,
        })
    }

    /// Each disk that was given.
    pub fn each(&self) -> impl Iterator<Item = &Disk> {
        self.origin.iter().chain([&self.metadata]).chain(&self.data)
    }

    /// Claims the loop devices over the images, since an exclusive open means nothing for a file.
    pub fn claim_loops(&self) -> Result<Vec<Disk>> {
        let mut claims = Vec::new();
        for disk in self.each() {
            for device in loops_over(disk.identity()) {
                let claim = Disk::open(&path_of(device), Access::ReadExclusive);
                claims.push(claim.with_context(|| disk.to_string())?);
            }
        }
        Ok(claims)
    }

    /// What the engine is told. A disk that was not given is said to fit the store.
    pub fn devices(&self, superblock: &Superblock) -> Devices {
        let (layout, metadata) = (&superblock.layout, self.metadata.info());
        let data = match &self.data {
            Some(disk) => disk.info(),
            None if layout.shared => metadata,
            None => DeviceInfo {
                sectors: MAX_CHUNKS * layout.chunk_size.sectors(),
                ..metadata
            },
        };
        let absent_origin = DeviceInfo {
            sectors: superblock.origin_sectors,
            sector_size: metadata.sector_size.max(data.sector_size),
            ..DeviceInfo::default()
        };
        let origin = match &self.origin {
            None => absent_origin,
            Some(disk) if disk.identity().number().is_some() => disk.info(),
            // An image has no sector size of its own, so it goes with any store.
            Some(image) => DeviceInfo {
                sector_size: data.sector_size,
                ..image.info()
            },
        };
        Devices {
            origin,
            metadata,
            data,
            shared: layout.shared && self.data.is_none(),
        }
    }
}

/// Fails unless the origin and the store's disks are all apart from one another.
pub fn require_store_apart(origin: &Disk, store: &Disks) -> Result<()> {
    let mut disks = vec![("origin", origin), ("store", &store.metadata)];
    disks.extend(store.data.as_ref().map(|data| ("data device", data)));
    let stack = |(_, disk): &(&str, &Disk)| Stack::of(disk.identity(), disk.bytes());
    let stacks: Vec<_> = disks.iter().map(stack).collect();
    for (later, (role, disk)) in disks.iter().enumerate() {
        if let Some(earlier) = (0..later).find(|&earlier| stacks[earlier].overlaps(&stacks[later]))
        {
            let (other_role, other) = disks[earlier];
            bail!(
                "the {role} {disk} overlaps the {other_role} {other}; each needs space of its own"
            );
        }
    }
    Ok(())
}

/// An exclusive open means nothing for a file.
pub(super) fn claim_image(image: &Disk) -> Result<()> {
    if let Err(fs::TryLockError::WouldBlock) = image.file().try_lock() {
        bail!("{image} is locked by another program");
    }
    for device in loops_over(image.identity()) {
        Disk::open(&path_of(device), Access::ReadExclusive)
            .with_context(|| format!("{image} is attached to a loop device"))?;
    }
    Ok(())
}
