// SPDX-License-Identifier: GPL-2.0

//! The root filesystem as a volume: its boot, its rollback, and its shutdown.
//!
//! The running system only prepares and asks. The initramfs opens the volume and does whatever needs
//! it unmounted. It has a copy of the record of `protect`, and reads requests from the store and from
//! the kernel's command line, so that it depends on nothing that a revert changes.

mod carry;
mod cmdline;
pub mod grub;
pub mod initramfs;
mod kernels;
pub mod layout;
pub mod menu;
pub mod open;
mod reach;
pub mod refuge;
pub mod report;
pub mod rollback;
mod room;
pub mod shutdown;
mod system;

use anyhow::Result;

pub use carry::forget_gone_kernels;
pub use system::settle;

use crate::{
    host::{self, Protection},
    live::Volume,
};

/// The record and the volume, if `protect` has set up the one that is mounted on `/`.
pub fn mounted() -> Result<Option<(Protection, Volume)>> {
    let Some(record) = Protection::of_root()? else {
        return Ok(None);
    };
    let volume = Volume::if_open(&record.name())?.filter(host::is_root);
    Ok(volume.map(|volume| (record, volume)))
}
