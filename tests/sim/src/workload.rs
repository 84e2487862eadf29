// SPDX-License-Identifier: GPL-2.0

//! Random work. Each seed has its own store, mix of operations and kinds of trouble: leaving some
//! operations out altogether reaches states that an even mix never does.

use fastrand::Rng;
use vpsnap_engine::engine::{
    format::{Superblock, SUPERBLOCK_AT},
    versions::{HoldRule, Kind, Name},
    Command, Create, Device, Duplicate, EntryAt, Op, Properties, Reply, Row, Sector,
    SettingsChange, Source, Tag, BLOCK_SECTORS, BLOCK_SIZE,
};

use crate::{
    bus::Faults,
    content::Stamp,
    disk::{Disk, Survivors},
    offline::{self, Viewer},
    shape::{random_id, random_settings, Shape},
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
const OPERATIONS: [(&str, u32, Operation); 26] = [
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
    ("reopen", 1, Workload::reopen),
];

/// What a pinned view showed when it was new.
struct Pin {
    number: u64,
    view: Superblock,
    entries: Vec<Row>,
}

pub struct Workload {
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
            sim,
            depth: [1, 2, 4, 8, 32, 300][rng.usize(..6)],
            steps_between_cuts: [200, 600, 2000, 20_000][rng.usize(..4)],
            faulty: rng.u8(..4) == 0,
            rng,
            cursor: (Source::Origin, 0),
            pin: None,
            shares: false,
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

    /// Plans the next trouble.
    fn arm(&mut self) {
        self.sim.fuse = Some(self.rng.u32(..2 * self.steps_between_cuts));
        if self.faulty {
            let layout = self.sim.engine().superblock().layout;
            let bad_block = layout.log_sector(self.rng.u32(..2 * layout.log_blocks()));
            let faults = &mut self.sim.machine.bus.faults;
            faults.random = random_faults(&mut self.rng);
            faults
                .unwritable
                .extend(bad_block.map(|at| (Device::Metadata, at.0..at.0 + 1)));
        }
    }

    fn recover(&mut self, how: Shutdown) {
        let status = self.sim.status();
        let (tally, cut) = (&mut self.sim.tally, how != Shutdown::Closed);
        tally.add("metadata writes made elsewhere", status.skipped);
        tally.add("failed I/Os", self.sim.machine.bus.faults.injected);
        tally.add(
            "power cuts while sweeping",
            u64::from(cut && status.sweeping),
        );
        tally.add(
            "power cuts while reverting",
            u64::from(cut && status.revert.is_some()),
        );
        let mut spoils_superblock = self.faulty && self.rng.u8(..4) == 0;
        self.sim.recover_through(how, |sim| {
            if std::mem::take(&mut spoils_superblock) {
                spoil_superblock(&mut sim.disks().metadata, self.rng.usize(..2));
            }
            if self.rng.u8(..5) == 0 {
                sim.fuse = Some(self.rng.u32(..150));
            }
            if self.faulty && self.rng.u8(..4) == 0 {
                sim.machine.bus.faults.random = random_faults(&mut self.rng);
            }
        });
        self.pin = None;
        self.arm();
    }

    fn reopen(&mut self) -> Live {
        self.sim.drain()?;
        if self.rng.u8(..4) == 0 {
            self.sim.fuse = Some(self.rng.u32(..100));
        }
        self.sim.close()?;
        let cut = self.rng.bool();
        self.recover(if cut {
            Shutdown::PowerCut(None)
        } else {
            Shutdown::Closed
        });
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

    fn some_tags(&mut self) -> &'static [Tag] {
        let mut tags = self.tags();
        tags.retain(|_| self.rng.bool());
        tags.leak()
    }

    fn tag(&mut self) -> Option<Tag> {
        self.rng.choice(self.sim.snapshots.keys()).copied()
    }

    fn volume(&mut self) -> Source {
        let tag = self.tag().filter(|_| self.rng.u8(..5) < 3);
        tag.map_or(Source::Origin, Source::Snapshot)
    }

    fn name(&mut self) -> Option<Name> {
        let name = Name::new(&format!("s{}", self.sim.unique()));
        name.ok().filter(|_| self.rng.bool())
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

    fn request(&mut self, op: Op) -> Live {
        let (last, end) = self.cursor;
        let sequential = self.rng.u8(..4) == 0 && end < self.sim.sectors(last);
        let volume = if sequential { last } else { self.volume() };
        let (size, chunk) = (self.sim.sectors(volume), self.sim.shape.chunk_sectors);
        let unit = if self.rng.bool() {
            chunk
        } else {
            self.sim.disks().origin.alignment()
        };
        let start = match self.rng.u8(..4) {
            _ if sequential => end,
            // Near the last request, whatever its volume: this is where the races are.
            0 | 1 => (end.saturating_sub(self.rng.u64(..2 * chunk)) % size) / unit * unit,
            _ => self.rng.u64(..size) / unit * unit,
        };
        let longest = [chunk, chunk, 4 * chunk, size.min(40 * chunk)][self.rng.usize(..4)];
        let sectors = self
            .rng
            .u64(1..=longest)
            .next_multiple_of(unit)
            .min(size - start);
        self.cursor = (volume, start + sectors);
        self.send(
            volume,
            op,
            if op == Op::Flush {
                (0, 0)
            } else {
                (start, sectors)
            },
        );
        Ok(())
    }

    fn send(&mut self, volume: Source, op: Op, (start, sectors): (u64, u64)) {
        if self.sim.is_resizing(volume) {
            return;
        }
        let chunk = self.sim.shape.chunk_sectors;
        let data = match self.rng.u8(..16) {
            _ if op != Op::Write => Vec::new(),
            // Chunks for dedup to find.
            0 => vec![Stamp::ZERO; sectors as usize],
            1 | 2 => (start..start + sectors)
                .map(|at| Stamp(1 + at % chunk))
                .collect(),
            _ => self.sim.fresh_stamps(start, sectors),
        };
        let fua = matches!(op, Op::Write | Op::WriteZeroes) && self.rng.u8(..8) == 0;
        self.sim
            .start_request(volume, (op, fua), (start, sectors), data);
    }

    /// Writes every few chunks of a volume, which makes the most metadata.
    fn scatter(&mut self) -> Live {
        let (volume, chunk) = (self.volume(), self.sim.shape.chunk_sectors);
        let chunks = self.rng.u64(..2)..self.sim.sectors(volume) / chunk;
        for index in chunks.step_by(self.rng.usize(2..4)) {
            self.send(volume, Op::Write, (index * chunk, chunk));
        }
        Ok(())
    }

    /// Writes the origin in order, which makes the engine copy ahead.
    fn stream(&mut self) -> Live {
        let chunk = self.sim.shape.chunk_sectors;
        let chunks = self.sim.sectors(Source::Origin) / chunk;
        for index in (self.rng.u64(..chunks) / 2..chunks).take(30) {
            self.send(Source::Origin, Op::Write, (index * chunk, chunk));
            self.sim
                .run_until(|sim| !sim.has_requests(Source::Origin))?;
        }
        Ok(())
    }

    /// Lets the engine's next timer expire.
    fn idle(&mut self) -> Live {
        self.sim.run_until(|sim| sim.machine.is_quiet())?;
        self.sim.step().map(drop)
    }

    fn create(&mut self) -> Live {
        let create = Create {
            tag: Some(Tag(self.sim.unique().reverse_bits())).filter(|_| self.rng.u8(..4) != 0),
            name: self.name(),
            kind: [Kind::View, Kind::Incoming]
                .get(self.rng.usize(..12))
                .map_or(Kind::Snapshot, |kind| *kind),
            incomplete: self.rng.u8(..8) == 0,
            ..Create::of(self.volume())
        };
        self.start(Command::Create(create))
    }

    fn delete(&mut self) -> Live {
        let Some(tag) = self.tag() else { return Ok(()) };
        if self.rng.u8(..8) != 0 {
            self.sim.detach(tag);
        }
        if self.sim.snapshots.contains_key(&tag) {
            self.start(Command::Delete(tag))?;
        }
        Ok(())
    }

    fn detach(&mut self) -> Live {
        if let Some(tag) = self.tag() {
            self.sim.detach(tag);
        }
        Ok(())
    }

    fn set(&mut self) -> Live {
        let Some(tag) = self.tag() else { return Ok(()) };
        if self.sim.snapshots[&tag].traits.kind == Kind::Incoming && self.rng.bool() {
            let id = self.rng.bool().then(|| random_id(&mut self.rng));
            return self.start(Command::Publish {
                tag,
                id,
                created: None,
            });
        }
        let change = Properties {
            name: self.name(),
            priority: self.rng.bool().then(|| self.rng.i16(..)),
            hold: [HoldRule::Auto, HoldRule::Yes, HoldRule::No]
                .get(self.rng.usize(..4))
                .copied(),
            progress: self.rng.bool().then(|| self.rng.u64(..)),
            incomplete: self.rng.bool().then_some(false),
        };
        self.start(Command::Set(tag, change))
    }

    fn reset(&mut self) -> Live {
        let Some(tag) = self.tag() else { return Ok(()) };
        let source = self.volume();
        self.start(Command::Reset(tag, source))
    }

    fn revert(&mut self) -> Live {
        self.tag()
            .map_or(Ok(()), |tag| self.start(Command::Revert(tag)))
    }

    fn reflink(&mut self) -> Live {
        let Some(tag) = self.tag() else { return Ok(()) };
        let (source, chunk) = (self.volume(), self.sim.shape.chunk_sectors);
        let sizes = [source, Source::Snapshot(tag)].map(|volume| self.sim.sectors(volume) / chunk);
        let longest = sizes[0].min(sizes[1]).min(1 << self.rng.u32(..7));
        let chunks = self.rng.u64(1..=longest);
        let [from, to] = sizes.map(|size| Sector(self.rng.u64(..=size - chunks) * chunk));
        let sectors = chunks * chunk;
        if source == Source::Snapshot(tag) && from.0.abs_diff(to.0) < sectors {
            return Ok(());
        }
        self.shares = true;
        self.start(Command::Reflink {
            source,
            from,
            tag,
            to,
            sectors,
        })
    }

    /// Nominates chunks that are equal, and some that are not.
    fn dedup(&mut self) -> Live {
        let Some((_, rows)) = self.ask(ENTRIES)? else {
            return Ok(());
        };
        let chunk = self.sim.shape.chunk_sectors;
        let mut candidates = Vec::new();
        for _ in 0..rows.len().min(24) {
            let Row::Entry(entry) = rows[self.rng.usize(..rows.len())] else {
                panic!("{rows:?} among entries");
            };
            let skip = self.rng.u64(..entry.chunks);
            let first = self.sim.disks()[Device::Data].read((entry.store.0 + skip) * chunk, 1);
            candidates.push((
                EntryAt {
                    chunk: entry.at.chunk + skip,
                    ..entry.at
                },
                first[0].stamp(),
            ));
        }
        let mut duplicates = Vec::new();
        for &(drop, stamp) in &candidates {
            let twin = candidates
                .iter()
                .find(|&&(at, it)| it == stamp && at != drop);
            let keep = match twin {
                _ if self.rng.u8(..8) == 0 => candidates.get(self.rng.usize(..30)),
                _ if stamp == Stamp::ZERO => None,
                None => continue,
                twin => twin,
            };
            let chunks = if self.rng.bool() {
                1
            } else {
                self.rng.u64(1..5)
            };
            duplicates.push(Duplicate {
                drop,
                keep: keep.map(|&(at, _)| at),
                chunks,
            });
        }
        self.shares = true;
        self.start(Command::Dedup(duplicates.leak()))
    }

    fn diff(&mut self) -> Live {
        let (old, new) = (
            Some(self.volume()).filter(|_| self.rng.u8(..8) != 0),
            self.volume(),
        );
        let chunk = self.sim.shape.chunk_sectors;
        let from = u64::from(self.rng.bool()) * self.rng.u64(..self.sim.sectors(new));
        self.start(Command::Diff {
            old,
            new,
            from: Sector(from / chunk * chunk),
        })
    }

    /// Asks about space under load, and sometimes does not wait for the answer.
    fn account(&mut self) -> Live {
        if self.rng.bool() {
            self.sim.kill_question();
        }
        let command = if self.rng.bool() {
            Command::Account
        } else {
            Command::Predict(self.some_tags())
        };
        self.start(command)
    }

    /// Deleting frees what was predicted, and for one snapshot what was accounted to it.
    fn predict(&mut self) -> Live {
        self.sim.drain()?;
        self.tags().into_iter().for_each(|tag| self.sim.detach(tag));
        self.sim.settle()?;
        let (tags, before) = (self.some_tags(), self.sim.used_chunks());
        if self.sim.status().revert.is_some() || self.ask(Command::Account)?.is_none() {
            return Ok(());
        }
        let Some((Reply::Count(predicted), _)) = self.ask(Command::Predict(tags))? else {
            return Ok(());
        };
        let listings = offline::list(self.sim.engine());
        let doomed = listings
            .iter()
            .filter(|listing| tags.contains(&listing.snapshot.tag));
        let exclusive: u64 = doomed.map(|listing| listing.exclusive_chunks).sum();
        assert!(exclusive == predicted || (tags.len() > 1 && exclusive < predicted));
        for &tag in tags {
            self.ask(Command::Delete(tag))?;
        }
        self.sim.settle()?;
        if !self.sim.needs_reopening() {
            let freed = before - self.sim.used_chunks();
            let agree = freed == predicted || (self.shares && freed > predicted);
            assert!(
                agree,
                "deleting {tags:?} freed {freed} chunks, not {predicted}"
            );
            self.sim.tally.add("predictions checked", 1);
        }
        Ok(())
    }

    /// A pinned view stays as it was for as long as the pin lasts.
    fn pin(&mut self) -> Live {
        if let Some(pin) = self.pin.take() {
            if self.sim.engine().pinned(pin.number).is_ok() {
                assert!(
                    self.entries_in(&pin.view) == pin.entries,
                    "a pinned view has changed"
                );
                #[cfg(feature = "check")]
                crate::check::assert_sound(self.sim.disks(), Some(pin.view));
                self.sim.tally.add("pinned views checked", 1);
                self.pin = self.rng.bool().then_some(pin);
            }
        } else if let Some((Reply::Pin(number), _)) = self.ask(Command::Pin)? {
            let view = self.sim.engine().pinned(number).ok();
            self.pin = view.map(|view| Pin {
                number,
                view,
                entries: self.entries_in(&view),
            });
        }
        Ok(())
    }

    fn entries_in(&mut self, view: &Superblock) -> Vec<Row> {
        let answer = Viewer::load(view, self.sim.disks()).and_then(|mut it| it.ask(ENTRIES));
        answer.expect("a pinned view is readable").1
    }

    fn configure(&mut self) -> Live {
        let settings = random_settings(&mut self.rng);
        let change = SettingsChange {
            when_full: Some(settings.when_full),
            low_water_percent: self.rng.bool().then_some(settings.low_water_percent),
            wait_seconds: Some(settings.wait_seconds),
        };
        self.start(Command::Configure(change))
    }

    fn grow(&mut self) -> Live {
        self.sim.run_until(|sim| sim.jobs_in_flight() == 0)?;
        if self.sim.needs_reopening() {
            return Ok(());
        }
        let chunk = self.sim.shape.chunk_sectors;
        let reverting = self.sim.status().revert.is_some();
        let disks = self.sim.disks();
        match self.rng.u8(..3) {
            0 if !reverting => {
                let alignment = disks.origin.alignment();
                disks.origin.info.sectors += self.rng.u64(1..3 * chunk).next_multiple_of(alignment);
            }
            1 => disks.metadata.info.sectors += self.rng.u64(1..100) * BLOCK_SECTORS,
            _ => disks[Device::Data].info.sectors += self.rng.u64(1..20) * chunk,
        }
        let devices = disks.devices();
        if self.ask(Command::Grow(devices))?.is_some() {
            assert_eq!(self.sim.status().origin_sectors, devices.origin.sectors);
            self.sim.take_up_origin();
        } else {
            self.reopen()?;
        }
        Ok(())
    }

    /// Every target is suspended for a while, so that the sweep falls behind.
    fn suspend(&mut self) -> Live {
        self.sim.drain()?;
        self.sim.set_background(false);
        self.delete()?;
        self.sim.drain()?;
        self.sim.set_background(true);
        Ok(())
    }

    /// Makes a snapshot as a member of a group is made.
    fn pause(&mut self) -> Live {
        self.sim.run_until(|sim| sim.jobs_in_flight() == 0)?;
        self.sim.engine().pause();
        self.sim.machine.wake_if_wanted();
        self.request(Op::Write)?;
        self.sim.run_until(|sim| sim.machine.engine.is_drained())?;
        self.create()?;
        self.sim.run_until(|sim| sim.jobs_in_flight() == 0)?;
        self.sim.engine().unpause();
        self.sim.machine.wake_if_wanted();
        Ok(())
    }
}

/// Either copy is enough.
fn spoil_superblock(disk: &mut Disk, copy: usize) {
    let other = 1 - copy;
    if disk.cache_is_empty() && Superblock::decode(other, &disk.block(SUPERBLOCK_AT[other])).is_ok()
    {
        disk.set_block(SUPERBLOCK_AT[copy], &[0; BLOCK_SIZE]);
    }
}

fn random_faults(rng: &mut Rng) -> Vec<(Device, Op, u32)> {
    let fault = |rng: &mut Rng| {
        let device = [Device::Origin, Device::Metadata, Device::Data][rng.usize(..3)];
        let ops = [
            Op::Read,
            Op::Write,
            Op::Write,
            Op::Flush,
            Op::Discard,
            Op::WriteZeroes,
        ];
        (device, ops[rng.usize(..ops.len())], 1 << rng.u32(1..7))
    };
    (0..rng.u8(..4)).map(|_| fault(rng)).collect()
}
