// SPDX-License-Identifier: GPL-2.0

//! What a store is read from: a disk, an image file, or memory.

use anyhow::Result;
use vpsnap_engine::engine::{
    format::{Superblock, SUPERBLOCK_AT},
    Block, BLOCK_SIZE,
};

use crate::{block::Disk, store::Disks};

pub trait Medium {
    /// Its size.
    fn bytes(&self) -> u64;

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()>;

    /// A block, unless it cannot be read.
    fn block(&self, number: u64) -> Option<Block> {
        let mut block = [0; BLOCK_SIZE];
        self.read(&mut block, number * BLOCK_SIZE as u64).ok()?;
        Some(block)
    }

    /// One copy of the superblock, if it is sound.
    fn superblock_copy(&self, copy: usize) -> Option<Superblock> {
        Superblock::decode(copy, &self.block(SUPERBLOCK_AT[copy])?).ok()
    }
}

/// What a repair needs besides.
pub trait Writable: Medium {
    fn write(&self, data: &[u8], offset: u64) -> Result<()>;

    /// Makes all writes so far durable.
    fn flush(&self) -> Result<()>;
}

/// The devices of a store. A separate data device may be left out, unless a replay needs it.
#[derive(Clone, Copy)]
pub struct Media<'a> {
    pub metadata: &'a dyn Medium,
    pub data: Option<&'a dyn Medium>,
}

impl Disks {
    pub(crate) fn media(&self) -> Media<'_> {
        Media {
            metadata: &self.metadata,
            data: self.data.as_ref().map(|data| data as &dyn Medium),
        }
    }
}

impl Medium for Disk {
    fn bytes(&self) -> u64 {
        self.bytes()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_at(buffer, offset)
    }
}

impl Writable for Disk {
    fn write(&self, data: &[u8], offset: u64) -> Result<()> {
        self.write_at(data, offset)
    }

    fn flush(&self) -> Result<()> {
        self.flush()
    }
}
