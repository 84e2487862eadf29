// SPDX-License-Identifier: GPL-2.0

//! Who holds the store's space.
//!
//! The module counts ordinary chunks. A chunk that `reflink` or `dedup` shared is freed with its
//! last reference, and matching those up takes memory that the module does not have.

use std::{collections::BTreeMap, ops::Range};

use anyhow::Result;
use vpsnap_engine::{
    engine::{Command, Counted, EntryInfo, Tag},
    protocol::{CountedLine, ListingLine, Message},
};

use super::Volume;

/// Some 60 MiB. More take another pass over the entries.
const MAX_EDGES: usize = 1 << 20;
/// More metadata than this (4 MiB) takes too long to go through while the user waits.
const MOST_SECTORS_TO_AWAIT: u64 = 8192;
pub(super) const EXACT: Counted = Counted {
    serial: u64::MAX,
    is_exact: true,
};

/// How exclusive space is counted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Counting {
    /// In a large store, the latest count will do.
    Recent,
    Exact,
}

impl Volume {
    /// Like [`Volume::list`], with every snapshot's exclusive space.
    pub fn list_with_space(&self) -> Result<Vec<ListingLine>> {
        Ok(self.list_counting(Counting::Exact)?.0)
    }

    /// The same, and how good those figures are.
    pub(crate) fn list_counting(&self, counting: Counting) -> Result<(Vec<ListingLine>, Counted)> {
        let is_large = self.status()?.metadata_used_sectors > MOST_SECTORS_TO_AWAIT;
        // A module that cannot count in the background is waited for.
        let in_background = (is_large && counting == Counting::Recent)
            .then(|| CountedLine::parse(&self.send(Message::Recount).ok()?))
            .flatten();
        let counted = match in_background {
            Some(CountedLine(counted)) => counted,
            None => self.change(self, Command::Account).map(|()| EXACT)?,
        };
        let mut lines = self.list()?;
        let shared = self.shared_sectors(&[], |entry| entry.owner)?;
        // A hold's record shares all its snapshot's space, and only a further pass can discount that.
        let mut holds = self.holds()?;
        holds.retain(|_| counted == EXACT);
        for line in &mut lines {
            line.exclusive_sectors += shared.get(&line.snapshot.tag).unwrap_or(&0);
            if holds.iter().any(|hold| hold.is_on(&line.snapshot)) {
                line.exclusive_sectors = self.predict(&[line.snapshot.tag])?;
            }
        }
        Ok((lines, counted))
    }

    /// The sectors that deleting these snapshots together frees.
    pub fn predict(&self, doomed: &[Tag]) -> Result<u64> {
        if doomed.is_empty() {
            return Ok(0);
        }
        let doomed = &self.with_records(doomed)?;
        let ordinary = self.ask::<u64>(Command::Predict(doomed));
        let ordinary = ordinary.map_err(|error| self.advise(self, error))?;
        let shared = self.shared_sectors(doomed, |entry| entry.doomed.then_some(()))?;
        Ok(ordinary + shared.values().sum::<u64>())
    }

    /// For each claimant, the shared sectors of which it has every reference.
    fn shared_sectors<C: Copy + Ord>(
        &self,
        doomed: &[Tag],
        claimant: fn(&EntryInfo) -> Option<C>,
    ) -> Result<BTreeMap<C, u64>> {
        let chunk_sectors = self.status()?.chunk_size.sectors();
        let mut totals = BTreeMap::new();
        let mut next = Some(0);
        while let Some(start) = next {
            let mut window = Window::new(start, MAX_EDGES);
            for entry in self.entries(true, doomed) {
                let entry = entry.map_err(|error| self.advise(self, error))?;
                let first = entry.store.0 * chunk_sectors;
                window.add(
                    first..first + entry.chunks * chunk_sectors,
                    claimant(&entry),
                );
            }
            next = window.add_sole_claims(&mut totals);
        }
        Ok(totals)
    }
}

/// Ranges that may overlap, each with its claimant if it has one, as far as they lie in a window.
/// The window ends early if that keeps its memory bounded.
struct Window<C> {
    start: u64,
    end: Option<u64>,
    /// For a place and a claimant, how many more ranges start than end there.
    edges: BTreeMap<(u64, Option<C>), i64>,
    most_edges: usize,
}

impl<C: Copy + Ord> Window<C> {
    fn new(start: u64, most_edges: usize) -> Self {
        Self {
            start,
            end: None,
            edges: BTreeMap::new(),
            most_edges,
        }
    }

    fn add(&mut self, range: Range<u64>, claimant: Option<C>) {
        for (place, step) in [(range.start.max(self.start), 1), (range.end, -1)] {
            if range.end > self.start && self.end.is_none_or(|end| place < end) {
                *self.edges.entry((place, claimant)).or_default() += step;
            }
        }
        while let Some((&(last, _), _)) = self.edges.last_key_value() {
            if last == self.start || self.edges.len() <= self.most_edges {
                break;
            }
            self.edges.split_off(&(last, None));
            self.end = Some(last);
        }
    }

    /// Adds how much each claimant covers that no one else does, and says where the next window starts.
    fn add_sole_claims(self, totals: &mut BTreeMap<C, u64>) -> Option<u64> {
        let mut covering = BTreeMap::<Option<C>, i64>::new();
        let mut previous = self.start;
        let closing = self.end.map(|end| ((end, None), 0));
        for ((place, claimant), step) in self.edges.into_iter().chain(closing) {
            if let (1, Some(Some(sole))) = (covering.len(), covering.keys().next()) {
                *totals.entry(*sole).or_default() += place - previous;
            }
            previous = place;
            let count = covering.entry(claimant).or_default();
            *count += step;
            if *count == 0 {
                covering.remove(&claimant);
            }
        }
        self.end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_space_counts_once_and_only_for_the_holder_of_every_reference() {
        let ranges = [
            (0..10, Some('a')),
            (30..32, Some('b')),
            (4..14, Some('a')),
            (19..24, None),
            (12..20, Some('b')),
        ];
        for most_edges in [1, 2, 5, MAX_EDGES] {
            let (mut totals, mut next) = (BTreeMap::new(), Some(0));
            while let Some(start) = next {
                let mut window = Window::new(start, most_edges);
                for (range, claimant) in ranges.clone() {
                    window.add(range, claimant);
                }
                next = window.add_sole_claims(&mut totals);
            }
            assert_eq!(totals, [('a', 12), ('b', 7)].into(), "{most_edges}");
        }
    }
}
