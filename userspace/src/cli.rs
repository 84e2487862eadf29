// SPDX-License-Identifier: GPL-2.0

//! The command line and the exit status.

use std::{fmt, process::ExitCode};

use clap::{
    error::{ContextKind, ErrorKind},
    Parser, Subcommand,
};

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
  vpsnap format --origin /dev/sdb1 --store /dev/sdc
  vpsnap open home --origin /dev/sdb1 --store /dev/sdc
  mount /dev/mapper/home /home
  vpsnap snapshot home monday
  vpsnap activate home@monday

Before the next boot, list the volume in /etc/vpsnaptab and name /dev/mapper/home
in /etc/fstab. A mount of the raw disk costs every snapshot.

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

/// The options that can cost data. The user must come to them by reading, not by a slip.
const DESTRUCTIVE: [&str; 4] = ["--force", "--origin-changed", "--take-over", "--relabel"];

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
    output::show_log();
    let outcome = match cli.command {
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
