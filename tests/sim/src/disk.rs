// SPDX-License-Identifier: GPL-2.0

//! Sparse disks with volatile caches. A disk promises what Linux does and no more: a flush saves
//! the writes that had completed when it was submitted, and a FUA write saves only itself.

use std::ops::{Index, IndexMut};

use fastrand::Rng;
use rustc_hash::FxHashMap;
use vpsnap_engine::engine::{
    Block, Device, DeviceInfo, Devices, BLOCK_SECTORS, BLOCK_SIZE, SECTOR_SIZE,
};

use crate::content::{Content, Stamp};

/// Counts the writes to one disk, in the order in which they took effect.
pub type WriteNo = u64;

#[derive(Clone)]
struct Cell {
    visible: Content,
    durable: Content,
    /// The write that `durable` came from. An older one in the cache never replaces it.
    saved_by: WriteNo,
}

#[derive(Clone)]
struct CachedWrite {
    number: WriteNo,
    start: u64,
    sectors: Vec<Content>,
    /// How many writes had completed before this one did.
    completed: Option<u64>,
}

/// What a power cut spares of a disk's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Survivors {
    None,
    All,
    Newest,
    AllButOne,
    SomeWrites,
    SomeSectors,
}

impl Survivors {
    pub const EACH: [Self; 6] = [
        Self::None,
        Self::All,
        Self::Newest,
        Self::AllButOne,
        Self::SomeWrites,
        Self::SomeSectors,
    ];
}

#[derive(Clone)]
pub struct Disk {
    pub info: DeviceInfo,
    /// What a sector holds until it is written.
    unwritten: fn(u64) -> Stamp,
    /// What a discard leaves.
    pub discarded: Stamp,
    blocks: FxHashMap<u64, Box<[Cell; BLOCK_SECTORS as usize]>>,
    cache: Vec<CachedWrite>,
    writes: WriteNo,
    completions: u64,
}

impl Disk {
    /// A disk that holds the user's data.
    pub fn origin(info: DeviceInfo) -> Self {
        Self {
            unwritten: |sector| Stamp::new(0, sector),
            discarded: Stamp::ZERO,
            ..Self::store(info)
        }
    }

    /// A disk full of garbage.
    pub fn store(info: DeviceInfo) -> Self {
        Self {
            info,
            unwritten: |_| Stamp::GARBAGE,
            discarded: Stamp::GARBAGE,
            blocks: FxHashMap::default(),
            cache: Vec::new(),
            writes: 0,
            completions: 0,
        }
    }

    pub fn cache_is_empty(&self) -> bool {
        self.cache.is_empty()
    }

    /// The smallest I/O, in units of 512 bytes.
    pub fn alignment(&self) -> u64 {
        u64::from(self.info.sector_size) / SECTOR_SIZE
    }

    /// The blocks that have ever been written, in order.
    pub fn written_blocks(&self) -> Vec<u64> {
        let mut blocks: Vec<_> = self.blocks.keys().copied().collect();
        blocks.sort_unstable();
        blocks
    }

    pub fn read(&self, start: u64, sectors: u64) -> Vec<Content> {
        let mut contents = Vec::with_capacity(sectors as usize);
        let mut cells = self.blocks.get(&(start / BLOCK_SECTORS));
        for sector in start..start + sectors {
            if sector % BLOCK_SECTORS == 0 {
                cells = self.blocks.get(&(sector / BLOCK_SECTORS));
            }
            contents.push(match cells {
                Some(cells) => cells[(sector % BLOCK_SECTORS) as usize].visible.clone(),
                None => Content::Stamp((self.unwritten)(sector)),
            });
        }
        contents
    }

    /// Puts a write in the cache.
    pub fn write(&mut self, start: u64, sectors: Vec<Content>) -> WriteNo {
        for (sector, content) in (start..).zip(&sectors) {
            self.cell(sector).visible = content.clone();
        }
        self.writes += 1;
        self.cache.push(CachedWrite {
            number: self.writes,
            start,
            sectors,
            completed: None,
        });
        self.writes
    }

    /// Reports a write as complete.
    pub fn complete(&mut self, number: WriteNo, fua: bool) {
        let Ok(index) = self
            .cache
            .binary_search_by_key(&number, |write| write.number)
        else {
            return;
        };
        self.cache[index].completed = Some(self.completions);
        self.completions += 1;
        if fua {
            let write = self.cache.remove(index);
            self.save(&write, |_| true);
        }
    }

    /// What a flush submitted now must save; for [`Self::flush`].
    pub fn flush_mark(&self) -> u64 {
        self.completions
    }

