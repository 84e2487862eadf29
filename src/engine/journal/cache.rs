// SPDX-License-Identifier: GPL-2.0

//! The cache of pages and map blocks. Frame `n` is block `n` of the engine's memory.
//!
//! Only a checkpoint writes pages, so a changed page stays cached until one has taken it.

use super::{index::Index, Journal};
use crate::{
    engine::{
        format::{BlockType, Header, Position},
        memory::{Allocator, Stack},
        require,
        stall::{Stall, Step},
        Error, IoId, PageNo, Result, Sector,
    },
    host::Array,
};

/// The most reads in flight.
pub(crate) const MAX_LOADS: usize = 128;
const READ_TRIES: u8 = 3;

/// What a frame holds.
#[derive(Clone, Copy)]
pub(super) enum Key {
    Page(PageNo),
    Map(Position),
}

impl Key {
    #[inline]
    pub(super) fn raw(self) -> u64 {
        match self {
            Self::Page(page) => page.0.into(),
            Self::Map(group) => (1 << 63) | group.address(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)] // One comparison then tells whether it can be read.
pub(super) enum Frame {
    /// As on disk, or unused.
    Clean,
    Dirty,
    /// Belongs to the checkpoint under way. A change goes to a copy.
    Frozen,
    Loading,
    /// Kept until somebody has been told, so that each failure ends at least one wait.
    Failed(Error),
}

/// A block to read, and what it must turn out to be.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub(super) key: Key,
    pub(super) position: Position,
    /// A page's checksum, from its node.
    pub(super) checksum: u32,
}

#[derive(Clone, Copy)]
struct Load {
    wanted: Wanted,
    frame: usize,
    io: IoId,
    tries: u8,
    /// The copy that is being read, and those that are known to be bad or do not exist.
    copy: u8,
    is_bad: [bool; 2],
    /// Nobody is told if it fails.
    is_guess: bool,
}

/// A page that the next checkpoint will write, or this one is writing.
#[derive(Clone, Copy, Default)]
pub(super) struct Changed {
    pub(super) page: PageNo,
    pub(super) frame: u32,
}

pub(super) struct Cache {
    pub(super) index: Index,
    pub(super) frames: Array<Frame>,
    pub(super) dirty: Stack<Changed>,
    loads: Stack<Load>,
    /// Reads are made on a guess, and this frame's was the latest that was not.
    is_guessing: bool,
    last_miss: Option<u32>,
    pub(super) hits: u64,
    pub(super) misses: u64,
}

impl Cache {
    #[inline(never)] // Keeps the kernel's stack frames small.
    pub(super) fn new(
        memory: &mut Allocator,
        frames: usize,
        dirty: usize,
        loads: usize,
    ) -> Result<Self> {
        let filler = Load {
            wanted: Wanted {
                key: Key::Page(PageNo(0)),
                position: Position::default(),
                checksum: 0,
            },
            frame: 0,
            io: IoId(0),
            tries: 0,
            copy: 0,
            is_bad: [false; 2],
            is_guess: false,
        };
        Ok(Self {
            index: Index::new(memory, frames)?,
            frames: memory.filled(frames, Frame::Clean)?,
            dirty: memory.stack(dirty, Changed::default())?,
            loads: memory.stack(loads, filler)?,
            is_guessing: false,
            last_miss: None,
            hits: 0,
            misses: 0,
        })
    }

    /// The frame that holds `key`, if it is cached.
    #[inline(always)]
    pub(super) fn find(&mut self, key: Key) -> Step<Option<usize>> {
        let Some(frame) = self.index.find(key.raw()) else {
            return Ok(None);
        };
        match self.frames[frame] {
            Frame::Clean | Frame::Dirty | Frame::Frozen => Ok(Some(frame)),
            Frame::Loading | Frame::Failed(_) => Err(self.await_load(frame)),
        }
    }

