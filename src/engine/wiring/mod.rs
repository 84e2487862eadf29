// SPDX-License-Identifier: GPL-2.0

//! The engine as its host sees it. It owns the parts and calls them; it decides nothing itself.

mod status;

use super::{
    admission::{Admission, Holds},
    background::{Background, MAX_PROBES},
    commands::{check_opening, Context, Recount, Resources, RunningCommand},
    format::Superblock,
    journal::MAX_JOURNAL_IOS,
    memory::Allocator,
    metadata::{Metadata, Trust},
    requests::{Mapper, Requests, MAX_SUBREQUESTS},
    space::MAX_DISCARDS,
    versions::Kind,
    Action, Chain, ChunkSize, Counted, Devices, Error, Handle, Io, IoId, Options, Payload,
    Progress, Request, RequestId, Result, Route, Row, Sector, Tag, Volume, Wake, BLOCK_SECTORS,
    MAX_IOS,
};
use crate::host::{Blocks, Boxed, Shared};
use status::Watched;

/// Passes over everything that can go on, before the host gets a turn.
const PASSES_PER_TURN: usize = 6;
const _: () = assert!(MAX_SUBREQUESTS + MAX_JOURNAL_IOS + MAX_DISCARDS + MAX_PROBES + 8 <= MAX_IOS);

/// An open store.
pub struct Engine {
    meta: Boxed<Metadata>,
    admission: Boxed<Admission>,
    background: Boxed<Background>,
    requests: Boxed<Requests>,
    recount: Boxed<Recount>,
    options: Options,
    memory_bytes: usize,
    watched: Watched,
}

impl Engine {
    /// Checks that these devices and options suit the store, and allocates all memory.
    pub fn new(superblock: &Superblock, devices: &Devices, options: &Options) -> Result<Self> {
        check_opening(superblock, devices, options)?;
        let memory = &mut Allocator::default();
        let chunks = superblock.layout.data_chunks().next_power_of_two();
        let scale = chunks.clamp(256, 1 << 15) as usize;
        let meta =
            memory.build(|memory| Metadata::new(memory, superblock, devices, options, scale))?;
        let last_writes = meta.watchlist.last_writes.clone();
        Ok(Self {
            meta,
            admission: memory.build(|memory| {
                Admission::new(
                    memory,
                    superblock,
                    scale,
                    MAX_SUBREQUESTS + MAX_PROBES,
                    last_writes,
                )
            })?,
            background: memory.build(Background::new)?,
            requests: memory.build(Requests::new)?,
            recount: memory.build(|_| Recount::new())?,
            options: *options,
            memory_bytes: memory.bytes,
            watched: Watched::default(),
        })
    }

    /// The part that needs no lock.
    pub fn holds(&self) -> Shared<Holds> {
        self.admission.holds().clone()
    }

    /// The store's chunk size.
    #[inline]
    pub fn chunk_size(&self) -> ChunkSize {
        self.meta.chunk_size()
    }

    /// A volume's size.
    #[inline]
    pub fn sectors(&self, volume: Volume) -> u64 {
        self.meta.sectors(volume)
    }

    /// Has the next call of [`Self::wants_advance`] say yes.
    fn poke(&mut self) -> &mut Self {
        self.meta.clock.is_poked = true;
        self
    }

    /// Makes a snapshot active, until as many calls of [`Self::detach`].
    pub fn attach(&mut self, tag: Tag) -> Result<Handle> {
        let (handle, _) = self.meta.users_snapshot(tag)?;
        let slot = self.meta.versions.slot_mut(handle)?;
        (slot.users, slot.orphaned) = (slot.users + 1, false);
        Ok(handle)
    }

    /// Undoes [`Self::attach`]. None of that user's requests may be in flight.
    pub fn detach(&mut self, handle: Handle) {
        if let Ok(slot) = self.meta.versions.slot_mut(handle) {
            slot.users = slot.users.saturating_sub(1);
            if slot.users == 0 && slot.snapshot.kind == Kind::View {
                slot.orphaned = true;
                self.poke().meta.versions.has_orphans = true;
            }
        }
    }

