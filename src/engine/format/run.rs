// SPDX-License-Identifier: GPL-2.0

//! A range of store chunks.

use crate::engine::StoreChunk;

/// Neighbouring chunks of the data device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Run {
    pub start: StoreChunk,
    pub chunks: u64,
}

impl Run {
    /// The chunk after the last.
    pub fn end(self) -> StoreChunk {
        self.start + self.chunks
    }

    /// The run without its first `chunks`.
    pub fn skip(self, chunks: u64) -> Self {
        Self {
            start: self.start + chunks,
            chunks: self.chunks - chunks,
        }
    }

    /// At most the first `chunks` of the run.
    pub fn take(self, chunks: u64) -> Self {
        Self {
            chunks: self.chunks.min(chunks),
            ..self
        }
    }
}
