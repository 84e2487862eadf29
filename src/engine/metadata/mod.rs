// SPDX-License-Identifier: GPL-2.0

//! A store's journal, space and snapshots as one, with the one exception list that is in hand.
//!
//! Every activity works through this. It also keeps what they all go by: the devices, the time,
//! the latest fault, and whether the snapshots can be trusted.

mod damage;
mod reserved;
mod tour;
mod watchlist;

pub(crate) use damage::Kept;
pub use damage::{Finding, DAMAGE_AT};
pub(crate) use tour::Tour;
pub(crate) use watchlist::LastWrites;
pub use watchlist::MAX_LANDMARKS;

use super::{
    exceptions::{Editor, Entry, List, Place, Record, EXCEPTIONS},
    format::{Feature, Superblock},
    journal::{IoPool, Journal, Need, MAX_IO_BLOCKS},
    memory::{Allocator, Stack},
    require,
    space::Space,
    stall::{Clock, Stall, Step},
    versions::{Kind, Snapshot, Versions},
    Chunk, ChunkSize, Device, Devices, Epoch, Errno, Error, Handle, Label, Options, Result, Sector,
    Span, Tag, Volume, MAX_CHUNKS,
};
use crate::host::{Array, Boxed};
use {reserved::Reserved, watchlist::Watchlist};

/// A sector of one of the devices.
pub(crate) type Location = (Device, Sector);

/// When a chunk's list last changed. Chunks share stamps by their low bits, which can only make a
/// write wait longer.
#[derive(Clone, Copy, Default)]
pub(crate) struct Stamp {
    /// Who reads what changed.
    pub(crate) changed: Epoch,
    /// A copy was added whose commit vouches for its checksum.
    pub(crate) copied: Epoch,
}

/// What a write that found no space could see. It is worth trying again when any of it has risen.
#[derive(Clone, Copy, Default)]
pub(crate) struct Room {
    chunks: u64,
    pages: u32,
    snapshots_generation: u64,
}

impl Room {
    pub(crate) fn has_more_space_than(self, before: Self) -> bool {
        self.chunks > before.chunks || self.pages > before.pages
    }

    pub(crate) fn is_better_than(self, before: Self) -> bool {
        self.has_more_space_than(before) || self.snapshots_generation != before.snapshots_generation
    }
}

/// A state of the store: the serial of its latest snapshot, and how many changes it has had.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) serial: u64,
    pub(crate) changes: u64,
}

/// Whether the origin still holds what the snapshots read from it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    Sound,
    /// They are given up, but some of their reads are still on the origin's disk.
    GivingUp,
    /// They are given up, and origin writes pass the store by.
    GivenUp,
    /// The store could not make sure, so nothing may be written and no snapshot read.
    InDoubt(Error),
}

pub(crate) struct Metadata {
    pub(crate) journal: Boxed<Journal>,
    pub(crate) space: Boxed<Space>,
    pub(crate) versions: Versions,
    pub(crate) list: List,
    neighbour: List,
    /// Rises when entries may have moved up the version tree, and out of their labels' stretches.
    pub(crate) index_generation: u64,
    /// When the count began that the snapshots' exclusive space comes from.
    pub(crate) counted: Option<Moment>,
    stamps: Array<Stamp>,
    pub(crate) watchlist: Watchlist,
    pub(crate) reserved: Reserved,
    /// Rows of chunks that have failed a read or their checksums, and are yet to be read again.
    pub(crate) suspects: Stack<(Kept, u64)>,
    /// How many more records of damage there are than when the store was opened.
    new_damage: u64,
    pub(crate) finding: Boxed<Option<Finding>>,

    pub(crate) devices: Devices,
    pub(crate) clock: Clock,
    pub(crate) fault: Option<Error>,
    trust: Trust,
    pub(crate) is_loaded: bool,
    pub(crate) is_closing: bool,
}

impl Metadata {
    /// `stamps` is a power of two.
    pub(crate) fn new(
        memory: &mut Allocator,
        superblock: &Superblock,
        devices: &Devices,
        options: &Options,
        stamps: usize,
    ) -> Result<Self> {
        let limits = &superblock.layout.limits;
        Ok(Self {
            journal: Journal::new(memory, superblock, options)?,
            space: memory.build(|memory| Space::new(memory, devices.data.discards))?,
            versions: Versions::new(memory, limits, options.entropy)?,
            list: List::new(memory, limits.leaves())?,
            neighbour: List::new(memory, limits.leaves())?,
            index_generation: 0,
            counted: None,
            stamps: memory.filled(stamps, Stamp::default())?,
            watchlist: Watchlist::new(memory)?,
            reserved: Reserved::new(memory, superblock)?,
            suspects: memory.stack(damage::MAX_SUSPECTS, Default::default())?,
            new_damage: 0,
            finding: memory.boxed(None)?,
            devices: *devices,
            clock: Clock::default(),
            fault: None,
            trust: Trust::Sound,
            is_loaded: false,
            is_closing: false,
        })
    }