    /// Where the start of a request goes, if that is known without I/O and needs no change.
    #[inline]
    pub fn route(&mut self, request: &Request) -> Option<Route> {
        self.background.sweep.pace.note_foreground();
        let revert = self.background.revert.as_ref();
        Mapper::new(&mut self.meta, &mut self.admission, revert).route(request)
    }

    /// Takes a request, unless its lane is full.
    pub fn submit(&mut self, request: Request) -> Option<RequestId> {
        self.poke().background.sweep.pace.note_foreground();
        self.requests.submit(&self.meta, request)
    }

    /// Has a request end with [`Error::Suspending`] rather than wait. It may have been done in
    /// part, and can be submitted again.
    pub fn recall(&mut self, id: RequestId) {
        self.poke().requests.recall(id);
    }

    /// Has a read that was just submitted verified by the engine itself, and not by [`Route::check`].
    pub fn distrust(&mut self, id: RequestId) {
        self.requests.distrust(id);
    }

    /// Learns the metadata device's present size, in which an upgrade may find room.
    pub fn note_sizes(&mut self, devices: &Devices) {
        self.meta.devices.metadata.sectors = devices.metadata.sectors;
    }

    /// Takes note of how an [`Io`] ended.
    pub fn complete(&mut self, id: IoId, ok: bool) {
        self.poke().meta.io().complete(id, ok, false);
    }

    /// Takes note that an [`Io`] failed because its device has no space left.
    pub fn complete_without_space(&mut self, id: IoId) {
        self.poke().meta.io().complete(id, false, true);
    }

    /// No route is learnt while a command runs, so it may change whatever routes rest on.
    fn context<'a>(&'a mut self, resources: &'a mut Resources) -> Context<'a> {
        self.admission.forget_routes();
        Context {
            meta: &mut self.meta,
            admission: &mut self.admission,
            background: &mut self.background,
            options: &self.options,
            has_requests: !self.requests.is_empty(),
            resources,
        }
    }

    /// Takes a command as far as it goes. `rows` gets its rows, and returns false to refuse one.
    pub fn poll(
        &mut self,
        command: &mut RunningCommand<'_>,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Progress {
        let cx = &mut self.context(&mut command.resources);
        let progress = command.execution.poll(cx, rows);
        self.meta.clock.is_poked |= self.requests.take_errands(&mut self.background);
        progress
    }

    /// Does what may take long about a command that will give a volume a new leaf, so that the host
    /// need not have a filesystem frozen meanwhile. Unless that fails, the command is then polled.
    pub fn prepare(&mut self, command: &mut RunningCommand<'_>) -> Progress {
        let cx = &mut self.context(&mut command.resources);
        command.execution.prepare(cx)
    }

    /// Ends a command early. A change that it has made stands, and becomes durable by itself.
    pub fn cancel(&mut self, command: &mut RunningCommand<'_>) {
        let cx = &mut self.context(&mut command.resources);
        command.execution.cancel(cx);
    }

    /// Does a bounded amount of whatever can be done.
    pub fn advance(&mut self, now_ms: u64) -> Wake {
        self.meta.clock.now = self.meta.clock.now.max(now_ms);
        if self.admission.holds().take_note_of_use() {
            self.background.sweep.pace.note_foreground();
        }
        let more = (0..PASSES_PER_TURN).all(|_| self.pass());
        if !self.meta.may_tidy() {
            self.admission.forget_routes();
        }
        self.raise_events();
        let clock = &mut self.meta.clock;
        clock.is_poked = false;
        match clock.due {
            _ if more => Wake::Now,
            Some(due) => Wake::After(due.saturating_sub(clock.now).max(1)),
            None => Wake::Never,
        }
    }

    /// One pass; true if another might do more.
    fn pass(&mut self) -> bool {
        let meta = &mut *self.meta;
        let admission = &mut *self.admission;
        meta.clock.due = None;
        let mut more = meta.journal.finish_io(meta.clock.now);
        meta.space.advance_discards(&mut meta.journal);
        more |= self.requests.run(meta, admission, &mut self.background);
        more |= self.background.step(meta, admission);
        self.requests.take_errands(&mut self.background);
        if self.background.is_allowed {
            more |= self.recount.step(meta, &mut self.background.sweep.pace);
        }
        let turn = meta.journal.start_io(meta.clock.now);
        turn.due.into_iter().for_each(|due| meta.clock.wake_at(due));
        more | turn.progressed
    }

