// SPDX-License-Identifier: GPL-2.0

//! Keeps I/O and changes of mapping apart.
//!
//! - I/O that was sent somewhere on the strength of a list *holds* its chunks until it ends.
//! - Whoever changes who reads some chunks *claims* them, which lets no new hold in, and waits for
//!   the old ones. So an origin write waits for the snapshot reads that went to the origin's disk,
//!   and no chunk is freed or rewritten under a read.
//! - A command puts a *fence* around the I/O that its change concerns, and waits for that to end.
//!   Only one command at a time has the *turn* to do so.
//!
//! All three are exact. Slow I/O, such as a throttled backup's, delays only what it conflicts with.
//! I/O on a known [route](routes) holds its chunks too, without coming here.

mod cells;
mod holds;
mod routes;

use core::sync::atomic;

pub use holds::Holds;
pub(crate) use routes::{window_around, Checksums};

use self::cells::Chunks;
use crate::{
    engine::{
        format::Superblock,
        memory::{Allocator, Stack},
        metadata::LastWrites,
        stall::{until, Stall, Step},
        Chunk, Device, Hold, Op, Request, Result, Span, StoreChunk, Volume,
    },
    host::{self, Shared},
};

/// Released holds are looked for after this many more have been taken than were left last time.
const HOLDS_PER_REAPING: usize = 8;
const WINDOWS_PER_HOLD: usize = 2;

/// What a hold or a claim is for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Access {
    /// None for the engine's own copying.
    pub(crate) volume: Option<Volume>,
    pub(crate) writes: bool,
    /// A hold's I/O goes to the origin's disk. A claim conflicts with no other holds.
    pub(crate) on_origin_disk: bool,
    pub(crate) span: Span,
}

impl Access {
    /// A request's claim on some chunks, or its hold on them for I/O to `device`.
    #[inline(always)]
    pub(crate) fn of(request: &Request, device: Option<Device>, span: Span) -> Self {
        Self {
            volume: Some(request.volume),
            writes: request.op != Op::Read,
            on_origin_disk: device == Some(Device::Origin),
            span,
        }
    }

    /// The engine's own claim on some chunks.
    pub(crate) fn own(span: Span, on_origin_disk: bool) -> Self {
        Self {
            on_origin_disk,
            span,
            ..Self::default()
        }
    }

    pub(crate) fn is_snapshots(&self) -> bool {
        matches!(self.volume, Some(Volume::Snapshot(_)))
    }
}

/// The I/O that a command keeps out.
#[derive(Clone, Copy)]
pub(crate) struct Fence {
    /// None for every volume.
    pub(crate) volume: Option<Volume>,
    pub(crate) stops_reads: bool,
    pub(crate) span: Span,
}

impl Fence {
    pub(crate) fn writes_of(volume: Volume) -> Self {
        Self {
            stops_reads: false,
            ..Self::all_of(volume)
        }
    }

    pub(crate) fn all_of(volume: Volume) -> Self {
        Self {
            volume: Some(volume),
            ..Self::around(Span::from(Chunk(0)))
        }
    }

    pub(crate) fn around(span: Span) -> Self {
        Self {
            volume: None,
            stops_reads: true,
            span,
        }
    }

    #[inline]
    pub(crate) fn stops(&self, access: &Access) -> bool {
        (self.stops_reads || access.writes)
            && (self.volume.is_none() || self.volume == access.volume)
            && self.span.overlaps(access.span)
    }
}

pub(crate) struct Admission {
    holds: Shared<Holds>,
    /// Those in flight, and some that have been released since.
    held: Stack<(Hold, Access)>,
    unused_holds: Stack<u16>,
    reap_at: usize,
    /// Snapshots leave the rest to the origin.
    holds_for_snapshots: usize,
    /// A hold was refused in this pass, and every release is being watched for.
    is_crowded: bool,
    /// The windows of known routes that are in use, and a count that picks the next to give way.
    windows: Stack<u16>,
    turn: usize,
    /// In order. No two overlap.
    claims: Stack<Access>,
    /// The most chunks in one hold or claim.
    longest: u64,
    is_turn_taken: bool,
    fences: [Option<Fence>; 2],
    /// How many want no write to start.
    pauses: u32,
}