    #[cold]
    fn await_load(&mut self, frame: usize) -> Stall {
        match self.frames[frame] {
            Frame::Failed(_) if self.is_guessing => Stall::Retry,
            Frame::Failed(error) => {
                self.release(frame);
                error.into()
            }
            _ => Stall::Frame(frame as u32),
        }
    }

    /// Empties a frame that nobody needs.
    pub(super) fn vacate(&mut self) -> Step<usize> {
        let frames = &self.frames;
        let may_go = |frame: usize| matches!(frames[frame], Frame::Clean | Frame::Failed(_));
        let frame = self.index.victim(may_go).ok_or(Stall::Retry)?;
        self.release(frame);
        Ok(frame)
    }

    pub(super) fn occupy(&mut self, frame: usize, key: Key, state: Frame) {
        self.index.assign(frame, key.raw());
        self.frames[frame] = state;
    }

    #[inline(never)]
    pub(super) fn release(&mut self, frame: usize) {
        self.index.forget(frame);
        self.frames[frame] = Frame::Clean;
    }
}

impl Journal {
    /// The frame that holds a page.
    #[inline(always)]
    pub(super) fn frame_of(&mut self, page: PageNo) -> Step<usize> {
        match self.cache.find(Key::Page(page))? {
            Some(frame) => {
                self.cache.hits = self.cache.hits.wrapping_add(1);
                Ok(frame)
            }
            None => Err(self.fetch_page(page)),
        }
    }

    #[cold]
    fn fetch_page(&mut self, page: PageNo) -> Stall {
        match self.locate(page) {
            Ok(Some(wanted)) => self.fetch(wanted),
            Ok(None) => Error::DamagedMap.into(),
            Err(stall) => stall,
        }
    }

    /// Starts reading a block, and says what to wait for.
    pub(super) fn fetch(&mut self, wanted: Wanted) -> Stall {
        let is_guess = self.cache.is_guessing;
        if !self.may_read || (is_guess && !self.may_guess()) {
            return Stall::Retry;
        }
        if self.cache.loads.room() == 0 {
            return Stall::Frame(self.cache.loads[0].frame as u32);
        }
        let started = self.cache.vacate().and_then(|frame| {
            let io = self.read_log(wanted.position, 0, frame)?;
            self.cache.occupy(frame, wanted.key, Frame::Loading);
            self.cache.misses += u64::from(matches!(wanted.key, Key::Page(_)));
            self.cache.loads.push(Load {
                wanted,
                frame,
                io,
                tries: 1,
                copy: 0,
                is_bad: [false, !self.layout().has_twins()],
                is_guess,
            });
            self.cache.last_miss = (!is_guess).then_some(frame as u32);
            Ok(Stall::Frame(frame as u32))
        });
        started.unwrap_or_else(|stall| stall)
    }

    /// The most blocks that are worth asking for in [`Self::read_ahead`].
    pub(crate) fn most_guesses(&self) -> usize {
        (self.cache.loads.len() + self.cache.loads.room()) / 2
    }

    /// Guesses leave half of the reads to those who wait.
    pub(crate) fn may_guess(&self) -> bool {
        self.cache.loads.len() < self.most_guesses()
    }

    /// If `stall` is for a read that has only just begun, lets `look` ask for the blocks that will
    /// be needed next, so that they come in the same trip to the disk.
    pub(crate) fn read_ahead(&mut self, stall: Stall, look: impl FnOnce(&mut Self)) {
        if self.cache.last_miss.take().map(Stall::Frame) == Some(stall) {
            self.cache.is_guessing = true;
            look(self);
            self.cache.is_guessing = false;
        }
    }

    pub(super) fn log_sector(&self, position: Position) -> Result<Sector> {
        let sector = self.layout().log_sector(position.slot);
        sector.ok_or(Error::DamagedMap)
    }

    fn read_log(&mut self, position: Position, copy: u8, frame: usize) -> Result<IoId> {
        let start = self
            .copy_at(position, copy.into())
            .ok_or(Error::DamagedMap)?;
        Ok(self.io.read_blocks(start, 1, frame))
    }

