// SPDX-License-Identifier: GPL-2.0

//! Which file holds a store, and where on the origin its pieces lie.
//!
//! The first piece, the head, is found from the file's extents alone. It holds the superblocks, the
//! table that leads to the other pieces, and a note that names the file. The host keeps a copy of
//! all that, for when the filesystem cannot be asked.

use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use vpsnap_engine::engine::{
    format::{ReservedRange, Superblock},
    Block, Sector, BLOCK_SIZE, SECTOR_SIZE,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    block::{extents::Extent, Disk},
    store::{
        inspect::{reserved, Medium, Writable},
        state,
    },
    text::size,
};

/// The head starts on a multiple of this, which suits every chunk size.
pub const HEAD_ALIGNMENT: u64 = 1 << 20;
/// It has at least this many bytes.
pub const HEAD_BYTES: u64 = 2 << 20;

/// The blocks of the two copies of the note.
const NOTE_AT: [u64; 2] = [4, 124];
const NOTE_MAGIC: &str = "vpsnap-file";

/// Tells a file from a later one that was given its name, its number and its blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inode {
    pub number: u64,
    /// Seconds and nanoseconds; zeros where the filesystem does not record it.
    pub born: (i64, u32),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Note {
    /// Within the filesystem.
    pub path: PathBuf,
    pub inode: Inode,
}

impl Note {
    pub fn read(store: &dyn Medium) -> Option<Self> {
        NOTE_AT.into_iter().find_map(|number| {
            let block = store.block(number)?;
            let line = block.split(|&byte| byte == 0).next()?;
            let json = str::from_utf8(line).ok()?.splitn(3, ' ').nth(2)?;
            let note: Self = serde_json::from_str(json).ok()?;
            (note.encode().ok()? == block).then_some(note)
        })
    }

    pub fn encode(&self) -> Result<Block> {
        let json = serde_json::to_string(self).context("the file's path must be UTF-8")?;
        let line = format!("{NOTE_MAGIC} {:016x} {json}", xxh3_64(json.as_bytes()));
        ensure!(line.len() <= BLOCK_SIZE, "the file's path is too long");
        let mut block = [0; BLOCK_SIZE];
        block[..line.len()].copy_from_slice(line.as_bytes());
        Ok(block)
    }