impl Admission {
    /// The count of holds and their length grow with `scale`.
    pub(crate) fn new(
        memory: &mut Allocator,
        superblock: &Superblock,
        scale: usize,
        claims: usize,
        last_writes: Shared<LastWrites>,
    ) -> Result<Self> {
        let holds = scale / 8;
        Ok(Self {
            holds: host::share(Holds::new(memory, holds, superblock, last_writes)?)?,
            held: memory.stack(holds, Default::default())?,
            unused_holds: memory.free_list(1..holds + 1)?,
            reap_at: HOLDS_PER_REAPING,
            holds_for_snapshots: holds - holds / 4,
            is_crowded: false,
            windows: memory.stack(WINDOWS_PER_HOLD * holds, 0)?,
            turn: 0,
            claims: memory.stack(claims, Access::default())?,
            longest: scale as u64 / 4,
            is_turn_taken: false,
            fences: [None; 2],
            pauses: 0,
        })
    }

    pub(crate) fn holds(&self) -> &Shared<Holds> {
        &self.holds
    }

    pub(crate) fn longest(&self) -> u64 {
        self.longest
    }

    pub(crate) fn begin_pass(&mut self) {
        self.is_crowded = false;
    }

    /// Succeeds unless a fence or a pause keeps this I/O out.
    #[inline]
    pub(crate) fn let_in(&self, access: &Access) -> Step {
        let is_fenced = self.fences.iter().flatten().any(|it| it.stops(access));
        until(!(is_fenced || (access.writes && self.is_paused())))
    }

    /// The claims that end after `at`.
    #[inline]
    fn claims_from(&self, at: Chunk) -> usize {
        self.claims.partition_point(|claim| claim.span.end() <= at)
    }

    /// How many chunks at the start of a span can be held or claimed.
    #[inline]
    pub(crate) fn unclaimed(&self, span: Span) -> u64 {
        let next = self.claims.get(self.claims_from(span.first));
        let room = next.map_or(u64::MAX, |it| it.span.first.0.saturating_sub(span.first.0));
        span.chunks.min(self.longest).min(room)
    }

    /// How many cannot.
    pub(crate) fn claimed(&self, span: Span) -> u64 {
        let mut end = span.first;
        for claim in &self.claims[self.claims_from(span.first)..] {
            if claim.span.first > end || end >= span.end() {
                break;
            }
            end = claim.span.end();
        }
        span.chunks.min(end - span.first)
    }

    /// How many no I/O to the origin's disk holds.
    pub(crate) fn unheld(&self, span: Span) -> u64 {
        let (routes, mut chunks) = (&self.holds.routes, span.chunks);
        let mut stop_at = |access: Access| {
            if access.on_origin_disk && access.span.overlaps(span) {
                chunks = chunks.min(access.span.first.0.saturating_sub(span.first.0));
            }
        };
        self.still_held().for_each(&mut stop_at);
        for (slot, within) in routes.within(span) {
            routes.in_flight(slot, within).for_each(&mut stop_at);
        }
        chunks
    }

