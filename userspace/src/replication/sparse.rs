// SPDX-License-Identifier: GPL-2.0

//! Turns blocks of zeros into ranges, and merges ranges of zeros that touch.

use std::ops::Range;

use anyhow::Result;
use vpsnap_engine::engine::BLOCK_SIZE;

use super::stream::{Change, Sink};

pub struct Sparse<'a> {
    sink: &'a mut dyn Sink,
    /// Zeros that are held back, since more may follow.
    zeros: Range<u64>,
}

impl<'a> Sparse<'a> {
    pub fn new(sink: &'a mut dyn Sink) -> Self {
        Self { sink, zeros: 0..0 }
    }

    fn put_zeros(&mut self, range: Range<u64>) -> Result<()> {
        if self.zeros.end != range.start {
            self.release_zeros()?;
            self.zeros.start = range.start;
        }
        self.zeros.end = range.end;
        Ok(())
    }

    fn release_zeros(&mut self) -> Result<()> {
        match std::mem::take(&mut self.zeros) {
            Range { start, end } if start < end => self.sink.put(Change::Zeros {
                offset: start,
                length: end - start,
            }),
            _ => Ok(()),
        }
    }
}

fn is_zero(block: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];
    // Most data gives itself away at once.
    block.first() == Some(&0) && block == &ZEROS[..block.len()]
}

impl Sink for Sparse<'_> {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        let Change::Data {
            mut offset,
            mut bytes,
        } = change
        else {
            return self.put_zeros(change.range());
        };
        while let Some(first) = bytes.chunks(BLOCK_SIZE).next() {
            let zero = is_zero(first);
            let alike = bytes[first.len()..]
                .chunks(BLOCK_SIZE)
                .take_while(|block| is_zero(block) == zero);
            let (run, rest) = bytes.split_at(first.len() + alike.map(<[u8]>::len).sum::<usize>());
            let end = offset + run.len() as u64;
            if zero {
                self.put_zeros(offset..end)?;
            } else {
                self.release_zeros()?;
                self.sink.put(Change::Data { offset, bytes: run })?;
            }
            (offset, bytes) = (end, rest);
        }
        Ok(())
    }

    fn put_unneeded(&mut self, range: Range<u64>) -> Result<()> {
        self.release_zeros()?;
        self.sink.put_unneeded(range)
    }

    fn finish(&mut self) -> Result<()> {
        self.release_zeros()?;
        self.sink.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Sink for Vec<(Range<u64>, bool)> {
        fn put(&mut self, change: Change<'_>) -> Result<()> {
            self.push((change.range(), matches!(change, Change::Zeros { .. })));
            Ok(())
        }

        fn finish(&mut self) -> Result<()> {
            Ok(())
        }
    }

    #[test]
    fn blocks_of_zeros_join_the_ranges_that_they_touch() {
        let mut bytes = vec![0; 4 * 4096 + 512];
        bytes[2 * 4096 - 1] = 1;
        bytes[2 * 4096] = 1;
        let mut seen = Vec::new();
        let mut sparse = Sparse::new(&mut seen);
        let zeros = |offset, length| Change::Zeros { offset, length };
        let (offset, bytes) = (4096, &bytes);
        for change in [
            zeros(0, 4096),
            Change::Data { offset, bytes },
            zeros(30_000, 1),
        ] {
            sparse.put(change).unwrap();
        }
        sparse.finish().unwrap();
        assert_eq!(
            seen,
            [
                (0..8192, true),
                (8192..16384, false),
                (16384..20992, true),
                (30_000..30_001, true)
            ]
        );
    }
}
