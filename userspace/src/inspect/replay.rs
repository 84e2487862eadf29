// SPDX-License-Identifier: GPL-2.0

//! Replays the commits of a store that was not closed, in memory and as opening it would.

use anyhow::{Context, Result};
use vpsnap_engine::engine::{
    format::{digest, BlockType, Header, Run},
    journal::Record,
    BLOCK_SECTORS, BLOCK_SIZE,
};

use super::{fault::Part, store::Store, Medium};
use crate::disk::Buffer;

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
        let (mut commits, mut records) = (Vec::new(), Vec::new());
        let (mut start, mut missing) = (first, None);
        for address in first..first + u64::from(layout.limits.redo_blocks) {
            let number = layout.redo_sector(address).0 / BLOCK_SECTORS;
            let block = self.log.medium.block(number);
            if block.is_none() && missing.is_none() {
                self.lose_commits(Some(number), "a commit may lie here, but cannot be read");
                break;
            }
            let header = block
                .and_then(|block| {
                    Header::expect(&block, BlockType::Redo, superblock.store, address)
                })
                .filter(|header| (first..=address).contains(&header.sequence));
            let Some((header, block)) = header.zip(block) else {
                missing = missing.or(Some(number));
                continue;
            };
            // A commit is written only once the one before it is durable.
            if header.sequence != start {
                self.lose_commits(missing, "a commit that later ones follow is damaged");
                break;
            }
            records.extend_from_slice(Header::body(&block));
            if missing.is_none() && address + 1 == start + u64::from(header.number) {
                commits.push(std::mem::take(&mut records));
                start = address + 1;
            }
        }
        commits
    }

    fn copies_arrived(&self, mut commit: &[u8], data: Option<&dyn Medium>) -> Result<bool> {
        while let Some((record, len)) = Record::decode(commit, &self.superblock().layout) {
            if let Record::Copy(run, expected) = record {
                let data =
                    data.context("the store was not closed, so its data is needed; give --data")?;
                if self.checksum(run, data)? != expected {
                    return Ok(false);
                }
            }
            commit = &commit[len..];
        }
        Ok(true)
    }

    fn checksum(&self, run: Run, data: &dyn Medium) -> Result<u32> {
        let chunk_bytes = self.chunk_bytes();
        let mut buffer = Buffer::new(chunk_bytes as usize);
        (run.start.0..run.end().0).try_fold(0, |so_far, chunk| {
            data.read(&mut buffer, chunk * chunk_bytes)?;
            let blocks = buffer
                .chunks_exact(BLOCK_SIZE)
                .filter_map(<[u8]>::first_chunk);
            Ok(blocks.fold(so_far, digest))
        })
    }

    fn apply(&mut self, mut commit: &[u8]) -> Option<()> {
        let layout = self.superblock().layout;
        while !commit.is_empty() {
            let (record, len) = Record::decode(commit, &layout)?;
            match record {
                Record::Summary(summary) => self.summary = summary,
                Record::Copy(..) => {}
                Record::Fresh(page) => {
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
