// SPDX-License-Identifier: GPL-2.0

//! `vpsnap reflink` and `vpsnap dedup`.

use anyhow::Result;

use super::output;
use crate::{
    live::Volume,
    text::{size, Address, SnapshotAddress, VolumeName},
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
        let (from, to) = ((&self.source, self.from), (&self.destination, self.to));
        Volume::open(&self.destination.volume)?.reflink(from, to, self.length)
    }
}

/// Free the store's chunks that hold zeros, or the same as another
///
/// The volume stays in use, and no content changes. It can be interrupted at any time.
#[derive(clap::Args)]
pub struct Dedup {
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    /// Only tell how much would be freed
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Memory for hashes; with too little, the data is read several times
    #[arg(long, value_name = "SIZE", default_value = "256M", value_parser = size::parse)]
    memory: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Dedup {
    pub fn run(self) -> Result<()> {
        let volume = Volume::open(&self.volume)?;
        let outcome = volume.dedup(self.memory, self.dry_run, &mut output::bar())?;
        if self.json {
            return output::json(&outcome);
        }
        let verb = if self.dry_run { "would free" } else { "freed" };
        output::line(format_args!("{verb} {}", size::human(outcome.freed_bytes)))
    }
}
