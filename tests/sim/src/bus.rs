// SPDX-License-Identifier: GPL-2.0

//! I/O on its way to and from the disks. Each takes effect at some moment between its submission
//! and its completion, and any may fail.

use std::ops::Range;

use fastrand::Rng;
use rustc_hash::FxHashMap;
use vpsnap_engine::engine::{
    format::{BlockType, Header, Superblock, SUPERBLOCK_AT},
    Block, Device, Op, Request, Volume, BLOCK_SECTORS, MAX_IO_SECTORS,
};

use crate::{
    content::{Content, Stamp},
    disk::{Disk, Disks, Survivors, WriteNo},
    shape::Shape,
    trace,
};

/// One I/O to a disk.
pub struct Transfer {
    pub device: Device,
    pub op: Op,
    pub fua: bool,
    pub start: u64,
    pub sectors: u64,
    /// What a write carries, or a read has found.
    pub data: Vec<Content>,
    /// For a request's own data: its volume, and where on it this I/O starts.
    pub home: Option<(Volume, u64)>,
}

impl Transfer {
    fn overlaps(&self, range: &Range<u64>) -> bool {
        self.start < range.end && range.start < self.start + self.sectors
    }

    /// Both serve the same sectors of the same volume, and may race as their requests do.
    fn may_race(&self, other: &Self) -> bool {
        match (self.home, other.home) {
            (Some((volume, at)), Some((other_volume, other_at))) => {
                volume == other_volume && at + other.start == other_at + self.start
            }
            _ => [self, other]
                .iter()
                .all(|io| io.home.is_some() || io.zeroes()),
        }
    }

    fn zeroes(&self) -> bool {
        let zero = |content: &Content| content.stamp() == Stamp::ZERO;
        self.op == Op::WriteZeroes || (self.op == Op::Write && self.data.iter().all(zero))
    }

    /// It is a write to the blocks of this read, which the engine may be doing in its own memory.
    fn races_with(&self, read: &Request) -> bool {
        let first = read.start.0 - read.start.0 % BLOCK_SECTORS;
        let end = (read.start.0 + read.sectors).next_multiple_of(BLOCK_SECTORS);
        self.home.map_or_else(
            || self.zeroes(),
            |(volume, at)| volume == read.volume && at < end && first < at + self.sectors,
        )
    }
}

/// Failures to inject.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// One in so many of these operations on these devices fails.
    pub random: Vec<(Device, Op, u32)>,
    /// Writes that touch these sectors fail.
    pub unwritable: Vec<(Device, Range<u64>)>,
    /// Reads that touch these sectors fail, until a write has covered them.
    pub unreadable: Vec<(Device, Range<u64>)>,
    /// Everything on these devices fails.
    pub dead: Vec<Device>,
    /// How many I/Os have failed.
    pub injected: u64,
}

impl Faults {
    fn strike(&mut self, io: &Transfer, rng: &mut Rng) -> bool {
        let unlucky = self.random.iter().any(|&(device, op, one_in)| {
            (device, op) == (io.device, io.op) && rng.u32(..one_in) == 0
        });
        let unwritable = self.unwritable.iter().any(|(device, sectors)| {
            (*device, Op::Write) == (io.device, io.op) && io.overlaps(sectors)
        });
        let unreadable = self.unreadable.iter().any(|(device, sectors)| {
            (*device, Op::Read) == (io.device, io.op) && io.overlaps(sectors)
        });
        let fails = unlucky || unwritable || unreadable || self.dead.contains(&io.device);
        if !fails && matches!(io.op, Op::Write | Op::WriteZeroes) {
            self.unreadable.retain(|(device, sectors)| {
                *device != io.device
                    || sectors.start < io.start
                    || sectors.end > io.start + io.sectors
            });
        }
        self.injected += u64::from(fails);
        fails
    }
}

struct Flight {
    io: Transfer,
    flush_mark: u64,
    write: Option<WriteNo>,
    ok: bool,
}

