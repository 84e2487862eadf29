// SPDX-License-Identifier: GPL-2.0

//! A full store: writes that wait for space, and snapshots given up for the origin's sake.
//!
//! That begins once the origin has used half of its reserve, so that its writes can go on in the
//! other half while the sweep makes room.

use super::Sweep;
use crate::engine::{
    admission::{Admission, Fence},
    format::Policy,
    journal::Need,
    metadata::{Metadata, Room},
    space::Space,
    stall::{Stall, Step, Stuck},
    versions::{Kind, LostReason},
    Epoch, Error, Handle, Sector, Volume,
};

/// A write outwaits the sweep under way, and the next, which takes in every delete before it.
const SWEEPS_AWAITED: u64 = 2;
/// Sweeps and growth make a write wait this much longer than `wait` at most.
const OVERTIME_MS: u64 = 60_000;
/// After an eviction has failed, writes are told so for this long.
const REST_MS: u64 = 100;
const NEEDS: [Need; 2] = [Need::Snapshot, Need::Origin];

/// One write's wait for space.
#[derive(Clone, Copy, Default)]
pub(crate) struct Starving {
    room: Room,
    time: Stuck,
    sweeps: Stuck,
}

/// A write that has found no space at a sector, and the sweep that may bring some.
pub(crate) struct Shortage<'a> {
    pub(crate) write: &'a mut Starving,
    pub(crate) need: Need,
    pub(crate) at: Sector,
    pub(crate) sweep: &'a Sweep,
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

#[derive(Clone, Copy)]
enum Eviction {
    Draining(Handle),
    Committing(Epoch),
}

#[derive(Default)]
pub(crate) struct FullStore {
    /// By [`NEEDS`].
    hunger: [Option<Hunger>; 2],
    /// Since the latest eviction, an origin write has needed a copy in a store that is nearly full.
    is_pressed: bool,
    eviction: Option<Eviction>,
    /// Looked up once in a pass, however many writes wait.
    has_victim: Option<bool>,
    /// The count of sweeps at the latest eviction.
    evicted_at: u64,
    /// Why that failed, and when the next may be tried.
    fault: Option<(Error, u64)>,
}

impl FullStore {
    fn hunger(&mut self, need: Need) -> &mut Option<Hunger> {
        &mut self.hunger[usize::from(need != Need::Snapshot)]
    }

    pub(crate) fn is_hungry(&self) -> bool {
        self.hunger.iter().any(Option::is_some)
    }

    pub(super) fn is_pressed(&self) -> bool {
        self.is_pressed
    }

    /// An origin write needs a copy.
    pub(crate) fn note_copy(&mut self, meta: &Metadata) {
        self.is_pressed = is_nearly_full(meta);
    }

    /// There is more space than writes last found.
    pub(super) fn is_fed(&self, meta: &Metadata) -> bool {
        let mut hungers = self.hunger.into_iter().zip(NEEDS);
        hungers.any(|(hunger, need)| {
            hunger.is_some_and(|it| meta.room(need).has_more_space_than(it.room))
        })
    }

    /// Comes before the requests in each pass.
    pub(crate) fn begin_pass(&mut self, meta: &Metadata) {
        self.has_victim = None;
        for (hunger, need) in self.hunger.iter_mut().zip(NEEDS) {
            hunger.take_if(|hunger| {
                hunger.wants_victim = false;
                meta.room(need).has_more_space_than(hunger.room)
            });
        }
    }

    /// The trouble that keeps room from being made for `need`.
    pub(crate) fn obstacle(&self, meta: &Metadata, need: Need) -> Option<Error> {
        let fault = self
            .fault
            .filter(|&(_, until)| need == Need::Origin && meta.clock.now < until);
        meta.journal.failure().or(fault.map(|(error, _)| error))
    }

    /// A write has found no space. True if some may yet come.
    pub(crate) fn starve(&mut self, meta: &mut Metadata, shortage: Shortage<'_>) -> bool {
        let room = meta.room(shortage.need);
        let fresh = Hunger {
            since: meta.clock.now,
            room,
            wants_victim: false,
        };
        self.hunger(shortage.need).get_or_insert(fresh).room = room;
        shortage.write.room = room;
        self.keeps_waiting(meta, shortage)
    }

    /// Whether a write that waits for space should try again, or give up.
    pub(crate) fn may_stop_starving(
        &mut self,
        meta: &mut Metadata,
        shortage: Shortage<'_>,
    ) -> bool {
        meta.room(shortage.need).is_better_than(shortage.write.room)
            || meta.has_given_up()
            || self.obstacle(meta, shortage.need).is_some()
            || !self.keeps_waiting(meta, shortage)
    }

