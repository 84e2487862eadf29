// SPDX-License-Identifier: GPL-2.0

//! The places of the origin that will be witnesses at the close.
//!
//! They are where a filesystem inside a partition or another wrapper shows its use: the blocks
//! written last, since filesystems end with their superblock, and landmarks that userspace found.

use crate::{
    engine::{
        format::{Witness, MAX_WITNESSES},
        memory::{Allocator, Stack},
        Result, Sector, BLOCK_SECTORS,
    },
    host::Array,
};

const LAST_WRITES: usize = 64;
/// The most landmarks that a store keeps.
pub const MAX_LANDMARKS: usize = MAX_WITNESSES - LAST_WRITES;

pub(crate) struct Watchlist {
    last_writes: Array<Sector>,
    writes: usize,
    landmarks: Stack<Sector>,
}

impl Watchlist {
    pub(crate) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            last_writes: memory.filled(LAST_WRITES, Sector(0))?,
            writes: 0,
            landmarks: memory.stack(MAX_LANDMARKS, Sector(0))?,
        })
    }

    #[inline]
    pub(crate) fn note_write(&mut self, at: Sector) {
        self.last_writes[self.writes] = at;
        self.writes = (self.writes + 1) % LAST_WRITES;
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
        newer.iter().for_each(|it| self.note_write(it.start));
    }

    pub(crate) fn places(&self) -> impl Iterator<Item = Sector> + '_ {
        let (newer, older) = self.last_writes.split_at(self.writes);
        let places = self.landmarks.iter().chain(older).chain(newer);
        places.map(|at| Sector(at.0 - at.0 % BLOCK_SECTORS))
    }
}
