// SPDX-License-Identifier: GPL-2.0

//! `vpsnap revert`.

use anyhow::{bail, ensure, Context, Result};
use log::info;

use super::output;
use crate::{
    files::lean,
    host::{self, Mount, Protection},
    live::{wait, Volume},
    mapper,
    root::rollback::{self, UserData},
    text::{Address, CommandLine, SnapshotAddress, Usage},
};

#[derive(clap::Args)]
pub struct Revert {
    /// The snapshot to go back to; with --cancel, the volume
    #[arg(value_name = "VOL@SNAP")]
    address: String,
    /// Return only when all data has moved, and the raw origin is whole
    #[arg(long)]
    wait: bool,
    /// If the volume is mounted, unmount it for a moment, and mount it with the same options
    #[arg(long)]
    remount: bool,
    /// Accept a partial snapshot, and lose the files that it left out
    #[arg(long)]
    allow_partial: bool,
    /// For the root filesystem: go back at the next boot, which first snapshots the present state
    #[arg(long, conflicts_with_all = ["wait", "remount"])]
    at_boot: bool,
    /// Withdraw what --at-boot has asked for, or give up a revert that has stopped at damaged data
    #[arg(long, conflicts_with_all = ["wait", "remount", "at_boot"])]
    cancel: bool,
}

impl Revert {
    pub fn run(self) -> Result<()> {
        if self.cancel {
            return cancel(&Volume::open(&parse::<Address>(&self.address)?.volume)?);
        }
        let address = &parse::<SnapshotAddress>(&self.address)?;
        let volume = Volume::open(&address.volume)?;
        let snapshot = volume.find_whole(address.snapshot)?.snapshot;
        lean::require_consent_to_revert(&volume, &snapshot, self.allow_partial)?;
        match self.at_boot {
            true => at_boot(&volume, address),
            false => self.now(&volume, address),
        }
    }

    fn now(&self, volume: &Volume, address: &SnapshotAddress) -> Result<()> {
        // Also from a throw-away clone, since only a boot sees to it that the machine still starts.
        ensure!(
            !host::is_root(volume) && root_record(volume)?.is_none(),
            "{volume} is the root filesystem, which goes back only at a boot; run {}",
            CommandLine::new("vpsnap revert --at-boot").word(address.to_string())
        );
        let device = mapper::path(volume.name.as_str());
        // Cancelling would also take back an earlier revert.
        let is_first = volume.status()?.revert.is_none();
        let revert = || volume.revert_with(address, self.allow_partial);
        match Mount::of(volume.mapping.number) {
            None => revert()?,
            Some(mount) if self.remount => mount.around(&device, revert)?,
            Some(mount) => bail!(
                "cannot revert to {address}: {} is mounted on {}; unmount it first. This does it \
                 all, and gives up whatever is in no snapshot: {}",
                device.display(),
                mount.target.display(),
                CommandLine::new("vpsnap revert --remount")
                    .flag("--wait", self.wait)
                    .flag("--allow-partial", self.allow_partial)
                    .word(address.to_string())
            ),
        }
        if self.wait {
            return match wait::for_revert(volume, &mut output::bar()) {
                Err(error) if is_first => Err(volume.back_out(error)),
                outcome => outcome,
            };
        }
        info!("{volume} now reads as {address}; its data moves in the background");
        Ok(())
    }
}

fn cancel(volume: &Volume) -> Result<()> {
    if rollback::cancel(volume)? {
        return output::line(format_args!("The next boot leaves {volume} as it is."));
    }
    ensure!(
        volume.is_verifying_revert()? && volume.status()?.error.is_some(),
        "no revert of {volume} is waiting for a boot; one that has begun cannot be cancelled, unless \
         it finds damaged data before it has moved any"
    );
    let loss = match volume.is_written_in_revert()? {
        true => "What was written to it since is lost.",
        false => "Nothing was written to it since.",
    };
    volume.cancel_revert()?;
    output::line(format_args!(
        "{volume} is as it was before the revert. {loss}"
    ))
}

/// What the argument must be depends on a flag, so the parser cannot judge it.
fn parse<T: std::str::FromStr<Err = anyhow::Error>>(text: &str) -> Result<T> {
    super::names::parse(text).map_err(|error| Usage(format!("{error:#}")).into())
}

fn root_record(volume: &Volume) -> Result<Option<Protection>> {
    Ok(Protection::of(&volume.name)?.filter(|it| it.root.is_some()))
}

fn at_boot(volume: &Volume, address: &SnapshotAddress) -> Result<()> {
    let record = root_record(volume)?.with_context(|| {
        format!(
            "--at-boot is for a root filesystem that `vpsnap protect /` has set up; to revert \
             {volume}, use --remount"
        )
    })?;
    rollback::request(&record, volume, address.snapshot)
        .with_context(|| format!("cannot revert to {address}"))?;
    output::line(format_args!(
        "The next boot rolls / back to {}.",
        address.snapshot
    ))?;
    let UserData { going, staying } = UserData::find();
    if !going.is_empty() {
        output::line(format_args!(
            "Your files in {} go back too.",
            going.join(", ")
        ))?;
    }
    if !staying.is_empty() {
        output::line(format_args!(
            "Those in {} stay as they are.",
            staying.join(", ")
        ))?;
    }
    output::line(format_args!(
        "The boot first keeps the present state in a snapshot. To withdraw this, run {}.",
        CommandLine::new("vpsnap revert --cancel").word(volume.name.as_str())
    ))
}
