// SPDX-License-Identifier: GPL-2.0

//! The sizes that a store is formatted with, and the bounds that follow from them.
//!
//! A store is checked against some of those bounds when it is read, so they are part of the format.

use super::BODY_SIZE;
use crate::engine::{ChunkSize, BLOCK_SECTORS, MAX_CHUNKS};

/// The most snapshots that users can have in a store.
pub const MAX_SNAPSHOTS: u16 = 4096;

const MAX_REDO_BLOCKS: u32 = 2048;
/// A map block has room for the nodes of 33 pages.
const MAX_GROUP_BLOCKS: u32 = 32;
/// Half the log may be current, and page numbers have 28 bits.
pub(super) const MAX_LOG_BLOCKS: u64 = 1 << 28;
/// Pages of the free tree beyond its leaves' share: the root, and those that a change passes through.
const FREE_TREE_SLACK: u64 = 8;
/// Metadata for a chunk at worst: 36 for an entry in a half-full leaf and its share of the free map,
/// and the rest for the index, which stops growing when a quarter is left.
const BYTES_PER_CHUNK: u64 = 52;
/// Checksums take 5 bytes for a block in full leaves, and are mostly added in order.
pub(super) const BYTES_PER_BLOCK: u64 = 6;

/// Sizes that are fixed when a store is formatted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Snapshots that users can have.
    pub snapshots: u16,
    /// How much of a block's body a page may fill.
    pub page_bytes: u16,
    /// Blocks in a group of the log: a map block and its pages.
    pub group_blocks: u32,
    /// Blocks in the redo ring.
    pub redo_blocks: u32,
    /// Groups in the log to begin with, instead of as many as the data calls for.
    pub log_groups: Option<u32>,
}

impl Limits {
    /// The limits for a metadata device of this size.
    pub fn for_store(sectors: u64) -> Self {
        Self {
            snapshots: MAX_SNAPSHOTS,
            page_bytes: BODY_SIZE as u16,
            group_blocks: MAX_GROUP_BLOCKS,
            redo_blocks: (sectors / BLOCK_SECTORS / 64).clamp(512, MAX_REDO_BLOCKS.into()) as u32,
            log_groups: None,
        }
    }

    /// Limits under which a few hundred writes split pages, evict them and lap both rings.
    pub fn tiny() -> Self {
        Self {
            snapshots: 12,
            page_bytes: 512,
            group_blocks: 4,
            redo_blocks: 16,
            log_groups: Some(0),
        }
    }

    /// Snapshots of every kind. No list is longer.
    pub const fn leaves_for(snapshots: u16) -> usize {
        let for_views = snapshots as usize / 64;
        snapshots as usize + if for_views > 4 { for_views } else { 4 }
    }

    /// Snapshots of every kind in this store.
    pub fn leaves(&self) -> usize {
        Self::leaves_for(self.snapshots)
    }

    /// Entries in a full leaf of the exception tree.
    pub(crate) fn entries_per_page(&self) -> usize {
        usize::from(self.page_bytes) / 16 - 1
    }

    /// The most pages that one transaction changes: splitting or merging the longest list where
    /// leaves are a quarter full, and then the paths to a few more leaves.
    pub(crate) fn transaction_pages(&self) -> usize {
        10 * self.leaves() / self.entries_per_page() + 24
    }

    /// Blocks in the largest commit, which holds at least the largest transaction.
    pub(crate) fn commit_blocks(&self) -> usize {
        self.transaction_pages() * usize::from(self.page_bytes) / BODY_SIZE + 1
    }

    /// Pages in a full group.
    pub(crate) fn group_pages(&self) -> usize {
        self.group_blocks as usize - 1
    }

    /// The log blocks that a checkpoint of this many pages takes.
    pub(crate) fn blocks_for(&self, pages: usize) -> u64 {
        pages.div_ceil(self.group_pages()) as u64 * u64::from(self.group_blocks)
    }

    /// The pages that may be current in a log of this many blocks: half, for collection's sake.
    pub(crate) fn pages_in(&self, log_blocks: u32) -> u32 {
        log_blocks / self.group_blocks * self.group_pages() as u32 / 2
    }

    /// The free tree at its largest: a record for every 64 chunks, in leaves a quarter full.
    pub(crate) fn free_tree_pages(&self, data_chunks: u64) -> u64 {
        data_chunks.div_ceil(self.chunks_per_free_page()) + FREE_TREE_SLACK
    }

    fn chunks_per_free_page(&self) -> u64 {
        64 * self.entries_per_page() as u64 / 5
    }

    /// The most data for which the free tree's reserve takes no more than half of the pages.
    pub(super) fn most_data_chunks(&self, log_blocks: u32) -> u64 {
        u64::from(self.pages_in(log_blocks) / 2).saturating_sub(FREE_TREE_SLACK)
            * self.chunks_per_free_page()
    }

    /// The shortest log in which a quarter holds two checkpoints and the spare room.
    pub(super) fn min_log_blocks(&self) -> u64 {
        self.whole_groups(12 * self.transaction_pages() as u64)
    }

    fn whole_groups(&self, blocks: u64) -> u64 {
        blocks.next_multiple_of(self.group_blocks.into())
    }

    /// A log with which ordinary writes fill this much data first.
    pub(super) fn log_blocks_for(&self, data_chunks: u64, chunk_size: ChunkSize) -> u64 {
        let per_chunk = BYTES_PER_CHUNK + chunk_size.blocks() * BYTES_PER_BLOCK;
        let table_bytes = self.leaves() as u64 * 512;
        let bytes = data_chunks.min(MAX_CHUNKS) * per_chunk + table_bytes;
        let pages = bytes / u64::from(self.page_bytes);
        // Twice for collection, and an eighth for the reserves.
        let blocks = self.blocks_for((pages * 9 / 4).min(MAX_LOG_BLOCKS) as usize);
        blocks.clamp(self.min_log_blocks(), MAX_LOG_BLOCKS)
    }

    pub(super) fn is_sound(&self) -> bool {
        (1..=MAX_SNAPSHOTS).contains(&self.snapshots)
            && (512..=BODY_SIZE).contains(&self.page_bytes.into())
            && (4..=MAX_GROUP_BLOCKS).contains(&self.group_blocks)
            && self.group_blocks.is_power_of_two()
            && self.transaction_pages() <= 64 * self.group_pages()
            && self.commit_blocks() <= 256
            && (self.commit_blocks() as u32..=MAX_REDO_BLOCKS).contains(&self.redo_blocks)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bounds_of_format_1_stay_as_they_are() {
        let limits = Limits::for_store(0);
        assert_eq!(limits.leaves(), 4160);
        assert_eq!(limits.commit_blocks(), 190);
        assert_eq!(limits.min_log_blocks(), 2272);
    }
}
