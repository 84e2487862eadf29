// SPDX-License-Identifier: GPL-2.0

//! Changes to lists.
//!
//! Only [`Editor::assign`], [`Editor::skip`], [`Editor::preserve`] and [`Editor::write_off`] change
//! what a volume reads or where from.
//! Splitting, merging, dropping a readerless entry and relabelling are invisible, so each is a
//! transaction of its own, and a stall between two of them leaves nothing to undo.

use super::{Entry, List, Place, Record, EXCEPTIONS};
use crate::engine::{
    format::Run,
    journal::{Buffer, Journal, Need},
    space::{Space, Stored},
    stall::{Stall, Step},
    versions::VersionTree,
    Chunk, Error, Label,
};

/// The longest range with a shared entry, which bounds the counts that one transaction changes.
pub(crate) const MAX_SHARED_CHUNKS: u64 = 64;

/// Everything that changing a list involves.
pub(crate) struct Editor<'a> {
    pub(crate) journal: &'a mut Journal,
    pub(crate) space: &'a mut Space,
    pub(crate) tree: &'a VersionTree,
    pub(crate) list: &'a mut List,
    /// For the other list of a merge.
    pub(crate) neighbour: &'a mut List,
    pub(crate) need: Need,
}

fn put(journal: &mut Journal, start: Chunk, chunks: u64, label: Label, place: Place) -> Step {
    let record = Record {
        start,
        chunks,
        label,
        place,
    };
    EXCEPTIONS.put(journal, Record::key(start, label), &record.value())
}

/// Removes an entry of `list`, and gives up its store chunks.
fn release(space: &mut Space, journal: &mut Journal, list: &List, entry: &Entry) -> Step {
    EXCEPTIONS.remove(journal, Record::key(list.start, entry.label))?;
    let chunks = list.chunks();
    match list.place_at(journal, entry, list.start)? {
        Place::Store(start) => space.free(journal, Run::new(start, chunks)),
        Place::Shared(start) => space.unrefer(journal, Run::new(start, chunks)),
        Place::Zeros | Place::Lost | Place::Unneeded => Ok(()),
    }
}

/// Takes up the store chunks of an entry that is about to join `list`. New ones get the checksums of
/// their `contents`, where those are in the engine's memory.
fn acquire(journal: &mut Journal, list: &List, place: Place, contents: Option<Buffer>) -> Step {
    let chunks = list.chunks();
    match place {
        Place::Store(start) => {
            let run = Run::new(start, chunks);
            Space::allocate(journal, run)?;
            Stored::of(journal, run).set_checksums(journal, contents)
        }
        Place::Shared(start) => Space::refer(journal, Run::new(start, chunks)),
        Place::Zeros | Place::Lost | Place::Unneeded => Ok(()),
    }
}

