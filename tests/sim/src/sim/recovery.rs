// SPDX-License-Identifier: GPL-2.0

//! Power cuts, closing and reopening, and the audit of the whole store that follows.

use std::{hash::BuildHasher, task::Poll};

use fastrand::Rng;
use rustc_hash::FxBuildHasher;
use vpsnap_engine::engine::{
    format::{Header, HostName, Policy, SUPERBLOCK_AT},
    versions::{Kind, Listing, Snapshot},
    Command, Device, Engine, Op, Options, Reply, Request, Result, Sector, Source, Volume,
    BLOCK_SIZE,
};

use super::{
    commands::{configured, Intent},
    snapshots::Traits,
    Live, Sim,
};
use crate::{
    bus::{Bus, Faults},
    census::Census,
    content::Stamp,
    decay::Decay,
    disk::{Disks, Survivors},
    image::{Effect, Image},
    machine::Machine,
    offline,
    shape::{random_id, Shape},
    trace,
};

/// How the store came to be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shutdown {
    /// By [`Sim::close`]. After a fault, the disks' caches may still hold writes.
    Closed,
    /// Each disk keeps what is given, or else a random part of its cache.
    PowerCut(Option<Survivors>),
}

pub(super) fn new_engine(
    shape: &Shape,
    disks: &Disks,
    rng: &mut Rng,
    adjust: impl FnOnce(&mut Options),
) -> Result<Engine> {
    let mut options = Options {
        cache_blocks: shape.cache_blocks,
        copy_blocks: shape.copy_blocks,
        host: HostName::new(b"here"),
        entropy: random_id(rng),
        ..Options::default()
    };
    adjust(&mut options);
    Engine::new(&offline::superblock(disks)?, &disks.devices(), &options)
}

/// Does what `vpsnap open` does with the monitor's record.
fn take_in_loss(disks: &mut Disks, limit: u64) {
    let mut superblock = offline::superblock(disks).expect("a superblock");
    if superblock.take_in_loss(limit) {
        let mut block = [0; BLOCK_SIZE];
        for (copy, at) in SUPERBLOCK_AT.into_iter().enumerate() {
            superblock.encode(copy, &mut block);
            disks.metadata.set_block(at, &block);
        }
    }
}

impl Sim {
    /// Waits for what is in flight, and closes the store.
    pub fn close(&mut self) -> Live {
        self.drain()?;
        let began = self.next_tick();
        let healthy = !self.needs_reopening();
        match self.run_bare(Command::Close)? {
            Ok(_) if healthy && !self.met_faults() => {
                self.images()
                    .for_each(|image| image.borrow_mut().flush(began));
            }
            Ok(_) => {}
            Err(error) => assert!(self.is_fault(error), "closing gave {error:?}"),
        }
        assert!(self.engine().is_idle(), "closed with I/O in flight");
        self.tally.add("closes", 1);
        Ok(())
    }

    /// Stops the machine. What was in flight stays in doubt until [`Self::audit`].
    pub fn shut_down(&mut self, how: Shutdown) {
        trace!("{how:?}");
        self.fuse = None;
        self.machine.bus.faults = Faults::default();
        self.requests.clear();
        self.snapshots
            .values_mut()
            .for_each(|snap| snap.handle = None);
        if let Shutdown::PowerCut(survivors) = how {
            for disk in self.machine.bus.disks.each() {
                let any = Survivors::EACH[self.rng.usize(..Survivors::EACH.len())];
                disk.cut_power(survivors.unwrap_or(any), &mut self.rng);
            }
            let disk = &self.machine.bus.disks.metadata;
            let is_torn = |at| Header::verify(&disk.block(at)).is_none();
            self.torn_superblocks += u32::from(SUPERBLOCK_AT.into_iter().any(is_torn));
            self.power_was_cut = true;
            self.tally.add("power cuts", 1);
        }
    }

    /// Opens the store with a new engine. The fuse and the faults stay as they are.
    pub fn open(&mut self, adjust: impl FnOnce(&mut Options)) -> Live<Result> {
        self.open_late(adjust, |_| ())
    }

    /// The same, but `meanwhile` has the disks between the load and the start.
    pub fn open_late(
        &mut self,
        adjust: impl FnOnce(&mut Options),
        meanwhile: impl FnOnce(&mut Disks),
    ) -> Live<Result> {
        match self.replace_engine(adjust) {
            Ok(()) => self.load_and_start(meanwhile),
            Err(error) => Ok(Err(error)),
        }
    }

