// SPDX-License-Identifier: GPL-2.0

//! A store with no model beside it, for disks that have been tampered with.

use fastrand::Rng;
use vpsnap_engine::engine::{
    format::HostName, Command, Device, Engine, Op, Options, Request, Result, Row, Sector, Source,
    Volume, BLOCK_SECTORS,
};

use crate::{
    aged::request,
    bus::Bus,
    content::Stamp,
    machine::{Machine, Outcome},
    offline,
    shape::Shape,
};

const MAX_STEPS: u32 = 1_000_000;

/// Does one thing at a time.
pub struct Host(pub Machine);

impl Host {
    pub fn loaded(bus: Bus) -> Result<Self> {
        let options = Options {
            cache_blocks: 0,
            copy_blocks: 0,
            host: HostName::new(b"here"),
            take_over: true,
            ..Options::default()
        };
        let superblock = offline::superblock(&bus.disks)?;
        let engine = Engine::new(&superblock, &bus.disks.devices(), &options)?;
        let mut host = Self(Machine::new(
            engine,
            bus,
            Shape::plain(1).timing,
            Rng::with_seed(0),
        ));
        host.run(Command::Load).map(|()| host)
    }

    pub fn started(bus: Bus) -> Result<Self> {
        let mut host = Self::loaded(bus)?;
        host.run(Command::Start).map(|()| host)
    }

    /// The answer to a question that must succeed.
    pub fn rows(&mut self, command: Command<'static>) -> Vec<Row> {
        self.0.start_job(0, command, usize::MAX);
        self.run_until(|machine| match machine.outcomes.pop_front()? {
            Outcome::Command(_, reply, rows) => Some(reply.map(|_| rows).expect("an answer")),
            _ => None,
        })
    }

    pub fn scrub(&mut self) {
        self.run(Command::Scrub(Some(1))).expect("a store to scrub");
        self.run_until(|machine| machine.engine.scrubbed().reached.is_none().then_some(()));
    }

    pub fn read(&mut self, source: Source, start: u64, sectors: u64) -> Result<Vec<Stamp>> {
        self.request(source, Op::Read, start, sectors)
    }

    pub fn write(&mut self, source: Source, start: u64, sectors: u64) -> Result {
        self.request(source, Op::Write, start, sectors).map(drop)
    }

    /// The sector of the data device that a snapshot's block is read from.
    pub fn place_of(&mut self, source: Source, start: u64) -> Option<u64> {
        let Source::Snapshot(tag) = source else {
            return None;
        };
        self.read(source, start, BLOCK_SECTORS).expect("sound data");
        let handle = self.0.engine.attach(tag).expect("a snapshot");
        let read = request(Volume::Snapshot(handle), Op::Read, start / BLOCK_SECTORS, 1);
        let route = self.0.engine.route(&read).expect("cached pages");
        self.0.engine.holds().release(route.hold);
        self.0.engine.detach(handle);
        (route.device == Device::Data).then_some(route.start.0)
    }

    pub fn run_until<T>(&mut self, mut done: impl FnMut(&mut Machine) -> Option<T>) -> T {
        for _ in 0..MAX_STEPS {
            if let Some(result) = done(&mut self.0) {
                return result;
            }
            assert!(self.0.step(), "a stall: {:?}", self.0.engine.status());
        }
        panic!("an endless loop: {:?}", self.0.engine.status());
    }

    fn outcome(&mut self) -> Result<Vec<Stamp>> {
        self.run_until(|machine| loop {
            match machine.outcomes.pop_front()? {
                Outcome::Request(_, result, data) => return Some(result.map(|()| data)),
                Outcome::Command(_, reply, _) => return Some(reply.map(|_| Vec::new())),
                Outcome::Event => {}
            }
        })
    }

    pub fn run(&mut self, command: Command<'static>) -> Result {
        crate::trace!("{command:?}");
        self.0.start_job(0, command, 10_000);
        self.outcome().map(drop)
    }

    /// Cuts the range to fit the volume.
    pub fn request(
        &mut self,
        source: Source,
        op: Op,
        start: u64,
        sectors: u64,
    ) -> Result<Vec<Stamp>> {
        crate::trace!("{source:?} {op:?}");
        let volume = match source {
            Source::Origin => Volume::Origin,
            Source::Snapshot(tag) => Volume::Snapshot(self.0.engine.attach(tag)?),
        };
        let size = self
            .0
            .engine
            .sectors(volume)
            .min(self.0.bus.disks.origin.info.sectors);
        let start = start.min(size - 1);
        let sectors = sectors.min(size - start);
        let request = Request {
            volume,
            op,
            start: Sector(start),
            sectors,
            fua: false,
        };
        self.0
            .start_request(0, request, vec![Stamp::new(1, 0); sectors as usize]);
        let result = self.outcome();
        if let Volume::Snapshot(handle) = volume {
            self.0.engine.detach(handle);
            self.0.wake_if_wanted();
        }
        result
    }
}
