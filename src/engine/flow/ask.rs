// SPDX-License-Identifier: GPL-2.0

//! Questions that one scan of the lists answers. A scan holds nothing between slices, so I/O and
//! commands go on beside it, and it can be dropped at any point.

use super::Engine;
use crate::{
    engine::{
        exceptions::{Place, Record},
        format::{Run, TreeId},
        space::Space,
        stall::{Stall, Step},
        versions::{MAX_LABELS, MAX_LEAVES},
        ChangedRange, Chunk, Command, EntryAt, EntryInfo, Error, Handle, Label, Reply, Result, Row,
        Sector, Source, Tag, MAX_CHUNKS,
    },
    host::Array,
};

const LISTS_PER_TURN: usize = 128;
/// A leaf weighs its slot's number, plus this if it is doomed. So the weight of an entry's readers
/// names a sole reader, and counts the doomed ones.
const DOOMED: u64 = 1 << 32;

/// How far a scan has come.
pub(super) struct Scan {
    /// A chunk, or for a diff a sector, or for entries a key.
    cursor: u64,
    count: u64,
    /// A changed range that the next may yet continue.
    open_row: Option<ChangedRange>,
    /// The weight below each node, and the generation of the table that it is for.
    sums: Array<u64>,
    weighed_at: Option<u64>,
    /// Exclusive chunks by slot, and the latest serial when counting began.
    totals: Array<u64>,
    serial: Option<u64>,
}

impl Scan {
    pub(super) fn new(command: &Command<'_>) -> Result<Self> {
        let weighs = matches!(
            command,
            Command::Account | Command::Predict(_) | Command::Entries { .. }
        );
        let accounts = matches!(command, Command::Account);
        Ok(Self {
            cursor: match *command {
                Command::Diff { from, .. } => from.0,
                Command::Entries { from, .. } => from,
                _ => 0,
            },
            count: 0,
            open_row: None,
            sums: Array::new(if weighs { MAX_LABELS } else { 0 }, |_| 0)?,
            weighed_at: None,
            totals: Array::new(if accounts { MAX_LEAVES } else { 0 }, |_| 0)?,
            serial: None,
        })
    }

    /// Hands the open row over; if it is refused, says where to go on.
    fn close_row(&mut self, rows: &mut dyn FnMut(Row) -> bool) -> Option<Reply> {
        let range = self.open_row.take()?;
        (!rows(Row::Changed(range))).then_some(Reply::More(range.start.0))
    }
}

/// A volume as a diff sees it.
#[derive(Clone, Copy)]
struct Side {
    /// The leaf that it reads within `leaf_range`; elsewhere it reads the origin device.
    leaf: Option<Label>,
    leaf_range: (Chunk, Chunk),
    sectors: u64,
}

impl Engine {
    fn side(&self, source: Source) -> Result<Side> {
        self.loss.check_snapshots()?;
        let everywhere = (Chunk(0), Chunk(MAX_CHUNKS));
        let sectors = self.journal.disk.origin_sectors;
        Ok(match (source, &self.revert) {
            (Source::Origin, None) => Side {
                leaf: None,
                leaf_range: everywhere,
                sectors,
            },
            (Source::Origin, Some(revert)) => Side {
                // The clone goes a moment before the revert ends, when the device is whole.
                leaf: self.versions.leaf(revert.clone).ok(),
                leaf_range: (revert.cursor, revert.end),
                sectors,
            },
            (Source::Snapshot(tag), _) => {
                let (handle, snapshot) = self.users_snapshot(tag)?;
                Side {
                    leaf: Some(self.versions.leaf(handle)?),
                    leaf_range: everywhere,
                    sectors: snapshot.sectors,
                }
            }
        })
    }

    /// Where a side has a chunk of the loaded list. Brings `end` back to where its rule changes.
    fn place_on(&self, side: Side, chunk: Chunk, end: &mut Sector) -> Result<Option<Place>> {
        let (first, last) = side.leaf_range;
        if let Some(border) = [first, last].into_iter().find(|&border| border > chunk) {
            *end = (*end).min(self.chunk_size().start_of(border));
        }
        let leaf = side.leaf.filter(|_| (first..last).contains(&chunk));
        leaf.map_or(Ok(None), |leaf| self.place_for(leaf, chunk))
    }

