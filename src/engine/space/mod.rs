// SPDX-License-Identifier: GPL-2.0

//! The data area: which chunks are free, and when a freed one may be used again.
//!
//! A chunk is *reserved* in memory before data goes to it, and *allocated* in the transaction that
//! adds its entry, so a power cut leaks nothing. A rotor goes round the free space; everything
//! reserved lies behind it, and it starts over only when nothing is.
//!
//! A freed chunk closes with the open epoch, and is reserved again only once the *low epoch* has
//! reached that: when the freeing is confirmed and the chunk's discard is over. Durable is not
//! enough, as the same commit may vouch for a copy in that chunk. No I/O can still be in flight to
//! it, because admission lets an entry lose a reader only while its range is quiet.

mod checksums;
mod free;
mod references;

pub(crate) use checksums::Stored;
pub use checksums::{checksum, fold_checksum, CHECKSUMS_AT};
pub use free::{FREE, WORD_CHUNKS};
pub use references::{decode_counts, encode_counts, GROUP_CHUNKS, REFERENCES};

use super::{
    format::Run,
    journal::{Journal, Need},
    memory::{Allocator, Queue},
    require,
    stall::{until, Stall, Step},
    ChunkSize, Device, Epoch, Error, IoId, Op, Payload, Result, StoreChunk,
};

/// The most discards in flight.
pub(crate) const MAX_DISCARDS: usize = 32;
const DISCARD_QUEUE: usize = 1024;
const WINDOW_RUNS: usize = 256;
const LEAVES_AHEAD: usize = 16;
/// A long write passes over runs that are shorter than this.
const LONG_RUN: u64 = 32;
/// Each chunk that is taken pays for passing over so many, which bounds the search where there are
/// no long runs.
const PASSES_PER_CHUNK: u64 = 32;
const MAX_PASSES: u64 = 1 << 16;
/// The origin's reserve is a 50th of the data area, up to this many sectors (1 GiB).
const MAX_RESERVE_SECTORS: u64 = 1 << 21;
/// Discards are joined or cut to this many sectors (1 GiB); a bio holds less than 4 GiB.
const MAX_DISCARD_SECTORS: u64 = 1 << 21;

/// How many of so many chunks of data only the origin's copies may take.
#[inline]
pub fn reserve_of(chunks: u64, size: ChunkSize) -> u64 {
    (chunks / 50).clamp(1, MAX_RESERVE_SECTORS / size.sectors())
}

pub(crate) struct Space {
    /// Free runs behind the rotor, not yet reserved; usable once `window_closed` is low.
    window: Queue<Run>,
    window_closed: Epoch,
    rotor: StoreChunk,
    /// The rotor has found nothing since it last started over.
    fruitless: bool,
    /// How many short runs may still be passed over.
    passes_left: u64,
    reserved: u64,
    /// A reservation was given up, and only the rotor's return finds it again.
    abandoned: bool,
    /// The latest epoch in which a chunk lost a reference.
    last_release: Epoch,

    pub(crate) passes_discards: bool,
    to_discard: Queue<(Run, Epoch)>,
    discarding: Queue<(IoId, Epoch)>,
}

impl Space {
    pub(crate) fn new(memory: &mut Allocator, passes_discards: bool) -> Result<Self> {
        Ok(Self {
            window: memory.queue(WINDOW_RUNS, Run::default())?,
            window_closed: Epoch(0),
            rotor: StoreChunk(0),
            fruitless: false,
            passes_left: MAX_PASSES,
            reserved: 0,
            // So that the rotor starts at the high-water mark, where runs are longest.
            abandoned: true,
            last_release: Epoch(0),
            passes_discards,
            to_discard: memory.queue(DISCARD_QUEUE, Default::default())?,
            discarding: memory.queue(MAX_DISCARDS, (IoId(0), Epoch(0)))?,
        })
    }

    /// A transaction that may free chunks.
    pub(crate) fn transact<T>(
        &mut self,
        journal: &mut Journal,
        need: Need,
        change: impl FnOnce(&mut Self, &mut Journal) -> Step<T>,
    ) -> Step<T> {
        let queued = self.to_discard.len();
        let result = journal.transact(need, |journal| change(self, journal));
        result.inspect_err(|_| self.to_discard.truncate(queued))
    }

