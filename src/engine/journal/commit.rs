// SPDX-License-Identifier: GPL-2.0

//! Commits. Changes gather in the open epoch while at most one earlier epoch is being written.
//!
//! A commit first flushes the data device if its entries name data that was written earlier. It
//! then writes its redo blocks and its copies side by side, all with FUA. A power cut can keep the
//! blocks without the copies, so replay checks the last commit's copies against their digests.
//! Any later commit proves the earlier ones, which are then *confirmed*. A commit with a large
//! copy writes its blocks last instead, since checking that would cost more than a trip to the disk.
//!
//! An epoch whose blocks do not fit the ring, or fail to write, is made durable by a checkpoint
//! instead. Until then no later block is written, so that the ring never has a gap. A flush or a
//! copy that fails is tried again.

use super::{
    health::Activity,
    io_pool::{Buffer, IoPool, MAX_IO_BLOCKS},
    redo::Record,
    Journal, Mode, Writes,
};
use crate::engine::{
    format::{BlockType, Header, Run, BODY_SIZE},
    memory::{Allocator, Stack},
    stall::{Stall, Step},
    Device, Epoch, IoId, Result, BLOCK_SECTORS,
};

/// The most writes of copies in a commit; neighbours share one.
pub(crate) const MAX_COPY_WRITES: usize = 256;
/// Changes that nobody waits for are committed, and copies confirmed, after this long.
const LINGER_MS: u64 = 1000;

#[derive(Clone, Copy, Default)]
struct CopyWrite {
    run: Run,
    buffer: Buffer,
    io: Option<IoId>,
}

#[derive(Clone, Copy)]
enum Stage {
    Idle,
    /// None while it rests after a failure.
    Flushing(Option<IoId>),
    Writing,
    /// Some copies have failed, and are to be written again.
    Resting,
}

pub(super) struct Commits {
    open: Epoch,
    pub(super) durable: Epoch,
    pub(super) confirmed: Epoch,
    /// Up to this epoch, the data that entries name is on stable storage.
    pub(super) data_durable: Epoch,
    wanted: Epoch,
    wants_confirmation: bool,
    changed: bool,
    transactions: u64,
    needs_flush: bool,
    copies_go_first: bool,
    lingering_since: Option<u64>,
    open_copies: Stack<CopyWrite>,
    /// The address of the next redo block.
    pub(super) next_address: u64,

    stage: Stage,
    /// Those that have yet to reach the disk.
    sealed_copies: Stack<CopyWrite>,
    sealed_has_copies: bool,
    /// Its blocks are yet to be written, once all its copies have been.
    blocks_are_held_back: bool,
    /// How many redo blocks the sealed epoch has; none if it is left to a checkpoint.
    sealed_blocks: Option<u64>,
    block_writes: [Writes; 2],
}

impl Commits {
    pub(super) fn new(memory: &mut Allocator, next_address: u64) -> Result<Self> {
        Ok(Self {
            open: Epoch(1),
            durable: Epoch(0),
            confirmed: Epoch(0),
            data_durable: Epoch(0),
            wanted: Epoch(0),
            wants_confirmation: false,
            changed: false,
            transactions: 0,
            // Replay may have accepted data that only a disk's cache holds.
            needs_flush: true,
            copies_go_first: false,
            lingering_since: None,
            open_copies: memory.stack(MAX_COPY_WRITES, CopyWrite::default())?,
            next_address,
            stage: Stage::Idle,
            sealed_copies: memory.stack(MAX_COPY_WRITES, CopyWrite::default())?,
            sealed_has_copies: false,
            blocks_are_held_back: false,
            sealed_blocks: None,
            block_writes: Default::default(),
        })
    }

    pub(super) fn note_change(&mut self) {
        self.changed = true;
        self.transactions += 1;
    }

    pub(super) fn has_room_for_copy(&self) -> bool {
        self.open_copies.room() > 0
    }

    fn sealed(&self) -> Epoch {
        Epoch(self.open.0 - 1)
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }

    /// The sealed epoch is waiting for a checkpoint to make it durable.
    pub(super) fn has_gap(&self) -> bool {
        self.is_idle() && self.durable < self.sealed()
    }
}

impl Journal {
    /// The epoch that changes made now belong to.
    #[inline]
    pub(crate) fn epoch(&self) -> Epoch {
        self.commits.open
    }

    #[inline]
    pub(crate) fn durable(&self) -> Epoch {
        self.commits.durable
    }

    /// The open epoch has something to commit.
    pub(crate) fn has_changes(&self) -> bool {
        self.commits.changed
    }

    /// How many transactions there have been since the store was opened.
    pub(crate) fn changes(&self) -> u64 {
        self.commits.transactions
    }

    pub(crate) fn confirmed(&self) -> Epoch {
        self.commits.confirmed
    }

    pub(crate) fn want_commit(&mut self, epoch: Epoch) {
        self.commits.wanted = self.commits.wanted.max(epoch);
    }

