// SPDX-License-Identifier: GPL-2.0

//! The engine and the model side by side. Whatever is done through a [`Sim`] is checked.

mod commands;
mod recovery;
mod requests;
mod snapshots;

use std::collections::BTreeMap;

use fastrand::Rng;
use rustc_hash::FxHashMap;
use vpsnap_engine::engine::{
    format::{Policy, Settings},
    Engine, Errno, Error, Id, Source, State, Status, Tag,
};

use self::{commands::Intent, requests::Pending, snapshots::SharedImage};
pub use self::{recovery::Shutdown, snapshots::Snap};
use crate::{
    bus::Bus,
    content::Stamp,
    disk::Disks,
    image::{Image, Tick},
    machine::{Machine, Outcome},
    shape::{random_id, Shape},
};

/// Steps in which nothing ends, beyond which the engine is in an endless loop.
const MAX_STEPS: u32 = 3_000_000;

/// The power has failed. Nothing more can be done before [`Sim::recover`].
#[derive(Debug)]
pub struct PowerCut;

/// The result of letting time pass.
pub type Live<T = ()> = Result<T, PowerCut>;

/// How often each thing has happened.
#[derive(Clone, Debug, Default)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    pub fn add(&mut self, what: &'static str, count: u64) {
        *self.0.entry(what).or_default() += count;
    }

    pub fn get(&self, what: &str) -> u64 {
        self.0.get(what).copied().unwrap_or_default()
    }

    pub fn merge(&mut self, other: &Self) {
        other
            .0
            .iter()
            .for_each(|(what, &count)| self.add(what, count));
    }
}

pub struct Sim {
    pub shape: Shape,
    pub rng: Rng,
    pub machine: Machine,
    pub tally: Tally,
    /// The power fails after so many more steps.
    pub fuse: Option<u32>,
    /// An origin write has been sent to a reserved range.
    pub is_overwriting: bool,
    pub snapshots: BTreeMap<Tag, Snap>,
    origin: SharedImage,
    settings: Settings,
    /// The policy has been `evict` at some time since the store was opened.
    may_evict: bool,
    /// The engine has asked to give up every snapshot, which a later open may take for done.
    loss_was_wanted: bool,
    /// A digest of the content that each id was seen to name.
    contents: FxHashMap<Id, u64>,
    tick: Tick,
    requests: BTreeMap<Tick, Pending>,
    /// Commands that are running, or that a fault has left in doubt.
    intents: BTreeMap<Tick, Intent>,
    /// Views that the engine is to delete by itself, and may not have yet.
    departed_views: usize,
    /// When a command last ended.
    last_command: Tick,
    power_was_cut: bool,
    /// A power cut has torn so many, each of which is a bad copy like any other.
    torn_superblocks: u32,
    fruitless_steps: u32,
    awaited: Tick,
    answer: Option<Outcome>,
}

impl Sim {
    /// Formats new disks and opens the store.
    pub fn new(shape: Shape, seed: u64) -> Self {
        Self::format(shape, shape.disks(), seed)
    }

    /// Formats `disks`, whose origin must have nothing in its cache, and opens the store.
    pub fn format(shape: Shape, mut disks: Disks, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        shape.format(&mut disks, random_id(&mut rng));
        let mut origin = Image::default();
        let contents = disks.origin.read(0, disks.origin.info.sectors);
        origin.extend((0..).zip(&contents).map(
            |(sector, content)| match shape.is_reserved(sector) {
                true => Stamp::ZERO,
                false => content.stamp(),
            },
        ));
        let mut bus = Bus::new(disks);
        bus.shape = Some(shape);
        let engine =
            recovery::new_engine(&shape, &bus.disks, &mut rng, |_| ()).expect("a new store");
        let mut sim = Self {
            machine: Machine::new(engine, bus, shape.timing, rng.fork()),
            shape,
            rng,
            tally: Tally::default(),
            fuse: None,
            is_overwriting: false,
            snapshots: BTreeMap::new(),
            origin: SharedImage::new(origin.into()),
            settings: shape.settings,
            may_evict: shape.settings.when_full == Policy::Evict,
            loss_was_wanted: false,
            contents: FxHashMap::default(),
            tick: 0,
            requests: BTreeMap::new(),
            intents: BTreeMap::new(),
            departed_views: 0,
            last_command: 0,
            power_was_cut: false,
            torn_superblocks: 0,
            fruitless_steps: 0,
            awaited: 0,
            answer: None,
        };
        sim.load_and_start(|_| ())
            .expect("no fuse")
            .expect("a new store opens");
        sim
    }

    pub fn engine(&mut self) -> &mut Engine {
        &mut self.machine.engine
    }

    pub fn disks(&mut self) -> &mut Disks {
        &mut self.machine.bus.disks
    }

    pub fn status(&self) -> Status {
        self.machine.engine.status()
    }

    /// Store chunks in use.
    pub fn used_chunks(&self) -> u64 {
        self.status().data_used_sectors / self.shape.chunk_sectors
    }

    pub fn sectors(&self, volume: Source) -> u64 {
        self.image(volume)
            .map_or(0, |image| image.borrow().sectors())
    }

    pub fn requests_in_flight(&self) -> usize {
        self.requests.len()
    }

