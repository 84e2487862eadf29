// SPDX-License-Identifier: GPL-2.0

//! The revert: a hidden clone stands in for the origin beyond a cursor, while its entries are
//! written to the origin device.
//!
//! A step fences the origin's I/O beyond the cursor, moves some entries, flushes the origin, and
//! makes the new cursor durable. Only then does routing change. A power cut makes it redo the
//! step, which is harmless: the clone still reads its entries.

use super::{vetting::Vetting, Errand, Errands, Probes, MAX_ERRANDS, UNTOUCHED};
use crate::engine::{
    admission::{Admission, Fence},
    exceptions::Place,
    journal::Need,
    metadata::{Metadata, Room, Tour},
    stall::{is_over, until, Stall, Step},
    versions::Kind,
    Chunk, Device, Epoch, Error, Handle, IoId, Op, Sector, Span, Volume,
};

/// A step looks at this many lists at most, which bounds how long the origin waits.
const LISTS_PER_STEP: usize = 1024;
/// It moves at most this much (4 MiB), or one piece.
const SECTORS_PER_STEP: u64 = 8192;
/// After an I/O error it rests this long.
const REST_MS: u64 = 5000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Resting,
    Draining,
    Scanning,
    Moving,
    Flushing(IoId),
    Recording,
    Committing(Epoch),
    /// The store went away before that epoch was durable, so the next open may redo the step.
    InDoubt(Epoch),
}

pub(crate) struct Revert {
    clone: Handle,
    /// The origin device is whole below `cursor`, and from `end` on.
    cursor: Chunk,
    end: Chunk,
    vetting: Vetting,
    phase: Phase,
    /// How far the step under way has come.
    reached: Chunk,
    lists: usize,
    sectors: u64,
    starved_at: Option<Room>,
    rest_until: u64,
    /// What it rests after, or is starved by. Recorded damage that verifying meets is not told here.
    pub(crate) obstacle: Option<Error>,
    is_over: bool,
}

impl Revert {
    /// Takes up the revert that the snapshots and the summary tell of, if any.
    pub(crate) fn resume(meta: &Metadata, admission: &Admission) -> Option<Self> {
        let mut slots = meta.versions.slots_from(0);
        let clone = slots.find(|(_, slot)| slot.snapshot.kind == Kind::Revert);
        admission.holds().set_reverting(clone.is_some());
        clone.map(|(clone, slot)| Self {
            clone,
            cursor: meta.journal.summary.revert_cursor.unwrap_or_default(),
            end: meta.chunk_size().chunk_after(Sector(slot.snapshot.sectors)),
            vetting: match slot.snapshot.progress {
                UNTOUCHED => Vetting::Beginning,
                _ => Vetting::Over,
            },
            phase: Phase::Resting,
            reached: Chunk(0),
            lists: 0,
            sectors: 0,
            starved_at: None,
            rest_until: 0,
            obstacle: None,
            is_over: false,
        })
    }

    pub(crate) fn clone_handle(&self) -> Handle {
        self.clone
    }

    /// The chunks that the clone still stands in for.
    pub(crate) fn remaining(&self) -> (Chunk, Chunk) {
        (self.cursor, self.end)
    }

    pub(super) fn is_moving(&self) -> bool {
        !matches!(self.phase, Phase::Resting | Phase::InDoubt(_))
    }

    /// The origin device is as it was, and a restart would find the same.
    pub(crate) fn is_untouched(&self) -> bool {
        !matches!(self.vetting, Vetting::Committing(_) | Vetting::Over)
    }

    pub(super) fn is_reading(&self) -> bool {
        matches!(self.vetting, Vetting::Beginning | Vetting::Reading(_))
    }

    /// True if another pass might do more.
    pub(super) fn vet(
        &mut self,
        meta: &mut Metadata,
        admission: &Admission,
        probes: &mut Probes,
        tour: &mut Tour,
    ) -> bool {
        if self.vetting == Vetting::Over
            || !meta.may_tidy()
            || admission.is_turn_taken()
            || meta.clock.wait_until(self.rest_until).is_err()
        {
            return false;
        }
        self.obstacle = None;
        match self
            .vetting
            .step(meta, (probes, tour), (self.clone, self.end))
        {
            Ok(()) => drop(meta.fault.take_if(|fault| *fault == Error::DataDamaged)),
            Err(Stall::Failed(error)) => {
                let is_recorded =
                    matches!(self.vetting, Vetting::Judging(_)) && error == Error::DataDamaged;
                self.obstacle = (!is_recorded).then_some(error);
                (meta.fault, self.rest_until) = (Some(error), meta.clock.now + REST_MS)
            }
            Err(stall) => return stall == Stall::Yield,
        }
        true
    }

    pub(crate) fn is_starved(&self) -> bool {
        self.starved_at.is_some()
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_over
    }

    /// The clone, if it has the origin's data at `at`. Brings `end` back to where that changes.
    pub(crate) fn stand_in(
        &self,
        meta: &Metadata,
        op: Op,
        at: Sector,
        end: &mut Sector,
    ) -> Step<Option<Handle>> {
        // The device has what the step moved, and the clone may be gone.
        let reads_ahead = matches!(self.phase, Phase::InDoubt(_)) && op == Op::Read;
        let cursor = match reads_ahead {
            true => self.reached,
            false => self.cursor,
        };
        let [cursor, last] = [cursor, self.end].map(|chunk| meta.chunk_size().start_of(chunk));
        if at >= last {
            return Ok(None);
        }
        *end = (*end).min(if at < cursor { cursor } else { last });
        match meta.journal.failure() {
            _ if at < cursor => Ok(None),
            _ if self.phase == Phase::Resting || reads_ahead => Ok(Some(self.clone)),
            Some(error) => Err(error.into()),
            None => Err(Stall::Retry),
        }
    }

