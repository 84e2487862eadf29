// SPDX-License-Identifier: GPL-2.0

//! Finding out whether a store lacks a feature that it could be given.

use anyhow::{ensure, Context, Result};
use vpsnap_engine::engine::format::FORMAT_VERSION;

use crate::{
    block::{path_of, Access, Disk},
    host::{self, Tab},
    live::Volume,
    store::StorePaths,
    text::VolumeName,
};

/// The format of an open or listed volume's store. No feature of this release can be added to a
/// store that exists, so one that it can read and write is up to date.
pub fn format_of(name: &VolumeName) -> Result<u32> {
    let superblock = match Volume::if_open(name)? {
        Some(volume) => Disk::open(&path_of(volume.table.metadata), Access::Read)?.superblock()?,
        None => {
            let tab = Tab::installed()?;
            let entry =
                (tab.entry(name.as_str())).with_context(|| format!("{name} is not open"))?;
            let origin = host::find(&entry.origin)?;
            let origin = origin.with_context(|| format!("{} is not there", entry.origin))?;
            let paths = StorePaths::new(&entry.store, None).attached(&origin)?;
            paths.open(Access::Read)?.metadata.superblock()?
        }
    };
    ensure!(
        superblock.features.read_only == 0,
        "the store of {name} has features of a later release; upgrade vpsnap and its module"
    );
    Ok(FORMAT_VERSION)
}
