// SPDX-License-Identifier: GPL-2.0

//! The devices beneath a store. Its tables claim them; the store, which outlives any one table,
//! has them open as well.

use super::fault::{Fault, Outcome};
use crate::{
    dm::{Access, BlockDevice},
    engine::{
        format::{Superblock, SUPERBLOCK_AT},
        Device, DeviceInfo, Devices, Error, BLOCK_SECTORS, BLOCK_SIZE,
    },
    host::{boxed, Boxed},
    protocol::{DeviceNumber, Table},
};

pub(super) struct Disks {
    /// Origin, metadata and data.
    pub(super) numbers: [DeviceNumber; 3],
    origin: BlockDevice,
    metadata: BlockDevice,
    data: BlockDevice,
    passes_discards: bool,
}

impl Disks {
    pub(super) fn numbers_in(table: &Table<DeviceNumber>) -> [DeviceNumber; 3] {
        [table.origin, table.metadata, table.data]
    }

    /// Opens the devices of `table`, if they can carry a store.
    pub(super) fn open(table: &Table<DeviceNumber>) -> Outcome<Self> {
        if [table.metadata, table.data].contains(&table.origin) {
            return Err(Fault::ORIGIN_IS_STORE);
        }
        let open = |number, fault: Fault| {
            let disk = BlockDevice::open(number, Access::Write).map_err(|e| fault.because(e))?;
            if disk.is_zoned() {
                return Err(Fault::ZONED);
            }
            if disk.info().sector_size as usize > BLOCK_SIZE {
                return Err(Error::SectorSize.into());
            }
            // What is still cached would be written later, behind the store's back. An error may
            // be an old one, and leaves nothing to be written.
            let _ = disk.write_back();
            Ok(disk)
        };
        let disks = Self {
            numbers: Self::numbers_in(table),
            origin: open(table.origin, Fault::NO_ORIGIN)?,
            metadata: open(table.metadata, Fault::NO_METADATA)?,
            data: open(table.data, Fault::NO_DATA)?,
            passes_discards: !table.options.no_discard_passdown,
        };
        if disks.metadata.is_read_only() || disks.data.is_read_only() {
            return Err(Fault::STORE_READ_ONLY);
        }
        Ok(disks)
    }

    /// The device that the store goes by in the kernel's log.
    pub(super) fn name(&self) -> DeviceNumber {
        self.numbers[1]
    }

    pub(super) fn get(&self, device: Device) -> &BlockDevice {
        match device {
            Device::Origin => &self.origin,
            Device::Metadata => &self.metadata,
            Device::Data => &self.data,
        }
    }

    /// Their sizes and abilities at this moment.
    pub(super) fn describe(&self) -> Devices {
        let store = |info: DeviceInfo| DeviceInfo {
            discards: info.discards && self.passes_discards,
            ..info
        };
        Devices {
            origin: self.origin.info(),
            metadata: store(self.metadata.info()),
            data: store(self.data.info()),
            shared: self.numbers[1] == self.numbers[2],
        }
    }

    /// The better of the two superblocks.
    #[inline(never)] // Keeps its copies off the stack while the engine is made.
    pub(super) fn read_superblock(&self) -> Outcome<Boxed<Superblock>> {
        let blocks = self.metadata.info().sectors / BLOCK_SECTORS;
        if SUPERBLOCK_AT.iter().any(|&at| at >= blocks) {
            return Err(Error::NotAStore.into());
        }
        let [first, second] = SUPERBLOCK_AT.map(|at| self.metadata.read_block(at));
        match (&first, &second) {
            // To go by the older copy for want of memory would open the store as it once was.
            (Err(errno), _) | (_, Err(errno)) if *errno == kernel::error::code::ENOMEM => {
                Err(Error::NoMemory.into())
            }
            _ => Ok(
                Superblock::choose([first.as_deref().ok(), second.as_deref().ok()])
                    .and_then(boxed)?,
            ),
        }
    }
}
