// SPDX-License-Identifier: GPL-2.0

//! The sizes and abilities of a store and its disks.

use fastrand::Rng;
use vpsnap_engine::engine::{
    format::{
        Feature, Features, Layout, Limits, Policy, ReservedRange, Settings, Superblock,
        RESERVED_AT, RESERVED_BLOCKS, SUPERBLOCK_AT,
    },
    ChunkSize, Device, DeviceInfo, Id, Result, Sector, BLOCK_SECTORS, BLOCK_SIZE, SECTOR_SIZE,
};

use crate::{
    disk::{Disk, Disks},
    machine::Timing,
};

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub chunk_sectors: u64,
    pub origin_sectors: u64,
    /// The least room for data.
    pub data_chunks: u64,
    pub shared: bool,
    pub origin_sector_size: u32,
    pub store_sector_size: u32,
    pub discards: bool,
    pub writes_zeroes: bool,
    pub limits: Limits,
    pub settings: Settings,
    pub cache_blocks: usize,
    pub copy_blocks: usize,
    pub timing: Timing,
    /// The store may run out of space. If not, a lack of space is a failed check.
    pub tight: bool,
    /// Each set bit reserves that chunk of the origin. The store stays on disks of its own, so that
    /// any I/O of the origin there is plainly wrong.
    pub reserved: u64,
    /// What the store is formatted with.
    pub features: &'static [Feature],
    /// A separate metadata device has room for an upgrade to put a twin there.
    pub may_duplicate: bool,
}

impl Shape {
    /// An origin of so many 4 KiB chunks, with room for a few copies of it.
    pub fn plain(chunks: u64) -> Self {
        Self {
            chunk_sectors: BLOCK_SECTORS,
            origin_sectors: chunks * BLOCK_SECTORS,
            data_chunks: 8 * chunks + 64,
            shared: false,
            origin_sector_size: 512,
            store_sector_size: 512,
            discards: true,
            writes_zeroes: true,
            limits: roomy_limits(chunks),
            settings: Settings::default(),
            cache_blocks: 0,
            copy_blocks: 0,
            timing: Timing {
                origin: 100,
                metadata: 100,
                data: 100,
                worker: 20,
                stragglers: 50,
                routed_percent: 50,
            },
            tight: false,
            reserved: 0,
            features: &[Feature::Index],
            may_duplicate: true,
        }
    }

    pub fn random(rng: &mut Rng) -> Self {
        let (chunk_sectors, chunks) = match rng.u8(..100) {
            0 => (rng.choice([256, 2048]).unwrap_or(256), rng.u64(2..5)),
            1..12 => (BLOCK_SECTORS << rng.u32(1..4), rng.u64(2..16)),
            12..20 => (BLOCK_SECTORS, rng.u64(100..600)),
            _ => (BLOCK_SECTORS, rng.u64(2..40)),
        };
        let origin_sector_size = if rng.u8(..4) == 0 { 4096 } else { 512 };
        let alignment = u64::from(origin_sector_size) / SECTOR_SIZE;
        let tail = u64::from(rng.bool()) * rng.u64(..chunk_sectors) / alignment * alignment;
        let tight = rng.u8(..3) <= u8::from(chunks >= 100);
        let limits = match rng.u8(..40) {
            0 => Limits {
                snapshots: 12,
                ..Limits::for_store(0)
            },
            // Lists that span several pages.
            1..4 => Limits {
                snapshots: 80,
                log_groups: Some(6 * chunks as u32 + 200),
                ..Limits::tiny()
            },
            _ if tight => Limits::tiny(),
            _ => roomy_limits(chunks),
        };
        let data_chunks = match rng.u8(..4) {
            // The reserve for a large free tree leaves little room for other metadata.
            0 | 1 if tight && chunks >= 100 => 20_000,
            _ if tight => rng.u64(1..3 * chunks),
            _ => 2 * limits.leaves() as u64 * (chunks + 64),
        };
        let mut speed = || 1 << rng.u32(3..10);
        let timing = Timing {
            origin: speed(),
            metadata: speed(),
            data: speed(),
            worker: speed() / 8,
            stragglers: speed() as u32,
            routed_percent: [0, 50, 90, 100][rng.usize(..4)],
        };
        Self {
            chunk_sectors,
            origin_sectors: chunks * chunk_sectors + tail,
            data_chunks,
            shared: rng.bool(),
            origin_sector_size,
            store_sector_size: if rng.bool() { origin_sector_size } else { 512 },
            discards: rng.bool(),
            writes_zeroes: rng.bool(),
            limits,
            settings: random_settings(rng),
            cache_blocks: [0, 0, 200][rng.usize(..3)],
            copy_blocks: [0, 16, 64][rng.usize(..3)],
            timing,
            tight,
            reserved: match rng.u8(..4) {
                0 => rng.u64(..) & rng.u64(..) & ((1 << chunks.min(63)) - 1),
                _ => 0,
            },
            may_duplicate: rng.bool(),
            features: match rng.u8(..8) {
                0 | 1 => &[],
                2 => &[Feature::Index, Feature::Duplicates],
                3 => &[Feature::Checksums],
                4 => &[Feature::Index],
                _ => &[Feature::Index, Feature::Duplicates, Feature::Checksums],
            },
        }
    }

