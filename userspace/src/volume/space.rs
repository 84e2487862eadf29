// SPDX-License-Identifier: GPL-2.0

//! Who holds the store's space.
//!
//! The module counts ordinary chunks. A chunk that `reflink` or `dedup` shared is freed with its
//! last reference, and matching those up takes memory that the module does not have.

use std::collections::BTreeMap;

use anyhow::Result;
use vpsnap_engine::{
    engine::{Command, Tag},
    protocol::ListingLine,
};

use super::{Entry, Volume};

impl Volume {
    /// Like [`Volume::list`], with every snapshot's exclusive space counted afresh.
    pub fn list_with_space(&self) -> Result<Vec<ListingLine>> {
        self.change(self, Command::Account)?;
        let mut lines = self.list()?;
        let shared = self.shared_sectors(&[], |entry| entry.owner)?;
        for line in &mut lines {
            line.exclusive_sectors += shared.get(&line.snapshot.tag).unwrap_or(&0);
        }
        Ok(lines)
    }

    /// The sectors that deleting these snapshots together frees.
    pub fn predict(&self, doomed: &[Tag]) -> Result<u64> {
        if doomed.is_empty() {
            return Ok(0);
        }
        let ordinary = self.ask::<u64>(Command::Predict(doomed));
        let ordinary = ordinary.map_err(|error| self.advise(self, error))?;
        let shared = self.shared_sectors(doomed, |entry| entry.doomed.then_some(()))?;
        Ok(ordinary + shared.values().sum::<u64>())
    }

    /// For each claimant, the shared sectors of which it has every reference.
    fn shared_sectors<C: Copy + Ord>(
        &self,
        doomed: &[Tag],
        claimant: fn(&Entry) -> Option<C>,
    ) -> Result<BTreeMap<C, u64>> {
        let chunk_sectors = self.status()?.chunk_size.sectors();
        let mut references = References::default();
        for entry in self.entries(true, doomed) {
            let entry = entry.map_err(|error| self.advise(self, error))?;
            references.add(
                entry.store.0 * chunk_sectors,
                entry.chunks * chunk_sectors,
                claimant(&entry),
            );
        }
        Ok(references.sole_claims())
    }
}

/// Ranges that may overlap, each with its claimant if it has one.
struct References<C> {
    /// A place, whether a range starts or ends there, and whose it is.
    edges: Vec<(u64, bool, Option<C>)>,
}

impl<C> Default for References<C> {
    fn default() -> Self {
        Self { edges: Vec::new() }
    }
}

impl<C: Copy + Ord> References<C> {
    fn add(&mut self, start: u64, length: u64, claimant: Option<C>) {
        self.edges
            .extend([(start, true, claimant), (start + length, false, claimant)]);
    }

    /// How much each claimant covers that no one else does.
    fn sole_claims(mut self) -> BTreeMap<C, u64> {
        self.edges.sort_unstable();
        let mut totals = BTreeMap::new();
        let mut covering = BTreeMap::<Option<C>, i64>::new();
        let mut previous = 0;
        for (place, starts, claimant) in self.edges {
            if let (1, Some(Some(sole))) = (covering.len(), covering.keys().next()) {
                *totals.entry(*sole).or_default() += place - previous;
            }
            previous = place;
            let count = covering.entry(claimant).or_default();
            *count += if starts { 1 } else { -1 };
            if *count == 0 {
                covering.remove(&claimant);
            }
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_space_counts_once_and_only_for_the_holder_of_every_reference() {
        let mut references = References::default();
        references.add(0, 10, Some('a'));
        references.add(4, 10, Some('a'));
        references.add(12, 8, Some('b'));
        references.add(19, 5, None);
        references.add(30, 2, Some('b'));
        assert_eq!(references.sole_claims(), [('a', 12), ('b', 7)].into());
    }
}
