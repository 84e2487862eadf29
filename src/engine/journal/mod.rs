// SPDX-License-Identifier: GPL-2.0

//! The journal: numbered pages that can be changed in place, in transactions, and survive a crash.
//!
//! A change becomes durable twice: soon, as a redo record in a commit, and later, as part of its
//! page in a checkpoint. The layers above know nothing of either.

mod cache;
mod checkpoint;
mod collect;
mod commit;
mod health;
mod index;
mod io_pool;
mod map;
mod mend;
mod redo;
mod replay;
mod scan;
mod superblocks;
mod transaction;

pub use map::{MapNode, PAGE_BITS};
pub use redo::{Record, Splice};
pub use scan::{CommitScan, Copies, CopyCheck};
pub use transaction::{next_free_page, FREE_PAGE};
pub(crate) use {
    io_pool::{Buffer, IoPool, MAX_IO_BLOCKS},
    mend::LogWalk,
    transaction::Need,
};

use super::{
    format::{Layout, Position, Ring, Summary, Superblock, Witness, BODY_SIZE, MAX_WITNESSES},
    memory::{Allocator, Stack},
    stall::{until, Stall, Step},
    Device, Epoch, Error, IoId, Op, Options, PageNo, Payload, Result, SectorRange, BLOCK_SIZE,
};
use crate::host::Boxed;
use cache::{Cache, MAX_LOADS};
use checkpoint::{Checkpointer, MAX_GROUPS};
use collect::Collector;
use commit::{Commits, MAX_COPY_WRITES};
use health::{Activity, Health};
use map::{NodeCache, Shortcuts};
use mend::Mender;
use replay::Replay;
use superblocks::Superblocks;

/// The most I/Os that the journal has going.
pub(crate) const MAX_JOURNAL_IOS: usize = MAX_LOADS + 2 * MAX_GROUPS + MAX_COPY_WRITES + 8;
/// The least memory for copies, unless two chunks are more.
pub(crate) const MIN_BUFFER_BLOCKS: usize = 64;

/// The kernel allocates no array of 2 GiB.
const MAX_NODES: usize = 1 << 23;

/// One write for each copy of some blocks.
type Writes = [Option<IoId>; 2];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    ReadOnly,
    /// The checkpoint that marks the store open is being written.
    Starting,
    Writable,
    /// Its disks have failed for too long. It takes no changes until this epoch is durable.
    Away(Error, Epoch),
    /// The cache may be ahead of anything that can be made durable.
    Failed(Error),
}

/// What a turn of the journal's own work came to.
#[derive(Default)]
pub(crate) struct Turn {
    /// Something that others may wait for has happened, or more can be done at once.
    pub(crate) progressed: bool,
    /// When it next has something to do by the clock.
    pub(crate) due: Option<u64>,
}

/// Figures for the status line.
pub(crate) struct Usage {
    pub(crate) cache_blocks: usize,
    pub(crate) cache_used_blocks: usize,
    pub(crate) hits: u64,
    pub(crate) misses: u64,
    pub(crate) skipped: u64,
}

pub(crate) struct Journal {
    io: IoPool,
    /// The superblock as both copies have it.
    pub(crate) disk: Boxed<Superblock>,
    /// What the next checkpoint's superblock will say, apart from the checkpoint itself.
    pub(crate) wanted: Boxed<Superblock>,
    /// What follows the superblock of a closed store.
    pub(crate) witnesses: Stack<Witness>,
    /// Roots and counters as of the latest transaction. Only transactions change it.
    pub(crate) summary: Summary,
    /// Off on the fast path, where a miss must start no I/O.
    pub(crate) may_read: bool,
    mode: Mode,
    health: Boxed<Health>,

    cache: Cache,
    nodes: Boxed<NodeCache>,
    shortcuts: Shortcuts,
    dirty_limit: usize,
    /// How many pages may be in use, by [`Need`].
    page_limits: [u32; 3],
    data_chunks: u64,
    /// Blocks of memory for copies.
    pub(crate) buffer_blocks: u64,

    need: Need,
    staged: Stack<u8>,
    undo: Stack<u8>,
    commits: Boxed<Commits>,
    /// Counts seals and finished checkpoints, and its value when a transaction last found no room.
    room_made: u64,
    lacked_room_at: Option<u64>,

