// SPDX-License-Identifier: GPL-2.0

//! The bios that device-mapper hands to a target. Each has one owner and one exit.

use core::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::{Deref, DerefMut},
    ptr::{self, NonNull},
};

use kernel::prelude::*;

use super::{bindings, hibernation, landed::Mark, BlockDevice};
use crate::engine::{self, Errno, Op, Route, Sector, SECTOR_SIZE};

/// What device-mapper keeps beside each bio.
pub(super) struct PerBio<D> {
    /// It outlives the bio.
    target: *mut bindings::dm_target,
    /// For a read that is to be checked.
    pub(super) mark: Option<Mark>,
    pub(super) data: D,
}

/// The size to ask device-mapper for, so that each bio carries a `D`.
pub(super) const fn per_bio_size<D>() -> usize {
    assert!(align_of::<D>() <= 8);
    size_of::<PerBio<D>>().next_multiple_of(8)
}

/// Where a bio keeps its `D`.
///
/// # Safety
///
/// `bio` is live, and was given to the `map` of a target that asked for [`per_bio_size`] of `D`.
pub(super) unsafe fn per_bio<D>(bio: *mut bindings::bio) -> *mut PerBio<D> {
    // SAFETY: The caller's promise is what this function requires.
    unsafe { bindings::dm_per_bio_data(bio, per_bio_size::<D>()) }.cast()
}

/// Submits `bio` from a worker that serves everybody.
///
/// # Safety
///
/// The caller owns `bio`, has aimed it, and gives it up.
pub(super) unsafe fn pass_on(bio: *mut bindings::bio) {
    const NEVER_THROTTLED: bindings::blk_opf_t =
        bindings::VPSNAP_REQ_META | bindings::VPSNAP_REQ_SWAP;
    // `io.cost` puts the submitter to sleep, so a cgroup's bios go through its own work item. That
    // is frozen when the machine goes to sleep.
    // SAFETY: The bio is the caller's to pass on.
    unsafe {
        if (*bio).bi_opf & NEVER_THROTTLED == 0
            && bindings::vpsnap_bio_may_punt(bio)
            && !hibernation::tasks_are_frozen()
        {
            bindings::vpsnap_bio_punt(bio);
        } else {
            // Not `dm_submit_bio_remap`, which may yet give it a cgroup that sleeps.
            bindings::submit_bio_noacct(bio);
        }
    }
}

/// A bio that the target owes an answer for, with a `D` of the target's own.
///
/// # Invariants
///
/// The pointer is a live bio from `map` that only this value may end or pass on. Its per-bio data
/// holds a `D`.
#[must_use = "end or remap this bio"]
pub(crate) struct Bio<D>(NonNull<bindings::bio>, PhantomData<D>);

// SAFETY: Any thread may end or submit a bio.
unsafe impl<D: Send> Send for Bio<D> {}

impl<D> Bio<D> {
    /// # Safety
    ///
    /// The invariants hold for `bio`.
    pub(super) unsafe fn from_raw(bio: NonNull<bindings::bio>) -> Self {
        Self(bio, PhantomData)
    }

    pub(super) fn as_ptr(&self) -> *mut bindings::bio {
        self.0.as_ptr()
    }

    fn into_raw(self) -> *mut bindings::bio {
        ManuallyDrop::new(self).as_ptr()
    }

    fn flags(&self) -> bindings::blk_opf_t {
        // SAFETY: The bio is live, and only its owner changes this field.
        unsafe { (*self.as_ptr()).bi_opf }
    }

    fn position(&self) -> bindings::bvec_iter {
        // SAFETY: The bio is live, and only its owner changes this field.
        unsafe { (*self.as_ptr()).bi_iter }
    }

    /// What it asks for; nothing for an operation that no target here offers.
    pub(crate) fn op(&self) -> Option<Op> {
        match self.flags() & bindings::VPSNAP_REQ_OP_MASK {
            bindings::req_op_REQ_OP_READ => Some(Op::Read),
            // Device-mapper sends a flush apart from any data that came with it.
            bindings::req_op_REQ_OP_WRITE if self.sectors() == 0 => Some(Op::Flush),
            bindings::req_op_REQ_OP_WRITE => Some(Op::Write),
            bindings::req_op_REQ_OP_DISCARD => Some(Op::Discard),
            bindings::req_op_REQ_OP_WRITE_ZEROES => Some(Op::WriteZeroes),
            _ => None,
        }
    }

    pub(crate) fn is_fua(&self) -> bool {
        self.flags() & bindings::VPSNAP_REQ_FUA != 0
    }

    pub(crate) fn start(&self) -> Sector {
        Sector(self.position().bi_sector)
    }

    pub(crate) fn sectors(&self) -> u64 {
        u64::from(self.position().bi_size) / SECTOR_SIZE
    }

