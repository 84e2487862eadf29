// SPDX-License-Identifier: GPL-2.0

//! The few numbers that change with nearly every commit, and so travel whole with each.

use super::{Layout, Reader, Writer};
use crate::engine::{Chunk, PageNo, StoreChunk, MAX_CHUNKS};

/// Above these bits, each of the two counts of chunks carries half of the index's root.
const COUNT_BITS: u32 = 48;

/// What happens when an origin write finds the store full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Snapshots that are not held are given up.
    Evict,
    /// The write waits for space, then fails.
    Refuse,
}

/// How a store behaves as it fills.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What a full store does.
    pub when_full: Policy,
    /// The store is low with less than this free.
    pub low_water_percent: u8,
    /// How long writes wait for space.
    pub wait_seconds: u16,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            when_full: Policy::Evict,
            low_water_percent: 20,
            wait_seconds: 60,
        }
    }
}

impl Settings {
    pub(crate) fn wait_ms(&self) -> u64 {
        u64::from(self.wait_seconds) * 1000
    }

    /// The settings are within their limits.
    pub fn is_sound(&self) -> bool {
        self.low_water_percent < 100 && self.wait_seconds <= 3600
    }
}

/// The B-trees of a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum TreeId {
    Exceptions,
    Free,
    References,
    Nodes,
    Snapshots,
    Index,
}

/// Roots and counters. Page numbers start at 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The highest page number given out.
    pub pages: u32,
    /// How many of those pages are free.
    pub free_pages: u32,
    /// The first free page; each names the next.
    pub first_free: Option<PageNo>,
    /// The root of each tree that has records, by [`TreeId`].
    pub roots: [Option<PageNo>; 6],
    /// Every store chunk from here on is free; below, the free tree says.
    pub high_water: StoreChunk,
    /// Store chunks in use.
    pub used_chunks: u64,
    /// The serial of the latest snapshot.
    pub serial: u64,
    /// During a revert, the origin device is whole below this chunk. It is kept here, so that a
    /// repair knows of the revert even if its clone is gone.
    pub revert_cursor: Option<Chunk>,
    /// How the store behaves as it fills.
    pub settings: Settings,
}

impl Summary {
    /// No store counts this far, so counting on from a lower serial cannot overflow.
    pub const SERIAL_END: u64 = 1 << 62;

    /// Bytes in an encoded summary.
    pub const SIZE: usize = 68;

    /// Pages that belong to a tree.
    pub fn used_pages(&self) -> u32 {
        self.pages - self.free_pages
    }

    /// This page number has been given out.
    #[inline]
    pub fn has_page(&self, page: PageNo) -> bool {
        page.0.wrapping_sub(1) < self.pages
    }

    pub(crate) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.pages).u32(self.free_pages);
        let [roots @ .., index] = self.roots.map(|page| page.unwrap_or_default().0);
        out.u32(self.first_free.unwrap_or_default().0);
        for root in roots {
            out.u32(root);
        }
        let [low, high] = [index & 0xffff, index >> 16].map(|half| u64::from(half) << COUNT_BITS);
        out.u64(self.high_water.0 | low)
            .u64(self.used_chunks | high)
            .u64(self.serial)
            .u64(self.revert_cursor.map_or(0, |cursor| cursor.0 + 1))
            .u8(self.settings.when_full as u8)
            .u8(self.settings.low_water_percent)
            .u16(self.settings.wait_seconds);
    }

    pub(crate) fn decode(fields: &mut Reader<'_>, layout: &Layout) -> Option<Self> {
        let (pages, free_pages) = (fields.u32()?, fields.u32()?);
        let page = |number| (number <= pages).then_some((number != 0).then_some(PageNo(number)));
        let first_free = page(fields.u32()?)?;
        let mut roots = [None; 6];
        let [others @ .., index] = &mut roots;
        for root in others {
            *root = page(fields.u32()?)?;
        }
        let counts = [fields.u64()?, fields.u64()?];
        let [low, high] = counts.map(|field| (field >> COUNT_BITS) as u32);
        *index = page(low | (high << 16))?;
        let [high_water, used_chunks] = counts.map(|field| field % (1 << COUNT_BITS));
        let summary = Self {
            pages,
            free_pages,
            first_free,
            roots,
            high_water: StoreChunk(high_water),
            used_chunks,
            serial: fields.u64()?,
            revert_cursor: fields.u64()?.checked_sub(1).map(Chunk),
            settings: Settings {
                when_full: fields.one_of(&[Policy::Evict, Policy::Refuse])?,
                low_water_percent: fields.u8()?,
                wait_seconds: fields.u16()?,
            },
        };
        let sound = free_pages <= pages
            && pages <= layout.log_blocks() / 2
            && summary.high_water.0 <= MAX_CHUNKS
            && summary.used_chunks <= layout.data_chunks()
            && summary.serial < Self::SERIAL_END
            && summary.revert_cursor <= Some(Chunk(MAX_CHUNKS))
            && summary.settings.is_sound();
        sound.then_some(summary)
    }
}