    /// Takes in the reads that have ended.
    pub(super) fn finish_loads(&mut self) {
        for index in (0..self.cache.loads.len()).rev() {
            let mut load = self.cache.loads[index];
            let mut verdict = match self.io.take(load.io) {
                None => continue,
                Some(read) => read.and_then(|()| self.verify(load)),
            };
            if let Err(error) = verdict {
                load.is_bad[usize::from(load.copy)] |= error != Error::MetadataIo;
                if let Some(again) = self.try_again(load) {
                    self.cache.loads[index] = again;
                    continue;
                }
                if load.is_bad != [true; 2] {
                    verdict = Err(Error::MetadataIo);
                }
            } else if load.copy == 1 {
                self.mender
                    .add(load.wanted.position.group(&self.disk.layout));
            }
            match verdict {
                Ok(()) => self.cache.frames[load.frame] = Frame::Clean,
                // By the time that somebody needs the block, the disk may work again.
                Err(_) if load.is_guess => self.cache.release(load.frame),
                Err(error) => self.cache.frames[load.frame] = Frame::Failed(error),
            }
            self.cache.loads.swap_remove(index);
        }
    }

    /// The copies take turns, since a disk can spend long on a sector that it cannot read.
    fn try_again(&mut self, load: Load) -> Option<Load> {
        let most = READ_TRIES << u8::from(self.layout().has_twins());
        let may_try = |&copy: &u8| !load.is_bad[usize::from(copy)] && load.tries < most;
        let copy = [load.copy ^ 1, load.copy]
            .into_iter()
            .find(may_try)
            .filter(|_| !load.is_guess)?;
        let io = self.read_log(load.wanted.position, copy, load.frame).ok()?;
        Some(Load {
            io,
            copy,
            tries: load.tries + 1,
            ..load
        })
    }

    fn verify(&self, Load { wanted, frame, .. }: Load) -> Result {
        let block = self.io.blocks.get(frame);
        let header = |kind| Header::expect(block, kind, self.disk.store, wanted.position.address());
        match wanted.key {
            Key::Map(_) => header(BlockType::Map).map(drop).ok_or(Error::DamagedMap),
            Key::Page(page) => header(BlockType::Page)
                .filter(|it| it.is_version(block, page, wanted.checksum, &self.layout().limits))
                .map(drop)
                .ok_or(Error::DamagedPage),
        }
    }

    pub(crate) fn is_loading(&self, frame: u32) -> bool {
        self.cache.frames[frame as usize] == Frame::Loading
    }

    /// The frame in which a page may be changed, while fewer than `limit` pages are.
    pub(super) fn dirty_frame_of(&mut self, page: PageNo, limit: usize) -> Step<Option<usize>> {
        let mut frame = self.frame_of(page)?;
        match self.cache.frames[frame] {
            Frame::Dirty => return Ok(Some(frame)),
            _ if self.cache.dirty.len() >= limit => return Ok(None),
            Frame::Frozen => {
                let copy = self.cache.vacate()?;
                self.io.blocks.copy(frame, copy);
                self.cache.index.forget(frame);
                frame = copy;
            }
            _ => {}
        }
        self.mark_dirty(page, frame);
        Ok(Some(frame))
    }

    /// The frame for a page with a new number, which is empty and on no disk.
    pub(super) fn fresh_frame_for(&mut self, page: PageNo, limit: usize) -> Step<Option<usize>> {
        if self.cache.dirty.len() >= limit {
            return Ok(None);
        }
        let cached = self.cache.find(Key::Page(page))?;
        require(cached.is_none(), Error::DamagedPage)?;
        let frame = self.cache.vacate()?;
        Header::resize(self.io.blocks.get_mut(frame), 0);
        self.mark_dirty(page, frame);
        Ok(Some(frame))
    }

    fn mark_dirty(&mut self, page: PageNo, frame: usize) {
        self.cache.occupy(frame, Key::Page(page), Frame::Dirty);
        let frame = frame as u32;
        self.cache.dirty.push(Changed { page, frame });
    }
}
