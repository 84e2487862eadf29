// SPDX-License-Identifier: GPL-2.0

//! Where things lie on the devices, and the limits that follow from a store's shape.
//!
//! The metadata device holds two superblocks, the redo ring, and the log in one or more extents.
//! If it is also the data device, data takes whatever the log leaves after its first extent.

use super::{Reader, Writer, BODY_SIZE};
use crate::engine::{
    ChunkSize, Devices, Error, Result, Sector, StoreChunk, BLOCK_SECTORS, BLOCK_SIZE, MAX_CHUNKS,
    SECTOR_SIZE,
};

/// The blocks that hold the superblocks, far enough apart not to share one accident.
pub const SUPERBLOCK_AT: [u64; 2] = [0, 256];
/// The most snapshots that users can have in a store.
pub const MAX_SNAPSHOTS: u16 = 4096;

const REDO_AT: u64 = SUPERBLOCK_AT[1] + 1;
const MAX_REDO_BLOCKS: u32 = 2048;
/// A map block has room for the nodes of 33 pages.
const MAX_GROUP_BLOCKS: u32 = 32;
/// Half the log may be current, and page numbers have 28 bits.
const MAX_LOG_BLOCKS: u64 = 1 << 28;
const MAX_EXTENTS: usize = 32;
/// Data starts on a multiple of this (1 MiB), which suits every chunk size and most RAID stripes.
const ALIGN_BLOCKS: u64 = 256;
const MIN_DATA_CHUNKS: u64 = 4;
/// Pages of the free tree beyond its leaves' share: the root, and those that a change passes through.
const FREE_TREE_SLACK: u64 = 8;
/// Metadata for a chunk at worst: an entry in a half-full leaf, and its share of the free map.
const BYTES_PER_CHUNK: u64 = 36;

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
    fn most_data_chunks(&self, log_blocks: u32) -> u64 {
        u64::from(self.pages_in(log_blocks) / 2).saturating_sub(FREE_TREE_SLACK)
            * self.chunks_per_free_page()
    }

    /// The shortest log in which a quarter holds two checkpoints and the spare room.
    fn min_log_blocks(&self) -> u64 {
        self.whole_groups(12 * self.transaction_pages() as u64)
    }

    fn whole_groups(&self, blocks: u64) -> u64 {
        blocks.next_multiple_of(self.group_blocks.into())
    }

    /// A log with which ordinary writes fill this much data first.
    fn log_blocks_for(&self, data_chunks: u64) -> u64 {
        let table_bytes = self.leaves() as u64 * 512;
        let bytes = data_chunks.min(MAX_CHUNKS) * BYTES_PER_CHUNK + table_bytes;
        let pages = bytes / u64::from(self.page_bytes);
        // Twice for collection, and an eighth for the reserves.
        let blocks = self.blocks_for((pages * 9 / 4).min(MAX_LOG_BLOCKS) as usize);
        blocks.clamp(self.min_log_blocks(), MAX_LOG_BLOCKS)
    }

    fn is_sound(&self) -> bool {
        (1..=MAX_SNAPSHOTS).contains(&self.snapshots)
            && (512..=BODY_SIZE).contains(&self.page_bytes.into())
            && (4..=MAX_GROUP_BLOCKS).contains(&self.group_blocks)
            && self.group_blocks.is_power_of_two()
            && self.transaction_pages() <= 64 * self.group_pages()
            && self.commit_blocks() <= 256
            && (self.commit_blocks() as u32..=MAX_REDO_BLOCKS).contains(&self.redo_blocks)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Extent {
    start: u64,
    blocks: u32,
}

impl Extent {
    fn end(self) -> u64 {
        self.start + u64::from(self.blocks)
    }
}

/// The shape of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The unit of copying.
    pub chunk_size: ChunkSize,
    /// Metadata and data are on one device.
    pub shared: bool,
    /// Its fixed sizes.
    pub limits: Limits,
    data_end: StoreChunk,
    extent_count: u8,
    extents: [Extent; MAX_EXTENTS],
}

impl Layout {
    /// Bytes in an encoded layout.
    pub(super) const SIZE: usize = 26 + 12 * MAX_EXTENTS;

