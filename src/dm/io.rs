// SPDX-License-Identifier: GPL-2.0

//! The engine's own I/O: bios from a private reserve, whose completions queue up for the worker.

use core::ptr;

use kernel::{error::to_result, prelude::*, sync::Arc, types::Opaque};

use super::{
    arrivals::{Arrivals, Slot, Taken},
    bindings,
    host::{Array, Blocks},
    loans::Loans,
    pages::Pages,
    relay::Relays,
    Bio, BlockDevice, Counter, Worker,
};
use crate::{
    engine::{Io, IoId, Op, Route, BLOCK_SIZE, MAX_IOS, SECTOR_SIZE},
    protocol::DeviceNumber,
};

/// Bios that can be in flight when no memory is to be had.
const RESERVED_BIOS: c_uint = 16;
static_assert!(MAX_IOS <= u16::MAX as usize);

/// Runs `submitter` with its bios held back, so that the block layer can merge them.
pub(crate) fn plugged<R>(submitter: impl FnOnce() -> R) -> R {
    let plug = Opaque::<bindings::blk_plug>::uninit();
    // SAFETY: This sets the plug up. It stays where it is until it is finished below.
    unsafe { bindings::blk_start_plug(plug.get()) };
    let result = submitter();
    // SAFETY: The current task started this plug.
    unsafe { bindings::blk_finish_plug(plug.get()) };
    result
}

/// What lies just before each bio of the reserve.
#[repr(C)]
struct Context {
    /// The bio whose pages this one uses, which cannot end before it; or null.
    lender: *mut bindings::bio,
    id: IoId,
}

/// How an I/O ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IoStatus {
    Ok,
    NoSpace,
    Failed,
}

/// The engine's memory, as an [`IoQueue`] is made for it.
pub(crate) struct Memory(Arc<Pages>, usize);

impl Memory {
    pub(crate) fn of(blocks: &Blocks) -> Self {
        Self(blocks.pages().clone(), blocks.count())
    }
}

/// The part of an [`IoQueue`] that completions reach, from any context.
struct Completions {
    ended: Arrivals<Array<Slot>>,
    /// Bios that may still touch this value.
    in_flight: Counter,
    worker: Arc<Worker>,
}

impl Completions {
    fn push(&self, id: IoId, status: bindings::blk_status_t) {
        // Whoever made the list non-empty kicks for all that join it.
        if self.ended.push(id.0, status) {
            self.worker.kick();
        }
    }
}

/// Performs [`Io`]s. Each is on its way before the next is allocated, so the reserve is enough.
/// Bios go through [`Relays`].
///
/// # Invariants
///
/// `bios` is an initialised bio set with a [`Context`] as its front padding. It, `completions`
/// and the pages of `loans` outlive every bio from it. An id `is_started` from before its one bio
/// is submitted until its completion has been taken.
pub(crate) struct IoQueue {
    bios: Pin<KBox<Opaque<bindings::bio_set>>>,
    completions: Arc<Completions>,
    taken: Taken,
    is_started: Array<bool>,
    loans: Loans,
    relays: Relays,
}

// SAFETY: Any thread may use and free a bio set.
unsafe impl Send for IoQueue {}

impl IoQueue {
    /// Makes a queue for I/O on this memory, whose completions kick `worker`.
    pub(crate) fn new(
        Memory(pages, blocks): Memory,
        name: DeviceNumber,
        worker: Arc<Worker>,
    ) -> Result<Self> {
        let slots = Array::new(MAX_IOS, |_| Slot::default()).map_err(|_| ENOMEM)?;
        let completions = Completions {
            ended: Arrivals::new(slots),
            in_flight: Counter::new(),
            worker,
        };
        let completions = Arc::new(completions, GFP_KERNEL)?;
        let is_started = Array::new(MAX_IOS, |_| false).map_err(|_| ENOMEM)?;
        let loans = Loans::new(pages, blocks)?;
        let relays = Relays::new(name)?;
        let bios = KBox::pin(Opaque::zeroed(), GFP_KERNEL)?;
        let padding = size_of::<Context>() as c_uint;
        let flags = (bindings::BIOSET_NEED_BVECS | bindings::BIOSET_PERCPU_CACHE) as c_int;
        // SAFETY: The set is zeroed and pinned. On failure this cleans up after itself.
        to_result(unsafe { bindings::bioset_init(bios.get(), RESERVED_BIOS, padding, flags) })?;
        Ok(Self {
            bios,
            completions,
            taken: Taken::new(),
            is_started,
            loans,
            relays,
        })
    }