    /// Loads the store with a new engine, and leaves the start to the caller.
    pub fn load_only(&mut self) {
        self.replace_engine(|_| ()).expect("a sound superblock");
        self.run_bare(Command::Load)
            .expect("no fuse")
            .expect("a sound store");
    }

    fn replace_engine(&mut self, adjust: impl FnOnce(&mut Options)) -> Result {
        trace!("open");
        let (has_monitor, recorded_loss) = (self.machine.has_monitor, self.machine.recorded_loss);
        if let Some(limit) = recorded_loss {
            take_in_loss(self.disks(), limit);
        }
        let engine = new_engine(&self.shape, &self.machine.bus.disks, &mut self.rng, adjust)?;
        let blank = Bus::new(Disks::none());
        let bus = std::mem::replace(&mut self.machine.bus, blank);
        self.machine = Machine::new(engine, bus, self.shape.timing, self.rng.fork());
        self.machine.has_monitor = has_monitor;
        Ok(())
    }

    pub(super) fn load_and_start(&mut self, meanwhile: impl FnOnce(&mut Disks)) -> Live<Result> {
        let before = self.disks().writes();
        let mut result = self.run_bare(Command::Load)?;
        assert_eq!(self.disks().writes(), before, "loading wrote to a disk");
        if result.is_ok() {
            meanwhile(self.disks());
            // The audit is to see what the last engine left, before the sweep tidies it.
            self.set_background(false);
            result = self.run_bare(Command::Start)?;
        }
        if result.is_err() {
            let _ = self.run_bare(Command::Close)?;
            assert!(self.engine().is_idle(), "closed with I/O in flight");
        }
        Ok(result.map(|_| ()))
    }

    /// Shuts down, opens and audits. Before each attempt to open, `trouble` may set the fuse and
    /// the faults.
    pub fn recover_through(&mut self, mut how: Shutdown, mut trouble: impl FnMut(&mut Self)) {
        loop {
            self.shut_down(how);
            #[cfg(feature = "check")]
            crate::check::assert_sound(self.disks(), None);
            trouble(self);
            let enlarged = self.disks().origin.info.sectors > self.sectors(Source::Origin);
            how = match self.open(|options| options.origin_enlarged = enlarged) {
                Ok(Ok(())) if !self.met_faults() => break,
                Ok(Ok(())) => Shutdown::PowerCut(None),
                Ok(Err(error)) => {
                    assert!(self.is_fault(error), "opening gave {error:?}");
                    Shutdown::Closed
                }
                Err(_) => {
                    self.tally.add("power cuts while opening", 1);
                    Shutdown::PowerCut(None)
                }
            };
        }
        self.fuse = None;
        self.machine.bus.faults = Faults::default();
        self.audit();
    }

    pub fn recover(&mut self, how: Shutdown) {
        self.recover_through(how, |_| ());
    }

    /// Cuts the power, and spoils one block of the metadata. Nothing may be lost, and a scrub then
    /// makes the store whole again.
    pub fn recover_from_decay(&mut self, earlier: &Disks) {
        self.shut_down(Shutdown::PowerCut(None));
        let disks = &self.machine.bus.disks;
        let is_sound = |number| Header::verify(&disks.metadata.block(number)).is_some();
        let mut blocks = crate::fuzz::sound_blocks(&disks.metadata);
        // A superblock that the cut has torn is the one bad block already.
        blocks.retain(|it| SUPERBLOCK_AT.into_iter().all(is_sound) || !SUPERBLOCK_AT.contains(it));
        // Userspace looks after the tables of reserved ranges.
        blocks.retain(|&it| it == 0 || it >= SUPERBLOCK_AT[1]);
        let block = (Device::Metadata, blocks[self.rng.usize(..blocks.len())]);
        let decay = Decay::EACH[self.rng.usize(..Decay::EACH.len())];
        trace!("{block:?} is {decay:?}");
        decay.strike(&mut self.machine.bus, block, earlier, &mut self.rng);
        let enlarged = self.disks().origin.info.sectors > self.sectors(Source::Origin);
        assert_eq!(
            self.open(|it| it.origin_enlarged = enlarged)
                .expect("no fuse"),
            Ok(())
        );
        self.audit();
        for command in [Command::Scrub(None), Command::Scrub(Some(1))] {
            let reply = self.run_bare(command).expect("no fuse");
            assert!(reply.is_ok() || self.shape.tight, "{reply:?}");
        }
        self.run_until(|sim| sim.machine.engine.scrubbed().reached.is_none())
            .expect("no fuse");
        self.machine.bus.faults = Faults::default();
        self.tally.add("bad blocks after a power cut", 1);
    }

