// SPDX-License-Identifier: GPL-2.0

//! A full store: writes that wait for space, and snapshots given up for the origin's sake.

use super::{
    task::{Task, Work},
    Engine,
};
use crate::engine::{
    format::Policy,
    journal::Need,
    space::Space,
    stall::{Stall, Step},
    versions::{Kind, LostReason},
    Epoch, Error, Handle, Op, Result,
};

/// What a write that found no space could see. It is worth trying again when any of it has risen.
#[derive(Clone, Copy, Default)]
pub(super) struct Room {
    chunks: u64,
    pages: u32,
    table: u64,
}

impl Room {
    fn has_more_space_than(self, before: Self) -> bool {
        self.chunks > before.chunks || self.pages > before.pages
    }

    pub(super) fn is_better_than(self, before: Self) -> bool {
        self.has_more_space_than(before) || self.table != before.table
    }
}

/// Writes have found no space since a time. Once they have waited long enough, later ones fail at
/// once, until there is more.
#[derive(Clone, Copy)]
struct Hunger {
    since: u64,
    room: Room,
    /// A write is waiting right now.
    waiting: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Eviction {
    #[default]
    Idle,
    Draining,
    Committing(Epoch),
}

#[derive(Default)]
pub(super) struct Fullness {
    /// For snapshot writes and for origin writes.
    hunger: [Option<Hunger>; 2],
    eviction: Eviction,
    /// Looked up once in a pass, however many writes wait.
    has_victim: Option<bool>,
}

impl Fullness {
    pub(super) fn is_hungry(&self) -> bool {
        self.hunger.iter().any(Option::is_some)
    }

    pub(super) fn is_evicting(&self) -> bool {
        self.eviction != Eviction::Idle
    }

    fn of(&mut self, need: Need) -> &mut Option<Hunger> {
        &mut self.hunger[usize::from(need != Need::Snapshot)]
    }
}

pub(super) fn is_lack_of_space(error: Error) -> bool {
    matches!(error, Error::DataFull | Error::MetadataFull)
}

impl Engine {
    pub(super) fn room(&self, need: Need) -> Room {
        Room {
            chunks: Space::unallocated(&self.journal, need),
            pages: self.journal.pages_left(need),
            table: self.versions.generation,
        }
    }

    /// Has a task that failed wait, if space is what it lacks and some may yet come.
    pub(super) fn starve(&mut self, task: &mut Task, error: Error) -> Result {
        if !is_lack_of_space(error) || self.journal.failure().is_some() {
            return Err(error);
        }
        let Work::Request(id) = task.work else {
            let room = self.room(task.need);
            self.scheduler.errands.starved_at.get_or_insert(room);
            return Err(error);
        };
        if self.scheduler.pending(id).request.op == Op::Discard {
            // A discard promises nothing, and is not worth a wait.
            (task.at, task.stall) = (task.end, Stall::Yield);
            return Ok(());
        }
        let (since, room) = (self.now, self.room(task.need));
        let waiting = false;
        self.fullness
            .of(task.need)
            .get_or_insert(Hunger {
                since,
                room,
                waiting,
            })
            .room = room;
        (task.stall, task.starved_at) = (Stall::Failed(error), room);
        self.keep_waiting(task.need).then_some(()).ok_or(error)
    }

    /// Whether a task that waits for space should try again, or give up.
    pub(super) fn may_stop_starving(&mut self, need: Need, before: Room) -> bool {
        self.room(need).is_better_than(before)
            || self.journal.failure().is_some()
            || !self.keep_waiting(need)
    }

    fn keep_waiting(&mut self, need: Need) -> bool {
        let help_is_coming = self.is_sweeping()
            || self.journal.is_growing()
            || (need == Need::Origin && self.has_victim());
        let wait = u64::from(self.journal.summary.settings.wait_seconds) * 1000;
        let now = self.now;
        let Some(hunger) = self.fullness.of(need) else {
            return false;
        };
        if help_is_coming {
            hunger.since = now;
        }
        let deadline = hunger.since + wait;
        let waits = help_is_coming || now < deadline;
        hunger.waiting |= waits;
        self.wake_at(waits.then_some(deadline.max(now + 1000)));
        waits
    }

