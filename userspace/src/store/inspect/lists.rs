// SPDX-License-Identifier: GPL-2.0

//! The exception lists that can be trusted, and the ranges where none can.
//!
//! A list that lacks an entry would send a snapshot to an ancestor's data or to the origin, so a
//! list counts whole or not at all.

use std::ops::Range;

use anyhow::Result;
use vpsnap_engine::engine::exceptions::{Record, EXCEPTIONS};

use super::{
    census::Conflicts,
    fault::Part,
    store::Store,
    table::Table,
    walk::{Keys, Piece},
};

/// No entry has more chunks.
pub const LONGEST: u64 = u16::MAX as u64;

pub enum Item<'a> {
    List(&'a [Record]),
    /// Chunks of which nobody can tell what the snapshots held.
    Lost(Range<u64>),
}

/// A lost range whose end is not known yet.
#[derive(Clone, Copy)]
struct Doubt {
    start: u64,
    /// Lists that start before this are part of it.
    firm_end: u64,
    /// It ends here, unless a sound list starts earlier.
    reach: u64,
}

/// Everything that decides which lists are trusted.
#[derive(Clone, Copy)]
pub struct Lists<'a> {
    pub store: &'a Store<'a>,
    pub table: &'a Table,
    pub conflicts: &'a Conflicts,
}

struct Pass<'a> {
    lists: Lists<'a>,
    visit: &'a mut dyn FnMut(Item) -> Result<()>,
    list: Vec<Record>,
    doubt: Option<Doubt>,
    /// Where the last item ended.
    done: u64,
}

impl Lists<'_> {
    /// Gives the items in order, and then the number of the tree's pages, unless some are damaged.
    pub fn each(self, mut visit: impl FnMut(Item) -> Result<()>) -> Result<Option<u32>> {
        let mut pass = Pass {
            lists: self,
            visit: &mut visit,
            list: Vec::new(),
            doubt: None,
            done: 0,
        };
        let pages = self.store.walk(EXCEPTIONS, |piece| match piece {
            Piece::Record(key, value) => pass.record(key, value),
            Piece::Gap(keys, _) => pass.gap(keys),
        })?;
        pass.end_list(None, true)?;
        pass.end_doubt(u64::MAX)?;
        Ok(pages)
    }

    /// What is wrong with a list that ends at `end`.
    fn flaw(&self, list: &[Record], end: u64) -> Option<&'static str> {
        let (layout, table) = (&self.store.superblock().layout, self.table);
        if end > self.store.origin_chunks() {
            return Some("lies beyond the origin's end");
        }
        if list.len() > layout.limits.leaves() + 1 {
            return Some("is too long");
        }
        list.iter()
            .find_map(|entry| match entry.place.run(entry.chunks) {
                _ if entry.start.0 + entry.chunks != end => Some("has entries of unequal length"),
                _ if !table.lacks_nodes && !table.nodes.contains_key(&entry.label) => {
                    Some("has a label that is not in the version tree")
                }
                Some(run) if !layout.holds(run) => Some("names chunks outside the data area"),
                Some(run) if self.conflicts.touch(run) => {
                    Some("names chunks that another entry owns")
                }
                Some(run) if self.conflicts.is_unproven(run) => {
                    Some("names a copy that may not have reached the disk")
                }
                _ => None,
            })
    }

    fn complain(&self, chunks: Range<u64>, what: &str) {
        let text = format_args!(
            "the list for bytes {:?} {what}",
            self.store.bytes_of(chunks)
        );
        self.store.faults.add(Part::List, text);
    }
}

impl Pass<'_> {
    fn record(&mut self, key: u64, value: [u8; 8]) -> Result<()> {
        let Ok(entry) = Record::decode(key, value) else {
            let start = Record::start_of(key).0;
            self.lists
                .complain(start..start + 1, "has a malformed entry");
            return self.gap(Keys {
                first: key,
                last: key,
            });
        };
        if self.list.first().is_some_and(|it| it.start != entry.start) {
            self.end_list(Some(entry.start.0), true)?;
        }
        self.list.push(entry);
        Ok(())
    }

    fn gap(&mut self, keys: Keys) -> Result<()> {
        let [first, last] = [keys.first, keys.last].map(|key| Record::start_of(key).0);
        let is_whole = self.list.first().is_none_or(|entry| entry.start.0 < first);
        self.end_list(None, is_whole)?;
        if self.doubt.is_some_and(|doubt| doubt.reach < first) {
            self.end_doubt(first)?;
        }
        // A sound list from the leaf before may reach into the gap, and a lost one out of it.
        self.widen_doubt(first.max(self.done), last + 1, last + LONGEST);
        Ok(())
    }

    fn widen_doubt(&mut self, start: u64, firm_end: u64, reach: u64) {
        let firm_end = self.doubt.map_or(0, |doubt| doubt.firm_end).max(firm_end);
        self.doubt = Some(Doubt {
            start: self.doubt.map_or(start, |doubt| doubt.start),
            firm_end,
            reach: reach.max(firm_end),
        });
    }

    fn end_doubt(&mut self, next_list: u64) -> Result<()> {
        let Some(Doubt { start, reach, .. }) = self.doubt.take() else {
            return Ok(());
        };
        let end = reach.min(next_list).min(self.lists.store.origin_chunks());
        if start >= end {
            return Ok(());
        }
        self.done = end;
        (self.visit)(Item::Lost(start..end))
    }

    fn end_list(&mut self, next_list: Option<u64>, is_whole: bool) -> Result<()> {
        let Some(longest) = self.list.iter().max_by_key(|entry| entry.chunks) else {
            return Ok(());
        };
        let (start, end) = (longest.start.0, longest.start.0 + longest.chunks);
        let overlap = next_list.filter(|&next| next < end || start < self.done);
        let flaw = self.lists.flaw(&self.list, end);
        let flaw = flaw.or(overlap.map(|_| "overlaps another"));
        if let Some(what) = flaw {
            self.lists.complain(start..end, what);
        }
        if self.doubt.is_some_and(|doubt| doubt.firm_end <= start) {
            self.end_doubt(start)?;
        }
        if flaw.is_some() || !is_whole || self.doubt.is_some() || start < self.done {
            self.widen_doubt(start.max(self.done), end, end);
        } else {
            // No snapshot that survives inherits from a node that does not.
            let nodes = &self.lists.table.nodes;
            self.list.retain(|entry| nodes.contains_key(&entry.label));
            self.done = end;
            (self.visit)(Item::List(&self.list))?;
        }
        self.list.clear();
        Ok(())
    }
}
