// SPDX-License-Identifier: GPL-2.0

//! What ties vpsnap into the running system: vpsnaptab, systemd, udev and the manual.
//! The rules and units that call these commands are in `userspace/dist`.

mod device_name;
mod fields;
mod fitness;
mod fstab;
mod layer;
mod links;
mod listed;
mod manual;
mod monitor;
mod recorder;
mod tab;
mod udev;
mod units;

use std::path::PathBuf;

use anyhow::Result;

use crate::address::VolumeName;
pub(crate) use fstab::boot_hazard;
pub(crate) use tab::Tab;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check /etc/vpsnaptab and show its volumes
    ///
    /// Each bad line is named by its number, and makes the exit status 1. See vpsnaptab(5).
    Tab(listed::Show),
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
    /// Log low space and lost snapshots of all volumes, until killed
    ///
    /// The events are low, full and failed, which repeat every minute while they last; ok, when
    /// they end; and lost, once for each lost snapshot.
    ///
    /// If a store stops working under `evict`, this records in /etc/vpsnap/lost that its snapshots
    /// are given up, so that writes to the origin can go on.
    Monitor {
        /// A shell command to run for each event
        ///
        /// Its environment has VPSNAP_EVENT, VPSNAP_VOLUME, the devices VPSNAP_STORE and
        /// VPSNAP_DATA, and for a lost snapshot VPSNAP_SNAPSHOT.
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
    /// Answer a udev rule
    #[command(hide = true)]
    Udev { question: udev::Question },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Tab(show) => show.run(),
            Self::Start { volume } => listed::start(&volume),
            Self::Stop { volume } => listed::stop(&volume),
            Self::Monitor { exec } => monitor::run(exec.as_deref()),
            Self::Completions { shell } => manual::print_completions(shell),
            Self::ManPages { folder } => manual::write_pages(&folder),
            Self::GenerateUnits { folder, file } => {
                units::generate(&Tab::read_or_installed(file.as_deref())?, &folder)
            }
            Self::Udev { question } => udev::answer(question),
        }
    }
}
