// SPDX-License-Identifier: GPL-2.0

//! Memory for direct I/O.

use std::ops::{Deref, DerefMut};

use vpsnap_engine::engine::BLOCK_SIZE;

/// Zeroed memory that is aligned for direct I/O.
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let mut memory = vec![0; len + BLOCK_SIZE];
        let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_SIZE;
        memory.truncate(start + len);
        Self { memory, start }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}
