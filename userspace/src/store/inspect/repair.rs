// SPDX-License-Identifier: GPL-2.0

//! Replaces a damaged store's metadata with what a check found trustworthy.
//!
//! First both superblocks are made to hold the old state. The new pages go into the free part of
//! its log, are flushed, and are checked like any others. Only then are the superblocks written
//! again. A power cut before the first leaves the old state untouched; after it, the new one has
//! the higher generation.

use std::cell::RefCell;

use anyhow::{bail, ensure, Context, Result};
use vpsnap_engine::engine::{
    exceptions::{Place, Record, Stretch, EXCEPTIONS, INDEX, LOST},
    format::{Feature, Features, Layout, Position, Summary, Superblock},
    space::{encode_counts, FREE, REFERENCES},
    versions::{encode_parent, Kind, NODES, SNAPSHOTS},
    Chunk, DeviceInfo, Devices, Error, Id, StoreChunk, BLOCK_SIZE, SCRUB_AT, SECTOR_SIZE,
};

use super::{
    build::{LogWriter, NoRoom, TreeBuilder},
    census::{Census, CENSUS_BYTES},
    check::Survey,
    lists::{Item, Lists, LONGEST},
    reserved,
    superblocks::{level_superblocks, write_superblock},
    walk::Piece,
    Media, Medium, Part, Report, Store, Writable,
};
use crate::store::{host_name, random_id};

/// `vpsnap help repair` explains each.
#[derive(Clone, Copy, Default)]
pub struct RepairOptions {
    pub dry_run: bool,
    pub take_over: bool,
    pub relabel: bool,
    pub abandon_revert: bool,
}

/// Makes the store sound, and reports what it was like before. A sound one is not written.
///
/// `announce` gets the report before anything changes, since afterwards nothing tells of the loss.
pub fn repair(
    metadata: &dyn Writable,
    data: Option<&dyn Writable>,
    options: RepairOptions,
    announce: impl FnOnce(&Report) -> Result<()>,
) -> Result<Report> {
    repair_with(metadata, data, None, options, announce)
}

/// The same with the origin, which is needed only if a power cut has torn a copy.
pub fn repair_with(
    metadata: &dyn Writable,
    data: Option<&dyn Writable>,
    origin: Option<&dyn Medium>,
    options: RepairOptions,
    announce: impl FnOnce(&Report) -> Result<()>,
) -> Result<Report> {
    let media = Media {
        metadata,
        data: data.map(|data| data as &dyn Medium),
    };
    let store = Store::open(media)?;
    let survey = store.survey(CENSUS_BYTES)?;
    let report = Report::new(&store, &survey);
    announce(&report)?;
    if report.is_sound() {
        return Ok(report);
    }
    ensure!(
        report.lost.revert_abandoned_at.is_none() || options.abandon_revert || options.dry_run,
        "the revert in progress cannot be finished; to keep the origin partly reverted, add \
         --abandon-revert"
    );
    let has_fault = |part| report.faults.iter().any(|fault| fault.part == part);
    let unlabelled = data.filter(|_| has_fault(Part::DataLabel));
    let mut superblock = *store.superblock();
    options.require_consent(&superblock, unlabelled.map(|data| data as &dyn Medium))?;

    let table = reserved::read(metadata, &superblock);
    ensure!(
        table.is_some() || !superblock.has_reserved_ranges(),
        "{}; `vpsnap open` restores them from this host's map",
        Error::DamagedReserved
    );

    let writer = (!options.dry_run).then_some(metadata);
    if writer.is_some() && has_inner_faults(&report) {
        store.recopy(
            data.or(superblock.layout.shared.then_some(metadata)),
            origin,
        )?;
    }
    if let Some((writer, table)) = writer.zip(table) {
        reserved::level(writer, &superblock, &table)?;
    }
    writer.map_or(Ok(()), |writer| level_superblocks(writer, &superblock))?;
    if has_inner_faults(&report) {
        superblock = rebuild(&store, &survey, superblock.store, writer)?;
    }
    if options.dry_run {
        return Ok(report);
    }
    metadata.flush()?;
    if has_inner_faults(&report) {
        Store::require_sound(media, superblock)?;
    }
    write_label(unlabelled, &superblock)?;
    // The replay may have accepted copies that only the disk's cache holds.
    data.map_or(Ok(()), Writable::flush)?;
    write_superblock(metadata, 1, &superblock)?;
    write_superblock(metadata, 0, &superblock)?;
    Ok(report)
}