    fn level(&self, store: &dyn Writable) -> Result<()> {
        let block = self.encode()?;
        for number in NOTE_AT {
            if store.block(number) != Some(block) {
                store.write(&block, number * BLOCK_SIZE as u64)?;
                store.flush()?;
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileMap {
    pub note: Note,
    /// Bytes of the origin, in the store's order.
    pub pieces: Vec<Range<u64>>,
}

/// Where the head lies in a file with these extents. Growth does not change that.
pub fn head_in(extents: &[Extent]) -> Option<Range<u64>> {
    extents.iter().find_map(|Extent { on_device, .. }| {
        let start = on_device.start.checked_next_multiple_of(HEAD_ALIGNMENT)?;
        (on_device.end.checked_sub(start)? >= HEAD_BYTES).then_some(start..on_device.end)
    })
}

/// The whole units within a range, if it has any.
pub fn whole(range: &Range<u64>, unit: u64) -> Option<Range<u64>> {
    let inner = range.start.checked_next_multiple_of(unit)?..range.end / unit * unit;
    (!inner.is_empty()).then_some(inner)
}

/// The bytes of the device that a file holds and does not use.
pub fn unwritten(extents: &[Extent]) -> RangeSet<u64> {
    let is_unwritten = |it: &&Extent| it.is_unwritten && !it.on_device.is_empty();
    let ranges = extents.iter().filter(is_unwritten);
    ranges.map(|it| it.on_device.clone()).collect()
}

impl FileMap {
    /// The map that a store's head holds. The host's copy stands in for a damaged table.
    pub fn read(head: &dyn Medium, start: u64, superblock: &Superblock) -> Option<Self> {
        let note = Note::read(head)?;
        let Some(mut table) = reserved::read(head, superblock) else {
            return Self::kept(&key(start, note.inode)).filter(|it| it.note.inode == note.inode);
        };
        table.sort_by_key(|range| range.store_start);
        let bytes =
            |it: &ReservedRange| size::bytes(it.start.0)..size::bytes(it.start.0 + it.sectors);
        let pieces = table.iter().map(bytes).collect();
        let map = Self { note, pieces };
        (map.head() == start && map.in_store_order().eq(table)).then_some(map)
    }

    pub fn head(&self) -> u64 {
        self.pieces.first().map_or(0, |piece| piece.start)
    }

    pub fn bytes(&self) -> u64 {
        self.pieces.iter().map(|it| it.end - it.start).sum()
    }

    pub fn in_store_order(&self) -> impl Iterator<Item = ReservedRange> + '_ {
        self.pieces.iter().scan(0, |next, piece| {
            let sectors = (piece.end - piece.start) / SECTOR_SIZE;
            Some(ReservedRange {
                start: Sector(piece.start / SECTOR_SIZE),
                sectors,
                store_start: Sector(std::mem::replace(next, *next + sectors)),
            })
        })
    }

    /// A file with these extents holds every piece, and has no data of its own there.
    pub fn lies_in(&self, extents: &[Extent]) -> bool {
        let owned = unwritten(extents);
        (self.pieces.iter()).all(|piece| owned.gaps(piece).next().is_none())
    }

    /// Makes the store hold this map, durably. What is there already is not written.
    pub fn write(&self, store: &dyn Writable, superblock: &Superblock) -> Result<()> {
        let mut table: Vec<_> = self.in_store_order().collect();
        table.sort_by_key(|range| range.start);
        self.note.level(store)?;
        reserved::level(store, superblock, &table)
    }

    /// Names the host's copy.
    pub fn key(&self) -> String {
        key(self.head(), self.note.inode)
    }

    /// Has the host keep a copy, durably.
    pub fn keep(&self) -> Result<()> {
        if Self::kept(&self.key()).as_ref() == Some(self) {
            return Ok(());
        }
        let path = folder().join(self.key());
        state::write(&path, &serde_json::to_string(self)?)
            .with_context(|| format!("cannot keep the store's map in {}", path.display()))
    }

    pub fn kept(key: &str) -> Option<Self> {
        Self::read_kept(&folder().join(key))
    }

    /// The host's maps, of whatever origin.
    pub fn all_kept() -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(folder()).into_iter().flatten().flatten();
        entries.filter_map(|entry| Self::read_kept(&entry.path()))
    }

    fn read_kept(path: &Path) -> Option<Self> {
        let map: Self = serde_json::from_slice(&fs::read(path).ok()?).ok()?;
        let is_sound = |piece: &Range<u64>| !piece.is_empty() && piece.end < 1 << 63;
        (map.pieces.iter().all(is_sound) && map.has_no_overlap()).then_some(map)
    }

    fn has_no_overlap(&self) -> bool {
        let mut sorted = self.pieces.clone();
        sorted.sort_by_key(|piece| piece.start);
        sorted.is_sorted_by(|a, b| a.end <= b.start)
    }

    /// A copy that stays does no harm, since none is believed without its store.
    pub fn forget(&self) {
        let _ = fs::remove_file(folder().join(self.key()));
    }
}

fn folder() -> PathBuf {
    state::folder().join("maps")
}

fn key(head: u64, Inode { number, born }: Inode) -> String {
    let identity = format!("{head} {number} {} {}", born.0, born.1);
    format!("{:016x}", xxh3_64(identity.as_bytes()))
}

/// Pieces of an origin, end to end. Unlike a dm device, this works while the origin is mounted.
pub struct Pieces<'a> {
    origin: &'a Disk,
    pieces: Vec<Range<u64>>,
}

impl<'a> Pieces<'a> {
    pub fn of(origin: &'a Disk, map: &FileMap) -> Self {
        let pieces = map.pieces.clone();
        Self { origin, pieces }
    }

    pub fn head(origin: &'a Disk, start: u64) -> Self {
        let pieces = std::iter::once(start..start.saturating_add(HEAD_BYTES)).collect();
        Self { origin, pieces }
    }

    /// Gives `visit` each part of a buffer, and its place on the origin.
    fn split(
        &self,
        mut offset: u64,
        len: usize,
        mut visit: impl FnMut(Range<usize>, u64) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        for piece in &self.pieces {
            let bytes = piece.end - piece.start;
            let part = bytes.saturating_sub(offset).min((len - done) as u64) as usize;
            if part > 0 {
                visit(done..done + part, piece.start + offset)?;
            }
            (done, offset) = (done + part, offset.saturating_sub(bytes));
        }
        ensure!(done == len, "the range lies beyond the store's file");
        Ok(())
    }
}

impl Medium for Pieces<'_> {
    fn bytes(&self) -> u64 {
        self.pieces.iter().map(|it| it.end - it.start).sum()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.split(offset, buffer.len(), |part, at| {
            self.origin.read_at(&mut buffer[part], at)
        })
    }
}

impl Writable for Pieces<'_> {
    fn write(&self, data: &[u8], offset: u64) -> Result<()> {
        self.split(offset, data.len(), |part, at| {
            self.origin.write_at(&data[part], at)
        })
    }

    fn flush(&self) -> Result<()> {
        self.origin.flush()
    }
}
