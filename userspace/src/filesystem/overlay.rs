// SPDX-License-Identifier: GPL-2.0

//! Devices that read as a disk, and keep every write away from it.

use std::fs::File;

use anyhow::{Context, Result};
use rustix::{
    fs::{memfd_create, MemfdFlags},
    rand::{getrandom, GetRandomFlags},
};
use vpsnap_engine::engine::{BLOCK_SECTORS, SECTOR_SIZE};

use crate::{
    block::{loops::Loop, Disk},
    mapper::{Auxiliary, Segment},
};

/// Twice the largest log of XFS. Only what a replay writes takes memory.
const OVERLAY_BYTES: u64 = 4 << 30;

/// It keeps what is written in memory.
pub fn over(disk: &Disk) -> Result<Auxiliary> {
    let memory = File::from(memfd_create("vpsnap-overlay", MemfdFlags::CLOEXEC)?);
    memory.set_len(OVERLAY_BYTES)?;
    let changes = Loop::over(&memory, SECTOR_SIZE as u32)?;
    // The persistent kind starts with a header, so udev finds no filesystem on the loop device.
    let rest = format!("{} P {BLOCK_SECTORS}", changes.path.display());
    create(disk, "snapshot", &rest, false)
}

/// It is read-only, and needs no further module.
pub fn shield(disk: &Disk) -> Result<Auxiliary> {
    create(disk, "linear", "0", true)
}

fn create(disk: &Disk, target: &str, rest: &str, read_only: bool) -> Result<Auxiliary> {
    let number = disk.identity().number().context("it is not a device")?;
    let line = Segment {
        start: 0,
        sectors: disk.info().sectors,
        target: target.to_owned(),
        arguments: format!("{number} {rest}"),
    };
    let mut nonce = [0; 16];
    getrandom(&mut nonce, GetRandomFlags::empty())?;
    let purpose = format!("overlay-{:032x}", u128::from_le_bytes(nonce));
    Auxiliary::create(&format!("vpsnap-{purpose}"), &purpose, &[line], read_only)
}