impl Store<'_> {
    /// Reads back the metadata that was written for a superblock.
    pub(super) fn require_sound(media: Media, new: Superblock) -> Result<()> {
        let report = Store::pinned(media, new)?.check()?;
        ensure!(
            !has_inner_faults(&report),
            "the new metadata does not read back sound, so the old is kept; copy the store to \
             a good disk and try that\n{report}"
        );
        Ok(())
    }
}

impl RepairOptions {
    fn require_consent(
        self,
        superblock: &Superblock,
        unlabelled: Option<&dyn Medium>,
    ) -> Result<()> {
        ensure!(superblock.features.read_only == 0, Error::NewerFormat);
        if let (Some(host), false) = (superblock.open_on, self.take_over || self.dry_run) {
            ensure!(
                host == host_name(),
                "the store is marked open by {}; if that host is down, add --take-over",
                String::from_utf8_lossy(host.as_bytes())
            );
        }
        let id = superblock.store.0;
        let names_store = |data: &dyn Medium| {
            let label = data.block(0);
            label.is_some_and(|label| label.windows(id.len()).any(|bytes| bytes == id))
        };
        if !self.relabel && !unlabelled.is_none_or(names_store) {
            bail!(
                "the data device has no label of this store; if it is the right one, add --relabel"
            );
        }
        Ok(())
    }
}

/// Some fault lies deeper than a superblock, the label or the table of reserved ranges.
fn has_inner_faults(report: &Report) -> bool {
    let is_outer = |part| matches!(part, Part::Superblock | Part::DataLabel | Part::Reserved);
    !report.faults.iter().all(|fault| is_outer(fault.part))
}

/// Labels a data device, durably.
pub fn write_label(data: Option<&dyn Writable>, superblock: &Superblock) -> Result<()> {
    let Some(data) = data else { return Ok(()) };
    let mut label = [0; BLOCK_SIZE];
    superblock.encode_data_label(&mut label);
    data.write(&label, 0)?;
    data.flush()
}

/// Writes new pages for the store `id`, and gives the superblock for them. A log that is too short
/// is made to take up what its device has gained.
pub(super) fn rebuild(
    store: &Store,
    survey: &Survey,
    id: Id,
    medium: Option<&dyn Writable>,
) -> Result<Superblock> {
    let layout = store.superblock().layout;
    let devices = Devices {
        metadata: DeviceInfo {
            sectors: store.log.medium.bytes() / SECTOR_SIZE,
            ..DeviceInfo::default()
        },
        ..Devices::default()
    };
    let attempt = |layout| {
        let (mut superblock, room) = empty_checkpoint(store, survey, layout);
        superblock.store = id;
        let mut log = LogWriter::new(medium, superblock, room);
        write_table(survey, &mut log)?;
        write_lists_and_space(store, survey, &mut log)?;
        write_index(store, survey, &mut log)?;
        log.finish()
    };
    match (attempt(layout), layout.grown(&devices, true)) {
        (Err(error), grown) if error.is::<NoRoom>() && grown != layout => attempt(grown),
        (outcome, _) => outcome,
    }
    .context("nothing was changed")
}

/// A closed store without pages, whose log starts where the old one has the most free blocks in a
/// row; and how many those are.
fn empty_checkpoint(store: &Store, survey: &Survey, layout: Layout) -> (Superblock, u64) {
    let mut superblock = *store.superblock();
    if superblock.has_given_up_snapshots() {
        // From now on their records say so.
        superblock.fingerprint = None;
    }
    (superblock.layout, superblock.open_on) = (layout, None);
    if survey.tally.shares {
        superblock.features.incompatible |= Features::SHARING;
    }
    if survey.tally.skips {
        superblock.features.incompatible |= Feature::Skipping.bit();
    }

    let checkpoint = &mut superblock.checkpoint;
    let ring = &mut checkpoint.ring;
    let mut room = ring.room_before(ring.tail, &layout);
    let gained = u64::from(layout.log_blocks() - ring.last_lap);
    if ring.tail.lap < ring.head.lap && gained > room {
        let slot = ring.last_lap;
        (ring.head, room) = (Position { slot, ..ring.head }, gained);
    }
    ring.tail = ring.head;
    checkpoint.generation += 1;
    // Skip a lap, so that no old commit can count again.
    checkpoint.redo_start += u64::from(layout.limits.redo_blocks);

    let serials = survey.table.snapshots.values().map(|it| it.serial);
    checkpoint.summary = Summary {
        high_water: StoreChunk(survey.tally.high_water),
        serial: serials.fold(store.summary.serial, u64::max),
        revert_cursor: store
            .summary
            .revert_cursor
            .filter(|_| survey.table.has_revert()),
        settings: store.summary.settings,
        ..Summary::default()
    };
    (superblock, room)
}

