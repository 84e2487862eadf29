// SPDX-License-Identifier: GPL-2.0

//! `vpsnap scrub`.

use anyhow::{ensure, Result};
use log::info;
use serde::Serialize;
use vpsnap_engine::engine::BLOCK_SIZE;

use super::output;
use crate::{
    files::name_damaged_files,
    live::{wait, Damage, Volume},
    text::{count, printable, size, VolumeName},
};

/// Read all of a store, heal its metadata and name its damaged data
///
/// It runs in the background, yields to other I/O, and goes on after a reboot. A bad copy of
/// metadata is rewritten from its twin, and data that has no checksums yet gets them. If a scrub is
/// running already, this joins it. vpsnap-scrub@VOL.timer runs one every month.
#[derive(clap::Args)]
pub struct Scrub {
    /// The volume, or a path on it
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    /// Return when it has ended, name what is damaged, and exit with 1 if anything is
    #[arg(long)]
    wait: bool,
    /// Name damaged files even if the volume has received snapshots, which mounts them
    #[arg(long, requires = "wait")]
    mount_received: bool,
    /// Stop the scrub that is running
    #[arg(long, conflicts_with_all = ["wait", "json"])]
    cancel: bool,
    /// Do nothing if the store has neither checksums nor two copies of its metadata
    #[arg(long, conflicts_with_all = ["cancel", "json"])]
    if_supported: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The fields are the JSON keys.
#[derive(Serialize)]
struct Report {
    running: bool,
    checked_bytes: u64,
    repaired_blocks: u32,
    damaged: Vec<Damage>,
}

impl Scrub {
    pub fn run(self) -> Result<()> {
        let volume = &Volume::open(&self.volume)?;
        if self.if_supported && !volume.can_be_scrubbed()? {
            return Ok(());
        }
        volume.require_scrubbing()?;
        if self.cancel {
            return volume.cancel_scrub();
        }
        volume.start_scrub()?;
        if !self.wait && !self.json {
            info!("{volume} is being scrubbed; `vpsnap scrub {volume} --wait` tells the result");
            return Ok(());
        }
        let scrub = match self.wait {
            true => wait::for_scrub(volume, &mut output::bar())?,
            false => volume.scrubbed()?,
        };
        let mut report = Report {
            running: scrub.reached.is_some(),
            checked_bytes: scrub.checked_blocks.saturating_mul(BLOCK_SIZE as u64),
            repaired_blocks: scrub.repaired.saturating_sub(scrub.repaired_before),
            damaged: volume
                .damage()
                .map_err(|error| volume.advise(volume, error))?,
        };
        if self.wait {
            name_damaged_files(volume, &mut report.damaged, self.mount_received);
        }
        match self.json {
            true => output::json(&report)?,
            false => report.print()?,
        }
        ensure!(
            !self.wait || report.damaged.is_empty(),
            "{volume} has damaged data, which cannot be read; delete those snapshots, or overwrite \
             it in them, and see to the store's disk"
        );
        Ok(())
    }
}

impl Report {
    fn print(&self) -> Result<()> {
        let mut out = output::Stream::default();
        for damage in &self.damaged {
            writeln!(out, "damaged: {damage:#}")?;
            (damage.files.iter()).try_for_each(|file| writeln!(out, "  {}", printable(file)))?;
        }
        writeln!(
            out,
            "checked {}, repaired {} of metadata, found {}",
            size::human(self.checked_bytes),
            count(self.repaired_blocks.into(), "block"),
            count(self.damaged.len() as u64, "damaged range")
        )?;
        out.finish()
    }
}
