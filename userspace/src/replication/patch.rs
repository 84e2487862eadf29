// SPDX-License-Identifier: GPL-2.0

//! Applies a stream's changes to a block device that is open for direct I/O.
//!
//! Changes may have any alignment, and come in any order.

use std::{fs::File, ops::Range, os::unix::fs::FileExt};

use anyhow::{Context, Result};
use rustix::{
    fs::{fallocate, FallocateFlags},
    io::Errno,
};

use super::{queue::Queue, stream::Change, unlike::differing};
use crate::block::Buffer;

pub struct Patcher<'a> {
    file: &'a File,
    queue: Queue<'a>,
    sector_size: u64,
    /// What no change covers is to read as zeros.
    full: bool,
    reached: u64,
    /// Blocks that hold their new data already are not written, and so stay shared.
    pub compares: bool,
}

impl<'a> Patcher<'a> {
    /// The device is taken to be right before the offset `start`.
    pub fn new(file: &'a File, sector_size: u64, full: bool, start: u64) -> Result<Self> {
        Ok(Self {
            file,
            queue: Queue::new(file)?,
            sector_size,
            full,
            reached: start,
            compares: false,
        })
    }

    /// The end of the furthest change.
    pub fn reached(&self) -> u64 {
        self.reached
    }

    pub fn apply(&mut self, change: Change<'_>) -> Result<()> {
        let range = change.range();
        if range.start < self.reached {
            // Writes in flight land in any order, and this one may overlap them.
            self.drain()?;
        } else if self.full {
            self.write(self.reached..range.start, None)?;
        }
        self.reached = self.reached.max(range.end);
        match change {
            Change::Data { bytes, .. } => self.write(range, Some(bytes)),
            Change::Zeros { .. } => self.write(range, None),
        }
    }

    /// Takes the device to be right from the furthest change up to `end`.
    pub fn pass_over(&mut self, end: u64) {
        self.reached = self.reached.max(end);
    }

    /// Makes every change so far durable.
    pub fn flush(&mut self) -> Result<()> {
        self.drain()?;
        self.file.sync_data().context("cannot flush")
    }

    pub fn drain(&mut self) -> Result<()> {
        while self.queue.finish()?.is_some() {}
        Ok(())
    }

    /// Writes `bytes`, or zeros for none.
    fn write(&mut self, range: Range<u64>, bytes: Option<&[u8]>) -> Result<()> {
        let first_whole = range
            .start
            .next_multiple_of(self.sector_size)
            .min(range.end);
        let last_part = (range.end - range.end % self.sector_size).max(first_whole);
        let bytes_of = |part: &Range<u64>| {
            bytes.map(|bytes| {
                &bytes[(part.start - range.start) as usize..(part.end - range.start) as usize]
            })
        };
        for part in [range.start..first_whole, last_part..range.end] {
            if !part.is_empty() {
                self.write_within_sector(&part, bytes_of(&part))?;
            }
        }
        let whole = first_whole..last_part;
        match bytes_of(&whole) {
            _ if whole.is_empty() => Ok(()),
            Some(bytes) if self.compares => self.write_differences(whole.start, bytes),
            Some(bytes) => self.start_write(whole.start, bytes),
            None => {
                let (offset, length) = (whole.start, whole.end - whole.start);
                // On a block device both are write-zeroes, but only the second makes do without.
                let zero =
                    |how| fallocate(self.file, how | FallocateFlags::KEEP_SIZE, offset, length);
                match zero(FallocateFlags::PUNCH_HOLE) {
                    Err(Errno::OPNOTSUPP) => zero(FallocateFlags::ZERO_RANGE),
                    outcome => outcome,
                }
                .with_context(|| format!("cannot zero {length} bytes at offset {offset}"))
            }
        }
    }

    fn start_write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        while !self.queue.has_room(bytes.len()) {
            self.queue.finish()?;
        }
        self.queue.start_write(offset, bytes)
    }

    fn write_differences(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut old = Buffer::new(bytes.len());
        (self.file.read_exact_at(&mut old, offset))
            .with_context(|| format!("cannot read {} bytes at offset {offset}", bytes.len()))?;
        let mut runs = differing(bytes, &old);
        runs.try_for_each(|run| self.start_write(offset + run.start as u64, &bytes[run]))
    }

    fn write_within_sector(&mut self, range: &Range<u64>, bytes: Option<&[u8]>) -> Result<()> {
        let start = range.start - range.start % self.sector_size;
        self.drain()?;
        self.queue.start_read(start, self.sector_size as usize)?;
        let mut sector = self.queue.finish_read()?.to_vec();
        let part = &mut sector[(range.start - start) as usize..(range.end - start) as usize];
        match bytes {
            Some(bytes) => part.copy_from_slice(bytes),
            None => part.fill(0),
        }
        self.queue.start_write(start, &sector)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unaligned_and_overlapping_changes_give_what_a_plain_model_gives() {
        const SIZE: usize = 64 << 10;
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let full = seed % 2 == 0;
            let file = tempfile::tempfile().unwrap();
            file.write_all_at(&[0xee; SIZE], 0).unwrap();
            let mut model = vec![if full { 0 } else { 0xee }; SIZE];
            let mut patcher = Patcher::new(&file, 4096, full, 0).unwrap();
            patcher.compares = seed % 4 > 1;
            for fill in [1, 0, 2, 3, 0, 4] {
                let start = random.usize(..SIZE - 10_000);
                let bytes = vec![fill; random.usize(1..10_000)];
                model[start..][..bytes.len()].copy_from_slice(&bytes);
                let offset = start as u64;
                let change = match fill {
                    0 => Change::Zeros {
                        offset,
                        length: bytes.len() as u64,
                    },
                    _ => Change::Data {
                        offset,
                        bytes: &bytes,
                    },
                };
                patcher.apply(change).unwrap();
            }
            patcher
                .apply(Change::Zeros {
                    offset: SIZE as u64,
                    length: 0,
                })
                .unwrap();
            patcher.flush().unwrap();
            let mut found = vec![0; SIZE];
            file.read_exact_at(&mut found, 0).unwrap();
            assert!(found == model, "seed {seed}");
        }
    }
}
