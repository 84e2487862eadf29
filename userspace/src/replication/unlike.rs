// SPDX-License-Identifier: GPL-2.0

//! Leaves out of an increment the blocks that lie elsewhere than those of its base, but equal them.

use std::ops::Range;

use anyhow::Result;
use itertools::Itertools;
use vpsnap_engine::engine::BLOCK_SIZE;

use super::stream::{Change, Sink};
use crate::block::{Buffer, Disk};

/// The runs of blocks in `new` that are otherwise in `old`, or beyond its end.
pub fn differing<'a>(new: &'a [u8], old: &'a [u8]) -> impl Iterator<Item = Range<usize>> + 'a {
    let starts = (0..new.len()).step_by(BLOCK_SIZE);
    (starts.map(|start| start..new.len().min(start + BLOCK_SIZE)))
        .filter(|block| new.get(block.clone()) != old.get(block.clone()))
        .coalesce(|first, next| match first.end == next.start {
            true => Ok(first.start..next.end),
            false => Err((first, next)),
        })
}

/// Ranges of zeros always pass, since a base also reads as zeros where it needs nothing.
pub struct Unlike<'a> {
    pub base: &'a Disk,
    pub sink: Box<dyn Sink + 'a>,
}

impl Sink for Unlike<'_> {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        match change {
            Change::Data { offset, bytes } if change.range().end <= self.base.bytes() => {
                let mut old = Buffer::new(bytes.len());
                self.base.read_at(&mut old, offset)?;
                let mut runs = differing(bytes, &old);
                runs.try_for_each(|run| {
                    self.sink.put(Change::Data {
                        offset: offset + run.start as u64,
                        bytes: &bytes[run],
                    })
                })
            }
            _ => self.sink.put(change),
        }
    }

    fn put_unneeded(&mut self, range: Range<u64>) -> Result<()> {
        self.sink.put_unneeded(range)
    }

    fn finish(&mut self) -> Result<()> {
        self.sink.finish()
    }
}
