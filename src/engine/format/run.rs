// SPDX-License-Identifier: GPL-2.0

//! A range of store chunks.

use crate::engine::{ChunkSize, SectorRange, StoreChunk};

/// Neighbouring chunks of the data device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Run {
    pub start: StoreChunk,
    pub chunks: u64,
}

impl Run {
    pub(crate) fn new(start: StoreChunk, chunks: u64) -> Self {
        Self { start, chunks }
    }

    /// Its start on the data device, and its length in sectors.
    pub(crate) fn range(self, chunk_size: ChunkSize) -> SectorRange {
        let sectors = self.chunks * chunk_size.sectors();
        (chunk_size.place_of(self.start), sectors)
    }

    /// The chunk after the last.
    pub fn end(self) -> StoreChunk {
        self.start + self.chunks
    }

    /// The run without its first `chunks`.
    pub fn skip(self, chunks: u64) -> Self {
        Self::new(self.start + chunks, self.chunks - chunks)
    }

    /// At most the first `chunks` of the run.
    pub fn take(self, chunks: u64) -> Self {
        Self::new(self.start, self.chunks.min(chunks))
    }
}
