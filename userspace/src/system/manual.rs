// SPDX-License-Identifier: GPL-2.0

//! Man pages and shell completions, made from the definition of the command line.

use std::{fs, path::Path};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::{cli::Cli, output};

pub fn print_completions(shell: Shell) -> Result<()> {
    // Into memory, since the generator panics if it cannot write.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "vpsnap", &mut script);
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
    command
        .get_subcommands()
        .filter(|subcommand| !subcommand.is_hide_set())
        .try_for_each(|subcommand| write_page_tree(subcommand, folder))
}