    /// The durable tail, and the head as far as the checkpoint under way has taken it.
    ring: Ring,
    furthest_head: Position,
    checkpoint: Boxed<Checkpointer>,
    superblocks: Boxed<Superblocks>,
    checkpoint_requested: bool,
    short_of_room: bool,
    collector: Collector,
    mender: Boxed<Mender>,
    replay: Boxed<Replay>,
    skipped: u64,

    /// Blocks of the engine's memory that follow the cache's.
    redo_buffer: usize,
    superblock_buffer: usize,
    /// Two groups long, for the mender, and before that for replay.
    spare_buffer: usize,
}

impl Journal {
    #[inline(never)] // Keeps the kernel's stack frames small.
    pub(crate) fn new(
        memory: &mut Allocator,
        superblock: &Superblock,
        options: &Options,
    ) -> Result<Boxed<Self>> {
        let (layout, checkpoint) = (&superblock.layout, &superblock.checkpoint);
        let limits = &layout.limits;
        let transaction = limits.transaction_pages();

        // A quarter of the cache is for the page map. Of the rest, up to a third may be dirty and
        // as much again frozen, which is also the most that a replay can change.
        let map_bytes = options.cache_blocks / 4 * BLOCK_SIZE;
        let shortcuts = (map_bytes / 2 / Shortcuts::SLOT_SIZE)
            .clamp(transaction, MAX_NODES)
            .min(layout.log_blocks() as usize / 2);
        let node_bytes = map_bytes.saturating_sub(shortcuts * Shortcuts::SLOT_SIZE);
        let nodes = (node_bytes / NodeCache::SLOT_SIZE).clamp(transaction, MAX_NODES);
        let frames = options.cache_blocks * 3 / 4;
        let most_dirty =
            (MAX_GROUPS / 2 * limits.group_pages()).min(layout.log_blocks() as usize / 12);
        let dirty_limit = (frames / 3).min(most_dirty).max(transaction);
        let replayed = superblock.open_on.map_or(0, |_| checkpoint.replay_pages);
        let changed = (replayed as usize).max(2 * dirty_limit);
        let pinned = changed + changed.div_ceil(limits.group_pages());
        let frames = frames.max(pinned + transaction);
        let loads = ((frames - pinned) / 4).min(MAX_LOADS);

        let commit_blocks = limits.commit_blocks();
        let two_chunks = 2 * layout.chunk_size.blocks() as usize;
        let buffers = options.copy_blocks.max(MIN_BUFFER_BLOCKS).max(two_chunks);
        let spare_buffer = frames + commit_blocks + 1;
        let mut journal = Self {
            io: IoPool::new(
                memory,
                spare_buffer + 2 * limits.group_blocks as usize,
                buffers,
            )?,
            disk: memory.build(|_| Ok(*superblock))?,
            wanted: memory.build(|_| Ok(*superblock))?,
            witnesses: memory.stack(MAX_WITNESSES, Witness::default())?,
            summary: checkpoint.summary,
            may_read: true,
            mode: Mode::ReadOnly,
            health: memory.build(|_| Ok(Health::default()))?,
            cache: Cache::new(memory, frames, changed, loads)?,
            nodes: memory.build(|memory| NodeCache::new(memory, nodes))?,
            shortcuts: Shortcuts::new(memory, shortcuts)?,
            dirty_limit,
            page_limits: [0; 3],
            data_chunks: 0,
            buffer_blocks: buffers as u64,
            need: Need::Snapshot,
            staged: memory.stack(commit_blocks * BODY_SIZE, 0)?,
            undo: memory.stack(commit_blocks * BODY_SIZE, 0)?,
            commits: memory.build(|memory| Commits::new(memory, checkpoint.redo_start))?,
            room_made: 0,
            lacked_room_at: None,
            ring: checkpoint.ring,
            furthest_head: checkpoint.ring.head,
            checkpoint: memory.build(|memory| Checkpointer::new(memory, superblock, changed))?,
            superblocks: memory.build(|_| Ok(Superblocks::new(superblock)))?,
            checkpoint_requested: false,
            short_of_room: false,
            collector: Collector::new(checkpoint.ring.tail),
            mender: memory.build(Mender::new)?,
            replay: memory.build(|_| Ok(Replay::default()))?,
            skipped: 0,
            redo_buffer: frames,
            superblock_buffer: frames + commit_blocks,
            spare_buffer,
        };
        journal.measure();
        memory.boxed(journal)
    }

