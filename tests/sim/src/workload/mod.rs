// SPDX-License-Identifier: GPL-2.0

//! Random work. Each seed has its own store, mix of operations and kinds of trouble: leaving some
//! operations out altogether reaches states that an even mix never does.

mod commands;
mod questions;
mod requests;
mod trouble;

use fastrand::Rng;
use vpsnap_engine::engine::{format::Feature, Command, Extent, Op, Reply, Row, Source, Tag};

use self::questions::Pin;
use crate::{
    bus::Faults,
    disk::{Disks, Survivors},
    shape::Shape,
    sim::{Live, Shutdown, Sim, Tally},
    trace,
};

/// A run covers about so many sectors of volume times operations, so large volumes get fewer.
const EFFORT: u64 = 2_000_000;
const MAX_JOBS: usize = 4;
const ENTRIES: Command<'_> = Command::Entries {
    shared_only: false,
    from: 0,
    doomed: &[],
};

type Operation = fn(&mut Workload) -> Live;

/// Each operation, with its name and its usual weight.
const OPERATIONS: [(&str, u32, Operation); 36] = [
    ("read", 250, |work| work.request(Op::Read)),
    ("write", 400, |work| work.request(Op::Write)),
    ("flush", 40, |work| work.request(Op::Flush)),
    ("discard", 20, |work| work.request(Op::Discard)),
    ("write-zeroes", 20, |work| work.request(Op::WriteZeroes)),
    ("scatter", 2, Workload::scatter),
    ("stream", 1, Workload::stream),
    ("idle", 2, Workload::idle),
    ("create", 30, Workload::create),
    ("delete", 20, Workload::delete),
    ("set", 6, Workload::set),
    ("reset", 6, Workload::reset),
    ("revert", 3, Workload::revert),
    ("reflink", 10, Workload::reflink),
    ("dedup", 4, Workload::dedup),
    ("skip", 20, Workload::skip),
    ("partial", 2, Workload::partial),
    ("index", 1, |work| {
        work.start(Command::Upgrade(Feature::Index))
    }),
    ("duplicate", 1, |work| {
        work.start(Command::Upgrade(Feature::Duplicates))
    }),
    ("checksum", 1, |work| {
        work.start(Command::Upgrade(Feature::Checksums))
    }),
    ("scrub", 6, Workload::scrub),
    ("decay", 3, Workload::decay),
    ("diff", 8, Workload::diff),
    ("account", 2, Workload::account),
    ("predict", 1, Workload::predict),
    ("pin", 2, Workload::pin),
    ("configure", 1, Workload::configure),
    ("grow", 1, Workload::grow),
    ("detach", 10, Workload::detach),
    ("suspend", 2, Workload::suspend),
    ("pause", 1, Workload::pause),
    ("sync", 2, |work| work.start(Command::Sync)),
    ("recall", 2, |work| {
        work.sim.machine.recall();
        Ok(())
    }),
    ("kill", 1, |work| {
        work.sim.kill_command(false);
        Ok(())
    }),
    ("outage", 4, Workload::outage),
    ("reopen", 1, Workload::reopen),
];

struct Workload {
    sim: Sim,
    rng: Rng,
    /// The running sum of the operations' weights.
    weights: Vec<u32>,
    depth: usize,
    steps_between_cuts: u32,
    faulty: bool,
    /// Where the last request ended.
    cursor: (Source, u64),
    pin: Option<Pin>,
    /// Reflink or dedup has been used, so counts of exclusive space are only lower bounds.
    shares: bool,
    skipped: &'static [Extent],
    /// The disks as they were when a block last went bad.
    earlier: Disks,
}

/// Runs one seed to its end.
pub fn run(seed: u64) -> Tally {
    let mut rng = Rng::with_seed(seed);
    let shape = Shape::random(&mut rng);
    trace!("{shape:?}");
    let operations = (EFFORT / shape.origin_sectors).clamp(200, 2000);
    let mut first = Workload::new(Sim::new(shape, rng.u64(..)), rng.fork());
    let mut tally = first.perform(operations);
    if rng.u8(..8) == 0 {
        // No block of the old store may pass for one of the new.
        first
            .sim
            .shut_down(Shutdown::PowerCut(Some(Survivors::All)));
        let sim = Sim::format(shape, first.sim.disks().clone(), rng.u64(..));
        tally.merge(&Workload::new(sim, rng).perform(operations / 4));
    }
    tally
}

