// SPDX-License-Identifier: GPL-2.0

//! An origin that cannot be read where it is about to be overwritten.
//!
//! The copy is narrowed down to the chunks that fail. Writing is how a disk heals such a chunk, so
//! once the error has shown itself to be that chunk's, and not to pass, the snapshots lose the
//! chunk and the write goes ahead.

use super::{
    task::{Stage, Task, Work},
    Engine,
};
use crate::engine::{
    stall::{Stall, Step},
    Chunk, Device, Error, IoId, Sector, BLOCK_SECTORS,
};

/// A chunk is lost after this many failed reads, each followed by a good read elsewhere.
const STRIKES: u8 = 3;
/// The write fails after this many failed reads elsewhere: the whole disk is in trouble.
const MISSES: u8 = 4;
const REST_MS: u64 = 500;

/// What a task has learnt from failed reads.
#[derive(Clone, Copy)]
pub(super) struct Salvage {
    /// The most chunks to copy at once.
    most: u16,
    chunk: Chunk,
    strikes: u8,
    misses: u8,
}

impl Default for Salvage {
    fn default() -> Self {
        Self {
            most: u16::MAX,
            chunk: Chunk(0),
            strikes: 0,
            misses: 0,
        }
    }
}

impl Salvage {
    pub(super) fn most_chunks(&self) -> u64 {
        self.most.into()
    }
}

impl Engine {
    /// Goes on after the claimed chunks could not be read for the origin's readers.
    pub(super) fn salvage(&mut self, task: &mut Task) -> Step {
        self.note_fault(Error::OriginIo);
        self.streams.forget(task.first + task.chunks);
        if task.chunks > 1 {
            let own = self.chunk_size().chunk_after(task.end) - task.first;
            task.salvage.most = if own < task.chunks {
                own
            } else {
                task.chunks / 2
            } as u16;
            self.let_go(task);
            return Ok(());
        }
        if !matches!(task.work, Work::Request(_) | Work::Move) {
            return Err(Error::OriginIo.into());
        }
        if task.salvage.chunk != task.first {
            task.salvage = Salvage {
                most: 1,
                chunk: task.first,
                strikes: 0,
                misses: 0,
            };
        }
        // Far from the chunk, and from the last probe, since bad sectors come in clusters.
        let (size, round) = (
            self.journal.disk.origin_sectors,
            task.salvage.strikes + task.salvage.misses,
        );
        let distance = size / u64::from(STRIKES + MISSES + 1) * u64::from(round + 1);
        let chunk_size = self.chunk_size();
        let at = (chunk_size.start_of(task.first + 1).0 + distance) % size;
        let start = Sector(at - at % BLOCK_SECTORS);
        let range = (start, BLOCK_SECTORS.min(size - start.0));
        let probe = self
            .journal
            .bus
            .read(Device::Origin, range, task.buffer.payload());
        task.stage = Stage::Probing(probe);
        Ok(())
    }

    /// Judges the chunk by whether the read elsewhere worked.
    pub(super) fn judge_probe(&mut self, task: &mut Task, probe: IoId) -> Step {
        match self.journal.bus.take(probe).ok_or(Stall::Io(probe))? {
            Ok(()) => task.salvage.strikes += 1,
            Err(error) if task.salvage.misses + 1 == MISSES => return Err(error.into()),
            Err(_) => task.salvage.misses += 1,
        }
        if task.salvage.strikes >= STRIKES {
            (task.stage, task.salvage) = (Stage::WritingOff, Salvage::default());
            return Ok(());
        }
        self.let_go(task);
        Err(Stall::Until(self.now + REST_MS))
    }

    pub(super) fn write_off(&mut self, task: &mut Task) -> Step {
        self.editor(task.need).write_off(task.first)?;
        self.changed(task, 1, false);
        task.stage = Stage::Committing(self.journal.epoch());
        Ok(())
    }
}
