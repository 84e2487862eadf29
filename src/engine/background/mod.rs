// SPDX-License-Identifier: GPL-2.0

//! What goes on by itself. Each activity keeps its own state, and takes a step in each pass.

mod errands;
mod full;
mod loss;
mod pace;
mod probes;
mod revert;
mod scrub;
mod sweep;
mod vetting;

pub(crate) use errands::{Errand, MAX_ERRANDS};
pub(crate) use full::{Shortage, Starving};
pub(crate) use pace::Pace;
pub(crate) use revert::Revert;
pub use scrub::SCRUB_AT;
pub(crate) use sweep::Sweep;
pub(crate) use {
    probes::{Probes, MAX_PROBES},
    vetting::UNTOUCHED,
};

use super::{
    admission::Admission,
    memory::Allocator,
    metadata::{Metadata, Tour},
    Result,
};
use {errands::Errands, full::FullStore, loss::Loss, scrub::Scrub};

pub(crate) struct Background {
    pub(crate) errands: Errands,
    pub(crate) sweep: Sweep,
    pub(crate) revert: Option<Revert>,
    /// Kept here, since a revert begins when no memory may be allocated.
    revert_tour: Tour,
    pub(crate) probes: Probes,
    pub(crate) scrub: Scrub,
    pub(crate) full: FullStore,
    pub(crate) loss: Loss,
    /// The host lets the sweep and the revert go on.
    pub(crate) is_allowed: bool,
    pub(crate) origin_is_suspended: bool,
}

impl Background {
    pub(crate) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            errands: Errands::new(memory)?,
            sweep: Sweep::new(memory)?,
            revert: None,
            revert_tour: Tour::new(memory)?,
            probes: Probes::new(memory)?,
            scrub: Scrub::default(),
            full: FullStore::default(),
            loss: Loss::default(),
            is_allowed: true,
            origin_is_suspended: false,
        })
    }

    pub(crate) fn may_revert(&self) -> bool {
        self.is_allowed && !self.origin_is_suspended
    }

    /// A chunk that has failed its checksums is being read again, and may be recorded.
    pub(crate) fn is_confirming_damage(&self, meta: &Metadata) -> bool {
        self.is_allowed
            && meta.may_tidy()
            && (!meta.suspects.is_empty() || self.probes.has_suspect())
    }

    /// A step of the revert is under way. None begins while somebody has the turn.
    pub(crate) fn is_moving(&self) -> bool {
        self.revert.as_ref().is_some_and(Revert::is_moving)
    }

    /// True if another pass might do more.
    pub(crate) fn step(&mut self, meta: &mut Metadata, admission: &mut Admission) -> bool {
        self.errands.end_orphans_turn(admission);
        let revert = &mut self.revert;
        let errands = &self.errands;
        let mut more = self.loss.step(meta, admission, revert, errands);
        more |= self.full.step(meta, admission, &self.sweep);
        self.probes.take_suspects(meta);
        let may_revert = self.may_revert();
        if let Some(revert) = &mut self.revert {
            let (errands, tour) = (&mut self.errands, &mut self.revert_tour);
            more |= may_revert && revert.vet(meta, admission, &mut self.probes, tour);
            more |= revert.step(meta, admission, errands, tour, may_revert);
            self.revert.take_if(|revert| revert.is_over());
            admission.holds().set_reverting(self.revert.is_some());
        }
        let is_vetting = self.revert.as_ref().is_some_and(Revert::is_reading);
        if self.is_allowed && meta.may_tidy() && !is_vetting {
            more |= self
                .scrub
                .step(meta, &mut self.probes, &mut self.sweep.pace);
        }
        more |= self.probes.step(meta, admission, self.is_allowed);
        more |= !meta.suspects.is_empty() && self.probes.running() < MAX_PROBES;
        let is_full = self.full.is_hungry() || self.full.is_pressed();
        let step = self.sweep.step(meta, admission, self.is_allowed, is_full);
        // Writes that wait for space must see what a sweep has freed before it stalled.
        more | step.unwrap_or_else(|_| self.full.is_fed(meta))
    }
}