    /// Lays a new store out on these devices.
    pub fn plan(devices: &Devices, chunk_size: ChunkSize, limits: Limits) -> Result<Self> {
        if !limits.is_sound() {
            return Err(Error::BadSetting);
        }
        let mut layout = Self {
            chunk_size,
            shared: devices.shared,
            limits: Limits {
                log_groups: None,
                ..limits
            },
            data_end: Self::end_of_data(devices, chunk_size),
            extent_count: 1,
            extents: Default::default(),
        };
        layout.check_origin(devices.origin.sectors)?;
        Self::check_sector_sizes(devices)?;

        let start = REDO_AT + u64::from(limits.redo_blocks);
        let room = (devices.metadata.sectors / BLOCK_SECTORS).saturating_sub(start);
        let wanted = match limits.log_groups {
            Some(groups) => u64::from(groups) * u64::from(limits.group_blocks),
            None if devices.shared => limits.log_blocks_for(layout.data_end.0),
            None => room,
        };
        let blocks = layout.log_within(wanted.max(limits.min_log_blocks()).min(room));
        if u64::from(blocks) < limits.min_log_blocks() {
            return Err(Error::MetadataTooSmall);
        }
        layout.extents[0] = Extent { start, blocks };
        if layout.data_chunks() < MIN_DATA_CHUNKS {
            return Err(Error::DataTooSmall);
        }
        if layout.data_chunks() > limits.most_data_chunks(blocks) {
            return Err(Error::MetadataTooSmall);
        }
        Ok(layout)
    }

    /// The layout that takes up what the devices have gained, as far as its metadata can keep track.
    pub fn grown(&self, devices: &Devices, short_of_metadata: bool) -> Self {
        let mut grown = self.extended(devices, short_of_metadata);
        let excess = grown
            .data_chunks()
            .saturating_sub(self.limits.most_data_chunks(grown.log_blocks()));
        grown.data_end = StoreChunk(grown.data_end.0 - excess).max(self.data_end);
        grown
    }

    fn extended(&self, devices: &Devices, short_of_metadata: bool) -> Self {
        let mut grown = *self;
        grown.data_end = Self::end_of_data(devices, self.chunk_size).max(self.data_end);
        let log = u64::from(self.log_blocks());
        let device_blocks = devices.metadata.sectors / BLOCK_SECTORS;
        if !self.shared {
            let room = device_blocks.saturating_sub(self.extents[0].start);
            grown.extents[0].blocks = self.log_within(room.max(log));
            return grown;
        }

        let lacking = self
            .limits
            .log_blocks_for(grown.data_end.0)
            .saturating_sub(log);
        if (lacking == 0 && !short_of_metadata) || self.extents().len() == MAX_EXTENTS {
            return grown;
        }
        let start = self
            .metadata_end()
            .max(self.data_end.0 * self.chunk_size.blocks());
        // Half as much again at least, so that the extents last through any number of small steps.
        let wanted = lacking.max(log / 2).min(MAX_LOG_BLOCKS - log);
        let blocks = self.log_within(wanted.min(device_blocks.saturating_sub(start) / 2));
        if blocks > 0 && (short_of_metadata || u64::from(blocks) >= log / 4) {
            grown.extents[self.extents().len()] = Extent { start, blocks };
            grown.extent_count += 1;
        }
        grown
    }

    fn end_of_data(devices: &Devices, chunk_size: ChunkSize) -> StoreChunk {
        StoreChunk((devices.data.sectors / chunk_size.sectors()).min(MAX_CHUNKS))
    }

    fn log_within(&self, blocks: u64) -> u32 {
        blocks.min(MAX_LOG_BLOCKS) as u32 / self.limits.group_blocks * self.limits.group_blocks
    }

    pub(crate) fn check_origin(&self, sectors: u64) -> Result {
        let chunks = self.chunk_size.chunk_after(Sector(sectors)).0;
        (1..=MAX_CHUNKS)
            .contains(&chunks)
            .then_some(())
            .ok_or(Error::BadOriginSize)
    }

    /// Snapshots have the origin's sector size, and their I/O is sent straight to the data device.
    fn check_sector_sizes(devices: &Devices) -> Result {
        let origin = devices.origin.sector_size.max(SECTOR_SIZE as u32);
        let largest = origin.max(devices.metadata.sector_size) as usize;
        let fits = devices.data.sector_size <= origin && largest <= BLOCK_SIZE;
        fits.then_some(()).ok_or(Error::SectorSize)
    }

    /// Checks that the store's devices still hold it.
    pub fn check_devices(&self, devices: &Devices) -> Result {
        if devices.shared != self.shared {
            return Err(Error::WrongData);
        }
        if devices.metadata.sectors / BLOCK_SECTORS < self.metadata_end()
            || Self::end_of_data(devices, self.chunk_size) < self.data_end
        {
            return Err(Error::StoreShrunk);
        }
        Self::check_sector_sizes(devices)
    }