    /// Succeeds once `epoch` is durable.
    #[inline]
    pub(crate) fn await_durable(&mut self, epoch: Epoch) -> Step {
        if epoch <= self.commits.durable {
            return Ok(());
        }
        self.check_writable()?;
        self.want_commit(epoch);
        Err(Stall::Commit(epoch))
    }

    /// Succeeds once replay would no longer check the copies of `epoch`.
    #[inline]
    pub(crate) fn await_confirmed(&mut self, epoch: Epoch) -> Step {
        if epoch <= self.commits.confirmed {
            return Ok(());
        }
        self.await_durable(epoch)?;
        self.commits.wants_confirmation = true;
        self.await_durable(self.epoch())
    }

    /// Has the data device flushed before the open epoch is committed; returns that epoch.
    pub(crate) fn flush_data_first(&mut self) -> Epoch {
        self.commits.needs_flush = true;
        self.epoch()
    }

    /// Has the open epoch committed so that both disks must answer, and returns it.
    pub(crate) fn probe(&mut self) -> Epoch {
        self.commits.wants_confirmation = true;
        self.want_commit(self.epoch());
        self.flush_data_first()
    }

    /// Has the open epoch's commit write its copies before its blocks.
    pub(crate) fn send_copies_first(&mut self) {
        self.commits.copies_go_first = true;
    }

    /// Whether the open epoch's commit will write a copy of so many blocks before its own.
    pub(super) fn sends_copy_first(&mut self, blocks: u64) -> bool {
        // About 256 KiB, and less where pages are small, so that the simulator's stores meet both.
        self.commits.copies_go_first |= blocks > self.layout().limits.entries_per_page() as u64 / 4;
        self.commits.copies_go_first
    }

    /// Has the open epoch's commit write a copy that it has vouched for.
    pub(crate) fn write_with_commit(&mut self, run: Run, buffer: Buffer) {
        match self.commits.open_copies.last_mut() {
            Some(last)
                if last.run.end() == run.start
                    && last.buffer.blocks + buffer.blocks <= MAX_IO_BLOCKS =>
            {
                last.run.chunks += run.chunks;
                self.io.join(&mut last.buffer, buffer);
            }
            _ => self.commits.open_copies.push(CopyWrite {
                run,
                buffer,
                io: None,
            }),
        }
    }

    /// When the open epoch will be committed for having waited long enough.
    pub(super) fn linger(&mut self, now: u64) -> Option<u64> {
        let commits = &mut *self.commits;
        let unconfirmed = commits.confirmed < commits.durable;
        if !(commits.changed || unconfirmed) || !commits.is_idle() || commits.wanted >= commits.open
        {
            return None;
        }
        let due = *commits.lingering_since.get_or_insert(now) + LINGER_MS;
        if now >= due {
            commits.wanted = commits.open;
            commits.wants_confirmation |= unconfirmed;
        }
        (now < due).then_some(due)
    }

    fn blocks_to_commit(&self) -> u64 {
        if self.commits.changed || self.commits.wants_confirmation {
            (self.staged.len() + Record::SUMMARY_SIZE).div_ceil(BODY_SIZE) as u64
        } else {
            0
        }
    }

    pub(super) fn redo_used(&self) -> u64 {
        self.commits.next_address - self.disk.checkpoint.redo_start
    }

    /// The open epoch can be committed through the ring.
    fn can_log(&self) -> bool {
        self.is_running()
            && !self.commits.has_gap()
            && self.redo_used() + self.blocks_to_commit() <= self.layout().limits.redo_blocks.into()
    }

    /// Whether to seal the open epoch now, and if so whether a checkpoint starts with it.
    pub(super) fn should_seal(&self) -> Option<bool> {
        if !self.commits.is_idle() || !(self.is_running() || self.mode == Mode::Starting) {
            return None;
        }
        let wanted =
            self.commits.wanted >= self.commits.open || self.staged.room() < self.staged.len();
        if self.checkpoint.is_idle() && (self.checkpoint_is_due() || (wanted && !self.can_log())) {
            return Some(true);
        }
        (wanted && self.can_log()).then_some(false)
    }

    pub(super) fn seal(&mut self, with_checkpoint: bool) {
        let blocks = self.can_log().then(|| self.blocks_to_commit());
        if let Some(blocks @ 1..) = blocks {
            self.fill_redo_blocks(blocks);
            self.commits.next_address += blocks;
        }
        self.staged.clear();
        self.room_made += 1;
        if with_checkpoint {
            self.freeze();
        }

        let commits = &mut *self.commits;
        core::mem::swap(&mut commits.open_copies, &mut commits.sealed_copies);
        commits.sealed_blocks = blocks;
        commits.sealed_has_copies = !commits.sealed_copies.is_empty();
        commits.blocks_are_held_back = core::mem::take(&mut commits.copies_go_first);
        commits.open = commits.open + 1;
        (commits.changed, commits.wants_confirmation) = (false, false);
        commits.lingering_since = None;
        if core::mem::take(&mut commits.needs_flush) {
            self.flush_data();
        } else {
            self.write_commit();
        }
    }