    /// Whether a call other than [`Self::advance`] has left something for it to do.
    pub fn wants_advance(&self) -> bool {
        self.meta.clock.is_poked || self.meta.journal.has_work()
    }

    /// The next thing for the host to do.
    pub fn next_action(&mut self) -> Option<Action> {
        let action = self.meta.io().next_action()?;
        if let Action::End { id, .. } | Action::Remap { id, .. } = action {
            self.requests.forget(id);
        }
        Some(action)
    }

    /// The blocks of [`Self::memory`] that an I/O reads into or writes from, in order.
    pub fn blocks_of(&self, io: &Io) -> impl Iterator<Item = usize> + '_ {
        let (chain, blocks) = match io.payload {
            Payload::Blocks(chain) => (chain, io.sectors.div_ceil(BLOCK_SECTORS)),
            _ => (Chain(0), 0),
        };
        self.meta.journal.io_ref().follow(chain, blocks)
    }

    /// The memory that I/O goes through.
    pub fn memory(&self) -> &Blocks {
        self.meta.journal.io_ref().memory()
    }

    /// The same, to carry out a read.
    pub fn memory_mut(&mut self) -> &mut Blocks {
        self.meta.io().memory_mut()
    }

    /// No [`Io`] is outstanding.
    pub fn is_idle(&self) -> bool {
        self.meta.journal.io_ref().is_idle()
    }

    /// Says how good the figures of exclusive space are. Unless they are exact, they are counted
    /// afresh in the background.
    pub fn recount(&mut self) -> Counted {
        self.poke();
        self.recount.request(&self.meta)
    }

    /// Holds back new writes, until as many calls of [`Self::unpause`].
    pub fn pause(&mut self) {
        self.admission.pause();
    }

    /// Undoes [`Self::pause`].
    pub fn unpause(&mut self) {
        self.poke().admission.unpause();
    }

    /// While paused: the writes from before have ended.
    pub fn is_drained(&self) -> bool {
        !self.admission.has_writes() && !self.background.is_moving()
    }

    /// Allows the sweep and the revert to go on, or not.
    pub fn set_background(&mut self, allowed: bool) {
        self.poke().background.is_allowed = allowed;
    }

    /// Keeps the revert from writing to the origin's disk, or lets it go on. A sync then waits for
    /// the step under way.
    pub fn set_origin_suspended(&mut self, suspended: bool) {
        self.poke().background.origin_is_suspended = suspended;
    }

    /// Has the origin's block at this sector compared at the next open. The latest
    /// [`MAX_LANDMARKS`](super::MAX_LANDMARKS) count.
    pub fn add_landmark(&mut self, at: Sector) {
        self.meta.watchlist.add_landmark(at);
    }

    /// The generation to name in a record on the host, while origin writes need one.
    pub fn loss_to_record(&self) -> Option<u64> {
        self.background.loss.to_record()
    }

    /// Learns that the host has durably recorded the loss, for superblocks up to this generation.
    pub fn loss_is_recorded(&mut self, limit: u64) -> Result {
        self.poke();
        self.background.loss.note_recorded(&mut self.meta, limit)
    }

    /// Stops all writing if somebody else has opened the store since this engine last wrote it.
    /// That can happen while the machine hibernates.
    pub fn check_against(&mut self, on_disk: &Superblock) -> Result {
        let journal = &mut self.meta.journal;
        if on_disk.store == journal.disk.store
            && on_disk.checkpoint.generation <= journal.newest_generation()
        {
            return Ok(());
        }
        journal.withdraw(Error::StoreChanged);
        self.meta.set_trust(Trust::InDoubt(Error::StoreChanged));
        self.poke().admission.forget_routes();
        Err(Error::StoreChanged)
    }
}
