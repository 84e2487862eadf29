// SPDX-License-Identifier: GPL-2.0

//! The ways in which one block of a store goes bad.

use fastrand::Rng;
use vpsnap_engine::engine::{Device, BLOCK_SECTORS, BLOCK_SIZE};

use crate::{
    bus::{are_maps_of_one_place, Bus},
    disk::Disks,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decay {
    Flipped,
    Zeroed,
    Unreadable,
    /// It holds what it did earlier, as after a write that the disk lost.
    Stale,
    /// It holds what was meant for another block.
    Misdirected,
}

impl Decay {
    pub const EACH: [Self; 5] = [
        Self::Flipped,
        Self::Zeroed,
        Self::Unreadable,
        Self::Stale,
        Self::Misdirected,
    ];

    /// Spoils a block of disks that have nothing in their caches. False if it is as it was.
    pub fn strike(
        self,
        bus: &mut Bus,
        (device, number): (Device, u64),
        earlier: &Disks,
        rng: &mut Rng,
    ) -> bool {
        let disk = &mut bus.disks[device];
        let (before, mut block) = (disk.block(number), disk.block(number));
        match self {
            Self::Flipped => block[rng.usize(..BLOCK_SIZE)] ^= 1 << rng.u8(..8),
            Self::Zeroed => block.fill(0),
            Self::Unreadable => {
                let sectors = number * BLOCK_SECTORS..(number + 1) * BLOCK_SECTORS;
                // Also for those who look at the disk directly.
                block.fill(0);
                bus.faults.unreadable.push((device, sectors));
            }
            Self::Stale => block = earlier[device].block(number),
            Self::Misdirected => {
                block = disk.block(rng.choice(disk.written_blocks()).unwrap_or(number))
            }
        }
        // That would take two lost writes, since the bus sees that no map is written over such another.
        if are_maps_of_one_place(&block, &before) {
            block = before;
        }
        disk.set_block(number, &block);
        bus.is_damaged |= device == Device::Data;
        bus.has_bad_metadata |= device == Device::Metadata;
        block != before || self == Self::Unreadable
    }
}