    /// Has the model take up what the origin's disk has gained.
    pub fn take_up_origin(&mut self) {
        let (known, disk) = (self.sectors(Source::Origin), &self.machine.bus.disks.origin);
        let gained = disk.read(known, disk.info.sectors - known);
        self.origin
            .borrow_mut()
            .extend(gained.iter().map(|content| content.stamp()));
    }

    /// Learns what became of the commands in doubt, then checks all of a store just opened.
    pub fn audit(&mut self) {
        let is_view = |listing: &Listing| listing.snapshot.kind == Kind::View;
        while offline::list(self.engine()).iter().any(is_view) {
            assert!(
                self.step().expect("no fuse"),
                "a view has outlived a restart"
            );
        }
        self.departed_views = 0;
        let listings = offline::list(self.engine());
        let mut listed: Vec<_> = listings.iter().map(|listing| listing.snapshot).collect();
        listed.retain(|snapshot| snapshot.kind != Kind::Revert);
        self.take_up_origin();
        for (&tag, snap) in &mut self.snapshots {
            // Neither an unflushed write nor an eviction need have lasted.
            snap.written = false;
            snap.lost &= !listed.iter().any(|it| it.tag == tag && it.leaf.is_ok());
        }
        self.notice_losses();
        let reset = |intent: &Intent| match intent.command {
            Command::Reset(tag, _) => Some(tag),
            _ => None,
        };
        let resets: Vec<_> = self.intents.values().filter_map(reset).collect();
        let mut rivals = self.resolve_intents(&listed);
        self.snapshots
            .retain(|_, snap| snap.traits.kind != Kind::View);
        self.notice_losses();

        let found = listed
            .iter()
            .map(|snapshot| (snapshot.tag, Traits::listed(snapshot)));
        let expected = self.snapshots.iter().map(|(&tag, snap)| (tag, snap.traits));
        assert_eq!(found.collect::<Vec<_>>(), expected.collect::<Vec<_>>());
        assert_eq!(self.status().settings, self.settings);
        self.may_evict = self.settings.when_full == Policy::Evict;

        self.audit_volume(Source::Origin, &mut rivals);
        for snapshot in &listed {
            self.snap(snapshot.tag).lost = snapshot.leaf.is_err();
            let was_partial =
                std::mem::replace(&mut self.snap(snapshot.tag).partial, snapshot.partial);
            let is_as_known = was_partial == snapshot.partial || resets.contains(&snapshot.tag);
            assert!(is_as_known, "the mark of {snapshot:?} has changed");
            if snapshot.leaf.is_ok() {
                let data = self.audit_volume(Source::Snapshot(snapshot.tag), &mut rivals);
                if !data.contains(&Stamp::UNSPECIFIED) {
                    let digest = FxBuildHasher.hash_one(data);
                    let known = *self.contents.entry(snapshot.id).or_insert(digest);
                    assert!(
                        known == digest,
                        "the id of {snapshot:?} has named other content"
                    );
                }
                self.detach(snapshot.tag);
            }
        }
        (self.power_was_cut, self.loss_was_wanted) = (false, false);
        self.census();
        self.set_background(true);
    }

    /// Checks the engine's counts of readers. No request may be in flight, and no sweep running.
    pub fn census(&mut self) -> Census {
        let fuse = self.fuse.take();
        self.run_bare(Command::Account)
            .expect("no fuse")
            .expect("sound metadata");
        let summary = *self.engine().summary();
        let census = Census::take(&summary, &mut |page| loop {
            if let Poll::Ready(block) = self.engine().page(page) {
                return Header::body(block.expect("a sound page")).to_vec();
            }
            self.machine.wake_if_wanted();
            assert!(self.step().expect("no fuse"), "{page:?} never arrives");
        });
        for listing in offline::list(self.engine()) {
            let expected = census.exclusive_chunks(listing.snapshot.tag);
            assert_eq!(listing.exclusive_chunks, expected, "{listing:?}");
        }
        self.fuse = fuse;
        census
    }