impl Workload {
    fn new(sim: Sim, mut rng: Rng) -> Self {
        let mut sum = 0;
        let weights = OPERATIONS.iter().map(|&(name, weight, _)| {
            let least = usize::from(matches!(name, "write" | "create"));
            let boost = match name {
                "scatter" if sim.shape.tight && sim.shape.data_chunks > 10_000 => 8,
                "create" if sim.shape.limits.snapshots > 12 => 4,
                _ => 1,
            };
            sum += weight * boost * [0, 1, 2, 2, 4][rng.usize(least..5)];
            sum
        });
        Self {
            weights: weights.collect(),
            earlier: sim.machine.bus.disks.clone(),
            sim,
            depth: [1, 2, 4, 8, 32, 300][rng.usize(..6)],
            steps_between_cuts: [200, 600, 2000, 20_000][rng.usize(..4)],
            faulty: rng.u8(..4) == 0,
            rng,
            cursor: (Source::Origin, 0),
            pin: None,
            shares: false,
            skipped: &[],
        }
    }

    fn perform(&mut self, operations: u64) -> Tally {
        self.arm();
        for _ in 0..operations {
            if self.operate().is_err() {
                self.recover(Shutdown::PowerCut(None));
            }
        }
        self.recover(Shutdown::PowerCut(None));
        self.sim.fuse = None;
        self.sim.machine.bus.faults = Faults::default();
        self.empty_store().expect("no fuse");
        self.sim.tally.clone()
    }

    fn operate(&mut self) -> Live {
        let depth = self.depth;
        self.sim
            .run_until(|sim| sim.requests_in_flight() < depth && sim.jobs_in_flight() < MAX_JOBS)?;
        let roll = self.rng.u32(..self.weights[OPERATIONS.len() - 1]);
        let (name, _, operation) = OPERATIONS[self.weights.partition_point(|&sum| sum <= roll)];
        self.sim.tally.add(name, 1);
        operation(self)?;
        for _ in 0..self.rng.u8(..4) {
            if !self.sim.machine.is_quiet() {
                self.sim.step()?;
            }
        }
        if self.rng.u8(..16) == 0 && self.sim.needs_reopening() {
            self.reopen()?;
        }
        Ok(())
    }

    fn has(&mut self, feature: Feature) -> bool {
        self.sim.engine().superblock().features.has(feature)
    }

    fn scrub(&mut self) -> Live {
        if !self.has(Feature::Checksums) && !self.has(Feature::Duplicates) {
            return Ok(());
        }
        let begins = self.rng.u8(..8) != 0;
        self.start(Command::Scrub(begins.then_some(1)))
    }

    /// A write that has failed may have left a block with one copy already.
    fn decay(&mut self) -> Live {
        if self.has(Feature::Duplicates) && !self.faulty && !self.sim.is_overwriting {
            self.sim.recover_from_decay(&self.earlier);
            (self.earlier, self.pin) = (self.sim.disks().clone(), None);
            self.arm();
        }
        Ok(())
    }

    /// With every snapshot deleted, all space is back.
    fn empty_store(&mut self) -> Live {
        for tag in self.tags() {
            assert_eq!(self.sim.run(Command::Delete(tag))?, Ok(Reply::Done));
        }
        self.sim.shape.tight = false;
        self.sim.settle()?;
        assert_eq!(self.sim.used_chunks(), 0, "space has leaked");
        self.sim.close()?;
        self.sim.recover(Shutdown::PowerCut(None));
        assert_eq!(self.sim.used_chunks(), 0, "space has leaked");
        Ok(())
    }

    fn tags(&self) -> Vec<Tag> {
        self.sim.snapshots.keys().copied().collect()
    }

    fn tag(&mut self) -> Option<Tag> {
        self.rng.choice(self.sim.snapshots.keys()).copied()
    }

    fn volume(&mut self) -> Source {
        let tag = self.tag().filter(|_| self.rng.u8(..5) < 3);
        tag.map_or(Source::Origin, Source::Snapshot)
    }

    /// Starts a command, unless the model could not follow it.
    fn start(&mut self, command: Command<'static>) -> Live {
        if self.sim.can_follow(&command) {
            let room = if self.rng.bool() {
                usize::MAX
            } else {
                self.rng.usize(1..4)
            };
            self.sim.start_command(command, room);
        }
        Ok(())
    }

    /// Runs a command amid the requests in flight. None unless it succeeds.
    fn ask(&mut self, command: Command<'static>) -> Live<Option<(Reply, Vec<Row>)>> {
        if !self.sim.can_follow(&command) {
            return Ok(None);
        }
        let key = self.sim.start_command(command, usize::MAX);
        let (reply, rows) = self.sim.finish_command(key)?;
        Ok(reply.ok().map(|reply| (reply, rows)))
    }

    /// Lets the engine's next timer expire.
    fn idle(&mut self) -> Live {
        self.sim.run_until(|sim| sim.machine.is_quiet())?;
        self.sim.step().map(drop)
    }
}
