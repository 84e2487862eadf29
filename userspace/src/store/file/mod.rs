// SPDX-License-Identifier: GPL-2.0

//! Stores in files.
//!
//! A file on another filesystem is reached through a loop device. A file on the origin's own
//! filesystem only keeps others off its blocks: the store is a hidden linear device over them.
//! That device is made only once the filesystem has confirmed that the file owns them, and from
//! then on it keeps the raw origin from being mounted. Both devices go with their last user.

mod elsewhere;
mod filesystem;
mod find;
mod make;
mod map;
mod on_origin;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
};

use anyhow::Result;
use vpsnap_engine::protocol::DeviceNumber;

pub(super) use elsewhere::{attach as attach_loop, create as create_elsewhere};
pub use elsewhere::{
    enlarge as enlarge_elsewhere, is_encrypted, require_private_place, would_expose,
};
pub use find::{beside_mount, record_loss, FileLost};
pub(super) use make::{create as create_on_origin, place_on};
pub use make::{has_data, Extension};
pub use on_origin::OnOrigin;

use crate::block::loops;

pub(crate) const ALL_IN_ONE: &str =
    "a store on its origin has no separate data device; leave that out";
const PREFIX: &str = "origin:";

/// The path within the origin's filesystem, if a store is spelled `origin:/PATH`.
pub fn within_origin(store: &Path) -> Option<&Path> {
    let inner = Path::new(store.to_str()?.strip_prefix(PREFIX)?);
    inner.is_absolute().then_some(inner)
}

/// The spelling of a file on the origin.
pub fn on_origin(inner: &Path) -> PathBuf {
    let mut spelling = OsString::from(PREFIX);
    spelling.push(inner);
    spelling.into()
}

/// The file that a device of an open store was made for, as users spell it.
pub fn behind(device: DeviceNumber) -> Option<PathBuf> {
    loops::file_under(device).or_else(|| Some(on_origin(&on_origin::path_behind(device)?)))
}

/// Deletes the file of a closed store, and with it every snapshot. A missing file is no error.
pub fn remove(origin: &Path, store: &Path) -> Result<()> {
    match within_origin(store) {
        Some(inner) => make::remove(origin, inner),
        None => elsewhere::remove(store),
    }
}
