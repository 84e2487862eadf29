// SPDX-License-Identifier: GPL-2.0

//! The sweep, which gives space back after a delete.
//!
//! It marks the nodes that are retired, normalises every list, and then removes exactly the marked
//! nodes: one that retires meanwhile may still label entries behind the cursor. Marks and cursor
//! are kept only in memory, so after a restart it marks afresh and starts from the beginning.

use super::Engine;
use crate::engine::{
    exceptions::{Record, EXCEPTIONS},
    journal::Need,
    stall::{Stall, Step},
    Chunk, Epoch, Error, Label, MAX_CHUNKS,
};

/// Work is counted in lists looked at; an entry dropped counts as this many more.
const COST_OF_DROP: u64 = 4;
const WORK_PER_PASS: u64 = 64;
/// Beside other I/O the sweep takes about a fifth of a slow core.
const WORK_PER_MS: u64 = 48;
/// Timers are coarse, so work may be saved up for this long.
const BURST_MS: u64 = 12;
/// Other I/O counts as going on for this long after the last request.
const BUSY_MS: u64 = 50;
/// Well within the time that writes wait for space by default.
const RETRY_MS: u64 = 20_000;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Idle,
    Lists,
    Nodes,
    HighWater,
    /// The freeing is being made durable, and discarded below.
    Settling(Epoch),
}

#[derive(Default)]
pub(super) struct Sweep {
    phase: Phase,
    cursor: Chunk,
    /// The table's generation when the sweep began.
    began_at: u64,
    /// Some list still has a marked label, for want of a page or because it cannot be read.
    incomplete: bool,
    /// Another sweep would fare no better while the table has this generation.
    stuck_at: Option<u64>,
    /// Unless a read failed: then it is tried again at this time.
    retry_at: Option<u64>,
    /// The leaf at the cursor is to be passed over.
    skipping: bool,
    /// How many sweeps have ended.
    pub(super) count: u64,

    saw_foreground: bool,
    busy_until: u64,
    /// The time up to which its share of work has been used, in units of work.
    spent_until: u64,
}

impl Sweep {
    #[inline]
    pub(super) fn note_foreground(&mut self) {
        self.saw_foreground = true;
    }

    /// Something has changed, so a sweep that was stuck may get through.
    pub(super) fn try_again(&mut self) {
        (self.stuck_at, self.retry_at) = (None, None);
    }

    pub(super) fn will_retry(&self) -> bool {
        self.retry_at.is_some()
    }
}

impl Engine {
    /// Space or labels may still come back from a delete.
    pub(super) fn is_sweeping(&self) -> bool {
        let due = self.versions.tree.retired() > 0
            && self.sweep.stuck_at != Some(self.versions.generation);
        (due || self.sweep.phase != Phase::Idle) && self.may_tidy()
    }

    /// True if another pass might do more.
    pub(super) fn run_sweep(&mut self) -> bool {
        let reaped = self.versions.has_orphans && self.may_tidy() && self.reap_views();
        if self.sweep.phase == Phase::Idle {
            if self.sweep.retry_at.is_some_and(|at| at <= self.now) {
                self.sweep.try_again();
            }
            self.wake_at(self.sweep.retry_at);
        }
        // A command that waits for labels needs the sweep, even with every target suspended.
        if !self.is_sweeping() || (!self.background && self.versions.has_labels()) {
            return reaped;
        }
        match self.sweep_on() {
            Ok(()) | Err(Stall::Yield) => true,
            Err(Stall::Failed(error)) => {
                self.note_trouble(error);
                (self.sweep.phase, self.sweep.stuck_at) = (Phase::Idle, Some(self.sweep.began_at));
                self.sweep.count += 1;
                true
            }
            // Writes that wait for space must see what has been freed so far.
            Err(_) => reaped || self.is_fed(),
        }
    }

    /// Deletes the views whose readers have gone; true if it has deleted any.
    fn reap_views(&mut self) -> bool {
        let Ok(view) = self.versions.find(|slot| slot.orphaned) else {
            self.versions.has_orphans = false;
            return false;
        };
        // Commands hold on to leaves during their turn.
        if !self.turn_is_free() {
            return false;
        }
        match self.versions.delete(&mut self.journal, view) {
            Err(Stall::Failed(error)) => {
                self.note_fault(error);
                self.versions.has_orphans = false;
                false
            }
            result => result.is_ok(),
        }
    }