    fn has_victim(&mut self) -> bool {
        let found = self
            .fullness
            .has_victim
            .unwrap_or_else(|| self.victim().is_some());
        *self.fullness.has_victim.insert(found)
    }

    /// There is more space than writes last found.
    pub(super) fn is_fed(&self) -> bool {
        let mut hungers = self
            .fullness
            .hunger
            .into_iter()
            .zip([Need::Snapshot, Need::Origin]);
        hungers.any(|(hunger, need)| {
            hunger.is_some_and(|it| self.room(need).has_more_space_than(it.room))
        })
    }

    /// Comes before the tasks in each pass.
    pub(super) fn reckon_hunger(&mut self) {
        self.fullness.has_victim = None;
        for need in [Need::Snapshot, Need::Origin] {
            if let Some(hunger) = *self.fullness.of(need) {
                let fed = self.room(need).has_more_space_than(hunger.room);
                *self.fullness.of(need) = (!fed).then_some(Hunger {
                    waiting: false,
                    ..hunger
                });
            }
        }
    }

    /// The snapshot to give up next: inactive before active, then by priority, then the oldest.
    fn victim(&self) -> Option<Handle> {
        // Nothing is given up while deleted space is only waiting for a disk to answer.
        if self.journal.summary.settings.when_full != Policy::Evict || self.sweep.will_retry() {
            return None;
        }
        let slots = self.versions.slots_from(0);
        let unheld =
            slots.filter(|(_, slot)| slot.snapshot.leaf.is_ok() && !slot.snapshot.is_held());
        let first = unheld.min_by_key(|(_, slot)| {
            let snapshot = &slot.snapshot;
            (
                snapshot.kind == Kind::Snapshot,
                slot.users > 0,
                snapshot.priority,
                snapshot.serial,
            )
        });
        first.map(|(handle, _)| handle)
    }

    fn next_victim(&mut self) -> Option<Handle> {
        let hunger = self
            .fullness
            .of(Need::Origin)
            .filter(|hunger| hunger.waiting)?;
        let relieved = self.room(Need::Origin).is_better_than(hunger.room);
        (!relieved && !self.is_sweeping() && !self.journal.is_growing()).then(|| self.victim())?
    }

    /// Gives up one snapshot at a time while the origin waits; true if another pass might do more.
    pub(super) fn run_eviction(&mut self) -> bool {
        if !self.fullness.is_evicting() {
            if self.turn_taken || self.next_victim().is_none() || !self.may_tidy() {
                return false;
            }
            self.turn_taken = true;
            self.pause();
            self.fullness.eviction = Eviction::Draining;
        }
        match self.evict() {
            Ok(()) => {}
            // Without its record there is no way to make room, and the origin must not wait for ever.
            Err(Stall::Failed(error)) => self.journal.fail(error),
            Err(_) => return false,
        }
        self.unpause();
        (self.turn_taken, self.fullness.eviction) = (false, Eviction::Idle);
        true
    }

    fn evict(&mut self) -> Step {
        if self.fullness.eviction == Eviction::Draining {
            // An active victim's I/O must end before its chunks can go to others.
            if !self.is_drained() {
                return Err(Stall::Retry);
            }
            let Some(victim) = self.next_victim() else {
                return Ok(());
            };
            self.versions.update(&mut self.journal, victim, |it| {
                it.leaf = Err(LostReason::StoreFull)
            })?;
            self.fullness.eviction = Eviction::Committing(self.journal.epoch());
        }
        match self.fullness.eviction {
            Eviction::Committing(epoch) => self.journal.await_durable(epoch),
            _ => Ok(()),
        }
    }
}
