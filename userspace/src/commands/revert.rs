// SPDX-License-Identifier: GPL-2.0

//! `vpsnap revert`.

use anyhow::{Context, Result};
use vpsnap_engine::engine::Command;

use super::wait;
use crate::{address::SnapshotAddress, output, volume::Volume};

#[derive(clap::Args)]
pub struct Revert {
    /// The snapshot to go back to
    #[arg(value_name = "VOL@SNAP")]
    address: SnapshotAddress,
    /// Return only when all data has moved, and the raw origin is whole
    #[arg(long)]
    wait: bool,
}

impl Revert {
    pub fn run(self) -> Result<()> {
        let (volume, line) = Volume::open_snapshot(&self.address)?;
        let object = format!("cannot revert to {}", self.address);
        volume
            .dm
            .require_unused(&volume.mapping)
            .context(object.clone())?;
        volume.change(object, Command::Revert(line.snapshot.tag))?;
        if self.wait {
            return wait::for_revert(&volume);
        }
        output::hint(format_args!(
            "{volume} now reads as {}; its data moves in the background",
            self.address
        ));
        Ok(())
    }
}
