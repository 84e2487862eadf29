// SPDX-License-Identifier: GPL-2.0

//! A store's worker. Each pass tells the engine what has happened and, with the lock dropped, does
//! what the engine asks. It allocates nothing but bios, which have a reserve.

use core::{iter, mem, ops::Range};

use kernel::{
    alloc::AllocError,
    prelude::*,
    sync::Arc,
    time::{Instant, Monotonic},
};

use super::{
    fault::Outcome,
    sleep::{Passage, LOOK_MS},
    store::{request_of, Bio, Core, Store},
};
use crate::{
    dm::{hibernation, plugged, IoQueue, IoStatus, Memory, Running, Task},
    engine::{
        Action, Device, Engine, Error, Io, Payload, RequestId, State, Wake, BLOCK_SECTORS,
        BLOCK_SIZE, MAX_IO_SECTORS, MAX_REQUESTS, SECTOR_SIZE,
    },
    host::Array,
    protocol::{StatusLine, Text},
};

/// The most actions in one pass.
const BATCH_ACTIONS: usize = 256;
const BLOCKS_PER_IO: usize = (MAX_IO_SECTORS / BLOCK_SECTORS) as usize;
/// The most blocks that the I/O of one pass can name.
const BATCH_BLOCKS: usize = 16 * BLOCKS_PER_IO;

/// Actions that have been taken from the engine.
struct Batch {
    /// Each with its part of `blocks`.
    actions: KVVec<(Action, Range<usize>)>,
    blocks: KVVec<usize>,
}

impl Batch {
    /// Takes actions while they fit, and returns whether that was all of them.
    fn fill(&mut self, engine: &mut Engine, queue: &mut IoQueue, bios: &mut [Option<Bio>]) -> bool {
        while self.actions.len() < BATCH_ACTIONS
            && self.blocks.len() + BLOCKS_PER_IO <= BATCH_BLOCKS
        {
            let Some(action) = engine.next_action() else {
                return true;
            };
            let first = self.blocks.len();
            if let Action::Deliver { from, id, offset } = &action {
                deliver(engine, from, bios[usize::from(id.0)].as_mut(), *offset);
            } else if let Action::Io(io) = &action {
                for block in engine.blocks_of(io).take(BLOCKS_PER_IO) {
                    let _fits = self.blocks.push_within_capacity(block);
                }
                queue.borrow(io, &self.blocks[first..], engine.memory_mut());
            }
            let _fits = (self.actions).push_within_capacity((action, first..self.blocks.len()));
        }
        false
    }

    fn ends_a_request(&self) -> bool {
        (self.actions.iter())
            .any(|(action, _)| matches!(action, Action::Remap { .. } | Action::End { .. }))
    }
}

/// Whose the store is since the last resume from hibernation. Unless it is ours, its I/O fails.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tenure {
    Ours,
    /// Its superblocks could not be read.
    Unknown,
    Lost,
}

pub(super) struct Pump {
    store: Arc<Store>,
    io: IoQueue,
    /// The bios that the engine has taken, by request id.
    requests: Array<Option<Bio>>,
    batch: Batch,
    opened: Instant<Monotonic>,
    tenure: Tenure,
    /// The state, the count of lost snapshots and the fault that the log last told of.
    logged: (State, u32, Option<Error>),
    logged_findings: u64,
}

impl Pump {
    /// Sets the store's worker going, until the result is dropped.
    pub(super) fn start(store: &Arc<Store>) -> Outcome<Running> {
        let memory = Memory::of(store.lock().engine.memory());
        let pump = Self {
            store: store.clone(),
            io: IoQueue::new(memory, store.disks.name(), store.worker.clone())
                .map_err(|_| AllocError)?,
            requests: Array::new(MAX_REQUESTS, |_| None)?,
            batch: Batch {
                actions: KVVec::with_capacity(BATCH_ACTIONS, GFP_KERNEL)?,
                blocks: KVVec::with_capacity(BATCH_BLOCKS, GFP_KERNEL)?,
            },
            opened: Instant::now(),
            tenure: Tenure::Ours,
            logged: (State::Ok, 0, None),
            logged_findings: 0,
        };
        let pump = KBox::new(pump, GFP_KERNEL)?;
        Ok(store.worker.clone().start(pump)?)
    }

