// SPDX-License-Identifier: GPL-2.0

//! Keeps I/O and changes of mapping apart.
//!
//! - I/O that was sent somewhere on the strength of a list *holds* its chunks until it ends.
//! - Whoever changes who reads some chunks *claims* them, which lets no new hold in, and waits for
//!   the old ones. So an origin write waits for the snapshot reads that went to the origin's disk,
//!   and no chunk is freed or rewritten under a read.
//! - A command puts a *fence* around the I/O that its change concerns, and waits for that to end.
//!
//! All three are exact. Slow I/O, such as a throttled backup's, delays only what it conflicts with.

use super::Gate;
use crate::{
    engine::{
        memory::{Allocator, Stack},
        stall::{Stall, Step},
        Chunk, ChunkSize, Hold, Result, Sector, Volume,
    },
    host::{self, Shared},
};

/// Released holds are looked for after this many more have been taken than were left last time.
const HOLDS_PER_REAPING: usize = 32;

/// Neighbouring chunks of a volume.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub(super) first: Chunk,
    pub(super) chunks: u64,
}

impl Span {
    pub(super) const ALL: Self = Self::new(Chunk(0), u64::MAX);

    pub(super) const fn new(first: Chunk, chunks: u64) -> Self {
        Self { first, chunks }
    }

    /// The chunks that these sectors touch.
    #[inline]
    pub(super) fn around(chunk_size: ChunkSize, at: Sector, end: Sector) -> Self {
        let first = chunk_size.chunk_of(at);
        Self::new(first, chunk_size.chunk_after(end) - first)
    }

    #[inline]
    pub(super) fn end(self) -> Chunk {
        Chunk(self.first.0.saturating_add(self.chunks))
    }

    #[inline]
    fn overlaps(self, other: Self) -> bool {
        self.first < other.end() && other.first < self.end()
    }
}

/// What a hold or a claim is for.
#[derive(Clone, Copy, Default)]
pub(super) struct Access {
    /// None for the engine's own copying.
    pub(super) volume: Option<Volume>,
    pub(super) writes: bool,
    /// A hold's I/O goes to the origin's disk. A claim conflicts with no other holds.
    pub(super) on_origin_disk: bool,
    pub(super) span: Span,
}

impl Access {
    pub(super) fn is_snapshots(&self) -> bool {
        matches!(self.volume, Some(Volume::Snapshot(_)))
    }
}

/// The I/O that a command keeps out.
#[derive(Clone, Copy)]
pub(super) struct Fence {
    /// None for every volume.
    pub(super) volume: Option<Volume>,
    pub(super) stops_reads: bool,
    pub(super) span: Span,
}

impl Fence {
    pub(super) fn writes_of(volume: Volume) -> Self {
        Self {
            stops_reads: false,
            ..Self::all_of(volume)
        }
    }

    pub(super) fn all_of(volume: Volume) -> Self {
        Self {
            volume: Some(volume),
            ..Self::around(Span::ALL)
        }
    }

    pub(super) fn around(span: Span) -> Self {
        Self {
            volume: None,
            stops_reads: true,
            span,
        }
    }

    #[inline]
    pub(super) fn stops(&self, access: &Access) -> bool {
        (self.stops_reads || access.writes)
            && (self.volume.is_none() || self.volume == access.volume)
            && self.span.overlaps(access.span)
    }
}

pub(super) struct Admission {
    gate: Shared<Gate>,
    /// Those in flight, and some that have been released since.
    holds: Stack<(Hold, Access)>,
    unused_holds: Stack<u16>,
    reap_at: usize,
    /// Snapshots leave the rest to the origin.
    holds_for_snapshots: usize,
    /// A hold was refused in this pass, and every release is being watched for.
    is_crowded: bool,
    /// In order. No two overlap.
    claims: Stack<Access>,
    /// The most chunks in one hold or claim.
    longest: u64,
    fences: [Option<Fence>; 2],
    /// How many want no write to start.
    pauses: u32,
}

impl Admission {
    pub(super) fn new(
        memory: &mut Allocator,
        holds: usize,
        claims: usize,
        longest: u64,
    ) -> Result<Self> {
        Ok(Self {
            gate: host::share(Gate::new(memory, holds)?)?,
            holds: memory.stack(holds, Default::default())?,
            unused_holds: memory.free_list(1..holds + 1)?,
            reap_at: HOLDS_PER_REAPING,
            holds_for_snapshots: holds - holds / 4,
            is_crowded: false,
            claims: memory.stack(claims, Access::default())?,
            longest,
            fences: [None; 2],
            pauses: 0,
        })
    }

    pub(super) fn gate(&self) -> &Shared<Gate> {
        &self.gate
    }

    pub(super) fn longest(&self) -> u64 {
        self.longest
    }

    pub(super) fn begin_pass(&mut self) {
        self.is_crowded = false;
    }