    fn fill_redo_blocks(&mut self, blocks: u64) {
        // `stage` has left room for this.
        if let Some(record) = self.staged.extend(Record::SUMMARY_SIZE) {
            Record::encode_summary(&self.summary, record);
        }
        let start = self.commits.next_address;
        for (index, part) in self.staged.chunks(BODY_SIZE).enumerate() {
            let block = self.io.blocks.get_mut(self.redo_buffer + index);
            Header::resize(block, part.len()).copy_from_slice(part);
            let header = Header {
                kind: BlockType::Redo,
                number: blocks as u32,
                store: self.disk.store,
                address: start + index as u64,
                sequence: start,
            };
            header.seal(block);
        }
    }

    /// How many of `blocks` from `address` on lie before the end of the ring.
    pub(super) fn before_wrap(&self, address: u64, blocks: u64) -> u64 {
        let ring = u64::from(self.layout().limits.redo_blocks);
        blocks.min(ring - address % ring)
    }

    fn flush_data(&mut self) {
        self.commits.stage = Stage::Flushing(Some(self.io.flush(Device::Data)));
    }

    fn write_copies(&mut self) {
        let chunk_size = self.layout().chunk_size;
        for copy in self.commits.sealed_copies.iter_mut() {
            let range = copy.run.range(chunk_size);
            let from = copy.buffer.payload();
            copy.io = Some(self.io.write_fua(Device::Data, range, from));
        }
        self.commits.stage = Stage::Writing;
    }

    fn write_commit(&mut self) {
        self.write_copies();
        if !self.commits.blocks_are_held_back {
            self.write_blocks();
        }
    }

    fn write_blocks(&mut self) {
        let blocks = self.commits.sealed_blocks.unwrap_or_default();
        let start = self.commits.next_address - blocks;
        let first = self.before_wrap(start, blocks);
        self.commits.block_writes = [(0, first), (first, blocks - first)].map(|(skip, blocks)| {
            let at = self.layout().redo_sector(start + skip);
            let range = (at, blocks * BLOCK_SECTORS);
            let from = IoPool::chain(self.redo_buffer + skip as usize);
            self.write_metadata(range, from, true)
        });
    }

    /// Takes the commit in flight as far as its I/O allows.
    pub(super) fn advance_commit(&mut self) {
        let may_write = !self.has_failed() && !self.health.is_resting(Activity::Commit);
        match self.commits.stage {
            Stage::Flushing(None) if may_write => self.flush_data(),
            Stage::Resting if may_write => self.write_copies(),
            Stage::Flushing(Some(flush)) => match self.io.take(flush) {
                None => {}
                Some(Ok(())) => self.write_commit(),
                Some(Err(error)) => {
                    self.commits.stage = Stage::Flushing(None);
                    self.health.failed(Activity::Commit, error);
                }
            },
            _ => {}
        }
        while self.has_written() {
            match self.take_in_writes() {
                Ok(()) if self.commits.blocks_are_held_back => {
                    self.commits.blocks_are_held_back = false;
                    self.commits.stage = Stage::Resting;
                    if !self.has_failed() {
                        self.write_commit();
                    }
                }
                Ok(()) => self.finish_commit(),
                Err(error) => {
                    self.commits.stage = Stage::Resting;
                    self.health.failed(Activity::Commit, error);
                }
            }
        }
    }

    fn has_written(&self) -> bool {
        let commits = &self.commits;
        let copy_writes = commits.sealed_copies.iter().map(|copy| copy.io);
        let writes = commits
            .block_writes
            .into_iter()
            .flatten()
            .chain(copy_writes);
        matches!(commits.stage, Stage::Writing) && writes.flatten().all(|io| self.io.is_done(io))
    }

    /// Lets go of the copies that have been written, and fails if any is left.
    fn take_in_writes(&mut self) -> Result {
        let commits = &mut *self.commits;
        let block_writes = core::mem::take(&mut commits.block_writes);
        for io in block_writes.into_iter().flatten().flatten() {
            if self.io.take(io) != Some(Ok(())) {
                self.skipped += u64::from(commits.sealed_blocks.take().is_some());
            }
        }
        let mut result = Ok(());
        for index in (0..commits.sealed_copies.len()).rev() {
            let copy = &mut commits.sealed_copies[index];
            match copy.io.take().and_then(|io| self.io.take(io)) {
                Some(Err(error)) => result = Err(error),
                _ => {
                    self.io.return_buffer(&mut copy.buffer);
                    commits.sealed_copies.swap_remove(index);
                }
            }
        }
        result
    }

    fn finish_commit(&mut self) {
        self.health.succeeded(Activity::Commit);
        let commits = &mut *self.commits;
        let sealed = commits.sealed();
        (commits.stage, commits.data_durable) = (Stage::Idle, sealed);
        if let Some(blocks) = commits.sealed_blocks {
            if blocks > 0 || commits.confirmed == commits.durable {
                commits.confirmed = if commits.sealed_has_copies {
                    commits.durable
                } else {
                    sealed
                };
            }
            commits.durable = sealed;
        }
    }
}