    /// Whether `sectors` from `offset` on are a part of it, and not an empty one.
    pub(super) fn contains(&self, offset: u64, sectors: u64) -> bool {
        (1..=self.sectors().saturating_sub(offset)).contains(&sectors)
    }

    /// The target's own data.
    pub(crate) fn data(&mut self) -> &mut D {
        // SAFETY: By the invariants there is a `D`, and `self` alone reaches it until the bio ends.
        unsafe { &mut (*per_bio(self.as_ptr())).data }
    }

    /// Its device is being suspended without a flush, and takes it back if it is requeued.
    pub(crate) fn may_requeue(&self) -> bool {
        // SAFETY: By the invariants there is per-bio data, whose target is live.
        unsafe { bindings::dm_noflush_suspending((*per_bio::<D>(self.as_ptr())).target) != 0 }
    }

    /// Has device-mapper send the bio again after the resume; see [`Self::may_requeue`].
    pub(crate) fn requeue(self) {
        // SAFETY: The bio is ours to end; `self` is consumed and its `Drop` disarmed.
        unsafe { end(self.into_raw(), bindings::VPSNAP_BLK_STS_DM_REQUEUE) };
    }

    /// Fills a part of a read's buffer with zeros.
    pub(crate) fn zero(&mut self, offset: u64, sectors: u64) {
        if kernel::warn_on!(self.op() != Some(Op::Read) || !self.contains(offset, sectors)) {
            return;
        }
        let (bio, whole) = (self.as_ptr(), self.position());
        // SAFETY: The bio is a live read and the part lies inside it. Clones in flight have their
        // own copy of the position, which is put back here.
        unsafe {
            bindings::bio_trim(bio, offset, sectors);
            bindings::vpsnap_zero_fill_bio(bio);
            (*bio).bi_iter = whole;
        }
    }

    /// Copies `bytes` into a read's buffer, so many bytes from its start.
    pub(crate) fn fill(&mut self, offset: usize, bytes: &[u8]) {
        let fits = offset.saturating_add(bytes.len()) <= self.position().bi_size as usize;
        if !kernel::warn_on!(self.op() != Some(Op::Read) || !fits) {
            // SAFETY: The bio is a live read, and the part lies inside it.
            unsafe {
                bindings::vpsnap_bio_fill(
                    self.as_ptr(),
                    offset as c_uint,
                    bytes.as_ptr().cast(),
                    bytes.len() as c_uint,
                )
            };
        }
    }

    fn point_at(&mut self, device: &BlockDevice, route: &Route) {
        let start = if self.sectors() == 0 {
            0
        } else {
            route.start.0
        };
        // SAFETY: The bio is live and ours, and the device is open.
        unsafe {
            if route.check.is_some() {
                (*per_bio::<D>(self.as_ptr())).mark = Some(Mark::of(self.as_ptr()));
            }
            bindings::vpsnap_bio_set_dev(self.as_ptr(), device.as_ptr());
            (*self.as_ptr()).bi_iter.bi_sector = start;
        }
    }

    /// Aims the bio along its route, and gives it up to whoever will [`pass_on`] it.
    pub(super) fn into_aimed(mut self, device: &BlockDevice, route: &Route) -> *mut bindings::bio {
        self.point_at(device, route);
        self.into_raw()
    }

    /// Ends the bio.
    pub(crate) fn end(self, result: engine::Result) {
        let status = match result.map_err(engine::Error::errno) {
            Ok(()) => 0,
            Err(Errno::NoSpace) => bindings::VPSNAP_BLK_STS_NOSPC,
            Err(_) => bindings::VPSNAP_BLK_STS_IOERR,
        };
        // SAFETY: The bio is ours to end; `self` is consumed and its `Drop` disarmed.
        unsafe { end(self.into_raw(), status) };
    }

    /// Ends the bio with an I/O error.
    pub(crate) fn fail(self) {
        // SAFETY: The bio is ours to end; `self` is consumed and its `Drop` disarmed.
        unsafe { end(self.into_raw(), bindings::VPSNAP_BLK_STS_IOERR) };
    }
}

impl<D> Drop for Bio<D> {
    fn drop(&mut self) {
        kernel::warn_on!(true);
        // SAFETY: The bio is ours to end, and `self` is not used again.
        unsafe { end(self.as_ptr(), bindings::VPSNAP_BLK_STS_IOERR) };
    }
}

/// Ends a bio with `status`.
///
/// # Safety
///
/// The caller owns the live `bio`, and gives it up.
unsafe fn end(bio: *mut bindings::bio, status: bindings::blk_status_t) {
    // SAFETY: The caller owns the bio.
    unsafe {
        (*bio).bi_status = status;
        bindings::bio_endio(bio);
    }
}