pub struct Bus {
    pub disks: Disks,
    pub faults: Faults,
    /// Off for metadata that lies, which may give one chunk to two volumes.
    pub checks_reuse: bool,
    /// A read of the origin has failed at some time, so snapshots may have lost chunks.
    pub origin_was_unreadable: bool,
    /// Tells which ranges of the origin are reserved.
    pub shape: Option<Shape>,
    /// The origin has been written there, so the store is no more.
    pub is_overwritten: bool,
    /// A read of the engine's may go nowhere, as does that of a dedup that has been killed.
    pub has_stray_read: bool,
    /// Metadata may be read while it is being written: a block that is torn so is passed over.
    pub mends: bool,
    /// Data, or a copy of some metadata, has been spoilt on purpose.
    pub is_damaged: bool,
    pub has_bad_metadata: bool,
    /// An I/O of the store has failed at some time, which may have left a bad copy or a record of damage.
    pub store_has_failed: bool,
    flights: FxHashMap<u64, Flight>,
}

impl Bus {
    pub fn new(disks: Disks) -> Self {
        Self {
            disks,
            faults: Faults::default(),
            checks_reuse: true,
            shape: None,
            is_overwritten: false,
            origin_was_unreadable: false,
            has_stray_read: false,
            mends: false,
            is_damaged: false,
            has_bad_metadata: false,
            store_has_failed: false,
            flights: FxHashMap::default(),
        }
    }

    /// Checks an I/O as a disk would, and against the others in flight. `taken` are the engine's requests.
    pub fn submit(&mut self, key: u64, io: Transfer, taken: impl Iterator<Item = Request> + Clone) {
        let (device, op, range) = (io.device, io.op, io.start..io.start + io.sectors);
        trace!("    io {key}: {device:?} {op:?} {range:?} fua={}", io.fua);
        let disk = &self.disks[device];
        let valid = match op {
            Op::Flush => true,
            Op::Read | Op::Write => (1..=MAX_IO_SECTORS).contains(&io.sectors),
            Op::Discard => disk.info.discards && io.sectors > 0,
            Op::WriteZeroes => disk.info.writes_zeroes && io.sectors > 0,
        };
        assert!(
            valid
                && range.end <= disk.info.sectors
                && (io.start | io.sectors).is_multiple_of(disk.alignment()),
            "{device:?} {:?} cannot take {op:?} of {range:?}",
            disk.info
        );
        if self.checks_reuse && device != Device::Origin {
            self.check_reuse(&io, &range, taken.filter(|it| it.op == Op::Read));
        }
        let flush_mark = disk.flush_mark();
        self.check_reserved(&io);
        let flight = Flight {
            io,
            flush_mark,
            write: None,
            ok: true,
        };
        self.flights.insert(key, flight);
    }

    /// The origin reaches a reserved range only when the store has durably given up and fallen silent.
    fn check_reserved(&mut self, io: &Transfer) {
        let Some(shape) = self.shape.filter(|shape| shape.reserved != 0) else {
            return;
        };
        let is_store_write =
            |io: &Transfer| io.device != Device::Origin && !matches!(io.op, Op::Read | Op::Flush);
        assert!(
            !(self.is_overwritten && is_store_write(io)),
            "a store that is overwritten was written"
        );
        let mut sectors = io.start..io.start + io.sectors;
        if io.device != Device::Origin
            || self.is_overwritten
            || !sectors.any(|it| shape.is_reserved(it))
        {
            return;
        }
        // A probe beside a bad sector may go anywhere, and its data goes nowhere.
        if self.origin_was_unreadable && io.op == Op::Read && io.home.is_none() && io.sectors <= 8 {
            return;
        }
        let mut durable = self.disks.metadata.clone();
        durable.cut_power(Survivors::None, &mut Rng::with_seed(0));
        let has_given_up = (0..2).all(|copy| {
            Superblock::decode(copy, &durable.block(SUPERBLOCK_AT[copy]))
                .is_ok_and(|it| it.has_given_up_snapshots())
        });
        let is_silent = !self
            .flights
            .values()
            .any(|flight| is_store_write(&flight.io));
        assert!(has_given_up && is_silent, "{:?} of a reserved range", io.op);
        self.is_overwritten = true;
    }

