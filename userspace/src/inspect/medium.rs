// SPDX-License-Identifier: GPL-2.0

//! What a store is read from: a disk, an image file, or memory.

use anyhow::{Context, Result};
use vpsnap_engine::engine::{Block, BLOCK_SIZE};

use crate::disk::Disk;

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
}

/// The devices of a store. A separate data device may be left out, unless a replay needs it.
#[derive(Clone, Copy)]
pub struct Media<'a> {
    pub metadata: &'a dyn Medium,
    pub data: Option<&'a dyn Medium>,
}

impl Medium for Disk {
    fn bytes(&self) -> u64 {
        self.bytes()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.read_at(buffer, offset)
    }
}

impl Medium for Vec<u8> {
    fn bytes(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let bytes = self.get(offset as usize..offset as usize + buffer.len());
        buffer.copy_from_slice(bytes.context("read past the end")?);
        Ok(())
    }
}
