// SPDX-License-Identifier: GPL-2.0

//! Where things lie on the devices.
//!
//! The metadata device holds two superblocks, the redo ring, and the log in one or more extents.
//! If it is also the data device, data takes whatever the log leaves after its first extent.
//!
//! A store may keep a second copy of the ring and the log. That lies in *twin* extents, which are
//! put at the far end of whatever space there is.

use super::{
    limits::{BYTES_PER_BLOCK, MAX_LOG_BLOCKS},
    Feature, Features, Limits, Reader, Run, Writer,
};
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
/// Marks the start of a twin extent.
const TWIN: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Extent {
    start: u64,
    blocks: u32,
    is_twin: bool,
}

impl Extent {
    fn of_log(start: u64, blocks: u32) -> Self {
        Self {
            start,
            blocks,
            is_twin: false,
        }
    }

    fn twin_before(end: u64, blocks: u32) -> Self {
        Self {
            start: end.saturating_sub(blocks.into()),
            blocks,
            is_twin: true,
        }
    }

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
            None if devices.shared => limits.log_blocks_for(layout.data_end.0, chunk_size),
            None => room,
        };
        let blocks = layout.log_within(wanted.max(limits.min_log_blocks()).min(room));
        let has_log = u64::from(blocks) >= limits.min_log_blocks();
        require(has_log, Error::MetadataTooSmall)?;
        layout.extents[0] = Extent::of_log(start, blocks);
        require(layout.data_chunks() >= MIN_DATA_CHUNKS, Error::DataTooSmall)?;
        let keeps_track = layout.data_chunks() <= limits.most_data_chunks(blocks);
        require(keeps_track, Error::MetadataTooSmall)?;
        Ok(layout)
    }

    /// The same for a store with these features.
    pub fn plan_for(
        devices: &Devices,
        chunk_size: ChunkSize,
        limits: Limits,
        features: Features,
    ) -> Result<Self> {
        if !features.has(Feature::Duplicates) {
            return Self::plan(devices, chunk_size, limits);
        }
        let mut first_half = *devices;
        first_half.metadata.sectors >>= u32::from(!devices.shared);
        Self::plan(&first_half, chunk_size, limits)?.with_twin(devices)
    }

    /// The layout with a second copy of the ring and the log: at the end of the data area, which
    /// shrinks, or of a separate metadata device.
    pub(crate) fn with_twin(&self, devices: &Devices) -> Result<Self> {
        let end = match self.shared {
            true => self.data_end.0 * self.chunk_size.blocks(),
            false => devices.metadata.sectors / BLOCK_SECTORS,
        };
        let mut layout = *self;
        let twin = Extent::twin_before(end, self.limits.redo_blocks + self.log_blocks());
        let fits = twin.start >= self.metadata_end() && self.extents().len() < MAX_EXTENTS;
        require(fits, Error::NoRoomToDuplicate)?;
        layout.add(twin);
        require(
            layout.data_chunks() >= MIN_DATA_CHUNKS,
            Error::NoRoomToDuplicate,
        )?;
        Ok(layout)
    }

    fn add(&mut self, extent: Extent) {
        self.extents[usize::from(self.extent_count)] = extent;
        self.extent_count += 1;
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
        if !self.shared && !self.has_twins() {
            let room = device_blocks.saturating_sub(self.extents[0].start);
            grown.extents[0].blocks = self.log_within(room.max(log));
            return grown;
        }

        let (lacking, data_end) = match self.shared {
            true => {
                let needed = self
                    .limits
                    .log_blocks_for(grown.data_end.0, self.chunk_size);
                (
                    needed.saturating_sub(log),
                    self.data_end.0 * self.chunk_size.blocks(),
                )
            }
            false => (MAX_LOG_BLOCKS, 0),
        };
        let copies = 1 + usize::from(self.has_twins());
        if (lacking == 0 && !short_of_metadata) || self.extents().len() + copies > MAX_EXTENTS {
            return grown;
        }
        let start = self.metadata_end().max(data_end);
        // Half as much again at least, so that the extents last through any number of small steps.
        let wanted = lacking.max(log / 2).min(MAX_LOG_BLOCKS - log);
        let room = device_blocks.saturating_sub(start) >> u32::from(self.shared);
        let blocks = self.log_within(wanted.min(room / copies as u64));
        if blocks > 0 && (short_of_metadata || u64::from(blocks) >= log / 4) {
            grown.add(Extent::of_log(start, blocks));
            if self.has_twins() {
                grown.add(Extent::twin_before(device_blocks, blocks));
            }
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

    fn extents_of(&self, is_twin: bool) -> impl Iterator<Item = &Extent> {
        self.extents()
            .iter()
            .filter(move |it| it.is_twin == is_twin)
    }

    /// Blocks in the log.
    pub fn log_blocks(&self) -> u32 {
        self.extents_of(false).map(|extent| extent.blocks).sum()
    }

    /// The log was planned with checksums in mind, or they take no more than a quarter of it.
    pub fn has_room_for_checksums(&self) -> bool {
        let (chunks, log) = (self.data_chunks(), self.log_blocks());
        let room = u64::from(self.limits.pages_in(log)) * u64::from(self.limits.page_bytes);
        let planned = self.limits.log_blocks_for(chunks, self.chunk_size);
        planned <= log.into() || chunks * self.chunk_size.blocks() * BYTES_PER_BLOCK <= room / 4
    }

    /// There is a place for a second copy of the ring and the log.
    #[inline]
    pub fn has_twins(&self) -> bool {
        self.extents().last().is_some_and(|it| it.is_twin)
    }

    fn block_in(&self, is_twin: bool, mut index: u64) -> Option<Sector> {
        for extent in self.extents_of(is_twin) {
            if index < extent.blocks.into() {
                return Some(Sector((extent.start + index) * BLOCK_SECTORS));
            }
            index -= u64::from(extent.blocks);
        }
        None
    }

    /// Where a slot of the log lies on the metadata device.
    pub fn log_sector(&self, slot: u32) -> Option<Sector> {
        self.block_in(false, slot.into())
    }

    /// The places of a block of the ring or the log: `first` itself, and then that of its twin if it
    /// has one. Neighbours in the ring, or in a group, have twins that are neighbours.
    pub fn copies_of(&self, first: Sector) -> impl Iterator<Item = Sector> {
        let block = first.0 / BLOCK_SECTORS;
        let ring = Extent::of_log(REDO_AT, self.limits.redo_blocks);
        let mut before = 0;
        let index = core::iter::once(&ring)
            .chain(self.extents_of(false))
            .find_map(|it| {
                before += u64::from(it.blocks);
                (it.start..it.end())
                    .contains(&block)
                    .then(|| before - (it.end() - block))
            });
        core::iter::once(first).chain(index.and_then(|index| self.block_in(true, index)))
    }

    /// Where the redo block with this address lies on the metadata device.
    pub fn redo_sector(&self, address: u64) -> Sector {
        Sector((REDO_AT + address % u64::from(self.limits.redo_blocks)) * BLOCK_SECTORS)
    }

    /// The data area, in order.
    pub fn data_runs(&self) -> impl Iterator<Item = Run> + '_ {
        let areas = if self.shared { self.extents().len() } else { 1 };
        (0..areas).filter_map(|index| {
            let blocks = self.chunk_size.blocks();
            let taken = if self.shared {
                self.extents[index].end()
            } else {
                1
            };
            let start = taken.next_multiple_of(ALIGN_BLOCKS) / blocks;
            let end = match self.extents().get(index + 1).filter(|_| self.shared) {
                Some(next) if self.has_twins() => self.data_end.0.min(next.start / blocks),
                next => next.map_or(self.data_end.0, |extent| extent.start / blocks),
            };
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
            out.u64(extent.start | (u64::from(extent.is_twin) * TWIN))
                .u32(extent.blocks);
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
            let start = fields.u64()?;
            *extent = Extent {
                start: start & !TWIN,
                blocks: fields.u32()?,
                is_twin: start & TWIN != 0,
            };
        }
        layout.is_sound().then_some(layout)
    }

    fn is_sound(&self) -> bool {
        if !self.limits.is_sound()
            || !(1..=MAX_EXTENTS).contains(&self.extent_count.into())
            || !(self.shared || self.has_twins() || self.extent_count == 1)
            || self.extents[0].is_twin
            || self.data_end.0 > MAX_CHUNKS
        {
            return false;
        }
        let mut end = REDO_AT + u64::from(self.limits.redo_blocks);
        // By whether they are twins: the blocks so far, less the ring's.
        let mut sums = [0, -i64::from(self.limits.redo_blocks)];
        for extent in self.extents() {
            let sum = &mut sums[usize::from(extent.is_twin)];
            *sum += i64::from(extent.blocks);
            if !(end..MAX_CHUNKS * ALIGN_BLOCKS).contains(&extent.start)
                || *sum < 0
                || *sum % i64::from(self.limits.group_blocks) != 0
            {
                return false;
            }
            end = extent.end();
        }
        let [log, twin] = sums;
        (self.limits.min_log_blocks()..=MAX_LOG_BLOCKS).contains(&log.unsigned_abs())
            && (if self.has_twins() {
                twin == log
            } else {
                twin < 0
            })
            && self.data_runs().all(|run| run.end() <= self.data_end)
            && self.data_chunks() >= MIN_DATA_CHUNKS
    }
}