    /// Store space is not reused while an I/O in flight refers to it for other content.
    fn check_reuse(
        &self,
        io: &Transfer,
        range: &Range<u64>,
        reads: impl Iterator<Item = Request> + Clone,
    ) {
        let serves_racer = |read: &Transfer, write: &Transfer| {
            (read.device, read.op, read.home) == (Device::Data, Op::Read, None)
                && reads.clone().any(|it| write.races_with(&it))
        };
        let is_stray = |it: &Transfer| {
            self.has_stray_read && (it.device, it.op, it.home) == (Device::Data, Op::Read, None)
                || self.mends && (it.device, it.op) == (Device::Metadata, Op::Read)
        };
        for (key, Flight { io: other, .. }) in &self.flights {
            assert!(
                !other.overlaps(range)
                    || !self.disks.are_same(io.device, other.device)
                    || (io.op, other.op) == (Op::Read, Op::Read)
                    || io.may_race(other)
                    || is_stray(io)
                    || is_stray(other)
                    || serves_racer(io, other)
                    || serves_racer(other, io),
                "{:?} {:?} of {range:?} for {:?} meets io {key}, a {:?} for {:?}",
                io.device,
                io.op,
                io.home,
                other.op,
                other.home
            );
        }
    }

    pub fn take_effect(&mut self, key: u64, rng: &mut Rng) {
        let flight = self.flights.get_mut(&key).expect("an I/O in flight");
        let io = &mut flight.io;
        flight.ok = !self.faults.strike(io, rng);
        self.origin_was_unreadable |=
            !flight.ok && (io.device, io.op) == (Device::Origin, Op::Read);
        self.store_has_failed |= !flight.ok && io.device != Device::Origin;
        trace!("    io {key} takes effect, ok={}", flight.ok);
        let disk = &mut self.disks[io.device];
        let fill = |stamp| vec![Content::Stamp(stamp); io.sectors as usize];
        let mut sectors = match io.op {
            Op::Read if flight.ok => return io.data = disk.read(io.start, io.sectors),
            Op::Read => return io.data = fill(Stamp::GARBAGE),
            Op::Flush if flight.ok => return disk.flush(flight.flush_mark),
            Op::Flush => return,
            Op::Write => io.data.clone(),
            Op::WriteZeroes => fill(Stamp::ZERO),
            Op::Discard => fill(disk.discarded),
        };
        if !flight.ok {
            // A failed write may still have reached the disk, in whole or in part.
            let part = rng.u64(..=io.sectors / disk.alignment()) * disk.alignment();
            sectors.truncate([0, part, io.sectors][rng.usize(..3)] as usize);
        }
        let is_map = |first: &Content| matches!(first, Content::Bytes(it, 0) if it[8] == BlockType::Map as u8);
        let is_judged =
            self.checks_reuse && !self.store_has_failed && io.device == Device::Metadata;
        let is_judged = is_judged && sectors.first().is_some_and(is_map);
        let first = |disk: &Disk| is_judged.then(|| disk.block(io.start / BLOCK_SECTORS));
        let before = first(disk);
        flight.write = Some(disk.write(io.start, sectors));
        if let Some((old, new)) = before.zip(first(disk)).filter(|(old, new)| old != new) {
            assert!(
                !are_maps_of_one_place(&old, &new),
                "a map was written over one that would pass for it"
            );
        }
    }

    /// Returns the I/O, and whether it succeeded.
    pub fn complete(&mut self, key: u64) -> (Transfer, bool) {
        let Flight { io, write, ok, .. } = self.flights.remove(&key).expect("an I/O in flight");
        trace!("    io {key} completes");
        if let Some(write) = write {
            self.disks[io.device].complete(write, io.fua && ok);
        }
        (io, ok)
    }

    /// Forgets the I/O in flight, as a power cut does.
    pub fn abandon(&mut self) {
        self.flights.clear();
        self.has_stray_read = false;
    }
}

/// Whether nothing but their contents tells these two map blocks apart.
pub fn are_maps_of_one_place(old: &Block, new: &Block) -> bool {
    let place = |block| {
        let map = Header::verify(block).filter(|it| it.kind == BlockType::Map);
        map.map(|it| (it.store, it.address))
    };
    place(new).is_some_and(|new| place(old) == Some(new))
}
