// SPDX-License-Identifier: GPL-2.0

//! The scrub: mends the log, reviews the known damage, and then has every entry's data read, in the order of the lists.
//!
//! Where it has come to is kept in the reference tree, so it goes on after a restart.

use super::{Pace, Probes};
use crate::engine::{
    format::{Reader, Writer},
    journal::{LogWalk, Need},
    metadata::{Kept, Metadata},
    space::REFERENCES,
    stall::{is_over, until, Stall, Step},
    Chunk, Label, Scrubbed, MAX_CHUNKS,
};

/// The key of its record.
pub const SCRUB_AT: u64 = 1 << 61;
const SAVE_EVERY_MS: u64 = 10_000;
const LISTS_PER_PASS: u64 = 64;
/// Beside other I/O it reads one part at a time, and then rests for so many times as long.
const REST_FACTOR: u64 = 4;
/// A part has so many sectors (1 MiB), or one chunk.
const PART_SECTORS: u64 = 2048;

#[derive(Default)]
pub(crate) struct Scrub {
    state: Scrubbed,
    /// The record as the tree has it, and when it is next brought up to date.
    saved: Scrubbed,
    save_at: u64,
    /// Something has been passed over.
    has_gaps: bool,
    /// The repairs before the store was opened.
    repaired_earlier: u32,
    log: Option<LogWalk>,
    /// The position among the records of damage, until all have been reviewed.
    review: Option<u64>,
    cursor: Chunk,
    /// From the cursor up to a chunk, the entries with labels from this one up have been started.
    partly_started: Option<(Chunk, Label)>,
    /// When the work in hand began, and when the next may.
    began_at: Option<u64>,
    rest_until: u64,
}

impl Scrubbed {
    fn encode(&self) -> [u8; 32] {
        let mut value = [0; 32];
        Writer::new(&mut value)
            .u64(self.reached.map_or(0, |chunk| chunk.0 + 1))
            .u64(self.checked_blocks)
            .u32(self.started)
            .u32(self.completed)
            .u32(self.repaired)
            .u32(self.repaired_before);
        value
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let fields = &mut Reader::new(value);
        Some(Self {
            reached: (fields.u64()?.checked_sub(1)).map(|chunk| Chunk(chunk.min(MAX_CHUNKS))),
            checked_blocks: fields.u64()?,
            started: fields.u32()?,
            completed: fields.u32()?,
            repaired: fields.u32()?,
            repaired_before: fields.u32()?,
        })
    }
}

impl Scrub {
    /// A record that cannot be read is no reason to refuse a store.
    pub(crate) fn load(&mut self, meta: &mut Metadata) -> Step {
        let value = match REFERENCES.get(&mut meta.journal, SCRUB_AT) {
            Err(Stall::Failed(_)) => None,
            other => other?,
        };
        self.state = value
            .and_then(|it| Scrubbed::decode(&it))
            .unwrap_or_default();
        (self.saved, self.repaired_earlier) = (self.state, self.state.repaired);
        self.go_to(self.state.reached.unwrap_or_default());
        Ok(())
    }

    fn go_to(&mut self, cursor: Chunk) {
        (self.cursor, self.review, self.partly_started) = (cursor, Some(0), None);
        self.log = (cursor == Chunk(0)).then(LogWalk::default);
    }

    pub(crate) fn state(&self, meta: &Metadata) -> Scrubbed {
        Scrubbed {
            repaired: (self.repaired_earlier).saturating_add(meta.journal.repaired()),
            ..self.state
        }
    }

    /// Begins a scrub unless one is running.
    pub(crate) fn begin(&mut self, meta: &Metadata, seconds: u64) {
        if self.state.reached.is_none() {
            self.state = Scrubbed {
                reached: Some(Chunk(0)),
                checked_blocks: 0,
                started: seconds.try_into().unwrap_or(u32::MAX),
                repaired_before: self.state(meta).repaired,
                ..self.state
            };
            self.has_gaps = false;
            self.go_to(Chunk(0));
        }
    }

    pub(crate) fn stop(&mut self) {
        self.state.reached = None;
    }

    pub(crate) fn save(&mut self, meta: &mut Metadata) -> Step {
        let state = self.state(meta);
        if state != self.saved {
            let put = |journal: &mut _| REFERENCES.put(journal, SCRUB_AT, &state.encode());
            meta.journal.transact(Need::Origin, put)?;
            self.saved = state;
        }
        Ok(())
    }

