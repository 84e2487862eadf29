// SPDX-License-Identifier: GPL-2.0

//! The free tree: a sparse bitmap of the free chunks below the high-water mark.
//!
//! A tree of extents would be smaller at best, but has no useful bound at worst. This one has, so
//! its pages can be kept in reserve, and freeing works in a store that is full.

use super::{checksums, Space, CHECKSUMS_AT, REFERENCES};
use crate::engine::{
    btree::Tree,
    format::{Run, TreeId},
    journal::{Journal, Need},
    require,
    stall::{until, Stall, Step},
    Error, StoreChunk, MAX_CHUNKS,
};

/// Key `n` has a bit for each chunk from `n * WORD_CHUNKS` on, set if it is free. No value is zero.
pub const FREE: Tree<8> = Tree(TreeId::Free);
/// Chunks in a record of the free tree.
pub const WORD_CHUNKS: u64 = 64;

fn ones(count: u64) -> u64 {
    let zeros = (WORD_CHUNKS - count) as u32;
    u64::MAX.checked_shr(zeros).unwrap_or(0)
}

/// Marks a run free or not. None of it may be so already.
fn flip(journal: &mut Journal, mut run: Run, free: bool) -> Step {
    while run.chunks > 0 {
        let (word, first) = (run.start.0 / WORD_CHUNKS, run.start.0 % WORD_CHUNKS);
        let count = run.chunks.min(WORD_CHUNKS - first);
        let mask = ones(count) << first;
        FREE.update(journal, word, |_, value| {
            let bits = value.map_or(0, u64::from_le_bytes);
            let expected = if free { 0 } else { mask };
            require(bits & mask == expected, Error::DamagedSpace)?;
            Ok((bits != mask).then(|| (bits ^ mask).to_le_bytes()))
        })?;
        run = run.skip(count);
    }
    Ok(())
}

/// The free tree may use the pages that everything else must leave.
fn flip_with_reserve(journal: &mut Journal, run: Run, free: bool) -> Step {
    journal.with_need(Need::Freeing, |journal| flip(journal, run, free))
}

pub(super) fn give_back(journal: &mut Journal, run: Run) -> Step {
    let used = journal.summary.used_chunks.checked_sub(run.chunks);
    let used = used.filter(|_| run.end() <= journal.summary.high_water);
    journal.summary.used_chunks = used.ok_or(Error::DamagedSpace)?;
    flip_with_reserve(journal, run, true)
}

/// The free runs from `from` on in the first record that has any, and where that record ends.
pub(super) fn runs_in_next_word(
    journal: &mut Journal,
    from: StoreChunk,
) -> Step<Option<(impl Iterator<Item = Run>, StoreChunk)>> {
    let Some((word, bits)) = FREE.first_from(journal, from.0 / WORD_CHUNKS)? else {
        return Ok(None);
    };
    require(word < MAX_CHUNKS / WORD_CHUNKS, Error::DamagedSpace)?;
    let base = StoreChunk(word * WORD_CHUNKS);
    let mut bits = u64::from_le_bytes(bits) & !ones(from.max(base) - base);
    let runs = core::iter::from_fn(move || {
        let first = u64::from(bits.trailing_zeros());
        let chunks = bits.checked_shr(first as u32)?.trailing_ones().into();
        bits &= !ones(first + chunks);
        Some(Run::new(base + first, chunks))
    });
    Ok(Some((runs, base + WORD_CHUNKS)))
}

impl Space {
    /// Allocates a run that is reserved, or about to be, inside a transaction.
    pub(crate) fn allocate(journal: &mut Journal, run: Run) -> Step {
        let high_water = journal.summary.high_water;
        // Runs are allocated out of order, so the mark may pass some that are only reserved.
        let mut passed = high_water;
        while passed < run.start {
            let gap = journal.layout().data_from(passed).next();
            let Some(gap) = gap.filter(|gap| gap.start < run.start) else {
                break;
            };
            flip_with_reserve(journal, gap.take(run.start - gap.start), true)?;
            passed = gap.end();
        }
        let below_mark = run.take(high_water.max(run.start) - run.start);
        flip(journal, below_mark, false)?;
        journal.summary.high_water = high_water.max(run.end());
        journal.summary.used_chunks += run.chunks;
        Ok(())
    }

    /// Whether all chunks from `end` on are free. They then lie above the high-water mark, and the
    /// allocator looks at the data area afresh.
    pub(crate) fn vacate_from(&mut self, journal: &mut Journal, end: StoreChunk) -> Step<bool> {
        until(self.reserved == 0)?;
        self.await_discards(journal)?;
        self.abandoned = true;
        for _ in 0..256 {
            let mark = journal.summary.high_water;
            if mark <= end {
                return Ok(true);
            }
            let from = end.max(StoreChunk((mark.0 - 1) / WORD_CHUNKS * WORD_CHUNKS));
            let run = Run::new(from, mark - from);
            let first = runs_in_next_word(journal, from)?.and_then(|(mut runs, _)| runs.next());
            if first != Some(run) {
                return Ok(false);
            }
            journal.transact(Need::Freeing, |journal| {
                journal.summary.high_water = from;
                flip(journal, run, false)
            })?;
        }
        Err(Stall::Yield)
    }

    /// In a store without data, trades one record of the free tree for a lower high-water mark,
    /// or drops some checksums. False when there is nothing left to do.
    pub(crate) fn lower_high_water(&mut self, journal: &mut Journal) -> Step<bool> {
        if journal.summary.used_chunks + self.reserved > 0 {
            return Ok(false);
        }
        let Some((word, _)) = FREE.last_until(journal, u64::MAX)? else {
            let last = REFERENCES.last_until(journal, u64::MAX)?;
            return match last.is_some_and(|(key, _)| key >= CHECKSUMS_AT) {
                true => journal
                    .transact(Need::Freeing, checksums::drop_some)
                    .map(|()| true),
                false => Ok(false),
            };
        };
        journal.transact(Need::Freeing, |journal| {
            let lower = StoreChunk(word.saturating_mul(WORD_CHUNKS));
            journal.summary.high_water = journal.summary.high_water.min(lower);
            FREE.remove(journal, word)
        })?;
        self.abandoned = true;
        Ok(true)
    }
}
