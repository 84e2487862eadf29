// SPDX-License-Identifier: GPL-2.0

//! A store that has had hourly snapshots for weeks, and what things cost on it.

mod rig;

use fastrand::Rng;
pub use rig::{Cost, Rig, Sizes};
use vpsnap_engine::engine::{
    format::Features, Command, Create, Op, Reply, Request, Row, Sector, Source, Tag, Volume,
    BLOCK_SECTORS,
};

/// 1 TiB.
const ORIGIN_CHUNKS: u64 = 1 << 28;
const HOURS: u64 = 400;
/// Retention keeps this many of the latest snapshots, and every third one before.
const RECENT_HOURS: u64 = 100;
/// Seldom enough that a store without an index ages in minutes.
const HOURS_PER_PRUNING: u64 = 50;
const DEPTH: usize = 32;

pub fn request(volume: Volume, op: Op, chunk: u64, chunks: u64) -> Request {
    Request {
        volume,
        op,
        start: Sector(chunk * BLOCK_SECTORS),
        sectors: chunks * BLOCK_SECTORS,
        fua: false,
    }
}

impl Rig {
    pub fn snapshot(&mut self, source: Source) -> Tag {
        match self.run(Command::Create(Create::of(source))) {
            (Reply::Tag(tag), _) => tag,
            other => panic!("a create replied {other:?}"),
        }
    }

    /// Deletes a snapshot, and waits for its space.
    pub fn delete(&mut self, tag: Tag) {
        self.run(Command::Delete(tag));
        self.settle();
    }

    /// How many ranges differ.
    pub fn diff(&mut self, old: Source, new: Source) -> usize {
        let (old, from) = (Some(old), Sector(0));
        self.run(Command::Diff { old, new, from }).1.len()
    }

    pub fn write_origin(&mut self, depth: usize, writes: impl IntoIterator<Item = (u64, u64)>) {
        let write = |(chunk, chunks)| request(Volume::Origin, Op::Write, chunk, chunks);
        self.perform(depth, writes.into_iter().map(write));
    }
}

pub struct Aged {
    pub rig: Rig,
    /// Oldest first, each with its hour.
    snapshots: Vec<(u64, Tag)>,
    writes_per_hour: u64,
    rng: Rng,
}

impl Aged {
    /// A store with one snapshot and no entries, and with room for about so many.
    pub fn fresh(entries: u64, cache_blocks: usize, features: Features) -> Self {
        let sizes = Sizes {
            origin_chunks: ORIGIN_CHUNKS,
            data_chunks: entries * 3 / 2 + 100_000,
            cache_blocks,
        };
        let mut rig = Rig::new(sizes, features);
        Self {
            snapshots: vec![(0, rig.snapshot(Source::Origin))],
            rig,
            writes_per_hour: entries * 21 / 20 / HOURS,
            rng: Rng::with_seed(1),
        }
    }

    /// Fills the store, and gives the cost of the hour with the slowest write.
    pub fn age(&mut self) -> Cost {
        let mut slowest = Cost::default();
        for hour in 1..=HOURS {
            let cost = self.write(self.writes_per_hour, DEPTH);
            slowest = std::cmp::max_by_key(slowest, cost, |it| it.slowest);
            self.snapshots
                .push((hour, self.rig.snapshot(Source::Origin)));
            if hour % HOURS_PER_PRUNING == 0 {
                let is_kept = |&(taken, _): &(u64, Tag)| {
                    taken + RECENT_HOURS > hour || taken.is_multiple_of(3)
                };
                for (_, tag) in self.snapshots.extract_if(.., |it| !is_kept(it)) {
                    self.rig.run(Command::Delete(tag));
                }
                self.rig.settle();
            }
        }
        slowest
    }

    pub fn snapshots(&self) -> usize {
        self.snapshots.len()
    }

    /// A tenth of them lie in 100 MiB, a quarter in 4 GiB and half in 64 GiB.
    fn skewed_chunks(&mut self, count: u64) -> impl Iterator<Item = u64> {
        let mut rng = self.rng.fork();
        (0..count).map(move |_| (rng.f64().powi(4) * ORIGIN_CHUNKS as f64) as u64)
    }

