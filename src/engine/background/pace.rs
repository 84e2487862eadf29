// SPDX-License-Identifier: GPL-2.0

//! The share of the processor that background work gets beside other I/O.

use crate::engine::stall::{Clock, Stall, Step};

/// Work is counted in lists looked at. So many are about a fifth of a slow core.
const WORK_PER_MS: u64 = 48;
/// Timers are coarse, so work may be saved up for this long.
const BURST_MS: u64 = 12;
/// Other I/O counts as going on for this long after the last request.
const BUSY_MS: u64 = 50;

#[derive(Default)]
pub(crate) struct Pace {
    saw_foreground: bool,
    busy_until: u64,
    /// The time up to which the share has been used, in units of work.
    spent_until: u64,
}

impl Pace {
    #[inline]
    pub(crate) fn note_foreground(&mut self) {
        self.saw_foreground = true;
    }

    pub(crate) fn is_busy(&self, now: u64) -> bool {
        now < self.busy_until
    }

    pub(crate) fn spend(&mut self, work: u64) {
        self.spent_until += work;
    }

    /// Succeeds if more work may be done now, which it always may if it `is_urgent`.
    pub(crate) fn await_share(&mut self, clock: &mut Clock, is_urgent: bool) -> Step {
        let now = clock.now;
        if core::mem::take(&mut self.saw_foreground) {
            self.busy_until = now + BUSY_MS;
        }
        let earliest = now.saturating_sub(BURST_MS) * WORK_PER_MS;
        if now >= self.busy_until || is_urgent {
            self.spent_until = earliest;
            return Ok(());
        }
        self.spent_until = self.spent_until.max(earliest);
        if self.spent_until <= now * WORK_PER_MS {
            return Ok(());
        }
        clock.wake_at(now + BURST_MS / 3);
        Err(Stall::Retry)
    }
}
