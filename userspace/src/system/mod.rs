// SPDX-License-Identifier: GPL-2.0

//! What ties vpsnap into the running system.

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {}
    }
}
