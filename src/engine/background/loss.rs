// SPDX-License-Identifier: GPL-2.0

//! Keeping the origin going when the store cannot.
//!
//! An origin write that meets the store's trouble waits and tries again. If that lasts, and the
//! policy allows, every snapshot is given up, and origin writes no longer need the store. That may
//! happen only once a later open is sure to learn of it: from both superblocks, or from a record
//! that the host keeps. Until then it can be called off.
//!
//! An origin write to a reserved range is the same, but for two things: the origin wins whatever
//! the policy, and the store then falls silent for good before the write goes.
//!
//! A host's record names a generation, and counts for the superblocks up to that one. So both ways
//! out, whether the snapshots have been marked lost or have been kept, end with a later checkpoint.

use super::{Errands, Revert};
use crate::engine::{
    admission::{Access, Admission},
    format::Policy,
    metadata::{Metadata, Trust},
    require,
    stall::{until, Stall, Step},
    versions::{Kind, LostReason},
    Error, Result, Volume,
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
    /// The store takes no more I/O, and leaves the reserved ranges once the last has ended.
    Vacating,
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
pub(crate) struct Loss {
    phase: Phase,
    /// No superblock of a later generation has kept quiet about the loss.
    limit: u64,
    /// The origin wants the reserved ranges back.
    is_overwritten: bool,
    /// Why marking has stopped, and when it goes on.
    fault: Option<(Error, u64)>,
}

impl Loss {
    fn enter(&mut self, meta: &mut Metadata, phase: Phase) {
        self.phase = phase;
        meta.set_trust(match phase {
            Phase::Intact | Phase::Wanted(_) | Phase::CalledOff(_) => Trust::Sound,
            Phase::Draining => Trust::GivingUp,
            Phase::Marking | Phase::Concluding(_) | Phase::Vacating => Trust::GivenUp,
        });
    }

    /// The origin has changed under the snapshots, and that is accepted.
    pub(crate) fn accept(&mut self, meta: &mut Metadata) {
        self.enter(meta, Phase::Marking);
    }

    pub(crate) fn to_record(&self) -> Option<u64> {
        matches!(self.phase, Phase::Wanted(want) if !want.is_recorded).then_some(self.limit)
    }

    pub(crate) fn note_recorded(&mut self, meta: &mut Metadata, limit: u64) -> Result {
        match &mut self.phase {
            Phase::Wanted(want) if limit == self.limit => want.is_recorded = true,
            _ => return require(meta.has_given_up(), Error::NotGivingUp),
        }
        // The disk may have come back meanwhile, and must fail once more.
        meta.journal.forgive();
        Ok(())
    }

    /// An origin write has been failing through the store's trouble `since` some time. Says when it
    /// should try again, while there is hope.
    pub(crate) fn endure(
        &mut self,
        meta: &mut Metadata,
        is_reverting: bool,
        error: Error,
        since: u64,
    ) -> Result<u64> {
        self.is_overwritten |= error == Error::StoreOverwritten && !is_reverting;
        let journal = &meta.journal;
        let is_overdue = error == Error::StoreOverwritten
            || journal.failure().is_some()
            || meta.clock.now - since >= journal.patience_ms(error)
            || (self.to_record().is_some() && journal.trouble().is_some());
        let waits = !is_overdue
            || journal.is_returning()
            || meta.has_given_up()
            || ((self.is_overwritten || may_give_up(meta, is_reverting))
                && self.ask_to_give_up(meta));
        waits.then_some(meta.clock.now + RETRY_MS).ok_or(error)
    }

    /// A write has run out of patience. True if it may yet go on without the store.
    fn ask_to_give_up(&mut self, meta: &mut Metadata) -> bool {
        let now = meta.clock.now;
        let since = match self.phase {
            Phase::Wanted(want) if want.is_recorded => {
                self.enter(meta, Phase::Draining);
                return true;
            }
            Phase::Wanted(want) => want.since,
            _ => {
                self.limit = meta.journal.newest_generation();
                meta.journal.declare_loss(true);
                now
            }
        };
        self.phase = Phase::Wanted(Want {
            since,
            asked_at: now,
            store_was_away: meta.journal.failure().is_some(),
            is_recorded: false,
        });
        now < since + GRACE_MS
    }

    /// Succeeds unless the snapshots are being given up, or have only just been kept.
    pub(crate) fn await_outcome(&self, meta: &Metadata) -> Step {
        if self.phase == Phase::Intact {
            return Ok(());
        }
        meta.journal.check_writable()?;
        Err(self.fault.map_or(Stall::Retry, |(error, _)| error.into()))
    }

    /// True if another pass might do more.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        revert: &mut Option<Revert>,
        errands: &Errands,
    ) -> bool {
        let before = self.phase;
        match self.next_phase(meta, admission, revert, errands) {
            Ok(phase) => self.enter(meta, phase),
            Err(Stall::Failed(error)) => {
                self.fault = Some((error, meta.clock.now + 4 * RETRY_MS));
                return true;
            }
            Err(stall) => return stall == Stall::Yield,
        }
        self.phase != before
    }

    fn next_phase(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        revert: &mut Option<Revert>,
        errands: &Errands,
    ) -> Step<Phase> {
        let generation = meta.journal.disk.checkpoint.generation;
        let is_stale = |access: &Access| access.volume != Some(Volume::Origin);
        Ok(match self.phase {
            Phase::Wanted(want) => review(meta, want, revert.is_some(), self.is_overwritten),
            Phase::Draining => {
                let reads_origin = |hold: &Access| hold.is_snapshots() && hold.on_origin_disk;
                until(admission.holds_have_ended(reads_origin))?;
                Phase::Marking
            }
            Phase::Marking if self.is_overwritten => {
                meta.journal.withdraw(Error::StoreOverwritten);
                Phase::Vacating
            }
            Phase::Vacating => {
                until(admission.has_ended(is_stale) && !meta.io().awaits_store())?;
                meta.reserved.release();
                Phase::Vacating
            }
            Phase::Marking if meta.journal.check_writable().is_ok() => {
                meta.clock
                    .wait_until(self.fault.map_or(0, |(_, until)| until))?;
                // Their chunks are about to go to others, and a copy on its way holds stale data.
                until(errands.running() == 0 && admission.has_ended(is_stale))?;
                mark_next_lost(meta, admission, revert)?;
                (meta.journal.wanted.fingerprint, self.fault) = (None, None);
                Phase::Concluding(meta.journal.request_checkpoint())
            }
            Phase::Concluding(last) | Phase::CalledOff(last) if generation >= last => Phase::Intact,
            _ => return Err(Stall::Retry),
        })
    }
}

