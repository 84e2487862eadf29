// SPDX-License-Identifier: GPL-2.0

//! A subrequest: takes a range through mapping after mapping, until all of it is dealt with.
//!
//! This file decides when it runs, waits or gives up. Each step of its work is in [`stages`].

mod checked;
mod stages;

use self::checked::{Checked, Checking};
use super::{copy_out::Remapping, Context};
use crate::engine::{
    background::{Errand, Shortage, Starving, Sweep},
    journal::{Buffer, Need},
    require,
    stall::{Stall, Stuck},
    Action, Device, Epoch, Error, Hold, IoId, Op, RequestId, Result, Sector, Volume,
};

pub(super) const STEPS_PER_TURN: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Work {
    Request(RequestId),
    Errand(Errand),
    /// Its request has been given back to the host.
    Orphan,
}

/// What is left for a subrequest to do.
#[derive(Clone, Copy)]
pub(super) struct Part {
    pub(super) work: Work,
    pub(super) at: Sector,
    pub(super) end: Sector,
    pub(super) need: Need,
}

#[derive(Clone, Copy)]
enum Stage {
    Mapping,
    /// The piece that ends there is on its way to or from a device, which may be zeroing it.
    Passing(IoId, Sector, Option<Device>),
    Checked(Checking, Checked),
    /// The revert is reading the piece that ends there, from this sector of the store. Without an
    /// I/O, it is verifying that.
    Fetching(Option<IoId>, Sector, Sector),
    Remapping,
    /// The range is done, and the request must yet be made durable.
    FlushingOrigin(IoId),
    Syncing(Epoch),
}

/// What became of a subrequest in one step.
enum Outcome {
    GoesOn,
    Done,
    /// The host has been given the whole request.
    Remapped,
}

#[derive(Clone, Copy)]
pub(super) struct Subrequest {
    part: Part,
    stage: Stage,
    /// What it waits for. `Failed` means space.
    stall: Stall,
    starving: Starving,
    troubled: Stuck,
    hold: Hold,
    buffer: Buffer,
    remapping: Remapping,
}

/// Takes the subrequest in `slot` as far as it goes. Says what it waits for, unless it is over.
#[inline(always)]
pub(super) fn run(cx: &mut Context<'_>, slot: u16, it: &mut Subrequest) -> Option<Stall> {
    match cx.queue.is_recalled(&it.part.work) || can_go_on(cx, slot, it) {
        true => resume(cx, slot, it),
        false => Some(it.stall),
    }
}

#[inline(never)] // Most looks find nothing to do, and must stay cheap.
fn resume(cx: &mut Context<'_>, slot: u16, it: &mut Subrequest) -> Option<Stall> {
    let stall = it.run(cx).then_some(it.stall);
    cx.queue
        .count_miss(slot, matches!(stall, Some(Stall::Frame(_))));
    if stall.is_none() {
        cx.queue.free(slot);
    }
    stall
}

#[inline(always)]
fn can_go_on(cx: &mut Context<'_>, slot: u16, it: &mut Subrequest) -> bool {
    let journal = &cx.meta.journal;
    match it.stall {
        Stall::Until(time) => cx.meta.clock.wait_until(time).is_ok(),
        Stall::Io(io) => journal.io_ref().is_done(io),
        Stall::Commit(epoch) => epoch <= journal.durable() || journal.failure().is_some(),
        Stall::Frame(frame) => {
            journal.is_stalled()
                || (!journal.is_loading(frame) && cx.queue.favoured().is_none_or(|it| it == slot))
        }
        Stall::Failed(_) => {
            let shortage = it.shortage(&cx.background.sweep);
            cx.background.full.may_stop_starving(cx.meta, shortage)
        }
        Stall::Room(seen) => journal.has_made_room(seen),
        Stall::Retry | Stall::Yield => true,
    }
}

impl Subrequest {
    #[inline(always)]
    pub(super) fn new(work: Work, at: Sector, end: Sector) -> Self {
        Self {
            part: Part {
                work,
                at,
                end,
                need: Need::Snapshot,
            },
            stage: Stage::Mapping,
            stall: Stall::Yield,
            starving: Starving::default(),
            troubled: Stuck::default(),
            hold: Hold::default(),
            buffer: Buffer::default(),
            remapping: Remapping::default(),
        }
    }

    /// What a slot holds at first.
    pub(super) fn unused() -> Self {
        Self::new(Work::Orphan, Sector(0), Sector(0))
    }

