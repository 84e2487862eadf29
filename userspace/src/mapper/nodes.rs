// SPDX-License-Identifier: GPL-2.0

//! The nodes in `/dev/mapper`, which are this command's job where udev does not make them.

use std::{fs, io::ErrorKind, path::Path};

use anyhow::{Context, Result};
use rustix::{
    fs::{makedev, mknodat, FileType, Mode, CWD},
    io::Errno,
};
use vpsnap_engine::protocol::{DeviceNumber, Value};

use super::{path, udev, Mapping};
use crate::block::number_of;

pub const DIRECTORY: &str = "/dev/mapper";

/// Makes the control node if it is missing. False means that device-mapper is not loaded.
pub fn ensure_control() -> Result<bool> {
    let control = path("control");
    if control.exists() {
        // The node may be a static one, with no driver behind it.
        let failure = fs::File::open(&control).err();
        return Ok(failure.as_ref().and_then(Errno::from_io_error) != Some(Errno::NODEV));
    }
    let number = fs::read_to_string("/sys/class/misc/device-mapper/dev").unwrap_or_default();
    DeviceNumber::parse(number.trim_end()).map_or(Ok(false), |number| {
        make_node(&control, FileType::CharacterDevice, number).map(|()| true)
    })
}

/// Makes a device's node, unless that is udev's job.
pub fn make(mapping: &Mapping) -> Result<()> {
    if udev::is_in_charge() {
        return Ok(());
    }
    ensure(mapping)
}

/// Makes a device's node if nobody has.
pub fn ensure(mapping: &Mapping) -> Result<()> {
    let node = path(&mapping.name);
    let leads_there = || number_of(&node) == Some(mapping.number);
    if mapping.is_hidden() || leads_there() {
        return Ok(());
    }
    unlink(&node)?;
    match make_node(&node, FileType::BlockDevice, mapping.number) {
        // A udev that we do not wait for was quicker.
        Err(_) if leads_there() => Ok(()),
        outcome => outcome,
    }
}

/// Removes a device's node, unless that is udev's job.
pub fn remove(mapping: &Mapping) -> Result<()> {
    let node = path(&mapping.name);
    // udev removes its links, but not a node that was made before it started.
    if node.is_symlink() && udev::is_in_charge() {
        return Ok(());
    }
    unlink(&node)
}

fn make_node(node: &Path, kind: FileType, number: DeviceNumber) -> Result<()> {
    let device = makedev(number.major, number.minor);
    fs::create_dir_all(DIRECTORY)
        .and_then(|()| Ok(mknodat(CWD, node, kind, Mode::RUSR | Mode::WUSR, device)?))
        .with_context(|| format!("cannot make {}", node.display()))
}

fn unlink(node: &Path) -> Result<()> {
    match fs::remove_file(node) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome.with_context(|| format!("cannot remove {}", node.display())),
    }
}
