// SPDX-License-Identifier: GPL-2.0

//! The bytes of a stream, counted so that an error can say where it is.

use std::io::{BufRead, BufReader, ErrorKind, Read};

use anyhow::{ensure, Context, Result};

const UNREADABLE: &str = "cannot read the stream";

pub struct Input<R> {
    source: BufReader<R>,
    position: u64,
}

impl<R: Read> Input<R> {
    pub fn new(source: R) -> Self {
        Self {
            source: BufReader::new(source),
            position: 0,
        }
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn is_at_end(&mut self) -> Result<bool> {
        Ok(self.source.fill_buf().context(UNREADABLE)?.is_empty())
    }

    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        ensure!(
            self.fill_or_less(buffer)? == buffer.len(),
            "the stream is cut short after {} bytes; the sender or the connection failed",
            self.position
        );
        Ok(())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill(&mut bytes)?;
        Ok(bytes)
    }

    /// Zeros stand in for what is missing.
    pub fn array_or_less<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.fill_or_less(&mut bytes)?;
        Ok(bytes)
    }

    pub fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    fn fill_or_less(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.source.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context(UNREADABLE),
            }
        }
        self.position += filled as u64;
        Ok(filled)
    }
}
