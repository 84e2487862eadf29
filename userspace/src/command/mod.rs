// SPDX-License-Identifier: GPL-2.0

//! The `vpsnap` command. Each file parses arguments, calls the library and prints.

pub mod everyday;
pub mod inspect;
pub mod output;
pub mod share;
pub mod system;
pub mod transfer;
pub mod volumes;

mod automount;
mod boot;
mod delete;
mod files;
mod keep;
mod list;
mod manual;
mod names;
mod pipe;
mod protect;
mod replicate;
mod revert;
mod run;
mod scrub;
mod set;
mod snapshots;
mod status;
mod tree;

use std::process::ExitCode;

use anyhow::{ensure, Result};
use clap::{
    error::{ContextKind, ErrorKind},
    Parser, Subcommand,
};
use itertools::Itertools;
use log::warn;

use crate::{
    mapper,
    replicas::Reported,
    root,
    text::{Usage, VolumeName},
};

/// Writable snapshots of an existing block device
///
/// The origin keeps its data where it is; a store holds what all its snapshots need. VOL is a
/// volume's name, or a path on it such as /srv. Its origin is /dev/mapper/VOL, and an active snapshot
/// is /dev/mapper/VOL@SNAP. A snapshot without a name is VOL@#TAG.
#[derive(Parser)]
#[command(name = "vpsnap", version, max_term_width = 100, after_long_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Example:
  vpsnap protect /srv
  vpsnap snapshot /srv monday
  vpsnap restore /srv/report.txt

The same by hand:
  vpsnap format --origin /dev/sdb1 --store /dev/sdc
  vpsnap open home --origin /dev/sdb1 --store /dev/sdc
  mount /dev/mapper/home /home
  vpsnap snapshot home monday
  vpsnap activate home@monday

Before the next boot, list the volume in /etc/vpsnaptab and name /dev/mapper/home
in /etc/fstab. A mount of the raw disk costs every snapshot.

Exit status: 0 done; 1 failed, or `check` or `scrub` found damage; 2 wrong usage.";

#[derive(Subcommand)]
enum Command {
    /// Give a mounted filesystem snapshots, from now on and after each boot
    ///
    /// Makes a store, puts the filesystem under it, edits /etc/vpsnaptab and /etc/fstab, and turns
    /// on hourly snapshots with pruning and a monthly scrub. No data moves. A filesystem that is in use is taken over
    /// at once if it is on a logical volume, and otherwise at the next boot. The root filesystem
    /// gets a new initramfs and a boot menu of snapshots instead of those two lines. If this is cut
    /// short, run it again.
    Protect(protect::Protect),
    /// Undo `protect`, and give the store's space back
    Unprotect(protect::Unprotect),
    /// Turn on a newer format for a store; nothing else ever does
    Upgrade(protect::Upgrade),
    #[command(flatten)]
    Everyday(everyday::Command),
    #[command(flatten)]
    Files(files::Command),
    Run(run::Run),
    #[command(hide = true)]
    Keeper(run::Keeper),
    Automount(automount::Automount),
    #[command(flatten)]
    Replicas(replicate::Command),
    Send(transfer::Send),
    Receive(transfer::Receive),
    Export(transfer::Export),
    Reflink(share::Reflink),
    Dedup(share::Dedup),
    Scrub(scrub::Scrub),
    Check(inspect::Check),
    Dump(inspect::Dump),
    Repair(inspect::Repair),
    NewId(inspect::NewId),
    #[command(subcommand, hide = true)]
    Boot(boot::Command),
    #[command(hide = true, name = root::shutdown::COMMAND)]
    Exit(boot::Exit),
    #[command(flatten)]
    System(system::Command),
}

/// The options that can cost data. The user must come to them by reading, not by a slip.
const DESTRUCTIVE: [&str; 7] = [
    "--allow-partial",
    "--delete-snapshots",
    "--force",
    "--origin-changed",
    "--overwrite-origin",
    "--take-over",
    "--relabel",
];

/// Drops the parser's guess at a mistyped option, if it has guessed one of those.
fn without_destructive_tips(mut error: clap::Error) -> clap::Error {
    let tips = [ContextKind::SuggestedArg, ContextKind::Suggested];
    let is_destructive = |tip: String| DESTRUCTIVE.iter().any(|option| tip.contains(option));
    let mut given = tips.iter().filter_map(|&kind| error.get(kind));
    if error.kind() == ErrorKind::UnknownArgument
        && given.any(|tip| is_destructive(tip.to_string()))
    {
        // The line of usage has the guess too.
        for kind in tips.into_iter().chain([ContextKind::Usage]) {
            error.remove(kind);
        }
    }
    error
}

/// Runs the command that the program's arguments name.
pub fn main() -> ExitCode {
    let cli = Cli::try_parse().unwrap_or_else(|error| without_destructive_tips(error).exit());
    output::start_log(match cli.command {
        Command::System(system::Command::Monitor { .. }) => output::log_as_events,
        _ => output::log_as_notes,
    });
    let changes_snapshots = matches!(&cli.command, Command::Everyday(it) if it.changes_snapshots());
    let outcome = match cli.command {
        Command::Protect(command) => command.run(),
        Command::Unprotect(command) => command.run(),
        Command::Upgrade(command) => command.run(),
        Command::Everyday(command) => command.run(),
        Command::Files(command) => command.run(),
        Command::Run(command) => command.run(),
        Command::Keeper(command) => command.run(),
        Command::Automount(command) => command.run(),
        Command::Replicas(command) => command.run(),
        Command::Send(command) => command.run(),
        Command::Receive(command) => command.run(),
        Command::Export(command) => command.run(),
        Command::Reflink(command) => command.run(),
        Command::Dedup(command) => command.run(),
        Command::Scrub(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Dump(command) => command.run(),
        Command::Repair(command) => command.run(),
        Command::NewId(command) => command.run(),
        Command::Boot(command) => command.run(),
        Command::Exit(command) => command.run(),
        Command::System(command) => command.run(),
    };
    if changes_snapshots && mapper::require_root().is_ok() {
        let stale = |error| warn!("the boot menu may be out of date: {error:#}");
        root::menu::refresh().unwrap_or_else(stale);
    }
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if !error.is::<output::ClosedPipe>() && !error.is::<Reported>() {
        output::note(format_args!("{error:#}"));
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

/// Ends a report on several volumes: names those that it lacks, and fails if there are any.
fn name_the_troubled(troubled: &[(VolumeName, anyhow::Error)]) -> Result<()> {
    for (_, error) in troubled {
        warn!("{error:#}");
    }
    let names = troubled.iter().map(|(name, _)| name).join(", ");
    ensure!(troubled.is_empty(), "the report leaves out {names}");
    Ok(())
}