    pub fn jobs_in_flight(&self) -> usize {
        self.intents
            .values()
            .filter(|intent| !intent.in_doubt)
            .count()
    }

    /// A fault has stopped the store, or left a command in doubt.
    pub fn needs_reopening(&self) -> bool {
        let status = self.status();
        let failed = status.state == State::Failed;
        assert!(
            !failed || self.met_faults() || self.is_overwriting,
            "sound disks, yet {status:?}"
        );
        failed || self.intents.values().any(|intent| intent.in_doubt)
    }

    pub fn set_background(&mut self, allowed: bool) {
        self.engine().set_background(allowed);
        self.machine.wake_if_wanted();
    }

    /// Lets one thing happen. False if nothing ever will.
    pub fn step(&mut self) -> Live<bool> {
        if let Some(fuse) = &mut self.fuse {
            *fuse = fuse.checked_sub(1).ok_or(PowerCut)?;
        }
        self.fruitless_steps += 1;
        assert!(
            self.fruitless_steps < MAX_STEPS,
            "an endless loop: {}",
            self.describe()
        );
        let alive = self.machine.step();
        self.notice_wanted_loss();
        while let Some(outcome) = self.machine.outcomes.pop_front() {
            let key = match &outcome {
                Outcome::Request(key, result, data) => self.end_request(*key, *result, data),
                Outcome::Command(key, result, rows) => self.end_command(*key, *result, rows),
                Outcome::Event => {
                    self.notice_losses();
                    self.check_alarms();
                    continue;
                }
            };
            self.fruitless_steps = 0;
            if key == self.awaited {
                self.answer = Some(outcome);
            }
        }
        Ok(alive)
    }

    pub fn run_until(&mut self, done: impl Fn(&Self) -> bool) -> Live {
        while !done(self) {
            assert!(self.step()?, "a stall: {}", self.describe());
        }
        Ok(())
    }

    /// Waits for every request and command.
    pub fn drain(&mut self) -> Live {
        self.run_until(|sim| sim.requests.is_empty() && sim.jobs_in_flight() == 0)
    }

    /// Also waits for the sweep, and for the revert as long as it has room to go on.
    pub fn settle(&mut self) -> Live {
        self.set_background(true);
        self.drain()?;
        self.run_until(|sim| {
            let status = sim.status();
            let busy = status.sweeping
                || sim.machine.engine.scrubbed().reached.is_some()
                || (status.revert.is_some()
                    && !sim.shape.tight
                    && status.error != Some(Error::DataLost));
            sim.machine.is_quiet() && (!busy || status.state == State::Failed)
        })
    }

    fn wait_for(&mut self, key: Tick) -> Live<Outcome> {
        (self.awaited, self.answer) = (key, None);
        self.run_until(|sim| sim.answer.is_some())?;
        Ok(self.answer.take().expect("the answer just seen"))
    }

    fn next_tick(&mut self) -> Tick {
        self.tick += 1;
        self.tick
    }

    /// A number for [`Stamp::new`], a name or a tag that has not been used yet.
    pub fn unique(&mut self) -> u32 {
        self.next_tick()
    }

    /// Stamps that no other write carries.
    pub fn fresh_stamps(&mut self, start: u64, sectors: u64) -> Vec<Stamp> {
        let write = self.unique();
        (start..start + sectors)
            .map(|sector| Stamp::new(write, sector))
            .collect()
    }

    fn store_may_be_damaged(&self) -> bool {
        self.machine.bus.has_bad_metadata || self.machine.bus.store_has_failed
    }

    /// No power cut makes sound disks look damaged.
    fn check_alarms(&self) {
        let (finding, scrubbed) = (
            self.machine.engine.finding(),
            self.machine.engine.scrubbed(),
        );
        assert!(
            finding.is_none() || self.machine.bus.store_has_failed,
            "a false alarm: {finding:?}"
        );
        assert!(
            scrubbed.repaired <= self.torn_superblocks || self.store_may_be_damaged(),
            "a false alarm: {scrubbed:?}"
        );
    }

    fn met_faults(&self) -> bool {
        self.machine.bus.faults.injected > 0
    }

    /// An injected fault accounts for `error`.
    fn is_fault(&self, error: Error) -> bool {
        use Error::{DataIo, MetadataIo, OriginIo, StoreSilent};
        (self.met_faults() && matches!(error, MetadataIo | DataIo | OriginIo | StoreSilent))
            || (self.is_overwriting && error == Error::StoreOverwritten)
    }

    /// A chunk of the origin that could not be read accounts for `error`.
    fn is_lost_data(&self, error: Error) -> bool {
        matches!(error, Error::DataLost | Error::DataDamaged)
            && self.machine.bus.origin_was_unreadable
    }

    fn is_lack_of_space(&self, error: Error) -> bool {
        self.shape.tight && error.errno() == Errno::NoSpace && error != Error::TooManySnapshots
    }

    fn describe(&self) -> String {
        let requests: Vec<_> = self
            .requests
            .iter()
            .map(|(key, it)| (key, it.request))
            .collect();
        let commands: Vec<_> = self
            .intents
            .iter()
            .map(|(key, it)| (key, it.command))
            .collect();
        format!("{requests:?} {commands:?} {:?}", self.status())
    }
}