    fn extents(&self) -> &[Extent] {
        &self.extents[..self.extent_count.into()]
    }

    /// The block after the last that holds metadata.
    pub fn metadata_end(&self) -> u64 {
        self.extents().last().map_or(0, |extent| extent.end())
    }

    /// Blocks in the log.
    pub fn log_blocks(&self) -> u32 {
        self.extents().iter().map(|extent| extent.blocks).sum()
    }

    /// Where a slot of the log lies on the metadata device.
    pub fn log_sector(&self, mut slot: u32) -> Option<Sector> {
        for extent in self.extents() {
            if slot < extent.blocks {
                return Some(Sector((extent.start + u64::from(slot)) * BLOCK_SECTORS));
            }
            slot -= extent.blocks;
        }
        None
    }

    /// Where the redo block with this address lies on the metadata device.
    pub fn redo_sector(&self, address: u64) -> Sector {
        Sector((REDO_AT + address % u64::from(self.limits.redo_blocks)) * BLOCK_SECTORS)
    }

    /// The data area, in order.
    pub fn data_runs(&self) -> impl Iterator<Item = Run> + '_ {
        (0..self.extents().len()).filter_map(|index| {
            let blocks = self.chunk_size.blocks();
            let taken = if self.shared {
                self.extents[index].end()
            } else {
                1
            };
            let start = taken.next_multiple_of(ALIGN_BLOCKS) / blocks;
            let next = self.extents().get(index + 1);
            let end = next.map_or(self.data_end.0, |extent| extent.start / blocks);
            (start < end).then(|| Run {
                start: StoreChunk(start),
                chunks: end - start,
            })
        })
    }

    /// The data area from `from` on.
    pub(crate) fn data_from(&self, from: StoreChunk) -> impl Iterator<Item = Run> + '_ {
        self.data_runs()
            .filter(move |run| run.end() > from)
            .map(move |run| run.skip(from.max(run.start) - run.start))
    }

    /// Chunks in the data area.
    pub fn data_chunks(&self) -> u64 {
        self.data_runs().map(|run| run.chunks).sum()
    }

    /// The run lies wholly in the data area.
    pub fn holds(&self, run: Run) -> bool {
        self.data_runs()
            .any(|area| area.start <= run.start && run.end() <= area.end())
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.chunk_size.bytes() as u32)
            .u8(self.shared.into())
            .u8(self.extent_count)
            .u16(self.limits.snapshots)
            .u16(self.limits.page_bytes)
            .u32(self.limits.group_blocks)
            .u32(self.limits.redo_blocks)
            .u64(self.data_end.0);
        for extent in &self.extents {
            out.u64(extent.start).u32(extent.blocks);
        }
    }

    pub(super) fn decode(fields: &mut Reader<'_>) -> Option<Self> {
        let mut layout = Self {
            chunk_size: ChunkSize::from_bytes(fields.u32()?.into()).ok()?,
            shared: fields.one_of(&[false, true])?,
            extent_count: fields.u8()?,
            limits: Limits {
                snapshots: fields.u16()?,
                page_bytes: fields.u16()?,
                group_blocks: fields.u32()?,
                redo_blocks: fields.u32()?,
                log_groups: None,
            },
            data_end: StoreChunk(fields.u64()?),
            extents: Default::default(),
        };
        for extent in &mut layout.extents {
            (extent.start, extent.blocks) = (fields.u64()?, fields.u32()?);
        }
        layout.is_sound().then_some(layout)
    }

    fn is_sound(&self) -> bool {
        let most_extents = if self.shared { MAX_EXTENTS } else { 1 };
        if !self.limits.is_sound()
            || !(1..=most_extents).contains(&self.extent_count.into())
            || self.data_end.0 > MAX_CHUNKS
        {
            return false;
        }
        let mut end = REDO_AT + u64::from(self.limits.redo_blocks);
        let mut log = 0;
        for extent in self.extents() {
            if !(end..MAX_CHUNKS * ALIGN_BLOCKS).contains(&extent.start)
                || extent.blocks % self.limits.group_blocks != 0
            {
                return false;
            }
            end = extent.end();
            log += u64::from(extent.blocks);
        }
        (self.limits.min_log_blocks()..=MAX_LOG_BLOCKS).contains(&log)
            && self.data_runs().all(|run| run.end() <= self.data_end)
            && self.data_chunks() >= MIN_DATA_CHUNKS
    }
}
