// SPDX-License-Identifier: GPL-2.0

//! The words that I/O shares with the engine without its lock.
//!
//! `tests/models` compiles this file against loom's atomics, so it uses nothing else.

use super::atomic::{
    AtomicU64, AtomicU8,
    Ordering::{AcqRel, Acquire, Relaxed, Release},
};

const RELEASED: u8 = 0;
const HELD: u8 = 1;
const AWAITED: u8 = 2;

/// A hold that the engine has handed out, and that anybody may release.
#[derive(Default)]
pub(super) struct HoldCell(AtomicU8);

impl HoldCell {
    #[inline]
    pub(super) fn take(&self) {
        self.0.store(HELD, Relaxed);
    }

    /// True if the engine was waiting for that.
    #[inline]
    pub(super) fn release(&self) -> bool {
        self.0.swap(RELEASED, Release) == AWAITED
    }

    #[inline]
    pub(super) fn is_held(&self) -> bool {
        self.0.load(Acquire) != RELEASED
    }

    /// Asks to be told of the release. False if that has already happened.
    pub(super) fn watch(&self) -> bool {
        self.0.compare_exchange(HELD, AWAITED, Acquire, Acquire) != Err(RELEASED)
    }
}

/// Some chunks of a window, one in each bit.
pub(super) type Chunks = u32;

/// The chunks of a window whose routes are *known*, and those that I/O is *busy* on.
///
/// I/O makes chunks busy only while they are known, in one step, so whoever has forgotten them has
/// seen all who will ever use their routes. A busy chunk keeps its route, and its window its key.
/// Only the engine, under its lock, calls more than `key`, `take` and `release`.
pub(super) struct Window {
    /// The known chunks in the low half, and the busy ones in the high half.
    state: AtomicU64,
    key: AtomicU64,
}

fn as_busy(chunks: Chunks) -> u64 {
    u64::from(chunks) << Chunks::BITS
}

fn busy_in(state: u64) -> Chunks {
    (state >> Chunks::BITS) as Chunks
}

impl Window {
    pub(super) fn new(key: u64) -> Self {
        Self {
            state: AtomicU64::new(0),
            key: AtomicU64::new(key),
        }
    }

    /// Only a guess, unless the caller has taken some chunks.
    #[inline]
    pub(super) fn key(&self) -> u64 {
        self.key.load(Relaxed)
    }

    /// Makes these chunks busy, if all are known and none is busy.
    #[inline]
    pub(super) fn take(&self, chunks: Chunks) -> bool {
        let (known, busy) = (u64::from(chunks), as_busy(chunks));
        let taken = |state| (state & (known | busy) == known).then_some(state | busy);
        self.state.fetch_update(Acquire, Relaxed, taken).is_ok()
    }

    /// Undoes [`Self::take`]. True if the engine may be waiting for that.
    #[inline]
    pub(super) fn release(&self, chunks: Chunks) -> bool {
        self.state.fetch_sub(as_busy(chunks), Release) as Chunks & chunks != chunks
    }

    #[inline]
    pub(super) fn busy(&self) -> Chunks {
        busy_in(self.state.load(Acquire))
    }

    /// Makes chunks known, once `describe` has set down their routes. It leaves out those that are
    /// still busy, whose release somebody may be waiting to hear of.
    #[inline]
    pub(super) fn learn(&self, chunks: Chunks, describe: impl FnOnce(Chunks)) {
        let state = self.state.load(Acquire);
        let new = chunks & !(state as Chunks | busy_in(state));
        describe(new);
        self.state.fetch_or(new.into(), Release);
    }

    /// Returns those of the chunks that are still busy. The release of each will say so.
    #[inline]
    pub(super) fn forget(&self, chunks: Chunks) -> Chunks {
        busy_in(self.state.fetch_and(!u64::from(chunks), AcqRel)) & chunks
    }

    /// Forgets all chunks and takes another key, unless one is busy.
    #[inline]
    pub(super) fn rekey(&self, key: u64) -> bool {
        let emptied = |state| (busy_in(state) == 0).then_some(0);
        let is_idle = self.state.fetch_update(AcqRel, Acquire, emptied).is_ok();
        if is_idle {
            self.key.store(key, Relaxed);
        }
        is_idle
    }
}
