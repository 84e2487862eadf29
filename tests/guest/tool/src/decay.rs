// SPDX-License-Identifier: GPL-2.0

//! Spoiling blocks as a bad disk does, and finding those that can no longer be read.

use anyhow::{ensure, Result};
use fastrand::Rng;

use crate::disk::{Buffer, Disk, BLOCK};
use std::path::Path;

/// Spoils each block whose number is on standard input. Those that are to be unreadable are only
/// printed.
pub fn spoil(path: &Path, earlier: &Path, seed: u64) -> Result<()> {
    let (reader, writer) = (Disk::open(path)?, Disk::open_writable(path)?);
    let (earlier, mut rng) = (Disk::open(earlier)?, Rng::with_seed(seed));
    let (mut buffer, mut previous) = (Buffer::default(), vec![0; BLOCK]);
    for line in std::io::stdin().lines() {
        let number: u64 = line?.parse()?;
        let (at, block) = (number * BLOCK as u64, buffer.take(BLOCK));
        reader.read(at, block)?;
        let sound = block.to_vec();
        match rng.u8(..5) {
            0 => {
                println!("{number}");
                continue;
            }
            1 => block.fill(0),
            2 => earlier.read(at, block)?,
            3 => block.copy_from_slice(&previous),
            _ => {}
        }
        if *block == sound {
            block[rng.usize(..BLOCK)] ^= 1 << rng.u8(..8);
        }
        writer.write(at, block)?;
        previous = sound;
    }
    writer.flush()
}

/// Prints the offset of each block that cannot be read, and fails if any other differs.
pub fn unreadable(actual: &Disk, expected: &Disk) -> Result<()> {
    let (mut buffer, mut wanted) = (Buffer::default(), [0; BLOCK]);
    for at in (0..actual.size()).step_by(BLOCK) {
        let block = buffer.take(BLOCK);
        expected.read(at, &mut wanted)?;
        match actual.read(at, block) {
            Ok(()) => ensure!(*block == wanted, "{actual} differs from {expected} at {at}"),
            Err(_) => println!("{at}"),
        }
    }
    Ok(())
}
