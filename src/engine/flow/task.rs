// SPDX-License-Identifier: GPL-2.0

//! A task: takes a range through plan after plan, until all of it has been sent or dealt with.

use super::{
    admission::Span,
    full::Room,
    plan::{access_of, Change, Piece, Plan},
    salvage::Salvage,
    Engine,
};
use crate::engine::{
    bus::Buffer,
    format::Run,
    journal::Need,
    stall::{Stall, Step},
    Action, Chunk, Device, DeviceInfo, Epoch, Error, Hold, IoId, Label, Op, Payload, Request,
    RequestId, Result, Route, Sector, Volume, MAX_IO_SECTORS,
};

const STEPS_PER_TURN: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Work {
    Request(RequestId),
    /// Write what the revert's clone has in the range to the origin.
    Move,
    /// Copy the origin's range out for its readers.
    Preserve,
    /// Give `leaf` a copy of the origin's data; `from` goes to `to`.
    Import {
        leaf: Label,
        from: Sector,
        to: Sector,
    },
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Planning,
    /// The piece that ends at `end` is on its way to or from a device.
    Passing {
        io: IoId,
        device: Device,
        offloaded: bool,
        end: Sector,
    },
    /// The revert is reading the piece from the store.
    Fetching {
        io: IoId,
        end: Sector,
    },
    /// The stages of a [`Change`]; see `copy.rs`.
    Draining(Change),
    Reading {
        io: IoId,
        leaf: Option<Label>,
    },
    Writing {
        io: IoId,
        leaf: Label,
    },
    Assigning(Label),
    Preserving,
    /// The chunk could not be read; see `salvage.rs`.
    Probing(IoId),
    WritingOff,
    Committing(Epoch),
    /// The range is done, and the request must yet be made durable.
    FlushingOrigin(IoId),
    Syncing(Epoch),
}

/// Since when a task has been unable to get past a sector.
#[derive(Clone, Copy, Default)]
pub(super) struct Stuck(Option<(Sector, u64)>);

impl Stuck {
    /// The time, or count, that was `now` when it first asked at this sector.
    pub(super) fn since(&mut self, at: Sector, now: u64) -> u64 {
        self.0.take_if(|(before, _)| *before != at);
        self.0.get_or_insert((at, now)).1
    }
}

#[derive(Clone, Copy)]
pub(super) struct Task {
    pub(super) work: Work,
    /// What is left of its range.
    pub(super) at: Sector,
    pub(super) end: Sector,
    pub(super) stage: Stage,
    /// What it waits for. `Failed` means space: more than it saw in `starved_at`.
    pub(super) stall: Stall,
    pub(super) starved_at: Room,
    /// By the clock, and by the count of sweeps.
    pub(super) starved: [Stuck; 2],
    pub(super) troubled: Stuck,
    pub(super) salvage: Salvage,
    pub(super) need: Need,
    pub(super) misses: u16,

    pub(super) hold: Hold,
    pub(super) claim: Span,
    /// The claimed chunks that are still to be changed.
    pub(super) first: Chunk,
    pub(super) chunks: u64,
    /// The change deals with the piece, rather than making way for it.
    pub(super) completes_piece: bool,
    pub(super) buffer: Buffer,
    pub(super) reserved: Run,
}

impl Task {
    pub(super) fn new(work: Work, at: Sector, end: Sector) -> Self {
        Self {
            work,
            at,
            end,
            stage: Stage::Planning,
            stall: Stall::Yield,
            starved_at: Room::default(),
            starved: Default::default(),
            troubled: Stuck::default(),
            salvage: Salvage::default(),
            need: Need::Snapshot,
            misses: 0,
            hold: Hold::default(),
            claim: Span::default(),
            first: Chunk(0),
            chunks: 0,
            completes_piece: false,
            buffer: Buffer::default(),
            reserved: Run::default(),
        }
    }

    /// A discard promises nothing, and is not worth a wait.
    pub(super) fn drop_if_discard(&mut self, request: &Request) -> bool {
        if request.op == Op::Discard {
            (self.at, self.stall) = (self.end, Stall::Yield);
        }
        request.op == Op::Discard
    }
}

/// What became of a task in one step.
enum Outcome {
    GoesOn,
    Done,
    /// The host has been given the whole request.
    Remapped,
}

