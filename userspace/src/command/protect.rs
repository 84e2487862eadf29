// SPDX-License-Identifier: GPL-2.0

//! `vpsnap protect`, `vpsnap unprotect` and `vpsnap upgrade`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use log::warn;

use super::output;
use crate::{
    protect::{self, Effective, Outcome},
    text::{size, CommandLine, VolumeName},
};

#[derive(clap::Args)]
pub struct Protect {
    /// A mount point, or any path under one
    path: PathBuf,
    /// The name for the volume; by default /srv/www becomes srv-www
    #[arg(long, value_name = "VOL", value_parser = str::parse::<VolumeName>)]
    name: Option<VolumeName>,
    /// A blank device or a new file for the store
    ///
    /// By default it is a new logical volume if the filesystem's volume group has room, and
    /// otherwise a file on the filesystem itself.
    #[arg(long, value_name = "DEV|FILE")]
    store: Option<PathBuf>,
    /// The store's size; by default a fifth of the filesystem's, as far as there is room
    #[arg(long, value_parser = size::parse)]
    size: Option<u64>,
    /// Accept an unencrypted store for an encrypted filesystem
    #[arg(long, requires = "store")]
    allow_unencrypted: bool,
    /// At a boot without the module, keep the snapshots and do not mount the filesystem
    #[arg(long)]
    require_module: bool,
    /// Show the steps, and take none
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The work must go on even if nobody reads of it.
fn show_step(step: &str) {
    let _ = output::line(format_args!("- {step}"));
}

impl Protect {
    pub fn run(self) -> Result<()> {
        let request = protect::Protect {
            path: self.path,
            name: self.name,
            store: self.store,
            size: self.size,
            allow_unencrypted: self.allow_unencrypted,
            require_module: self.require_module,
            dry_run: self.dry_run,
        };
        if self.json {
            return output::json(&request.run(&mut |_| {})?);
        }
        let outcome = request.run(&mut show_step)?;
        output::line(verdict(&request, &outcome))?;
        let mut left_out = outcome.left_out.iter();
        left_out.try_for_each(|it| output::line(format_args!("Left out: {it}.")))
    }
}

fn verdict(request: &protect::Protect, outcome: &Outcome) -> String {
    let place = outcome.mount_point.as_ref().unwrap_or(&request.path);
    let (shown, volume) = (place.display(), &outcome.volume);
    let command = |words| CommandLine::new(words).path(place);
    let busy = outcome.busy.as_deref().unwrap_or_default();
    match (
        outcome.effective,
        request.dry_run && !outcome.steps.is_empty(),
    ) {
        (Effective::Now, true) => {
            format!("Nothing was changed. These steps would protect {shown} at once, as {volume}.")
        }
        (Effective::NextBoot, true) => format!(
            "Nothing was changed. These steps would protect {shown} from the next boot, as \
             {volume}, since it is {busy}."
        ),
        (Effective::Now, false) => format!(
            "{shown} is {}protected, as the volume {volume}. Take a snapshot with {}.",
            if outcome.steps.is_empty() {
                "already "
            } else {
                ""
            },
            command("vpsnap snapshot")
        ),
        (Effective::NextBoot, false) if place == Path::new("/") => format!(
            "/ is protected from the next boot, as the volume {volume}. Restart the machine, and \
             then take a snapshot with `vpsnap snapshot /`."
        ),
        (Effective::NextBoot, false) => format!(
            "{shown} is {busy}, so it is protected only from the next boot, as the volume \
             {volume}. To begin sooner, end that and run {} again.",
            command("vpsnap protect")
        ),
    }
}

#[derive(clap::Args)]
pub struct Unprotect {
    /// The volume, or a path on it
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    /// Destroy the snapshots that it still has
    #[arg(long)]
    delete_snapshots: bool,
}

impl Unprotect {
    pub fn run(self) -> Result<()> {
        let volume = &self.volume;
        output::line(
            match protect::unprotect(volume, self.delete_snapshots, &mut show_step)? {
                Effective::Now => format!("{volume} is a plain filesystem again."),
                Effective::NextBoot => format!(
                "{volume} is a plain filesystem from the next boot, which destroys its store and \
                 any snapshot that is taken until then."
            ),
            },
        )
    }
}

#[derive(clap::Args)]
pub struct Upgrade {
    /// The volume whose store to upgrade
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    /// Only tell what would be turned on
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Upgrade {
    pub fn run(self) -> Result<()> {
        let volume = &self.volume;
        let done = protect::upgrade(volume, self.dry_run)?;
        let (features, mut failure) = (done.features, done.failure);
        match done.left_out {
            Some(error) if features.is_empty() && failure.is_none() => failure = Some(error),
            left_out => left_out.iter().for_each(|error| warn!("{error}")),
        }
        if let Some(error) = failure.take_if(|_| features.is_empty()) {
            return Err(error);
        }
        for feature in &features {
            output::line(format_args!("- {}: {}", feature.name(), feature.purpose()))?;
        }
        output::line(match (features.is_empty(), self.dry_run) {
            (true, _) => {
                format!("The store of {volume} is up to date; there is nothing to turn on.")
            }
            (false, true) => format!(
                "Nothing was changed. With these features, older releases could no longer open the \
                 store of {volume}."
            ),
            (false, false) => format!(
                "The store of {volume} now has these features, and older releases cannot open it."
            ),
        })?;
        if done.is_scrubbing {
            output::line(format_args!(
                "A scrub is giving its data checksums; `vpsnap scrub {volume} --wait` follows that."
            ))?;
        }
        failure.map_or(Ok(()), Err)
    }
}