    /// Works out what follows from the layout and the ring.
    fn measure(&mut self) {
        let layout = &self.disk.layout;
        self.data_chunks = layout.data_chunks();
        let capacity = layout.limits.pages_in(self.ring.blocks(layout));
        // The reserve can lag behind only until a log that has grown finishes its lap.
        let most = u64::from(capacity / 2);
        let reserve = layout.limits.free_tree_pages(self.data_chunks).min(most);
        let origin = capacity - reserve as u32;
        self.page_limits = [origin - origin / 32, origin, capacity];
    }

    /// Writes some blocks of the ring or of a group, if there are any.
    fn write_metadata(
        &mut self,
        (start, sectors): SectorRange,
        from: Payload,
        fua: bool,
    ) -> Writes {
        let mut copies = self.disk.layout.copies_of(start).filter(|_| sectors > 0);
        let mut write = |at| {
            self.io
                .start(Device::Metadata, (Op::Write, fua), (at, sectors), from)
        };
        [(); 2].map(|()| copies.next().map(&mut write))
    }

    /// The data area is about to lose its end to a twin.
    pub(crate) fn is_shrinking(&self) -> bool {
        self.wanted.layout.has_twins() && !self.layout().has_twins()
    }

    /// The journal owns the pool because any look at a page may start a read. It lends it out for
    /// the I/O of users' data.
    #[inline]
    pub(crate) fn io(&mut self) -> &mut IoPool {
        &mut self.io
    }

    pub(crate) fn io_ref(&self) -> &IoPool {
        &self.io
    }

    #[inline]
    pub(crate) fn layout(&self) -> &Layout {
        &self.disk.layout
    }

    pub(crate) fn data_chunks(&self) -> u64 {
        self.data_chunks
    }

    pub(crate) fn page_bytes(&self) -> usize {
        self.layout().limits.page_bytes.into()
    }

    pub(crate) fn page_limit(&self, need: Need) -> u32 {
        self.page_limits[need as usize]
    }

    pub(crate) fn pages_left(&self, need: Need) -> u32 {
        self.page_limit(need)
            .saturating_sub(self.summary.used_pages())
    }

    /// Begins to take changes, once the next checkpoint is written.
    pub(crate) fn start(&mut self) {
        if self.mode == Mode::ReadOnly {
            (self.mode, self.superblocks.may_write) = (Mode::Starting, true);
            self.staged.clear();
            // Skip a lap, so that no block of a commit that replay passed over can count later.
            self.commits.next_address += u64::from(self.layout().limits.redo_blocks);
        }
    }

    /// Takes no more changes, and succeeds once it will start no more I/O.
    pub(crate) fn stop(&mut self) -> Step {
        if let Some(error) = self.failure().or(self.lasting_trouble()) {
            self.fail(error);
        } else {
            self.mode = Mode::ReadOnly;
        }
        let quiet = self.has_failed() || (self.checkpoint.is_idle() && self.commits.is_idle());
        self.superblocks.may_write &= !quiet;
        until(quiet && self.io.is_idle())
    }

