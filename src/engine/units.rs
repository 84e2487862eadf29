// SPDX-License-Identifier: GPL-2.0

//! Each kind of number, and the conversions between them. Lengths are plain integers whose names
//! give their unit.

use core::ops::{Add, Sub};

use super::{require, Error, Result};

/// Bytes in a sector.
pub const SECTOR_SIZE: u64 = 512;
/// Bytes in a metadata block, and in each block of the engine's memory.
pub const BLOCK_SIZE: usize = 4096;
/// Sectors in a block.
pub const BLOCK_SECTORS: u64 = BLOCK_SIZE as u64 / SECTOR_SIZE;
/// Volumes and stores have at most this many chunks: the width of an entry's fields.
pub const MAX_CHUNKS: u64 = 1 << 44;

/// The contents of a block.
pub type Block = [u8; BLOCK_SIZE];

macro_rules! addresses {
    ($($(#[$doc:meta])* $name:ident;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl Add<u64> for $name {
            type Output = Self;

            fn add(self, distance: u64) -> Self {
                Self(self.0 + distance)
            }
        }

        impl Sub for $name {
            type Output = u64;

            fn sub(self, earlier: Self) -> u64 {
                self.0 - earlier.0
            }
        }
    )*};
}

addresses! {
    /// An address on a device or a volume, in units of 512 bytes.
    Sector;
    /// A chunk of a volume.
    Chunk;
    /// A chunk of the data device.
    StoreChunk;
    /// The number of a commit since the store was opened.
    Epoch;
}

/// A node of the version tree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(pub u16);

/// The user's number for a snapshot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u32);

/// The stable number of a metadata page, wherever the log holds it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageNo(pub u32);

/// A random 128-bit name: of a store, a snapshot's content, a group or a stream. Zero is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub [u8; 16]);

/// A start on a device, and a length in sectors.
pub(crate) type SectorRange = (Sector, u64);

/// Neighbouring chunks of a volume.
#[derive(Clone, Copy, Default)]
pub(crate) struct Span {
    pub(crate) first: Chunk,
    pub(crate) chunks: u64,
}

impl Span {
    pub(crate) const fn new(first: Chunk, chunks: u64) -> Self {
        Self { first, chunks }
    }

    /// Every chunk from `first` on.
    pub(crate) const fn from(first: Chunk) -> Self {
        Self::new(first, u64::MAX)
    }

    #[inline]
    pub(crate) fn end(self) -> Chunk {
        Chunk(self.first.0.saturating_add(self.chunks))
    }

    #[inline]
    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.first < other.end() && other.first < self.end()
    }

    /// Its part inside `other`, which may be empty.
    #[inline]
    pub(crate) fn within(self, other: Self) -> Self {
        let first = self.first.max(other.first);
        Self::new(first, self.end().min(other.end()).0.saturating_sub(first.0))
    }

    /// Takes the first `chunks` off.
    pub(crate) fn take(&mut self, chunks: u64) -> Self {
        let taken = Self::new(self.first, chunks);
        *self = Self::new(taken.end(), self.chunks - chunks);
        taken
    }
}

/// The size of a chunk: a power of two from 4 KiB to 1 MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkSize {
    shift: u8,
}

impl ChunkSize {
    /// Checks a size in bytes.
    pub fn from_bytes(bytes: u64) -> Result<Self> {
        let is_sound = bytes.is_power_of_two() && (1 << 12..=1 << 20).contains(&bytes);
        require(is_sound, Error::BadChunkSize)?;
        Ok(Self {
            shift: (bytes / SECTOR_SIZE).trailing_zeros() as u8,
        })
    }

    /// Bytes in a chunk.
    pub fn bytes(self) -> u64 {
        SECTOR_SIZE << self.shift
    }

    /// Sectors in a chunk.
    pub fn sectors(self) -> u64 {
        1 << self.shift
    }

    /// Blocks in a chunk.
    pub fn blocks(self) -> u64 {
        self.sectors() / BLOCK_SECTORS
    }

    /// The chunk that holds `at`.
    pub fn chunk_of(self, at: Sector) -> Chunk {
        Chunk(at.0 >> self.shift)
    }

    /// The first chunk that lies wholly at or after `at`.
    pub fn chunk_after(self, at: Sector) -> Chunk {
        Chunk(self.chunk_of(at).0 + u64::from(self.offset_of(at) != 0))
    }

    /// The chunks that the sectors from `at` up to `end` touch.
    pub(crate) fn span(self, at: Sector, end: Sector) -> Span {
        Span::new(self.chunk_of(at), self.chunk_after(end) - self.chunk_of(at))
    }

    /// How many sectors `at` lies into its chunk.
    pub fn offset_of(self, at: Sector) -> u64 {
        at.0 & (self.sectors() - 1)
    }

    /// Where a chunk starts on its volume.
    pub fn start_of(self, chunk: Chunk) -> Sector {
        Sector(chunk.0 << self.shift)
    }

    /// Where a store chunk starts on the data device.
    pub fn place_of(self, chunk: StoreChunk) -> Sector {
        Sector(chunk.0 << self.shift)
    }
}
