// SPDX-License-Identifier: GPL-2.0

//! Keeps I/O and changes of mapping apart.
//!
//! I/O that was sent somewhere on the strength of a list *holds* its chunks until it ends. Whoever
//! changes who reads a chunk *claims* it, which lets no new hold in, and waits for the old ones.
//! So an origin write waits for the snapshot reads that went to the origin's disk, and no chunk is
//! freed or rewritten under a read. Chunks of all volumes share a table by their low bits.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use crate::{
    engine::{memory::Allocator, Chunk, Hold, Result},
    host::Array,
};

/// In a chunk's word: it is claimed. In the total: somebody waits for that to reach zero.
const WAITING: u32 = 1 << 31;

/// The part of the engine that I/O completions touch. It needs no lock.
pub struct Gate {
    holds: Array<AtomicU32>,
    /// Holds and claims.
    total: AtomicU32,
    origin_is_whole: AtomicBool,
}

impl Gate {
    pub(super) fn new(memory: &mut Allocator, words: usize) -> Result<Self> {
        Ok(Self {
            holds: memory.array(words, |_| AtomicU32::new(0))?,
            total: AtomicU32::new(0),
            origin_is_whole: AtomicBool::new(false),
        })
    }

    /// Ends a hold. True if somebody was waiting for that: the engine should be advanced.
    #[inline]
    pub fn release(&self, hold: Hold) -> bool {
        if hold.count == 0 {
            return false;
        }
        let mut awaited = false;
        for word in self.words(hold) {
            awaited |= word.fetch_sub(1, SeqCst) == WAITING + 1;
        }
        (self.total.fetch_sub(1, SeqCst) == WAITING + 1) | awaited
    }

    /// No revert is under way, so origin reads and flushes can go straight to the origin device.
    #[inline]
    pub fn origin_is_whole(&self) -> bool {
        self.origin_is_whole.load(SeqCst)
    }

    pub(super) fn set_origin_is_whole(&self, whole: bool) {
        self.origin_is_whole.store(whole, SeqCst);
    }

    /// The most chunks in one hold or claim.
    #[inline]
    pub(super) fn longest(&self) -> u64 {
        self.holds.len() as u64 / 4
    }

    #[inline]
    pub(super) fn span(first: Chunk, chunks: u64) -> Hold {
        Hold {
            first: first.0 as u32,
            count: chunks as u32,
        }
    }

    /// The indexes of a span's chunks in a table of `len`, which is a power of two.
    #[inline]
    pub(super) fn indexes(span: Hold, len: usize) -> impl Iterator<Item = usize> {
        (0..span.count)
            .map(move |chunk| span.first.wrapping_add(chunk) as usize & len.wrapping_sub(1))
    }

    #[inline]
    fn words(&self, span: Hold) -> impl Iterator<Item = &AtomicU32> {
        Self::indexes(span, self.holds.len()).map(|index| &self.holds[index])
    }

    /// How many of up to `most` chunks from `first` on can be held or claimed.
    #[inline]
    pub(super) fn unclaimed(&self, first: Chunk, most: u64) -> u64 {
        self.count_while(first, most, 0)
    }

    /// How many of up to `most` chunks from `first` on cannot.
    pub(super) fn claimed(&self, first: Chunk, most: u64) -> u64 {
        self.count_while(first, most, WAITING)
    }

    #[inline]
    fn count_while(&self, first: Chunk, most: u64, flag: u32) -> u64 {
        let words = self.words(Self::span(first, most.min(self.longest())));
        words
            .take_while(|word| word.load(SeqCst) & WAITING == flag)
            .count() as u64
    }

    #[inline]
    pub(super) fn hold(&self, span: Hold) -> Hold {
        for word in self.words(span) {
            word.fetch_add(1, SeqCst);
        }
        self.total.fetch_add((span.count > 0).into(), SeqCst);
        span
    }

    pub(super) fn claim(&self, span: Hold) -> Hold {
        for word in self.words(span) {
            word.fetch_or(WAITING, SeqCst);
        }
        self.total.fetch_add(1, SeqCst);
        span
    }

    /// The holds from before a claim have ended.
    pub(super) fn is_quiet(&self, claim: Hold) -> bool {
        self.words(claim).all(|word| word.load(SeqCst) == WAITING)
    }

    /// Gives up all but the first `kept` chunks of a claim.
    pub(super) fn shorten(&self, claim: &mut Hold, kept: u64) {
        for word in self.words(*claim).skip(kept as usize) {
            word.fetch_and(!WAITING, SeqCst);
        }
        self.total
            .fetch_sub((claim.count > 0 && kept == 0).into(), SeqCst);
        claim.count = kept as u32;
    }

    /// Says whether somebody waits for all holds to end.
    pub(super) fn set_draining(&self, draining: bool) {
        if draining {
            self.total.fetch_or(WAITING, SeqCst);
        } else {
            self.total.fetch_and(!WAITING, SeqCst);
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        self.total.load(SeqCst) & !WAITING == 0
    }
}
