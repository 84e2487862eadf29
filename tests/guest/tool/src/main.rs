// SPDX-License-Identifier: GPL-2.0

//! Seeded I/O for the guest tests. It starts in a fraction of fio's time, which counts under emulation.

mod decay;
mod disk;
mod stress;
mod workload;
mod write_log;

use anyhow::{Context, Result};
use clap::{Args, Parser};
use disk::{Buffer, Disk, BLOCK};
use std::path::{Path, PathBuf};
use vpsnap::dm::Dm;
use vpsnap_engine::engine::format::{Header, HEADER_SIZE};
use workload::Writer;
use write_log::WriteLog;

/// Seeded direct I/O and a dm-log-writes replayer. Offsets and lengths are in bytes.
#[derive(Parser)]
enum Command {
    /// Write random data to a range, and flush
    Fill {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        range: Range,
        /// Write only one 4 KiB block in every so many bytes
        #[arg(long)]
        stride: Option<u64>,
    },
    /// Write random data of 512 bytes to 64 KiB to random places, and flush
    Scribble {
        #[command(flatten)]
        target: Target,
        #[arg(long)]
        count: u64,
    },
    /// Fail unless two devices or files hold the same
    Compare {
        actual: PathBuf,
        expected: PathBuf,
        #[command(flatten)]
        range: Range,
    },
    /// Print the 4 KiB blocks at which two devices or files differ, as offsets
    Changes { old: PathBuf, new: PathBuf },
    /// Print the offsets of the 4 KiB blocks that cannot be read, and fail if any other differs
    Unreadable { actual: PathBuf, expected: PathBuf },
    /// Flip, zero, misdirect or put back to an earlier image each block that standard input numbers,
    /// or else print its number
    Spoil {
        device: PathBuf,
        earlier: PathBuf,
        seed: u64,
    },
    /// Write 1, 2, 3 and so on to the start of each device in turn, flushing each, until killed
    Count { devices: Vec<PathBuf> },
    /// Change the files in a folder in every way, until the file `stop` exists
    Stress { folder: PathBuf, seed: u64 },
    /// Send each line of standard input as a message to a dm device, until one fails
    Messages { device: String },
    /// Flip the top bit of a byte in the body of a store's first superblock, and mend the checksum
    FlipSuperblock { store: PathBuf, byte: usize },
    /// Print each flush in a dm-log-writes log: the entries up to it, and the last mark before the next
    Flushes { log: PathBuf },
    /// Make a file hold what the first entries of a dm-log-writes log left on a blank disk
    Replay {
        log: PathBuf,
        image: PathBuf,
        entries: usize,
    },
}

#[derive(Args)]
struct Target {
    device: PathBuf,
    /// A file that gets every write that the device took
    #[arg(long)]
    model: Option<PathBuf>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

impl Target {
    fn writer(&self) -> Result<Writer> {
        Writer::open(&self.device, self.model.as_deref(), self.seed)
    }
}

#[derive(Args)]
struct Range {
    #[arg(long, default_value_t = 0)]
    offset: u64,
    /// To the end by default
    #[arg(long)]
    length: Option<u64>,
}

impl Range {
    fn within(&self, size: u64) -> std::ops::Range<u64> {
        self.offset..self.length.map_or(size, |length| self.offset + length)
    }
}

fn send_messages(device: &str) -> Result<()> {
    let dm = Dm::if_loaded()?.context("device-mapper is not loaded")?;
    let device = dm.by_name(device)?.context("there is no such device")?;
    for message in std::io::stdin().lines() {
        let message = message?;
        dm.message(&device, &message).context(message)?;
    }
    Ok(())
}

fn flip_superblock(store: &Path, byte: usize) -> Result<()> {
    let mut buffer = Buffer::default();
    let block = buffer.take(BLOCK);
    Disk::open(store)?.read(0, block)?;
    block[HEADER_SIZE + byte] ^= 0x80;
    Header::set_checksum(block.try_into()?);
    Disk::open_writable(store)?.write(0, block)
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Fill {
            target,
            range,
            stride,
        } => {
            let writer = target.writer()?;
            let range = range.within(writer.size());
            writer.fill(range, stride)
        }
        Command::Scribble { target, count } => target.writer()?.scribble(count),
        Command::Compare {
            actual,
            expected,
            range,
        } => {
            let (actual, expected) = (Disk::open(&actual)?, Disk::open(&expected)?);
            let range = range.within(actual.size().max(expected.size()));
            workload::for_each_change(&actual, &expected, range, |at| {
                anyhow::bail!("{actual} differs from {expected} in the block at {at}")
            })
        }
        Command::Changes { old, new } => {
            let (old, new) = (Disk::open(&old)?, Disk::open(&new)?);
            workload::for_each_change(&old, &new, 0..old.size(), |at| {
                println!("{at}");
                Ok(())
            })
        }
        Command::Unreadable { actual, expected } => {
            decay::unreadable(&Disk::open(&actual)?, &Disk::open(&expected)?)
        }
        Command::Spoil {
            device,
            earlier,
            seed,
        } => decay::spoil(&device, &earlier, seed),
        Command::Count { devices } => workload::count(&devices),
        Command::Stress { folder, seed } => stress::stress(&folder, seed, Path::new("stop")),
        Command::Messages { device } => send_messages(&device),
        Command::FlipSuperblock { store, byte } => flip_superblock(&store, byte),
        Command::Flushes { log } => {
            for (entries, mark) in WriteLog::open(&log)?.flushes() {
                println!("{entries} {mark}");
            }
            Ok(())
        }
        Command::Replay {
            log,
            image,
            entries,
        } => WriteLog::open(&log)?.replay(&image, entries),
    }
}
