// SPDX-License-Identifier: GPL-2.0

//! Writing seeded data, and comparing it.

use crate::disk::{Buffer, Disk, BLOCK};
use anyhow::{ensure, Result};
use fastrand::Rng;
use std::ops::Range;
use std::path::{Path, PathBuf};

const SECTOR: u64 = 512;
/// The size of sequential reads and writes.
const HUNK: u64 = 256 << 10;

/// The offset and length of each piece of `range`: at most `most` bytes at every `stride`.
fn pieces(range: Range<u64>, stride: u64, most: u64) -> impl Iterator<Item = (u64, usize)> {
    let end = range.end;
    range
        .step_by(stride as usize)
        .map(move |at| (at, most.min(end - at) as usize))
}

/// Writes to a device and to its model.
pub struct Writer {
    device: Disk,
    model: Option<Disk>,
    rng: Rng,
    buffer: Buffer,
}

impl Writer {
    pub fn open(device: &Path, model: Option<&Path>, seed: u64) -> Result<Self> {
        Ok(Self {
            device: Disk::open_writable(device)?,
            model: model.map(Disk::create).transpose()?,
            rng: Rng::with_seed(seed),
            buffer: Buffer::default(),
        })
    }

    pub fn size(&self) -> u64 {
        self.device.size()
    }

    pub fn fill(mut self, range: Range<u64>, stride: Option<u64>) -> Result<()> {
        let (stride, most) = stride.map_or((HUNK, HUNK), |stride| (stride, BLOCK as u64));
        for (at, length) in pieces(range, stride, most) {
            self.write(at, length)?;
        }
        self.device.flush()
    }

    pub fn scribble(mut self, count: u64) -> Result<()> {
        let sectors = self.size() / SECTOR;
        for _ in 0..count {
            let start = self.rng.u64(..sectors);
            let most = 1 << self.rng.u32(..8);
            let length = self.rng.u64(1..=most).min(sectors - start);
            self.write(start * SECTOR, (length * SECTOR) as usize)?;
        }
        self.device.flush()
    }

    fn write(&mut self, at: u64, length: usize) -> Result<()> {
        let bytes = self.buffer.take(length);
        self.rng.fill(bytes);
        self.device.write(at, bytes)?;
        self.model.iter().try_for_each(|to| to.write(at, bytes))
    }
}

/// Calls `changed` with the offset of each block of `range` in which two disks differ.
pub fn for_each_change(
    old: &Disk,
    new: &Disk,
    range: Range<u64>,
    changed: impl Fn(u64) -> Result<()>,
) -> Result<()> {
    let (mut old_buffer, mut new_buffer) = (Buffer::default(), Buffer::default());
    for (at, length) in pieces(range, HUNK, HUNK) {
        let (old_bytes, new_bytes) = (old_buffer.take(length), new_buffer.take(length));
        old.read(at, old_bytes)?;
        new.read(at, new_bytes)?;
        let blocks = old_bytes.chunks(BLOCK).zip(new_bytes.chunks(BLOCK));
        for (at, (old_block, new_block)) in (at..).step_by(BLOCK).zip(blocks) {
            if old_block != new_block {
                changed(at)?;
            }
        }
    }
    Ok(())
}

/// No device is ever ahead of an earlier one, nor more than one behind.
pub fn count(devices: &[PathBuf]) -> Result<()> {
    ensure!(!devices.is_empty(), "name a device");
    let devices = devices
        .iter()
        .map(|path| Disk::open_writable(path))
        .collect::<Result<Vec<_>>>()?;
    let mut buffer = Buffer::default();
    let block = buffer.take(BLOCK);
    (1..=u64::MAX).try_for_each(|number| {
        block[..8].copy_from_slice(&number.to_le_bytes());
        devices.iter().try_for_each(|device| {
            device.write(0, block)?;
            device.flush()
        })
    })
}
