// SPDX-License-Identifier: GPL-2.0

//! The places of the origin that will be witnesses at the close.
//!
//! They are where a filesystem inside a partition or another wrapper shows its use: the blocks
//! written last, since filesystems end with their superblock, and landmarks that userspace found.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::{
    engine::{
        format::{Witness, MAX_WITNESSES},
        memory::{Allocator, Stack},
        Result, Sector, BLOCK_SECTORS,
    },
    host::{self, Array, Shared},
};

const LAST_WRITES: usize = 64;
/// The most landmarks that a store keeps.
pub const MAX_LANDMARKS: usize = MAX_WITNESSES - LAST_WRITES;

/// A ring that writes add to without the lock. It is read only once they have all ended.
pub(crate) struct LastWrites {
    starts: Array<AtomicU64>,
    count: AtomicUsize,
}

impl LastWrites {
    #[inline]
    pub(crate) fn note(&self, at: Sector) {
        self.starts[self.count.fetch_add(1, Relaxed) % LAST_WRITES].store(at.0, Relaxed);
    }

    fn oldest_first(&self) -> impl Iterator<Item = Sector> + '_ {
        let (newer, older) = self.starts.split_at(self.count.load(Relaxed) % LAST_WRITES);
        older.iter().chain(newer).map(|at| Sector(at.load(Relaxed)))
    }
}

pub(crate) struct Watchlist {
    pub(crate) last_writes: Shared<LastWrites>,
    landmarks: Stack<Sector>,
}

impl Watchlist {
    pub(crate) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            last_writes: host::share(LastWrites {
                starts: memory.array(LAST_WRITES, |_| AtomicU64::new(0))?,
                count: AtomicUsize::new(0),
            })?,
            landmarks: memory.stack(MAX_LANDMARKS, Sector(0))?,
        })
    }

    pub(crate) fn add_landmark(&mut self, at: Sector) {
        let known = self.landmarks.iter().position(|&it| it == at);
        if let Some(index) = known.or((self.landmarks.room() == 0).then_some(0)) {
            self.landmarks.remove(index);
        }
        self.landmarks.push(at);
    }

    /// Takes over the witnesses of the last close, which were listed in the order of `places`.
    pub(crate) fn inherit(&mut self, witnesses: &[Witness]) {
        let (older, newer) = witnesses.split_at(witnesses.len().saturating_sub(LAST_WRITES));
        self.landmarks.clear();
        older.iter().for_each(|it| self.landmarks.push(it.start));
        newer.iter().for_each(|it| self.last_writes.note(it.start));
    }

    pub(crate) fn places(&self) -> impl Iterator<Item = Sector> + '_ {
        let places = (self.landmarks.iter().copied()).chain(self.last_writes.oldest_first());
        places.map(|at| Sector(at.0 - at.0 % BLOCK_SECTORS))
    }
}