    /// Nothing is being written, and nothing will be by the clock.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.checkpoint.is_idle() && self.commits.is_idle() && self.io.is_idle()
    }

    /// Takes no more changes until the store is reopened.
    pub(crate) fn fail(&mut self, error: Error) {
        if !self.has_failed() {
            self.mode = Mode::Failed(error);
        }
    }

    /// Fails, and does not even write a superblock.
    pub(crate) fn withdraw(&mut self, error: Error) {
        (self.mode, self.superblocks.may_write) = (Mode::Failed(error), false);
    }

    pub(crate) fn is_starting(&self) -> bool {
        self.mode == Mode::Starting
    }

    fn has_failed(&self) -> bool {
        matches!(self.mode, Mode::Failed(_))
    }

    /// Why the store is away, or has failed.
    #[inline]
    pub(crate) fn failure(&self) -> Option<Error> {
        match self.mode {
            Mode::Away(error, _) | Mode::Failed(error) => Some(error),
            _ => None,
        }
    }

    /// Commits and collection go on.
    fn is_running(&self) -> bool {
        matches!(self.mode, Mode::Writable | Mode::Away(..))
    }

    /// The store has been marked open on disk, though it may have failed since.
    #[inline]
    pub(crate) fn has_started(&self) -> bool {
        self.mode != Mode::ReadOnly && self.commits.durable > Epoch(0)
    }

    #[inline]
    pub(crate) fn check_writable(&self) -> Result {
        match self.mode {
            Mode::Writable => Ok(()),
            Mode::Away(error, _) | Mode::Failed(error) => Err(error),
            Mode::ReadOnly | Mode::Starting => Err(Error::NotStarted),
        }
    }

    /// Takes in what the disks have finished; true if it could do more at once.
    pub(crate) fn finish_io(&mut self, now: u64) -> bool {
        self.set_clock(now);
        self.finish_loads();
        self.finish_superblock_write();
        self.advance_commit();
        let progressed = !self.checkpoint.is_idle()
            && !self.has_failed()
            && self.attempt(Activity::Checkpoint, Self::advance_checkpoint);
        self.review_health();
        progressed
    }

    /// Takes a step of the journal's own, and says whether that calls for another turn. Damage is
    /// the end of the store; a disk's error is only a reason to rest.
    fn attempt(&mut self, activity: Activity, step: fn(&mut Self) -> Step) -> bool {
        if self.health.is_resting(activity) {
            return false;
        }
        let result = step(self);
        match result {
            Ok(()) => self.health.succeeded(activity),
            Err(Stall::Failed(error)) if error.may_pass() => self.health.failed(activity, error),
            Err(Stall::Failed(error)) => self.fail(error),
            Err(_) => {}
        }
        matches!(result, Err(Stall::Yield | Stall::Failed(_)))
    }

    /// Starts whatever is due. Comes last in a turn, so that a commit takes all that it can.
    pub(crate) fn start_io(&mut self, now: u64) -> Turn {
        let mut turn = Turn::default();
        if self.is_running() {
            turn.progressed = self.attempt(Activity::Collection, Self::collect) || self.is_back();
            turn.due = self.linger(now);
        }
        turn.progressed |= self.mend();
        if let Some(with_checkpoint) = self.should_seal() {
            self.seal(with_checkpoint);
            turn.progressed = true;
        }
        self.start_superblock_write();
        turn.due = turn.due.into_iter().chain(self.next_look()).min();
        turn
    }

    /// Somebody has asked for something that only a turn can start.
    pub(crate) fn has_work(&self) -> bool {
        self.io.has_actions()
            || self.should_seal().is_some()
            || self.collector_is_needed()
            || (self.mender.is_due() && self.is_running())
    }

    /// Whether the checkpoints whose tail was at or after `tail` are still whole on disk.
    pub(crate) fn still_holds(&self, tail: Position) -> bool {
        let overwritten_next = Position {
            lap: self.furthest_head.lap.wrapping_sub(1),
            ..self.furthest_head
        };
        tail <= self.ring.tail && (self.furthest_head.lap == 0 || overwritten_next <= tail)
    }

    /// The block that caches a page.
    pub(crate) fn block_of(&mut self, page: PageNo) -> Step<&super::Block> {
        let frame = self.cached(page)?;
        Ok(self.io.blocks.get(frame))
    }

    pub(crate) fn usage(&self) -> Usage {
        let blocks = |frames: usize, nodes: usize| {
            let shortcut_bytes = self.shortcuts.len() * Shortcuts::SLOT_SIZE;
            frames + (nodes * NodeCache::SLOT_SIZE + shortcut_bytes).div_ceil(BLOCK_SIZE)
        };
        Usage {
            cache_blocks: blocks(self.cache.index.len(), self.nodes.index.len()),
            cache_used_blocks: blocks(self.cache.index.used(), self.nodes.index.used()),
            hits: self.cache.hits,
            misses: self.cache.misses,
            skipped: self.skipped,
        }
    }
}