    fn still_held(&self) -> impl Iterator<Item = Access> + '_ {
        let is_held = |(hold, _): &&(Hold, Access)| self.holds.cell(*hold).is_held();
        self.held.iter().filter(is_held).map(|&(_, access)| access)
    }

    /// I/O on known routes.
    fn routed(&self) -> impl Iterator<Item = Access> + '_ {
        (self.windows.iter()).flat_map(|&slot| self.holds.routes.in_flight(slot, Chunks::MAX))
    }

    /// Lets I/O like this go without the lock from now on: to the store from `first`, or else to
    /// the origin. The span lies in one window.
    #[inline]
    pub(crate) fn learn_route(
        &mut self,
        access: &Access,
        first: Option<StoreChunk>,
        checksums: &Checksums,
    ) {
        self.turn = self.turn.wrapping_add(1);
        if let Some(slot) = self
            .holds
            .routes
            .learn(access, (first, checksums), self.turn)
        {
            self.windows.push(slot);
        }
    }

    /// Sends all I/O through the lock again, until routes have been learnt afresh.
    pub(crate) fn forget_routes(&mut self) {
        for index in (0..self.windows.len()).rev() {
            if self.holds.routes.vacate(self.windows[index]) {
                self.windows.swap_remove(index);
            }
        }
    }

    #[inline]
    pub(crate) fn hold(&mut self, access: Access) -> Step<Hold> {
        if access.span.chunks == 0 {
            return Ok(Hold::default());
        }
        let is_refused = |this: &Self| match access.is_snapshots() {
            true => this.held.len() >= this.holds_for_snapshots,
            false => this.held.room() == 0,
        };
        if !self.is_crowded && (self.held.len() >= self.reap_at || is_refused(self)) {
            self.reap(|_| false);
            if is_refused(self) {
                self.reap(|_| true);
                self.is_crowded = is_refused(self);
            }
        }
        let slot = (!is_refused(self)).then(|| self.unused_holds.pop());
        let slot = slot.flatten().ok_or(Stall::Retry)?;
        let hold = Hold { slot, chunks: 0 };
        self.holds.cell(hold).take();
        self.held.push((hold, access));
        Ok(hold)
    }

    /// No hold that is `awaited` is left. Otherwise their release will have the engine advanced.
    pub(crate) fn holds_have_ended(&mut self, awaited: impl Fn(&Access) -> bool) -> bool {
        self.forget_routes();
        self.reap(&awaited) && !self.routed().any(|access| awaited(&access))
    }

    /// The same for the engine's own holds alone. Those that have been released become unused.
    fn reap(&mut self, awaited: impl Fn(&Access) -> bool) -> bool {
        let mut have_ended = true;
        for index in (0..self.held.len()).rev() {
            let (hold, access) = &self.held[index];
            if awaited(access) && self.holds.cell(*hold).watch() {
                have_ended = false;
            } else if !self.holds.cell(*hold).is_held() {
                self.unused_holds.push(hold.slot);
                self.held.swap_remove(index);
            }
        }
        self.reap_at = 2 * self.held.len() + HOLDS_PER_REAPING;
        have_ended
    }

    /// Neither a hold nor a claim that is `awaited` is left.
    pub(crate) fn has_ended(&mut self, awaited: impl Fn(&Access) -> bool) -> bool {
        self.holds_have_ended(&awaited) && !self.claims.iter().any(awaited)
    }

    /// The same, for the writes that a pause keeps out, without asking to be told.
    pub(crate) fn has_writes(&self) -> bool {
        let claims = self.claims.iter().copied();
        (self.still_held().chain(self.routed()).chain(claims)).any(|access| access.writes)
    }

    /// Claims chunks that [`Self::unclaimed`] has just counted.
    pub(crate) fn claim(&mut self, access: Access) -> Span {
        self.claims
            .insert(self.claims_from(access.span.first), access);
        access.span
    }

    /// Succeeds once the holds from before a claim have ended.
    pub(crate) fn await_holds(&mut self, claim: Span) -> Step {
        let only_origin_disk = self.claims[self.claims_from(claim.first)].on_origin_disk;
        self.await_within(claim, |hold| hold.on_origin_disk || !only_origin_disk)
    }

    /// The same for writes to the store alone.
    pub(crate) fn await_writes(&mut self, claim: Span) -> Step {
        self.await_within(claim, |hold| hold.writes && !hold.on_origin_disk)
    }

    #[inline(always)]
    fn await_within(&mut self, claim: Span, awaited: impl Fn(&Access) -> bool) -> Step {
        let conflicts = |hold: &Access| awaited(hold) && hold.span.overlaps(claim);
        let (routes, mut is_clear) = (&self.holds.routes, true);
        for (slot, chunks) in routes.within(claim) {
            if routes.forget(slot, chunks) {
                is_clear &= !routes.in_flight(slot, chunks).any(|it| conflicts(&it));
            }
        }
        // Few holds are that near, and looking at their spans alone is quick.
        let is_near = self.held.iter().any(|(_, hold)| hold.span.overlaps(claim));
        until((!is_near || self.reap(conflicts)) && is_clear)
    }

    /// Gives up all but the first `kept` chunks of a claim.
    pub(crate) fn shorten(&mut self, claim: &mut Span, kept: u64) {
        if claim.chunks > 0 {
            let index = self.claims_from(claim.first);
            match kept {
                0 => self.claims.remove(index),
                _ => self.claims[index].span.chunks = kept,
            }
        }
        claim.chunks = kept;
    }

    /// Succeeds once nothing that these fences stop is in flight. The second goes up only when the
    /// first is quiet, so that it is not up for longer than it must be.
    pub(crate) fn fence(&mut self, fences: [Option<Fence>; 2]) -> Step {
        for (index, fence) in fences.into_iter().enumerate() {
            self.fences[index] = fence;
            until(fence.is_none_or(|fence| self.has_ended(|access| fence.stops(access))))?;
        }
        Ok(())
    }

    pub(crate) fn is_turn_taken(&self) -> bool {
        self.is_turn_taken
    }

    /// Succeeds once nobody else is changing the snapshots.
    pub(crate) fn take_turn(&mut self) -> Step {
        until(!core::mem::replace(&mut self.is_turn_taken, true))
    }

    pub(crate) fn lift_second_fence(&mut self) {
        self.fences[1] = None;
    }

    pub(crate) fn end_turn(&mut self) {
        (self.fences, self.is_turn_taken) = ([None; 2], false);
    }

    pub(crate) fn pause(&mut self) {
        self.pauses += 1;
        self.holds_have_ended(|access| access.writes);
    }

    pub(crate) fn unpause(&mut self) {
        self.pauses = self.pauses.saturating_sub(1);
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.pauses > 0
    }
}
