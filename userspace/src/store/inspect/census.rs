// SPDX-License-Identifier: GPL-2.0

//! Which store chunks the entries name, and how often.
//!
//! A census covers a window of the data area. When its memory runs out the window gets shorter,
//! and the rest is left to another pass over the entries.
//!
//! It shares no arithmetic with the engine's `space`, on purpose: a mistake made there would
//! otherwise be made here too, and the two would agree.

use std::{collections::BTreeMap, ops::Range};

use anyhow::Result;
use vpsnap_engine::engine::{
    exceptions::Place,
    format::{Layout, Run},
    space::{GROUP_CHUNKS, WORD_CHUNKS},
    MAX_CHUNKS,
};

use super::lists::{Item, Lists};

/// Memory for a census: enough for 1.9 TiB of 4 KiB chunks, or 62 GiB of shared ones.
pub const CENSUS_BYTES: usize = 64 << 20;
const SEGMENT_WORDS: usize = 64;
const SEGMENT_CHUNKS: u64 = SEGMENT_WORDS as u64 * WORD_CHUNKS;

/// The bits of `word` that stand for chunks in `chunks`.
fn mask(word: u64, chunks: &Range<u64>) -> u64 {
    let below = |chunk: u64| match chunk.saturating_sub(word * WORD_CHUNKS) {
        WORD_CHUNKS.. => u64::MAX,
        count => (1 << count) - 1,
    };
    below(chunks.end) & !below(chunks.start)
}

fn words(chunks: &Range<u64>) -> Range<u64> {
    chunks.start / WORD_CHUNKS..chunks.end.div_ceil(WORD_CHUNKS)
}

fn chunks_of(run: Run) -> Range<u64> {
    run.start.0..run.end().0
}

/// Store chunks that may not hold what their entries say.
#[derive(Default)]
pub struct Conflicts {
    /// Those that one entry takes for its own and another names too, as a sparse bitmap.
    contested: BTreeMap<u64, u64>,
    /// Copies that may be torn, and whose checksums are lost.
    pub unproven: Vec<Run>,
}

impl Conflicts {
    pub fn is_empty(&self) -> bool {
        self.contested.is_empty() && self.unproven.is_empty()
    }

    pub fn is_unproven(&self, run: Run) -> bool {
        (self.unproven.iter()).any(|it| it.start < run.end() && run.start < it.end())
    }

    pub fn touch(&self, run: Run) -> bool {
        let chunks = chunks_of(run);
        let mut near = self.contested.range(words(&chunks));
        near.any(|(&word, bits)| bits & mask(word, &chunks) != 0)
    }
}

struct Segment {
    used: [u64; SEGMENT_WORDS],
    /// How many shared entries name each chunk; empty while none does.
    counts: Vec<u32>,
}

impl Segment {
    fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.counts[..])
    }
}

pub struct Census {
    /// The chunks that it covers, in whole segments.
    pub window: Range<u64>,
    segments: BTreeMap<u64, Box<Segment>>,
    bytes: usize,
}

/// What all passes of a census came to.
#[derive(Default)]
pub struct Totals {
    pub used_chunks: u64,
    pub conflicts: Conflicts,
    /// The pages of the exception tree, unless some are damaged.
    pub pages: Option<u32>,
}

impl Census {
    /// Shows `observe` every item once, and then `visit` the census of each window, in order.
    pub fn take(
        lists: Lists,
        memory: usize,
        mut observe: impl FnMut(&Item) -> Result<()>,
        mut visit: impl FnMut(&Census) -> Result<()>,
    ) -> Result<Totals> {
        let (mut totals, mut start) = (Totals::default(), 0);
        while start < MAX_CHUNKS {
            let mut census = Self {
                window: start..MAX_CHUNKS,
                segments: BTreeMap::new(),
                bytes: 0,
            };
            totals.pages = lists.each(|item| {
                if let Item::List(list) = item {
                    for entry in list {
                        census.claim(entry.place, entry.chunks, &mut totals.conflicts);
                        census.shrink_to(memory);
                    }
                }
                match start {
                    0 => observe(&item),
                    _ => Ok(()),
                }
            })?;
            let used = census.segments.values().flat_map(|segment| &segment.used);
            totals.used_chunks += used.map(|bits| u64::from(bits.count_ones())).sum::<u64>();
            visit(&census)?;
            start = census.window.end;
        }
        Ok(totals)
    }

    fn claim(&mut self, place: Place, chunks: u64, conflicts: &mut Conflicts) {
        let Some(run) = place.run(chunks) else { return };
        let chunks = run.start.0.max(self.window.start)..run.end().0.min(self.window.end);
        for word in words(&chunks) {
            let segment = self.segments.entry(word / SEGMENT_WORDS as u64);
            let segment = segment.or_insert_with(|| {
                self.bytes += size_of::<Segment>();
                Box::new(Segment {
                    used: [0; SEGMENT_WORDS],
                    counts: Vec::new(),
                })
            });
            let (index, claimed) = (word as usize % SEGMENT_WORDS, mask(word, &chunks));
            let mut contested = segment.used[index] & claimed;
            segment.used[index] |= claimed;
            if let Place::Shared(_) = place {
                self.bytes -= segment.bytes();
                segment.counts.resize(SEGMENT_CHUNKS as usize, 0);
                self.bytes += segment.bytes();
                for bit in claimed.trailing_zeros()..u64::BITS - claimed.leading_zeros() {
                    let count = &mut segment.counts[index * WORD_CHUNKS as usize + bit as usize];
                    contested &= !(u64::from(*count > 0) << bit);
                    *count = count.saturating_add(1);
                }
            }
            if contested != 0 {
                *conflicts.contested.entry(word).or_default() |= contested;
            }
        }
    }

    fn shrink_to(&mut self, memory: usize) {
        while self.bytes > memory && self.segments.len() > 1 {
            if let Some((index, segment)) = self.segments.pop_last() {
                self.bytes -= segment.bytes();
                self.window.end = index * SEGMENT_CHUNKS;
            }
        }
    }

    /// The records that the free tree must have in this window.
    pub fn free_words<'c>(
        &'c self,
        layout: &Layout,
        high_water: u64,
    ) -> impl Iterator<Item = (u64, u64)> + 'c {
        let area: Vec<_> = layout.data_runs().map(chunks_of).collect();
        let end = area.last().map_or(0, |run| run.end).min(high_water);
        let chunks = self.window.start..self.window.end.min(end);
        words(&chunks).filter_map(move |word| {
            let segment = self.segments.get(&(word / SEGMENT_WORDS as u64));
            let used = segment.map_or(0, |segment| segment.used[word as usize % SEGMENT_WORDS]);
            let usable = area.iter().fold(0, |bits, run| bits | mask(word, run));
            let free = usable & mask(word, &chunks) & !used;
            (free != 0).then_some((word, free))
        })
    }

    /// The records that the reference tree must have in this window.
    pub fn count_groups(&self) -> impl Iterator<Item = (u64, [u32; GROUP_CHUNKS])> + '_ {
        let groups = self.segments.iter().flat_map(|(index, segment)| {
            let first = index * SEGMENT_CHUNKS / GROUP_CHUNKS as u64;
            (first..).zip(segment.counts.as_chunks().0.iter().copied())
        });
        groups.filter(|(_, counts)| *counts != [0; GROUP_CHUNKS])
    }
}
