// SPDX-License-Identifier: GPL-2.0

//! Counting exclusive space in the background, for stores too large to keep `list` waiting.

use super::query::{Scan, LISTS_PER_TURN};
use crate::engine::{background::Pace, metadata::Metadata, stall::Stall, Command, Counted, Result};

pub(crate) struct Recount {
    scan: Scan,
    is_running: bool,
}

impl Recount {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            scan: Scan::new(&Command::Account)?,
            is_running: false,
        })
    }

    /// Says how good the latest count is, and has another made unless it is exact.
    pub(crate) fn request(&mut self, meta: &Metadata) -> Counted {
        let is_exact = meta
            .counted
            .is_some_and(|it| it.changes == meta.journal.changes());
        if !is_exact && !core::mem::replace(&mut self.is_running, true) {
            self.scan.rewind();
        }
        let serial = meta.counted.map_or(0, |it| it.serial);
        Counted { serial, is_exact }
    }

    /// True if another pass might do more.
    pub(crate) fn step(&mut self, meta: &mut Metadata, pace: &mut Pace) -> bool {
        if !self.is_running || !meta.may_tidy() || pace.await_share(&mut meta.clock, false).is_err()
        {
            return false;
        }
        match self.scan.account(meta) {
            Ok(_) => {}
            Err(Stall::Failed(error)) => meta.note_fault(error),
            Err(stall) => {
                let has_worked = stall == Stall::Yield;
                pace.spend(u64::from(has_worked) * LISTS_PER_TURN as u64);
                return has_worked;
            }
        }
        self.is_running = false;
        false
    }
}