fn write_table(Survey { table, tally, .. }: &Survey, log: &mut LogWriter) -> Result<()> {
    let (mut nodes, mut snapshots) = (TreeBuilder::new(NODES), TreeBuilder::new(SNAPSHOTS));
    for (label, &parent) in &table.nodes {
        nodes.push(log, label.0.into(), encode_parent(parent))?;
    }
    for mut snapshot in table.snapshots.values().copied() {
        if !tally.lost.is_empty() {
            // With holes it is no base for an incremental stream, nor a receive to resume.
            snapshot.id = random_id()?;
            if snapshot.kind == Kind::Incoming {
                (snapshot.batch, snapshot.progress) = (Id::default(), 0);
            }
        }
        snapshots.push(log, snapshot.tag.0.into(), snapshot.encode())?;
    }
    nodes.finish(log)?;
    snapshots.finish(log)
}

/// Keeps an index that is whole. Any other is left for an upgrade to make afresh.
fn write_index(store: &Store, survey: &Survey, log: &mut LogWriter) -> Result<()> {
    if !survey.has_whole_index {
        log.superblock.features.incompatible &= !(Features::INDEXING | Feature::Index.bit());
        return Ok(());
    }
    let is_kept = |label| label == LOST || survey.table.nodes.contains_key(&label);
    let mut index = TreeBuilder::new(INDEX);
    store.walk(INDEX, |piece| match piece {
        Piece::Record(key, value) if is_kept(Stretch::decode(key, value).label) => {
            index.push(log, key, value)
        }
        _ => Ok(()),
    })?;
    index.finish(log)
}

fn write_lists_and_space(store: &Store, survey: &Survey, log: &mut LogWriter) -> Result<()> {
    let lists = Lists {
        store,
        table: &survey.table,
        conflicts: &survey.conflicts,
    };
    // Every snapshot inherits from the root.
    let root = survey.table.root();
    let root = root.filter(|_| survey.table.live().next().is_some());
    let (layout, log) = (log.superblock.layout, RefCell::new(log));
    let mut entries = TreeBuilder::new(EXCEPTIONS);
    let (mut free, mut references) = (TreeBuilder::new(FREE), TreeBuilder::new(REFERENCES));

    let mut put = |entry: &Record| {
        let key = Record::key(entry.start, entry.label);
        entries.push(&mut log.borrow_mut(), key, entry.value())
    };
    let put_item =
        |item: &Item| match (item, root) {
            (Item::List(list), _) => list.iter().try_for_each(&mut put),
            (Item::Lost(_), None) => Ok(()),
            (Item::Lost(chunks), Some(label)) => chunks
                .clone()
                .step_by(LONGEST as usize)
                .try_for_each(|start| {
                    put(&Record {
                        start: Chunk(start),
                        chunks: (chunks.end - start).min(LONGEST),
                        label,
                        place: Place::Lost,
                    })
                }),
        };
    let totals = Census::take(lists, CENSUS_BYTES, put_item, |census| {
        let log = &mut log.borrow_mut();
        for (key, bits) in census.free_words(&layout, survey.tally.high_water) {
            free.push(log, key, bits.to_le_bytes())?;
        }
        let mut groups = census.count_groups();
        groups.try_for_each(|(key, counts)| references.push(log, key, encode_counts(counts)))
    })?;

    let log = log.into_inner();
    log.superblock.checkpoint.summary.used_chunks = totals.used_chunks;
    entries.finish(log)?;
    free.finish(log)?;
    if store.can_be_scrubbed() {
        // Each is renewed when its chunk is used again. Without data, only the scrub's own matters.
        let last = if totals.used_chunks == 0 {
            SCRUB_AT
        } else {
            u64::MAX
        };
        store.walk(REFERENCES, |piece| match piece {
            Piece::Record(key @ SCRUB_AT.., value) if key <= last => {
                references.push(log, key, value)
            }
            _ => Ok(()),
        })?;
    }
    references.finish(log)
}
