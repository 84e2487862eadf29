// SPDX-License-Identifier: GPL-2.0

//! Questions that one scan of the lists answers. A scan holds nothing between slices, so I/O and
//! commands go on beside it, and it can be dropped at any point.

use super::Context;
use crate::{
    engine::{
        background::Revert,
        exceptions::{Place, Record},
        format::Run,
        memory::Allocator,
        metadata::{Metadata, Moment, Tour},
        space::Space,
        stall::{until, Stall, Step},
        versions::{VersionTree, MAX_LABELS, MAX_LEAVES},
        ChangedRange, Chunk, Command, EntryAt, EntryInfo, Error, Handle, Label, Reply, Result, Row,
        Sector, Source, Tag, MAX_CHUNKS,
    },
    host::Array,
};

pub(super) const LISTS_PER_TURN: usize = 128;
/// A leaf weighs its slot's number, plus this if it is doomed. So the weight of an entry's readers
/// names a sole reader, and counts the doomed ones.
const DOOMED: u64 = 1 << 32;

/// How far a scan has come.
pub(super) struct Scan {
    /// A chunk, or for a diff a sector, or for entries a key.
    cursor: u64,
    /// Only for those that need no more than some labels' lists.
    tour: Option<Tour>,
    count: u64,
    /// A revert has got to this position among the records of damage.
    damage_seen: u64,
    /// A changed range that the next may yet continue, and whether it is unneeded.
    open_row: Option<(ChangedRange, bool)>,
    /// The weight below each node, and the generation of the snapshots that it is for.
    sums: Array<u64>,
    weighed_at: Option<u64>,
    /// Exclusive chunks by slot, and when counting began.
    totals: Array<u64>,
    began: Option<Moment>,
}

impl Scan {
    pub(super) fn new(command: &Command<'_>) -> Result<Self> {
        let weighs = matches!(
            command,
            Command::Account | Command::Predict(_) | Command::Entries { .. }
        );
        let accounts = matches!(command, Command::Account);
        let tours = matches!(command, Command::Diff { .. } | Command::Revert(_));
        Ok(Self {
            cursor: match *command {
                Command::Diff { from, .. } => from.0,
                Command::Entries { from, .. } | Command::Damage { from, .. } => from,
                _ => 0,
            },
            tour: tours
                .then(|| Tour::new(&mut Allocator::default()))
                .transpose()?,
            count: 0,
            damage_seen: 0,
            open_row: None,
            sums: Array::new(if weighs { MAX_LABELS } else { 0 }, |_| 0)?,
            weighed_at: None,
            totals: Array::new(if accounts { MAX_LEAVES } else { 0 }, |_| 0)?,
            began: None,
        })
    }

    fn load_list(
        &mut self,
        meta: &mut Metadata,
        at: Chunk,
        wanted: impl Fn(&VersionTree, Label) -> bool,
    ) -> Step<Chunk> {
        match &mut self.tour {
            Some(tour) => tour.load_list(meta, at, wanted),
            None => meta.scan_list(at),
        }
    }

    /// Hands the open row over; if it is refused, says where to go on.
    fn close_row(&mut self, rows: &mut dyn FnMut(Row) -> bool) -> Option<Reply> {
        let (range, is_unneeded) = self.open_row.take()?;
        let row = match is_unneeded {
            true => Row::Unneeded(range),
            false => Row::Changed(range),
        };
        (!rows(row)).then_some(Reply::More(range.start.0))
    }
}

/// A volume as a diff sees it.
#[derive(Clone, Copy)]
struct Side {
    /// The leaf that it reads within `leaf_range`; elsewhere it reads the origin device.
    leaf: Option<Label>,
    leaf_range: (Chunk, Chunk),
    sectors: u64,
    is_origin: bool,
}