    /// Takes the blocks that a read is to fill out of `memory`, until its completion is taken.
    pub(crate) fn borrow(&mut self, io: &Io, blocks: &[usize], memory: &mut Blocks) {
        if io.op == Op::Read {
            self.loans.borrow(io.id, blocks, memory);
        }
    }

    /// False if the id is in use.
    fn start(&mut self, id: IoId) -> bool {
        !kernel::warn_on!(core::mem::replace(
            &mut self.is_started[usize::from(id.0)],
            true
        ))
    }

    /// Starts an `io` whose data, if it has any, is in these blocks of the engine's memory.
    pub(crate) fn submit(&mut self, io: &Io, device: &BlockDevice, blocks: &[usize]) {
        let bytes = match io.op {
            Op::Flush => 0,
            _ => io.sectors.saturating_mul(SECTOR_SIZE) as usize,
        };
        let vectors = match io.op {
            Op::Read | Op::Write => bytes.div_ceil(BLOCK_SIZE),
            _ => 0,
        };
        let limit = blocks.len().min(bindings::BIO_MAX_VECS as usize);
        let may_fill = io.op != Op::Read || self.loans.are_lent(io.id, blocks);
        if kernel::warn_on!(vectors > limit || bytes > c_uint::MAX as usize || !may_fill) {
            return self.fail(io.id);
        }
        if !self.start(io.id) {
            return;
        }
        // SAFETY: The device is open and the set has vectors. With these flags it cannot fail.
        let bio = unsafe {
            bindings::bio_alloc_bioset(
                device.as_ptr(),
                vectors as c_ushort,
                flags_of(io),
                bindings::VPSNAP_GFP_NOIO,
                self.bios.get(),
            )
        };
        for (at, &block) in blocks[..vectors].iter().enumerate() {
            let len = BLOCK_SIZE.min(bytes - at * BLOCK_SIZE) as c_uint;
            // SAFETY: The bio has a vector for each block, which is in the direct mapping and
            // outlives the bio. If the disk is to fill it, it is lent until the bio has ended.
            unsafe {
                bindings::vpsnap_bio_add_virt(bio, self.loans.pages.address(block).cast(), len)
            };
        }
        // SAFETY: The bio is new and from our set. Its vectors, if any, add up to `bytes`.
        unsafe {
            (*bio).bi_iter.bi_size = bytes as c_uint;
            self.adopt(bio, io, ptr::null_mut());
            self.relays.send(bio, io.device);
        }
    }

    /// Starts an `io` whose data lies `offset` sectors into that of `lender`.
    pub(crate) fn submit_part<D>(
        &mut self,
        io: &Io,
        device: &BlockDevice,
        lender: &Bio<D>,
        offset: u64,
    ) {
        const NOT_INHERITED: bindings::blk_opf_t = bindings::VPSNAP_REQ_FUA
            | bindings::VPSNAP_REQ_NOWAIT
            | bindings::VPSNAP_REQ_POLLED
            | bindings::VPSNAP_REQ_PREFLUSH
            | bindings::VPSNAP_REQ_RAHEAD;
        if kernel::warn_on!(lender.op() != Some(io.op) || !lender.contains(offset, io.sectors)) {
            return self.fail(io.id);
        }
        if !self.start(io.id) {
            return;
        }
        let (lender, no_io) = (lender.as_ptr(), bindings::VPSNAP_GFP_NOIO);
        // SAFETY: The device is open, and the lender is live.
        let bio =
            unsafe { bindings::bio_alloc_clone(device.as_ptr(), lender, no_io, self.bios.get()) };
        if bio.is_null() {
            return self.completions.push(io.id, bindings::VPSNAP_BLK_STS_IOERR);
        }
        // SAFETY: The clone is new and from our set, and the part lies inside it. The lender is
        // from `map`, and the extra count keeps it from ending before the clone does.
        unsafe {
            bindings::bio_trim(bio, offset, io.sectors);
            (*bio).bi_opf = ((*bio).bi_opf & !NOT_INHERITED) | flags_of(io);
            bindings::vpsnap_bio_inc_remaining(lender);
            self.adopt(bio, io, lender);
            self.relays.send(bio, io.device);
        }
    }

