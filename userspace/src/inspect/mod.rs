// SPDX-License-Identifier: GPL-2.0

//! Looking into stores, and mending them.
//!
//! A [`Store`] is read with the module's own decoders, but goes on where the module would stop.
//! Each layer hands up what survives and notes its faults: `log` and `page_map` find the pages,
//! `replay` brings them up to date, `walk` gives the trees' records, and `table` and `lists` keep
//! what can be trusted. `check` compares those with the record of space, and `repair` writes
//! them out afresh through `build`.

mod build;
mod census;
mod check;
mod commands;
mod dump;
mod fault;
mod lists;
mod log;
mod medium;
mod page_map;
mod repair;
mod replay;
mod report;
mod salvage;
mod store;
mod subject;
mod table;
mod walk;

pub use fault::{Fault, Part};
pub use medium::{Media, Medium, Writable};
pub use repair::{repair, RepairOptions};
pub use report::{ByteRange, Losses, Report};
pub use store::Store;

#[derive(clap::Subcommand)]
pub enum Command {
    Check(commands::Check),
    Dump(commands::Dump),
    Repair(commands::Repair),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Check(check) => check.run(),
            Self::Dump(dump) => dump.run(),
            Self::Repair(repair) => repair.run(),
        }
    }
}