impl Side {
    fn new(meta: &Metadata, revert: Option<&Revert>, source: Source) -> Result<Side> {
        meta.check_snapshots()?;
        let mut side = Side {
            leaf: None,
            leaf_range: (Chunk(0), Chunk(MAX_CHUNKS)),
            sectors: meta.journal.disk.origin_sectors,
            is_origin: source == Source::Origin,
        };
        if let Source::Snapshot(tag) = source {
            let (handle, snapshot) = meta.users_snapshot(tag)?;
            (side.leaf, side.sectors) = (Some(meta.versions.leaf(handle)?), snapshot.sectors);
        } else if let Some(revert) = revert {
            // The clone goes a moment before the revert ends, when the device is whole.
            side.leaf = meta.versions.leaf(revert.clone_handle()).ok();
            side.leaf_range = revert.remaining();
        }
        Ok(side)
    }

    /// An entry with this label can set the side apart from the other.
    fn may_differ(self, other: Option<Side>, tree: &VersionTree, label: Label) -> bool {
        let sides = [Some(self), other];
        // An origin that is being reverted reads its clone only in places.
        let reverts = sides
            .iter()
            .flatten()
            .any(|it| it.is_origin && it.leaf.is_some());
        let [one, other] = sides.map(|side| tree.inherits(side.and_then(|it| it.leaf), label));
        one != other || (one && reverts)
    }

    /// Where a side has a chunk of the loaded list. Brings `end` back to where its rule changes.
    fn place(self, meta: &Metadata, chunk: Chunk, end: &mut Sector) -> Result<Option<Place>> {
        let (first, last) = self.leaf_range;
        if let Some(border) = [first, last].into_iter().find(|&border| border > chunk) {
            *end = (*end).min(meta.chunk_size().start_of(border));
        }
        let cover = meta.cover_of(chunk);
        let reads_leaf = (first..last).contains(&chunk) && !(self.is_origin && cover.is_some());
        self.leaf
            .filter(|_| reads_leaf)
            .map_or(Ok(cover), |leaf| meta.place_for(leaf, chunk))
    }
}

