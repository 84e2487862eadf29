// SPDX-License-Identifier: GPL-2.0

//! `vpsnap reflink`.

use anyhow::{ensure, Context, Result};
use vpsnap_engine::engine::{Command, Sector, SECTOR_SIZE};

use crate::{
    address::{Address, SnapshotAddress},
    size,
    volume::Volume,
};

/// Make a range of a snapshot read as a range of any volume, without copying it
///
/// Data that is only on the origin's disk is copied to the store. Later writes to either side stay
/// private. Offsets and length are whole chunks, and the destination must not be in use.
#[derive(clap::Args)]
#[command(after_long_help = "\
Example:
  vpsnap reflink vm@golden vm@web --from 1G --to 3G --length 512M")]
pub struct Reflink {
    /// The origin or a snapshot
    #[arg(value_name = "VOL[@SOURCE]")]
    source: Address,
    /// The snapshot to change
    #[arg(value_name = "VOL@SNAP")]
    destination: SnapshotAddress,
    /// Where the range starts in the source
    #[arg(long, value_name = "OFFSET", value_parser = size::parse)]
    from: u64,
    /// Where it starts in the destination
    #[arg(long, value_name = "OFFSET", value_parser = size::parse)]
    to: u64,
    /// How long it is
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    length: u64,
}

impl Reflink {
    pub fn run(self) -> Result<()> {
        let (volume, line) = Volume::open_snapshot(&self.destination)?;
        let (source, tag) = (volume.source_at(&self.source)?, line.snapshot.tag);
        let object = format!("cannot reflink {} into {}", self.source, self.destination);

        let chunk = volume.status()?.chunk_size.bytes();
        for (option, bytes) in [
            ("from", self.from),
            ("to", self.to),
            ("length", self.length),
        ] {
            ensure!(
                bytes.is_multiple_of(chunk),
                "{object}: --{option} {bytes} is not aligned to chunks; give a multiple of {chunk}"
            );
        }
        ensure!(self.length > 0, "{object}: the range is empty");
        let devices = volume.devices_of(tag)?;
        let in_use = devices
            .iter()
            .try_for_each(|device| volume.dm.require_unused(device));
        in_use.context(object.clone())?;

        let command = Command::Reflink {
            source,
            from: Sector(self.from / SECTOR_SIZE),
            tag,
            to: Sector(self.to / SECTOR_SIZE),
            sectors: self.length / SECTOR_SIZE,
        };
        volume.change(object, command)
    }
}
