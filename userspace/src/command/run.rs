// SPDX-License-Identifier: GPL-2.0

//! `vpsnap run`, and the keeper that it starts.

use std::{
    ffi::OsString,
    io::ErrorKind,
    os::unix::process::CommandExt,
    path::PathBuf,
    process::{self, Command},
};

use anyhow::{Context, Result};
use vpsnap_engine::engine::versions::Name;

use super::output;
use crate::{
    files::run::{self, keeper},
    text::{parse_name, printable},
};

/// Run a command for which snapshots stand in place of the live files
///
/// The paths are taken at one instant, and are read-only for the command. It ends as the command
/// does, but fails if a snapshot was lost meanwhile. Processes that the command leaves are killed.
#[derive(clap::Args)]
pub struct Run {
    /// Files or folders on volumes
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Keep the snapshots afterwards, under this name
    #[arg(long, value_name = "NAME", value_parser = parse_name)]
    keep: Option<Name>,
    /// Leave this file or folder beneath them live and writable, such as a backup program's cache
    #[arg(long, value_name = "PATH")]
    live: Vec<PathBuf>,
    /// The command and its arguments
    #[arg(value_name = "COMMAND", last = true, required = true)]
    command: Vec<OsString>,
}

impl Run {
    pub fn run(self) -> Result<()> {
        let mut keeper = Command::new("/proc/self/exe");
        keeper
            .arg0("vpsnap")
            .args(["keeper", &process::id().to_string(), "--"]);
        keeper.args(&self.command);
        let run = run::Run {
            paths: &self.paths,
            live: &self.live,
            keep: self.keep,
        };
        let run::Ended { status, soundness } = run.run(keeper)?;
        match soundness {
            Err(error) if status.success() => return Err(error),
            Err(error) => output::note(error),
            Ok(()) => {}
        }
        keeper::exit_like(status)
    }
}

#[derive(clap::Args)]
pub struct Keeper {
    parent: u32,
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Keeper {
    pub fn run(self) -> Result<()> {
        let (program, arguments) = self.command.split_first().context("no command was given")?;
        let mut command = Command::new(program);
        command.args(arguments);
        match keeper::keep(command, self.parent).map_err(|it| it.downcast()) {
            Ok(status) => keeper::exit_like(status),
            Err(Ok(keeper::NotStarted(error))) => {
                output::note(format_args!("cannot run {}: {error}", printable(program)));
                // As shells do.
                process::exit(if error.kind() == ErrorKind::NotFound {
                    127
                } else {
                    126
                })
            }
            Err(Err(error)) => Err(error),
        }
    }
}
