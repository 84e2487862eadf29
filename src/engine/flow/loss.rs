// SPDX-License-Identifier: GPL-2.0

//! Keeping the origin going when the store cannot.
//!
//! An origin write that meets the store's trouble waits and tries again. If that lasts, and the
//! policy allows, every snapshot is given up, and origin writes no longer need the store. That may
//! happen only once a later open is sure to learn of it: from both superblocks, or from a record
//! that the host keeps. Until then it can be called off.
//!
//! A host's record names a generation, and counts for the superblocks up to that one. So both ways
//! out, whether the snapshots have been marked lost or have been kept, end with a later checkpoint.

use super::{
    admission::Access,
    task::{Task, Work},
    Engine,
};
use crate::engine::{
    format::Policy,
    stall::{Stall, Step},
    versions::{Kind, LostReason},
    Error, Op, Result, Volume,
};

/// How often a write that waits for the store tries again.
const RETRY_MS: u64 = 250;
/// How long writes wait for the loss to be recorded.
const GRACE_MS: u64 = 10_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Intact,
    /// Origin writes are waiting for the snapshots to be given up.
    Wanted(Want),
    /// They are given up, but some of their reads are still on the origin's disk.
    Draining,
    /// The origin goes on. Each snapshot is marked lost as soon as the store takes changes.
    Marking,
    /// The checkpoint of this generation will say that they have all been marked.
    Concluding(u64),
    /// They are kept, and a checkpoint is on its way to say so.
    CalledOff(u64),
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Want {
    since: u64,
    /// When a write last asked, and whether the store was away then.
    asked_at: u64,
    store_was_away: bool,
    is_recorded: bool,
}

#[derive(Default)]
pub(super) struct Loss {
    phase: Phase,
    /// No superblock of a later generation has kept quiet about the loss.
    limit: u64,
    /// Why marking has stopped, and when it goes on.
    fault: Option<(Error, u64)>,
    /// The store could not make sure that the origin is as it left it.
    doubt: Option<Error>,
}

impl Loss {
    /// The origin has changed under the snapshots, and that is accepted.
    pub(super) fn accept(&mut self) {
        self.phase = Phase::Marking;
    }

    pub(super) fn doubt(&mut self, error: Error) {
        self.doubt = Some(error);
    }

    #[inline]
    pub(super) fn has_happened(&self) -> bool {
        matches!(
            self.phase,
            Phase::Draining | Phase::Marking | Phase::Concluding(_)
        )
    }

    /// The origin may be written.
    #[inline]
    pub(super) fn check_origin(&self) -> Result {
        self.doubt.map_or(Ok(()), Err)
    }

    /// Snapshots may be read.
    #[inline]
    pub(super) fn check_snapshots(&self) -> Result {
        self.check_origin()?;
        (!self.has_happened()).then_some(()).ok_or(Error::Lost)
    }

    /// Whether an origin write may pass the store by.
    #[inline]
    pub(super) fn frees_origin(&self) -> Step<bool> {
        match self.phase {
            Phase::Draining => Err(Stall::Retry),
            _ => Ok(self.has_happened()),
        }
    }
}

impl Engine {
    /// The generation to name in a record on the host, while origin writes need one.
    pub fn loss_to_record(&self) -> Option<u64> {
        let is_needed = matches!(self.loss.phase, Phase::Wanted(want) if !want.is_recorded);
        is_needed.then_some(self.loss.limit)
    }

    /// Learns that the host has durably recorded the loss, for superblocks up to this generation.
    pub fn loss_is_recorded(&mut self, limit: u64) -> Result {
        if self.loss.has_happened() {
            return Ok(());
        }
        match &mut self.loss.phase {
            Phase::Wanted(want) if limit == self.loss.limit => want.is_recorded = true,
            _ => return Err(Error::NotGivingUp),
        }
        // The disk may have come back meanwhile, and must fail once more.
        self.journal.forgive();
        self.poked = true;
        Ok(())
    }

    fn may_give_up(&self) -> bool {
        let mut live = (self.versions.slots_from(0)).filter(|(_, slot)| slot.snapshot.leaf.is_ok());
        let may_evict = self.journal.summary.settings.when_full == Policy::Evict;
        self.revert.is_none() && live.all(|(_, slot)| may_evict && !slot.snapshot.is_held())
    }