    /// Sends a whole bio from `map` on its way.
    pub(crate) fn remap<D>(&mut self, bio: Bio<D>, route: &Route, device: &BlockDevice) {
        // SAFETY: The bio is from `map` and aimed, and is given up.
        unsafe {
            self.relays
                .send(bio.into_aimed(device, route), route.device)
        };
    }

    /// Comes before the I/O of one pass.
    pub(crate) fn begin_batch(&mut self) {
        self.relays.begin_batch();
    }

    /// Reports an I/O that cannot be started as failed.
    pub(crate) fn fail(&mut self, id: IoId) {
        if self.start(id) {
            self.completions.push(id, bindings::VPSNAP_BLK_STS_IOERR);
        }
    }

    /// Aims `bio` and has its end reported.
    ///
    /// # Safety
    ///
    /// `bio` is new, from `self.bios`, and is submitted next. `lender` is null, or the caller
    /// hands over one of its remaining counts.
    unsafe fn adopt(&self, bio: *mut bindings::bio, io: &Io, lender: *mut bindings::bio) {
        self.completions.in_flight.add();
        // SAFETY: The bio is the caller's, and has room for a context before it.
        unsafe {
            (bio.cast::<Context>().sub(1)).write(Context { lender, id: io.id });
            (*bio).bi_iter.bi_sector = if io.op == Op::Flush { 0 } else { io.start.0 };
            (*bio).bi_private = Arc::as_ptr(&self.completions).cast_mut().cast();
            (*bio).bi_end_io = Some(Self::on_end);
        }
    }

    /// # Safety
    ///
    /// Only the block layer calls this, once, with a bio that went through [`Self::adopt`].
    unsafe extern "C" fn on_end(bio: *mut bindings::bio) {
        // SAFETY: `adopt` set these up, and the bio is ours again. `in_flight` keeps the
        // completions alive until it is counted down, which is the last use of them. The bio is
        // freed here because the worker may be waiting for the reserve.
        unsafe {
            let Context { lender, id } = bio.cast::<Context>().sub(1).read();
            let (completions, status) = ((*bio).bi_private.cast::<Completions>(), (*bio).bi_status);
            bindings::bio_put(bio);
            if !lender.is_null() {
                bindings::bio_endio(lender);
            }
            (*completions).push(id, status);
            Counter::count_down(&raw const (*completions).in_flight);
        }
    }

    /// Takes the oldest I/O that has ended, and gives its blocks back to `memory`.
    pub(crate) fn take_completion(&mut self, memory: &mut Blocks) -> Option<(IoId, IoStatus)> {
        let (id, status) = self.completions.ended.pop(&mut self.taken)?;
        let id = IoId(id);
        self.is_started[usize::from(id.0)] = false;
        // SAFETY: The id's one bio has ended.
        unsafe { self.loans.give_back(id, memory) };
        let status = match status {
            0 => IoStatus::Ok,
            bindings::VPSNAP_BLK_STS_NOSPC => IoStatus::NoSpace,
            _ => IoStatus::Failed,
        };
        Some((id, status))
    }
}

impl Drop for IoQueue {
    fn drop(&mut self) {
        self.completions.in_flight.wait_for_zero();
        // SAFETY: The set is initialised, and all of its bios have been freed.
        unsafe { bindings::bioset_exit(self.bios.get()) };
    }
}

fn flags_of(io: &Io) -> bindings::blk_opf_t {
    // Somebody waits for every write, and this pair exempts it from writeback throttling.
    let write =
        bindings::req_op_REQ_OP_WRITE | bindings::VPSNAP_REQ_SYNC | bindings::VPSNAP_REQ_IDLE;
    match io.op {
        Op::Read => bindings::req_op_REQ_OP_READ,
        Op::Write if io.fua => write | bindings::VPSNAP_REQ_FUA,
        Op::Write => write,
        Op::Flush => write | bindings::VPSNAP_REQ_PREFLUSH,
        Op::Discard => bindings::req_op_REQ_OP_DISCARD,
        Op::WriteZeroes => bindings::req_op_REQ_OP_WRITE_ZEROES,
    }
}
