// SPDX-License-Identifier: GPL-2.0

//! Replay: brings the cache from the newest checkpoint up to the last commit. It writes nothing.
//!
//! It reads the redo ring once to find the last whole commit, checks that commit's copies, and
//! reads the commits again to apply them. The ring's size bounds the work.

use core::ops::Range;

use super::{
    io_pool::Buffer,
    redo::Record,
    scan::{commit_of, CommitScan, Copies, CopyCheck},
    Journal, Writes,
};
use crate::engine::{
    format::{BlockType, Feature, Header, Run},
    require,
    stall::{Stall, Step},
    Chunk, Device, Error, IoId,
};

/// How many records ahead of a missing page the other pages are fetched.
const PREFETCH_RECORDS: usize = 128;
const RECORDS_PER_TURN: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Scanning,
    Verifying,
    Applying,
    /// It is over, and the last commit is being staged again for its copies.
    Restaging,
    Listing,
}

/// How far a replay has come.
#[derive(Default)]
pub(super) struct Replay {
    phase: Phase,
    /// The next block to read, counted from the checkpoint's first.
    next: u64,
    /// The reads of the ring's copies that are in flight, and their length in blocks.
    reads: Option<(Writes, u64)>,
    copy_read: Option<IoId>,
    /// These blocks are read one at a time, to tell which of them fails.
    careful: Range<u64>,
    commits: CommitScan,
    /// The block after the last commit that counts.
    end: u64,
    /// How far the records in the journal's staging area have been dealt with.
    offset: usize,
    copies: CopyCheck,
    buffer: Buffer,
}

impl Journal {
    pub(crate) fn replay(&mut self) -> Step {
        self.with_replay(Self::advance_replay)
    }

    /// The next copy of the last commit that is not known to have reached the disk, and the chunk
    /// that it is from. This is for after the replay, and before the start.
    pub(crate) fn next_unproven_copy(&mut self) -> Step<Option<(Run, Chunk)>> {
        self.with_replay(Self::list_last_commit)
    }

    fn with_replay<T>(&mut self, step: fn(&mut Self, &mut Replay) -> T) -> T {
        let mut replay = core::mem::take(&mut *self.replay);
        let result = step(self, &mut replay);
        *self.replay = replay;
        result
    }

    fn advance_replay(&mut self, replay: &mut Replay) -> Step {
        if self.disk.open_on.is_none() {
            return Ok(());
        }
        if replay.phase == Phase::Scanning {
            self.scan(replay)?;
            let last = replay.commits.last();
            (replay.phase, replay.next, replay.end) = (Phase::Verifying, last.start, last.end);
        }
        if replay.phase == Phase::Verifying {
            self.stage_commits(replay)?;
            if !self.copies_arrived(replay)? {
                replay.end = replay.commits.last().start;
            }
            self.io.return_buffer(&mut replay.buffer);
            self.staged.clear();
            (replay.phase, replay.next) = (Phase::Applying, 0);
        }
        loop {
            self.apply_records(replay)?;
            if replay.next == replay.end {
                return Ok(());
            }
            self.stage_commits(replay)?;
        }
    }

    fn list_last_commit(&mut self, replay: &mut Replay) -> Step<Option<(Run, Chunk)>> {
        if replay.phase == Phase::Applying {
            self.staged.clear();
            (replay.phase, replay.next, replay.offset) =
                (Phase::Restaging, replay.commits.last().start, 0);
        }
        if replay.phase == Phase::Restaging {
            self.stage_commits(replay)?;
            replay.phase = Phase::Listing;
        }
        let records = self
            .staged
            .get(replay.offset..)
            .filter(|_| replay.phase == Phase::Listing);
        let mut records = records.unwrap_or_default();
        while let Some((record, len)) = Record::decode(records, self.layout()) {
            (records, replay.offset) = (&records[len..], replay.offset + len);
            if let Record::Unproven(run, from) = record {
                return Ok(Some((run, from)));
            }
        }
        Ok(None)
    }

    /// Reads some blocks from `replay.next` on into the redo buffer, each from a copy that has it.
    /// Says how many, and for each copy whether it could be read.
    fn read_redo(&mut self, replay: &mut Replay, most: u64) -> Step<(u64, [bool; 2])> {
        let address = self.disk.checkpoint.redo_start + replay.next;
        loop {
            let most = if replay.careful.contains(&replay.next) {
                1
            } else {
                most
            };
            let (ios, blocks) = *replay
                .reads
                .get_or_insert_with(|| self.start_reads(address, most));
            if let Some(io) = ios.into_iter().flatten().find(|&io| !self.io.is_done(io)) {
                return Err(Stall::Io(io));
            }
            replay.reads = None;
            let outcomes = ios.map(|io| io.and_then(|io| self.io.take(io)));
            if blocks > 1 && outcomes.iter().flatten().any(Result::is_err) {
                replay.careful = replay.next..replay.next + blocks;
                continue;
            }
            let is_read = outcomes.map(|outcome| outcome == Some(Ok(())));
            if !is_read[0] {
                self.io.blocks.get_mut(self.redo_buffer).fill(0);
            }
            for index in (0..blocks).filter(|_| is_read[1]) {
                let [first, twin] =
                    [self.redo_buffer, self.spare_buffer].map(|it| it + index as usize);
                let is_sound = |block| {
                    let block = self.io.blocks.get(block);
                    Header::expect(block, BlockType::Redo, self.disk.store, address + index)
                        .is_some()
                };
                if !is_sound(first) {
                    self.io.blocks.copy(twin, first);
                    // Only the last commit can be torn. The next checkpoint replaces the others.
                    let was_whole = replay.next + index < replay.commits.last().start;
                    self.count_repairs((was_whole && replay.phase == Phase::Applying).into());
                }
            }
            return Ok((blocks, is_read));
        }
    }

