// SPDX-License-Identifier: GPL-2.0

//! A host that counts *trips*: rounds in which all I/O that is in flight ends at once. Its disks
//! keep only metadata, so that a store of millions of entries fits in memory.

use rustc_hash::FxHashMap;
use vpsnap_engine::engine::{
    format::{Features, Layout, Limits, Settings, Superblock, SUPERBLOCK_AT},
    Action, Block, ChunkSize, Command, Device, DeviceInfo, Devices, Engine, Hold, Id, Io, IoId, Op,
    Options, Progress, Reply, Request, Row, RunningCommand, Wake, BLOCK_SECTORS, BLOCK_SIZE,
};

/// Trips in which nothing ends, beyond which the engine is in an endless loop.
const MAX_TRIPS: u64 = 10_000_000;

/// The sizes of a store with 4 KiB chunks, and of its cache.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub origin_chunks: u64,
    pub data_chunks: u64,
    pub cache_blocks: usize,
}

/// What something has cost.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub trips: u64,
    pub metadata_reads: u64,
    pub data_writes: u64,
    /// The trips of the slowest request.
    pub slowest: u64,
}

pub struct Rig {
    pub engine: Engine,
    /// How long a trip takes.
    pub trip_us: u64,
    pub data_is_unreadable: bool,
    devices: Devices,
    options: Options,
    metadata: FxHashMap<u64, Box<Block>>,
    now_us: u64,
    timer_ms: Option<u64>,
    ios: Vec<Io>,
    /// The holds of remapped requests, and the trips at which these and all others began.
    remapped: Vec<(Hold, u64)>,
    taken: FxHashMap<u16, u64>,
    cost: Cost,
}

impl Rig {
    /// Formats a store and opens it.
    pub fn new(sizes: Sizes, features: Features) -> Self {
        let disk = |chunks| DeviceInfo {
            sectors: chunks * BLOCK_SECTORS,
            sector_size: 512,
            ..DeviceInfo::default()
        };
        let store = disk(sizes.data_chunks + sizes.data_chunks / 14 + 8192);
        let devices = Devices {
            origin: disk(sizes.origin_chunks),
            metadata: store,
            data: store,
            shared: true,
        };
        let chunk_size = ChunkSize::from_bytes(BLOCK_SIZE as u64).expect("a chunk size");
        let layout = Layout::plan_for(
            &devices,
            chunk_size,
            Limits::for_store(store.sectors),
            features,
        );
        let (layout, settings) = (layout.expect("room for a store"), Settings::default());
        let mut fresh = Superblock::fresh(Id([1; 16]), layout, devices.origin.sectors, settings);
        fresh.features = features;
        let options = Options {
            cache_blocks: sizes.cache_blocks,
            ..Options::default()
        };
        let mut rig = Self {
            engine: Engine::new(&fresh, &devices, &options).expect("memory"),
            trip_us: 100,
            data_is_unreadable: false,
            devices,
            options,
            metadata: FxHashMap::default(),
            now_us: 0,
            timer_ms: None,
            ios: Vec::new(),
            remapped: Vec::new(),
            taken: FxHashMap::default(),
            cost: Cost::default(),
        };
        rig.run(Command::Load);
        rig.run(Command::Start);
        rig
    }

    /// Closes the store and opens it again, with nothing in its cache.
    pub fn reopen(&mut self) {
        self.run(Command::Close);
        let copies = SUPERBLOCK_AT.map(|at| self.metadata.get(&at).map(|block| &**block));
        let superblock = Superblock::choose(copies).expect("a superblock");
        self.engine = Engine::new(&superblock, &self.devices, &self.options).expect("memory");
        self.run(Command::Load);
        self.run(Command::Start);
    }

    pub fn measure(&mut self, work: impl FnOnce(&mut Self)) -> Cost {
        self.cost = Cost::default();
        work(self);
        self.cost
    }

    /// Runs a command that must succeed.
    pub fn run(&mut self, command: Command<'_>) -> (Reply, Vec<Row>) {
        let mut running = RunningCommand::new(command).expect("memory");
        let (mut rows, mut has_advanced) = (Vec::new(), false);
        loop {
            let progress = self.engine.poll(&mut running, &mut |row| {
                rows.push(row);
                true
            });
            match progress {
                Progress::Done(Ok(reply)) => return (reply, rows),
                Progress::Done(Err(error)) => panic!("{command:?} gave {error:?}"),
                Progress::Again => has_advanced = false,
                Progress::Waiting if has_advanced && !self.engine.wants_advance() => {
                    self.trip();
                    self.advance();
                }
                Progress::Waiting => {
                    self.advance();
                    has_advanced = true;
                }
            }
        }
    }

