// SPDX-License-Identifier: GPL-2.0

//! What reflink and dedup have in common: sharing store chunks outside inheritance.
//!
//! Both work a piece at a time behind a fence, so no write can come between looking at
//! a chunk and sharing it. The commit that shares a chunk flushes its data first.

use super::{Engine, Job};
use crate::engine::{
    format::Features,
    stall::{Stall, Step},
    Chunk,
};

impl Engine {
    /// Marks the store as one that releases without reference counts must not open.
    pub(super) fn allow_sharing(&mut self, job: &mut Job<'_>) -> Step {
        self.journal.check_writable()?;
        if self.journal.disk.features.incompatible & Features::SHARING == 0 {
            self.journal.wanted.features.incompatible |= Features::SHARING;
            self.checkpoint(job)?;
        }
        Ok(())
    }

    /// Lets the I/O that has been held back go, before the next piece.
    pub(super) fn give_way(&mut self, job: &mut Job<'_>) -> Stall {
        self.end_turn(job);
        Stall::Retry
    }

    /// Follows a change that has given these chunks a shared place, or zeros.
    pub(super) fn note_shared(&mut self, first: Chunk, chunks: u64) {
        self.journal.flush_data_first();
        self.stamp(first, chunks, false);
        self.merge_around(first, chunks);
    }
}
