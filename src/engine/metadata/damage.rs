// SPDX-License-Identifier: GPL-2.0

//! The chunks of data that are known to be damaged, in the middle keys of the reference tree.
//!
//! A record changes nothing that is read: a chunk that a bad cable spoilt is served again as soon as
//! it passes. It counts only while an entry has that very data, so nobody need remove it in time.

use super::Metadata;
use crate::engine::{
    exceptions::Entry,
    format::{Reader, Run, Writer},
    journal::{Buffer, Need},
    space::{Stored, CHECKSUMS_AT, REFERENCES},
    stall::{Stall, Step},
    versions::Snapshot,
    Chunk, Error, Label, Span, StoreChunk, MAX_CHUNKS,
};

/// A damaged chunk has this key, plus its chunk times 2¹⁶, plus the low bits of its store chunk.
pub const DAMAGE_AT: u64 = 1 << 62;
pub(super) const MAX_SUSPECTS: usize = 32;

/// A chunk of the volumes, and where one of its versions is stored.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Kept {
    pub(crate) chunk: Chunk,
    pub(crate) store: StoreChunk,
}

impl Kept {
    fn key(self) -> u64 {
        DAMAGE_AT + (self.chunk.0 << 16) + (self.store.0 & 0xffff)
    }
}

/// The damage that was recorded last.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Finding {
    /// How many there have been since the store was opened.
    pub count: u64,
    /// The chunk of the volumes.
    pub chunk: Chunk,
    /// One of the snapshots that read it.
    pub reader: Snapshot,
    /// How many do.
    pub readers: u16,
}

impl Metadata {
    /// Fails if a block in `buffer`, read from `stored` for the volumes' chunk `first` on, is not
    /// what was written. The chunk is then looked at again in the background, and recorded.
    pub(crate) fn verify(&mut self, first: Chunk, stored: Stored, buffer: Buffer) -> Step {
        let sound = stored.sound_blocks(&mut self.journal, buffer)?;
        if sound == stored.blocks {
            return Ok(());
        }
        let store = stored.chunk_at(&self.journal, sound);
        let chunk = first + (store - stored.chunk_at(&self.journal, 0));
        Err(self.suspect(Kept { chunk, store }))
    }

    /// Has a chunk read again in the background, and its record made or removed.
    fn suspect(&mut self, suspect: Kept) -> Stall {
        if self.suspects.room() > 0 && !self.suspects.contains(&suspect) {
            self.suspects.push(suspect);
        }
        Error::DataDamaged.into()
    }

    /// Fails if `leaf` reads a chunk that is known to be damaged, from `position` on. That may have
    /// been a passing fault, which the next try will then find gone.
    pub(crate) fn require_undamaged(&mut self, position: &mut u64, leaf: Label) -> Step {
        (self.next_damage(position, Some(leaf))?).map_or(Ok(()), |kept| Err(self.suspect(kept)))
    }

    /// Loads the list there, and finds the entry with readers that has this version.
    pub(crate) fn entry_with(&mut self, kept: Kept) -> Step<Option<Entry>> {
        self.load_list(kept.chunk)?;
        self.list.count_readers(&self.versions.tree);
        let has_it = |entry: &&Entry| {
            let place = entry.place.skip(kept.chunk - self.list.start);
            entry.readers > 0 && place.store_chunk() == Some(kept.store)
        };
        Ok(self.list.entries.iter().find(has_it).copied())
    }

    /// The checksums tell this data from whatever the store chunk holds later.
    fn damage_value(&mut self, store: StoreChunk) -> Step<[u8; 32]> {
        let stored = Stored::of(&self.journal, Run::new(store, 1));
        let (folded, _) = stored.expected(&mut self.journal)?;
        let mut value = [0; 32];
        (Writer::new(&mut value).u64(store.0)).u32(folded.unwrap_or_default());
        Ok(value)
    }

    pub(crate) fn record_damage(&mut self, kept: Kept) -> Step {
        let value = self.damage_value(kept.store)?;
        let is_known = REFERENCES.get(&mut self.journal, kept.key())? == Some(value);
        let Some(entry) = self.entry_with(kept)?.filter(|_| !is_known) else {
            return Ok(());
        };
        (self.journal).transact(Need::Snapshot, |it| REFERENCES.put(it, kept.key(), &value))?;
        let tree = &self.versions.tree;
        let reads_it = |leaf| tree.inherits(Some(leaf), entry.label) && self.reads(leaf, &entry);
        let mut snapshots = self.versions.slots_from(0).map(|(_, slot)| slot.snapshot);
        let reader = snapshots.find(|it| it.leaf.is_ok_and(reads_it));
        *self.finding = reader.map(|reader| Finding {
            count: self.finding.map_or(0, |it| it.count) + 1,
            chunk: kept.chunk,
            reader,
            readers: entry.readers,
        });
        Ok(())
    }

    pub(crate) fn clear_damage(&mut self, kept: Kept) -> Step {
        match REFERENCES.get(&mut self.journal, kept.key())? {
            Some(_) => {
                (self.journal).transact(Need::Freeing, |it| REFERENCES.remove(it, kept.key()))
            }
            None => Ok(()),
        }
    }

    fn reads(&self, leaf: Label, entry: &Entry) -> bool {
        self.entry_for(leaf).map(|it| it.label) == Some(entry.label)
    }

    fn damage_record(&mut self, from: u64) -> Step<Option<(u64, [u8; 32])>> {
        let record = REFERENCES.first_from(&mut self.journal, DAMAGE_AT.saturating_add(from))?;
        let record = record.filter(|&(key, _)| (DAMAGE_AT..CHECKSUMS_AT).contains(&key));
        Ok(record.map(|(key, value)| (key - DAMAGE_AT, value)))
    }

    /// The next damaged chunk from `position` on that `leaf` reads, or else anybody. The position
    /// is left at its record.
    pub(crate) fn next_damage(
        &mut self,
        position: &mut u64,
        leaf: Option<Label>,
    ) -> Step<Option<Kept>> {
        for _ in 0..64 {
            let Some((found, value)) = self.damage_record(*position)? else {
                return Ok(None);
            };
            let store = StoreChunk(Reader::new(&value).u64().unwrap_or_default());
            let chunk = Chunk(found >> 16).min(Chunk(MAX_CHUNKS - 1));
            *position = found;
            let entry = self.entry_with(Kept { chunk, store })?;
            let is_read = entry.is_some_and(|it| leaf.is_none_or(|leaf| self.reads(leaf, &it)));
            if is_read && self.damage_value(store)? == value {
                return Ok(Some(Kept { chunk, store }));
            }
            *position += 1;
        }
        Err(Stall::Yield)
    }

    /// Removes the records of these chunks, which are about to be read again. Returns the chunk of
    /// the next record.
    pub(crate) fn forget_damage(&mut self, span: Span) -> Step<Option<Chunk>> {
        for _ in 0..64 {
            match self.damage_record(span.first.0 << 16)? {
                Some((found, _)) if Chunk(found >> 16) < span.end() => (self.journal)
                    .transact(Need::Freeing, |it| REFERENCES.remove(it, DAMAGE_AT + found))?,
                next => return Ok(next.map(|(found, _)| Chunk(found >> 16))),
            }
        }
        Err(Stall::Yield)
    }
}
