// SPDX-License-Identifier: GPL-2.0

//! What a target may learn and decide about its table: devices, events and queue limits.

use core::ptr::{self, NonNull};

use kernel::{
    error::to_result,
    new_mutex,
    prelude::*,
    str::CString,
    sync::{Arc, Mutex},
};

use super::{bindings, device::number_of, BlockDevice};
use crate::{engine::SECTOR_SIZE, protocol::DeviceNumber};

/// The longest discard or write-zeroes: 1 GiB.
const MAX_RANGE_SECTORS: c_uint = 1 << 21;

/// Why a table cannot be loaded. Device-mapper logs the text.
#[derive(Clone, Copy)]
pub(crate) struct Refusal(pub(crate) Error, pub(crate) &'static CStr);

/// A device that a table has claimed.
struct Claim {
    device: *mut bindings::dm_dev,
    number: DeviceNumber,
    /// Bios are remapped to this many of its first sectors.
    remapped_sectors: u64,
}

/// A target's place in its table. It lives from the start of `ctr` to the end of `dtr`.
///
/// # Invariants
///
/// `target` is live. Each claim holds one count from `dm_get_device` for it.
pub(crate) struct Setup {
    target: *mut bindings::dm_target,
    claims: KVec<Claim>,
    events: Arc<Events>,
}

impl Setup {
    /// # Safety
    ///
    /// `target` is the argument of a running `ctr`. The result is dropped when that fails, or else
    /// in `dtr`, and is only changed inside `ctr`.
    pub(super) unsafe fn new(target: *mut bindings::dm_target) -> Result<Self> {
        // SAFETY: The target is live.
        let table = NonNull::new(unsafe { (*target).table }).map(Table);
        Ok(Self {
            target,
            claims: KVec::new(),
            events: Arc::pin_init(pin_init!(Events { table <- new_mutex!(table) }), GFP_KERNEL)?,
        })
    }

    /// The name that the table calls the target by.
    pub(crate) fn target_name(&self) -> &CStr {
        // SAFETY: A live target has a registered type, whose name is a C string.
        unsafe { CStr::from_char_ptr((*(*self.target).type_).name) }
    }

    /// The target's first sector in its table, and its length.
    pub(crate) fn extent(&self) -> (u64, u64) {
        // SAFETY: The target is live, and these fields do not change.
        unsafe { ((*self.target).begin, (*self.target).len) }
    }

    pub(crate) fn is_writable(&self) -> bool {
        // SAFETY: A live target has a table.
        let mode = unsafe { bindings::dm_table_get_mode((*self.target).table) };
        mode & bindings::VPSNAP_BLK_OPEN_WRITE != 0
    }

    /// The dm device that the table is for.
    pub(crate) fn own_device(&self) -> DeviceNumber {
        // The disk's `block_device` has no number until the first table has been loaded.
        // SAFETY: A live target has a table, which has a mapped device, which has a disk.
        unsafe {
            let disk = bindings::dm_disk(bindings::dm_table_get_md((*self.target).table));
            DeviceNumber {
                major: (*disk).major as u32,
                minor: (*disk).first_minor as u32,
            }
        }
    }

    pub(crate) fn events(&self) -> Arc<Events> {
        self.events.clone()
    }

    /// Keeps the device at `path` from being mounted while the table lasts, and lists it among
    /// the table's dependencies.
    pub(crate) fn claim(&mut self, path: &str) -> Result<DeviceNumber> {
        let path = CString::try_from_fmt(fmt!("{path}"))?;
        // Always the same mode: a wider one for a device named twice would free the first claim.
        let mode = bindings::VPSNAP_BLK_OPEN_READ | bindings::VPSNAP_BLK_OPEN_WRITE;
        let mut device = ptr::null_mut();
        self.claims.reserve(1, GFP_KERNEL)?;
        // SAFETY: This is inside the target's `ctr`, and `path` is a C string.
        to_result(unsafe {
            bindings::dm_get_device(self.target, path.as_char_ptr(), mode, &mut device)
        })?;
        // SAFETY: The call succeeded, so `device` is an open device.
        let number = unsafe { number_of((*device).bdev) };
        let claim = Claim {
            device,
            number,
            remapped_sectors: 0,
        };
        self.claims.push(claim, GFP_KERNEL)?;
        Ok(number)
    }

    /// Declares that bios go to the first `sectors` of a claimed device, whose limits then apply.
    pub(crate) fn remaps_to(&mut self, number: DeviceNumber, sectors: u64) {
        if let Some(claim) = self.claims.iter_mut().find(|claim| claim.number == number) {
            claim.remapped_sectors = sectors;
        }
    }

    /// The devices of [`Self::remaps_to`], each with its length.
    pub(super) fn remapped(&self) -> impl Iterator<Item = (*mut bindings::dm_dev, u64)> + '_ {
        (self.claims.iter())
            .filter(|claim| claim.remapped_sectors != 0)
            .map(|claim| (claim.device, claim.remapped_sectors))
    }

    /// Asks for every kind of bio, one copy of each, whatever the devices below can do.
    pub(super) fn offer_all_operations(&mut self, per_bio_size: usize) {
        // SAFETY: This is inside `ctr`, where nothing else uses the target.
        let target = unsafe { &mut *self.target };
        target.per_io_data_size = per_bio_size as c_uint;
        target.num_flush_bios = 1;
        target.num_discard_bios = 1;
        target.num_write_zeroes_bios = 1;
        target.set_flush_supported(true);
        target.set_discards_supported(true);
        target.set_limit_swap_bios(true);
    }
}

