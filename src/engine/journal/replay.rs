// SPDX-License-Identifier: GPL-2.0

//! Replay: brings the cache from the newest checkpoint up to the last commit. It writes nothing.
//!
//! It reads the redo ring once to find the last whole commit, checks that commit's copies, and
//! reads the commits again to apply them. The ring's size bounds the work.

use super::{
    io_pool::Buffer,
    redo::Record,
    scan::{commit_of, CommitScan, Copies, CopyCheck},
    Journal,
};
use crate::engine::{
    format::Header,
    require,
    stall::{Stall, Step},
    Device, Error, IoId,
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
}

/// How far a replay has come.
#[derive(Default)]
pub(crate) struct Replay {
    phase: Phase,
    /// The next block to read, counted from the checkpoint's first.
    next: u64,
    /// The read in flight, and its length in blocks.
    read: Option<(IoId, u64)>,
    /// Blocks before this are read one at a time, to tell which of them fails.
    careful_until: u64,
    commits: CommitScan,
    /// The block after the last commit that counts.
    end: u64,
    /// How far the records in the journal's staging area have been dealt with.
    offset: usize,
    copies: CopyCheck,
    buffer: Buffer,
}

impl Journal {
    pub(crate) fn replay(&mut self, replay: &mut Replay) -> Step {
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

    /// Reads some blocks from `replay.next` on into the redo buffer; says how many, and if it worked.
    fn read_redo(&mut self, replay: &mut Replay, most: u64) -> Step<(u64, bool)> {
        let (io, blocks) = *replay.read.get_or_insert_with(|| {
            let address = self.disk.checkpoint.redo_start + replay.next;
            let longest = self.layout().limits.commit_blocks() as u64;
            let blocks = self.before_wrap(address, most.min(longest));
            let start = self.layout().redo_sector(address);
            (self.io.read_blocks(start, blocks, self.redo_buffer), blocks)
        });
        let ok = self.io.take(io).ok_or(Stall::Io(io))?.is_ok();
        replay.read = None;
        Ok((blocks, ok))
    }

    fn scan(&mut self, replay: &mut Replay) -> Step {
        let ring = u64::from(self.layout().limits.redo_blocks);
        while replay.next < ring {
            let careful = replay.next < replay.careful_until;
            let (blocks, ok) =
                self.read_redo(replay, if careful { 1 } else { ring - replay.next })?;
            if !ok && !careful {
                replay.careful_until = replay.next + blocks;
                continue;
            }
            for index in 0..blocks {
                let block = ok.then(|| self.io.blocks.get(self.redo_buffer + index as usize));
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
            let (blocks, ok) = self.read_redo(replay, replay.end - replay.next)?;
            require(ok, Error::MetadataIo)?;
            let left = self.staged.len() - replay.offset;
            self.staged.copy_within(replay.offset.., 0);
            self.staged.truncate(left);
            replay.offset = 0;
            for index in 0..blocks {
                let block = self.io.blocks.get(self.redo_buffer + index as usize);
                commit_of(&self.disk, replay.next, block)?.ok_or(Error::DamagedJournal)?;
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
            let io = match replay.read {
                Some((io, _)) => io,
                None => {
                    self.io.return_buffer(&mut replay.buffer);
                    replay.buffer = self.io.borrow_buffer(blocks).ok_or(Error::NoMemory)?;
                    let range = run.range(chunk_size);
                    self.io.read(Device::Data, range, replay.buffer)
                }
            };
            replay.read = Some((io, blocks));
            self.io.outcome(io)?;
            replay.read = None;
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
                Record::Copy(..) => {}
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
