// SPDX-License-Identifier: GPL-2.0

//! Looking into stores, and mending them.
//!
//! Every byte is decoded by the engine's code, and every block is accepted by the engine's rules.
//! What is written a second time here is the way through the blocks: the engine looks up one key
//! and stops at damage, and a check must visit everything, go on, and not trust that lookup.
//!
//! Each layer hands up what survives and notes its faults: `log` and `page_map` find the pages,
//! `replay` brings them up to date, `walk` gives the trees' records, and `table` and `lists` keep
//! what can be trusted. `check` compares those with the record of space. `repair` and `new_id`
//! write them out afresh through `build`.

mod build;
mod census;
mod check;
mod dump;
mod fault;
mod index;
mod lists;
mod log;
mod medium;
mod new_id;
mod page_map;
mod recopy;
mod repair;
mod replay;
mod report;
pub mod reserved;
mod salvage;
mod store;
mod superblocks;
mod table;
mod walk;

pub use dump::Printer;
pub use fault::{Fault, Part};
pub use medium::{Media, Medium, Writable};
pub use new_id::{awaits_new_id, new_id, new_id_with, NeedsRepair};
pub use repair::{repair, repair_with, write_label, RepairOptions};
pub use report::{ByteRange, Losses, Report};
pub use store::Store;
pub use superblocks::{
    drop_witnesses, give_up_snapshots, level_superblocks, settle_loss, snapshots_at_rest,
};