    #[inline]
    pub(crate) fn io(&mut self) -> &mut IoPool {
        self.journal.io()
    }

    #[inline]
    pub(crate) fn chunk_size(&self) -> ChunkSize {
        self.journal.layout().chunk_size
    }

    #[inline]
    pub(crate) fn sectors(&self, volume: Volume) -> u64 {
        match volume {
            Volume::Origin => self.journal.wanted.origin_sectors,
            Volume::Snapshot(handle) => self.versions.snapshot(handle).map_or(0, |it| it.sectors),
        }
    }

    /// The most chunks in one copy: one I/O, and half the memory for copies.
    pub(crate) fn longest_copy(&self) -> u64 {
        MAX_IO_BLOCKS.min(self.journal.buffer_blocks / 2) / self.chunk_size().blocks()
    }

    /// The snapshot with this tag, unless it is the revert's own.
    pub(crate) fn users_snapshot(&self, tag: Tag) -> Result<(Handle, Snapshot)> {
        let handle = self.versions.by_tag(tag)?;
        let snapshot = self.versions.snapshot(handle)?;
        require(snapshot.kind != Kind::Revert, Error::WrongKind)?;
        Ok((handle, *snapshot))
    }

    /// The same, unless it is lost.
    pub(crate) fn live_snapshot(&self, tag: Tag) -> Result<(Handle, Snapshot)> {
        let (handle, snapshot) = self.users_snapshot(tag)?;
        self.versions.leaf(handle).map(|_| (handle, snapshot))
    }

    /// Changes a snapshot's record.
    pub(crate) fn update(&mut self, handle: Handle, change: impl FnOnce(&mut Snapshot)) -> Step {
        self.versions.update(&mut self.journal, handle, change)
    }