    /// Advances the engine and fills the batch. Returns when the next pass is due, or nothing if
    /// the batch must wait for the machine to be awake.
    fn decide(&mut self) -> Option<Wake> {
        let store = self.store.clone();
        let core = &mut *store.lock();
        let wake = (store.waking.passage() == Passage::Any).then(|| self.advance(core));
        // Again, since the image may have been taken in between.
        wake.filter(|_| store.waking.passage() == Passage::Any)
    }

    fn advance(&mut self, core: &mut Core) -> Wake {
        let now_ms = self.opened.elapsed().as_millis().unsigned_abs();
        // The engine is not advanced while actions are left, from a command or from a full batch.
        self.batch
            .fill(&mut core.engine, &mut self.io, &mut self.requests);
        if !self.batch.actions.is_empty() {
            return Wake::Now;
        }

        while let Some((id, status)) = self.io.take_completion(core.engine.memory_mut()) {
            match status {
                IoStatus::NoSpace => core.engine.complete_without_space(id),
                _ => core.engine.complete(id, status == IoStatus::Ok),
            }
        }
        while let Some(bio) = core.sleep.next_late() {
            core.enqueue(bio);
        }
        admit(core, &mut self.requests);
        if self.store.instances.is_any_suspending() {
            let ids = (0..).map(RequestId).zip(self.requests.iter());
            let wanted_back = ids.filter(|(_, bio)| bio.as_ref().is_some_and(Bio::may_requeue));
            wanted_back.for_each(|(id, _)| core.engine.recall(id));
        }
        let wake = core.engine.advance(now_ms);
        let drained = self
            .batch
            .fill(&mut core.engine, &mut self.io, &mut self.requests);
        if mem::take(&mut core.awaited) {
            self.store.advanced.notify_all();
        }

        let queued = core.queued.iter().any(|lane| !lane.is_empty());
        if !drained || (queued && self.batch.ends_a_request()) {
            return Wake::Now;
        }
        wake
    }

    /// Does the actions of the batch, but for events. Returns whether there was one.
    fn act(&mut self) -> bool {
        let mut event = false;
        let disks = &self.store.disks;
        self.io.begin_batch();
        for (action, blocks) in &self.batch.actions {
            match *action {
                Action::Io(ref io)
                    if self.tenure != Tenure::Ours && io.device != Device::Origin =>
                {
                    self.io.fail(io.id)
                }
                Action::Io(ref io) => {
                    let disk = disks.get(io.device);
                    let Payload::Request { id, offset } = io.payload else {
                        self.io.submit(io, disk, &self.batch.blocks[blocks.clone()]);
                        continue;
                    };
                    match &self.requests[usize::from(id.0)] {
                        Some(bio) => self.io.submit_part(io, disk, bio, offset),
                        None => self.io.fail(io.id),
                    }
                }
                Action::Zero {
                    id,
                    offset,
                    sectors,
                } => {
                    if let Some(bio) = &mut self.requests[usize::from(id.0)] {
                        bio.zero(offset, sectors);
                    }
                }
                Action::Remap { id, route } => {
                    if let Some(mut bio) = self.requests[usize::from(id.0)].take() {
                        bio.data().follow(&route);
                        self.io.remap(bio, &route, disks.get(route.device));
                    }
                }
                Action::End { id, result } => match self.requests[usize::from(id.0)].take() {
                    Some(bio) if result != Err(Error::Suspending) => bio.end(result),
                    Some(bio) if bio.may_requeue() => bio.requeue(),
                    // The suspend has been given up.
                    Some(bio) => {
                        self.store.lock().enqueue(bio);
                        self.store.worker.kick();
                    }
                    None => {}
                },
                // The engine has yet to learn that this was done when it was taken.
                Action::Deliver { .. } => self.store.worker.kick(),
                Action::Event => event = true,
            }
        }
        self.batch.actions.clear();
        self.batch.blocks.clear();
        event
    }

