// SPDX-License-Identifier: GPL-2.0

//! Open block devices: their properties, their page cache and the filesystem on them.

use core::ptr;

use kernel::{
    error::{from_err_ptr, to_result},
    prelude::*,
};

use super::bindings;
use crate::{
    engine::{Block, DeviceInfo, BLOCK_SECTORS, BLOCK_SIZE},
    protocol::DeviceNumber,
};

/// The number of a device.
///
/// # Safety
///
/// `device` is live.
pub(super) unsafe fn number_of(device: *const bindings::block_device) -> DeviceNumber {
    // SAFETY: The device is live, and its number never changes.
    let number = unsafe { (*device).bd_dev };
    DeviceNumber {
        major: number >> bindings::MINORBITS,
        minor: number & bindings::MINORMASK,
    }
}

/// What a device is opened for.
#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    /// As a disk beneath a store.
    Write,
    /// Reading, while nobody outside this module has it mounted or holds it.
    Exclusive,
}

/// Its address marks this module's exclusive opens, which do not exclude each other.
static HOLDER: u8 = 0;

/// An open block device.
///
/// # Invariants
///
/// `file` is an open block device file that this value owns, and `device` is its device.
pub(crate) struct BlockDevice {
    file: *mut bindings::file,
    device: *mut bindings::block_device,
    access: Access,
}

// SAFETY: Any thread may close a file.
unsafe impl Send for BlockDevice {}
// SAFETY: The block layer does its own locking for everything that `&self` offers.
unsafe impl Sync for BlockDevice {}

impl BlockDevice {
    pub(crate) fn open(number: DeviceNumber, access: Access) -> Result<Self> {
        let number = (number.major << bindings::MINORBITS) | number.minor;
        let read = bindings::VPSNAP_BLK_OPEN_READ;
        let (mode, holder) = match access {
            Access::Read => (read, ptr::null()),
            Access::Write => (read | bindings::VPSNAP_BLK_OPEN_WRITE, ptr::null()),
            Access::Exclusive => (read, &raw const HOLDER),
        };
        // With the kernel's own credentials, since the file may outlive the caller by months.
        // SAFETY: The holder is only ever compared, and needs no operations.
        let file = from_err_ptr(unsafe {
            bindings::vpsnap_bdev_open(number, mode, holder.cast_mut().cast())
        })?;
        // SAFETY: `file` is an open block device file.
        let device = unsafe { bindings::file_bdev(file) };
        Ok(Self {
            file,
            device,
            access,
        })
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::block_device {
        self.device
    }

    /// Its limits, which a driver may change at any time.
    pub(super) fn limits(&self) -> *const bindings::queue_limits {
        // SAFETY: An open device has a queue.
        unsafe { &raw const (*(*self.device).bd_queue).limits }
    }

    /// Its size and abilities at this moment.
    pub(crate) fn info(&self) -> DeviceInfo {
        let limits = self.limits();
        // SAFETY: The device is open. Like C's getters, these read single words without a lock.
        unsafe {
            DeviceInfo {
                sectors: (*self.device).bd_nr_sectors,
                sector_size: (*limits).logical_block_size,
                discards: (*limits).max_discard_sectors != 0,
                writes_zeroes: (*limits).max_write_zeroes_sectors != 0,
            }
        }
    }

    pub(crate) fn is_zoned(&self) -> bool {
        // SAFETY: The device is open, and this reads a single word.
        unsafe { (*self.limits()).features & bindings::VPSNAP_BLK_FEAT_ZONED != 0 }
    }

    pub(crate) fn is_read_only(&self) -> bool {
        // SAFETY: The device is open.
        unsafe { bindings::vpsnap_bdev_read_only(self.device) }
    }

    /// A filesystem or another device has claimed it.
    pub(crate) fn is_held(&self) -> bool {
        // SAFETY: The device is open, and this reads a single word.
        !unsafe { (&raw const (*self.device).bd_holder).read_volatile() }.is_null()
    }

    /// Reads one block past the page cache, and waits for it.
    pub(crate) fn read_block(&self, number: u64) -> Result<KBox<Block>> {
        let block = KBox::<Block>::new_uninit(GFP_KERNEL | __GFP_ZERO)?;
        // SAFETY: Zeros are a block.
        let mut block = unsafe { block.assume_init() };
        // SAFETY: The device is open. `block` is from kmalloc, so it suits DMA, and it outlives
        // the read.
        to_result(unsafe {
            bindings::vpsnap_bdev_read(
                self.device,
                number * BLOCK_SECTORS,
                block.as_mut_ptr().cast(),
                BLOCK_SIZE,
            )
        })?;
        Ok(block)
    }

    /// Writes out its page cache.
    pub(crate) fn write_back(&self) -> Result {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::sync_blockdev(self.device) })
    }

    /// Drops the cached pages that are clean and idle. It waits for no I/O.
    pub(crate) fn forget_idle_pages(&self) {
        // SAFETY: The device is open.
        unsafe { bindings::invalidate_bdev(self.device) };
    }

    /// Drops all clean cached pages, also those that are mapped or still being read.
    pub(crate) fn forget_pages(&self) {
        self.forget_idle_pages();
        // A page that stays is dirty: a write that comes after whatever the caller did.
        // SAFETY: An open device has a mapping.
        unsafe { bindings::invalidate_inode_pages2((*self.device).bd_mapping) };
    }

    /// Freezes the filesystem on it; if there is none, writes out its page cache.
    pub(crate) fn freeze(self) -> Result<Frozen> {
        // SAFETY: The device is open.
        to_result(unsafe { bindings::bdev_freeze(self.device) })?;
        Ok(Frozen(self))
    }
}

impl Drop for BlockDevice {
    fn drop(&mut self) {
        match self.access {
            // At once, so that the call which removes the volume can go on to remove this disk.
            // SAFETY: The file is ours, and is not used again.
            Access::Write => unsafe { bindings::__fput_sync(self.file) },
            // Later, since the last close of a volume writes to it, which a message must not await.
            // SAFETY: The same.
            Access::Read | Access::Exclusive => unsafe { bindings::bdev_fput(self.file) },
        }
    }
}

/// A device whose filesystem is frozen until this is dropped.
pub(crate) struct Frozen(BlockDevice);

impl Drop for Frozen {
    fn drop(&mut self) {
        // It fails only if somebody has thawed the filesystem already.
        // SAFETY: The device is open.
        unsafe { bindings::bdev_thaw(self.0.device) };
    }
}
