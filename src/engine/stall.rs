// SPDX-License-Identifier: GPL-2.0

//! Why a step could not be taken.
//!
//! The engine never blocks. A step that lacks something starts fetching it, undoes what it has
//! changed, and is tried again from its beginning.

use super::{Epoch, Error, IoId, Sector};

/// What a step is waiting for, or why it will never succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stall {
    /// This frame of the cache is being read.
    Frame(u32),
    /// This I/O is in flight.
    Io(IoId),
    /// This epoch is not durable yet.
    Commit(Epoch),
    /// The journal has no room for a transaction. It has made room this many times.
    Room(u64),
    /// The clock has not reached this time.
    Until(u64),
    /// Something else that is under way must end first.
    Retry,
    /// Nothing, but others should have a turn.
    Yield,
    Failed(Error),
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The result of a step that may have to be tried again.
pub(crate) type Step<T = ()> = Result<T, Stall>;

/// Succeeds if `condition` holds, and otherwise waits for whatever is under way.
pub(crate) fn until(condition: bool) -> Step {
    condition.then_some(()).ok_or(Stall::Retry)
}

/// The step will not be tried again.
pub(crate) fn is_over<T>(result: &Step<T>) -> bool {
    matches!(result, Ok(_) | Err(Stall::Failed(_)))
}

/// Since when a write has been unable to get past a sector.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stuck(Option<(Sector, u64)>);

impl Stuck {
    /// The time, or count, that was `now` when it first asked at this sector.
    pub(crate) fn since(&mut self, at: Sector, now: u64) -> u64 {
        self.0.take_if(|(before, _)| *before != at);
        self.0.get_or_insert((at, now)).1
    }
}

/// The host's time, and when the engine next wants to be advanced.
#[derive(Default)]
pub(crate) struct Clock {
    pub(crate) now: u64,
    pub(crate) due: Option<u64>,
    /// Something has changed outside a pass that a pass must see.
    pub(crate) is_poked: bool,
}

impl Clock {
    pub(crate) fn wake_at(&mut self, time: u64) {
        self.due = Some(self.due.map_or(time, |due| due.min(time)));
    }

    /// Succeeds once it is `time`.
    pub(crate) fn wait_until(&mut self, time: u64) -> Step {
        if self.now < time {
            self.wake_at(time);
        }
        until(self.now >= time)
    }
}