impl Drop for Setup {
    fn drop(&mut self) {
        *self.events.table.lock() = None;
        for claim in &self.claims {
            // SAFETY: This is inside `ctr` or `dtr`, and gives back the claim's count.
            unsafe { bindings::dm_put_device(self.target, claim.device) };
        }
    }
}

struct Table(NonNull<bindings::dm_table>);

// SAFETY: Any thread may raise an event on a table.
unsafe impl Send for Table {}

/// Raises dm events on a table, and does nothing once the table is gone.
///
/// # Invariants
///
/// A table in `table` is live.
#[pin_data]
pub(crate) struct Events {
    #[pin]
    table: Mutex<Option<Table>>,
}

impl Events {
    /// Wakes whoever waits for an event on the table's device. It may sleep.
    pub(crate) fn raise(&self) {
        if let Some(table) = &*self.table.lock() {
            // SAFETY: The table is live, and stays so while the lock is held.
            unsafe { bindings::dm_table_event(table.0.as_ptr()) };
        }
    }
}

/// The queue limits of a table, stacked from its devices, for the target to adjust.
pub(crate) struct Limits<'a>(pub(super) &'a mut bindings::queue_limits);

impl Limits<'_> {
    /// Shows the sector sizes and alignment of `device` alone.
    pub(crate) fn copy_topology(&mut self, device: &BlockDevice) {
        let from = device.limits();
        // SAFETY: The device is open. Like C's getters, these read single words without a lock.
        unsafe {
            self.0.logical_block_size = (*from).logical_block_size;
            self.0.physical_block_size = (*from).physical_block_size;
            self.0.io_min = (*from).io_min;
            self.0.io_opt = (*from).io_opt;
            self.0.alignment_offset =
                bindings::bdev_alignment_offset(device.as_ptr()).max(0) as c_uint;
        }
    }

    /// Shows the kind of `device` and the sizes of I/O that it likes, whatever else is stacked. A
    /// bio that is too large for another device is split there.
    pub(crate) fn copy_character(&mut self, device: &BlockDevice) {
        const ROTATIONAL: bindings::blk_features_t = bindings::VPSNAP_BLK_FEAT_ROTATIONAL;
        let (features, dma_alignment) = (self.0.features, self.0.dma_alignment);
        // SAFETY: The limits are ours to change, the device is open, and the name is a C string.
        unsafe {
            bindings::blk_set_stacking_limits(self.0);
            bindings::queue_limits_stack_bdev(self.0, device.as_ptr(), 0, c"vpsnap".as_char_ptr());
        }
        self.0.features = (features & !ROTATIONAL) | (self.0.features & ROTATIONAL);
        self.0.dma_alignment = dma_alignment;
    }

    /// Offers discards in units of `granularity` sectors, and write-zeroes.
    pub(crate) fn offer_ranges(&mut self, granularity: u64) {
        self.0.discard_granularity = (granularity * SECTOR_SIZE) as c_uint;
        self.0.discard_alignment = 0;
        self.0.max_hw_discard_sectors = MAX_RANGE_SECTORS;
        self.0.max_write_zeroes_sectors = MAX_RANGE_SECTORS;
        // SAFETY: It sets a field of the limits.
        unsafe { bindings::vpsnap_limits_forbid_unmapping_zeroes(self.0) };
    }

    /// Nobody would poll for a bio that is submitted later, by a worker.
    pub(super) fn forbid_polling(&mut self) {
        self.0.features &= !bindings::VPSNAP_BLK_FEAT_POLL;
    }
}