    fn start_reads(&mut self, address: u64, most: u64) -> (Writes, u64) {
        let layout = &self.disk.layout;
        let longest = match layout.has_twins() {
            true => layout
                .limits
                .commit_blocks()
                .min(2 * layout.limits.group_blocks as usize),
            false => layout.limits.commit_blocks(),
        };
        let blocks = self.before_wrap(address, most.min(longest as u64));
        let mut copies = layout.copies_of(layout.redo_sector(address));
        let buffers = [self.redo_buffer, self.spare_buffer];
        let ios = buffers.map(|into| {
            copies
                .next()
                .map(|at| self.io.read_blocks(at, blocks, into))
        });
        (ios, blocks)
    }

    fn scan(&mut self, replay: &mut Replay) -> Step {
        let ring = u64::from(self.layout().limits.redo_blocks);
        while replay.next < ring {
            let (blocks, [first, twin]) = self.read_redo(replay, ring - replay.next)?;
            // A commit counts only once both copies have it, so either can tell that it is missing.
            let is_read = first || (twin && self.disk.features.has(Feature::Duplicates));
            for index in 0..blocks {
                let block = is_read.then(|| self.io.blocks.get(self.redo_buffer + index as usize));
                replay.commits.add(&self.disk, replay.next + index, block)?;
            }
            replay.next += blocks;
        }
        Ok(())
    }

    /// Adds the records of the next blocks to the staging area: all of them while verifying, else
    /// as many as fit after those already dealt with are dropped.
    fn stage_commits(&mut self, replay: &mut Replay) -> Step {
        while replay.next < replay.end {
            let (blocks, is_read) = self.read_redo(replay, replay.end - replay.next)?;
            let missing = match is_read == [true, self.layout().has_twins()] {
                true => Error::DamagedJournal,
                false => Error::MetadataIo,
            };
            let left = self.staged.len() - replay.offset;
            self.staged.copy_within(replay.offset.., 0);
            self.staged.truncate(left);
            replay.offset = 0;
            for index in 0..blocks {
                let block = self.io.blocks.get(self.redo_buffer + index as usize);
                commit_of(&self.disk, replay.next, block)?.ok_or(missing)?;
                let body = Header::body(block);
                match self.staged.extend(body.len()) {
                    Some(room) => room.copy_from_slice(body),
                    None if index == 0 => return Err(Error::DamagedJournal.into()),
                    None => break,
                }
                replay.next += 1;
            }
            if replay.phase == Phase::Applying {
                break;
            }
        }
        Ok(())
    }

    /// Whether every copy that the staged commit vouches for reached the disk.
    fn copies_arrived(&mut self, replay: &mut Replay) -> Step<bool> {
        let chunk_size = self.layout().chunk_size;
        loop {
            let run = match replay.copies.advance(&self.staged, self.layout())? {
                Copies::Unread(run) => run,
                Copies::Arrived => return Ok(true),
                Copies::Missing => return Ok(false),
            };
            let blocks = run.chunks * chunk_size.blocks();
            let io = match replay.copy_read {
                Some(io) => io,
                None => {
                    self.io.return_buffer(&mut replay.buffer);
                    replay.buffer = self.io.borrow_buffer(blocks).ok_or(Error::NoMemory)?;
                    let range = run.range(chunk_size);
                    self.io.read(Device::Data, range, replay.buffer)
                }
            };
            replay.copy_read = Some(io);
            self.io.outcome(io)?;
            replay.copy_read = None;
            for block in self.io.blocks_in(replay.buffer) {
                replay.copies.add(self.io.blocks.get(block));
            }
        }
    }

    /// Applies the staged records. One may be cut short if more blocks are to come.
    fn apply_records(&mut self, replay: &mut Replay) -> Step {
        let limit = self.disk.checkpoint.replay_pages as usize;
        let page_bytes = self.page_bytes();
        for _ in 0..RECORDS_PER_TURN {
            let Some((record, len)) = Record::decode(&self.staged[replay.offset..], self.layout())
            else {
                let whole = replay.offset == self.staged.len() || replay.next < replay.end;
                return Ok(require(whole, Error::DamagedJournal)?);
            };
            match record {
                Record::Summary(summary) => self.summary = summary,
                Record::Copy(..) | Record::Unproven(..) => {}
                Record::Fresh(page) => {
                    require(!self.summary.has_page(page), Error::DamagedJournal)?;
                    self.fresh_frame_for(page, limit)?
                        .ok_or(Error::DamagedJournal)?;
                }
                Record::Splice(splice, bytes) => {
                    let inserted = replay.offset + len - bytes.len()..replay.offset + len;
                    let frame = self.dirty_frame_of(splice.page, limit);
                    let frame = frame.inspect_err(|&stall| {
                        self.read_ahead(stall, |journal| journal.prefetch_from(replay.offset))
                    })?;
                    let block = self.io.blocks.get_mut(frame.ok_or(Error::DamagedJournal)?);
                    let applied = splice.apply(block, &self.staged[inserted], page_bytes);
                    applied.ok_or(Error::DamagedJournal)?;
                }
            }
            replay.offset += len;
        }
        Err(Stall::Yield)
    }

    fn prefetch_from(&mut self, mut offset: usize) {
        for _ in 0..PREFETCH_RECORDS {
            let Some((record, len)) = Record::decode(&self.staged[offset..], self.layout()) else {
                return;
            };
            if let Record::Splice(splice, _) = record {
                let _ = self.frame_of(splice.page);
            }
            offset += len;
        }
    }
}
