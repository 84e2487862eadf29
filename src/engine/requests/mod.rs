// SPDX-License-Identifier: GPL-2.0

//! Reads, writes and flushes of the volumes.
//!
//! A request whose [`mapping`] is known without I/O is routed at once. Any other waits in the
//! [`queue`] as a [`subrequest`], which has its chunks copied by [`copy_out`] where they must be.
//! Each pass looks at every subrequest's reason for waiting, so no wake-up can be lost.

mod copy_out;
mod mapping;
mod queue;
mod salvage;
mod subrequest;

pub(crate) use mapping::Mapper;
pub(crate) use queue::MAX_SUBREQUESTS;

use super::{
    admission::Admission, background::Background, memory::Allocator, metadata::Metadata,
    stall::Stall, Op, Request, RequestId, Result,
};
use crate::host::Array;
use {copy_out::CopyOut, mapping::end_of, queue::Queue, subrequest::Subrequest};

/// What a subrequest works with.
struct Context<'a> {
    meta: &'a mut Metadata,
    admission: &'a mut Admission,
    background: &'a mut Background,
    queue: &'a mut Queue,
    copy_out: &'a mut CopyOut,
    /// A subrequest has given up something that another may be waiting for.
    gave_way: bool,
}

impl Context<'_> {
    fn mapper(&mut self) -> Mapper<'_> {
        Mapper::new(self.meta, self.admission, self.background.revert.as_ref())
    }
}

/// The requests that the engine has taken.
pub(crate) struct Requests {
    queue: Queue,
    slots: Array<Subrequest>,
    copy_out: CopyOut,
}

impl Requests {
    pub(crate) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            queue: Queue::new(memory)?,
            slots: memory.filled(MAX_SUBREQUESTS, Subrequest::unused())?,
            copy_out: CopyOut::default(),
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.len() == 0
    }

    /// Takes a request, unless its lane is full.
    pub(crate) fn submit(&mut self, meta: &Metadata, request: Request) -> Option<RequestId> {
        let end = match request.op {
            Op::Flush => Ok(request.start),
            _ => end_of(meta, &request),
        };
        self.queue.admit(&mut self.slots, request, end)
    }

    pub(crate) fn recall(&mut self, id: RequestId) {
        self.queue.recall(id);
    }

    pub(crate) fn distrust(&mut self, id: RequestId) {
        self.queue.pending(id).is_distrusted = true;
    }

    /// Frees the id of a request that the host has been told is over.
    pub(crate) fn forget(&mut self, id: RequestId) {
        self.queue.forget(id);
    }

    /// Queues the errands that have been started; true if there were any.
    pub(crate) fn take_errands(&mut self, background: &mut Background) -> bool {
        let before = self.queue.len();
        while let Some((errand, at, end)) = background.errands.next_new() {
            self.queue.admit_errand(&mut self.slots, errand, at, end);
        }
        self.queue.len() != before
    }

    /// Runs every subrequest that can go on; true if another pass might do more.
    pub(crate) fn run(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        background: &mut Background,
    ) -> bool {
        background.full.begin_pass(meta);
        admission.begin_pass();
        self.copy_out.begin_pass();
        let cx = &mut Context {
            meta,
            admission,
            background,
            queue: &mut self.queue,
            copy_out: &mut self.copy_out,
            gave_way: false,
        };
        let (mut retrying, mut yielded) = (false, false);
        let favoured = cx.queue.favoured();
        for _ in 0..cx.queue.len() {
            let mut next = cx.queue.pop();
            while let Some(slot) = next {
                if let Some(stall) = subrequest::run(cx, slot, &mut self.slots[usize::from(slot)]) {
                    cx.queue.push(slot);
                    retrying |= stall == Stall::Retry;
                    yielded |= stall == Stall::Yield;
                }
                next = cx.queue.pop_forked(&mut self.slots);
            }
        }
        yielded || (retrying && cx.gave_way) || favoured != cx.queue.favoured()
    }
}
