// SPDX-License-Identifier: GPL-2.0

//! The index: for each label, the ranges of chunks in which it may have entries.
//!
//! It names every chunk of every entry, and may name more. So a range is noted before its entry is
//! added, in a transaction of its own; lists split and merge without it; and a range is forgotten
//! only when its label has no entry left there. No read of a volume depends on it.

use super::Place;
use crate::engine::{
    btree::Tree,
    format::TreeId,
    journal::{Journal, Need},
    stall::Step,
    Chunk, Label,
};

/// Every [`Stretch`], in the order of its label and then of its start. Those of a label do not overlap.
pub const INDEX: Tree<4> = Tree(TreeId::Index);
/// Lost entries are noted under this label too, since a diff reports them whoever inherits them.
pub const LOST: Label = Label(u16::MAX);

const CHUNK_BITS: u32 = 48;
const LAST_CHUNK: Chunk = Chunk((1 << CHUNK_BITS) - 1);
const LONGEST: u64 = u32::MAX as u64;

/// The last quarter of the metadata is left to the entries: stretches then grow, however far.
fn is_scarce(journal: &Journal) -> bool {
    journal.pages_left(Need::Origin) < journal.page_limit(Need::Origin) / 4
}

/// A record of the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Stretch {
    pub label: Label,
    pub start: Chunk,
    pub end: Chunk,
}

impl Stretch {
    /// The key of a stretch.
    pub fn key(label: Label, start: Chunk) -> u64 {
        (u64::from(label.0) << CHUNK_BITS) | start.0
    }

    /// The stretch's value in the tree.
    pub fn value(&self) -> [u8; 4] {
        ((self.end - self.start) as u32).to_le_bytes()
    }

    /// Decodes a record of the index.
    pub fn decode(key: u64, value: [u8; 4]) -> Self {
        let start = Chunk(key & LAST_CHUNK.0);
        Self {
            label: Label((key >> CHUNK_BITS) as u16),
            start,
            end: start + u32::from_le_bytes(value).into(),
        }
    }

    /// The labels under which an entry is noted.
    pub fn labels_for(label: Label, place: Place) -> impl Iterator<Item = Label> {
        let lost = (place == Place::Lost).then_some(LOST);
        core::iter::once(label).chain(lost)
    }

    fn of(label: Label, record: Option<(u64, [u8; 4])>) -> Option<Self> {
        let stretch = record.map(|(key, value)| Self::decode(key, value));
        stretch.filter(|stretch| stretch.label == label)
    }

    /// The label's last stretch that starts at or before `at`.
    pub(crate) fn last_until(journal: &mut Journal, label: Label, at: Chunk) -> Step<Option<Self>> {
        let record = INDEX.last_until(journal, Self::key(label, at))?;
        Ok(Self::of(label, record))
    }

    /// The label's first stretch that starts at or after `at`.
    pub(crate) fn first_from(journal: &mut Journal, label: Label, at: Chunk) -> Step<Option<Self>> {
        let record = INDEX.first_from(journal, Self::key(label, at))?;
        Ok(Self::of(label, record))
    }

    /// Has the index, if the store has one, name these chunks for an entry with this place.
    pub(crate) fn note(self, journal: &mut Journal, need: Need, place: Place) -> Step {
        if !journal.disk.has_index() {
            return Ok(());
        }
        Self::labels_for(self.label, place)
            .try_for_each(|label| Self { label, ..self }.cover(journal, need, place))
    }

    /// Fills the gaps between the label's stretches from the end down, so that none has to go.
    fn cover(mut self, journal: &mut Journal, need: Need, place: Place) -> Step {
        let is_scarce = is_scarce(journal);
        let reach = match place {
            _ if is_scarce => LONGEST,
            // These move from label to label, and must be cut out again without a remainder.
            Place::Unneeded => 0,
            // So near, their lists are likely to be in one leaf anyway.
            _ => journal.layout().limits.entries_per_page() as u64 / 16,
        };
        while self.start < self.end {
            let start = match Self::last_until(journal, self.label, Chunk(self.end.0 - 1))? {
                Some(last) if last.end >= self.end => {
                    self.end = last.start;
                    continue;
                }
                Some(last)
                    if last.end + reach >= self.start && self.end - last.start <= LONGEST =>
                {
                    last.start
                }
                Some(last) => self.start.max(last.end),
                None if is_scarce => Chunk(self.end.0.saturating_sub(LONGEST)),
                None => self.start,
            };
            journal.transact(need, |journal| Self { start, ..self }.put(journal))?;
            self.end = start;
        }
        Ok(())
    }

    /// Takes these chunks out of the stretch that has their start, inside the transaction that
    /// removes their entry.
    pub(crate) fn cut_out(self, journal: &mut Journal) -> Step {
        let around = Self::last_until(journal, self.label, self.start)?;
        let Some(around) = around.filter(|it| it.end > self.start && !is_scarce(journal)) else {
            return Ok(());
        };
        INDEX.remove(journal, Self::key(self.label, around.start))?;
        let rests = [(around.start, self.start), (self.end, around.end)];
        let mut rests = rests.into_iter().filter(|(start, end)| start < end);
        rests.try_for_each(|(start, end)| Self { start, end, ..self }.put(journal))
    }

    fn put(self, journal: &mut Journal) -> Step {
        INDEX.put(journal, Self::key(self.label, self.start), &self.value())
    }

    /// Removes a stretch of a label that has no entries. False if there was none left.
    pub(crate) fn forget_one(journal: &mut Journal, label: Label) -> Step<bool> {
        let Some(last) = Self::last_until(journal, label, LAST_CHUNK)? else {
            return Ok(false);
        };
        let key = Self::key(label, last.start);
        journal.transact(Need::Freeing, |journal| INDEX.remove(journal, key))?;
        Ok(true)
    }
}
