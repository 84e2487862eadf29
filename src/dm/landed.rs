// SPDX-License-Identifier: GPL-2.0

//! Reads that come back from a disk, and that the target may look into or keep before they end.

use core::{marker::PhantomData, mem::ManuallyDrop, ptr::NonNull};

use kernel::{alloc::AllocError, prelude::*, sync::Arc};

use super::{bindings, bio::per_bio, pile::Pile, Bio, Counter, Duty, Running, Task, Worker};
use crate::{
    engine::{Block, Sector, BLOCK_SIZE, SECTOR_SIZE},
    protocol::DeviceNumber,
};

/// What the layers below change of a bio, as `dm-bio-record.h` lists it.
#[derive(Clone, Copy)]
pub(super) struct Mark {
    position: bindings::bvec_iter,
    device: *mut bindings::block_device,
    flags: c_ushort,
    remaining: c_int,
}

impl Mark {
    /// # Safety
    ///
    /// The caller owns the live `bio`.
    pub(super) unsafe fn of(bio: *mut bindings::bio) -> Self {
        // SAFETY: Nobody else changes the bio.
        unsafe {
            Self {
                position: (*bio).bi_iter,
                device: (*bio).bi_bdev,
                flags: (*bio).bi_flags,
                remaining: (*bio).__bi_remaining.counter,
            }
        }
    }
}

/// A bio inside the call of `end_io` that brought it.
pub(crate) struct Ended<D> {
    pub(crate) data: D,
    /// None if it will come again.
    pub(crate) ok: Option<bool>,
    /// None once the target has kept it.
    pub(super) bio: Option<NonNull<bindings::bio>>,
}

impl<D> Ended<D> {
    /// Takes over a read that was marked, unless `may_end`. It then comes to `end_io` once more.
    pub(crate) fn keep_unless(
        &mut self,
        may_end: impl FnOnce(&Landed<D>) -> bool,
    ) -> Option<Landed<D>> {
        // SAFETY: `end_io` has the bio to itself, and it went through `map`.
        let is_marked = |bio: &NonNull<_>| unsafe { (*per_bio::<D>(bio.as_ptr())).mark.is_some() };
        // INVARIANT: It has come back, and `end_io` will say that it is incomplete.
        let read = ManuallyDrop::new(Landed(self.bio.filter(is_marked)?, PhantomData));
        self.bio
            .take_if(|_| !may_end(&read))
            .map(|_| ManuallyDrop::into_inner(read))
    }
}

/// A read that its disk has ended.
///
/// # Invariants
///
/// The pointer is a live bio from `map` that this value owns. Its per-bio data has a mark and a `D`.
#[must_use = "rewind this read"]
pub(crate) struct Landed<D>(NonNull<bindings::bio>, PhantomData<D>);

impl<D> Landed<D> {
    fn mark(&self) -> Mark {
        // SAFETY: By the invariants there is one.
        unsafe { (*per_bio::<D>(self.0.as_ptr())).mark.unwrap_unchecked() }
    }

    pub(crate) fn data(&self) -> &D {
        // SAFETY: By the invariants there is a `D`, and `self` alone reaches it.
        unsafe { &(*per_bio::<D>(self.0.as_ptr())).data }
    }

    /// Where it starts on its volume.
    pub(crate) fn start(&self) -> Sector {
        Sector(self.mark().position.bi_sector)
    }

    pub(crate) fn sectors(&self) -> u64 {
        u64::from(self.mark().position.bi_size) / SECTOR_SIZE
    }

    /// Gives `visit` the blocks that were read. False if one of them is not in one piece.
    pub(crate) fn visit_blocks(&self, mut visit: impl FnMut(&Block)) -> bool {
        let mut position = self.mark().position;
        while position.bi_size > 0 {
            // SAFETY: The position is what is left of the bio's data.
            let block = unsafe {
                bindings::vpsnap_bio_take(self.0.as_ptr(), &mut position, BLOCK_SIZE as c_uint)
            };
            // SAFETY: That is null, or so many bytes of pages that the bio keeps. Their owner could
            // change them meanwhile, but any bytes are a block, and only a hash is made of them.
            match unsafe { block.cast::<Block>().as_ref() } {
                Some(block) => visit(block),
                None => return false,
            }
        }
        true
    }

    /// Makes it the bio that it was before it was sent on.
    pub(crate) fn rewind(self) -> Bio<D> {
        let (mark, bio) = (self.mark(), ManuallyDrop::new(self).0);
        // SAFETY: The bio is ours, and with these put back it is as `map` had it.
        unsafe {
            let raw = bio.as_ptr();
            ((*raw).bi_iter, (*raw).bi_bdev, (*raw).bi_flags) =
                (mark.position, mark.device, mark.flags);
            ((*raw).__bi_remaining.counter, (*raw).bi_status) = (mark.remaining, 0);
            (*per_bio::<D>(raw)).mark = None;
            Bio::from_raw(bio)
        }
    }
}

impl<D> Drop for Landed<D> {
    fn drop(&mut self) {
        // Which warns, and fails it.
        drop(Self(self.0, PhantomData).rewind());
    }
}

/// Takes such reads from any context to a thread.
///
/// # Invariants
///
/// Each bio of the pile was a `Landed<D>`.
pub(crate) struct Mailbox<D> {
    pile: Pile,
    worker: Arc<Worker>,
    /// A read may end before it has been sent in full, and the last table go with it.
    senders: Counter,
    _data: PhantomData<D>,
}

impl<D: Send> Mailbox<D> {
    pub(crate) fn new(name: DeviceNumber) -> Result<Self> {
        Ok(Self {
            pile: Pile::default(),
            worker: Worker::new(name, Duty::Io)?,
            senders: Counter::new(),
            _data: PhantomData,
        })
    }

    /// Has `task` run whenever there is something to [`drain`](Self::drain).
    pub(crate) fn start(&self, task: KBox<dyn Task>) -> Result<Running, AllocError> {
        self.worker.clone().start(task)
    }

    pub(crate) fn send(&self, read: Landed<D>) {
        self.senders.add();
        // SAFETY: The bio is given up, and is on no other list.
        if unsafe { self.pile.push(ManuallyDrop::new(read).0.as_ptr()) } {
            self.worker.kick();
        }
        // SAFETY: The count keeps the mailbox alive until now, and this is the last use of it.
        unsafe { Counter::count_down(&raw const self.senders) };
    }

    pub(crate) fn drain(&self, mut take: impl FnMut(Landed<D>)) {
        // INVARIANT: Only `send` adds to the pile.
        self.pile.drain(|bio| take(Landed(bio, PhantomData)));
    }
}

impl<D> Drop for Mailbox<D> {
    fn drop(&mut self) {
        self.senders.wait_for_zero();
    }
}
