// SPDX-License-Identifier: GPL-2.0

//! Random commands that change the store.

use vpsnap_engine::engine::{
    format::Feature,
    versions::{HoldRule, Kind, Name},
    Command, Create, Device, Duplicate, EntryAt, Extent, Op, Properties, Reply, Row, Sector,
    SettingsChange, Source, Tag, BLOCK_SECTORS,
};

use super::{Workload, ENTRIES};
use crate::{
    content::Stamp,
    shape::{random_id, random_settings},
    sim::Live,
};

impl Workload {
    fn name(&mut self) -> Option<Name> {
        let name = Name::new(&format!("s{}", self.sim.unique()));
        name.ok().filter(|_| self.rng.bool())
    }

    pub(super) fn create(&mut self) -> Live {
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

    pub(super) fn delete(&mut self) -> Live {
        let Some(tag) = self.tag() else { return Ok(()) };
        if self.rng.u8(..8) != 0 {
            self.sim.detach(tag);
        }
        if self.sim.snapshots.contains_key(&tag) {
            self.start(Command::Delete(tag))?;
        }
        Ok(())
    }

    pub(super) fn detach(&mut self) -> Live {
        if let Some(tag) = self.tag() {
            self.sim.detach(tag);
        }
        Ok(())
    }

    pub(super) fn set(&mut self) -> Live {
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

    pub(super) fn reset(&mut self) -> Live {
        let Some(tag) = self.tag() else { return Ok(()) };
        let source = self.volume();
        self.start(Command::Reset(tag, source))
    }

    pub(super) fn revert(&mut self) -> Live {
        let Some(mut tag) = self.tag() else {
            return Ok(());
        };
        if self.sim.skips(tag) {
            let view = Command::Create(Create {
                kind: Kind::View,
                ..Create::of(Source::Snapshot(tag))
            });
            if let Some((Reply::Tag(view), _)) = self.ask(view)? {
                tag = view;
                self.sim.tally.add("reverts that skip ranges", 1);
            }
        }
        self.start(Command::Revert(tag))
    }

    pub(super) fn reflink(&mut self) -> Live {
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

    /// False while the store lacks the feature, which it is then given.
    fn can_skip(&mut self) -> Live<bool> {
        let can = self.has(Feature::Skipping);
        if !can {
            self.start(Command::Upgrade(Feature::Skipping))?;
        }
        Ok(can)
    }

    /// Half of the time it skips in a new snapshot what was last skipped, as with free space.
    pub(super) fn skip(&mut self) -> Live {
        let (Some(mut tag), true) = (self.tag(), self.can_skip()?) else {
            return Ok(());
        };
        if self.rng.bool() && !self.skipped.is_empty() {
            match self.ask(Command::Create(Create::of(Source::Origin)))? {
                Some((Reply::Tag(new), _)) => tag = new,
                _ => return Ok(()),
            }
        } else {
            let chunk = self.sim.shape.chunk_sectors;
            let size = self.sim.sectors(Source::Snapshot(tag)) / chunk;
            let extents = (0..self.rng.u8(1..5)).map(|_| {
                let longest = size.min(1 << self.rng.u32(..10));
                let chunks = self.rng.u64(1..=longest);
                Extent {
                    start: Sector(self.rng.u64(..=size - chunks) * chunk),
                    sectors: chunks * chunk,
                }
            });
            self.skipped = extents.collect::<Vec<_>>().leak();
        }
        self.start(Command::Skip(tag, self.skipped))
    }

    pub(super) fn partial(&mut self) -> Live {
        let is_hidden = |tag: &Tag| self.sim.snapshots[tag].traits.kind != Kind::Snapshot;
        let (Some(tag), true) = (self.tags().into_iter().find(is_hidden), self.can_skip()?) else {
            return Ok(());
        };
        let partial = self.rng.bool();
        self.start(Command::Partial(tag, partial))
    }

    /// Nominates chunks that are equal, and some that are not.
    pub(super) fn dedup(&mut self) -> Live {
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

    pub(super) fn configure(&mut self) -> Live {
        let settings = random_settings(&mut self.rng);
        let change = SettingsChange {
            when_full: Some(settings.when_full),
            low_water_percent: self.rng.bool().then_some(settings.low_water_percent),
            wait_seconds: Some(settings.wait_seconds),
        };
        self.start(Command::Configure(change))
    }

    pub(super) fn grow(&mut self) -> Live {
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
    pub(super) fn suspend(&mut self) -> Live {
        self.sim.drain()?;
        self.sim.set_background(false);
        self.delete()?;
        self.sim.drain()?;
        self.sim.set_background(true);
        Ok(())
    }

    /// Makes a snapshot as a member of a group is made.
    pub(super) fn pause(&mut self) -> Live {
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
