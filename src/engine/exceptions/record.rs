// SPDX-License-Identifier: GPL-2.0

//! An entry of an exception list, as the exception tree holds it.

use crate::engine::{
    btree::Tree,
    format::{Run, TreeId},
    Chunk, Error, Label, Result, StoreChunk, MAX_CHUNKS,
};

/// Every entry, in the order of its range's first chunk and then of its label.
pub const EXCEPTIONS: Tree<8> = Tree(TreeId::Exceptions);

/// Where a volume has the data of a range. Store chunks are those of its first chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// In store chunks that no other entry names.
    Store(StoreChunk),
    /// In store chunks whose references are counted.
    Shared(StoreChunk),
    /// Nowhere: it is all zeros.
    Zeros,
    /// Nowhere: a repair could not tell what it was, and reading it fails.
    Lost,
    /// Nowhere: anything will do. It reads as zeros, and a revert leaves the origin as it is.
    Unneeded,
}

impl Place {
    /// The place of the chunk `chunks` further on.
    #[inline]
    pub fn skip(self, chunks: u64) -> Self {
        match self {
            Self::Store(start) => Self::Store(start + chunks),
            Self::Shared(start) => Self::Shared(start + chunks),
            other => other,
        }
    }

    /// The first store chunk, if it has any.
    #[inline]
    pub fn store_chunk(self) -> Option<StoreChunk> {
        match self {
            Self::Store(start) | Self::Shared(start) => Some(start),
            Self::Zeros | Self::Lost | Self::Unneeded => None,
        }
    }

    /// It is known to read as zeros.
    #[inline]
    pub fn is_blank(self) -> bool {
        matches!(self, Self::Zeros | Self::Unneeded)
    }

    /// The store chunks of a range of `chunks`.
    pub fn run(self, chunks: u64) -> Option<Run> {
        self.store_chunk().map(|start| Run { start, chunks })
    }
}

/// One entry. Those of a list have the same range, and the ranges of two lists do not overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record {
    /// The range's first chunk.
    pub start: Chunk,
    /// The range's length, from 1 to 65,535.
    pub chunks: u64,
    /// The node whose descendants inherit the entry.
    pub label: Label,
    /// Where the data is.
    pub place: Place,
}

impl Record {
    /// The key of an entry.
    #[inline]
    pub fn key(start: Chunk, label: Label) -> u64 {
        (start.0 << 16) | u64::from(label.0)
    }

    /// The first chunk of the entry with this key.
    #[inline]
    pub fn start_of(key: u64) -> Chunk {
        Chunk(key >> 16)
    }

    /// The entry's value in the tree.
    pub fn value(&self) -> [u8; 8] {
        let (kind, store) = match self.place {
            Place::Store(start) => (0, start.0),
            Place::Shared(start) => (1, start.0),
            Place::Zeros => (2, 0),
            Place::Lost => (3, 0),
            Place::Unneeded => (4, 0),
        };
        ((store << 20) | (self.chunks << 4) | kind).to_le_bytes()
    }

    /// Decodes a record of the exception tree. Its label and its store chunks are left to check.
    #[inline]
    pub fn decode(key: u64, value: [u8; 8]) -> Result<Self> {
        let value = u64::from_le_bytes(value);
        let (start, chunks, store) = (
            Self::start_of(key),
            (value >> 4) & 0xffff,
            StoreChunk(value >> 20),
        );
        if chunks == 0 || start.0 + chunks > MAX_CHUNKS {
            return Err(Error::DamagedList);
        }
        Ok(Self {
            start,
            chunks,
            label: Label(key as u16),
            place: match value & 0xf {
                0 => Place::Store(store),
                1 => Place::Shared(store),
                2 => Place::Zeros,
                3 => Place::Lost,
                4 => Place::Unneeded,
                _ => return Err(Error::DamagedList),
            },
        })
    }
}
