// SPDX-License-Identifier: GPL-2.0

//! An open store: its engine behind one lock, and the ways in for bios and for commands.

use core::fmt::Display;

use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex, MutexGuard},
};

use super::{
    checker::Checker,
    disks::Disks,
    fault::{Fault, Outcome},
    instances::{Activity, Instances},
    sleep::{Passage, Sleep, Waking},
};
use crate::{
    dm::{self, system, BioList, CondVar, Duty, Incoming, Mailbox, Mapped, Patience, Worker},
    engine::{
        self, format::Superblock, ChunkSize, Command, Device, Engine, Handle, Hold, Holds, Op,
        Options, Request, Route, Volume, BLOCK_SECTORS,
    },
    host,
    protocol::TableOptions,
};

/// What a bio carries from `map` to its end.
#[derive(Clone, Copy, Default)]
pub(crate) struct PerBio {
    pub(super) hold: Hold,
    pub(super) snapshot: Option<Handle>,
    pub(super) is_flush: bool,
    pub(super) check: Option<u32>,
    /// It has failed that check.
    pub(super) is_distrusted: bool,
}

impl PerBio {
    pub(super) fn follow(&mut self, route: &Route) {
        (self.hold, self.check) = (route.hold, route.check);
    }
}

pub(super) type Bio = dm::Bio<PerBio>;

/// What `bio` asks of the engine.
pub(super) fn request_of(bio: &mut Bio, op: Op) -> Request {
    Request {
        volume: bio.data().snapshot.map_or(Volume::Origin, Volume::Snapshot),
        op,
        start: bio.start(),
        sectors: bio.sectors(),
        fua: bio.is_fua(),
    }
}

/// All that the store's lock guards.
pub(super) struct Core {
    pub(super) engine: KBox<Engine>,
    /// Bios that the engine has yet to take, by lane.
    pub(super) queued: [BioList<PerBio>; 3],
    /// Some command sleeps until the engine has been advanced.
    pub(super) awaited: bool,
    pub(super) sleep: Sleep,
}

impl Core {
    /// Queues a bio that has been through `map` before.
    pub(super) fn enqueue(&mut self, mut bio: Bio) {
        match bio.op().map(|op| request_of(&mut bio, op).lane()) {
            Some(lane) => self.queued[lane as usize].push_back(bio),
            None => bio.fail(),
        }
    }
}

#[pin_data]
pub(super) struct Store {
    pub(super) disks: Disks,
    pub(super) chunk_size: ChunkSize,
    pub(super) worker: Arc<Worker>,
    pub(super) checkers: KVec<Mailbox<PerBio>>,
    holds: Arc<Holds>,
    pub(super) waking: Waking,
    #[pin]
    core: Mutex<Core>,
    #[pin]
    pub(super) advanced: CondVar,
    pub(super) instances: Arc<Instances>,
    /// Held across the I/O of starting, so that no table resumes before it is done.
    #[pin]
    started: Mutex<bool>,
}

impl Store {
    /// Allocates all that the store will need. It does no I/O, and has no worker running yet.
    pub(super) fn new(
        disks: Disks,
        superblock: &Superblock,
        options: &TableOptions,
    ) -> Outcome<Arc<Self>> {
        let engine = new_engine(&disks, superblock, options)?;
        let worker = Worker::new(disks.name(), Duty::Io).map_err(|_| AllocError)?;
        let checkers = Checker::mailboxes(disks.name())?;
        let instances = Instances::new()?;
        let (chunk_size, holds) = (engine.chunk_size(), engine.holds());
        let core = Core {
            engine,
            queued: [const { BioList::new() }; 3],
            awaited: false,
            sleep: Sleep::new(),
        };
        let store = pin_init!(Self {
            disks,
            chunk_size,
            worker,
            checkers,
            holds,
            waking: Waking::new(),
            core <- new_mutex!(core),
            advanced <- CondVar::new(),
            instances,
            started <- new_mutex!(false),
        });
        Ok(Arc::pin_init(store, GFP_KERNEL).map_err(|_| AllocError)?)
    }

