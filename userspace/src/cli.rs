// SPDX-License-Identifier: GPL-2.0

//! The command line and the exit status.

use std::{fmt, process::ExitCode};

use clap::{Parser, Subcommand};

use crate::{commands, inspect, output, share, system, transfer};

/// Writable snapshots of an existing block device
///
/// The origin keeps its data where it is; a store on another device holds what all its snapshots
/// need. VOL is the name given to `open`. Its origin is /dev/mapper/VOL, and an active snapshot
/// is /dev/mapper/VOL@SNAP. A snapshot without a name is VOL@#TAG.
#[derive(Parser)]
#[command(name = "vpsnap", version, max_term_width = 100, after_long_help = AFTER_HELP)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Example:
  vpsnap format --origin /dev/sdb1 /dev/sdc
  vpsnap open home --origin /dev/sdb1 --store /dev/sdc
  mount /dev/mapper/home /home
  vpsnap snapshot home monday
  vpsnap activate home@monday

Exit status: 0 done; 1 failed, or `check` found damage; 2 wrong usage.";

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Everyday(commands::Command),
    #[command(flatten)]
    Transfer(transfer::Command),
    #[command(flatten)]
    Share(share::Command),
    #[command(flatten)]
    Inspect(inspect::Command),
    #[command(flatten)]
    System(system::Command),
}

/// Wrong usage that the parser cannot see. It ends the program with status 2.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Usage {}

/// Runs the command that the program's arguments name.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Everyday(command) => command.run(),
        Command::Transfer(command) => command.run(),
        Command::Share(command) => command.run(),
        Command::Inspect(command) => command.run(),
        Command::System(command) => command.run(),
    };
    let Err(error) = outcome else {
        return ExitCode::SUCCESS;
    };
    if !error.is::<output::ClosedPipe>() {
        output::note(format_args!("{error:#}"));
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
