// SPDX-License-Identifier: GPL-2.0

//! Giving an open store a feature.
//!
//! The index takes three steps. Both superblocks say that it is being made, and from then on every
//! new entry is noted. Then all lists are. Only the checkpoint that holds those notes says that the
//! index is whole, so after a power cut nothing relies on a part of it. The second copy of
//! the metadata comes in the same three steps.

use super::Context;
use crate::engine::{
    admission::Fence,
    exceptions::Stretch,
    format::{Feature, Features},
    journal::{LogWalk, Need},
    metadata::Metadata,
    require,
    stall::{Stall, Step},
    Chunk, Error, Label, Reply, Volume, MAX_CHUNKS,
};

const STEPS_PER_TURN: usize = 256;

/// How far an upgrade has come.
#[derive(Default)]
pub(super) struct Upgrade {
    cursor: Chunk,
    /// From the cursor up to a chunk, the entries with labels from this one up have been noted.
    partly_noted: Option<(Chunk, Label)>,
    log: LogWalk,
}

impl Upgrade {
    pub(super) fn step(&mut self, cx: &mut Context<'_>, feature: Feature) -> Step<Reply> {
        if feature == Feature::Index && !cx.meta.journal.disk.has_whole_index() {
            cx.once(0, begin_indexing)?;
            cx.once(1, |cx| self.note_lists(cx.meta))?;
        }
        if feature == Feature::Duplicates && !cx.meta.journal.disk.features.has(feature) {
            cx.once(0, make_room_for_twin)?;
            cx.once(1, |cx| cx.turn_on(Features::DUPLICATING))?;
            cx.once(2, |cx| self.copy_log(cx.meta))?;
        }
        let disk = &cx.meta.journal.disk;
        if feature == Feature::Checksums && !disk.features.has(feature) {
            require(
                disk.layout.has_room_for_checksums(),
                Error::NoRoomForChecksums,
            )?;
        }
        cx.turn_on(feature.bit())?;
        Ok(Reply::Done)
    }

    fn copy_log(&mut self, meta: &mut Metadata) -> Step {
        while self.log.step(&mut meta.journal)? > 0 {}
        Ok(require(
            self.log.was_thorough(&meta.journal),
            Error::MetadataIo,
        )?)
    }

    fn note_lists(&mut self, meta: &mut Metadata) -> Step {
        let mut steps = 0;
        while self.cursor.0 < MAX_CHUNKS {
            if steps >= STEPS_PER_TURN {
                return Err(Stall::Yield);
            }
            meta.journal.check_writable()?;
            meta.journal.await_slack()?;
            meta.scan_list(self.cursor)?;
            // The list may have been merged with the next since the last try.
            let (start, partly_noted) = (self.cursor, self.partly_noted);
            let end = partly_noted.map_or(meta.list.end, |(end, _)| end.min(meta.list.end));
            for entry in meta.list.entries.iter() {
                let label = entry.label;
                if partly_noted.is_none_or(|(_, noted)| label < noted) {
                    Stretch { label, start, end }.note(
                        &mut meta.journal,
                        Need::Snapshot,
                        entry.place,
                    )?;
                    self.partly_noted = Some((end, label));
                }
            }
            (self.cursor, self.partly_noted) = (end, None);
            steps += 1 + meta.list.entries.len();
        }
        Ok(())
    }
}

fn begin_indexing(cx: &mut Context<'_>) -> Step {
    // The index can be nearly as large as the entries, and must not cost the store its snapshots.
    let journal = &cx.meta.journal;
    let has_begun = journal.wanted.has_index();
    let has_room = journal.pages_left(Need::Origin) >= journal.summary.used_pages();
    require(has_begun || has_room, Error::NoRoomToIndex)?;
    cx.turn_on(Features::INDEXING)
}

/// No chunk is handed out from here until the checkpoint that tells of the twin.
fn make_room_for_twin(cx: &mut Context<'_>) -> Step {
    let all_writes = Fence {
        volume: None,
        ..Fence::writes_of(Volume::Origin)
    };
    cx.quiesce([Some(all_writes), None])?;
    let (journal, space) = (&mut *cx.meta.journal, &mut cx.meta.space);
    if !journal.wanted.layout.has_twins() {
        let layout = journal.wanted.layout.with_twin(&cx.meta.devices)?;
        let end = layout.data_runs().last().unwrap_or_default().end();
        require(space.vacate_from(journal, end)?, Error::NoRoomToDuplicate)?;
        journal.wanted.layout = layout;
        journal.wanted.features.incompatible |= Features::DUPLICATING;
        journal.request_checkpoint();
    }
    cx.end_turn();
    Ok(())
}