    pub(super) fn diff(
        &mut self,
        scan: &mut Scan,
        old: Option<Source>,
        new: Source,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Step<Reply> {
        let (old, new) = (old.map(|old| self.side(old)).transpose()?, self.side(new)?);
        let chunk_size = self.chunk_size();
        for _ in 0..LISTS_PER_TURN {
            if scan.cursor >= new.sectors {
                return Ok(scan.close_row(rows).unwrap_or(Reply::Done));
            }
            let at = Sector(scan.cursor);
            let chunk = chunk_size.chunk_of(at);
            self.load_list(chunk)?;
            let mut end = chunk_size.start_of(self.list.end).min(Sector(new.sectors));
            let is = self.place_on(new, chunk, &mut end)?;
            let differs = match old {
                None => is != Some(Place::Zeros),
                Some(old) if at.0 >= old.sectors => true,
                Some(old) => {
                    end = end.min(Sector(old.sectors));
                    self.place_on(old, chunk, &mut end)? != is || is == Some(Place::Lost)
                }
            };
            let range = ChangedRange {
                start: at,
                sectors: end - at,
                zero: is == Some(Place::Zeros),
            };
            match &mut scan.open_row {
                Some(open) if differs && open.zero == range.zero => open.sectors += range.sectors,
                _ => {
                    if let Some(more) = scan.close_row(rows) {
                        return Ok(more);
                    }
                    scan.open_row = differs.then_some(range);
                }
            }
            scan.cursor = end.0;
        }
        Err(Stall::Yield)
    }

    /// Gives `visit` each list from the scan's cursor up to `end`, with its chunks in that range.
    fn scan_lists(
        &mut self,
        scan: &mut Scan,
        end: Chunk,
        mut visit: impl FnMut(&mut Self, &mut Scan, u64) -> Result,
    ) -> Step {
        for _ in 0..LISTS_PER_TURN {
            if scan.cursor >= end.0 {
                return Ok(());
            }
            self.load_list(Chunk(scan.cursor))?;
            let next = self.list.end.min(end);
            if !self.list.entries.is_empty() {
                visit(self, scan, next.0 - scan.cursor)?;
            }
            scan.cursor = next.0;
        }
        Err(Stall::Yield)
    }

    fn weigh_table(&self, scan: &mut Scan, doomed: &[Tag]) {
        if scan.weighed_at == Some(self.versions.generation) {
            return;
        }
        self.versions.weigh(&mut scan.sums, |handle, snapshot| {
            u64::from(handle.0)
                + if doomed.contains(&snapshot.tag) {
                    DOOMED
                } else {
                    0
                }
        });
        scan.weighed_at = Some(self.versions.generation);
    }

    /// Gives `visit` the readers' count and weight, and the length, of each entry with its own chunks.
    fn scan_owned(
        &mut self,
        scan: &mut Scan,
        doomed: &[Tag],
        visit: impl Fn(&mut Scan, u16, u64, u64),
    ) -> Step {
        self.weigh_table(scan, doomed);
        self.scan_lists(scan, Chunk(MAX_CHUNKS), |engine, scan, chunks| {
            engine.list.count_readers(&engine.versions.tree);
            engine.list.weigh(&scan.sums);
            for entry in engine
                .list
                .entries
                .iter()
                .filter(|entry| matches!(entry.place, Place::Store(_)))
            {
                visit(scan, entry.readers, entry.weight, chunks);
            }
            Ok(())
        })
    }

    pub(super) fn account(&mut self, scan: &mut Scan) -> Step<Reply> {
        let serial = *scan.serial.get_or_insert(self.journal.summary.serial);
        self.scan_owned(scan, &[], |scan, readers, slot, chunks| {
            if readers == 1 {
                scan.totals[slot as usize] += chunks;
            }
        })?;
        for (handle, &total) in (0..).map(Handle).zip(scan.totals.iter()) {
            // A newer snapshot has taken over its slot, and none of its count.
            if let Some(slot) = self
                .versions
                .slot_mut(handle)
                .ok()
                .filter(|slot| slot.snapshot.serial <= serial)
            {
                slot.exclusive_chunks = total;
            }
        }
        Ok(Reply::Done)
    }

    pub(super) fn predict(&mut self, scan: &mut Scan, tags: &[Tag]) -> Step<Reply> {
        if scan.weighed_at.is_none() {
            tags.iter()
                .try_for_each(|&tag| self.users_snapshot(tag).map(drop))?;
        }
        self.scan_owned(scan, tags, |scan, readers, weight, chunks| {
            if readers > 0 && weight / DOOMED == readers.into() {
                scan.count += chunks;
            }
        })?;
        Ok(Reply::Count(scan.count))
    }

    /// The chunks of the origin that a revert to this snapshot would have to preserve.
    pub(super) fn cost_of_revert(&mut self, scan: &mut Scan, tag: Tag) -> Step<u64> {
        let (handle, snapshot) = self.users_snapshot(tag)?;
        let leaf = self.versions.leaf(handle)?;
        let end = self.chunk_size().chunk_after(Sector(snapshot.sectors));
        self.scan_lists(scan, end, |engine, scan, chunks| {
            let tree = &engine.versions.tree;
            match engine.list.lookup(tree, leaf).map(|entry| entry.place) {
                Some(Place::Lost) => return Err(Error::DataLost),
                Some(_) if engine.list.origin_has_readers(tree) => scan.count += chunks,
                _ => {}
            }
            Ok(())
        })?;
        Ok(scan.count)
    }

    /// The cursor is a key of the exception tree. It goes through a range in parts within which
    /// every shared entry has one count, and through each part by rising label.
    pub(super) fn entries(
        &mut self,
        scan: &mut Scan,
        shared_only: bool,
        doomed: &[Tag],
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Step<Reply> {
        if shared_only && self.journal.summary.roots[TreeId::References as usize].is_none() {
            return Ok(Reply::Done);
        }
        self.weigh_table(scan, doomed);
        for _ in 0..LISTS_PER_TURN {
            let chunk = Record::start_of(scan.cursor);
            if chunk.0 >= MAX_CHUNKS {
                return Ok(Reply::Done);
            }
            self.load_list(chunk)?;
            self.list.count_readers(&self.versions.tree);
            self.list.weigh(&scan.sums);
            self.list.sort_by_label();
            let mut chunks = self.list.end - chunk;
            for entry in self.list.entries.iter() {
                if let Place::Shared(start) = self.list.place_at(&self.journal, entry, chunk)? {
                    (_, chunks) = Space::references(&mut self.journal, Run { start, chunks })?;
                }
            }
            for entry in self.list.entries.iter().filter(|entry| entry.readers > 0) {
                let key = Record::key(chunk, entry.label);
                let (store, references) = match entry.place.skip(chunk - self.list.start) {
                    _ if key < scan.cursor => continue,
                    Place::Shared(start) => (
                        start,
                        Space::references(&mut self.journal, Run { start, chunks: 1 })?.0,
                    ),
                    Place::Store(start) if !shared_only => (start, 0),
                    _ => continue,
                };
                let owner = Handle(entry.weight as u16);
                let info = EntryInfo {
                    at: EntryAt {
                        chunk,
                        label: entry.label,
                    },
                    chunks,
                    store,
                    references,
                    owner: self
                        .versions
                        .snapshot(owner)
                        .ok()
                        .filter(|_| entry.readers == 1)
                        .map(|it| it.tag),
                    doomed: entry.weight / DOOMED == entry.readers.into(),
                };
                if !rows(Row::Entry(info)) {
                    return Ok(Reply::More(key));
                }
                scan.cursor = key + 1;
            }
            scan.cursor = Record::key(chunk + chunks, Label(0));
        }
        Err(Stall::Yield)
    }
}
