// SPDX-License-Identifier: GPL-2.0

//! The engine's own I/O on the volumes, for a step of the revert or for a reflink. It is carried
//! out like a request's.

use crate::engine::{
    admission::Admission,
    memory::{Allocator, Queue},
    metadata::Room,
    Error, Handle, Label, Result, Sector,
};

/// The most errands at a time.
pub(crate) const MAX_ERRANDS: usize = 32;

#[derive(Clone, Copy)]
pub(crate) enum Errand {
    /// Write what the revert's clone has in the range to the origin.
    Move(Handle),
    /// Copy the origin's range out for its readers.
    Preserve,
    /// Give `leaf` a copy of the origin's data; `from` goes to `to`.
    Import {
        leaf: Label,
        from: Sector,
        to: Sector,
    },
}

/// Why some errands did not get through.
#[derive(Clone, Copy)]
pub(crate) struct Failure {
    /// The first sector that one of them could not deal with.
    pub(crate) at: Sector,
    pub(crate) error: Error,
}

pub(crate) struct Errands {
    new: Queue<(Errand, Sector, Sector)>,
    running: usize,
    failure: Option<Failure>,
    /// What the first of them to lack space could see.
    starved_at: Option<Room>,
    /// Their command was cancelled, and they still rely on its turn.
    are_orphans: bool,
}

impl Errands {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            new: memory.queue(MAX_ERRANDS, (Errand::Preserve, Sector(0), Sector(0)))?,
            running: 0,
            failure: None,
            starved_at: None,
            are_orphans: false,
        })
    }

    pub(crate) fn running(&self) -> usize {
        self.running
    }

    /// Forgets how earlier errands fared.
    pub(crate) fn reset(&mut self) {
        (self.failure, self.starved_at) = (None, None);
    }

    pub(crate) fn start(&mut self, errand: Errand, at: Sector, end: Sector) {
        self.new.push((errand, at, end));
        self.running += 1;
    }

    /// The next that has been started, for whoever carries them out.
    pub(crate) fn next_new(&mut self) -> Option<(Errand, Sector, Sector)> {
        self.new.pop()
    }

    pub(crate) fn note_starving(&mut self, room: Room) {
        self.starved_at.get_or_insert(room);
    }

    pub(super) fn starved_at(&self) -> Option<Room> {
        self.starved_at
    }

    pub(crate) fn finish(&mut self, at: Sector, result: Result) {
        self.running -= 1;
        let failure = result.err().map(|error| Failure { at, error });
        let failures = self.failure.into_iter().chain(failure);
        self.failure = failures.min_by_key(|it| it.at);
    }

    pub(crate) fn take_failure(&mut self) -> Option<Failure> {
        self.failure.take()
    }

    /// Takes over the turn of the command that started them.
    pub(crate) fn keep_turn(&mut self) {
        self.are_orphans = true;
    }

    pub(super) fn end_orphans_turn(&mut self, admission: &mut Admission) {
        if self.running == 0 && core::mem::take(&mut self.are_orphans) {
            admission.end_turn();
        }
    }
}
