// SPDX-License-Identifier: GPL-2.0

//! Keeps the by-uuid and by-label links of a listed volume occupied while it is closed.
//!
//! Without a link, libblkid searches all disks, and `mount UUID=...` would find the raw one. So the
//! link leads to a block device that does not exist, until udev replaces it with the real one.

use std::{
    fs,
    io::{self, ErrorKind},
    os::unix::fs::symlink,
    path::Path,
};

use anyhow::{Context, Result};
use rustix::fs::{mknodat, FileType, Mode, CWD};

/// Its name is what `mount` shows in its error.
const PLACEHOLDER: &str = "/dev/vpsnap/volume-is-not-open";

/// Points `link` at the placeholder, unless it leads to a device other than `raw`.
pub fn reserve(link: &Path, raw: &Path) -> Result<()> {
    let attempt = || {
        // An initramfs can leave behind a link that udev has forgotten.
        remove_if_leading_to(link, raw)?;
        for folder in [link, Path::new(PLACEHOLDER)]
            .into_iter()
            .filter_map(Path::parent)
        {
            fs::create_dir_all(folder)?;
        }
        let node = mknodat(CWD, PLACEHOLDER, FileType::BlockDevice, Mode::empty(), 0);
        unless_present(node.map_err(io::Error::from))?;
        unless_present(symlink(PLACEHOLDER, link))
    };
    attempt().with_context(|| format!("cannot reserve {}", link.display()))
}

pub fn release(link: &Path) -> Result<()> {
    remove_if_leading_to(link, Path::new(PLACEHOLDER))
        .with_context(|| format!("cannot release {}", link.display()))
}

fn remove_if_leading_to(link: &Path, node: &Path) -> io::Result<()> {
    if fs::canonicalize(link).is_ok_and(|target| target == node) {
        fs::remove_file(link)?;
    }
    Ok(())
}

fn unless_present(made: io::Result<()>) -> io::Result<()> {
    match made {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        other => other,
    }
}