impl Editor<'_> {
    /// The longest range, which bounds the records of the free tree that one transaction changes.
    fn longest(&self) -> u64 {
        (self.journal.layout().limits.entries_per_page() as u64 * 256).min(u16::MAX.into())
    }

    pub(crate) fn load(&mut self, at: Chunk) -> Step {
        self.list.load(self.journal, self.tree, at)
    }

    /// Makes the loaded list, or gap, one that starts at `start` and has at most `most` chunks.
    fn isolate(&mut self, start: Chunk, most: u64) -> Step {
        let end = start + most.min(self.longest());
        if self.list.entries.is_empty() {
            self.list.may_touch = [self.list.clear_from == start, end >= self.list.end];
            (self.list.start, self.list.end) = (start, end.min(self.list.end));
            return Ok(());
        }

        self.list.may_touch = [true; 2];
        if self.list.start < start {
            self.split(start)?;
            let skipped = start - self.list.start;
            for entry in self.list.entries.iter_mut() {
                entry.place = entry.place.skip(skipped);
            }
            self.list.start = start;
        }
        if end < self.list.end {
            self.split(end)?;
            self.list.end = end;
        }
        Ok(())
    }

    fn split(&mut self, at: Chunk) -> Step {
        let list = &*self.list;
        self.journal.transact(self.need, |journal| {
            // By rising label if possible, which appends and so moves few bytes.
            list.entries.iter().rev().try_for_each(|entry| {
                let rest = list.place_at(journal, entry, at)?;
                let kept = at - list.start;
                put(journal, list.start, kept, entry.label, entry.place)?;
                put(journal, at, list.end - at, entry.label, rest)
            })
        })
    }

    /// Drops the loaded list's readerless entries, and counts the readers of the rest. Returns
    /// those of the origin.
    fn drop_unread(&mut self) -> Step<u16> {
        let origin_readers = self.list.count_readers(self.tree);
        for index in (0..self.list.entries.len()).rev() {
            let entry = self.list.entries[index];
            if entry.readers == 0 {
                let space = &mut *self.space;
                let list = &*self.list;
                space.transact(self.journal, Need::Freeing, |space, journal| {
                    release(space, journal, list, &entry)
                })?;
                self.list.entries.swap_remove(index);
            }
        }
        Ok(origin_readers)
    }

    /// Makes `leaf` read `place` for up to `most` chunks from `start`, and says for how many.
    pub(crate) fn assign(
        &mut self,
        leaf: Label,
        start: Chunk,
        most: u64,
        place: Place,
    ) -> Step<u64> {
        self.load(start)?;
        self.drop_unread()?;
        self.isolate(start, most)?;
        let read = self.list.lookup(self.tree, leaf);
        let replaced = read.filter(|entry| entry.readers == 1);
        self.add(leaf, place, replaced.copied())
    }

    /// Frees `leaf` of its need for up to `most` chunks from `start`, and says for how many.
    ///
    /// The entry goes as far up the tree as it can, and replaces the like entries below it. So a
    /// range that a row of snapshots all skip has one entry.
    pub(crate) fn skip(&mut self, leaf: Label, start: Chunk, most: u64) -> Step<u64> {
        let is_unneeded = |entry: &&Entry| entry.place == Place::Unneeded;
        self.load(start)?;
        let origin_readers = self.drop_unread()?;
        let read = self.list.lookup(self.tree, leaf);
        if read.filter(is_unneeded).is_some() {
            self.drop_repeats()?;
            return Ok(most.min(self.list.end - start));
        }
        self.isolate(start, most)?;
        self.list.count_readers(self.tree);
        let list = &*self.list;
        let mut like = list.entries.iter().filter(is_unneeded);
        let (label, replaced) = match list.lookup(self.tree, leaf) {
            Some(entry) if entry.readers == 1 => (entry.label, Some(entry)),
            None if origin_readers == 1 => {
                let outermost = like.clone().find(|entry| list.outer_of(entry).is_none());
                (self.label_of_all()?, outermost)
            }
            _ => return self.add(leaf, Place::Unneeded, None),
        };
        let may_repeat = like.any(|entry| replaced.is_none_or(|it| it.label != entry.label));
        let chunks = self.add(label, Place::Unneeded, replaced.copied())?;
        if may_repeat {
            self.load(start)?;
            self.drop_repeats()?;
        }
        Ok(chunks)
    }

    /// Drops the loaded list's unneeded entries whose readers would inherit another such.
    fn drop_repeats(&mut self) -> Step {
        self.list.count_readers(self.tree);
        let list = &*self.list;
        for entry in list.entries.iter() {
            let outer = list.outer_of(entry).map(|outer| outer.place);
            if (entry.place, outer) == (Place::Unneeded, Some(Place::Unneeded)) {
                (self.space).transact(self.journal, Need::Freeing, |space, journal| {
                    release(space, journal, list, entry)?;
                    list.stretch(entry.label).cut_out(journal)
                })?;
            }
        }
        Ok(())
    }

    /// Adds an entry to the loaded list, perhaps instead of another. Returns the list's length.
    fn add(&mut self, label: Label, place: Place, replaced: Option<Entry>) -> Step<u64> {
        let space = &mut *self.space;
        let list = &*self.list;
        list.stretch(label).note(self.journal, self.need, place)?;
        space.transact(self.journal, self.need, |space, journal| {
            // First, since the replaced entry may hold the only other reference to `place`.
            acquire(journal, list, place, None)?;
            replaced.map_or(Ok(()), |entry| release(space, journal, list, &entry))?;
            // Or each of a row of snapshots would keep all free space in the index.
            let is_lifted =
                |old: &Entry| old.label != label && [old.place, place] == [Place::Unneeded; 2];
            if let Some(old) = replaced.filter(is_lifted) {
                list.stretch(old.label).cut_out(journal)?;
            }
            put(journal, list.start, list.chunks(), label, place)?;
            Ok(list.chunks())
        })
    }

    /// Readies up to `most` chunks from `start` for [`Self::preserve`]. Says how many, and whether
    /// anybody reads the origin there.
    pub(crate) fn prepare_to_preserve(&mut self, start: Chunk, most: u64) -> Step<(u64, bool)> {
        self.load(start)?;
        let needed = self.drop_unread()? > 0;
        Ok((most.min(self.list.end - start), needed))
    }

    /// Hands the origin's readers at `start` over to a copy in `run`, which the commit will write.
    pub(crate) fn preserve(&mut self, start: Chunk, run: Run, contents: Buffer) -> Step {
        self.isolate(start, run.chunks)?;
        let (label, list) = (self.label_of_all()?, &*self.list);
        list.stretch(label)
            .note(self.journal, self.need, Place::Store(run.start))?;
        self.journal.transact(self.need, |journal| {
            // Hashing comes last, since a page that is missing makes it all start again.
            put(journal, start, run.chunks, label, Place::Store(run.start))?;
            let is_checked = Stored::get_checksums(journal);
            acquire(
                journal,
                list,
                Place::Store(run.start),
                is_checked.then_some(contents),
            )?;
            journal.vouch_for(run, is_checked.then_some(start), contents)
        })
    }

    /// Tells the origin's readers that its chunk `at` is lost.
    pub(crate) fn write_off(&mut self, at: Chunk) -> Step {
        if let (_, true) = self.prepare_to_preserve(at, 1)? {
            self.isolate(at, 1)?;
            self.add(self.label_of_all()?, Place::Lost, None)?;
        }
        Ok(())
    }

    /// The label whose entries every live leaf inherits.
    fn label_of_all(&self) -> Step<Label> {
        let label = self.tree.root().and_then(|root| self.tree.target(root));
        Ok(label.ok_or(Error::DamagedTable)?)
    }

    /// Has up to `most` chunks of the entry `label` at `start` counted, so that others can share
    /// them. Says how many.
    pub(crate) fn share(&mut self, label: Label, start: Chunk, most: u64) -> Step<u64> {
        self.load(start)?;
        let most = most.min(MAX_SHARED_CHUNKS).min(self.list.end - start);
        if let Some(Place::Store(_)) = self.list.labelled(label).map(|entry| entry.place) {
            self.isolate(start, most)?;
            let entry = self.list.labelled(label);
            let run = entry.and_then(|entry| entry.place.store_chunk());
            self.add(label, Place::Shared(run.ok_or(Error::DamagedList)?), None)?;
        }
        Ok(most)
    }

    /// Gives the entry `label` a place with the same data, shared or zeros, for up to `most` chunks
    /// from `start`. Says for how many.
    pub(crate) fn relocate(
        &mut self,
        label: Label,
        start: Chunk,
        most: u64,
        place: Place,
    ) -> Step<u64> {
        self.load(start)?;
        self.isolate(start, most)?;
        let replaced = *self.list.labelled(label).ok_or(Error::DamagedList)?;
        self.add(label, place, Some(replaced))
    }

    /// Rids the loaded list of readerless entries and retired labels. False if a label is left for
    /// want of a page, or of a sound index.
    pub(crate) fn normalise(&mut self) -> Step<bool> {
        self.drop_unread()?;
        let (list, mut complete) = (&*self.list, true);
        for entry in list.entries.iter() {
            let target = self.tree.target(entry.label).ok_or(Error::DamagedList)?;
            if target == entry.label {
                continue;
            }
            let noted = list
                .stretch(target)
                .note(self.journal, Need::Origin, entry.place);
            // Damage in the index must not keep the sweep from the lists that follow.
            if noted == Err(Stall::Failed(Error::DamagedPage)) {
                return Ok(false);
            }
            let relabelled = noted.and_then(|()| {
                self.journal.transact(Need::Origin, |journal| {
                    EXCEPTIONS.remove(journal, Record::key(list.start, entry.label))?;
                    put(journal, list.start, list.chunks(), target, entry.place)
                })
            });
            match relabelled {
                Err(Stall::Failed(Error::MetadataFull)) => complete = false,
                other => other?,
            }
        }
        Ok(complete)
    }

    /// Joins the lists on either side of `at`, if each entry of one goes on in the other.
    pub(crate) fn merge_at(&mut self, at: Chunk) -> Step {
        let Some(before) = at.0.checked_sub(1) else {
            return Ok(());
        };
        self.neighbour
            .load(self.journal, self.tree, Chunk(before))?;
        if self.neighbour.entries.is_empty() || self.neighbour.end != at {
            return Ok(());
        }
        self.load(at)?;
        let (left, right) = (&*self.neighbour, &*self.list);
        let chunks = right.end - left.start;
        let goes_on = |(left_entry, right_entry): (&Entry, &Entry)| {
            (left_entry.label, left_entry.place.skip(left.chunks()))
                == (right_entry.label, right_entry.place)
                && (chunks <= MAX_SHARED_CHUNKS || !matches!(left_entry.place, Place::Shared(_)))
        };
        if chunks > self.longest()
            || left.entries.len() != right.entries.len()
            || !left.entries.iter().zip(right.entries.iter()).all(goes_on)
        {
            return Ok(());
        }
        self.journal.transact(Need::Freeing, |journal| {
            left.entries.iter().try_for_each(|entry| {
                EXCEPTIONS.remove(journal, Record::key(at, entry.label))?;
                put(journal, left.start, chunks, entry.label, entry.place)
            })
        })
    }
}
