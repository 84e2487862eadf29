// SPDX-License-Identifier: GPL-2.0

//! The sweep, which gives space back after a delete.
//!
//! It marks the nodes that are retired, normalises the lists that they concern, and then removes
//! exactly the marked nodes, from the index and from the tree: one that retires meanwhile may still label entries behind the cursor. Marks and cursor
//! are kept only in memory, so after a restart it marks afresh and starts from the beginning.

use super::Pace;
use crate::engine::{
    admission::Admission,
    exceptions::{Record, Stretch, EXCEPTIONS, LOST},
    format::TreeId,
    journal::Need,
    memory::Allocator,
    metadata::{Metadata, Tour},
    stall::{Stall, Step},
    versions::VersionTree,
    Chunk, Epoch, Error, Label, Result, MAX_CHUNKS,
};

/// Work is counted in lists looked at; an entry dropped counts as this many more.
const COST_OF_DROP: u64 = 4;
const WORK_PER_PASS: u64 = 64;
/// Well within the time that writes wait for space by default.
const RETRY_MS: u64 = 20_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Lists,
    /// The index forgets the marked labels from this one on.
    Index(Label),
    Nodes,
    HighWater,
    /// The freeing is being made durable, and discarded below.
    Settling(Epoch),
}

pub(crate) struct Sweep {
    phase: Phase,
    tour: Tour,
    cursor: Chunk,
    /// The snapshots' generation when the sweep began.
    began_at: u64,
    /// Some list still has a marked label, for want of a page or because it cannot be read.
    incomplete: bool,
    /// Another sweep would fare no better while the snapshots have this generation.
    stuck_at: Option<u64>,
    /// Unless a read failed: then it is tried again at this time.
    retry_at: Option<u64>,
    /// The leaf at the cursor is to be passed over.
    skipping: bool,
    /// How many sweeps have ended.
    count: u64,
    pub(crate) pace: Pace,
}

