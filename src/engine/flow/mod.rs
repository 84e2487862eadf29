// SPDX-License-Identifier: GPL-2.0

//! The engine itself: takes requests, commands and completions, and orders the I/O.
//!
//! - A request is a `task`, which the `scheduler` runs. It asks `plan` what to do with each piece,
//!   makes changes of mapping in `copy`, and waits for space in `full`. `admission` keeps I/O and
//!   those changes apart. `loss` and `salvage` keep the origin going when disks fail.
//! - A command is a `job`, carried out by `lifecycle`, `table`, `reflink`, `dedup` or `ask`.
//! - The `sweep` and the `revert` go on by themselves.

mod admission;
mod ask;
mod copy;
mod dedup;
mod fingerprint;
mod full;
mod gate;
mod job;
mod lifecycle;
mod loss;
mod plan;
mod reflink;
mod revert;
mod salvage;
mod scheduler;
mod share;
mod status;
mod sweep;
mod table;
mod task;

pub use fingerprint::MAX_LANDMARKS;
pub use gate::Gate;
pub use job::Job;

use super::{
    exceptions::{Editor, List},
    format::Superblock,
    journal::{Journal, Need, MAX_JOURNAL_IOS},
    memory::Allocator,
    space::{Space, MAX_DISCARDS},
    stall::Step,
    versions::{Kind, Versions},
    Action, Chain, Chunk, ChunkSize, Device, Devices, Error, Handle, Hold, Io, IoId, Op, Options,
    Payload, Request, RequestId, Result, Route, Tag, Volume, Wake, BLOCK_SECTORS, MAX_IOS,
};
use crate::host::{Array, Blocks, Boxed, Shared};
use {
    admission::Admission,
    copy::Streams,
    fingerprint::Watchlist,
    full::Fullness,
    loss::Loss,
    plan::{access_of, Plan, Stamp},
    revert::Revert,
    scheduler::Scheduler,
    status::Watched,
    sweep::Sweep,
};

/// Passes over everything that can go on, before the host gets a turn.
const PASSES_PER_TURN: usize = 6;
const _: () = assert!(scheduler::MAX_TASKS + MAX_JOURNAL_IOS + MAX_DISCARDS + 8 <= MAX_IOS);

/// An open store.
pub struct Engine {
    journal: Boxed<Journal>,
    space: Boxed<Space>,
    versions: Boxed<Versions>,
    list: List,
    neighbour: List,

    admission: Boxed<Admission>,
    stamps: Array<Stamp>,
    /// A command or an eviction is changing the table; they take turns.
    turn_taken: bool,
    scheduler: Boxed<Scheduler>,
    streams: Boxed<Streams>,

    sweep: Boxed<Sweep>,
    revert: Option<Revert>,
    fullness: Boxed<Fullness>,
    loss: Loss,
    watchlist: Boxed<Watchlist>,
    background: bool,
    origin_is_suspended: bool,
    loaded: bool,
    closing: bool,

    devices: Devices,
    options: Boxed<Options>,
    memory_bytes: usize,
    now: u64,
    due: Option<u64>,
    /// Something has changed outside a turn that a turn must see.
    poked: bool,
    fault: Option<Error>,
    watched: Watched,
}