    /// True if another pass might do more.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        errands: &mut Errands,
        tour: &mut Tour,
        is_allowed: bool,
    ) -> bool {
        let result = self.next_phase(meta, admission, errands, tour, is_allowed);
        match result {
            Ok(phase) => self.phase = phase,
            Err(Stall::Failed(error)) => {
                self.rest_after(meta, errands, error);
                self.phase = Phase::Resting;
            }
            Err(_) => {}
        }
        is_over(&result) || result == Err(Stall::Yield)
    }

    fn rest_after(&mut self, meta: &mut Metadata, errands: &Errands, error: Error) {
        self.obstacle = Some(error);
        if error.is_lack_of_space() {
            // Space may have come back while the step's other moves were ending.
            self.starved_at = errands.starved_at().or(Some(meta.room(Need::Origin)));
        } else {
            // Also lost data, which elsewhere is only the reader's affair.
            meta.fault = Some(error);
            self.rest_until = meta.clock.now + REST_MS;
        }
    }

    fn next_phase(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        errands: &mut Errands,
        tour: &mut Tour,
        is_allowed: bool,
    ) -> Step<Phase> {
        Ok(match self.phase {
            Phase::Resting => {
                self.starved_at
                    .take_if(|before| meta.room(Need::Origin).is_better_than(*before));
                let is_free = !admission.is_paused() && !admission.is_turn_taken();
                until(self.vetting == Vetting::Over)?;
                until(is_allowed && is_free && meta.may_tidy() && !self.is_starved())?;
                meta.clock.wait_until(self.rest_until)?;
                (self.reached, self.lists, self.sectors) = (self.cursor, 0, 0);
                self.obstacle = None;
                Phase::Draining
            }
            Phase::Draining => {
                let ahead = Fence {
                    span: Span::from(self.cursor),
                    ..Fence::all_of(Volume::Origin)
                };
                until(admission.has_ended(|access| ahead.stops(access)))?;
                errands.reset();
                // The origin's writes since the last step have gone to the clone.
                tour.start_afresh();
                Phase::Scanning
            }
            Phase::Scanning => {
                match self.start_moves(meta, errands, tour) {
                    Err(Stall::Failed(error)) => self.rest_after(meta, errands, error),
                    other => other?,
                }
                Phase::Moving
            }
            Phase::Moving => {
                until(errands.running() == 0)?;
                if let Some(failure) = errands.take_failure() {
                    self.reached = meta.chunk_size().chunk_of(failure.at);
                    self.rest_after(meta, errands, failure.error);
                }
                match self.reached == self.cursor && self.reached < self.end {
                    true => Phase::Resting,
                    false => Phase::Flushing(meta.io().flush(Device::Origin)),
                }
            }
            Phase::Flushing(io) => meta.io().outcome(io).map(|()| Phase::Recording)?,
            Phase::Recording => {
                if self.reached >= self.end {
                    meta.versions.delete(&mut meta.journal, self.clone)?;
                } else {
                    meta.journal.transact(Need::Freeing, |journal| {
                        journal.summary.revert_cursor = Some(self.reached);
                        Ok(())
                    })?;
                }
                Phase::Committing(meta.journal.epoch())
            }
            Phase::Committing(epoch) | Phase::InDoubt(epoch) => {
                match meta.journal.await_durable(epoch) {
                    Err(Stall::Failed(_)) if self.is_moving() => return Ok(Phase::InDoubt(epoch)),
                    durable => until(durable.is_ok())?,
                }
                (self.cursor, self.is_over) = (self.reached, self.reached >= self.end);
                if meta.clock.now >= self.rest_until {
                    meta.fault
                        .take_if(|it| matches!(it, Error::DataLost | Error::DataDamaged));
                }
                Phase::Resting
            }
        })
    }

    /// Starts an errand for each of the next ranges where the clone has an entry that it needs.
    fn start_moves(&mut self, meta: &mut Metadata, errands: &mut Errands, tour: &mut Tour) -> Step {
        let (leaf, chunk_size) = (meta.versions.leaf(self.clone)?, meta.chunk_size());
        while self.reached < self.end
            && self.lists < LISTS_PER_STEP
            && self.sectors < SECTORS_PER_STEP
            && errands.running() < MAX_ERRANDS
        {
            let list_end =
                tour.load_list(meta, self.reached, |tree, it| tree.inherits(Some(leaf), it))?;
            let mut end = list_end.min(self.end);
            let is_needed = (meta.entry_for(leaf)).is_some_and(|it| it.place != Place::Unneeded);
            if is_needed && meta.cover_of(self.reached).is_none() {
                end = end.min(self.reached + meta.longest_copy());
                let start = chunk_size.start_of(self.reached);
                let origin_end = Sector(meta.journal.disk.origin_sectors);
                let last = chunk_size.start_of(end).min(origin_end);
                errands.start(Errand::Move(self.clone), start, last);
                self.sectors += last - start;
            }
            (self.reached, self.lists) = (end, self.lists + 1);
        }
        Ok(())
    }
}
