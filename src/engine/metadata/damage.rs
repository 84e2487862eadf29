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
    require,
    space::{Stored, CHECKSUMS_AT, REFERENCES},
    stall::{Stall, Step},
    versions::Snapshot,
    Chunk, Error, IoId, Label, StoreChunk, MAX_CHUNKS,
};

/// A damaged chunk has this key, plus its chunk times 2¹⁶, plus the low bits of its store chunk.
pub const DAMAGE_AT: u64 = 1 << 62;
pub(super) const MAX_SUSPECTS: usize = 32;
/// So many records for each page of the store take a sixteenth of the pages at most.
const RECORDS_PER_PAGE: u64 = 3;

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
        self.suspect(Kept { chunk, store }, 1);
        Err(Error::DataDamaged.into())
    }

    /// Succeeds once a read of `stored`, for the volumes' chunk `first` on, has. If the disk fails
    /// it, its chunks are looked at again in the background.
    pub(crate) fn await_stored(&mut self, read: IoId, first: Chunk, stored: Stored) -> Step {
        let outcome = self.io().outcome(read);
        if matches!(outcome, Err(Stall::Failed(_))) && Stored::have_checksums(&self.journal) {
            let [store, last] = [0, stored.blocks - 1].map(|it| stored.chunk_at(&self.journal, it));
            let chunk = first;
            self.suspect(Kept { chunk, store }, last - store + 1);
        }
        outcome
    }

    /// Has so many chunks read again in the background, and their records made or removed.
    fn suspect(&mut self, first: Kept, chunks: u64) {
        if self.suspects.room() > 0 && !self.suspects.contains(&(first, chunks)) {
            self.suspects.push((first, chunks));
        }
    }

    /// Fails if `leaf` reads a chunk that is known to be damaged, from `position` on. That may have
    /// been a passing fault, which the next try will then find gone.
    pub(crate) fn require_undamaged(&mut self, position: &mut u64, leaf: Label) -> Step {
        let Some(kept) = self.next_damage(position, Some(leaf))? else {
            return Ok(());
        };
        self.suspect(kept, 1);
        Err(Error::DataDamaged.into())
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
        // A disk that fails every read for a while must not fill the metadata, and so cost snapshots.
        let pages = self.journal.page_limit(Need::Origin);
        let has_room = self.new_damage < RECORDS_PER_PAGE * u64::from(pages)
            && self.journal.pages_left(Need::Origin) > pages / 16;
        require(has_room, Error::MetadataFull)?;
        (self.journal).transact(Need::Origin, |it| REFERENCES.put(it, kept.key(), &value))?;
        self.new_damage += 1;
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
        let value = self.damage_value(kept.store)?;
        if REFERENCES.get(&mut self.journal, kept.key())? == Some(value) {
            self.remove_damage(kept.key())?;
        }
        Ok(())
    }

    fn remove_damage(&mut self, key: u64) -> Step {
        (self.journal).transact(Need::Freeing, |it| REFERENCES.remove(it, key))?;
        self.new_damage = self.new_damage.saturating_sub(1);
        Ok(())
    }

    fn reads(&self, leaf: Label, entry: &Entry) -> bool {
        self.entry_for(leaf).map(|it| it.label) == Some(entry.label)
    }

    /// The next record from `position` on, which is left at it, and the entry that has its data.
    fn damage_at(&mut self, position: &mut u64) -> Step<Option<(Kept, Option<Entry>)>> {
        let record =
            REFERENCES.first_from(&mut self.journal, DAMAGE_AT.saturating_add(*position))?;
        let Some((key @ DAMAGE_AT..CHECKSUMS_AT, value)) = record else {
            return Ok(None);
        };
        *position = (*position).max(key - DAMAGE_AT);
        let kept = Kept {
            chunk: Chunk(*position >> 16).min(Chunk(MAX_CHUNKS - 1)),
            store: StoreChunk(Reader::new(&value).u64().unwrap_or_default()),
        };
        let entry = self.entry_with(kept)?;
        let counts = entry.is_some() && self.damage_value(kept.store)? == value;
        Ok(Some((kept, entry.filter(|_| counts))))
    }

    /// The next damaged chunk from `position` on that `leaf` reads, or else anybody. The position
    /// is left at its record.
    pub(crate) fn next_damage(
        &mut self,
        position: &mut u64,
        leaf: Option<Label>,
    ) -> Step<Option<Kept>> {
        for _ in 0..64 {
            let Some((kept, entry)) = self.damage_at(position)? else {
                return Ok(None);
            };
            if entry.is_some_and(|it| leaf.is_none_or(|leaf| self.reads(leaf, &it))) {
                return Ok(Some(kept));
            }
            *position += 1;
        }
        Err(Stall::Yield)
    }

    /// Looks at the next record from `position` on, and leaves that there. Returns its chunk if the
    /// record still counts, and otherwise removes it; none at the end.
    pub(crate) fn review_damage(&mut self, position: &mut u64) -> Step<Option<Option<Kept>>> {
        let Some((kept, entry)) = self.damage_at(position)? else {
            return Ok(None);
        };
        if entry.is_none() {
            self.remove_damage(DAMAGE_AT + *position)?;
        }
        Ok(Some(entry.map(|_| kept)))
    }
}
