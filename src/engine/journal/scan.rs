// SPDX-License-Identifier: GPL-2.0

//! Which commits count after a crash: those that are whole, less the last if its copies are not.
//!
//! Nothing here reads. The module's replay and the offline commands each bring the blocks, and so
//! come to the same verdict.

use core::ops::Range;

use super::{redo::Record, MIN_BUFFER_BLOCKS};
use crate::engine::{
    format::{digest, BlockType, Header, Layout, Run, Superblock},
    Block, Error, Result,
};

/// Finds the whole commits in one lap of the redo ring. Blocks are counted from the checkpoint's
/// first.
#[derive(Default)]
pub struct CommitScan {
    last: Range<u64>,
    /// A block after `last` is missing, so no later commit may exist.
    first_missing: Option<u64>,
}

impl CommitScan {
    /// The blocks of the last whole commit so far. All before it are whole too.
    pub fn last(&self) -> Range<u64> {
        self.last.clone()
    }

    /// The first block so far that belongs to no commit.
    pub fn first_missing(&self) -> Option<u64> {
        self.first_missing
    }

    /// Takes the next block, or `None` if it cannot be read. An error means that commits are lost.
    pub fn add(&mut self, superblock: &Superblock, index: u64, block: Option<&Block>) -> Result {
        let commit = match block {
            Some(block) => commit_of(superblock, index, block)?,
            // An unreadable block where the next commit would be might be that commit.
            None if self.first_missing.is_none() => return Err(Error::MetadataIo),
            None => None,
        };
        match commit {
            // A commit is written only once the one before it is durable.
            Some(commit) if commit.start != self.last.end => return Err(Error::DamagedJournal),
            Some(commit) if self.first_missing.is_none() && commit.end == index + 1 => {
                self.last = commit;
            }
            Some(_) => {}
            None => self.first_missing = self.first_missing.or(Some(index)),
        }
        Ok(())
    }
}

/// The blocks of the commit that `block` is part of; none if it is torn or of another lap.
pub(super) fn commit_of(
    superblock: &Superblock,
    index: u64,
    block: &Block,
) -> Result<Option<Range<u64>>> {
    let first = superblock.checkpoint.redo_start;
    let Some(header) = Header::expect(block, BlockType::Redo, superblock.store, first + index)
    else {
        return Ok(None);
    };
    // No power cut leaves a sound block that fits no commit, so this one may well have counted.
    let fits = header.number as usize <= superblock.layout.limits.commit_blocks();
    let start = header.sequence.checked_sub(first);
    start
        .map(|start| start..start.saturating_add(header.number.into()))
        .filter(|commit| fits && commit.contains(&index))
        .map(Some)
        .ok_or(Error::DamagedJournal)
}

/// Compares the copies that a commit vouches for with their digests.
#[derive(Default)]
pub struct CopyCheck {
    /// Where the record in hand starts, how many blocks of its copy have come, and their digest.
    offset: usize,
    blocks: u64,
    digest: u32,
}

/// How far a [`CopyCheck`] has come.
pub enum Copies {
    /// It needs every block of this run next.
    Unread(Run),
    /// All of them reached the disk.
    Arrived,
    /// One did not, so the commit does not count.
    Missing,
}

impl CopyCheck {
    /// Goes through the commit's `records` as far as the blocks so far allow.
    pub fn advance(&mut self, records: &[u8], layout: &Layout) -> Result<Copies> {
        let chunk_blocks = layout.chunk_size.blocks();
        while self.offset < records.len() {
            let (record, len) =
                Record::decode(&records[self.offset..], layout).ok_or(Error::DamagedJournal)?;
            if let Record::Copy(run, expected) = record {
                let unread = run.skip(self.blocks / chunk_blocks);
                if unread.chunks > 0 {
                    let most = (MIN_BUFFER_BLOCKS as u64 / chunk_blocks).max(1);
                    return Ok(Copies::Unread(unread.take(most)));
                }
                if self.digest != expected {
                    return Ok(Copies::Missing);
                }
            }
            (self.offset, self.blocks, self.digest) = (self.offset + len, 0, 0);
        }
        Ok(Copies::Arrived)
    }

    /// Takes the next block of the run that was [`Copies::Unread`].
    pub fn add(&mut self, block: &Block) {
        self.digest = digest(self.digest, block);
        self.blocks += 1;
    }
}