    /// Has an origin write wait that failed through the store's trouble, while there is hope.
    pub(super) fn endure(&mut self, task: &mut Task, error: Error) -> Result {
        let Work::Request(id) = task.work else {
            return Err(error);
        };
        let request = self.scheduler.pending(id).request;
        if request.volume != Volume::Origin || request.op == Op::Read || !self.journal.has_started()
        {
            return Err(error);
        }
        self.note_fault(error);
        if task.drop_if_discard(&request) {
            return Ok(());
        }
        let since = task.troubled.since(task.at, self.now);
        let is_overdue = self.journal.failure().is_some()
            || self.now - since >= self.journal.patience_ms(error)
            || (self.loss_to_record().is_some() && self.journal.trouble().is_some());
        if is_overdue && !self.journal.is_returning() && !self.ask_to_give_up() {
            return Err(error);
        }
        task.stall = Stall::Until(self.now + RETRY_MS);
        Ok(())
    }

    /// A write has run out of patience. True if it may yet go on without the store.
    fn ask_to_give_up(&mut self) -> bool {
        if self.loss.has_happened() {
            return true;
        }
        if !self.may_give_up() {
            return false;
        }
        let (since, is_recorded) = match self.loss.phase {
            Phase::Wanted(want) => (want.since, want.is_recorded),
            _ => {
                self.loss.limit = self.journal.newest_generation();
                self.journal.declare_loss(true);
                (self.now, false)
            }
        };
        self.loss.phase = match is_recorded {
            true => Phase::Draining,
            false => Phase::Wanted(Want {
                since,
                asked_at: self.now,
                store_was_away: self.journal.failure().is_some(),
                is_recorded,
            }),
        };
        is_recorded || self.now < since + GRACE_MS
    }

    /// Succeeds unless the snapshots are being given up, or have only just been kept.
    pub(super) fn await_loss(&self) -> Step {
        if self.loss.phase == Phase::Intact {
            return Ok(());
        }
        self.journal.check_writable()?;
        Err(self
            .loss
            .fault
            .map_or(Stall::Retry, |(error, _)| error.into()))
    }

    /// True if another pass might do more.
    pub(super) fn run_loss(&mut self) -> bool {
        if let Some((_, until)) = self.loss.fault.filter(|&(_, until)| self.now < until) {
            self.wake_at(Some(until));
            return false;
        }
        match self.next_phase_of_loss() {
            Ok(phase) => core::mem::replace(&mut self.loss.phase, phase) != phase,
            Err(Stall::Failed(error)) => {
                self.loss.fault = Some((error, self.now + 4 * RETRY_MS));
                true
            }
            Err(stall) => stall == Stall::Yield,
        }
    }

    fn next_phase_of_loss(&mut self) -> Step<Phase> {
        let generation = self.journal.disk.checkpoint.generation;
        Ok(match self.loss.phase {
            Phase::Wanted(want) => self.review_want(want),
            Phase::Draining => {
                let reads = |hold: &Access| hold.is_snapshots() && hold.on_origin_disk;
                match self.admission.holds_have_ended(reads) {
                    true => Phase::Marking,
                    false => Phase::Draining,
                }
            }
            Phase::Marking if self.journal.check_writable().is_ok() => {
                self.mark_next_lost()?;
                (self.journal.wanted.fingerprint, self.loss.fault) = (None, None);
                Phase::Concluding(self.journal.request_checkpoint())
            }
            Phase::Concluding(last) | Phase::CalledOff(last) if generation >= last => Phase::Intact,
            phase => phase,
        })
    }

    fn review_want(&mut self, want: Want) -> Phase {
        let is_sound = self.journal.failure().or(self.journal.trouble()).is_none();
        let is_over = want.store_was_away || self.now > want.asked_at + 4 * RETRY_MS;
        if (is_sound && is_over) || !self.may_give_up() {
            self.journal.declare_loss(false);
            return Phase::CalledOff(self.journal.request_checkpoint());
        }
        if is_sound {
            self.wake_at(Some(self.now + RETRY_MS));
        }
        if want.is_recorded || !self.journal.has_declared_loss() {
            return Phase::Wanted(want);
        }
        self.journal.forgive();
        Phase::Wanted(Want {
            is_recorded: true,
            ..want
        })
    }

    /// Succeeds once no snapshot is left to mark.
    fn mark_next_lost(&mut self) -> Step {
        // Their chunks are about to go to others, and a copy on its way holds stale data.
        let is_stale = |access: &Access| access.volume != Some(Volume::Origin);
        if self.scheduler.errands.running > 0 || !self.admission.has_ended(is_stale) {
            return Err(Stall::Retry);
        }
        let Ok(handle) = self.versions.find(|slot| slot.snapshot.leaf.is_ok()) else {
            return Ok(());
        };
        if self.versions.snapshot(handle)?.kind == Kind::Revert {
            self.versions.delete(&mut self.journal, handle)?;
            self.resume_revert();
        } else {
            self.versions.update(&mut self.journal, handle, |it| {
                it.leaf = Err(LostReason::OriginChanged)
            })?;
        }
        Err(Stall::Yield)
    }
}
