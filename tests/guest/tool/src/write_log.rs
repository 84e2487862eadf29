// SPDX-License-Identifier: GPL-2.0

//! The log of dm-log-writes: a superblock, then for each entry one sector and the data written.
//! Entries are in the order in which they became durable.

use crate::disk::{Buffer, Disk};
use anyhow::{ensure, Context, Result};
use std::path::Path;

const MAGIC: u64 = 0x006a_7366_7773_6872;
const VERSION: u64 = 1;
const SECTOR: usize = 512;

const FLUSH: u64 = 1 << 0;
const FUA: u64 = 1 << 1;
const DISCARD: u64 = 1 << 2;
const MARK: u64 = 1 << 3;

struct Entry {
    at: u64,
    length: usize,
    flags: u64,
    /// Where its data is in the log.
    data_at: u64,
    mark: Option<String>,
}

pub struct WriteLog {
    log: Disk,
    entries: Vec<Entry>,
}

/// Both the superblock and an entry start with four numbers.
fn numbers(sector: &[u8]) -> [u64; 4] {
    std::array::from_fn(|n| u64::from_le_bytes(std::array::from_fn(|i| sector[n * 8 + i])))
}

impl WriteLog {
    pub fn open(path: &Path) -> Result<Self> {
        let log = Disk::open(path)?;
        let mut buffer = Buffer::default();
        let sector = buffer.take(SECTOR);
        log.read(0, sector)?;
        let [magic, version, count, sector_size] = numbers(sector);
        ensure!(
            (magic, version, sector_size as u32) == (MAGIC, VERSION, SECTOR as u32),
            "{log} is not a dm-log-writes log with {SECTOR}-byte sectors"
        );

        let mut entries = Vec::new();
        let mut next = SECTOR as u64;
        for _ in 0..count {
            log.read(next, sector)?;
            let [start, sectors, flags, mark_length] = numbers(sector);
            let mark = sector[32..]
                .get(..mark_length as usize)
                .context("a mark is too long")?;
            let entry = Entry {
                at: start * SECTOR as u64,
                length: sectors as usize * SECTOR,
                flags,
                data_at: next + SECTOR as u64,
                mark: (flags & MARK != 0).then(|| String::from_utf8_lossy(mark).into()),
            };
            next = entry.data_at;
            if flags & DISCARD == 0 {
                next += entry.length as u64;
            }
            entries.push(entry);
        }
        Ok(Self { log, entries })
    }

    /// Each state that a flush or a FUA write made durable, as a number of entries, and the last
    /// mark that was set while the disk was in it. A flush with nothing to flush makes no new state.
    pub fn flushes(&self) -> Vec<(usize, &str)> {
        let mut flushes = Vec::new();
        let (mut mark, mut written) = ("-", false);
        for (index, entry) in self.entries.iter().enumerate() {
            written |= entry.length > 0;
            if let Some(text) = &entry.mark {
                mark = text;
                if let Some((_, last_mark)) = flushes.last_mut() {
                    *last_mark = mark;
                }
            } else if written && entry.flags & (FLUSH | FUA) != 0 {
                flushes.push((index + 1, mark));
                written = false;
            }
        }
        flushes
    }

    pub fn replay(&self, image: &Path, count: usize) -> Result<()> {
        let image = Disk::open_writable(image)?;
        image.blank()?;
        let mut buffer = Buffer::default();
        for entry in self.entries.get(..count).context("the log is shorter")? {
            let bytes = buffer.take(entry.length);
            if entry.flags & DISCARD == 0 {
                self.log.read(entry.data_at, bytes)?;
            } else {
                bytes.fill(0);
            }
            image.write(entry.at, bytes)?;
        }
        Ok(())
    }
}
