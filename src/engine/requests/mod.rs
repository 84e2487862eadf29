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

pub(crate) use queue::MAX_SUBREQUESTS;

use super::{
    admission::{Access, Admission},
    background::Background,
    memory::Allocator,
    metadata::Metadata,
    stall::Stall,
    Device, Hold, Op, Request, RequestId, Result, Route, Sector, Volume,
};
use {
    copy_out::CopyOut,
    mapping::{end_of, Mapper, Mapping},
    queue::Queue,
};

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
        Mapper {
            meta: self.meta,
            admission: self.admission,
            revert: self.background.revert.as_ref(),
        }
    }
}

/// Where the start of a request goes, if that is known without I/O and needs no change.
#[inline]
pub(crate) fn route(
    meta: &mut Metadata,
    admission: &mut Admission,
    background: &Background,
    request: &Request,
) -> Option<Route> {
    if request.op == Op::Flush {
        let passes = request.volume == Volume::Origin && !admission.holds().is_reverting();
        return passes.then_some(Route {
            device: Device::Origin,
            start: Sector(0),
            sectors: 0,
            hold: Hold::default(),
        });
    }
    let end = end_of(meta, request)
        .ok()
        .filter(|_| matches!(request.op, Op::Read | Op::Write))?;
    let revert = background.revert.as_ref();
    meta.journal.may_read = false;
    let piece = Mapper {
        meta,
        admission,
        revert,
    }
    .map(request, request.start, end);
    meta.journal.may_read = true;
    let Ok((Mapping::Pass((device, start), span), end)) = piece else {
        return None;
    };
    let hold = admission
        .hold(Access::of(request, Some(device), span))
        .ok()?;
    Some(Route {
        device,
        start,
        sectors: end - request.start,
        hold,
    })
}

/// The requests that the engine has taken.
pub(crate) struct Requests {
    queue: Queue,
    copy_out: CopyOut,
}

impl Requests {
    pub(crate) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            queue: Queue::new(memory)?,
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
        self.queue.admit(request, end)
    }

    pub(crate) fn recall(&mut self, id: RequestId) {
        self.queue.recall(id);
    }

    /// Frees the id of a request that the host has been told is over.
    pub(crate) fn forget(&mut self, id: RequestId) {
        self.queue.forget(id);
    }

    /// Queues the errands that have been started; true if there were any.
    pub(crate) fn take_errands(&mut self, background: &mut Background) -> bool {
        let before = self.queue.len();
        while let Some((errand, at, end)) = background.errands.next_new() {
            self.queue.admit_errand(errand, at, end);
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
        let (queue, copy_out) = (&mut self.queue, &mut self.copy_out);
        background.full.begin_pass(meta);
        admission.begin_pass();
        copy_out.begin_pass();
        let cx = &mut Context {
            meta,
            admission,
            background,
            queue,
            copy_out,
            gave_way: false,
        };
        let (mut retrying, mut yielded) = (false, false);
        let favoured = cx.queue.favoured();
        for _ in 0..cx.queue.len() {
            let mut next = cx.queue.pop();
            while let Some(slot) = next {
                if let Some(stall) = subrequest::run(cx, slot) {
                    cx.queue.push(slot);
                    retrying |= stall == Stall::Retry;
                    yielded |= stall == Stall::Yield;
                }
                next = cx.queue.pop_forked();
            }
        }
        yielded || (retrying && cx.gave_way) || favoured != cx.queue.favoured()
    }
}
