// SPDX-License-Identifier: GPL-2.0

//! `vpsnap format`. Every check comes before the first write.

mod signatures;

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail, Context, Result};
use vpsnap_engine::{
    engine::{
        format::{Layout, Limits, Policy, Settings, Superblock, SUPERBLOCK_AT},
        ChunkSize, Devices, Error, BLOCK_SIZE,
    },
    protocol::{Text, Value},
};

use crate::{
    disk::{self, Access, Disk, Identity},
    offline::{random_id, Disks},
    output,
    shell::CommandLine,
    size, stack,
};

#[derive(clap::Args)]
pub struct Format {
    /// The device to take snapshots of
    #[arg(long, value_name = "DEV")]
    origin: PathBuf,
    /// Keep the snapshots' data here, and only metadata on STORE
    #[arg(long, value_name = "DEV")]
    data: Option<PathBuf>,
    /// The unit of copying: a power of two from 4K to 1M
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = parse_chunk_size)]
    chunk_size: ChunkSize,
    /// In a full store, give up snapshots or fail writes
    #[arg(long, value_name = "evict|refuse", default_value = "evict", value_parser = parse_policy)]
    when_full: Policy,
    /// Overwrite a filesystem, a store or whatever else is there
    #[arg(short, long)]
    force: bool,
    /// The device or image file for the store
    #[arg(required_unless_present = "store_option")]
    store: Option<PathBuf>,
    /// The same, spelled as for `open`
    #[arg(long = "store", value_name = "STORE", conflicts_with = "store")]
    store_option: Option<PathBuf>,
}

fn parse_chunk_size(text: &str) -> Result<ChunkSize> {
    Ok(ChunkSize::from_bytes(size::parse(text)?)?)
}

fn parse_policy(text: &str) -> Result<Policy> {
    Policy::parse(text).context("the policy is evict or refuse")
}

impl Format {
    pub fn run(self) -> Result<()> {
        let origin = Disk::open(&self.origin, Access::Read)?;
        let path = self.store.as_ref().or(self.store_option.as_ref());
        let path = path.context("name the store")?;
        let open = |access| Disks::open(None, path, self.data.as_deref(), access);
        let unclaimed = open(Access::Read)?;
        stack::require_store_apart(&origin, &unclaimed)?;
        if !self.force {
            self.require_not_swapped(&origin, &unclaimed.metadata)?;
        }

        let store = open(Access::WriteExclusive)?;
        let superblock = self.plan(&origin, &store)?;
        let targets = std::iter::once(&store.metadata).chain(&store.data);
        let inspected: Result<Vec<_>> = targets
            .map(|disk| Ok((disk, self.inspect(disk)?)))
            .collect();
        for (disk, found) in inspected? {
            signatures::erase(disk, &found)?;
        }
        write(&superblock, &store)?;

        let room = superblock.layout.data_chunks() * self.chunk_size.bytes();
        output::hint(format_args!(
            "{} has room for {} of changes",
            store.metadata,
            size::human(room)
        ));
        Ok(())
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
            .option("--data", self.data.as_deref())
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
    for device in stack::loops_over(image.identity()) {
        Disk::open(&disk::path_of(device), Access::ReadExclusive)
            .with_context(|| format!("{image} is attached to a loop device"))?;
    }
    Ok(())
}

/// The superblocks come last: until the first is written, there is no store.
fn write(superblock: &Superblock, store: &Disks) -> Result<()> {
    let mut block = [0; BLOCK_SIZE];
    if let Some(data) = &store.data {
        superblock.encode_data_label(&mut block);
        data.write_block(0, &block)?;
        data.flush()?;
    }
    for (copy, number) in SUPERBLOCK_AT.into_iter().enumerate() {
        superblock.encode(copy, &mut block);
        store.metadata.write_block(number, &block)?;
    }
    store.metadata.flush()
}
