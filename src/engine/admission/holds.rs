// SPDX-License-Identifier: GPL-2.0

//! The part of the engine that I/O reaches without its lock: at its end, and at its start if its
//! way is known.

use core::sync::atomic::{
    AtomicBool, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};

use super::{cells::HoldCell, routes::Routes, WINDOWS_PER_HOLD};
use crate::{
    engine::{
        format::Superblock, memory::Allocator, metadata::LastWrites, Error, Hold, Op, Request,
        Route, Sector, Volume, MAX_IO_SECTORS,
    },
    host::{Array, Shared},
};

/// An origin with reserved ranges is divided into so many regions.
const REGIONS: u64 = 1 << 16;

/// Begins and ends I/O without the engine's lock.
pub struct Holds {
    /// By hold. The first stands for no hold, and is never taken.
    cells: Array<HoldCell>,
    pub(super) routes: Routes,
    last_writes: Shared<LastWrites>,
    /// There has been a request since the engine last looked.
    was_used: AtomicBool,
    is_reverting: AtomicBool,
    /// A bit for each region with a reserved range. Empty if the store is elsewhere.
    reserved_regions: Array<AtomicU64>,
    region_shift: u32,
}

impl Holds {
    pub(super) fn new(
        memory: &mut Allocator,
        holds: usize,
        disk: &Superblock,
        last_writes: Shared<LastWrites>,
    ) -> Result<Self, Error> {
        let words = u64::from(disk.has_reserved_ranges()) * REGIONS / 64;
        Ok(Self {
            cells: memory.array(holds + 1, |_| HoldCell::default())?,
            routes: Routes::new(memory, WINDOWS_PER_HOLD * holds, disk.layout.chunk_size)?,
            last_writes,
            was_used: AtomicBool::new(false),
            is_reverting: AtomicBool::new(true),
            reserved_regions: memory.array(words as usize, |_| AtomicU64::new(0))?,
            region_shift: (2 * (disk.origin_sectors / REGIONS).max(MAX_IO_SECTORS / 2)).ilog2(),
        })
    }

    /// The request can go straight to the origin device, and holds nothing. The host asks this
    /// of every request.
    #[inline]
    pub fn passes_by(&self, request: &Request) -> bool {
        let passes = match request.op {
            Op::Read => self.reserved_regions.is_empty() || !self.is_near_store(request.start),
            op => op == Op::Flush,
        };
        self.note_use();
        passes && request.volume == Volume::Origin && !self.is_reverting()
    }

    /// Where all of a request goes, if the engine has worked that out before. Otherwise the host
    /// releases the hold that it gets instead, and asks the engine.
    #[inline]
    pub fn known_route(&self, request: &Request) -> Result<Route, Hold> {
        let route = self.routes.take(request)?;
        if request.volume == Volume::Origin {
            self.last_writes.note(request.start);
        }
        Ok(route)
    }

    /// Ends a hold. True if somebody was waiting for that: the engine should be advanced.
    #[inline]
    pub fn release(&self, hold: Hold) -> bool {
        match hold.chunks {
            0 => hold.slot != 0 && self.cell(hold).release(),
            _ => self.routes.release(hold),
        }
    }

    /// The origin device holds the whole volume and nothing else, so every read passes by.
    pub fn origin_is_whole(&self) -> bool {
        self.reserved_regions.is_empty() && !self.is_reverting()
    }

    /// During a revert, a hidden clone stands in for a part of the origin device.
    #[inline]
    pub fn is_reverting(&self) -> bool {
        self.is_reverting.load(SeqCst)
    }

    pub(crate) fn set_reverting(&self, is_reverting: bool) {
        self.is_reverting.store(is_reverting, SeqCst);
    }

    #[inline]
    fn note_use(&self) {
        // Only looking leaves the cache line shared between processors.
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
    }

    pub(crate) fn take_note_of_use(&self) -> bool {
        self.was_used.load(Relaxed) && self.was_used.swap(false, Relaxed)
    }

    /// An origin that has grown goes round the regions again.
    #[inline]
    fn bit_of(&self, region: u64) -> Option<(&AtomicU64, u64)> {
        let word = self
            .reserved_regions
            .get((region % REGIONS / 64) as usize)?;
        Some((word, 1 << (region % 64)))
    }

    #[inline]
    fn is_near_store(&self, at: Sector) -> bool {
        let bit = self.bit_of(at.0 >> self.region_shift);
        bit.is_some_and(|(word, bit)| word.load(SeqCst) & bit != 0)
    }

    /// Keeps reads of these sectors from passing by.
    pub(crate) fn note_reserved(&self, start: Sector, end: Sector) {
        let regions = start.0 >> self.region_shift..end.0.div_ceil(1 << self.region_shift);
        for (word, bit) in regions
            .take(REGIONS as usize)
            .filter_map(|it| self.bit_of(it))
        {
            word.fetch_or(bit, SeqCst);
        }
    }

    #[inline]
    pub(super) fn cell(&self, hold: Hold) -> &HoldCell {
        &self.cells[usize::from(hold.slot)]
    }
}