    /// False once it is over.
    fn run(&mut self, cx: &mut Context<'_>) -> bool {
        for _ in 0..STEPS_PER_TURN {
            let result = match self.step(cx) {
                Ok(Outcome::GoesOn) => continue,
                Ok(Outcome::Remapped) => return false,
                Ok(Outcome::Done) => Ok(()),
                Err(stall) => match self.wait(cx, stall) {
                    Ok(()) => return true,
                    failed => failed,
                },
            };
            self.retire(cx, result);
            return false;
        }
        self.stall = Stall::Yield;
        true
    }

    /// Accounts for a range that has been dealt with, or never will be.
    fn retire(&self, cx: &mut Context<'_>, result: Result) {
        if let Err(error) = result {
            cx.meta.note_fault(error);
        }
        let id = match self.part.work {
            Work::Request(id) => id,
            Work::Errand(_) => return cx.background.errands.finish(self.part.at, result),
            Work::Orphan => return,
        };
        let pending = cx.queue.pending(id);
        let result = pending.result.and(result);
        (pending.result, pending.subrequests) = (result, pending.subrequests - 1);
        if pending.subrequests == 0 {
            cx.meta.io().act(Action::End { id, result });
        }
    }

    /// Waits, unless that is of no use.
    fn wait(&mut self, cx: &mut Context<'_>, stall: Stall) -> Result {
        self.stall = match stall {
            Stall::Frame(_) if cx.meta.journal.is_stalled() => {
                self.recover(cx, Error::StoreSilent)?
            }
            Stall::Failed(error) => self.recover(cx, error)?,
            stall => stall,
        };
        if let Stall::Until(time) = self.stall {
            cx.meta.clock.wake_at(time);
        }
        let is_wanted = self.stall != Stall::Yield && cx.queue.is_recalled(&self.part.work);
        match is_wanted && self.leave_request(cx) {
            true => Err(Error::Suspending),
            false => Ok(()),
        }
    }

    /// False if it has I/O in flight that the request must outlast.
    fn leave_request(&mut self, cx: &mut Context<'_>) -> bool {
        match self.stage {
            Stage::Mapping | Stage::Syncing(_) => {}
            Stage::Remapping if self.remapping.is_draining() => self.let_go(cx),
            Stage::Remapping if self.remapping.is_committing() => {
                let part = Part {
                    work: Work::Orphan,
                    at: self.part.end,
                    ..self.part
                };
                return cx.queue.adopt(Self { part, ..*self });
            }
            _ => return false,
        }
        true
    }

    /// What to wait for after an error: space, or for an origin write the end of the store's trouble.
    fn recover(&mut self, cx: &mut Context<'_>, mut error: Error) -> Result<Stall> {
        self.let_go(cx);
        let meta = &mut *cx.meta;
        let background = &mut *cx.background;
        let Part { work, at, need, .. } = self.part;
        if error.is_lack_of_space() {
            error = background.full.obstacle(meta, need).unwrap_or(error);
        }
        let Work::Request(id) = work else {
            if error.is_lack_of_space() && matches!(work, Work::Errand(_)) {
                background.errands.note_starving(meta.room(need));
            }
            return Err(error);
        };
        let request = cx.queue.pending(id).request;
        let endures = error.is_store_trouble()
            && request.volume == Volume::Origin
            && request.op != Op::Read
            && meta.journal.has_started();
        if !endures && !error.is_lack_of_space() {
            return Err(error);
        }
        meta.note_fault(error);
        if request.op == Op::Discard {
            // It promises nothing, and is not worth a wait.
            self.part.at = self.part.end;
            return Ok(Stall::Yield);
        }
        if endures {
            let since = self.troubled.since(at, meta.clock.now);
            let is_reverting = background.revert.is_some();
            let retry_at = background.loss.endure(meta, is_reverting, error, since)?;
            return Ok(Stall::Until(retry_at));
        }
        let shortage = self.shortage(&background.sweep);
        require(background.full.starve(meta, shortage), error)?;
        Ok(Stall::Failed(error))
    }

    fn shortage<'a>(&'a mut self, sweep: &'a Sweep) -> Shortage<'a> {
        Shortage {
            write: &mut self.starving,
            need: self.part.need,
            at: self.part.at,
            sweep,
        }
    }

    /// Gives up whatever it has taken, and goes back to mapping.
    fn let_go(&mut self, cx: &mut Context<'_>) {
        let hold = core::mem::take(&mut self.hold);
        cx.admission.holds().release(hold);
        cx.meta.io().return_buffer(&mut self.buffer);
        self.remapping.let_go(cx);
        (cx.gave_way, self.stage) = (true, Stage::Mapping);
    }
}
