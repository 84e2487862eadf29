// SPDX-License-Identifier: GPL-2.0

//! Checks a store: every structure by itself, and the record of space against the entries.

use std::{iter::Peekable, ops::Range};

use anyhow::Result;
use vpsnap_engine::engine::{
    btree::Tree,
    exceptions::Place,
    format::{Feature, Features, Header, TreeId},
    journal::next_free_page,
    space::{encode_counts, FREE, GROUP_CHUNKS, REFERENCES, WORD_CHUNKS},
    MAX_CHUNKS, SCRUB_AT,
};

use super::{
    census::{Census, Conflicts, CENSUS_BYTES},
    fault::Part,
    index::IndexCheck,
    lists::{Item, Lists},
    report::Report,
    store::Store,
    table::Table,
    walk::Piece,
};

/// What one pass over the lists finds.
#[derive(Default)]
pub struct Tally {
    pub entries: u64,
    /// The chunk after the last that an entry names.
    pub high_water: u64,
    pub shares: bool,
    pub skips: bool,
    /// Chunks that an earlier repair gave up.
    pub chunks_lost_before: u64,
    pub lost: Vec<Range<u64>>,
}

impl Tally {
    pub fn observe(&mut self, item: &Item) {
        match item {
            Item::Lost(chunks) => match self.lost.last_mut() {
                Some(last) if last.end == chunks.start => last.end = chunks.end,
                _ => self.lost.push(chunks.clone()),
            },
            Item::List(list) => {
                self.entries += list.len() as u64;
                for entry in *list {
                    let end = entry.place.run(entry.chunks).map_or(0, |run| run.end().0);
                    self.high_water = self.high_water.max(end);
                    self.shares |= matches!(entry.place, Place::Shared(_));
                    self.skips |= entry.place == Place::Unneeded;
                }
                let lost = list.iter().find(|entry| entry.place == Place::Lost);
                self.chunks_lost_before += lost.map_or(0, |entry| entry.chunks);
            }
        }
    }
}

/// What a check finds, and a repair goes on from.
pub struct Survey {
    pub table: Table,
    pub conflicts: Conflicts,
    pub tally: Tally,
    pub used_chunks: u64,
    /// The index names every entry that a repair keeps or adds.
    pub has_whole_index: bool,
}

