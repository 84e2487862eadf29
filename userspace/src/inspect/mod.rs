// SPDX-License-Identifier: GPL-2.0

//! Looking into stores, mending them, and sharing their chunks.
//!
//! A [`Store`] is read with the module's own decoders, but goes on where the module would stop.
//! Each layer hands up what survives and notes its faults: `log` and `page_map` find the pages,
//! `replay` brings them up to date, `walk` gives the trees' records, and `table` and `lists` keep
//! what can be trusted.

mod census;
mod check;
mod fault;
mod lists;
mod log;
mod medium;
mod page_map;
mod replay;
mod report;
mod salvage;
mod store;
mod table;
mod walk;

pub use fault::{Fault, Part};
pub use medium::{Media, Medium};
pub use report::{ByteRange, Losses, Report};
pub use store::Store;

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {}
    }
}