/// A bio inside the call of `map` that brought it, where it can still be cut short.
pub(crate) struct Incoming<'map, D>(Bio<D>, PhantomData<&'map *mut ()>);

/// What `map` did with its bio. Only giving up the [`Incoming`] makes one.
pub(crate) struct Mapped<'map>(pub(super) c_int, PhantomData<&'map *mut ()>);

impl<'map, D> Incoming<'map, D> {
    /// Takes over the argument of `map`.
    ///
    /// # Safety
    ///
    /// `bio` is the argument of a `map` that lasts for `'map`, of `target`, which asked for
    /// [`per_bio_size`] of `D` and for no duplicated bios.
    pub(super) unsafe fn new(
        target: *mut bindings::dm_target,
        bio: NonNull<bindings::bio>,
        data: D,
    ) -> Self {
        // SAFETY: By the caller's promise there is room for a `D`.
        unsafe {
            per_bio::<D>(bio.as_ptr()).write(PerBio {
                target,
                mark: None,
                data,
            })
        };
        Self(Bio(bio, PhantomData), PhantomData)
    }

    /// Keeps the first `sectors`. The rest comes back as another bio.
    #[inline(always)]
    pub(crate) fn cut_to(&mut self, sectors: u64) {
        if (1..self.sectors()).contains(&sectors) {
            // SAFETY: This is inside `map`. The bio is longer than `sectors`, so it is no flush;
            // it is not duplicated, and no target here takes atomic writes.
            unsafe { bindings::dm_accept_partial_bio(self.as_ptr(), sectors as c_uint) };
        }
    }

    /// Sends the sectors of the route on to `device`.
    pub(crate) fn remap(mut self, device: &BlockDevice, route: &Route) -> Mapped<'map> {
        self.cut_to(route.sectors);
        let mut bio = self.0;
        bio.point_at(device, route);
        bio.into_raw();
        Mapped(bindings::DM_MAPIO_REMAPPED as c_int, PhantomData)
    }

    /// Hands the whole bio to `keeper`, to be answered now or later.
    pub(crate) fn keep(self, keeper: impl FnOnce(Bio<D>)) -> Mapped<'map> {
        // Now, while the submitter's cgroup is the current one.
        // SAFETY: The bio is live and ours, and is still aimed at the dm device.
        unsafe { bindings::vpsnap_bio_associate_blkg(self.0.as_ptr()) };
        keeper(self.0);
        Mapped(bindings::DM_MAPIO_SUBMITTED as c_int, PhantomData)
    }
}

impl<D> Deref for Incoming<'_, D> {
    type Target = Bio<D>;

    fn deref(&self) -> &Bio<D> {
        &self.0
    }
}

impl<D> DerefMut for Incoming<'_, D> {
    fn deref_mut(&mut self) -> &mut Bio<D> {
        &mut self.0
    }
}

/// A queue of bios that needs no memory of its own.
///
/// # Invariants
///
/// The list owns `head` and the bios that `bi_next` leads to from there. If there is a head,
/// `tail` is the last of them.
pub(crate) struct BioList<D> {
    head: Option<Bio<D>>,
    tail: *mut bindings::bio,
}

// SAFETY: The list is nothing but the bios that it owns.
unsafe impl<D: Send> Send for BioList<D> {}

impl<D> BioList<D> {
    pub(crate) const fn new() -> Self {
        Self {
            head: None,
            tail: ptr::null_mut(),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.head.is_none()
    }

    pub(crate) fn push_back(&mut self, bio: Bio<D>) {
        let last = bio.as_ptr();
        // SAFETY: The owner of a bio may use its link.
        unsafe { (*last).bi_next = ptr::null_mut() };
        match self.head {
            // SAFETY: There is a head, so `tail` is a bio of this list.
            Some(_) => unsafe { (*self.tail).bi_next = bio.into_raw() },
            None => self.head = Some(bio),
        }
        self.tail = last;
    }

    pub(crate) fn push_front(&mut self, bio: Bio<D>) {
        let Some(head) = self.head.take() else {
            return self.push_back(bio);
        };
        // SAFETY: The owner of a bio may use its link.
        unsafe { (*bio.as_ptr()).bi_next = head.into_raw() };
        self.head = Some(bio);
    }

    pub(crate) fn pop_front(&mut self) -> Option<Bio<D>> {
        let bio = self.head.take()?;
        // SAFETY: The bio is live, and its link is the list's.
        let next = unsafe { ptr::replace(&raw mut (*bio.as_ptr()).bi_next, ptr::null_mut()) };
        // INVARIANT: `next` was a `Bio<D>` until it was linked in.
        self.head = NonNull::new(next).map(|next| Bio(next, PhantomData));
        Some(bio)
    }
}

impl<D> Drop for BioList<D> {
    fn drop(&mut self) {
        while let Some(stray) = self.pop_front() {
            drop(stray);
        }
    }
}
