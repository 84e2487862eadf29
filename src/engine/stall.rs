// SPDX-License-Identifier: GPL-2.0

//! Why a step could not be taken.
//!
//! The engine never blocks. A step that lacks something starts fetching it, undoes what it has
//! changed, and is tried again from its beginning.

use super::{Epoch, Error, IoId};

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