impl Engine {
    /// Takes a task as far as it goes; false if it is over.
    pub(super) fn step_task(&mut self, task: &mut Task) -> bool {
        for _ in 0..STEPS_PER_TURN {
            let result = match self.step(task) {
                Ok(Outcome::GoesOn) => continue,
                Ok(Outcome::Remapped) => return false,
                Ok(Outcome::Done) => Ok(()),
                Err(stall) => match self.wait(task, stall) {
                    Ok(()) => return true,
                    failed => failed,
                },
            };
            self.retire_task(task, result);
            return false;
        }
        task.stall = Stall::Yield;
        true
    }

    /// Has a task wait, unless that is of no use.
    fn wait(&mut self, task: &mut Task, stall: Stall) -> Result {
        task.stall = match stall {
            Stall::Frame(_) if self.journal.is_stalled() => Error::StoreSilent.into(),
            stall => stall,
        };
        if let Stall::Failed(error) = task.stall {
            self.let_go(task);
            if let Err(error) = self.starve(task, error) {
                error.is_store_trouble().then_some(()).ok_or(error)?;
                self.endure(task, error)?;
            }
        }
        if let Stall::Until(time) = task.stall {
            self.wake_at(Some(time));
        }
        match task.stall != Stall::Yield && self.scheduler.may_recall(task) {
            true => Err(Error::Suspending),
            false => Ok(()),
        }
    }

    /// Gives up whatever the task has taken, and has it plan again.
    pub(super) fn let_go(&mut self, task: &mut Task) {
        self.admission
            .gate()
            .release(core::mem::take(&mut task.hold));
        self.admission.shorten(&mut task.claim, 0);
        self.journal.bus.return_buffer(&mut task.buffer);
        self.space.abandon(&mut task.reserved);
        self.scheduler.gave_way = true;
        task.stage = Stage::Planning;
    }

    fn step(&mut self, task: &mut Task) -> Step<Outcome> {
        match task.stage {
            Stage::Planning if task.at < task.end => return self.take_on_piece(task),
            Stage::Planning => return self.conclude(task),
            Stage::Passing {
                io,
                device,
                offloaded,
                end,
            } => {
                match self.journal.bus.outcome(io) {
                    Ok(()) => task.at = end,
                    // Disks find out late that they cannot write zeroes; plain writes will tell.
                    Err(Stall::Failed(_)) if offloaded => self.device(device).writes_zeroes = false,
                    Err(stall) => return Err(stall),
                }
                self.let_go(task);
            }
            Stage::Fetching { io, end } => {
                self.journal.bus.outcome(io)?;
                let (device, offloaded) = (Device::Origin, false);
                let io =
                    self.journal
                        .bus
                        .write(device, (task.at, end - task.at), task.buffer.payload());
                task.stage = Stage::Passing {
                    io,
                    device,
                    offloaded,
                    end,
                };
            }
            Stage::Draining(change) => self.begin_change(task, change)?,
            Stage::Reading { io, leaf } => match self.journal.bus.outcome(io) {
                Ok(()) => self.store_buffer(task, leaf),
                Err(Stall::Failed(_)) if leaf.is_none() => self.salvage(task)?,
                Err(stall) => return Err(stall),
            },
            Stage::Probing(io) => self.judge_probe(task, io)?,
            Stage::WritingOff => self.write_off(task)?,
            Stage::Writing { io, leaf } => {
                self.journal.bus.outcome(io)?;
                task.stage = Stage::Assigning(leaf);
            }
            Stage::Assigning(leaf) => self.assign(task, leaf)?,
            Stage::Preserving => self.preserve(task)?,
            Stage::Committing(epoch) => {
                // Only now may the origin be overwritten, or a snapshot read the copy.
                self.journal.await_durable(epoch)?;
                self.let_go(task);
            }
            Stage::FlushingOrigin(io) => {
                self.journal.bus.outcome(io)?;
                if self.revert.is_none() {
                    return Ok(Outcome::Done);
                }
                task.stage = Stage::Syncing(self.journal.flush_data_first());
            }
            Stage::Syncing(epoch) => {
                return self.journal.await_durable(epoch).map(|()| Outcome::Done)
            }
        }
        Ok(Outcome::GoesOn)
    }

    fn device(&mut self, device: Device) -> &mut DeviceInfo {
        match device {
            Device::Origin => &mut self.devices.origin,
            Device::Metadata => &mut self.devices.metadata,
            Device::Data => &mut self.devices.data,
        }
    }

