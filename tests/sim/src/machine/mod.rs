// SPDX-License-Identifier: GPL-2.0

//! The engine's host, as a discrete-event simulation. It does what the kernel module does, with
//! random delays between the steps, and advances the engine only when it was asked to: a lost
//! wake-up is a stall.

mod io;

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BinaryHeap, VecDeque},
    sync::Arc,
};

use fastrand::Rng;
use rustc_hash::FxHashMap;
use vpsnap_engine::engine::{
    Action, Command, Device, Engine, Error, Holds, Op, Progress, Reply, Request, RequestId, Result,
    Route, Row, RunningCommand, Wake, MAX_IO_SECTORS, MAX_REQUESTS,
};

use self::io::Owner;
use crate::{bus::Bus, content::Stamp, image::Tick, trace};

/// How long things take, in microseconds. Each delay is random, up to its bound.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub origin: u64,
    pub metadata: u64,
    pub data: u64,
    pub worker: u64,
    /// One in so many delays is a hundred times longer.
    pub stragglers: u32,
    /// How many in a hundred requests try the fast path first.
    pub routed_percent: u8,
}

/// Something that has ended.
pub enum Outcome {
    Request(Tick, Result, Vec<Stamp>),
    Command(Tick, Result<Reply>, Vec<Row>),
    Event,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Effect(u64),
    Completion(u64),
    Worker,
    Poll(Tick),
    /// The disks of an outage are back.
    Return,
    /// The monitor has recorded a loss, and tells the engine.
    Recorded(u64),
}

/// Some of the store's disks go away for a while.
#[derive(Clone, Debug)]
pub struct Outage {
    pub devices: Vec<Device>,
    /// Their I/O waits for their return, instead of failing.
    pub is_silent: bool,
    pub ms: u64,
}

struct Bio {
    data: Vec<Stamp>,
    pieces: u32,
    result: Result,
}

/// A part of a bio, as the engine sees it.
#[derive(Clone, Copy)]
struct Piece {
    bio: Tick,
    offset: u64,
    request: Request,
    /// It has failed its check.
    is_distrusted: bool,
}

struct Poller {
    job: RunningCommand<'static>,
    rows: Vec<Row>,
    room: usize,
    waiting: bool,
}

pub struct Machine {
    pub engine: Engine,
    pub bus: Bus,
    pub outcomes: VecDeque<Outcome>,
    /// `vpsnap monitor` runs, and has recorded a loss for superblocks up to this generation.
    pub has_monitor: bool,
    pub recorded_loss: Option<u64>,
    /// The devices that are silent, and until when.
    silence: (Vec<Device>, u64),
    holds: Arc<Holds>,
    timing: Timing,
    rng: Rng,
    now: u64,
    events: BinaryHeap<Reverse<(u64, Event)>>,
    timer: Option<u64>,
    worker_is_due: bool,
    wants_advance: bool,
    undrained: bool,
    bios: FxHashMap<Tick, Bio>,
    lanes: [VecDeque<Piece>; 3],
    taken: FxHashMap<u16, Piece>,
    owners: FxHashMap<u64, Owner>,
    ios: u64,
    jobs: BTreeMap<Tick, Poller>,
}

impl Machine {
    pub fn new(engine: Engine, mut bus: Bus, timing: Timing, mut rng: Rng) -> Self {
        bus.abandon();
        Self {
            holds: engine.holds(),
            engine,
            bus,
            outcomes: VecDeque::new(),
            has_monitor: false,
            recorded_loss: None,
            silence: Default::default(),
            timing,
            now: rng.u64(..1 << 40),
            rng,
            events: BinaryHeap::new(),
            timer: None,
            worker_is_due: false,
            wants_advance: false,
            undrained: false,
            bios: FxHashMap::default(),
            lanes: Default::default(),
            taken: FxHashMap::default(),
            owners: FxHashMap::default(),
            ios: 0,
            jobs: BTreeMap::new(),
        }
    }

    /// Milliseconds on the simulated clock.
    pub fn now_ms(&self) -> u64 {
        self.now / 1000
    }

    pub fn begin_outage(&mut self, outage: Outage) {
        let end = self.now + outage.ms * 1000;
        self.bus.faults.injected += 1;
        match outage.is_silent {
            true => self.silence = (outage.devices, end),
            false => self.bus.faults.dead = outage.devices,
        }
        self.events.push(Reverse((end, Event::Return)));
    }

    pub fn is_in_outage(&self) -> bool {
        !self.bus.faults.dead.is_empty() || !self.silence.0.is_empty()
    }

    /// Asks for every request back, as a suspend without a flush does.
    pub fn recall(&mut self) {
        self.taken
            .keys()
            .for_each(|&id| self.engine.recall(RequestId(id)));
        self.wake_if_wanted();
    }