impl Engine {
    /// Checks that these devices and options suit the store, and allocates all memory.
    pub fn new(superblock: &Superblock, devices: &Devices, options: &Options) -> Result<Self> {
        lifecycle::check_opening(superblock, devices, options)?;
        let memory = &mut Allocator::default();
        let limits = &superblock.layout.limits;
        let words = superblock
            .layout
            .data_chunks()
            .next_power_of_two()
            .clamp(256, 1 << 15) as usize;
        Ok(Self {
            journal: Journal::new(memory, superblock, options)?,
            space: memory.build(|memory| Space::new(memory, devices.data.discards))?,
            versions: memory.build(|memory| Versions::new(memory, limits, options.entropy))?,
            list: List::new(memory, limits.leaves())?,
            neighbour: List::new(memory, limits.leaves())?,
            admission: memory.build(|memory| {
                Admission::new(memory, words / 8, scheduler::MAX_TASKS, words as u64 / 4)
            })?,
            stamps: memory.filled(words, Stamp::default())?,
            turn_taken: false,
            scheduler: memory.build(|memory| Scheduler::new(memory))?,
            streams: memory.build(|_| Ok(Streams::default()))?,
            sweep: memory.build(|_| Ok(Sweep::default()))?,
            revert: None,
            fullness: memory.build(|_| Ok(Fullness::default()))?,
            loss: Loss::default(),
            watchlist: memory.build(|memory| Watchlist::new(memory))?,
            background: true,
            origin_is_suspended: false,
            loaded: false,
            closing: false,
            devices: *devices,
            options: memory.build(|_| Ok(*options))?,
            memory_bytes: memory.bytes,
            now: 0,
            due: None,
            poked: false,
            fault: None,
            watched: Watched::default(),
        })
    }

    /// The part that completions touch.
    pub fn gate(&self) -> Shared<Gate> {
        self.admission.gate().clone()
    }

    /// The store's chunk size.
    #[inline]
    pub fn chunk_size(&self) -> ChunkSize {
        self.journal.layout().chunk_size
    }

    /// A volume's size.
    #[inline]
    pub fn sectors(&self, volume: Volume) -> u64 {
        match volume {
            Volume::Origin => self.journal.wanted.origin_sectors,
            Volume::Snapshot(handle) => self.versions.snapshot(handle).map_or(0, |it| it.sectors),
        }
    }

    /// Makes a snapshot active, until as many calls of [`Self::detach`].
    pub fn attach(&mut self, tag: Tag) -> Result<Handle> {
        let handle = self.versions.by_tag(tag)?;
        let slot = self.versions.slot_mut(handle)?;
        if slot.snapshot.kind == Kind::Revert {
            return Err(Error::WrongKind);
        }
        (slot.users, slot.orphaned) = (slot.users + 1, false);
        Ok(handle)
    }

    /// Undoes [`Self::attach`]. None of that user's requests may be in flight.
    pub fn detach(&mut self, handle: Handle) {
        if let Ok(slot) = self.versions.slot_mut(handle) {
            slot.users = slot.users.saturating_sub(1);
            if slot.users == 0 && slot.snapshot.kind == Kind::View {
                slot.orphaned = true;
                self.versions.has_orphans = true;
                self.poked = true;
            }
        }
    }

    /// Where the start of a request goes, if that is known without I/O and needs no change.
    #[inline]
    pub fn route(&mut self, request: &Request) -> Option<Route> {
        self.sweep.note_foreground();
        if request.op == Op::Flush {
            let passes =
                request.volume == Volume::Origin && self.admission.gate().origin_is_whole();
            return passes.then_some(Route {
                device: Device::Origin,
                start: Default::default(),
                sectors: 0,
                hold: Hold::default(),
            });
        }
        let end = self
            .end_of(request)
            .ok()
            .filter(|_| matches!(request.op, Op::Read | Op::Write))?;
        self.journal.may_read = false;
        let piece = self.plan(request, request.start, end);
        self.journal.may_read = true;
        match piece {
            Ok((
                Plan::Pass {
                    device,
                    start,
                    span,
                },
                end,
            )) => Some(Route {
                device,
                start,
                sectors: end - request.start,
                hold: self
                    .admission
                    .hold(access_of(request, Some(device), span))
                    .ok()?,
            }),
            _ => None,
        }
    }

    /// Takes a request, unless its lane is full.
    pub fn submit(&mut self, request: Request) -> Option<RequestId> {
        self.sweep.note_foreground();
        self.poked = true;
        self.admit(request)
    }

    /// Takes note of how an [`Io`] ended.
    pub fn complete(&mut self, id: IoId, ok: bool) {
        self.journal.bus.complete(id, ok, false);
        self.poked = true;
    }

    /// Takes note that an [`Io`] failed because its device has no space left.
    pub fn complete_without_space(&mut self, id: IoId) {
        self.journal.bus.complete(id, false, true);
        self.poked = true;
    }

