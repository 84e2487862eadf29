// SPDX-License-Identifier: GPL-2.0

//! `vpsnap format` and `vpsnap open`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use log::{info, warn};
use vpsnap_engine::{
    engine::{
        format::{Feature, Features, Policy},
        ChunkSize, SECTOR_SIZE,
    },
    protocol::{TableOptions, Value},
};

use super::output;
use crate::{
    host, live, mapper,
    store::{self, StorePaths},
    text::{
        size::{self, parse_cache_size},
        VolumeName,
    },
};

#[derive(clap::Args)]
pub struct Format {
    /// The device to take snapshots of
    #[arg(long, value_name = "DEV")]
    origin: PathBuf,
    /// Keep the snapshots' data here, and only metadata on STORE
    #[arg(long, value_name = "DEV")]
    data: Option<PathBuf>,
    /// Make STORE as a file of this size, on the origin's own filesystem or on another
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// Make that file on unencrypted space although the origin is encrypted
    #[arg(long, requires = "size")]
    allow_unencrypted: bool,
    /// The unit of copying: a power of two from 4K to 1M
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = parse_chunk_size)]
    chunk_size: ChunkSize,
    /// In a full store, give up snapshots or fail writes
    #[arg(long, value_name = "evict|refuse", default_value = "evict", value_parser = parse_policy)]
    when_full: Policy,
    /// Leave out the features that release 1.0 does not know, until `vpsnap upgrade`
    #[arg(long)]
    compatible: bool,
    /// Keep one copy of the metadata instead of two
    #[arg(long)]
    no_duplicates: bool,
    /// Keep no checksums of preserved data
    #[arg(long)]
    no_checksums: bool,
    /// Overwrite a filesystem, a store or whatever else is there
    #[arg(short, long)]
    force: bool,
    /// The device or file for the store; origin:/PATH is a file on the origin's filesystem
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
    fn features(&self) -> Features {
        if self.compatible {
            return Features::default();
        }
        let mut features = Features::newest();
        if self.no_duplicates {
            features.incompatible &= !Feature::Duplicates.bit();
        }
        if self.no_checksums {
            features.incompatible &= !Feature::Checksums.bit();
        }
        features
    }

    pub fn run(self) -> Result<()> {
        let features = self.features();
        let path = self.store.or(self.store_option).context("name the store")?;
        let format = store::Format {
            origin: self.origin,
            paths: StorePaths::new(&path, self.data.as_deref()),
            size: self.size,
            allow_unencrypted: self.allow_unencrypted,
            chunk_size: self.chunk_size,
            when_full: self.when_full,
            features,
            force: self.force,
        };
        let store::Formatted { room, store } = format.run()?;
        info!(
            "{} has room for {} of changes",
            store.display(),
            size::human(room)
        );
        match store::file::within_origin(&store) {
            Some(_) => output::line(store.display()),
            None => Ok(()),
        }
    }
}

#[derive(Clone, clap::Args)]
pub struct Open {
    /// The name for the volume
    #[arg(value_name = "VOL", value_parser = str::parse::<VolumeName>)]
    pub volume: VolumeName,
    /// The device that the store was formatted for
    #[arg(long, value_name = "DEV")]
    pub origin: PathBuf,
    /// The device or file that holds the store; origin:/PATH is a file on the origin's filesystem
    #[arg(long)]
    pub store: PathBuf,
    /// The data device, if the store was formatted with one
    #[arg(long, value_name = "DEV")]
    pub data: Option<PathBuf>,
    /// Kernel memory for cached metadata, from 4M to 16G [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub cache_size: Option<u64>,
    /// Do not discard freed store space
    #[arg(long)]
    pub no_discard_passdown: bool,
    /// Open a store that another host has marked as open; that host must be down
    #[arg(long)]
    pub take_over: bool,
    /// Accept an origin that was enlarged while closed, and take up its new size
    #[arg(long)]
    pub origin_enlarged: bool,
    /// Accept an origin that was written while closed; every snapshot is then lost
    #[arg(long)]
    pub origin_changed: bool,
}

impl Open {
    pub fn run(self) -> Result<()> {
        open(&live::Open {
            volume: self.volume,
            origin: self.origin,
            paths: StorePaths::new(&self.store, self.data.as_deref()),
            options: TableOptions {
                cache_sectors: self.cache_size.map(|bytes| bytes / SECTOR_SIZE),
                no_discard_passdown: self.no_discard_passdown,
                take_over: self.take_over,
                origin_enlarged: self.origin_enlarged,
                origin_changed: self.origin_changed,
            },
        })
    }
}

pub(super) fn open(request: &live::Open) -> Result<()> {
    request.run()?;
    if let Some(hazard) = host::boot_hazard(&request.volume, &request.origin) {
        warn!("{hazard}");
    }
    info!(
        "{} is ready",
        mapper::path(request.volume.as_str()).display()
    );
    Ok(())
}