    pub fn flush(&mut self, mark: u64) {
        for write in std::mem::take(&mut self.cache) {
            if write.completed.is_some_and(|order| order < mark) {
                self.save(&write, |_| true);
            } else {
                self.cache.push(write);
            }
        }
    }

    pub fn cut_power(&mut self, survivors: Survivors, rng: &mut Rng) {
        let cache = std::mem::take(&mut self.cache);
        let unlucky = rng.usize(..cache.len().max(1));
        let odds = rng.u8(..);
        let alignment = self.alignment();
        for (index, write) in cache.iter().enumerate() {
            let mut kept = match survivors {
                Survivors::None => false,
                Survivors::All => true,
                Survivors::Newest => index + 1 == cache.len(),
                Survivors::AllButOne => index != unlucky,
                Survivors::SomeWrites | Survivors::SomeSectors => rng.u8(..) <= odds,
            };
            self.save(write, |sector| {
                if matches!(survivors, Survivors::SomeSectors) && sector % alignment == 0 {
                    kept = rng.u8(..) <= odds;
                }
                kept
            });
        }
        for write in cache {
            for sector in write.start..write.start + write.sectors.len() as u64 {
                let cell = self.cell(sector);
                cell.visible = cell.durable.clone();
            }
        }
    }

    pub fn block(&self, number: u64) -> Block {
        let mut block = [0; BLOCK_SIZE];
        Content::join(
            &self.read(number * BLOCK_SECTORS, BLOCK_SECTORS),
            &mut block,
        );
        block
    }

    /// Writes a block durably, behind the engine's back.
    pub fn set_block(&mut self, number: u64, block: &Block) {
        let mut sectors = Vec::new();
        Content::split(block, &mut sectors);
        let write = self.write(number * BLOCK_SECTORS, sectors);
        self.complete(write, true);
    }

    fn save(&mut self, write: &CachedWrite, mut keep: impl FnMut(u64) -> bool) {
        for (sector, content) in (write.start..).zip(&write.sectors) {
            let cell = self.cell(sector);
            if keep(sector) && cell.saved_by < write.number {
                cell.durable = content.clone();
                cell.saved_by = write.number;
            }
        }
    }

    fn cell(&mut self, sector: u64) -> &mut Cell {
        let (block, unwritten) = (sector / BLOCK_SECTORS, self.unwritten);
        let cells = self.blocks.entry(block).or_insert_with(|| {
            Box::new(std::array::from_fn(|index| {
                let stamp = unwritten(block * BLOCK_SECTORS + index as u64);
                Cell {
                    visible: Content::Stamp(stamp),
                    durable: Content::Stamp(stamp),
                    saved_by: 0,
                }
            }))
        });
        &mut cells[(sector % BLOCK_SECTORS) as usize]
    }
}

/// The disks beneath one store.
#[derive(Clone)]
pub struct Disks {
    pub origin: Disk,
    pub metadata: Disk,
    /// None if data shares the metadata's disk.
    pub data: Option<Disk>,
}

impl Disks {
    /// Disks of no size.
    pub fn none() -> Self {
        let disk = || Disk::store(DeviceInfo::default());
        Self {
            origin: disk(),
            metadata: disk(),
            data: None,
        }
    }

    pub fn devices(&self) -> Devices {
        Devices {
            origin: self.origin.info,
            metadata: self.metadata.info,
            data: self[Device::Data].info,
            shared: self.data.is_none(),
        }
    }

    pub fn each(&mut self) -> impl Iterator<Item = &mut Disk> {
        [&mut self.origin, &mut self.metadata]
            .into_iter()
            .chain(&mut self.data)
    }

    /// How many writes have taken effect.
    pub fn writes(&mut self) -> u64 {
        self.each().map(|disk| disk.writes).sum()
    }

    /// The two are one disk.
    pub fn are_same(&self, one: Device, other: Device) -> bool {
        std::ptr::eq(&self[one], &self[other])
    }
}

impl Index<Device> for Disks {
    type Output = Disk;

    fn index(&self, device: Device) -> &Disk {
        match (device, &self.data) {
            (Device::Origin, _) => &self.origin,
            (Device::Data, Some(data)) => data,
            _ => &self.metadata,
        }
    }
}

impl IndexMut<Device> for Disks {
    fn index_mut(&mut self, device: Device) -> &mut Disk {
        match (device, &mut self.data) {
            (Device::Origin, _) => &mut self.origin,
            (Device::Data, Some(data)) => data,
            _ => &mut self.metadata,
        }
    }
}
