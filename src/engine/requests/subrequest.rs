// SPDX-License-Identifier: GPL-2.0

//! A subrequest: takes a range through mapping after mapping, until all of it is dealt with.

use super::{
    copy_out::{Next, Remapping},
    mapping::{Change, Mapping},
    Context,
};
use crate::engine::{
    admission::Access,
    background::{Errand, Shortage, Starving, Sweep},
    journal::{Buffer, Need},
    metadata::Location,
    require,
    stall::{Stall, Step, Stuck},
    Action, Device, Epoch, Error, Handle, Hold, IoId, Op, Payload, RequestId, Result, Route,
    Sector, Span, Volume, MAX_IO_SECTORS,
};

const STEPS_PER_TURN: usize = 64;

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
    /// The revert is reading the piece that ends there from the store.
    Fetching(IoId, Sector),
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
#[inline]
pub(super) fn run(cx: &mut Context<'_>, slot: u16) -> Option<Stall> {
    if !can_go_on(cx, slot) {
        return Some(cx.queue.get(slot).stall);
    }
    let mut subrequest = *cx.queue.get(slot);
    let stall = subrequest.run(cx).then_some(subrequest.stall);
    cx.queue
        .count_miss(slot, matches!(stall, Some(Stall::Frame(_))));
    match stall {
        Some(_) => *cx.queue.get(slot) = subrequest,
        None => cx.queue.free(slot),
    }
    stall
}

#[inline]
fn can_go_on(cx: &mut Context<'_>, slot: u16) -> bool {
    let &mut Subrequest { part, stall, .. } = cx.queue.get(slot);
    let journal = &cx.meta.journal;
    match stall {
        _ if is_recalled(cx.queue, part.work) => true,
        Stall::Until(time) => cx.meta.clock.wait_until(time).is_ok(),
        Stall::Io(io) => journal.io_ref().is_done(io),
        Stall::Commit(epoch) => epoch <= journal.durable() || journal.failure().is_some(),
        Stall::Frame(frame) => {
            journal.is_stalled()
                || (!journal.is_loading(frame) && cx.queue.favoured().is_none_or(|it| it == slot))
        }
        Stall::Failed(_) => {
            let shortage = cx.queue.get(slot).shortage(&cx.background.sweep);
            cx.background.full.may_stop_starving(cx.meta, shortage)
        }
        Stall::Room(seen) => journal.has_made_room(seen),
        Stall::Retry | Stall::Yield => true,
    }
}

#[inline]
fn is_recalled(queue: &mut super::Queue, work: Work) -> bool {
    matches!(work, Work::Request(id) if queue.pending(id).is_recalled)
}

impl Subrequest {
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
        let is_wanted = self.stall != Stall::Yield && is_recalled(cx.queue, self.part.work);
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

    fn step(&mut self, cx: &mut Context<'_>) -> Step<Outcome> {
        match self.stage {
            Stage::Mapping if self.part.at >= self.part.end => return self.conclude(cx),
            Stage::Mapping => match self.part.work {
                Work::Request(id) => return self.map_request(cx, id),
                Work::Errand(errand) => self.map_errand(cx, errand)?,
                Work::Orphan => return Ok(Outcome::Done),
            },
            Stage::Passing(io, end, zeroing) => {
                match (cx.meta.io().outcome(io), zeroing) {
                    (Ok(()), _) => self.part.at = end,
                    // Disks find out late that they cannot write zeroes; plain writes will tell.
                    (Err(Stall::Failed(_)), Some(device)) => {
                        cx.meta.devices.get_mut(device).writes_zeroes = false
                    }
                    (Err(stall), _) => return Err(stall),
                }
                self.let_go(cx);
            }
            Stage::Fetching(io, end) => {
                let pool = cx.meta.io();
                pool.outcome(io)?;
                let range = (self.part.at, end - self.part.at);
                let write = pool.write(Device::Origin, range, self.buffer.payload());
                self.stage = Stage::Passing(write, end, None);
            }
            Stage::Remapping => match self.remapping.step(cx, &mut self.part)? {
                Next::GoesOn => {}
                Next::Over => self.let_go(cx),
                Next::RestUntil(time) => {
                    self.let_go(cx);
                    return Err(Stall::Until(time));
                }
            },
            Stage::FlushingOrigin(io) => {
                cx.meta.io().outcome(io)?;
                if cx.background.revert.is_none() {
                    return Ok(Outcome::Done);
                }
                self.stage = Stage::Syncing(cx.meta.journal.flush_data_first());
            }
            Stage::Syncing(epoch) => {
                return cx.meta.journal.await_durable(epoch).map(|()| Outcome::Done)
            }
        }
        Ok(Outcome::GoesOn)
    }

    /// The last subrequest of a flush, or of a write with FUA, sees it made durable.
    fn conclude(&mut self, cx: &mut Context<'_>) -> Step<Outcome> {
        let Work::Request(id) = self.part.work else {
            return Ok(Outcome::Done);
        };
        let (meta, pending) = (&mut *cx.meta, cx.queue.pending(id));
        self.stage = match (pending.request.op, pending.request.volume) {
            (Op::Flush, Volume::Origin) => Stage::FlushingOrigin(meta.io().flush(Device::Origin)),
            (Op::Flush, Volume::Snapshot(handle)) => {
                meta.check_snapshots()?;
                meta.versions.leaf(handle)?;
                Stage::Syncing(meta.journal.flush_data_first())
            }
            _ if pending.needs_commit && pending.subrequests == 1 => {
                Stage::Syncing(meta.journal.flush_data_first())
            }
            _ => return Ok(Outcome::Done),
        };
        Ok(Outcome::GoesOn)
    }

