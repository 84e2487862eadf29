// SPDX-License-Identifier: GPL-2.0

//! The revert: a hidden clone stands in for the origin beyond a cursor, while its entries are
//! written to the origin device.
//!
//! A step fences the origin's I/O beyond the cursor, moves some entries, flushes the origin, and
//! makes the new cursor durable. Only then does routing change. A power cut makes it redo the
//! step, which is harmless: the clone still reads its entries.

use super::{
    admission::{Access, Fence, Span},
    full::{is_lack_of_space, Room},
    plan::Plan,
    scheduler::{Errands, MAX_ERRANDS},
    task::{Stage, Task, Work},
    Engine,
};
use crate::engine::{
    journal::Need,
    stall::{Stall, Step},
    versions::Kind,
    Chunk, Device, Epoch, Error, Handle, IoId, Op, Payload, Sector, Volume,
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

pub(super) struct Revert {
    pub(super) clone: Handle,
    /// The origin device is whole below `cursor`, and from `end` on.
    pub(super) cursor: Chunk,
    pub(super) end: Chunk,
    phase: Phase,
    /// How far the step under way has come.
    reached: Chunk,
    lists: usize,
    sectors: u64,
    starved_at: Option<Room>,
    rest_until: u64,
    is_over: bool,
}

impl Revert {
    pub(super) fn is_moving(&self) -> bool {
        !matches!(self.phase, Phase::Resting | Phase::InDoubt(_))
    }

    pub(super) fn is_starved(&self) -> bool {
        self.starved_at.is_some()
    }
}

impl Engine {
    /// Takes up the revert that the table and the summary tell of, if any.
    pub(super) fn resume_revert(&mut self) {
        let clone = self
            .versions
            .slots_from(0)
            .find(|(_, slot)| slot.snapshot.kind == Kind::Revert);
        self.revert = clone.map(|(clone, slot)| Revert {
            clone,
            cursor: self.journal.summary.revert_cursor.unwrap_or_default(),
            end: self.chunk_size().chunk_after(Sector(slot.snapshot.sectors)),
            phase: Phase::Resting,
            reached: Chunk(0),
            lists: 0,
            sectors: 0,
            starved_at: None,
            rest_until: 0,
            is_over: false,
        });
        self.admission
            .gate()
            .set_origin_is_whole(self.revert.is_none());
    }

    /// The clone that has the origin's data at `at`, if any. Brings `end` back to where that changes.
    #[inline]
    pub(super) fn stand_in_for_origin(
        &self,
        op: Op,
        at: Sector,
        end: &mut Sector,
    ) -> Step<Option<Handle>> {
        let Some(revert) = &self.revert else {
            return Ok(None);
        };
        let is_in_doubt = matches!(revert.phase, Phase::InDoubt(_));
        // The device has what the step moved, and the clone may be gone.
        let cursor = if is_in_doubt && op == Op::Read {
            revert.reached
        } else {
            revert.cursor
        };
        let [cursor, last] = [cursor, revert.end].map(|chunk| self.chunk_size().start_of(chunk));
        if at >= last {
            return Ok(None);
        }
        *end = (*end).min(if at < cursor { cursor } else { last });
        match revert.phase {
            _ if at < cursor => Ok(None),
            Phase::Resting => Ok(Some(revert.clone)),
            _ if is_in_doubt && op == Op::Read => Ok(Some(revert.clone)),
            _ => Err(self
                .journal
                .failure()
                .filter(|_| is_in_doubt)
                .map_or(Stall::Retry, Stall::Failed)),
        }
    }

    /// Succeeds unless a step is under way. None begins while somebody has the turn.
    pub(super) fn await_revert_step(&self) -> Step {
        match self.revert.as_ref().is_some_and(Revert::is_moving) {
            true => Err(Stall::Retry),
            false => Ok(()),
        }
    }

    /// True if another pass might do more.
    pub(super) fn run_revert(&mut self) -> bool {
        let Some(mut revert) = self.revert.take() else {
            return false;
        };
        let result = self.revert_on(&mut revert);
        if let Err(Stall::Failed(error)) = result {
            self.rest_after(&mut revert, error);
            revert.phase = Phase::Resting;
        }
        if !revert.is_over {
            self.revert = Some(revert);
        }
        self.admission
            .gate()
            .set_origin_is_whole(self.revert.is_none());
        matches!(result, Ok(()) | Err(Stall::Failed(_)))
    }

    fn rest_after(&mut self, revert: &mut Revert, error: Error) {
        if is_lack_of_space(error) {
            // Space may have come back while the step's other moves were ending.
            revert.starved_at = self
                .scheduler
                .errands
                .starved_at
                .or(Some(self.room(Need::Origin)));
        } else {
            // Also lost data, which elsewhere is only the reader's affair.
            self.fault = Some(error);
            revert.rest_until = self.now + REST_MS;
        }
    }

    fn revert_on(&mut self, revert: &mut Revert) -> Step {
        revert.phase = match revert.phase {
            Phase::Resting => {
                self.await_turn_to_move(revert)?;
                (revert.reached, revert.lists, revert.sectors) = (revert.cursor, 0, 0);
                Phase::Draining
            }
            Phase::Draining => {
                let ahead = Fence {
                    span: Span::new(revert.cursor, u64::MAX),
                    ..Fence::all_of(Volume::Origin)
                };
                if !self.admission.has_ended(|access| ahead.stops(access)) {
                    return Err(Stall::Retry);
                }
                self.scheduler.errands = Errands::default();
                Phase::Scanning
            }
            Phase::Scanning => match self.start_moves(revert) {
                Err(Stall::Failed(error)) => {
                    self.rest_after(revert, error);
                    Phase::Moving
                }
                other => other.map(|()| Phase::Moving)?,
            },
            Phase::Moving if self.scheduler.errands.running > 0 => return Err(Stall::Retry),
            Phase::Moving => {
                if let Some((at, error)) = self.scheduler.errands.failure.take() {
                    revert.reached = self.chunk_size().chunk_of(at);
                    self.rest_after(revert, error);
                }
                match revert.reached == revert.cursor && revert.reached < revert.end {
                    true => Phase::Resting,
                    false => Phase::Flushing(self.journal.bus.flush(Device::Origin)),
                }
            }
            Phase::Flushing(io) => self.journal.bus.outcome(io).map(|()| Phase::Recording)?,
            Phase::Recording => {
                let reached = revert.reached;
                if reached >= revert.end {
                    self.versions.delete(&mut self.journal, revert.clone)?;
                } else {
                    self.journal.transact(Need::Freeing, |journal| {
                        journal.summary.revert_cursor = Some(reached);
                        Ok(())
                    })?;
                }
                Phase::Committing(self.journal.epoch())
            }
            Phase::Committing(epoch)
                if epoch > self.journal.durable() && self.journal.failure().is_some() =>
            {
                Phase::InDoubt(epoch)
            }
            Phase::InDoubt(epoch) if epoch > self.journal.durable() => return Err(Stall::Retry),
            Phase::Committing(epoch) | Phase::InDoubt(epoch) => {
                self.journal.await_durable(epoch)?;
                revert.is_over = revert.reached >= revert.end;
                revert.cursor = revert.reached;
                if self.now >= revert.rest_until {
                    self.fault.take_if(|fault| *fault == Error::DataLost);
                }
                Phase::Resting
            }
        };
        Ok(())
    }

    fn await_turn_to_move(&mut self, revert: &mut Revert) -> Step {
        revert
            .starved_at
            .take_if(|before| self.room(Need::Origin).is_better_than(*before));
        if !self.may_revert()
            || !self.may_tidy()
            || self.admission.is_paused()
            || !self.turn_is_free()
            || revert.is_starved()
        {
            return Err(Stall::Retry);
        }
        if self.now < revert.rest_until {
            self.wake_at(Some(revert.rest_until));
            return Err(Stall::Retry);
        }
        Ok(())
    }

    /// Starts a task for each of the next ranges where the clone reads an entry.
    fn start_moves(&mut self, revert: &mut Revert) -> Step {
        let (leaf, chunk_size) = (self.versions.leaf(revert.clone)?, self.chunk_size());
        while revert.reached < revert.end
            && revert.lists < LISTS_PER_STEP
            && revert.sectors < SECTORS_PER_STEP
            && self.scheduler.errands.running < MAX_ERRANDS
        {
            self.load_list(revert.reached)?;
            let mut end = self.list.end.min(revert.end);
            if self.list.lookup(&self.versions.tree, leaf).is_some() {
                end = end.min(revert.reached + self.longest_copy());
                let start = chunk_size.start_of(revert.reached);
                let last = chunk_size
                    .start_of(end)
                    .min(Sector(self.journal.disk.origin_sectors));
                self.scheduler.start_errand(Work::Move, start, last);
                revert.sectors += last - start;
            }
            (revert.reached, revert.lists) = (end, revert.lists + 1);
        }
        Ok(())
    }

    /// Has the origin's old data preserved, and then overwrites it with the clone's.
    pub(super) fn take_on_move(&mut self, task: &mut Task) -> Step {
        task.need = Need::Origin;
        let leaf = self
            .versions
            .leaf(self.revert.as_ref().ok_or(Error::WrongKind)?.clone)?;
        let (span, end) = match self.plan_origin_write(Op::Write, task.at, task.end)? {
            (Plan::Pass { span, .. }, end) => (span, end),
            (Plan::Change(change), end) => return self.claim(task, change, end),
            (Plan::Nothing, _) => return Err(Error::WrongKind.into()),
        };
        let chunk = self.chunk_size().chunk_of(task.at);
        let place = self.place_for(leaf, chunk)?.ok_or(Error::DamagedList)?;
        let range = |start| (start, end - task.at);
        let source = self.locate(Some(place), task.at)?;
        if source.is_some() {
            task.buffer = self.borrow_buffer(span.chunks)?;
        }
        let access = Access {
            volume: Some(Volume::Origin),
            writes: true,
            on_origin_disk: true,
            span,
        };
        let hold = self.admission.hold(access);
        task.hold = hold.inspect_err(|_| self.journal.bus.return_buffer(&mut task.buffer))?;
        match source {
            Some((device, start)) => {
                let range = range(start);
                let io = self.journal.bus.read(device, range, task.buffer.payload());
                task.stage = Stage::Fetching { io, end };
            }
            None => self.pass_on(
                task,
                Device::Origin,
                (Op::WriteZeroes, false),
                range(task.at),
                Payload::None,
            ),
        }
        Ok(())
    }
}