    fn keeps_waiting(&mut self, meta: &mut Metadata, shortage: Shortage<'_>) -> bool {
        let need = shortage.need;
        let sweep = shortage.sweep;
        let (now, settings) = (meta.clock.now, meta.journal.summary.settings);
        let since = shortage.write.time.since(shortage.at, now);
        let mut sweeps = shortage.write.sweeps.since(shortage.at, sweep.count());
        // Snapshots have been given up for this write, or will be, so it outwaits their sweeps.
        let evicts = need == Need::Origin && settings.when_full == Policy::Evict;
        if evicts {
            sweeps = sweeps.max(self.evicted_at);
        }
        let sweep_may_help = sweep.is_running(meta) && sweep.count() < sweeps + SWEEPS_AWAITED;
        let help_is_coming = (sweep_may_help || meta.journal.is_growing())
            && (evicts || now < since + settings.wait_ms() + OVERTIME_MS);
        let look_for_victim = || victim(meta, sweep).is_some();
        let has_victim = evicts && *self.has_victim.get_or_insert_with(look_for_victim);
        let Some(hunger) = self.hunger(need) else {
            return false;
        };
        hunger.wants_victim |= has_victim && !help_is_coming;
        let deadline = hunger.since.min(since) + settings.wait_ms();
        let waits = help_is_coming || has_victim || now < deadline;
        if waits {
            meta.clock.wake_at(deadline.max(now + 1000));
        }
        waits
    }

    fn next_victim(&mut self, meta: &Metadata, sweep: &Sweep) -> Option<Handle> {
        let is_unrelieved = |it: Hunger| !meta.room(Need::Origin).is_better_than(it.room);
        let is_awaited =
            (self.hunger(Need::Origin)).is_some_and(|it| it.wants_victim && is_unrelieved(it));
        self.is_pressed = self.is_pressed && is_nearly_full(meta);
        let is_due = self.is_pressed && !sweep.is_running(meta) && !meta.journal.is_growing();
        let victim = (is_awaited || is_due).then(|| victim(meta, sweep))?;
        // A snapshot that is taken or released later must not go before another write needs room.
        self.is_pressed &= victim.is_some() || sweep.will_retry();
        victim
    }

    /// Gives up one snapshot at a time while the origin lacks room; true if another pass might do more.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        sweep: &Sweep,
    ) -> bool {
        if self.eviction.is_none() {
            let victim = self.next_victim(meta, sweep).filter(|_| {
                meta.may_tidy()
                    && self.obstacle(meta, Need::Origin).is_none()
                    && admission.take_turn().is_ok()
            });
            self.eviction = victim.map(Eviction::Draining);
        }
        match self.eviction.map(|_| self.evict(meta, admission, sweep)) {
            Some(Ok(())) => {}
            Some(Err(Stall::Failed(error))) => self.fault = Some((error, meta.clock.now + REST_MS)),
            _ => return false,
        }
        admission.end_turn();
        self.eviction = None;
        true
    }

    fn evict(&mut self, meta: &mut Metadata, admission: &mut Admission, sweep: &Sweep) -> Step {
        if let Some(Eviction::Draining(victim)) = self.eviction {
            if self.next_victim(meta, sweep) != Some(victim) {
                return Ok(());
            }
            // An active victim's I/O must end before its chunks can go to others.
            admission.fence([Some(Fence::all_of(Volume::Snapshot(victim))), None])?;
            meta.update(victim, |it| it.leaf = Err(LostReason::StoreFull))?;
            (self.evicted_at, self.is_pressed) = (sweep.count(), false);
            self.eviction = Some(Eviction::Committing(meta.journal.epoch()));
        }
        match self.eviction {
            Some(Eviction::Committing(epoch)) => meta.journal.await_durable(epoch),
            _ => Ok(()),
        }
    }
}

fn is_nearly_full(meta: &Metadata) -> bool {
    let journal = &*meta.journal;
    let reserved_pages = journal.page_limit(Need::Origin) - journal.page_limit(Need::Snapshot);
    Space::unallocated(journal, Need::Origin) < Space::origins_reserve(journal) / 2
        || journal.pages_left(Need::Origin) < reserved_pages / 2
}

/// The snapshot to give up next: inactive before active, then by priority, then the oldest.
fn victim(meta: &Metadata, sweep: &Sweep) -> Option<Handle> {
    // Nothing is given up while deleted space is only waiting for a disk to answer.
    if meta.journal.summary.settings.when_full != Policy::Evict || sweep.will_retry() {
        return None;
    }
    let slots = meta.versions.slots_from(0);
    let unheld = slots.filter(|(_, slot)| slot.snapshot.leaf.is_ok() && !slot.snapshot.is_held());
    let first = unheld.min_by_key(|(_, slot)| {
        let it = &slot.snapshot;
        let is_users = it.kind == Kind::Snapshot;
        (is_users, slot.users > 0, it.priority, it.serial)
    });
    first.map(|(handle, _)| handle)
}