    /// The chunks that only the origin may take.
    pub(crate) fn origins_reserve(journal: &Journal) -> u64 {
        reserve_of(journal.data_chunks(), journal.layout().chunk_size)
    }

    /// Chunks that are not allocated, less the reserve that `need` must leave.
    pub(crate) fn unallocated(journal: &Journal, need: Need) -> u64 {
        let reserve = match need {
            Need::Snapshot => Self::origins_reserve(journal),
            Need::Origin | Need::Freeing => 0,
        };
        (journal.data_chunks()).saturating_sub(journal.summary.used_chunks + reserve)
    }

    /// How many chunks `need` could reserve now.
    pub(crate) fn available(&self, journal: &Journal, need: Need) -> Step<u64> {
        match Self::unallocated(journal, need).saturating_sub(self.reserved) {
            // A reservation may yet be given up.
            0 if Self::unallocated(journal, need) > 0 => Err(Stall::Retry),
            0 => Err(Error::DataFull.into()),
            chunks => Ok(chunks),
        }
    }

    /// The run that [`Self::reserve`] may take next, of 1 to `most` chunks.
    pub(crate) fn next_run(&mut self, journal: &mut Journal, need: Need, most: u64) -> Step<Run> {
        journal.check_writable()?;
        until(!journal.is_shrinking())?;
        let most = most.min(self.available(journal, need)?);
        if self.abandoned {
            self.turn_rotor_to(journal.summary.high_water)?;
        }
        let run = loop {
            match self.window.get(0) {
                Some(run) if run.chunks < most.min(LONG_RUN) && self.may_pass_over(most) => {
                    self.window.pop();
                }
                Some(run) => break run,
                None => self.refill_window(journal)?,
            }
        };
        self.await_low(journal, self.window_closed)?;
        Ok(run.take(most))
    }

    /// Whether one who wants so many chunks may leave a short run to the rotor's return.
    fn may_pass_over(&mut self, wanted: u64) -> bool {
        let may = wanted >= LONG_RUN / 2 && self.passes_left > 0;
        self.passes_left -= u64::from(may);
        may
    }

    /// Reserves the run that [`Self::next_run`] has just given.
    pub(crate) fn reserve(&mut self, run: Run) {
        self.reserved += run.chunks;
        self.passes_left = (self.passes_left + run.chunks * PASSES_PER_CHUNK).min(MAX_PASSES);
        if let Some(first) = self.window.get_mut(0) {
            debug_assert!(first.start == run.start);
            *first = first.skip(run.chunks);
            if first.chunks == 0 {
                self.window.pop();
            }
        }
    }

    /// Ends the reservation of chunks that have been allocated.
    pub(crate) fn settle(&mut self, chunks: u64) {
        self.reserved -= chunks;
    }

    /// Ends the reservation of a run that will not be allocated.
    pub(crate) fn abandon(&mut self, run: &mut Run) {
        self.abandoned |= run.chunks > 0;
        self.settle(core::mem::take(run).chunks);
    }

    fn turn_rotor_to(&mut self, chunk: StoreChunk) -> Step {
        until(self.reserved == 0)?;
        self.window.truncate(0);
        (self.rotor, self.abandoned) = (chunk, false);
        Ok(())
    }

    /// Finds at least one more free run, or moves the rotor back to the start.
    fn refill_window(&mut self, journal: &mut Journal) -> Step {
        self.window_closed = self.last_release;
        let (mut scanned, mut words) = (Ok(()), 0);
        while (words < WINDOW_RUNS || self.window.is_empty())
            && self.window.room() > WORD_CHUNKS as usize / 2
            && self.rotor < journal.summary.high_water
            && scanned.is_ok()
        {
            (scanned, words) = (self.scan_word(journal), words + 1);
        }
        if let Err(stall) = scanned {
            let keys = self.rotor.0 / WORD_CHUNKS..u64::MAX;
            journal.read_ahead(stall, |journal| {
                FREE.ask_for(journal, keys, &mut { LEAVES_AHEAD })
            });
        }
        if self.window.is_empty() {
            scanned?;
            if let Some(run) = journal.layout().data_from(self.rotor).next() {
                self.window.push(run);
                self.rotor = run.end();
            }
        }
        if !self.window.is_empty() {
            self.fruitless = false;
            return Ok(());
        }
        self.turn_rotor_to(StoreChunk(0))?;
        let was_fruitless = core::mem::replace(&mut self.fruitless, true);
        Ok(require(!was_fruitless, Error::DamagedSpace)?)
    }

