// SPDX-License-Identifier: GPL-2.0

//! A full store: writes that wait for space, and snapshots given up for the origin's sake.

use super::{
    admission::Fence,
    task::{Task, Work},
    Engine,
};
use crate::engine::{
    format::Policy,
    journal::Need,
    space::Space,
    stall::{Stall, Step},
    versions::{Kind, LostReason},
    Epoch, Error, Handle, Result, Volume,
};

/// A write outwaits the sweep under way, and the next, which takes in every delete before it.
const SWEEPS_AWAITED: u64 = 2;
/// Sweeps and growth make a write wait this much longer than `wait` at most.
const OVERTIME_MS: u64 = 60_000;
/// After an eviction has failed, writes are told so for this long.
const REST_MS: u64 = 100;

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
    /// A write is waiting right now, and has no more hope in the sweep.
    wants_victim: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Eviction {
    #[default]
    Idle,
    Draining(Handle),
    Committing(Epoch),
}

#[derive(Default)]
pub(super) struct Fullness {
    /// For snapshot writes and for origin writes.
    hunger: [Option<Hunger>; 2],
    eviction: Eviction,
    /// Looked up once in a pass, however many writes wait.
    has_victim: Option<bool>,
    /// The count of sweeps at the latest eviction.
    evicted_at: u64,
    /// Why that failed, and when the next may be tried.
    fault: Option<(Error, u64)>,
}

impl Fullness {
    pub(super) fn is_hungry(&self) -> bool {
        self.hunger.iter().any(Option::is_some)
    }

    fn fault_at(&self, now: u64) -> Option<Error> {
        self.fault
            .filter(|&(_, until)| now < until)
            .map(|(error, _)| error)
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
        if !is_lack_of_space(error) {
            return Err(error);
        }
        let eviction_fault = self
            .fullness
            .fault_at(self.now)
            .filter(|_| task.need == Need::Origin);
        if let Some(error) = self.journal.failure().or(eviction_fault) {
            return Err(error);
        }
        let Work::Request(id) = task.work else {
            let room = self.room(task.need);
            self.scheduler.errands.starved_at.get_or_insert(room);
            return Err(error);
        };
        if task.drop_if_discard(&self.scheduler.pending(id).request) {
            return Ok(());
        }
        let (since, room) = (self.now, self.room(task.need));
        let wants_victim = false;
        self.fullness
            .of(task.need)
            .get_or_insert(Hunger {
                since,
                room,
                wants_victim,
            })
            .room = room;
        (task.stall, task.starved_at) = (Stall::Failed(error), room);
        self.keep_waiting(task).then_some(()).ok_or(error)
    }

    /// Whether a task that waits for space should try again, or give up.
    pub(super) fn may_stop_starving(&mut self, mut task: Task) -> bool {
        self.room(task.need).is_better_than(task.starved_at)
            || self.journal.failure().is_some()
            || self.loss.has_happened()
            || self.fullness.fault_at(self.now).is_some()
            || !self.keep_waiting(&mut task)
    }

    fn keep_waiting(&mut self, task: &mut Task) -> bool {
        let (now, settings) = (self.now, self.journal.summary.settings);
        let since = task.starved[0].since(task.at, now);
        let mut sweeps = task.starved[1].since(task.at, self.sweep.count);
        // Snapshots have been given up for this write, or will be, so it outwaits their sweeps.
        let evicts = task.need == Need::Origin && settings.when_full == Policy::Evict;
        if evicts {
            sweeps = sweeps.max(self.fullness.evicted_at);
        }
        let sweep_may_help = self.is_sweeping() && self.sweep.count < sweeps + SWEEPS_AWAITED;
        let help_is_coming = (sweep_may_help || self.journal.is_growing())
            && (evicts || now < since + settings.wait_ms() + OVERTIME_MS);
        let has_victim = evicts && self.has_victim();
        let Some(hunger) = self.fullness.of(task.need) else {
            return false;
        };
        hunger.wants_victim |= has_victim && !help_is_coming;
        let deadline = hunger.since.min(since) + settings.wait_ms();
        let waits = help_is_coming || has_victim || now < deadline;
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
                    wants_victim: false,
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
            .filter(|hunger| hunger.wants_victim)?;
        let relieved = self.room(Need::Origin).is_better_than(hunger.room);
        (!relieved).then(|| self.victim())?
    }

    /// Gives up one snapshot at a time while the origin waits; true if another pass might do more.
    pub(super) fn run_eviction(&mut self) -> bool {
        if self.fullness.eviction == Eviction::Idle {
            let may_begin = self.turn_is_free()
                && self.may_tidy()
                && self.fullness.fault_at(self.now).is_none();
            let Some(victim) = may_begin.then(|| self.next_victim()).flatten() else {
                return false;
            };
            (self.turn_taken, self.fullness.eviction) = (true, Eviction::Draining(victim));
        }
        match self.evict() {
            Ok(()) => {}
            Err(Stall::Failed(error)) => self.fullness.fault = Some((error, self.now + REST_MS)),
            Err(_) => return false,
        }
        self.admission.lift_fences();
        (self.turn_taken, self.fullness.eviction) = (false, Eviction::Idle);
        true
    }

    fn evict(&mut self) -> Step {
        if let Eviction::Draining(victim) = self.fullness.eviction {
            if self.next_victim() != Some(victim) {
                return Ok(());
            }
            // An active victim's I/O must end before its chunks can go to others.
            self.admission
                .fence([Some(Fence::all_of(Volume::Snapshot(victim))), None])?;
            self.versions.update(&mut self.journal, victim, |it| {
                it.leaf = Err(LostReason::StoreFull)
            })?;
            self.fullness.evicted_at = self.sweep.count;
            self.fullness.eviction = Eviction::Committing(self.journal.epoch());
        }
        match self.fullness.eviction {
            Eviction::Committing(epoch) => self.journal.await_durable(epoch),
            _ => Ok(()),
        }
    }
}
