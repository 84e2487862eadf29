// SPDX-License-Identifier: GPL-2.0

//! The requests in hand, their subrequests, and whose turn it is.
//!
//! A request starts as one subrequest, which hands the rest of its range to another whenever it
//! takes on a piece.

use super::subrequest::{Part, Subrequest, Work, STEPS_PER_TURN};
use crate::{
    engine::{
        background::{Errand, MAX_ERRANDS},
        memory::{self, Allocator, Stack},
        Op, Request, RequestId, Result, Sector, Volume, MAX_REQUESTS, REQUESTS_PER_LANE,
    },
    host::Array,
};

/// Subrequests beyond each request's first. Requests leave [`MAX_ERRANDS`] of them to the errands.
const SPARE_SLOTS: usize = 640;
pub(crate) const MAX_SUBREQUESTS: usize = MAX_REQUESTS + SPARE_SLOTS;
/// Forks that have yet to run. Beyond so many, a subrequest keeps its range.
const MAX_FORKS: usize = 2 * STEPS_PER_TURN;
/// One that misses the cache this often is losing its pages to others, and gets to read alone.
const MISSES_UNTIL_FAVOURED: u16 = 64;

#[derive(Clone, Copy)]
pub(super) struct Pending {
    pub(super) request: Request,
    pub(super) subrequests: u16,
    pub(super) result: Result,
    /// It has FUA, and has changed or relied on a list.
    pub(super) needs_commit: bool,
    /// The host is not to check its data.
    pub(super) is_distrusted: bool,
    /// The host wants it back rather than have it wait.
    is_recalled: bool,
}

impl Pending {
    fn new(request: Request, result: Result) -> Self {
        Self {
            request,
            subrequests: 1,
            result,
            needs_commit: false,
            is_distrusted: false,
            is_recalled: false,
        }
    }
}

/// The subrequests lie apart from the queue, so that one can use it while running in its slot.
/// Slot `n` holds the first subrequest of request `n`.
pub(super) type Slots = [Subrequest];

pub(super) struct Queue {
    requests: Array<Pending>,
    unused_requests: [Stack<u16>; 3],
    /// By slot, how often in a row its subrequest has missed the cache.
    misses: Array<u16>,
    unused_slots: Stack<u16>,
    order: memory::Queue<u16>,
    /// Made by the subrequest that is running, and next to run.
    forked: Stack<(u16, Subrequest)>,
    favoured: Option<u16>,
    recalled: usize,
}

impl Queue {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        let filler = Request {
            volume: Volume::Origin,
            op: Op::Flush,
            start: Sector(0),
            sectors: 0,
            fua: false,
        };
        let mut lane = |lane: usize| {
            memory.free_list(lane * REQUESTS_PER_LANE..(lane + 1) * REQUESTS_PER_LANE)
        };
        Ok(Self {
            unused_requests: [lane(0)?, lane(1)?, lane(2)?],
            requests: memory.filled(MAX_REQUESTS, Pending::new(filler, Ok(())))?,
            misses: memory.filled(MAX_SUBREQUESTS, 0)?,
            unused_slots: memory.free_list(MAX_REQUESTS..MAX_SUBREQUESTS)?,
            order: memory.queue(MAX_SUBREQUESTS, 0)?,
            forked: memory.stack(MAX_FORKS, (0, Subrequest::unused()))?,
            favoured: None,
            recalled: 0,
        })
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.order.len()
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<u16> {
        self.order.pop()
    }

    #[inline]
    pub(super) fn pop_forked(&mut self, slots: &mut Slots) -> Option<u16> {
        let (slot, subrequest) = self.forked.pop()?;
        self.fill(slots, slot, subrequest);
        Some(slot)
    }

    #[inline]
    pub(super) fn push(&mut self, slot: u16) {
        self.order.push(slot);
    }

    pub(super) fn favoured(&self) -> Option<u16> {
        self.favoured
    }

    #[inline]
    pub(super) fn pending(&mut self, id: RequestId) -> &mut Pending {
        &mut self.requests[usize::from(id.0)]
    }

    #[inline(always)]
    fn fill(&mut self, slots: &mut Slots, slot: u16, subrequest: Subrequest) {
        self.misses[usize::from(slot)] = 0;
        slots[usize::from(slot)] = subrequest;
    }

    /// Takes a request that reaches `end`, or that is to fail.
    pub(super) fn admit(
        &mut self,
        slots: &mut Slots,
        request: Request,
        end: Result<Sector>,
    ) -> Option<RequestId> {
        let id = RequestId(self.unused_requests[request.lane() as usize].pop()?);
        self.recalled -= usize::from(self.pending(id).is_recalled);
        *self.pending(id) = Pending::new(request, end.map(drop));
        let end = end.unwrap_or(request.start);
        self.fill(
            slots,
            id.0,
            Subrequest::new(Work::Request(id), request.start, end),
        );
        self.push(id.0);
        Some(id)
    }

    pub(super) fn admit_errand(
        &mut self,
        slots: &mut Slots,
        errand: Errand,
        at: Sector,
        end: Sector,
    ) {
        debug_assert!(!self.unused_slots.is_empty());
        if let Some(slot) = self.unused_slots.pop() {
            self.fill(slots, slot, Subrequest::new(Work::Errand(errand), at, end));
            self.push(slot);
        }
    }

    /// Takes a subrequest that goes on without its request, if there is a slot to spare.
    pub(super) fn adopt(&mut self, orphan: Subrequest) -> bool {
        let slot = self.spare_slot();
        slot.map(|slot| self.forked.push((slot, orphan))).is_some()
    }

    fn spare_slot(&mut self) -> Option<u16> {
        let has_room = self.unused_slots.len() > MAX_ERRANDS && self.forked.room() > 0;
        has_room.then(|| self.unused_slots.pop())?
    }

    pub(super) fn recall(&mut self, id: RequestId) {
        if let Some(pending) = self.requests.get_mut(usize::from(id.0)) {
            self.recalled += usize::from(!core::mem::replace(&mut pending.is_recalled, true));
        }
    }

    #[inline]
    pub(super) fn is_recalled(&self, work: &Work) -> bool {
        self.recalled > 0
            && matches!(*work, Work::Request(id) if self.requests[usize::from(id.0)].is_recalled)
    }

    pub(super) fn forget(&mut self, id: RequestId) {
        self.recalled -= usize::from(core::mem::take(&mut self.pending(id).is_recalled));
        self.unused_requests[usize::from(id.0) / REQUESTS_PER_LANE].push(id.0);
    }

    /// Hands the part's range from `at` on to another subrequest, if there is one to spare.
    pub(super) fn fork(&mut self, part: &mut Part, at: Sector) {
        let Work::Request(id) = part.work else { return };
        if let Some(slot) = (at < part.end).then(|| self.spare_slot()).flatten() {
            self.forked
                .push((slot, Subrequest::new(part.work, at, part.end)));
            self.pending(id).subrequests += 1;
            part.end = at;
        }
    }

    /// Follows a subrequest's run, which it may have ended by missing the cache.
    pub(super) fn count_miss(&mut self, slot: u16, missed: bool) {
        let misses = &mut self.misses[usize::from(slot)];
        *misses = if missed { misses.saturating_add(1) } else { 0 };
        if *misses >= MISSES_UNTIL_FAVOURED {
            self.favoured.get_or_insert(slot);
        } else if self.favoured == Some(slot) {
            self.favoured = None;
        }
    }

    pub(super) fn free(&mut self, slot: u16) {
        if usize::from(slot) >= MAX_REQUESTS {
            self.unused_slots.push(slot);
        }
    }
}