    /// Nothing happens until a timer expires.
    pub fn is_quiet(&self) -> bool {
        self.events.is_empty()
    }

    /// Takes a request of any length. `data` is what to write, or the buffer to read into.
    pub fn start_request(&mut self, bio: Tick, request: Request, data: Vec<Stamp>) {
        let result = Ok(());
        self.bios.insert(
            bio,
            Bio {
                data,
                pieces: 0,
                result,
            },
        );
        let mut offset = 0;
        loop {
            let (start, mut sectors) = (request.start + offset, request.sectors - offset);
            if matches!(request.op, Op::Read | Op::Write) {
                sectors = sectors.min(MAX_IO_SECTORS - start.0 % MAX_IO_SECTORS);
            }
            let part = Request {
                start,
                sectors,
                ..request
            };
            self.bio(bio).pieces += 1;
            offset += self.map(Piece {
                bio,
                offset,
                request: part,
                is_distrusted: false,
            });
            if offset == request.sectors {
                return;
            }
        }
    }

    /// Returns how many of the piece's sectors it has dealt with.
    fn map(&mut self, mut piece: Piece) -> u64 {
        let request = piece.request;
        let fast = self.rng.u8(..100) < self.timing.routed_percent;
        let route = fast.then(|| self.route(&request)).flatten();
        let Some(route) = route else {
            self.lanes[request.lane() as usize].push_back(piece);
            self.wake();
            return request.sectors;
        };
        assert!(
            request.op == Op::Flush || (1..=request.sectors).contains(&route.sectors),
            "{route:?} does not fit {request:?}"
        );
        piece.request.sectors = request.sectors.min(route.sectors);
        self.remap(piece, route);
        piece.request.sectors
    }

    fn route(&mut self, request: &Request) -> Option<Route> {
        if self.holds.passes_by(request) {
            return Some(Route::passing_by(request));
        }
        match self.holds.known_route(request) {
            Ok(route) => return Some(route),
            Err(hold) if self.holds.release(hold) => self.wake(),
            Err(_) => {}
        }
        self.engine.route(request)
    }

    /// Takes a command whose answer has room for so many rows.
    pub fn start_job(&mut self, key: Tick, command: Command<'static>, room: usize) {
        let poller = Poller {
            job: RunningCommand::new(command).expect("memory for a job"),
            rows: Vec::new(),
            room,
            waiting: false,
        };
        self.jobs.insert(key, poller);
        self.schedule(self.timing.worker, Event::Poll(key));
    }

    /// Ends a job half done, as when its caller is killed.
    pub fn drop_job(&mut self, key: Tick) {
        if let Some(mut poller) = self.jobs.remove(&key) {
            self.engine.cancel(&mut poller.job);
            self.wake_if_wanted();
        }
    }

    /// Follows any call that may have given the engine something to do.
    pub fn wake_if_wanted(&mut self) {
        if self.engine.wants_advance() {
            self.wake();
        }
    }

    /// Lets the next thing happen. False if nothing ever will.
    pub fn step(&mut self) -> bool {
        let next = self.events.peek().map(|Reverse((time, _))| *time);
        if let Some(due) = self
            .timer
            .take_if(|due| next.is_none_or(|next| *due < next))
        {
            self.now = self.now.max(due);
            self.wake();
            return true;
        }
        let Some(Reverse((time, event))) = self.events.pop() else {
            return false;
        };
        self.now = time;
        match event {
            Event::Effect(key) => self.bus.take_effect(key, &mut self.rng),
            Event::Completion(key) => self.complete(key),
            Event::Worker => self.work(),
            Event::Poll(key) => self.poll(key),
            Event::Return => (self.bus.faults.dead, self.silence) = Default::default(),
            Event::Recorded(limit) => {
                // It is too late if the loss has been called off meanwhile.
                let _ = self.engine.loss_is_recorded(limit);
                self.wake_if_wanted();
            }
        }
        true
    }

    fn wake(&mut self) {
        self.wants_advance = true;
        self.schedule_worker();
    }

    fn schedule_worker(&mut self) {
        if !std::mem::replace(&mut self.worker_is_due, true) {
            self.schedule(self.timing.worker, Event::Worker);
        }
    }

    fn delay(&mut self, bound: u64) -> u64 {
        let straggles = self.rng.u32(..self.timing.stragglers) == 0;
        self.rng
            .u64(1..=if straggles { bound * 100 } else { bound })
    }

    fn schedule(&mut self, bound: u64, event: Event) {
        let time = self.now + self.delay(bound);
        self.events.push(Reverse((time, event)));
    }