    fn scan_word(&mut self, journal: &mut Journal) -> Step {
        let high_water = journal.summary.high_water;
        let Some((runs, end)) = free::runs_in_next_word(journal, self.rotor)? else {
            self.rotor = high_water;
            return Ok(());
        };
        self.rotor = end.min(high_water);
        for run in runs {
            let is_sound = run.end() <= high_water && journal.layout().holds(run);
            require(is_sound, Error::DamagedSpace)?;
            match self.window.last_mut() {
                Some(last) if last.end() == run.start => last.chunks += run.chunks,
                _ => self.window.push(run),
            }
        }
        Ok(())
    }

    /// Succeeds once the chunks that were freed up to `epoch` may be used again.
    pub(crate) fn await_low(&self, journal: &mut Journal, epoch: Epoch) -> Step {
        journal.await_confirmed(epoch)?;
        let queued = self.to_discard.get(0).map(|(_, closed)| closed);
        let oldest = self.discarding.get(0).map(|(_, closed)| closed).or(queued);
        until(oldest.is_none_or(|oldest| oldest > epoch))
    }

    /// Frees a run, inside [`Self::transact`].
    pub(crate) fn free(&mut self, journal: &mut Journal, run: Run) -> Step {
        free::give_back(journal, run)?;
        self.last_release = journal.epoch();
        // Only the sweep waits for room in the queue; elsewhere a discard is not worth a wait.
        if self.passes_discards && self.to_discard.room() > 0 {
            self.to_discard.push((run, self.last_release));
        }
        Ok(())
    }

    /// Succeeds once there is room to note more runs for discarding.
    pub(crate) fn await_discard_room(&self, journal: &mut Journal) -> Step {
        if self.to_discard.room() < DISCARD_QUEUE / 4 {
            return self.await_discards(journal);
        }
        Ok(())
    }

    /// Succeeds once no discard is queued or in flight.
    pub(crate) fn await_discards(&self, journal: &mut Journal) -> Step {
        self.await_low(journal, self.last_release)
    }

    /// Discards chunks whose freeing is confirmed.
    pub(crate) fn advance_discards(&mut self, journal: &mut Journal) {
        // A discard that fails has cost nothing.
        let mut has_ended = |(io, _)| journal.io().take(io).is_some();
        while self.discarding.get(0).is_some_and(&mut has_ended) {
            self.discarding.pop();
        }
        if journal.failure().is_some() {
            self.to_discard.truncate(0);
        }
        let (chunk_size, confirmed) = (journal.layout().chunk_size, journal.confirmed());
        let longest = MAX_DISCARD_SECTORS / chunk_size.sectors();
        while self.discarding.room() > 0 {
            let Some((mut run, closed)) = self.next_discard(confirmed, None, longest) else {
                break;
            };
            while let Some((next, _)) =
                self.next_discard(confirmed, Some(run.end()), longest - run.chunks)
            {
                run.chunks += next.chunks;
            }
            let pool = journal.io();
            let range = run.range(chunk_size);
            let io = pool.start(Device::Data, (Op::Discard, false), range, Payload::None);
            self.discarding.push((io, closed));
        }
    }

    /// Takes up to `most` chunks off the queue, if they closed by `confirmed` and start at `at`.
    fn next_discard(
        &mut self,
        confirmed: Epoch,
        at: Option<StoreChunk>,
        most: u64,
    ) -> Option<(Run, Epoch)> {
        let (run, closed) = self.to_discard.get_mut(0)?;
        if *closed > confirmed || most == 0 || at.is_some_and(|at| at != run.start) {
            return None;
        }
        let taken = (run.take(most), *closed);
        *run = run.skip(taken.0.chunks);
        if run.chunks == 0 {
            self.to_discard.pop();
        }
        Some(taken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_too_long_for_one_discard_is_taken_in_parts() {
        let mut space = Space::new(&mut Allocator::default(), true).unwrap();
        let run = Run::new(StoreChunk(7), 25);
        space.to_discard.push((run, Epoch(1)));
        let parts = [(); 4].map(|()| space.next_discard(Epoch(1), None, 10).map(|(part, _)| part));
        let expected = [run.take(10), run.skip(10).take(10), run.skip(20)];
        assert_eq!((&parts[..3], parts[3]), (&expected.map(Some)[..], None));
    }
}
