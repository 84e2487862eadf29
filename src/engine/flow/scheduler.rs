// SPDX-License-Identifier: GPL-2.0

//! The requests and tasks in hand, and whose turn it is.
//!
//! A request starts as one task, which hands the rest of its range to another whenever it takes on
//! a piece. Each pass looks at every task's reason for waiting, so no wake-up can be lost.

use super::{
    full::Room,
    task::{Stage, Task, Work},
    Engine,
};
use crate::{
    engine::{
        memory::{Allocator, Queue, Stack},
        stall::Stall,
        Action, Error, Op, Request, RequestId, Result, Sector, Volume, MAX_REQUESTS,
        REQUESTS_PER_LANE,
    },
    host::Array,
};

/// Tasks beyond each request's first.
const SPARE_TASKS: usize = 640;
/// Of those, requests leave this many for the engine's own errands.
pub(super) const MAX_ERRANDS: usize = 32;
pub(super) const MAX_TASKS: usize = MAX_REQUESTS + SPARE_TASKS;
/// A task that misses the cache this often is losing its pages to others, and gets to read alone.
const MISSES_UNTIL_FAVOURED: u16 = 64;

#[derive(Clone, Copy)]
pub(super) struct Pending {
    pub(super) request: Request,
    /// How many tasks work on it.
    pub(super) tasks: u16,
    pub(super) result: Result,
    /// It has FUA, and has changed or relied on a list.
    pub(super) needs_commit: bool,
    /// The host wants it back rather than have it wait.
    is_recalled: bool,
}

/// The engine's own tasks: those of a step of the revert, or of a reflink.
#[derive(Default)]
pub(super) struct Errands {
    pub(super) running: usize,
    /// The first sector that one of them could not deal with, and why.
    pub(super) failure: Option<(Sector, Error)>,
    /// What the first of them to lack space could see.
    pub(super) starved_at: Option<Room>,
}

pub(super) struct Scheduler {
    requests: Array<Pending>,
    unused_requests: [Stack<u16>; 3],
    /// Slot `n` holds the first task of request `n`.
    slots: Array<Task>,
    unused_slots: Stack<u16>,
    queue: Queue<u16>,
    /// Made by the task that is running, and next to run.
    forked: Stack<u16>,
    favoured: Option<u16>,
    pub(super) errands: Errands,
    /// An earlier task of this pass is waiting for a buffer, and must get the next.
    pub(super) buffer_is_awaited: bool,
    /// A task has given up something that another may be waiting for.
    pub(super) gave_way: bool,
}