    /// The worker needs this lock to free memory, so its holder must not allocate.
    pub(super) fn lock(&self) -> MutexGuard<'_, Core> {
        self.core.lock()
    }

    /// Changes something in the engine, and has it advanced if that gave it work.
    pub(super) fn change<R>(&self, change: impl FnOnce(&mut Engine) -> R) -> R {
        self.change_locked(&mut self.lock(), change)
    }

    pub(super) fn change_locked<R>(
        &self,
        core: &mut Core,
        change: impl FnOnce(&mut Engine) -> R,
    ) -> R {
        let result = change(&mut core.engine);
        if core.engine.wants_advance() {
            self.worker.kick();
        }
        result
    }

    /// The sweep stops while every table is suspended, and the revert while the origin's is, so
    /// that the disks fall quiet.
    pub(super) fn follow(&self, activity: Activity) {
        self.change(|engine| {
            engine.set_background(activity.any_running);
            engine.set_origin_suspended(activity.origin_is_suspended);
        });
    }

    /// Remaps the bio at once if the engine can tell where to, and else leaves it to the worker.
    pub(super) fn map<'map>(&self, mut bio: Incoming<'map, PerBio>, op: Op) -> Mapped<'map> {
        let request = request_of(&mut bio, op);
        if self.holds.passes_by(&request) {
            return bio.remap(self.disks.get(Device::Origin), &Route::passing_by(&request));
        }
        if self.waking.passage() == Passage::Any {
            match self.holds.known_route(&request) {
                Ok(route) => return self.remap(bio, &route),
                Err(hold) => self.release(hold),
            }
        }

        let mut core = self.lock();
        let may_route = match self.waking.passage() {
            Passage::Any => true,
            Passage::OnlyOrigin => request.volume == Volume::Origin && !self.holds.is_reverting(),
            Passage::None => false,
        };
        if let Some(route) = may_route.then(|| core.engine.route(&request)).flatten() {
            drop(core);
            return self.remap(bio, &route);
        }
        let Core { sleep, queued, .. } = &mut *core;
        let lane = sleep
            .queue_if_late()
            .unwrap_or(&mut queued[request.lane() as usize]);
        let worker_knows = !lane.is_empty();
        let mapped = bio.keep(|bio| lane.push_back(bio));
        drop(core);
        if !worker_knows {
            self.worker.kick();
        }
        mapped
    }

    #[inline(always)]
    fn remap<'map>(&self, mut bio: Incoming<'map, PerBio>, route: &Route) -> Mapped<'map> {
        bio.data().follow(route);
        bio.remap(self.disks.get(route.device), route)
    }

    /// Gives back what a bio held. Callable from any context.
    pub(super) fn release(&self, hold: Hold) {
        if self.holds.release(hold) {
            self.worker.kick();
        }
    }

    /// Reads the store, and writes nothing.
    pub(super) fn load(&self) -> Outcome {
        self.run(Command::Load)?;
        // A revert goes on by itself, whichever table is resumed.
        let reverting = self.lock().engine.status().revert.is_some();
        if reverting && self.disks.get(Device::Origin).is_read_only() {
            return Err(Fault::ORIGIN_READ_ONLY);
        }
        Ok(())
    }

    /// Marks the store open on disk, unless that is done. If it fails, so will every change.
    pub(super) fn start(&self) {
        let mut started = self.started.lock();
        *started = *started || self.run_or_log("start the store", Command::Start);
    }

    /// Marks the store closed, and waits for the last of its I/O.
    pub(super) fn close(&self) {
        self.run_or_log("close the store cleanly", Command::Close);
        let mut core = self.lock();
        while !core.engine.is_idle() {
            self.sleep(&mut core, Patience::default());
        }
    }

    pub(super) fn log(&self, text: impl Display) {
        pr_err!("{}\n", format_args!("store {}: {text}", self.disks.name()));
    }
}

#[inline(never)] // The engine passes through this stack frame only.
fn new_engine(
    disks: &Disks,
    superblock: &Superblock,
    table: &TableOptions,
) -> engine::Result<KBox<Engine>> {
    let defaults = Options::default();
    let options = Options {
        cache_blocks: (table.cache_sectors).map_or(defaults.cache_blocks, |sectors| {
            (sectors / BLOCK_SECTORS) as usize
        }),
        host: system::host_name(),
        entropy: system::random_id(),
        take_over: table.take_over,
        origin_enlarged: table.origin_enlarged,
        origin_changed: table.origin_changed,
        ..defaults
    };
    let mut engine = Engine::new(superblock, &disks.describe(), &options).and_then(host::boxed)?;
    engine.set_background(false);
    Ok(engine)
}
