// SPDX-License-Identifier: GPL-2.0

//! Reference counts, for the chunks that reflink and dedup share outside inheritance.
//!
//! A record holds the counts of a fixed group of chunks. Unlike an extent it never splits, so
//! dropping a reference never takes a page.

use core::ops::Range;

use super::Space;
use crate::engine::{
    btree::Tree,
    format::{Reader, Run, TreeId, Writer},
    journal::Journal,
    stall::Step,
    Error, StoreChunk, MAX_CHUNKS,
};

/// Chunks in a record of the reference tree.
pub const GROUP_CHUNKS: usize = 8;
const VALUE_SIZE: usize = 4 * GROUP_CHUNKS;
/// Key `n` has a count for each chunk from `n * GROUP_CHUNKS` on: how many entries flagged as
/// shared name it. No value is all zeros. Keys from 2⁶¹ on are for what else is known of the data.
pub const REFERENCES: Tree<VALUE_SIZE> = Tree(TreeId::References);

/// The counts in a record of the reference tree.
pub fn decode_counts(value: &[u8; VALUE_SIZE]) -> [u32; GROUP_CHUNKS] {
    let mut fields = Reader::new(value);
    core::array::from_fn(|_| fields.u32().unwrap_or_default())
}

/// The record of the reference tree with these counts.
pub fn encode_counts(counts: [u32; GROUP_CHUNKS]) -> [u8; VALUE_SIZE] {
    let mut value = [0; VALUE_SIZE];
    let mut out = Writer::new(&mut value);
    for count in counts {
        out.u32(count);
    }
    value
}

/// The key of the group with a run's first chunk, its counts, and which of them are the run's.
fn first_group(journal: &mut Journal, run: Run) -> Step<(u64, [u32; GROUP_CHUNKS], Range<usize>)> {
    let key = run.start.0 / GROUP_CHUNKS as u64;
    let first = run.start.0 as usize % GROUP_CHUNKS;
    let value = REFERENCES.get(journal, key)?.unwrap_or_default();
    let chunks = run.chunks.min((GROUP_CHUNKS - first) as u64) as usize;
    Ok((key, decode_counts(&value), first..first + chunks))
}

/// A group with nothing but zeros has no record.
#[inline]
pub(super) fn value_of(counts: [u32; GROUP_CHUNKS]) -> Option<[u8; VALUE_SIZE]> {
    (counts.iter().any(|&count| count != 0)).then(|| encode_counts(counts))
}

fn store_group(journal: &mut Journal, key: u64, counts: [u32; GROUP_CHUNKS]) -> Step {
    REFERENCES.update(journal, key, |_, _| Ok(value_of(counts)))
}

impl Space {
    pub(crate) fn shares_any(journal: &mut Journal) -> Step<bool> {
        Ok((REFERENCES.first_from(journal, 0)?).is_some_and(|(key, _)| key < MAX_CHUNKS))
    }

    /// The count of a shared run's first chunk, and how many of its chunks in a row have it.
    pub(crate) fn references(journal: &mut Journal, run: Run) -> Step<(u32, u64)> {
        let (mut first, mut alike) = (None, 0);
        while alike < run.chunks {
            let (_, counts, range) = first_group(journal, run.skip(alike))?;
            let wanted = *first.get_or_insert(counts[range.start]);
            let counts = counts[range.clone()].iter();
            let same = counts.take_while(|&&count| count == wanted).count();
            alike += same as u64;
            if same < range.len() {
                break;
            }
        }
        let count = first.filter(|&count| count > 0);
        Ok((count.ok_or(Error::DamagedSpace)?, alike))
    }

    /// Succeeds once every count that has gone down has done so durably.
    pub(crate) fn await_releases(&self, journal: &mut Journal) -> Step {
        journal.await_durable(self.last_release)
    }

    /// Counts one more reference to each chunk of a run, inside a transaction.
    pub(crate) fn refer(journal: &mut Journal, mut run: Run) -> Step {
        while run.chunks > 0 {
            let (key, mut counts, range) = first_group(journal, run)?;
            run = run.skip(range.len() as u64);
            for count in &mut counts[range] {
                *count = count.checked_add(1).ok_or(Error::MetadataFull)?;
            }
            store_group(journal, key, counts)?;
        }
        Ok(())
    }

    /// Drops a reference to each chunk of a run and frees those left with none, inside
    /// [`Self::transact`].
    pub(crate) fn unrefer(&mut self, journal: &mut Journal, mut run: Run) -> Step {
        self.last_release = journal.epoch();
        let mut freed = Run::default();
        while run.chunks > 0 {
            let (key, mut counts, range) = first_group(journal, run)?;
            let first = run.start;
            run = run.skip(range.len() as u64);
            for (count, chunk) in counts[range].iter_mut().zip((first.0..).map(StoreChunk)) {
                *count = count.checked_sub(1).ok_or(Error::DamagedSpace)?;
                if *count > 0 {
                    continue;
                }
                if freed.end() != chunk {
                    self.free_any(journal, freed)?;
                    freed = Run::new(chunk, 0);
                }
                freed.chunks += 1;
            }
            store_group(journal, key, counts)?;
        }
        self.free_any(journal, freed)
    }

    fn free_any(&mut self, journal: &mut Journal, run: Run) -> Step {
        if run.chunks == 0 {
            return Ok(());
        }
        self.free(journal, run)
    }
}