impl Scheduler {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        let pending = Pending {
            request: Request {
                volume: Volume::Origin,
                op: Op::Flush,
                start: Sector(0),
                sectors: 0,
                fua: false,
            },
            tasks: 0,
            result: Ok(()),
            needs_commit: false,
            is_recalled: false,
        };
        let mut lane = |lane: usize| {
            memory.free_list(lane * REQUESTS_PER_LANE..(lane + 1) * REQUESTS_PER_LANE)
        };
        Ok(Self {
            unused_requests: [lane(0)?, lane(1)?, lane(2)?],
            requests: memory.filled(MAX_REQUESTS, pending)?,
            slots: memory.filled(MAX_TASKS, Task::new(Work::Move, Sector(0), Sector(0)))?,
            unused_slots: memory.free_list(MAX_REQUESTS..MAX_TASKS)?,
            queue: memory.queue(MAX_TASKS, 0)?,
            forked: memory.stack(SPARE_TASKS, 0)?,
            favoured: None,
            errands: Errands::default(),
            buffer_is_awaited: false,
            gave_way: false,
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub(super) fn pending(&mut self, id: RequestId) -> &mut Pending {
        &mut self.requests[usize::from(id.0)]
    }

    /// The task's request is recalled, and the task has nothing in hand.
    #[inline]
    pub(super) fn may_recall(&self, task: &Task) -> bool {
        matches!(task.work, Work::Request(id) if self.requests[usize::from(id.0)].is_recalled)
            && matches!(task.stage, Stage::Planning | Stage::Syncing(_))
    }

    /// Frees the id of a request that the host has been told is over.
    pub(super) fn forget(&mut self, id: RequestId) {
        self.unused_requests[usize::from(id.0) / REQUESTS_PER_LANE].push(id.0);
    }

    /// Hands the task's range from `at` on to another, if there is one to spare.
    pub(super) fn fork(&mut self, task: &mut Task, at: Sector) {
        let Work::Request(id) = task.work else { return };
        if at >= task.end || self.unused_slots.len() <= MAX_ERRANDS {
            return;
        }
        if let Some(index) = self.unused_slots.pop() {
            self.slots[usize::from(index)] = Task::new(task.work, at, task.end);
            self.forked.push(index);
            self.pending(id).tasks += 1;
            task.end = at;
        }
    }

    /// Starts one of at most [`MAX_ERRANDS`] tasks of the engine's own.
    pub(super) fn start_errand(&mut self, work: Work, at: Sector, end: Sector) {
        let Some(index) = self.unused_slots.pop() else {
            self.errands.failure = Some((at, Error::NoMemory));
            return;
        };
        self.slots[usize::from(index)] = Task::new(work, at, end);
        self.queue.push(index);
        self.errands.running += 1;
    }
}

impl Engine {
    /// Has a request end with [`Error::Suspending`] rather than wait. It may have been done in
    /// part, and can be submitted again.
    pub fn recall(&mut self, id: RequestId) {
        if let Some(pending) = self.scheduler.requests.get_mut(usize::from(id.0)) {
            (pending.is_recalled, self.poked) = (true, true);
        }
    }

    pub(super) fn admit(&mut self, request: Request) -> Option<RequestId> {
        let id = RequestId(self.scheduler.unused_requests[request.lane() as usize].pop()?);
        let end = if request.op == Op::Flush {
            Ok(request.start)
        } else {
            self.end_of(&request)
        };
        *self.scheduler.pending(id) = Pending {
            request,
            tasks: 1,
            result: end.map(drop),
            needs_commit: false,
            is_recalled: false,
        };
        let task = Task::new(
            Work::Request(id),
            request.start,
            end.unwrap_or(request.start),
        );
        self.scheduler.slots[usize::from(id.0)] = task;
        self.scheduler.queue.push(id.0);
        Some(id)
    }

    /// Runs every task that can go on; true if another pass might do more.
    pub(super) fn run_tasks(&mut self) -> bool {
        (self.scheduler.buffer_is_awaited, self.scheduler.gave_way) = (false, false);
        self.reckon_hunger();
        self.admission.begin_pass();
        let (mut retrying, mut yielded) = (false, false);
        let favoured = self.scheduler.favoured;
        for _ in 0..self.scheduler.queue.len() {
            let mut next = self.scheduler.queue.pop();
            while let Some(index) = next {
                if !self.can_go_on(index) || self.run_task(index) {
                    self.scheduler.queue.push(index);
                    let task = &self.scheduler.slots[usize::from(index)];
                    retrying |= task.stall == Stall::Retry;
                    yielded |= task.stall == Stall::Yield;
                }
                next = self.scheduler.forked.pop();
            }
        }
        yielded || (retrying && self.scheduler.gave_way) || favoured != self.scheduler.favoured
    }

    #[inline]
    fn can_go_on(&mut self, index: u16) -> bool {
        let task = &self.scheduler.slots[usize::from(index)];
        match task.stall {
            _ if self.scheduler.may_recall(task) => true,
            Stall::Until(time) => {
                self.wake_at(Some(time).filter(|&time| time > self.now));
                time <= self.now
            }
            Stall::Frame(_) if self.journal.is_stalled() => true,
            Stall::Io(io) => self.journal.bus.is_done(io),
            Stall::Commit(epoch) => {
                epoch <= self.journal.durable() || self.journal.failure().is_some()
            }
            Stall::Frame(frame) => {
                !self.journal.is_loading(frame)
                    && self
                        .scheduler
                        .favoured
                        .is_none_or(|favoured| favoured == index)
            }
            Stall::Failed(_) => self.may_stop_starving(*task),
            Stall::Room(seen) => self.journal.has_made_room(seen),
            Stall::Retry | Stall::Yield => true,
        }
    }

    /// Takes a task as far as it goes; false if it is over.
    fn run_task(&mut self, index: u16) -> bool {
        let mut task = self.scheduler.slots[usize::from(index)];
        let goes_on = self.step_task(&mut task);
        let missed = goes_on && matches!(task.stall, Stall::Frame(_));
        task.misses = if missed {
            task.misses.saturating_add(1)
        } else {
            0
        };
        if task.misses >= MISSES_UNTIL_FAVOURED {
            self.scheduler.favoured.get_or_insert(index);
        } else if self.scheduler.favoured == Some(index) {
            self.scheduler.favoured = None;
        }
        if goes_on {
            self.scheduler.slots[usize::from(index)] = task;
        } else if usize::from(index) >= MAX_REQUESTS {
            self.scheduler.unused_slots.push(index);
        }
        goes_on
    }

    /// Accounts for a task that has dealt with its range, or never will.
    pub(super) fn retire_task(&mut self, task: &Task, result: Result) {
        if let Err(error) = result {
            self.note_fault(error);
        }
        let Work::Request(id) = task.work else {
            let errands = &mut self.scheduler.errands;
            errands.running -= 1;
            let failures = errands
                .failure
                .into_iter()
                .chain(result.err().map(|error| (task.at, error)));
            errands.failure = failures.min_by_key(|(at, _)| *at);
            return;
        };
        let pending = self.scheduler.pending(id);
        pending.result = pending.result.and(result);
        pending.tasks -= 1;
        if pending.tasks == 0 {
            let result = pending.result;
            self.journal.bus.act(Action::End { id, result });
        }
    }
}
