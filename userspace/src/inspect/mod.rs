// SPDX-License-Identifier: GPL-2.0

//! Looking into stores, mending them, and sharing their chunks.

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {}
    }
}