impl Store<'_> {
    /// Checks everything, and tells what a repair would have to give up.
    pub fn check(&self) -> Result<Report> {
        self.check_within(CENSUS_BYTES)
    }

    /// The same, with this much memory for the census of chunks.
    pub fn check_within(&self, memory: usize) -> Result<Report> {
        Ok(Report::new(self, &self.survey(memory)?))
    }

    pub(super) fn survey(&self, memory: usize) -> Result<Survey> {
        let mut table = Table::read(self)?;
        let lists = Lists {
            store: self,
            table: &table,
            conflicts: &Conflicts::default(),
        };
        let (mut tally, mut wrong) = (Tally::default(), [Mismatch::default(); 2]);
        let mut space_pages = [None; 2];
        let mut index = IndexCheck::new(self)?;
        let observe = |item: &Item| {
            index.observe(item);
            tally.observe(item);
            Ok(())
        };
        let mut totals = Census::take(lists, memory, observe, |census| {
            space_pages = self.compare_space(census, &mut wrong)?;
            Ok(())
        })?;

        // Where entries are missing, the record of space is bound to disagree.
        if tally.lost.is_empty() && totals.pages.is_some() && !table.lacks_nodes {
            self.check_space(&tally, totals.used_chunks, wrong);
        }
        tally.skips |= table.snapshots.values().any(|it| it.skips || it.partial);
        if tally.skips && !self.superblock().features.has(Feature::Skipping) {
            let text = "snapshots skip ranges or files, but the superblock does not say so";
            self.faults.add(Part::Space, text);
        }
        let trees = [totals.pages, table.pages, index.pages]
            .into_iter()
            .chain(space_pages);
        self.check_pages(trees.sum());
        totals.conflicts.unproven = self.unprovable_copies()?;
        if !totals.conflicts.is_empty() {
            tally = Tally {
                skips: tally.skips,
                ..Tally::default()
            };
            let conflicts = &totals.conflicts;
            Lists { conflicts, ..lists }.each(|item| {
                tally.observe(&item);
                Ok(())
            })?;
        }
        if self.superblock().has_given_up_snapshots() {
            table.give_up();
        }
        Ok(Survey {
            has_whole_index: index.is_whole && tally.lost.is_empty(),
            table,
            conflicts: totals.conflicts,
            tally,
            used_chunks: totals.used_chunks,
        })
    }

    /// Compares both trees with a census, and gives the number of their pages.
    fn compare_space(
        &self,
        census: &Census,
        [free, counts]: &mut [Mismatch; 2],
    ) -> Result<[Option<u32>; 2]> {
        let words = census.free_words(&self.superblock().layout, self.summary.high_water.0);
        let words = words.map(|(key, bits)| (key, bits.to_le_bytes()));
        let groups = census.count_groups();
        let groups = groups.map(|(key, counts)| (key, encode_counts(counts)));
        let window = &census.window;
        Ok([
            self.compare(FREE, WORD_CHUNKS, window, words.peekable(), free)?,
            self.compare(
                REFERENCES,
                GROUP_CHUNKS as u64,
                window,
                groups.peekable(),
                counts,
            )?,
        ])
    }

    /// Compares the records in a window, each for `chunks` chunks, with those that it should have.
    fn compare<const N: usize>(
        &self,
        tree: Tree<N>,
        chunks: u64,
        window: &Range<u64>,
        mut expected: Peekable<impl Iterator<Item = (u64, [u8; N])>>,
        wrong: &mut Mismatch,
    ) -> Result<Option<u32>> {
        let has_others = tree.0 == TreeId::References && self.can_be_scrubbed();
        let pages = self.walk(tree, |piece| {
            let (first, last) = match piece {
                Piece::Record(SCRUB_AT.., _) if has_others => return Ok(()),
                Piece::Record(key, _) => (key, key),
                Piece::Gap(keys, _) => (keys.first, keys.last),
            };
            let mut found = None;
            while let Some((key, value)) = expected.next_if(|(key, _)| *key <= last) {
                match key < first {
                    true => wrong.note(key * chunks),
                    false => found = Some(value),
                }
            }
            if let Piece::Record(key, value) = piece {
                let chunk = key.saturating_mul(chunks);
                let is_here = window.contains(&chunk.min(MAX_CHUNKS - 1));
                if is_here && found != Some(value) {
                    wrong.note(chunk);
                }
            }
            Ok(())
        })?;
        expected.for_each(|(key, _)| wrong.note(key * chunks));
        Ok(pages)
    }

    fn check_space(&self, tally: &Tally, used_chunks: u64, wrong: [Mismatch; 2]) {
        let (summary, superblock) = (&self.summary, self.superblock());
        let fault = |text: std::fmt::Arguments| self.faults.add(Part::Space, text);
        for (wrong, what) in wrong.into_iter().zip(["free space", "reference counts"]) {
            if let Mismatch(Some((first, records))) = wrong {
                fault(format_args!(
                    "{records} records of {what} disagree with the entries, from store chunk \
                     {first} on"
                ));
            }
        }
        if summary.used_chunks != used_chunks {
            let counted = summary.used_chunks;
            fault(format_args!(
                "{counted} chunks count as used, but entries name {used_chunks}"
            ));
        }
        let data_end = superblock
            .layout
            .data_runs()
            .last()
            .unwrap_or_default()
            .end();
        if !(tally.high_water..=data_end.0).contains(&summary.high_water.0) {
            let mark = summary.high_water.0;
            fault(format_args!(
                "the high-water mark cannot be at store chunk {mark}"
            ));
        }
        if tally.shares && superblock.features.incompatible & Features::SHARING == 0 {
            fault(format_args!(
                "entries share chunks, but the superblock does not say so"
            ));
        }
    }

    /// Every page must be in a tree or in the chain of free pages.
    fn check_pages(&self, in_trees: Option<u32>) {
        let (summary, mut free) = (&self.summary, 0);
        let mut next = summary.first_free;
        while let Some(page) = next.filter(|_| free <= summary.free_pages) {
            let block = self.page(page);
            let Some(after) = block.and_then(|block| next_free_page(Header::body(&block))) else {
                return self.page_fault(page, "which is free");
            };
            (next, free) = (after, free + 1);
        }
        let used = summary.used_pages();
        if free != summary.free_pages {
            let text = format_args!("the chain of free pages is not {} long", summary.free_pages);
            self.faults.add(Part::Page, text);
        }
        if let Some(found) = in_trees.filter(|&found| found != used) {
            let text = format_args!("{used} pages count as used, but the trees have {found}");
            self.faults.add(Part::Page, text);
        }
    }
}

/// The first store chunk of the first record that is wrong, and how many are.
#[derive(Clone, Copy, Default)]
struct Mismatch(Option<(u64, u64)>);

impl Mismatch {
    fn note(&mut self, chunk: u64) {
        self.0.get_or_insert((chunk, 0)).1 += 1;
    }
}
