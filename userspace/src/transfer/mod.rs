// SPDX-License-Identifier: GPL-2.0

//! Moving snapshots to other machines and formats.

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {}
    }
}