impl Scan {
    pub(super) fn diff(
        &mut self,
        cx: &mut Context<'_>,
        old: Option<Source>,
        new: Source,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Step<Reply> {
        let meta = &mut *cx.meta;
        let revert = cx.background.revert.as_ref();
        let old = old.map(|old| Side::new(meta, revert, old)).transpose()?;
        let new = Side::new(meta, revert, new)?;
        let chunk_size = meta.chunk_size();
        for _ in 0..LISTS_PER_TURN {
            if self.cursor >= new.sectors {
                return Ok(self.close_row(rows).unwrap_or(Reply::Done));
            }
            let at = Sector(self.cursor);
            let chunk = chunk_size.chunk_of(at);
            if old.is_some_and(|old| at.0 >= old.sectors) {
                // From here on, what both inherit counts too.
                self.tour = None;
            }
            let list_end = self.load_list(meta, chunk, |tree, it| new.may_differ(old, tree, it))?;
            let list_end = chunk_size.start_of(list_end);
            let mut end = list_end.min(Sector(new.sectors));
            let is = new.place(meta, chunk, &mut end)?;
            let differs = match old {
                None => is != Some(Place::Zeros),
                Some(old) if at.0 >= old.sectors => true,
                Some(old) => {
                    end = end.min(Sector(old.sectors));
                    old.place(meta, chunk, &mut end)? != is || is == Some(Place::Lost)
                }
            };
            let range = ChangedRange {
                start: at,
                sectors: end - at,
                zero: is.is_some_and(Place::is_blank),
            };
            let is_unneeded = is == Some(Place::Unneeded);
            match &mut self.open_row {
                Some((open, was_unneeded))
                    if differs && (open.zero, *was_unneeded) == (range.zero, is_unneeded) =>
                {
                    open.sectors += range.sectors
                }
                _ => {
                    if let Some(more) = self.close_row(rows) {
                        return Ok(more);
                    }
                    self.open_row = differs.then_some((range, is_unneeded));
                }
            }
            self.cursor = end.0;
        }
        Err(Stall::Yield)
    }

    /// Gives `visit` the lists from the scan's cursor up to `end`, each with its chunks in that
    /// range. A scan with a tour may leave out those of which `leaf` inherits nothing.
    fn scan_lists(
        &mut self,
        meta: &mut Metadata,
        end: Chunk,
        leaf: Option<Label>,
        mut visit: impl FnMut(&mut Metadata, &mut Self, u64) -> Result,
    ) -> Step {
        for _ in 0..LISTS_PER_TURN {
            if self.cursor >= end.0 {
                return Ok(());
            }
            let next =
                self.load_list(meta, Chunk(self.cursor), |tree, it| tree.inherits(leaf, it))?;
            let next = next.min(end);
            if !meta.list.entries.is_empty() {
                visit(meta, self, next.0 - self.cursor)?;
            }
            self.cursor = next.0;
        }
        Err(Stall::Yield)
    }

    fn weigh_snapshots(&mut self, meta: &mut Metadata, doomed: &[Tag]) {
        if self.weighed_at == Some(meta.versions.generation) {
            return;
        }
        meta.versions.weigh(&mut self.sums, |handle, snapshot| {
            let is_doomed = doomed.contains(&snapshot.tag);
            u64::from(handle.0) + if is_doomed { DOOMED } else { 0 }
        });
        self.weighed_at = Some(meta.versions.generation);
    }

    /// Gives `visit` the readers' count and weight, and the length, of each entry with its own chunks.
    fn scan_owned(
        &mut self,
        meta: &mut Metadata,
        doomed: &[Tag],
        visit: impl Fn(&mut Self, u16, u64, u64),
    ) -> Step {
        self.weigh_snapshots(meta, doomed);
        self.scan_lists(meta, Chunk(MAX_CHUNKS), None, |meta, scan, chunks| {
            meta.list.count_readers(&meta.versions.tree);
            meta.list.weigh(&scan.sums);
            for entry in meta.list.entries.iter() {
                if let Place::Store(_) = entry.place {
                    visit(scan, entry.readers, entry.weight, chunks);
                }
            }
            Ok(())
        })
    }

    /// Readies a scan that has been accounting to do so again.
    pub(super) fn rewind(&mut self) {
        (self.cursor, self.began) = (0, None);
        self.totals.fill(0);
    }

    pub(super) fn account(&mut self, meta: &mut Metadata) -> Step<Reply> {
        let began = *self.began.get_or_insert(meta.moment());
        self.scan_owned(meta, &[], |scan, readers, slot, chunks| {
            if readers == 1 {
                scan.totals[slot as usize] += chunks;
            }
        })?;
        for (handle, &total) in (0..).map(Handle).zip(self.totals.iter()) {
            // A newer snapshot has taken over its slot, and none of its count.
            let slot = meta.versions.slot_mut(handle).ok();
            if let Some(slot) = slot.filter(|slot| slot.snapshot.serial <= began.serial) {
                slot.exclusive_chunks = total;
            }
        }
        meta.counted = Some(began);
        Ok(Reply::Done)
    }

    pub(super) fn predict(&mut self, meta: &mut Metadata, tags: &[Tag]) -> Step<Reply> {
        if self.weighed_at.is_none() {
            tags.iter()
                .try_for_each(|&tag| meta.users_snapshot(tag).map(drop))?;
        }
        self.scan_owned(meta, tags, |scan, readers, weight, chunks| {
            if readers > 0 && weight / DOOMED == readers.into() {
                scan.count += chunks;
            }
        })?;
        Ok(Reply::Count(self.count))
    }

    /// The chunks of the origin that a revert to this snapshot would have to preserve.
    pub(super) fn cost_of_revert(&mut self, meta: &mut Metadata, tag: Tag) -> Step<u64> {
        let (handle, snapshot) = meta.users_snapshot(tag)?;
        let leaf = meta.versions.leaf(handle)?;
        let end = meta.chunk_size().chunk_after(Sector(snapshot.sectors));
        meta.require_undamaged(&mut self.damage_seen, leaf)?;
        self.scan_lists(meta, end, Some(leaf), |meta, scan, chunks| {
            let tree = &meta.versions.tree;
            match meta.entry_for(leaf).map(|entry| entry.place) {
                _ if meta.reserved.at(Chunk(scan.cursor)).0 => {}
                Some(Place::Unneeded) => {}
                Some(Place::Lost) => return Err(Error::DataLost),
                Some(_) if meta.list.origin_has_readers(tree) => scan.count += chunks,
                _ => {}
            }
            Ok(())
        })?;
        Ok(self.count)
    }

    /// The origin has damage only where a revert's clone stands in for it.
    pub(super) fn damage(
        &mut self,
        cx: &mut Context<'_>,
        volume: Option<Source>,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Step<Reply> {
        let (size, meta) = (cx.meta.chunk_size(), &mut *cx.meta);
        let side = volume
            .map(|it| Side::new(meta, cx.background.revert.as_ref(), it))
            .transpose()?;
        if side.is_some_and(|side| side.leaf.is_none()) {
            return Ok(Reply::Done);
        }
        // Whoever has just had an error should find it here.
        until(!cx.background.is_confirming_damage(meta))?;
        for _ in 0..LISTS_PER_TURN {
            let Some(kept) = meta.next_damage(&mut self.cursor, side.and_then(|it| it.leaf))?
            else {
                return Ok(Reply::Done);
            };
            let range = ChangedRange {
                start: size.start_of(kept.chunk),
                sectors: size.sectors(),
                zero: false,
            };
            if !rows(Row::Changed(range)) {
                return Ok(Reply::More(self.cursor));
            }
            self.cursor += 1;
        }
        Err(Stall::Yield)
    }

    /// The cursor is a key of the exception tree. It goes through a range in parts within which
    /// every shared entry has one count, and through each part by rising label.
    pub(super) fn entries(
        &mut self,
        meta: &mut Metadata,
        shared_only: bool,
        doomed: &[Tag],
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Step<Reply> {
        if shared_only && !Space::shares_any(&mut meta.journal)? {
            return Ok(Reply::Done);
        }
        self.weigh_snapshots(meta, doomed);
        for _ in 0..LISTS_PER_TURN {
            let chunk = Record::start_of(self.cursor);
            if chunk.0 >= MAX_CHUNKS {
                return Ok(Reply::Done);
            }
            meta.scan_list(chunk)?;
            meta.list.count_readers(&meta.versions.tree);
            meta.list.weigh(&self.sums);
            meta.list.sort_by_label();
            let mut chunks = meta.list.end - chunk;
            for entry in meta.list.entries.iter() {
                if let Place::Shared(start) = meta.list.place_at(&meta.journal, entry, chunk)? {
                    (_, chunks) = Space::references(&mut meta.journal, Run::new(start, chunks))?;
                }
            }
            for entry in meta.list.entries.iter().filter(|entry| entry.readers > 0) {
                let label = entry.label;
                let key = Record::key(chunk, label);
                let (store, references) = match entry.place.skip(chunk - meta.list.start) {
                    _ if key < self.cursor => continue,
                    Place::Shared(start) => {
                        let (count, _) = Space::references(&mut meta.journal, Run::new(start, 1))?;
                        (start, count)
                    }
                    Place::Store(start) if !shared_only => (start, 0),
                    _ => continue,
                };
                let owner = meta.versions.snapshot(Handle(entry.weight as u16)).ok();
                let info = EntryInfo {
                    at: EntryAt { chunk, label },
                    chunks,
                    store,
                    references,
                    owner: owner.filter(|_| entry.readers == 1).map(|it| it.tag),
                    doomed: entry.weight / DOOMED == entry.readers.into(),
                };
                if !rows(Row::Entry(info)) {
                    return Ok(Reply::More(key));
                }
                self.cursor = key + 1;
            }
            self.cursor = Record::key(chunk + chunks, Label(0));
        }
        Err(Stall::Yield)
    }
}
