// SPDX-License-Identifier: GPL-2.0

//! The copies of the last commit before a crash, in a store with checksums.
//!
//! Opening the store makes a torn one again from the origin. New metadata no longer tells which
//! those are, so whoever writes it must do the same first.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use vpsnap_engine::engine::{
    format::Run,
    space::{checksum, decode_counts, CHECKSUMS_AT, GROUP_CHUNKS, REFERENCES},
    Block, BLOCK_SIZE,
};

use super::{walk::Piece, Medium, Store, Writable};

const GROUP_BLOCKS: u64 = GROUP_CHUNKS as u64;

/// Records of checksums by their keys; none for one that is lost.
type Checksums = BTreeMap<u64, Option<[u32; GROUP_CHUNKS]>>;

impl Store<'_> {
    fn keys_for(&self, run: Run) -> impl Iterator<Item = u64> {
        let blocks = self.superblock().layout.chunk_size.blocks();
        let groups =
            run.start.0 * blocks / GROUP_BLOCKS..(run.end().0 * blocks).div_ceil(GROUP_BLOCKS);
        groups.map(|group| CHECKSUMS_AT + group)
    }

    fn unproven_checksums(&self) -> Result<Checksums> {
        let keys = self
            .unproven
            .iter()
            .flat_map(|&(run, _)| self.keys_for(run));
        let mut sums: Checksums = keys.map(|key| (key, Some([0; GROUP_CHUNKS]))).collect();
        if sums.is_empty() || self.lost_commits || self.superblock().has_given_up_snapshots() {
            return Ok(Checksums::new());
        }
        self.walk(REFERENCES, |piece| {
            let (keys, record) = match piece {
                Piece::Record(key, value) => (key..=key, Some(decode_counts(&value))),
                Piece::Gap(keys, _) => (keys.first..=keys.last, None),
            };
            sums.range_mut(keys).for_each(|(_, it)| *it = record);
            Ok(())
        })?;
        Ok(sums)
    }

    /// Those of which nobody can tell any longer whether they are torn.
    pub(super) fn unprovable_copies(&self) -> Result<Vec<Run>> {
        let sums = self.unproven_checksums()?;
        let is_lost = |&run: &Run| self.keys_for(run).any(|key| sums.get(&key) == Some(&None));
        Ok(self
            .unproven
            .iter()
            .map(|it| it.0)
            .filter(is_lost)
            .collect())
    }

    /// Writes each block that fails its checksum again, if the origin's passes. Any other was damaged
    /// after it had arrived, and stays an error to its readers. The caller flushes `data`.
    pub(super) fn recopy(
        &self,
        data: Option<&dyn Writable>,
        origin: Option<&dyn Medium>,
    ) -> Result<()> {
        let sums = self.unproven_checksums()?;
        let per_chunk = self.superblock().layout.chunk_size.blocks();
        for &(run, from) in &self.unproven {
            for index in 0..run.chunks * per_chunk {
                let number = run.start.0 * per_chunk + index;
                let record = sums.get(&(CHECKSUMS_AT + number / GROUP_BLOCKS));
                let sum =
                    (record.copied().flatten()).map(|it| it[(number % GROUP_BLOCKS) as usize]);
                let Some(sum @ 1..) = sum else { continue };
                let data =
                    data.context("the store was not closed, so its data is needed; give --data")?;
                if data
                    .block(number)
                    .is_some_and(|block| checksum(&block) == sum)
                {
                    continue;
                }
                let origin = origin.context(
                    "a power cut has torn data that only the origin still has, so nothing was \
                     changed; name the raw origin with --origin",
                )?;
                let block = self.origin_block(origin, from.0 * per_chunk + index)?;
                if checksum(&block) == sum {
                    data.write(&block, number * BLOCK_SIZE as u64)?;
                }
            }
        }
        Ok(())
    }

    /// Zeros follow the origin's end.
    fn origin_block(&self, origin: &dyn Medium, number: u64) -> Result<Block> {
        let (start, end) = (number * BLOCK_SIZE as u64, self.bytes_of(0..u64::MAX).end);
        let length = end.saturating_sub(start).min(BLOCK_SIZE as u64) as usize;
        let mut block = [0; BLOCK_SIZE];
        origin.read(&mut block[..length], start)?;
        Ok(block)
    }
}