    pub fn is_reserved(&self, sector: u64) -> bool {
        let chunk = sector / self.chunk_sectors;
        chunk < 64 && self.reserved >> chunk & 1 == 1
    }

    /// Writes one copy of the table of reserved ranges, as userspace does.
    pub fn write_reserved(&self, disks: &mut Disks, store: Id, copy: usize) {
        let starts = (0..64).map(|chunk| chunk * self.chunk_sectors);
        let table: Vec<_> = (starts.filter(|&start| self.is_reserved(start)))
            .map(|start| ReservedRange {
                start: Sector(start),
                sectors: self.chunk_sectors,
                store_start: Sector(0),
            })
            .collect();
        let mut block = [0; BLOCK_SIZE];
        for index in 0..RESERVED_BLOCKS {
            ReservedRange::encode(&table, store, copy, index, &mut block);
            disks
                .metadata
                .set_block(RESERVED_AT[copy] + index as u64, &block);
        }
    }

    pub fn chunk_size(&self) -> ChunkSize {
        ChunkSize::from_bytes(self.chunk_sectors * SECTOR_SIZE).expect("a valid chunk size")
    }

    /// The smallest disks that give this shape.
    pub fn disks(&self) -> Disks {
        let info = |sectors, sector_size| DeviceInfo {
            sectors,
            sector_size,
            discards: self.discards,
            writes_zeroes: self.writes_zeroes,
        };
        let store = |sectors| Disk::store(info(sectors, self.store_sector_size));
        let mut disks = Disks {
            origin: Disk::origin(info(self.origin_sectors, self.origin_sector_size)),
            metadata: store(if self.shared { 1 << 32 } else { 1 << 18 }),
            data: (!self.shared).then(|| store(1 << 32)),
        };
        self.size_data(&mut disks);
        if !self.shared {
            // The second half is for a twin, now or by an upgrade.
            let layout = self.layout(&disks);
            let log_end =
                layout.log_sector(layout.log_blocks() - 1).expect("a log").0 + BLOCK_SECTORS;
            let has_half =
                layout.has_twins() || (self.may_duplicate && self.limits.log_groups.is_some());
            disks.metadata.info.sectors = log_end << u32::from(has_half);
        }
        disks
    }

    fn feature_bits(&self) -> Features {
        Features {
            incompatible: self.features.iter().map(|it| it.bit()).sum(),
            ..Features::default()
        }
    }

    fn plan(&self, disks: &Disks) -> Result<Layout> {
        Layout::plan_for(
            &disks.devices(),
            self.chunk_size(),
            self.limits,
            self.feature_bits(),
        )
    }

    fn layout(&self, disks: &Disks) -> Layout {
        let layout = self.plan(disks);
        layout.expect("disks that are large enough")
    }

    fn size_data(&self, disks: &mut Disks) {
        let mut suffices = |blocks: u64| {
            disks[Device::Data].info.sectors = blocks * BLOCK_SECTORS;
            let layout = self.plan(disks);
            layout.is_ok_and(|layout| layout.data_chunks() >= self.data_chunks)
        };
        // From below, since a log can keep track of only so much data.
        let sizes = std::iter::successors(Some(256), |blocks: &u64| Some(blocks + blocks / 16));
        let enough = sizes.take(250).find(|&blocks| suffices(blocks));
        let (mut too_few, mut enough) = (0, enough.expect("a log that suits the data"));
        while enough - too_few > 1 {
            let blocks = u64::midpoint(too_few, enough);
            *if suffices(blocks) {
                &mut enough
            } else {
                &mut too_few
            } = blocks;
        }
        disks[Device::Data].info.sectors = enough * BLOCK_SECTORS;
    }

    /// Makes an empty store on `disks`, over whatever they hold.
    pub fn format(&self, disks: &mut Disks, store: Id) {
        let layout = self.layout(disks);
        let mut superblock =
            Superblock::fresh(store, layout, disks.origin.info.sectors, self.settings);
        superblock.features = self.feature_bits();
        if self.reserved != 0 {
            superblock.features.incompatible |= Features::RESERVED;
            (0..2).for_each(|copy| self.write_reserved(disks, store, copy));
        }
        let mut block = [0; BLOCK_SIZE];
        for (copy, at) in SUPERBLOCK_AT.into_iter().enumerate() {
            superblock.encode(copy, &mut block);
            disks.metadata.set_block(at, &block);
        }
        if let Some(data) = &mut disks.data {
            superblock.encode_data_label(&mut block);
            data.set_block(0, &block);
        }
    }
}

/// Tiny limits, with a log that an origin of so many chunks does not fill.
fn roomy_limits(chunks: u64) -> Limits {
    Limits {
        log_groups: Some(chunks as u32 + 60),
        ..Limits::tiny()
    }
}

pub fn random_settings(rng: &mut Rng) -> Settings {
    Settings {
        when_full: if rng.bool() {
            Policy::Evict
        } else {
            Policy::Refuse
        },
        low_water_percent: rng.u8(..100),
        wait_seconds: [0, 1, 60][rng.usize(..3)],
    }
}

pub fn random_id(rng: &mut Rng) -> Id {
    Id(rng.u128(1..).to_le_bytes())
}
