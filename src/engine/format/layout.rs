// SPDX-License-Identifier: GPL-2.0

//! Where things lie on the devices.
//!
//! The metadata device holds two superblocks, the redo ring, and the log in one or more extents.
//! If it is also the data device, data takes whatever the log leaves after its first extent.

use super::{limits::MAX_LOG_BLOCKS, Limits, Reader, Run, Writer};
use crate::engine::{
    require, ChunkSize, Devices, Error, Result, Sector, StoreChunk, BLOCK_SECTORS, BLOCK_SIZE,
    MAX_CHUNKS, SECTOR_SIZE,
};

/// The blocks that hold the superblocks, far enough apart not to share one accident.
pub const SUPERBLOCK_AT: [u64; 2] = [0, 256];

const REDO_AT: u64 = SUPERBLOCK_AT[1] + 1;
const MAX_EXTENTS: usize = 32;
/// Data starts on a multiple of this (1 MiB), which suits every chunk size and most RAID stripes.
const ALIGN_BLOCKS: u64 = 256;
const MIN_DATA_CHUNKS: u64 = 4;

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
        require(limits.is_sound(), Error::BadSetting)?;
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
        let has_log = u64::from(blocks) >= limits.min_log_blocks();
        require(has_log, Error::MetadataTooSmall)?;
        layout.extents[0] = Extent { start, blocks };
        require(layout.data_chunks() >= MIN_DATA_CHUNKS, Error::DataTooSmall)?;
        let keeps_track = layout.data_chunks() <= limits.most_data_chunks(blocks);
        require(keeps_track, Error::MetadataTooSmall)?;
        Ok(layout)
    }

    /// The layout that takes up what the devices have gained, as far as its metadata can keep track.
    pub fn grown(&self, devices: &Devices, short_of_metadata: bool) -> Self {
        let mut grown = self.extended(devices, short_of_metadata);
        let most = self.limits.most_data_chunks(grown.log_blocks());
        let excess = grown.data_chunks().saturating_sub(most);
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

        let needed = self.limits.log_blocks_for(grown.data_end.0);
        let lacking = needed.saturating_sub(log);
        if (lacking == 0 && !short_of_metadata) || self.extents().len() == MAX_EXTENTS {
            return grown;
        }
        let data_end = self.data_end.0 * self.chunk_size.blocks();
        let start = self.metadata_end().max(data_end);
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
        require((1..=MAX_CHUNKS).contains(&chunks), Error::BadOriginSize)
    }

    /// Snapshots have the origin's sector size, and their I/O is sent straight to the data device.
    fn check_sector_sizes(devices: &Devices) -> Result {
        let origin = devices.origin.sector_size.max(SECTOR_SIZE as u32);
        let largest = origin.max(devices.metadata.sector_size) as usize;
        let fits = devices.data.sector_size <= origin && largest <= BLOCK_SIZE;
        require(fits, Error::SectorSize)
    }

    /// Checks that the store's devices still hold it.
    pub fn check_devices(&self, devices: &Devices) -> Result {
        require(devices.shared == self.shared, Error::WrongData)?;
        self.check_sizes(devices.metadata.sectors, devices.data.sectors)?;
        Self::check_sector_sizes(devices)
    }

    /// Checks that devices of these sizes hold the store.
    pub fn check_sizes(&self, metadata_sectors: u64, data_sectors: u64) -> Result {
        let fits = metadata_sectors / BLOCK_SECTORS >= self.metadata_end()
            && data_sectors / self.chunk_size.sectors() >= self.data_end.0;
        require(fits, Error::StoreShrunk)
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
            (start < end).then(|| Run::new(StoreChunk(start), end - start))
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

    #[inline(never)] // Keeps its copies out of the superblock's stack frame.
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
