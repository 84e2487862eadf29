// SPDX-License-Identifier: GPL-2.0

//! The commands that tie vpsnap into the system.

use std::path::PathBuf;

use anyhow::{ensure, Result};
use log::warn;
use serde_json::json;

use super::{manual, output, volumes};
use crate::{
    files::automount,
    host::{self, fitness, hooks, monitor, udev, units, Entry, Tab},
    text::{count, VolumeName},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check /etc/vpsnaptab and show its volumes
    ///
    /// Each bad line is named by its number, and makes the exit status 1. See vpsnaptab(5).
    Tab(Show),
    /// Open a volume of /etc/vpsnaptab once its devices are there
    ///
    /// This is what vpsnap@VOL.service runs. A volume that is open already is no error.
    Start {
        /// The name in the first column
        #[arg(value_name = "VOL")]
        volume: VolumeName,
    },
    /// Close a volume, giving its users a few seconds to let go
    ///
    /// This is what vpsnap@VOL.service runs. A volume that is not open is no error.
    Stop {
        /// The volume to close
        #[arg(value_name = "VOL")]
        volume: VolumeName,
    },
    /// Log low space, damage and lost snapshots of all volumes, until killed
    ///
    /// The events are low, full and failed, which repeat every minute while they last; ok, when
    /// they end; lost, once for each lost snapshot; repaired, for bad copies of metadata;
    /// damaged, when more data is found to be so; and stale, every hour while a replica is too
    /// old, with fresh when it has caught up.
    ///
    /// If a store stops working under `evict`, this records in /etc/vpsnap/lost that its snapshots
    /// are given up, so that writes to the origin can go on.
    Monitor {
        /// A shell command to run for each event
        ///
        /// Its environment has VPSNAP_EVENT, VPSNAP_VOLUME, the devices VPSNAP_STORE and
        /// VPSNAP_DATA, for a lost snapshot VPSNAP_SNAPSHOT, and for a replica VPSNAP_PEER.
        #[arg(long, value_name = "COMMAND")]
        exec: Option<String>,
    },
    /// Print the completions for a shell
    Completions {
        /// The shell to complete for
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    /// Write the systemd units for vpsnaptab into a folder
    #[command(hide = true)]
    GenerateUnits {
        folder: PathBuf,
        #[arg(long)]
        file: Option<PathBuf>,
    },
    /// Run a volume's hooks for `snapshot --hooks`
    #[command(hide = true, name = hooks::ATTEND)]
    AttendHooks { volume: VolumeName, seconds: u64 },
    /// Run a volume's hook `after`, if that is still due
    #[command(hide = true)]
    FinishHooks { volume: VolumeName },
    /// Answer a udev rule
    #[command(hide = true)]
    Udev { question: Question },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Tab(show) => show.run(),
            Self::Start { volume } => match host::wait_for_devices(&volume)? {
                Some(mut request) => {
                    let _loop = host::attach_origin(&mut request)?;
                    volumes::open(&request)
                        .or_else(|error| host::bypass::fall_back(&request, error))?;
                    // The root may be read-only, and the volume is open all the same.
                    host::Protection::note_host(&volume).unwrap_or_else(|error| warn!("{error:#}"));
                    Ok(())
                }
                None => Ok(()),
            },
            Self::Stop { volume } => {
                automount::release(&volume);
                host::stop(&volume)
            }
            Self::Monitor { exec } => monitor::run(exec.as_deref()),
            Self::Completions { shell } => manual::print_completions(shell),
            Self::ManPages { folder } => manual::write_pages(&folder),
            Self::GenerateUnits { folder, file } => {
                units::generate(&Tab::read_or_installed(file.as_deref())?, &folder)
            }
            Self::AttendHooks { volume, seconds } => hooks::attend(&volume, seconds),
            Self::FinishHooks { volume } => hooks::finish(&volume),
            Self::Udev { question } => answer(question),
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Question {
    /// Is this an origin or a snapshot, and on which devices?
    Identify,
    /// Is this a raw disk of a listed or open volume?
    Membership,
    /// An origin or a snapshot has come
    Activated,
    /// An origin or a snapshot has gone
    Removed,
    /// This raw disk is listed
    ReserveLinks,
    /// This raw disk has gone
    ReleaseLinks,
}

fn answer(question: Question) -> Result<()> {
    let node = udev::node()?;
    match question {
        Question::Identify => udev::identify().map_or(Ok(()), output::line)?,
        Question::Membership => udev::membership()?.map_or(Ok(()), output::line)?,
        Question::Activated => udev::announce_members(),
        Question::Removed => udev::removed(&node)?,
        Question::ReserveLinks => udev::reserve_links(&node)?,
        Question::ReleaseLinks => udev::release_links()?,
    }
    Ok(())
}

#[derive(clap::Args)]
pub struct Show {
    /// Check this file instead
    #[arg(long, conflicts_with = "apply")]
    file: Option<PathBuf>,
    /// Also have udev guard the disks that are listed now, and release the others
    #[arg(long)]
    apply: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Show {
    pub fn run(self) -> Result<()> {
        let mut tab = Tab::read_or_installed(self.file.as_deref())?;
        if self.apply {
            host::refresh_udev()?;
        }
        tab.reject(fitness::check);
        if self.json {
            output::json(&tab.entries.iter().map(to_json).collect::<Vec<_>>())?;
        } else {
            tab.entries.iter().try_for_each(print)?;
        }
        host::weak_guards(&tab).into_iter().for_each(output::note);
        for bad in &tab.bad_lines {
            output::note(&bad.message);
        }
        let bad = count(tab.bad_lines.len() as u64, "bad line");
        ensure!(tab.bad_lines.is_empty(), "{bad}; see vpsnaptab(5)");
        Ok(())
    }
}

/// A device to a line, since stable names are too long to share one.
fn print(entry: &Entry) -> Result<()> {
    output::line(&entry.name)?;
    for (role, device) in ["origin", "store", "data"].iter().zip(entry.columns()) {
        output::line(format_args!("  {role:<6}  {device}"))?;
    }
    Ok(())
}

fn to_json(entry: &Entry) -> serde_json::Value {
    json!({
        "volume": entry.name.as_str(),
        "origin": entry.origin.to_string(),
        "store": entry.store,
        "data": entry.data,
        "cache_bytes": entry.cache_bytes,
        "discard_passdown": !entry.no_discard_passdown,
        "timeout_seconds": entry.timeout.map(|timeout| timeout.as_secs()),
        "noauto": entry.noauto,
        "nofail": entry.nofail,
        "netdev": entry.netdev,
        "fallback": entry.fallback,
        "unguarded": entry.unguarded,
    })
}