    /// True if another pass might do more.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        probes: &mut Probes,
        pace: &mut Pace,
    ) -> bool {
        let blocks = core::mem::take(&mut probes.blocks);
        self.has_gaps |= core::mem::take(&mut probes.has_failed);
        let mut more = false;
        if self.state.reached.is_some() {
            self.state.checked_blocks = self.state.checked_blocks.saturating_add(blocks);
            let result = self.go_on(meta, probes, pace);
            let lowest = probes.lowest().unwrap_or(self.cursor).min(self.cursor);
            // After a restart it must come upon a gap again.
            let reached = self
                .state
                .reached
                .filter(|_| self.has_gaps)
                .unwrap_or(lowest);
            self.state.reached = result.is_err().then_some(reached);
            match result {
                // A scrub that could not see everything must not pass for a complete one.
                Ok(()) if self.has_gaps => {}
                Ok(()) => self.state.completed = self.state.started,
                Err(Stall::Failed(error)) if meta.journal.failure().is_none() => {
                    meta.note_fault(error);
                    self.stop();
                }
                Err(stall) => more = stall == Stall::Yield,
            }
            if self.state.reached.is_none() {
                self.save_at = 0;
            }
        }
        let (now, is_news) = (meta.clock.now, self.state(meta) != self.saved);
        if is_news && now >= self.save_at && is_over(&self.save(meta)) {
            // After a failure, the figures stay in memory until then.
            self.save_at = now + SAVE_EVERY_MS;
        }
        more
    }

    fn go_on(&mut self, meta: &mut Metadata, probes: &mut Probes, pace: &mut Pace) -> Step {
        for _ in 0..LISTS_PER_PASS {
            pace.await_share(&mut meta.clock, false)?;
            let is_busy = pace.is_busy(meta.clock.now);
            if is_busy {
                until(probes.running() == 0 && !meta.journal.is_mending())?;
                self.rest(meta)?;
            }
            if let Some(log) = &mut self.log {
                let blocks = log.step(&mut meta.journal)?;
                self.state.checked_blocks = self.state.checked_blocks.saturating_add(blocks);
                let finished = self.log.take_if(|_| blocks == 0);
                self.has_gaps |= finished.is_some_and(|it| !it.was_thorough(&meta.journal));
            } else if let Some(position) = &mut self.review {
                let record = meta.review_damage(position)?;
                (record.flatten()).map_or(Ok(()), |kept| probes.reconsider((kept, 1)))?;
                self.review = record.map(|_| *position + 1);
            } else if self.cursor.0 < MAX_CHUNKS {
                self.start_part(meta, probes, is_busy)?;
            } else {
                return until(probes.running() == 0);
            }
            pace.spend(1);
            let has_read = probes.running() > 0 || meta.journal.is_mending();
            self.began_at = (is_busy && has_read).then_some(meta.clock.now);
        }
        Err(Stall::Yield)
    }

    fn rest(&mut self, meta: &mut Metadata) -> Step {
        let now = meta.clock.now;
        if let Some(began_at) = self.began_at.take() {
            self.rest_until = now + (REST_FACTOR * (now - began_at)).clamp(1, 1000);
        }
        meta.clock.wait_until(self.rest_until)
    }

    /// Starts probes for the entries at the cursor, or for `just_one` of them.
    fn start_part(&mut self, meta: &mut Metadata, probes: &mut Probes, just_one: bool) -> Step {
        let (first, size) = (self.cursor, meta.chunk_size());
        meta.scan_list(first)?;
        let longest = (PART_SECTORS / size.sectors()).max(1);
        let end = match self.partly_started {
            Some((end, _)) => meta.list.end.min(end),
            None if meta.list.entries.is_empty() => meta.list.end,
            None => meta.list.end.min(first + longest),
        };
        let is_left = |label| {
            self.partly_started
                .is_none_or(|(_, started)| label < started)
        };
        let skipped = meta.list.entries.partition_point(|it| !is_left(it.label));
        for entry in &meta.list.entries[skipped..] {
            if let Some(store) = entry.place.skip(first - meta.list.start).store_chunk() {
                until(!just_one || probes.running() == 0)?;
                probes.start(
                    Kept {
                        chunk: first,
                        store,
                    },
                    end,
                )?;
                (self.partly_started, self.began_at) =
                    (Some((end, entry.label)), Some(meta.clock.now));
            }
        }
        (self.cursor, self.partly_started) = (end, None);
        Ok(())
    }
}
