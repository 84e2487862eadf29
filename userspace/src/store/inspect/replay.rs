// SPDX-License-Identifier: GPL-2.0

//! Replays the commits of a store that was not closed, in memory and as opening it would.
//!
//! Which commits count, and what a record does to a page, are the engine's own code. Only the loop
//! is ours: the engine's ends at a damaged page, and this one must go on with the others.

use anyhow::{Context, Result};
use vpsnap_engine::engine::{
    format::{BlockType, Feature, Header},
    journal::{CommitScan, Copies, CopyCheck, Record},
    Block, Error, BLOCK_SECTORS, BLOCK_SIZE,
};

use super::{fault::Part, store::Store, Medium};
use crate::block::Buffer;

impl Store<'_> {
    pub(super) fn replay(&mut self, data: Option<&dyn Medium>) -> Result<()> {
        let mut commits = self.whole_commits();
        // A power cut can keep the last commit without the copies that it vouches for.
        if let (Some(last), false) = (commits.last(), self.lost_commits) {
            if !self.copies_arrived(last, data)? {
                commits.pop();
            }
        }
        if commits.iter().any(|commit| self.apply(commit).is_none()) {
            self.lose_commits(None, "a commit does not fit the pages that it changes");
        }
        Ok(())
    }

    fn lose_commits(&mut self, block: Option<u64>, text: &str) {
        self.faults.add_at(Part::Journal, block, text);
        self.lost_commits = true;
    }

    /// The records of each commit since the checkpoint, up to the first that is not whole.
    fn whole_commits(&mut self) -> Vec<Vec<u8>> {
        let superblock = *self.superblock();
        let (layout, first) = (&superblock.layout, superblock.checkpoint.redo_start);
        let number = |index| layout.redo_sector(first + index).0 / BLOCK_SECTORS;
        let (mut commits, mut records) = (Vec::new(), Vec::new());
        let (mut scan, mut bad) = (CommitScan::default(), Vec::new());
        for index in 0..layout.limits.redo_blocks.into() {
            let (block, bad_copy) = self.redo_block(first + index);
            bad.extend(bad_copy.map(|number| (index, number)));
            if let Err(error) = scan.add(&superblock, index, block.as_ref()) {
                let text = match error {
                    Error::MetadataIo => "a commit may lie here, but cannot be read",
                    _ => "a commit is damaged, and not by a power cut",
                };
                self.lose_commits(Some(number(scan.first_missing().unwrap_or(index))), text);
                break;
            }
            if let (Some(block), None) = (&block, scan.first_missing()) {
                records.extend_from_slice(Header::body(block));
            }
            if scan.last().end == index + 1 {
                commits.push(std::mem::take(&mut records));
            }
        }
        // A power cut can leave one copy of the last commit unwritten.
        bad.retain(|&(index, _)| index < scan.last().start);
        self.log.note_bad(bad.into_iter().map(|(_, number)| number));
        commits
    }

    /// A copy that is sound, or else one that can tell that the block was never written; and the
    /// number of a copy that is not sound.
    fn redo_block(&self, address: u64) -> (Option<Block>, Option<u64>) {
        let superblock = self.superblock();
        let numbers = self.log.copies_of(superblock.layout.redo_sector(address));
        let copies: Vec<_> = numbers.map(|it| (it, self.log.medium.block(it))).collect();
        let is_sound = |block: &Block| {
            Header::expect(block, BlockType::Redo, superblock.store, address).is_some()
        };
        let bad = (copies.iter()).find(|(_, block)| !block.as_ref().is_some_and(is_sound));
        let mut read = copies.iter().filter_map(|(_, block)| *block);
        let block = read.clone().find(is_sound).or(read.next());
        let counts = copies[0].1.is_some() || superblock.features.has(Feature::Duplicates);
        (block.filter(|_| counts), bad.map(|&(number, _)| number))
    }

    fn copies_arrived(&self, commit: &[u8], data: Option<&dyn Medium>) -> Result<bool> {
        let (mut check, chunk_bytes) = (CopyCheck::default(), self.chunk_bytes());
        loop {
            let run = match check.advance(commit, &self.superblock().layout) {
                Ok(Copies::Unread(run)) => run,
                Ok(Copies::Missing) => return Ok(false),
                // A malformed record is reported when it is applied.
                Ok(Copies::Arrived) | Err(_) => return Ok(true),
            };
            let data =
                data.context("the store was not closed, so its data is needed; give --data")?;
            let mut buffer = Buffer::new((run.chunks * chunk_bytes) as usize);
            data.read(&mut buffer, run.start.0 * chunk_bytes)?;
            for block in buffer.as_chunks().0 {
                check.add(block);
            }
        }
    }

    fn apply(&mut self, mut commit: &[u8]) -> Option<()> {
        let layout = self.superblock().layout;
        self.unproven.clear();
        while !commit.is_empty() {
            let (record, len) = Record::decode(commit, &layout)?;
            match record {
                Record::Summary(summary) => self.summary = summary,
                Record::Copy(..) => {}
                Record::Unproven(run, from) => self.unproven.push((run, from)),
                Record::Fresh(page) => {
                    if self.summary.has_page(page) || self.replayed.contains_key(&page) {
                        return None;
                    }
                    self.replayed.insert(page, Some(Box::new([0; BLOCK_SIZE])));
                }
                Record::Splice(splice, bytes) => {
                    if !self.replayed.contains_key(&splice.page) {
                        let block = self.page(splice.page).map(Box::new);
                        self.replayed.insert(splice.page, block);
                    }
                    // A damaged page stays so, and the walk reports it.
                    if let Some(block) = self.replayed.get_mut(&splice.page)? {
                        splice.apply(block, bytes, layout.limits.page_bytes.into())?;
                    }
                }
            }
            if self.replayed.len() > self.superblock().checkpoint.replay_pages as usize {
                return None;
            }
            commit = &commit[len..];
        }
        Some(())
    }
}