impl Sweep {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            phase: Phase::Idle,
            tour: Tour::new(memory)?,
            cursor: Chunk(0),
            began_at: 0,
            incomplete: false,
            stuck_at: None,
            retry_at: None,
            skipping: false,
            count: 0,
            pace: Pace::default(),
        })
    }

    /// Something has changed, so a sweep that was stuck may get through.
    pub(crate) fn try_again(&mut self) {
        (self.stuck_at, self.retry_at) = (None, None);
    }

    pub(super) fn will_retry(&self) -> bool {
        self.retry_at.is_some()
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    /// Space or labels may still come back from a delete.
    pub(crate) fn is_running(&self, meta: &Metadata) -> bool {
        let due =
            meta.versions.tree.retired() > 0 && self.stuck_at != Some(meta.versions.generation);
        (due || self.phase != Phase::Idle) && meta.may_tidy()
    }

    /// Says whether another pass might do more, or why the sweep has stalled.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        admission: &Admission,
        is_allowed: bool,
        writes_wait: bool,
    ) -> Step<bool> {
        let reaped = meta.versions.has_orphans && meta.may_tidy() && reap_view(meta, admission);
        let retry_at = self.retry_at.filter(|_| self.phase == Phase::Idle);
        if retry_at.is_some_and(|at| meta.clock.wait_until(at).is_ok()) {
            self.try_again();
        }
        // A command that waits for labels needs the sweep, even with every target suspended.
        if !self.is_running(meta) || (!is_allowed && meta.versions.has_labels()) {
            return Ok(reaped);
        }
        match self.sweep_on(meta, writes_wait) {
            Ok(()) | Err(Stall::Yield) => {}
            Err(Stall::Failed(error)) => {
                self.note_trouble(meta, error);
                (self.phase, self.stuck_at) = (Phase::Idle, Some(self.began_at));
                self.count += 1;
            }
            Err(stall) => return reaped.then_some(true).ok_or(stall),
        }
        Ok(true)
    }

    fn sweep_on(&mut self, meta: &mut Metadata, writes_wait: bool) -> Step {
        self.phase = match self.phase {
            Phase::Idle => {
                meta.versions.tree.mark_retired();
                (self.cursor, self.incomplete) = (Chunk(0), false);
                (self.began_at, self.retry_at) = (meta.versions.generation, None);
                self.skipping = false;
                self.tour.start_afresh();
                Phase::Lists
            }
            Phase::Lists => {
                self.sweep_lists(meta, writes_wait)?;
                if self.incomplete {
                    self.stuck_at = Some(self.began_at);
                    Phase::HighWater
                } else {
                    Phase::Index(Label(0))
                }
            }
            Phase::Index(first) => {
                // Without any entry, none is lost.
                let is_empty = meta.journal.summary.roots[TreeId::Exceptions as usize].is_none();
                let label = meta.versions.tree.marked_from(first);
                if let Some(label) = label.or(is_empty.then_some(LOST)) {
                    self.forget(meta, label, writes_wait)?;
                }
                label.map_or(Phase::Nodes, |label| Phase::Index(Label(label.0 + 1)))
            }
            Phase::Nodes => {
                meta.versions.remove_marked(&mut meta.journal)?;
                Phase::HighWater
            }
            Phase::HighWater if meta.space.lower_high_water(&mut meta.journal)? => Phase::HighWater,
            Phase::HighWater => Phase::Settling(meta.journal.epoch()),
            Phase::Settling(epoch) => {
                meta.space.await_low(&mut meta.journal, epoch)?;
                self.count += 1;
                Phase::Idle
            }
        };
        Ok(())
    }

    fn sweep_lists(&mut self, meta: &mut Metadata, writes_wait: bool) -> Step {
        let mut work = 0;
        while self.cursor.0 < MAX_CHUNKS {
            if work >= WORK_PER_PASS {
                return Err(Stall::Yield);
            }
            self.pace.await_share(&mut meta.clock, writes_wait)?;
            meta.journal.await_slack()?;
            meta.space.await_discard_room(&mut meta.journal)?;
            let cost = if self.skipping {
                self.skip_leaf(meta)?
            } else {
                self.try_list(meta)?
            };
            self.pace.spend(cost);
            work += cost;
        }
        Ok(())
    }

    fn forget(&mut self, meta: &mut Metadata, label: Label, writes_wait: bool) -> Step {
        for _ in 0..WORK_PER_PASS {
            self.pace.await_share(&mut meta.clock, writes_wait)?;
            if !Stretch::forget_one(&mut meta.journal, label)? {
                return Ok(());
            }
            self.pace.spend(1);
        }
        Err(Stall::Yield)
    }

    /// A page that cannot be read must not keep the space beyond it from coming back.
    fn try_list(&mut self, meta: &mut Metadata) -> Step<u64> {
        match self.sweep_list(meta) {
            Err(Stall::Failed(error)) if meta.journal.failure().is_none() => {
                self.note_trouble(meta, error);
                (self.incomplete, self.skipping) = (true, true);
                Ok(1)
            }
            other => other,
        }
    }

    fn skip_leaf(&mut self, meta: &mut Metadata) -> Step<u64> {
        let key = Record::key(self.cursor, Label(u16::MAX));
        let beyond = EXCEPTIONS.skip_leaf(&mut meta.journal, key)?;
        self.cursor = beyond.map_or(Chunk(MAX_CHUNKS), Record::start_of);
        self.skipping = false;
        Ok(1)
    }

    fn note_trouble(&mut self, meta: &mut Metadata, error: Error) {
        meta.note_fault(error);
        if error == Error::MetadataIo {
            self.retry_at = Some(meta.clock.now + RETRY_MS);
        }
    }

    /// Normalises the list at the cursor, moves past it, and says how much work that was.
    fn sweep_list(&mut self, meta: &mut Metadata) -> Step<u64> {
        self.tour
            .load_list(meta, self.cursor, VersionTree::is_swept)?;
        let has_index = meta.journal.disk.has_whole_index();
        let mut editor = meta.editor(Need::Freeing);
        let start = editor.list.start;
        let end = editor.list.end;
        let entries = editor.list.entries.len();
        let complete = editor.normalise()?;
        let kept = editor.list.entries.len();
        if kept > 0 && complete {
            editor.merge_at(start)?;
            if has_index {
                // The next list may not be on the tour.
                editor.merge_at(end)?;
            }
        }
        self.incomplete |= !complete;
        self.cursor = end;
        Ok(1 + entries as u64 / 16 + (entries - kept) as u64 * COST_OF_DROP)
    }
}

/// Deletes a view whose reader has gone; true if it has.
fn reap_view(meta: &mut Metadata, admission: &Admission) -> bool {
    let Ok(view) = meta.versions.find(|slot| slot.orphaned) else {
        meta.versions.has_orphans = false;
        return false;
    };
    // Commands hold on to leaves during their turn.
    if admission.is_turn_taken() {
        return false;
    }
    let result = meta.versions.delete(&mut meta.journal, view);
    if let Err(Stall::Failed(error)) = result {
        meta.note_fault(error);
        meta.versions.has_orphans = false;
    }
    result.is_ok()
}
