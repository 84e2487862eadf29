// SPDX-License-Identifier: GPL-2.0

//! Disks that fail or fall silent.
//!
//! The journal tries its own I/O again for as long as it runs, while those who need it wait. When
//! that has gone on too long the store is *away*: waiting ends with an error, as if it had failed.
//! It is back once everything that it had accepted is durable.

use super::{io_pool::TICK_MS, Journal, Mode};
use crate::engine::Error;

/// However short the store's `wait` is, an error must last this long to count as lasting.
const LEAST_PATIENCE_MS: u64 = 2000;
/// A busy disk can take many seconds over a flush, so silence must last longer.
const LEAST_SILENCE_MS: u64 = 30_000;
/// A disk is suspect after this long. Commands give up then.
const SUSPECT_MS: u64 = 10_000;
const FIRST_REST_MS: u64 = 4;

/// The parts of the journal that do I/O.
#[derive(Clone, Copy)]
pub(super) enum Activity {
    Commit,
    Checkpoint,
    Superblocks,
    Collection,
}

#[derive(Clone, Copy, Default)]
struct Retry {
    /// The latest error, and the time of the first.
    failing: Option<(Error, u64)>,
    /// It has not failed since [`Journal::forgive`], but has yet to succeed.
    is_forgiven: bool,
    rest_ms: u64,
    rest_until: u64,
}

#[derive(Default)]
pub(super) struct Health {
    now: u64,
    /// By [`Activity`].
    retries: [Retry; 4],
}

impl Health {
    /// Has an activity rest, twice as long as last time.
    pub(super) fn failed(&mut self, activity: Activity, error: Error) {
        let retry = &mut self.retries[activity as usize];
        let since = retry.failing.map_or(self.now, |(_, since)| since);
        (retry.failing, retry.is_forgiven) = (Some((error, since)), false);
        retry.rest_ms = (2 * retry.rest_ms).clamp(FIRST_REST_MS, TICK_MS);
        retry.rest_until = self.now + retry.rest_ms;
    }

    pub(super) fn succeeded(&mut self, activity: Activity) {
        self.retries[activity as usize] = Retry::default();
    }

    pub(super) fn is_resting(&self, activity: Activity) -> bool {
        self.now < self.retries[activity as usize].rest_until
    }
}

impl Journal {
    pub(super) fn set_clock(&mut self, now: u64) {
        self.io.tick(now - self.health.now);
        self.health.now = now;
    }

    /// When to try again, or to look at a disk's silence.
    pub(super) fn next_look(&self) -> Option<u64> {
        let now = self.health.now;
        let rests = self.health.retries.iter().map(|retry| retry.rest_until);
        let tick = self.io.awaits_store().then_some(now + TICK_MS);
        rests.filter(|&until| until > now).chain(tick).min()
    }

    /// An error that has lasted for `failing_ms`, or silence that has for `silent_ms`.
    fn trouble_for(&self, failing_ms: u64, silent_ms: u64) -> Option<Error> {
        let mut failures = self
            .health
            .retries
            .iter()
            .filter_map(|retry| retry.failing.filter(|_| !retry.is_forgiven));
        let lasting = failures.find(|&(_, since)| self.health.now - since >= failing_ms);
        let silence = (self.io.silent_ms() >= silent_ms).then_some(Error::StoreSilent);
        lasting.map(|(error, _)| error).or(silence)
    }

    /// What is wrong with the store's disks at this moment.
    pub(crate) fn trouble(&self) -> Option<Error> {
        self.trouble_for(0, SUSPECT_MS)
    }

    /// The same, once it has lasted for longer than a command waits.
    pub(crate) fn lasting_trouble(&self) -> Option<Error> {
        self.trouble_for(SUSPECT_MS, SUSPECT_MS)
    }

    /// How long a write waits for this error to pass.
    pub(crate) fn patience_ms(&self, error: Error) -> u64 {
        let wait = self.summary.settings.wait_ms();
        match error {
            Error::StoreSilent => wait.max(LEAST_SILENCE_MS),
            _ if error.may_pass() => wait.max(LEAST_PATIENCE_MS),
            _ => LEAST_PATIENCE_MS,
        }
    }

    /// The store is away, and no read that is in flight can be expected to end.
    pub(crate) fn is_stalled(&self) -> bool {
        self.failure().is_some() && self.io.silent_ms() >= SUSPECT_MS
    }

    /// The store is away, but its disks seem to work again.
    pub(crate) fn is_returning(&self) -> bool {
        matches!(self.mode, Mode::Away(..)) && self.trouble().is_none()
    }

    /// Forgets the errors so far, so that only a disk which still fails is in trouble.
    pub(crate) fn forgive(&mut self) {
        for retry in &mut self.health.retries {
            retry.is_forgiven = true;
        }
    }

    pub(super) fn is_back(&self) -> bool {
        matches!(self.mode, Mode::Away(_, last) if self.durable() >= last)
            && self.is_returning()
            && self
                .health
                .retries
                .iter()
                .all(|retry| retry.failing.is_none())
    }

    /// Declares the store away, or back.
    pub(super) fn review_health(&mut self) {
        match self.mode {
            Mode::Writable => {
                let [failing, silent] =
                    [Error::DataIo, Error::StoreSilent].map(|error| self.patience_ms(error));
                if let Some(error) = self.trouble_for(failing, silent) {
                    self.mode = Mode::Away(error, self.probe());
                }
            }
            _ if self.is_back() => {
                self.mode = Mode::Writable;
                self.room_made += 1;
            }
            _ => {}
        }
    }
}
