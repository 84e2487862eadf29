// SPDX-License-Identifier: GPL-2.0

//! Sharing the chunks of an open store outside inheritance.

mod dedup;
mod nominate;
mod reflink;

#[derive(clap::Subcommand)]
pub enum Command {
    Reflink(reflink::Reflink),
    Dedup(dedup::Dedup),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Reflink(reflink) => reflink.run(),
            Self::Dedup(dedup) => dedup.run(),
        }
    }
}