    /// Returns what volumes hold if their reset or revert took effect, which only reading tells.
    fn resolve_intents(&mut self, listed: &[Snapshot]) -> Vec<(Source, Image)> {
        let now = self.next_tick();
        let under = |tag| listed.iter().find(|snapshot| snapshot.tag == tag);
        let mut rivals = Vec::new();
        for intent in std::mem::take(&mut self.intents).into_values() {
            let done = |done: bool| done.then_some(Reply::Done);
            let mut add_rival = |volume| {
                let image = self.image(volume)?.borrow().clone();
                rivals.push((
                    volume,
                    intent.flow.as_ref()?.applied(image, now, Effect::Durable),
                ));
                None
            };
            let reply = match intent.command {
                Command::Create(create) => {
                    let is_new = |it: &&Snapshot| !self.snapshots.contains_key(&it.tag);
                    let mut new = listed.iter().filter(is_new).map(|snapshot| snapshot.tag);
                    new.find(|&tag| create.tag.is_none_or(|it| it == tag))
                        .map(Reply::Tag)
                }
                Command::Delete(tag) => {
                    done(under(tag).is_none() && self.snapshots.contains_key(&tag))
                }
                Command::Set(tag, _) | Command::Publish { tag, .. } => {
                    let traits = self.snapshots.get(&tag).map(|snap| snap.traits);
                    done(under(tag).map(Traits::listed) != traits)
                }
                Command::Partial(tag, partial) => {
                    done(under(tag).is_some_and(|it| it.partial == partial))
                }
                Command::Configure(change) => {
                    done(self.status().settings == configured(self.settings, change))
                }
                Command::Reset(tag, _) => add_rival(Source::Snapshot(tag)),
                Command::Revert(_) => add_rival(Source::Origin),
                _ => None,
            };
            match reply {
                Some(reply) => self.apply(&intent, reply, now),
                None => self.apply_part(&intent, now),
            }
        }
        rivals
    }

    /// Reads some chunks of a volume. Those that it has lost come as unspecified.
    fn read_all(&mut self, volume: Volume, start: u64, sectors: u64) -> Vec<Stamp> {
        let request = Request {
            volume,
            op: Op::Read,
            start: Sector(start),
            sectors,
            fua: false,
        };
        let (key, chunk) = (self.next_tick(), self.shape.chunk_sectors);
        self.machine
            .start_request(key, request, vec![Stamp::GARBAGE; sectors as usize]);
        match self.finish_request(key).expect("no fuse") {
            Ok(data) => data,
            Err(error) if !self.is_lost_data(error) => panic!("reading {volume:?} gave {error:?}"),
            Err(_) if sectors <= chunk => vec![Stamp::UNSPECIFIED; sectors as usize],
            Err(_) => {
                let half = (sectors / 2).next_multiple_of(chunk);
                [
                    self.read_all(volume, start, half),
                    self.read_all(volume, start + half, sectors - half),
                ]
                .concat()
            }
        }
    }

    fn audit_volume(&mut self, volume: Source, rivals: &mut Vec<(Source, Image)>) -> Vec<Stamp> {
        let (reopened, began) = (self.next_tick(), self.next_tick());
        let attached = self.attach(volume).expect("a sound snapshot");
        let sectors = self.machine.engine.sectors(attached);
        let data = self.read_all(attached, 0, sectors);

        let shared = self.image(volume).expect("a listed volume");
        let mut image = shared.take();
        image.reopen(reopened, self.power_was_cut);
        if let Some(index) = rivals.iter().position(|(it, _)| *it == volume) {
            let fits = (0..).zip(&data).all(|(sector, &seen)| {
                seen == Stamp::UNSPECIFIED || image.allows(sector, began, seen)
            });
            if !fits || image.sectors() != sectors {
                image = rivals.swap_remove(index).1;
                image.reopen(reopened, self.power_was_cut);
            }
        }
        assert_eq!(sectors, image.sectors(), "the size of {volume:?}");
        shared.replace(image);
        let span = began..self.next_tick();
        self.check_read(volume, 0, &data, &span);
        data
    }

    fn images(&self) -> impl Iterator<Item = &super::SharedImage> {
        self.snapshots
            .values()
            .map(|snap| &snap.image)
            .chain([&self.origin])
    }

    /// Runs a command that means nothing to the model.
    pub fn run_bare(&mut self, command: Command<'static>) -> Live<Result<Reply>> {
        let key = self.next_tick();
        trace!("{key}: {command:?}");
        self.machine.start_job(key, command, 0);
        Ok(self.finish_command(key)?.0)
    }
}
