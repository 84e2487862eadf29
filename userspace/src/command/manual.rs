// SPDX-License-Identifier: GPL-2.0

//! Man pages and shell completions, made from the definition of the command line.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use super::{output, Cli};

pub fn print_completions(shell: Shell) -> Result<()> {
    // The generator would offer hidden commands too.
    let all = Cli::command();
    let mut visible = Command::new("vpsnap")
        .version(env!("CARGO_PKG_VERSION"))
        .subcommands(visible_subcommands(&all).cloned());
    // Into memory, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut visible, "vpsnap", &mut script);
    output::line(String::from_utf8(script)?.trim_end())
}

pub fn write_pages(folder: &Path) -> Result<()> {
    let mut root = Cli::command().disable_help_subcommand(true);
    root.build();
    fs::create_dir_all(folder)
        .map_err(Into::into)
        .and_then(|()| write_page_tree(&root, folder))
        .with_context(|| format!("cannot write man pages into {}", folder.display()))
}

fn write_page_tree(command: &Command, folder: &Path) -> Result<()> {
    let page = Man::new(command.clone())
        .section("8")
        // An empty date would be left out, and the next fields would move up.
        .date(" ")
        .manual("System Administration")
        .source(concat!("vpsnap ", env!("CARGO_PKG_VERSION")));
    page.generate_to(folder)?;
    visible_subcommands(command).try_for_each(|subcommand| write_page_tree(subcommand, folder))
}

fn visible_subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command
        .get_subcommands()
        .filter(|subcommand| !subcommand.is_hide_set())
}
