// SPDX-License-Identifier: GPL-2.0

//! Finds chunks that may be equal, by their hashes. The module compares the bytes.
//!
//! A pass remembers the first chunk with each hash in its share of all hashes, so that memory is
//! bounded by making more passes.

use std::collections::{BTreeMap, HashMap};

use vpsnap_engine::engine::{exceptions::Record, Duplicate, EntryAt, Label, StoreChunk};
use xxhash_rust::xxh3::xxh3_64;

/// A run is nominated once it is this long, so that one message does not take long.
const LONGEST_RUN: u64 = 256;

/// The first chunk that had some hash.
#[derive(Clone, Copy)]
struct First {
    /// Its chunk and label, packed as in an entry's key.
    key: u64,
    store: StoreChunk,
}

/// How to divide the hashes among passes.
#[derive(Clone, Copy)]
pub struct Plan {
    pub passes: u64,
    capacity: u64,
}

impl Plan {
    pub fn new(chunks: u64, memory: u64) -> Self {
        // A table has a power of two of buckets, with a byte each besides, and fills 7 in 8.
        let bucket = size_of::<(u64, First)>() as u64 + 1;
        let capacity = (1 << (memory / bucket).max(64).ilog2()) / 8 * 7;
        // Shares are not quite even, and the store may grow meanwhile.
        let wanted = chunks + chunks / 8 + 64;
        Self {
            passes: wanted.div_ceil(capacity),
            capacity: capacity.min(wanted),
        }
    }
}

pub struct Nominator {
    plan: Plan,
    pass: u64,
    firsts: HashMap<u64, First>,
    /// The run that each label may still add to.
    runs: BTreeMap<Label, Duplicate>,
    /// Runs that have ended.
    pub ready: Vec<Duplicate>,
}

impl Nominator {
    pub fn new(plan: Plan, pass: u64) -> Self {
        Self {
            plan,
            pass,
            firsts: HashMap::with_capacity(plan.capacity as usize),
            runs: BTreeMap::new(),
            ready: Vec::new(),
        }
    }

    /// Looks at a chunk of an entry, and says whether it is nominated to be given up.
    pub fn consider(&mut self, at: EntryAt, store: StoreChunk, data: &[u8]) -> bool {
        let hash = xxh3_64(data);
        if hash % self.plan.passes != self.pass {
            return false;
        }
        let is_zeros = |words: &[[u8; 16]]| words.iter().all(|word| *word == [0; 16]);
        let keep = match self.firsts.get(&hash) {
            _ if is_zeros(data.as_chunks().0) => None,
            Some(first) if first.store == store => return false,
            Some(first) => Some(EntryAt {
                chunk: Record::start_of(first.key),
                label: Label(first.key as u16),
            }),
            None => {
                if (self.firsts.len() as u64) < self.plan.capacity {
                    let key = Record::key(at.chunk, at.label);
                    self.firsts.insert(hash, First { key, store });
                }
                return false;
            }
        };
        self.nominate(at, keep);
        true
    }

    fn nominate(&mut self, drop: EntryAt, keep: Option<EntryAt>) {
        let goes_on = |run: &&mut Duplicate| {
            let after = |at: EntryAt| EntryAt {
                chunk: at.chunk + run.chunks,
                ..at
            };
            run.chunks < LONGEST_RUN && (after(run.drop), run.keep.map(after)) == (drop, keep)
        };
        if let Some(run) = self.runs.get_mut(&drop.label).filter(goes_on) {
            run.chunks += 1;
        } else {
            let run = Duplicate {
                drop,
                keep,
                chunks: 1,
            };
            self.ready.extend(self.runs.insert(drop.label, run));
        }
    }

    /// Ends every run.
    pub fn finish(&mut self) {
        self.ready
            .extend(std::mem::take(&mut self.runs).into_values());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(label: u16, chunk: u64) -> EntryAt {
        let (chunk, label) = (vpsnap_engine::engine::Chunk(chunk), Label(label));
        EntryAt { chunk, label }
    }

    /// Labels 0 to 2 hold the same 1,000 chunks, of which the first is zeros.
    fn nominations(plan: Plan) -> Vec<Duplicate> {
        let pass = |pass| {
            let mut nominator = Nominator::new(plan, pass);
            for (chunk, label) in
                (0..1000).flat_map(|chunk| (0..3).map(move |label| (chunk, label)))
            {
                let store = StoreChunk(chunk * 3 + u64::from(label));
                nominator.consider(at(label, chunk), store, &u128::from(chunk).to_le_bytes());
            }
            nominator.finish();
            nominator.ready
        };
        (0..plan.passes).flat_map(pass).collect()
    }

    #[test]
    fn neighbours_are_joined_into_runs() {
        let runs = nominations(Plan::new(3000, 1 << 20));
        let (zeros, equal): (Vec<_>, Vec<_>) = runs.into_iter().partition(|run| run.keep.is_none());
        assert_eq!(zeros.len(), 3);
        assert_eq!(equal.len() as u64, 2 * 999_u64.div_ceil(LONGEST_RUN));
        assert!(equal
            .iter()
            .all(|run| run.keep == Some(at(0, run.drop.chunk.0))));
    }

    #[test]
    fn little_memory_takes_more_passes_and_finds_as_much() {
        let plan = Plan::new(3000, 8 << 10);
        assert!(plan.passes > 10);
        let chunks: u64 = nominations(plan).iter().map(|run| run.chunks).sum();
        assert_eq!(chunks, 3 + 2 * 999);
    }
}