    pub(crate) fn editor(&mut self, need: Need) -> Editor<'_> {
        Editor {
            journal: &mut self.journal,
            space: &mut self.space,
            tree: &self.versions.tree,
            list: &mut self.list,
            neighbour: &mut self.neighbour,
            need,
        }
    }

    /// Loads the list at `at`, and says up to which chunk every volume fares as it does there.
    #[inline]
    pub(crate) fn load_list(&mut self, at: Chunk) -> Step<Chunk> {
        self.list.load(&mut self.journal, &self.versions.tree, at)?;
        Ok(self.end_of_list(at))
    }

    #[inline]
    fn end_of_list(&self, at: Chunk) -> Chunk {
        self.list.end.min(self.reserved.at(at).1)
    }

    /// [`Self::load_list`], for one who goes through all the lists from there on.
    pub(crate) fn scan_list(&mut self, at: Chunk) -> Step<Chunk> {
        self.load_list(at)
            .inspect_err(|&stall| self.read_lists_ahead(stall, [Span::from(at)]))
    }

    fn read_lists_ahead(&mut self, stall: Stall, spans: impl IntoIterator<Item = Span>) {
        self.journal.read_ahead(stall, |journal| {
            let leaves = &mut journal.most_guesses();
            for span in spans.into_iter().take(*leaves) {
                let key = |chunk: Chunk| Record::key(chunk.min(Chunk(MAX_CHUNKS)), Label(0));
                // The list at its start may have begun before it.
                let keys = key(span.first).saturating_sub(1)..key(span.end());
                EXCEPTIONS.ask_for(journal, keys, leaves);
            }
        });
    }

    /// The entry of the loaded list that a leaf reads.
    #[inline(always)]
    pub(crate) fn entry_for(&self, leaf: Label) -> Option<&Entry> {
        self.list.lookup(&self.versions.tree, leaf)
    }

    /// What stands in for a chunk of the origin's disk, if anything does.
    #[inline(always)]
    pub(crate) fn cover_of(&self, chunk: Chunk) -> Option<Place> {
        self.reserved.at(chunk).0.then_some(Place::Zeros)
    }

    /// Where a leaf has a chunk of the loaded list; none for the origin's disk.
    #[inline(always)]
    pub(crate) fn place_for(&self, leaf: Label, chunk: Chunk) -> Result<Option<Place>> {
        match self.entry_for(leaf) {
            Some(entry) => self.list.place_at(&self.journal, entry, chunk).map(Some),
            None => Ok(self.cover_of(chunk)),
        }
    }

    /// Where a volume's sector `at` lies, given its chunk's place; none for zeros.
    #[inline(always)]
    pub(crate) fn locate(&self, place: Option<Place>, at: Sector) -> Result<Option<Location>> {
        let size = self.chunk_size();
        let in_store = |chunk| (Device::Data, size.place_of(chunk) + size.offset_of(at));
        match place {
            None => Ok(Some((Device::Origin, at))),
            Some(Place::Store(chunk) | Place::Shared(chunk)) => Ok(Some(in_store(chunk))),
            Some(Place::Zeros | Place::Unneeded) => Ok(None),
            Some(Place::Lost) => Err(Error::DataLost),
        }
    }

    #[inline(always)]
    fn stamp_indexes(&self, span: Span) -> impl Iterator<Item = usize> {
        let mask = self.stamps.len().wrapping_sub(1);
        (span.first.0..span.end().0).map(move |chunk| chunk as usize & mask)
    }

    /// The latest changes to the snapshots and to these chunks' lists.
    #[inline(always)]
    pub(crate) fn stamp_of(&self, span: Span) -> Stamp {
        let stamps = self.stamp_indexes(span).map(|index| self.stamps[index]);
        let snapshots = Stamp {
            changed: self.versions.changed,
            copied: Epoch(0),
        };
        stamps.fold(snapshots, |latest, stamp| Stamp {
            changed: latest.changed.max(stamp.changed),
            copied: latest.copied.max(stamp.copied),
        })
    }

    /// Succeeds once the copies that these chunks' entries name have reached the store.
    pub(crate) fn await_copies(&mut self, span: Span) -> Step {
        let copied = self.stamp_of(span).copied;
        self.journal.await_durable(copied)
    }

    /// Follows a change of who reads these chunks. It joins their list with its neighbours if that
    /// can be done at once; the next sweep will do what is left.
    pub(crate) fn note_change(&mut self, span: Span, is_copy: bool) {
        let epoch = self.journal.epoch();
        for index in self.stamp_indexes(span) {
            let stamp = &mut self.stamps[index];
            stamp.changed = epoch;
            if is_copy {
                stamp.copied = epoch;
            }
        }
        self.journal.may_read = false;
        let borders = core::iter::zip([span.first, span.end()], self.list.may_touch);
        for (border, _) in borders.filter(|&(_, touches)| touches) {
            if let Err(Stall::Failed(error)) = self.editor(Need::Freeing).merge_at(border) {
                self.note_fault(error);
            }
        }
        self.journal.may_read = true;
    }

    /// Follows a change of who reads more chunks than are worth stamping one by one.
    pub(crate) fn note_wide_change(&mut self) {
        self.versions.changed = self.journal.epoch();
    }

    pub(crate) fn require_feature(&self, feature: Feature) -> Result {
        require(self.journal.disk.features.has(feature), Error::NotUpgraded)
    }

    pub(crate) fn moment(&self) -> Moment {
        Moment {
            serial: self.journal.summary.serial,
            changes: self.journal.changes(),
        }
    }

    pub(crate) fn room(&self, need: Need) -> Room {
        Room {
            chunks: Space::unallocated(&self.journal, need),
            pages: self.journal.pages_left(need),
            snapshots_generation: self.versions.generation,
        }
    }

    /// Free data or metadata is under the low-water mark.
    pub(crate) fn is_low(&self) -> bool {
        let (journal, room) = (&self.journal, self.room(Need::Origin));
        let percent = u64::from(journal.summary.settings.low_water_percent);
        u64::from(room.pages) * 100 < u64::from(journal.page_limit(Need::Origin)) * percent
            || room.chunks * 100 < journal.data_chunks() * percent
    }

    /// Remembers an error for the status line, if it tells of trouble with the disks.
    pub(crate) fn note_fault(&mut self, error: Error) {
        let is_fault = error.errno() == Errno::Io || error.may_pass();
        if is_fault && !matches!(error, Error::Lost | Error::DataLost | Error::DataDamaged) {
            self.fault = Some(error);
        }
    }

    #[inline]
    pub(crate) fn trust(&self) -> Trust {
        self.trust
    }

    /// A doubt stays until the store is reopened.
    pub(crate) fn set_trust(&mut self, trust: Trust) {
        if !matches!(self.trust, Trust::InDoubt(_)) {
            self.trust = trust;
        }
    }

    pub(crate) fn has_given_up(&self) -> bool {
        matches!(self.trust, Trust::GivingUp | Trust::GivenUp)
    }

    /// Snapshots may be read.
    #[inline]
    pub(crate) fn check_snapshots(&self) -> Result {
        match self.trust {
            Trust::Sound => Ok(()),
            Trust::GivingUp | Trust::GivenUp => Err(Error::Lost),
            Trust::InDoubt(error) => Err(error),
        }
    }

    /// Work that changes the store by itself may start.
    pub(crate) fn may_tidy(&self) -> bool {
        !self.is_closing && self.trust == Trust::Sound && self.journal.check_writable().is_ok()
    }
}