    /// Carries out requests that must succeed, `depth` at a time.
    pub fn perform(&mut self, depth: usize, requests: impl IntoIterator<Item = Request>) {
        let mut requests = requests.into_iter();
        loop {
            for request in requests.by_ref().take(depth - self.in_flight()) {
                let id = self.engine.submit(request).expect("room in the lane");
                self.taken.insert(id.0, self.cost.trips);
            }
            if self.in_flight() == 0 {
                return;
            }
            self.advance();
            if self.in_flight() > 0 {
                self.trip();
            }
        }
    }

    /// Takes a request as far as the engine's own read of its data, which the caller must complete.
    pub fn start_slow_read(&mut self, request: Request) -> IoId {
        let id = self.engine.submit(request).expect("room in the lane");
        self.taken.insert(id.0, self.cost.trips);
        loop {
            self.advance();
            if let Some(index) = self.ios.iter().position(|io| io.device == Device::Data) {
                return self.ios.swap_remove(index).id;
            }
            self.trip();
        }
    }

    /// Lets time pass until `is_done`.
    pub fn wait(&mut self, mut is_done: impl FnMut(&mut Engine) -> bool) {
        self.advance();
        while !is_done(&mut self.engine) {
            self.trip();
            self.advance();
        }
    }

    /// Waits for the sweep and the revert.
    pub fn settle(&mut self) {
        self.wait(|engine| !engine.status().sweeping && engine.status().revert.is_none());
    }

    fn in_flight(&self) -> usize {
        self.taken.len() + self.remapped.len()
    }

    /// Lets the engine do all that it can without the disks.
    fn advance(&mut self) {
        let mut wake = Wake::Now;
        while wake == Wake::Now {
            wake = self.engine.advance(self.now_us / 1000);
            while let Some(action) = self.engine.next_action() {
                // That ends at once, and the engine has yet to learn of it.
                if matches!(action, Action::Deliver { .. }) {
                    wake = Wake::Now;
                }
                self.act(action);
            }
        }
        self.timer_ms = match wake {
            Wake::After(ms) => Some(ms),
            _ => None,
        };
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Io(io) => self.ios.push(io),
            Action::Remap { id, route } => {
                let began = self.taken.remove(&id.0).expect("a request");
                self.remapped.push((route.hold, began));
            }
            Action::End { id, result } => {
                result.expect("a request that succeeds");
                let began = self.taken.remove(&id.0).expect("a request");
                self.cost.slowest = self.cost.slowest.max(self.cost.trips - began);
            }
            Action::Deliver { from, .. } => self.engine.complete(from.id, true),
            Action::Zero { .. } | Action::Event => {}
        }
    }

    /// Ends all I/O that is in flight, or if there is none, waits for the engine's timer.
    fn trip(&mut self) {
        if self.ios.is_empty() && self.remapped.is_empty() {
            self.now_us += 1000 * self.timer_ms.expect("something to wait for");
            return;
        }
        self.now_us += self.trip_us;
        self.cost.trips += 1;
        let oldest = self.taken.values().min();
        assert!(oldest.is_none_or(|began| self.cost.trips - began < MAX_TRIPS));
        for io in std::mem::take(&mut self.ios) {
            self.transfer(&io);
            let fails = self.data_is_unreadable && (io.device, io.op) == (Device::Data, Op::Read);
            self.engine.complete(io.id, !fails);
        }
        for (hold, began) in std::mem::take(&mut self.remapped) {
            self.engine.holds().release(hold);
            self.cost.slowest = self.cost.slowest.max(self.cost.trips - began);
        }
    }

    fn transfer(&mut self, io: &Io) {
        let blocks: Vec<_> = self.engine.blocks_of(io).collect();
        let memory = self.engine.memory_mut();
        self.cost.data_writes += u64::from((io.device, io.op) == (Device::Data, Op::Write));
        for (at, block) in (io.start.0 / BLOCK_SECTORS..).zip(blocks) {
            match (io.device, io.op) {
                (Device::Metadata, Op::Write) => {
                    self.metadata.insert(at, Box::new(*memory.get(block)));
                }
                (Device::Metadata, _) => {
                    self.cost.metadata_reads += 1;
                    let stored = self.metadata.get(&at);
                    *memory.get_mut(block) = stored.map_or([0; BLOCK_SIZE], |it| **it);
                }
                (_, Op::Read) => memory.get_mut(block).fill(0),
                _ => {}
            }
        }
    }
}