    fn sweep_on(&mut self) -> Step {
        self.sweep.phase = match self.sweep.phase {
            Phase::Idle => {
                self.versions.tree.mark_retired();
                (self.sweep.cursor, self.sweep.incomplete) = (Chunk(0), false);
                (self.sweep.began_at, self.sweep.retry_at) = (self.versions.generation, None);
                self.sweep.skipping = false;
                Phase::Lists
            }
            Phase::Lists => {
                self.sweep_lists()?;
                if self.sweep.incomplete {
                    self.sweep.stuck_at = Some(self.sweep.began_at);
                    Phase::HighWater
                } else {
                    Phase::Nodes
                }
            }
            Phase::Nodes => {
                self.versions.remove_marked(&mut self.journal)?;
                Phase::HighWater
            }
            Phase::HighWater if self.space.lower_high_water(&mut self.journal)? => Phase::HighWater,
            Phase::HighWater => Phase::Settling(self.journal.epoch()),
            Phase::Settling(epoch) => {
                self.space.await_low(&mut self.journal, epoch)?;
                self.sweep.count += 1;
                Phase::Idle
            }
        };
        Ok(())
    }

    fn sweep_lists(&mut self) -> Step {
        let mut work = 0;
        while self.sweep.cursor.0 < MAX_CHUNKS {
            if work >= WORK_PER_PASS {
                return Err(Stall::Yield);
            }
            self.pace_sweep()?;
            self.space.await_discard_room(&mut self.journal)?;
            let cost = if self.sweep.skipping {
                self.skip_leaf()?
            } else {
                self.try_list()?
            };
            self.sweep.spent_until += cost;
            work += cost;
        }
        Ok(())
    }

    /// A page that cannot be read must not keep the space beyond it from coming back.
    fn try_list(&mut self) -> Step<u64> {
        match self.sweep_list() {
            Err(Stall::Failed(error)) if self.journal.failure().is_none() => {
                self.note_trouble(error);
                (self.sweep.incomplete, self.sweep.skipping) = (true, true);
                Ok(1)
            }
            other => other,
        }
    }

    fn skip_leaf(&mut self) -> Step<u64> {
        let key = Record::key(self.sweep.cursor, Label(u16::MAX));
        let beyond = EXCEPTIONS.skip_leaf(&mut self.journal, key)?;
        self.sweep.cursor = beyond.map_or(Chunk(MAX_CHUNKS), Record::start_of);
        self.sweep.skipping = false;
        Ok(1)
    }

    fn note_trouble(&mut self, error: Error) {
        self.note_fault(error);
        if error == Error::MetadataIo {
            self.sweep.retry_at = Some(self.now + RETRY_MS);
        }
    }

    /// Normalises the list at the cursor, moves past it, and says how much work that was.
    fn sweep_list(&mut self) -> Step<u64> {
        let cursor = self.sweep.cursor;
        let mut editor = self.editor(Need::Freeing);
        editor.load(cursor)?;
        let (start, end, entries) = (
            editor.list.start,
            editor.list.end,
            editor.list.entries.len(),
        );
        let complete = editor.normalise()?;
        let kept = editor.list.entries.len();
        if kept > 0 {
            editor.merge_at(start)?;
        }
        self.sweep.incomplete |= !complete;
        self.sweep.cursor = end;
        Ok(1 + entries as u64 / 16 + (entries - kept) as u64 * COST_OF_DROP)
    }

    /// Holds the sweep to its share while there is other I/O, unless that waits for space.
    fn pace_sweep(&mut self) -> Step {
        let (sweep, now) = (&mut *self.sweep, self.now);
        if core::mem::take(&mut sweep.saw_foreground) {
            sweep.busy_until = now + BUSY_MS;
        }
        let earliest = now.saturating_sub(BURST_MS) * WORK_PER_MS;
        if now >= sweep.busy_until || self.fullness.is_hungry() {
            sweep.spent_until = earliest;
            return Ok(());
        }
        sweep.spent_until = sweep.spent_until.max(earliest);
        if sweep.spent_until <= now * WORK_PER_MS {
            return Ok(());
        }
        self.wake_at(Some(now + BURST_MS / 3));
        Err(Stall::Retry)
    }
}