    /// The last task of a flush, or of a write with FUA, sees it made durable.
    fn conclude(&mut self, task: &mut Task) -> Step<Outcome> {
        let Work::Request(id) = task.work else {
            return Ok(Outcome::Done);
        };
        let pending = *self.scheduler.pending(id);
        task.stage = match (pending.request.op, pending.request.volume) {
            (Op::Flush, Volume::Origin) => {
                Stage::FlushingOrigin(self.journal.bus.flush(Device::Origin))
            }
            (Op::Flush, Volume::Snapshot(handle)) => {
                self.loss.check_snapshots()?;
                self.versions.leaf(handle)?;
                Stage::Syncing(self.journal.flush_data_first())
            }
            _ if pending.needs_commit && pending.tasks == 1 => {
                Stage::Syncing(self.journal.flush_data_first())
            }
            _ => return Ok(Outcome::Done),
        };
        Ok(Outcome::GoesOn)
    }

    fn take_on_piece(&mut self, task: &mut Task) -> Step<Outcome> {
        match task.work {
            Work::Request(id) => return self.take_on_request(task, id),
            Work::Move => self.take_on_move(task)?,
            Work::Preserve => match self.plan_origin_write(Op::Write, task.at, task.end)? {
                (Plan::Change(change), end) => self.claim(task, change, end)?,
                (_, end) => task.at = end,
            },
            Work::Import { leaf, from, to } => {
                let change = Change::Copy(leaf, Some((Device::Origin, from + (task.at - to))));
                self.claim(task, change, task.end)?;
                task.completes_piece = true;
            }
        }
        Ok(Outcome::GoesOn)
    }

    fn take_on_request(&mut self, task: &mut Task, id: RequestId) -> Step<Outcome> {
        let request = self.scheduler.pending(id).request;
        task.need = if request.volume == Volume::Origin {
            Need::Origin
        } else {
            Need::Snapshot
        };
        let (plan, end): Piece = self.plan(&request, task.at, task.end)?;
        let (offset, sectors) = (task.at - request.start, end - task.at);
        match plan {
            Plan::Pass {
                device,
                start,
                span,
            } => {
                let hold = self
                    .admission
                    .hold(access_of(&request, Some(device), span))?;
                let has_data = matches!(request.op, Op::Read | Op::Write);
                if has_data && sectors == request.sectors {
                    let route = Route {
                        device,
                        start,
                        sectors,
                        hold,
                    };
                    self.journal.bus.act(Action::Remap { id, route });
                    return Ok(Outcome::Remapped);
                }
                let payload = match request.op {
                    Op::Discard => Payload::None,
                    _ => Payload::Request { id, offset },
                };
                task.hold = hold;
                self.pass_on(
                    task,
                    device,
                    (request.op, request.fua),
                    (start, sectors),
                    payload,
                );
            }
            Plan::Nothing => {
                if request.op == Op::Read && !self.journal.bus.zero_request(id, offset, sectors) {
                    return Err(Stall::Yield);
                }
                self.scheduler.pending(id).needs_commit |= request.fua;
                task.at = end;
            }
            Plan::Change(change) => {
                self.claim(task, change, end)?;
                self.scheduler.pending(id).needs_commit |= request.fua && task.completes_piece;
            }
        }
        Ok(Outcome::GoesOn)
    }

    /// Sends the start of the task's range to a device, as zero blocks if that cannot write zeroes.
    pub(super) fn pass_on(
        &mut self,
        task: &mut Task,
        device: Device,
        (mut op, fua): (Op, bool),
        (start, mut sectors): (Sector, u64),
        mut payload: Payload,
    ) {
        if op == Op::WriteZeroes && (fua || !self.device(device).writes_zeroes) {
            (op, sectors, payload) = (
                Op::Write,
                sectors.min(MAX_IO_SECTORS),
                self.journal.bus.zeros(),
            );
        }
        let io = self
            .journal
            .bus
            .start(device, (op, fua), (start, sectors), payload);
        let (offloaded, end) = (op == Op::WriteZeroes, task.at + sectors);
        task.stage = Stage::Passing {
            io,
            device,
            offloaded,
            end,
        };
        self.scheduler.fork(task, end);
    }
}