    /// Fails the bios that would need the store after the image, or checks the store after a resume.
    #[cold]
    fn stand_still(&mut self) {
        let next_overdue = || self.store.lock().sleep.next_overdue();
        if let Some(bio) = next_overdue() {
            self.store.log("cannot hibernate: writing to this volume would change its store after the image was taken");
            bio.fail();
            iter::from_fn(next_overdue).for_each(Bio::fail);
        }
        let passage = self.store.waking.passage();
        if passage != Passage::None || hibernation::phase() != hibernation::Phase::Awake {
            return self.store.worker.kick_within(LOOK_MS);
        }
        let resumes = hibernation::resumes();
        self.check_tenure();
        self.store.waking.note_checked(resumes);
        self.store.worker.kick();
    }

    #[cold]
    fn check_tenure(&mut self) {
        let on_disk = self.store.disks.read_superblock();
        self.tenure = match on_disk.map(|it| self.store.change(|engine| engine.check_against(&it)))
        {
            _ if self.tenure == Tenure::Lost => Tenure::Lost,
            Ok(Ok(())) => Tenure::Ours,
            Ok(Err(_)) => Tenure::Lost,
            Err(_) => Tenure::Unknown,
        };
    }

    /// Raises a dm event, and logs the status if there is new trouble in it.
    #[cold]
    fn announce(&mut self) {
        let status = self.store.lock().engine.status();
        let (state, lost, error) = self.logged;
        let alarming = matches!(status.state, State::Full | State::Failed);
        if (alarming && status.state != state) || status.lost > lost || status.error != error {
            self.store.log(StatusLine(status));
        }
        self.logged = (status.state, status.lost, status.error);
        self.log_damage();
        self.store.instances.raise_event();
    }

    #[inline(never)]
    fn log_damage(&mut self) {
        let finding = self.store.lock().engine.finding().copied();
        if let Some(it) = finding.filter(|it| it.count != self.logged_findings) {
            let size = self.store.chunk_size;
            self.store.log(format_args!(
                "damaged data: {} sectors from {} of snapshot {} (tag {}) and {} more",
                size.sectors(),
                size.start_of(it.chunk).0,
                Text(it.reader.name),
                it.reader.tag.0,
                it.readers.saturating_sub(1),
            ));
            self.logged_findings = it.count;
        }
    }
}

impl Task for Pump {
    fn run(&mut self) {
        let Some(wake) = self.decide() else {
            return self.stand_still();
        };
        if self.tenure == Tenure::Unknown && !self.batch.actions.is_empty() {
            self.check_tenure();
        }
        if !self.batch.actions.is_empty() && plugged(|| self.act()) {
            self.announce();
        }
        match wake {
            Wake::Never => (),
            Wake::Now => self.store.worker.kick(),
            Wake::After(milliseconds) => self.store.worker.kick_within(milliseconds),
        }
    }
}

/// Copies the engine's blocks into a read, which needs the lock.
#[cold]
fn deliver(engine: &mut Engine, from: &Io, bio: Option<&mut Bio>, offset: u64) {
    let bytes = |sectors: u64| (sectors * SECTOR_SIZE) as usize;
    let (skipped, end) = (bytes(from.start.0), bytes(from.sectors));
    let copied = bio.map(|bio| {
        for (at, block) in (0..).step_by(BLOCK_SIZE).zip(engine.blocks_of(from)) {
            let part = skipped.max(at) - at..(end - at).min(BLOCK_SIZE);
            let to = bytes(offset) + at + part.start - skipped;
            bio.fill(to, &engine.memory().get(block)[part]);
        }
    });
    engine.complete(from.id, copied.is_some());
}

/// Hands queued bios to the engine until their lanes are full.
fn admit(core: &mut Core, requests: &mut [Option<Bio>]) {
    for lane in &mut core.queued {
        while let Some(mut bio) = lane.pop_front() {
            let request = bio.op().map(|op| request_of(&mut bio, op));
            let Some(id) = request.and_then(|request| core.engine.submit(request)) else {
                lane.push_front(bio);
                break;
            };
            if bio.data().is_distrusted {
                core.engine.distrust(id);
            }
            requests[usize::from(id.0)] = Some(bio);
        }
    }
}