    /// Writes so many chunks of the origin.
    pub fn write(&mut self, count: u64, depth: usize) -> Cost {
        let writes = self.skewed_chunks(count).map(|chunk| (chunk, 1));
        self.rig.measure(|rig| rig.write_origin(depth, writes))
    }

    /// Reads so many chunks of the oldest snapshot.
    pub fn read(&mut self, count: u64, depth: usize) -> Cost {
        let handle = self.rig.engine.attach(self.snapshots[0].1);
        let handle = handle.expect("a snapshot");
        let read = |chunk| request(Volume::Snapshot(handle), Op::Read, chunk, 1);
        let reads = self.skewed_chunks(count).map(read);
        let cost = self.rig.measure(|rig| rig.perform(depth, reads));
        self.rig.engine.detach(handle);
        cost
    }

    /// Takes a snapshot and makes 100 changes. Then other work fills the cache, or if `cold` the
    /// store is reopened.
    fn change_a_little(&mut self, cold: bool) -> Tag {
        let tag = self.rig.snapshot(Source::Origin);
        self.write(100, DEPTH);
        match cold {
            true => self.rig.reopen(),
            false => drop(self.read(30_000, DEPTH)),
        }
        tag
    }

    /// What each command costs for 100 changes.
    pub fn commands(&mut self, cold: bool) -> [(&'static str, Cost); 4] {
        type Work = fn(&mut Rig, Tag);
        let diff: Work = |rig, tag| assert!(rig.diff(Source::Snapshot(tag), Source::Origin) > 50);
        let revert: Work = |rig, tag| {
            rig.run(Command::Revert(tag));
            rig.settle();
        };
        let works = [
            ("diff", diff),
            ("send", send),
            ("revert", revert),
            ("delete", Rig::delete),
        ];
        works.map(|(name, work)| {
            let tag = self.change_a_little(cold);
            (name, self.rig.measure(|rig| work(rig, tag)))
        })
    }

    /// What writes cost on a disk with trips of 8 ms, while ten old snapshots are swept away.
    pub fn write_beside_sweep(&mut self, count: u64) -> Cost {
        for (_, tag) in self.snapshots.drain(1..11) {
            self.rig.run(Command::Delete(tag));
        }
        let usual = std::mem::replace(&mut self.rig.trip_us, 8000);
        let cost = self.write(count, DEPTH);
        self.rig.settle();
        self.rig.trip_us = usual;
        cost
    }

    /// What an hour's snapshot, diff for a send, and pruning cost.
    pub fn hourly_chores(&mut self) -> Cost {
        let previous = self.rig.snapshot(Source::Origin);
        self.write(self.writes_per_hour, DEPTH);
        let (_, expired) = (self.snapshots).remove(self.snapshots.len() - RECENT_HOURS as usize);
        self.rig.measure(|rig| {
            let latest = rig.snapshot(Source::Origin);
            rig.diff(Source::Snapshot(previous), Source::Snapshot(latest));
            rig.delete(expired);
        })
    }
}

/// Does what an incremental `vpsnap send` of a new snapshot has the module do.
fn send(rig: &mut Rig, base: Tag) {
    let sent = rig.snapshot(Source::Origin);
    let [old, new] = [base, sent].map(|tag| rig.snapshot(Source::Snapshot(tag)));
    let (_, rows) = rig.run(Command::Diff {
        old: Some(Source::Snapshot(old)),
        new: Source::Snapshot(new),
        from: Sector(0),
    });
    let handle = rig.engine.attach(new).expect("a snapshot");
    let reads = rows.into_iter().filter_map(|row| match row {
        Row::Changed(range) => Some(Request {
            start: range.start,
            sectors: range.sectors,
            ..request(Volume::Snapshot(handle), Op::Read, 0, 0)
        }),
        _ => None,
    });
    rig.perform(1, reads);
    rig.engine.detach(handle);
    [old, new].into_iter().for_each(|view| rig.delete(view));
}
