// SPDX-License-Identifier: GPL-2.0

//! A checksum for each block of the data device, in the upper keys of the reference tree.
//!
//! They are set or cleared when a chunk is allocated, so freeing one costs nothing. A chunk that has
//! them is never written in place. So they are right from the commit of its entry on, whatever
//! a power cut keeps of later writes.

use super::references::{decode_counts, value_of, GROUP_CHUNKS, REFERENCES};
use crate::engine::{
    format::{digest, Feature, Run},
    journal::{Buffer, Journal, Need},
    stall::Step,
    Block, Sector, StoreChunk, BLOCK_SECTORS,
};

/// The record with this key plus `n` has the checksums of the blocks from `8 * n` on; 0 for none.
pub const CHECKSUMS_AT: u64 = 1 << 63;
const GROUP_BLOCKS: u64 = GROUP_CHUNKS as u64;

/// A block's checksum, which is never 0.
#[inline]
pub fn checksum(block: &Block) -> u32 {
    digest(0, block).max(1)
}

/// Extends the one word that stands for some blocks, and starts as 0, by a block's checksum.
#[inline]
pub fn fold_checksum(so_far: u32, checksum: u32) -> u32 {
    so_far.wrapping_mul(0x9e37_79b1).wrapping_add(checksum)
}

/// Neighbouring blocks of the data device.
#[derive(Clone, Copy)]
pub(crate) struct Stored {
    pub(crate) first: u64,
    pub(crate) blocks: u64,
}

fn group(journal: &mut Journal, block: u64) -> Step<[u32; GROUP_CHUNKS]> {
    let value = REFERENCES.get(journal, CHECKSUMS_AT + block / GROUP_BLOCKS)?;
    Ok(decode_counts(&value.unwrap_or_default()))
}

impl Stored {
    #[inline]
    pub(crate) fn of(journal: &Journal, run: Run) -> Self {
        let per_chunk = journal.layout().chunk_size.blocks();
        Self {
            first: run.start.0 * per_chunk,
            blocks: run.chunks * per_chunk,
        }
    }

    /// The blocks that have these sectors of the data device.
    #[inline]
    pub(crate) fn at(start: Sector, sectors: u64) -> Self {
        Self {
            first: start.0 / BLOCK_SECTORS,
            blocks: (start.0 % BLOCK_SECTORS + sectors).div_ceil(BLOCK_SECTORS),
        }
    }

    #[inline]
    pub(crate) fn have_checksums(journal: &Journal) -> bool {
        journal.disk.features.has(Feature::Checksums)
    }

    /// The last eighth of the metadata is left to the entries, so that checksums cost no snapshot.
    #[inline]
    pub(crate) fn get_checksums(journal: &Journal) -> bool {
        Self::have_checksums(journal)
            && journal.pages_left(Need::Origin) > journal.page_limit(Need::Origin) / 8
    }

    /// The store chunk that has its block `index`.
    pub(crate) fn chunk_at(self, journal: &Journal, index: u64) -> StoreChunk {
        StoreChunk((self.first + index) / journal.layout().chunk_size.blocks())
    }

    /// Gives `visit` each block's checksum, and says how many it accepted before the first that it
    /// did not.
    #[inline]
    pub(crate) fn scan(
        self,
        journal: &mut Journal,
        mut visit: impl FnMut(&Journal, u32) -> bool,
    ) -> Step<u64> {
        let mut sums = [0; GROUP_CHUNKS];
        for block in self.first..self.first + self.blocks {
            if (block == self.first || block % GROUP_BLOCKS == 0) && Self::have_checksums(journal) {
                sums = group(journal, block)?;
            }
            if !visit(journal, sums[(block % GROUP_BLOCKS) as usize]) {
                return Ok(block - self.first);
            }
        }
        Ok(self.blocks)
    }

    /// What its first blocks must fold to, if they have checksums; and how many are alike in that.
    #[inline]
    pub(crate) fn expected(self, journal: &mut Journal) -> Step<(Option<u32>, u64)> {
        if !Self::have_checksums(journal) {
            return Ok((None, self.blocks));
        }
        let (mut are_checked, mut folded) = (None, 0);
        let alike = self.scan(journal, |_, sum| {
            let is_alike = *are_checked.get_or_insert(sum != 0) == (sum != 0);
            if is_alike {
                folded = fold_checksum(folded, sum);
            }
            is_alike
        })?;
        Ok(((are_checked == Some(true)).then_some(folded), alike))
    }

    /// How many of its blocks, read into `buffer`, come before the first that fails its checksum.
    pub(crate) fn sound_blocks(self, journal: &mut Journal, mut buffer: Buffer) -> Step<u64> {
        self.scan(journal, |journal, sum| {
            let pool = journal.io_ref();
            let block = pool.contents(pool.split(&mut buffer, 1)).next();
            sum == 0 || block.map(checksum) == Some(sum)
        })
    }

    /// Gives blocks that nobody is writing the checksums of what was read from them, if there is room.
    pub(crate) fn seal(self, journal: &mut Journal, contents: Buffer) -> Step {
        if Self::get_checksums(journal) {
            journal.transact(Need::Origin, |it| self.set_checksums(it, Some(contents)))?;
            // What was read may so far be only in the disk's cache.
            journal.flush_data_first();
        }
        Ok(())
    }

    /// Gives the blocks the checksums of `contents`, or none, inside a transaction.
    pub(crate) fn set_checksums(self, journal: &mut Journal, mut contents: Option<Buffer>) -> Step {
        let (mut block, end) = (self.first, self.first + self.blocks);
        while block < end && Self::have_checksums(journal) {
            let offset = block % GROUP_BLOCKS;
            let count = (end - block).min(GROUP_BLOCKS - offset);
            let key = CHECKSUMS_AT + block / GROUP_BLOCKS;
            REFERENCES.update(journal, key, |journal, value| {
                let (pool, mut sums) =
                    (journal.io_ref(), decode_counts(&value.unwrap_or_default()));
                let part = contents.as_mut().map(|buffer| pool.split(buffer, count));
                let mut blocks = pool.contents(part.unwrap_or_default());
                for sum in &mut sums[offset as usize..][..count as usize] {
                    *sum = blocks.next().map_or(0, checksum);
                }
                Ok(value_of(sums))
            })?;
            block += count;
        }
        Ok(())
    }
}

/// Removes some checksums of a store without data, inside a transaction.
pub(super) fn drop_some(journal: &mut Journal) -> Step {
    for _ in 0..GROUP_BLOCKS {
        match REFERENCES.last_until(journal, u64::MAX)? {
            Some((key @ CHECKSUMS_AT.., _)) => REFERENCES.remove(journal, key)?,
            _ => break,
        }
    }
    Ok(())
}