    /// Succeeds unless a fence or a pause keeps this I/O out.
    #[inline]
    pub(super) fn let_in(&self, access: &Access) -> Step {
        let is_fenced = self
            .fences
            .iter()
            .flatten()
            .any(|fence| fence.stops(access));
        match is_fenced || (access.writes && self.pauses > 0) {
            true => Err(Stall::Retry),
            false => Ok(()),
        }
    }

    /// The claims that end after `at`.
    #[inline]
    fn claims_from(&self, at: Chunk) -> usize {
        self.claims.partition_point(|claim| claim.span.end() <= at)
    }

    /// How many chunks at the start of a span can be held or claimed.
    #[inline]
    pub(super) fn unclaimed(&self, span: Span) -> u64 {
        let next = self.claims.get(self.claims_from(span.first));
        let room = next.map_or(u64::MAX, |claim| {
            claim.span.first.0.saturating_sub(span.first.0)
        });
        span.chunks.min(self.longest).min(room)
    }

    /// How many cannot.
    pub(super) fn claimed(&self, span: Span) -> u64 {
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
    pub(super) fn unheld(&self, span: Span) -> u64 {
        let in_the_way = self.holds.iter().filter(|(hold, access)| {
            access.on_origin_disk && access.span.overlaps(span) && self.gate.is_held(*hold)
        });
        let distances =
            in_the_way.map(|(_, access)| access.span.first.0.saturating_sub(span.first.0));
        distances.fold(span.chunks, u64::min)
    }

    #[inline]
    pub(super) fn hold(&mut self, access: Access) -> Step<Hold> {
        if access.span.chunks == 0 {
            return Ok(Hold::default());
        }
        let is_refused = |this: &Self| match access.is_snapshots() {
            true => this.holds.len() >= this.holds_for_snapshots,
            false => this.holds.room() == 0,
        };
        if !self.is_crowded && (self.holds.len() >= self.reap_at || is_refused(self)) {
            self.holds_have_ended(|_| false);
            if is_refused(self) {
                self.holds_have_ended(|_| true);
                self.is_crowded = is_refused(self);
            }
        }
        let slot = (!is_refused(self)).then(|| self.unused_holds.pop());
        let hold = Hold(slot.flatten().ok_or(Stall::Retry)?);
        self.gate.take(hold);
        self.holds.push((hold, access));
        Ok(hold)
    }

    /// No hold that is `awaited` is left. Otherwise their release will have the engine advanced.
    pub(super) fn holds_have_ended(&mut self, awaited: impl Fn(&Access) -> bool) -> bool {
        let mut have_ended = true;
        for index in (0..self.holds.len()).rev() {
            let (hold, access) = &self.holds[index];
            if awaited(access) && self.gate.watch(*hold) {
                have_ended = false;
            } else if !self.gate.is_held(*hold) {
                self.unused_holds.push(hold.0);
                self.holds.swap_remove(index);
            }
        }
        self.reap_at = 2 * self.holds.len() + HOLDS_PER_REAPING;
        have_ended
    }

    /// Neither a hold nor a claim that is `awaited` is left.
    pub(super) fn has_ended(&mut self, awaited: impl Fn(&Access) -> bool) -> bool {
        self.holds_have_ended(&awaited) && !self.claims.iter().any(awaited)
    }

    /// The same, for the writes that a pause keeps out, without asking to be told.
    pub(super) fn has_writes(&self) -> bool {
        let mut holds = self.holds.iter();
        holds.any(|(hold, access)| access.writes && self.gate.is_held(*hold))
            || self.claims.iter().any(|claim| claim.writes)
    }

    /// Claims chunks that [`Self::unclaimed`] has just counted.
    pub(super) fn claim(&mut self, access: Access) -> Span {
        self.claims
            .insert(self.claims_from(access.span.first), access);
        access.span
    }

    /// Succeeds once the holds from before a claim have ended.
    pub(super) fn await_holds(&mut self, claim: Span) -> Step {
        let only_origin_disk = self.claims[self.claims_from(claim.first)].on_origin_disk;
        let conflicts =
            |hold: &Access| (hold.on_origin_disk || !only_origin_disk) && hold.span.overlaps(claim);
        self.holds_have_ended(conflicts)
            .then_some(())
            .ok_or(Stall::Retry)
    }

    /// Gives up all but the first `kept` chunks of a claim.
    pub(super) fn shorten(&mut self, claim: &mut Span, kept: u64) {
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
    pub(super) fn fence(&mut self, fences: [Option<Fence>; 2]) -> Step {
        for (index, fence) in fences.into_iter().enumerate() {
            self.fences[index] = fence;
            if fence.is_some_and(|fence| !self.has_ended(|access| fence.stops(access))) {
                return Err(Stall::Retry);
            }
        }
        Ok(())
    }

    pub(super) fn lift_fences(&mut self) {
        self.fences = [None; 2];
    }

    pub(super) fn pause(&mut self) {
        self.pauses += 1;
        self.holds_have_ended(|access| access.writes);
    }

    pub(super) fn unpause(&mut self) {
        self.pauses = self.pauses.saturating_sub(1);
    }

    pub(super) fn is_paused(&self) -> bool {
        self.pauses > 0
    }
}