    /// Does a bounded amount of whatever can be done.
    pub fn advance(&mut self, now_ms: u64) -> Wake {
        self.now = self.now.max(now_ms);
        let mut more = true;
        for _ in 0..PASSES_PER_TURN {
            more = self.pass();
            if !more {
                break;
            }
        }
        self.raise_events();
        self.poked = false;
        match self.due {
            _ if more => Wake::Now,
            Some(due) => Wake::After(due.saturating_sub(self.now).max(1)),
            None => Wake::Never,
        }
    }

    /// One pass; true if another might do more.
    fn pass(&mut self) -> bool {
        self.due = None;
        let mut more = self.journal.finish_io(self.now);
        self.space.advance_discards(&mut self.journal);
        more |= self.run_tasks();
        more |= self.run_loss();
        more |= self.run_eviction();
        more |= self.run_revert();
        more |= self.run_sweep();
        let turn = self.journal.start_io(self.now);
        self.wake_at(turn.due);
        more | turn.progressed
    }

    fn wake_at(&mut self, due: Option<u64>) {
        self.due = self.due.into_iter().chain(due).min();
    }

    /// Whether a call other than [`Self::advance`] has left something for it to do.
    pub fn wants_advance(&self) -> bool {
        self.poked || self.journal.has_work()
    }

    /// The next thing for the host to do.
    pub fn next_action(&mut self) -> Option<Action> {
        let action = self.journal.bus.next_action()?;
        if let Action::End { id, .. } | Action::Remap { id, .. } = action {
            self.scheduler.forget(id);
        }
        Some(action)
    }

    /// The blocks of [`Self::memory`] that an I/O reads into or writes from, in order.
    pub fn blocks_of(&self, io: &Io) -> impl Iterator<Item = usize> + '_ {
        let (chain, blocks) = match io.payload {
            Payload::Blocks(chain) => (chain, io.sectors.div_ceil(BLOCK_SECTORS)),
            _ => (Chain(0), 0),
        };
        self.journal.bus.follow(chain, blocks)
    }

    /// The memory that I/O goes through.
    pub fn memory(&self) -> &Blocks {
        &self.journal.bus.blocks
    }

    /// The same, to carry out a read.
    pub fn memory_mut(&mut self) -> &mut Blocks {
        &mut self.journal.bus.blocks
    }

    /// Holds back new writes, until as many calls of [`Self::unpause`].
    pub fn pause(&mut self) {
        self.admission.pause();
    }

    /// Undoes [`Self::pause`].
    pub fn unpause(&mut self) {
        self.admission.unpause();
        self.poked = true;
    }

    /// While paused: the writes from before have ended.
    pub fn is_drained(&self) -> bool {
        !self.admission.has_writes() && self.await_revert_step().is_ok()
    }

    /// Allows the sweep and the revert to go on, or not.
    pub fn set_background(&mut self, allowed: bool) {
        self.background = allowed;
        self.poked = true;
    }

    /// Keeps the revert from writing to the origin's disk, or lets it go on. [`Command::Sync`] then
    /// waits for the step under way.
    ///
    /// [`Command::Sync`]: super::Command::Sync
    pub fn set_origin_suspended(&mut self, suspended: bool) {
        self.origin_is_suspended = suspended;
        self.poked = true;
    }

    fn may_revert(&self) -> bool {
        self.background && !self.origin_is_suspended
    }

    /// No [`Io`] is outstanding.
    pub fn is_idle(&self) -> bool {
        self.journal.bus.is_idle()
    }

    fn editor(&mut self, need: Need) -> Editor<'_> {
        Editor {
            journal: &mut self.journal,
            space: &mut self.space,
            tree: &self.versions.tree,
            list: &mut self.list,
            neighbour: &mut self.neighbour,
            need,
        }
    }

    fn load_list(&mut self, at: Chunk) -> Step {
        self.list.load(&mut self.journal, &self.versions.tree, at)
    }

    /// Work that changes the store by itself may start.
    fn may_tidy(&self) -> bool {
        !self.closing && !self.loss.has_happened() && self.journal.check_writable().is_ok()
    }
}