fn may_give_up(meta: &Metadata, is_reverting: bool) -> bool {
    let mut live = (meta.versions.slots_from(0)).filter(|(_, slot)| slot.snapshot.leaf.is_ok());
    let may_evict = meta.journal.summary.settings.when_full == Policy::Evict;
    !is_reverting && live.all(|(_, slot)| may_evict && !slot.snapshot.is_held())
}

/// Calls the loss off, or finds it recorded in the superblocks.
fn review(meta: &mut Metadata, want: Want, is_reverting: bool, is_final: bool) -> Phase {
    let is_sound = meta.journal.failure().or(meta.journal.trouble()).is_none();
    let is_over = want.store_was_away || meta.clock.now > want.asked_at + 4 * RETRY_MS;
    if !is_final && ((is_sound && is_over) || !may_give_up(meta, is_reverting)) {
        meta.journal.declare_loss(false);
        return Phase::CalledOff(meta.journal.request_checkpoint());
    }
    if is_sound && !is_final {
        meta.clock.wake_at(meta.clock.now + RETRY_MS);
    }
    if want.is_recorded || !meta.journal.has_declared_loss() {
        return Phase::Wanted(want);
    }
    meta.journal.forgive();
    Phase::Wanted(Want {
        is_recorded: true,
        ..want
    })
}

/// Succeeds once no snapshot is left to mark.
fn mark_next_lost(meta: &mut Metadata, admission: &Admission, revert: &mut Option<Revert>) -> Step {
    let Ok(handle) = meta.versions.find(|slot| slot.snapshot.leaf.is_ok()) else {
        return Ok(());
    };
    if meta.versions.snapshot(handle)?.kind == Kind::Revert {
        meta.versions.delete(&mut meta.journal, handle)?;
        *revert = Revert::resume(meta, admission);
    } else {
        meta.update(handle, |it| it.leaf = Err(LostReason::OriginChanged))?;
    }
    Err(Stall::Yield)
}