    fn work(&mut self) {
        self.worker_is_due = false;
        if !self.undrained {
            self.advance();
        }
        // The module drops its lock between actions, so anything may happen in between.
        while self.undrained && self.rng.u8(..16) != 0 {
            match self.engine.next_action() {
                Some(action) => self.act(action),
                None => self.undrained = false,
            }
        }
        if self.undrained || self.wants_advance {
            self.schedule_worker();
        }
    }

    fn advance(&mut self) {
        for lane in &mut self.lanes {
            while let Some(id) = lane
                .front()
                .and_then(|next| self.engine.submit(next.request))
            {
                let piece = lane.pop_front().expect("the piece just taken");
                if piece.is_distrusted {
                    self.engine.distrust(id);
                }
                trace!("  request {} +{} is {id:?}", piece.bio, piece.offset);
                assert!(usize::from(id.0) < MAX_REQUESTS);
                assert!(self.taken.insert(id.0, piece).is_none(), "{id:?} is in use");
            }
        }
        let wake = self.engine.advance(self.now_ms());
        self.undrained = true;
        self.wants_advance = wake == Wake::Now;
        self.timer = match wake {
            Wake::After(ms) => Some(self.now + ms * 1000),
            Wake::Now | Wake::Never => None,
        };
        let jobs = self.jobs.iter_mut();
        let waiting =
            jobs.filter_map(|(&key, job)| std::mem::take(&mut job.waiting).then_some(key));
        for key in waiting.collect::<Vec<_>>() {
            self.schedule(self.timing.worker, Event::Poll(key));
        }
    }

    fn poll(&mut self, key: Tick) {
        let Some(Poller {
            job,
            rows,
            room,
            waiting,
        }) = self.jobs.get_mut(&key)
        else {
            return;
        };
        let mut take_row = |row| {
            let fits = rows.len() < *room;
            rows.extend(fits.then_some(row));
            fits
        };
        match self.engine.poll(job, &mut take_row) {
            Progress::Waiting => *waiting = true,
            Progress::Again => self.schedule(self.timing.worker, Event::Poll(key)),
            Progress::Done(result) => {
                self.outcomes
                    .push_back(Outcome::Command(key, result, std::mem::take(rows)));
                self.jobs.remove(&key);
            }
        }
        self.wake_if_wanted();
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Io(io) => self.start_io(io),
            Action::Zero {
                id,
                offset,
                sectors,
            } => {
                self.buffer(self.taken[&id.0], offset, sectors)
                    .fill(Stamp::ZERO);
            }
            Action::Deliver { from, id, offset } => self.deliver(&from, id, offset),
            Action::Remap { id, route } => {
                let piece = self.give_back(id);
                assert!(piece.request.op == Op::Flush || route.sectors == piece.request.sectors);
                self.remap(piece, route);
            }
            Action::End {
                id,
                result: Err(Error::Suspending),
            } => {
                let piece = self.give_back(id);
                self.lanes[piece.request.lane() as usize].push_back(piece);
                self.wants_advance = true;
            }
            Action::End { id, result } => {
                let piece = self.give_back(id);
                self.end(piece, result);
            }
            Action::Event => {
                if let Some(limit) = self.engine.loss_to_record().filter(|_| self.has_monitor) {
                    self.recorded_loss = Some(limit);
                    self.schedule(20_000, Event::Recorded(limit));
                }
                self.outcomes.push_back(Outcome::Event);
            }
        }
    }

    fn give_back(&mut self, id: RequestId) -> Piece {
        let in_use = self.owners.values().any(|owner| owner.uses(id));
        assert!(!in_use, "{id:?} ends with its data in use");
        let piece = self
            .taken
            .remove(&id.0)
            .expect("a request that the engine took");
        self.wants_advance |= !self.lanes[piece.request.lane() as usize].is_empty();
        piece
    }

    fn end(&mut self, piece: Piece, result: Result) {
        let bio = self.bio(piece.bio);
        bio.result = bio.result.and(result);
        bio.pieces -= 1;
        if bio.pieces == 0 {
            let outcome = Outcome::Request(piece.bio, bio.result, std::mem::take(&mut bio.data));
            self.outcomes.push_back(outcome);
            self.bios.remove(&piece.bio);
        }
    }

    fn bio(&mut self, key: Tick) -> &mut Bio {
        self.bios.get_mut(&key).expect("a request in flight")
    }

    fn buffer(&mut self, piece: Piece, offset: u64, sectors: u64) -> &mut [Stamp] {
        assert!(
            offset + sectors <= piece.request.sectors,
            "I/O beyond its request"
        );
        &mut self.bio(piece.bio).data[(piece.offset + offset) as usize..][..sectors as usize]
    }
}