    fn remap(&mut self, cx: &mut Context<'_>, change: Change, end: Sector) -> Step {
        self.remapping.claim(cx, &mut self.part, change, end)?;
        self.stage = Stage::Remapping;
        Ok(())
    }

    fn map_request(&mut self, cx: &mut Context<'_>, id: RequestId) -> Step<Outcome> {
        let (request, at) = (cx.queue.pending(id).request, self.part.at);
        self.part.need = match request.volume {
            Volume::Origin => Need::Origin,
            Volume::Snapshot(_) => Need::Snapshot,
        };
        let (mapping, end) = cx.mapper().map(&request, at, self.part.end)?;
        let (offset, sectors) = (at - request.start, end - at);
        match mapping {
            Mapping::Pass(to @ (device, _), span) => {
                let access = Access::of(&request, Some(device), span);
                let hold = cx.admission.hold(access)?;
                let payload = match request.op {
                    Op::Read | Op::Write if sectors == request.sectors => {
                        let route = Route::new(to, sectors, hold);
                        cx.meta.io().act(Action::Remap { id, route });
                        return Ok(Outcome::Remapped);
                    }
                    Op::Discard => Payload::None,
                    _ => Payload::Request { id, offset },
                };
                self.hold = hold;
                self.pass_on(cx, (request.op, request.fua), to, sectors, payload);
            }
            Mapping::Nothing => {
                if request.op == Op::Read && !cx.meta.io().zero_request(id, offset, sectors) {
                    return Err(Stall::Yield);
                }
                cx.queue.pending(id).needs_commit |= request.fua;
                self.part.at = end;
            }
            Mapping::Change(change) => {
                self.remap(cx, change, end)?;
                cx.queue.pending(id).needs_commit |= request.fua && !change.copies();
            }
        }
        Ok(Outcome::GoesOn)
    }

    fn map_errand(&mut self, cx: &mut Context<'_>, errand: Errand) -> Step {
        let Part { at, end, .. } = self.part;
        let clone = match errand {
            Errand::Import { leaf, from, to } => {
                let source = (Device::Origin, from + (at - to));
                return self.remap(cx, Change::Copy(leaf, Some(source)), end);
            }
            Errand::Preserve => None,
            Errand::Move(clone) => {
                self.part.need = Need::Origin;
                Some(clone)
            }
        };
        // The origin's old data is preserved first.
        match (cx.mapper().map_origin_write(Op::Write, at, end)?, clone) {
            ((Mapping::Change(change), end), _) => self.remap(cx, change, end)?,
            ((Mapping::Pass(_, span), end), Some(clone)) => self.overwrite(cx, clone, span, end)?,
            ((_, end), _) => self.part.at = end,
        }
        Ok(())
    }

    /// Writes what the revert's clone has, up to `end`, to the origin.
    fn overwrite(&mut self, cx: &mut Context<'_>, clone: Handle, span: Span, end: Sector) -> Step {
        let (at, leaf) = (self.part.at, cx.meta.versions.leaf(clone)?);
        let place = cx.meta.place_for(leaf, span.first)?;
        require(place.is_some(), Error::DamagedList)?;
        let source = cx.meta.locate(place, at)?;
        if source.is_some() {
            self.buffer = cx.copy_out.borrow_buffer(cx.meta, span.chunks)?;
        }
        let hold = cx.admission.hold(Access {
            volume: Some(Volume::Origin),
            writes: true,
            on_origin_disk: true,
            span,
        });
        self.hold = hold.inspect_err(|_| cx.meta.io().return_buffer(&mut self.buffer))?;
        if let Some((device, start)) = source {
            let read = cx.meta.io().read(device, (start, end - at), self.buffer);
            self.stage = Stage::Fetching(read, end);
        } else {
            let to = (Device::Origin, at);
            self.pass_on(cx, (Op::WriteZeroes, false), to, end - at, Payload::None);
        }
        Ok(())
    }

    /// Sends the start of its range to a device, as zero blocks if that cannot write zeroes.
    fn pass_on(
        &mut self,
        cx: &mut Context<'_>,
        (mut op, fua): (Op, bool),
        (device, start): Location,
        mut sectors: u64,
        mut payload: Payload,
    ) {
        if op == Op::WriteZeroes && (fua || !cx.meta.devices.get_mut(device).writes_zeroes) {
            (op, sectors, payload) = (Op::Write, sectors.min(MAX_IO_SECTORS), cx.meta.io().zeros());
        }
        let pool = cx.meta.io();
        let io = pool.start(device, (op, fua), (start, sectors), payload);
        let end = self.part.at + sectors;
        self.stage = Stage::Passing(io, end, (op == Op::WriteZeroes).then_some(device));
        cx.queue.fork(&mut self.part, end);
    }
}
