// SPDX-License-Identifier: GPL-2.0

//! What the engine tells of itself.

use core::task::Poll;

use super::Engine;
use crate::engine::{
    format::{Position, Summary, Superblock},
    journal::Need,
    space::Space,
    stall::Stall,
    versions::{Listing, LostReason, Name},
    Action, Block, Errno, Error, Handle, PageNo, Result, State, Status, BLOCK_SECTORS, SECTOR_SIZE,
};

/// The parts of the status whose change is an event.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Watched {
    state: Option<State>,
    lost: u32,
    fault: Option<Error>,
    sweeping: bool,
    reverting: bool,
    loss_to_record: Option<u64>,
}

impl Engine {
    /// Free data or metadata is under the low-water mark.
    pub(super) fn is_low(&self) -> bool {
        let journal = &self.journal;
        let percent = u64::from(journal.summary.settings.low_water_percent);
        let pages = (
            journal.pages_left(Need::Origin).into(),
            journal.page_limit(Need::Origin).into(),
        );
        let chunks = (
            Space::unallocated(journal, Need::Origin),
            journal.data_chunks(),
        );
        [pages, chunks]
            .iter()
            .any(|&(free, total): &(u64, u64)| free * 100 < total * percent)
    }

    fn state(&self) -> State {
        if self.journal.failure().is_some() {
            State::Failed
        } else if self.fullness.is_hungry()
            || self.revert.as_ref().is_some_and(|it| it.is_starved())
        {
            State::Full
        } else if self.is_low() {
            State::Low
        } else {
            State::Ok
        }
    }

    fn lost(&self) -> u32 {
        let census = &self.versions.census;
        if self.loss.has_happened() {
            census.snapshots
        } else {
            census.lost
        }
    }

    /// A snapshot that has been given up is lost, even before its record can say so.
    fn with_loss(&self, mut listing: Listing) -> Listing {
        if self.loss.has_happened() {
            listing.snapshot.leaf = listing.snapshot.leaf.and(Err(LostReason::OriginChanged));
        }
        listing
    }

    /// Remembers an error for the status line, if it tells of trouble with the store.
    pub(super) fn note_fault(&mut self, error: Error) {
        let is_fault = error.errno() == Errno::Io || error.may_pass();
        if is_fault && !matches!(error, Error::Lost | Error::DataLost) {
            self.fault = Some(error);
        }
    }

    pub(super) fn raise_events(&mut self) {
        self.fault = self.journal.trouble().or(self.fault);
        let now = Watched {
            state: Some(self.state()),
            lost: self.lost(),
            fault: self.journal.failure().or(self.fault),
            sweeping: self.is_sweeping(),
            reverting: self.revert.is_some(),
            loss_to_record: self.loss_to_record(),
        };
        let before = core::mem::replace(&mut self.watched, now);
        // That a sweep or a revert has begun is no news to whoever asked for it.
        let begun = Watched {
            sweeping: before.sweeping | now.sweeping,
            reverting: before.reverting | now.reverting,
            ..before
        };
        if begun != now && before.state.is_some() && self.journal.has_started() {
            self.journal.bus.act(Action::Event);
        }
    }

    /// The store's status.
    pub fn status(&self) -> Status {
        let (journal, usage, chunk_size) = (&self.journal, self.journal.usage(), self.chunk_size());
        let origin_sectors = journal.wanted.origin_sectors;
        let reached = |chunk| chunk_size.start_of(chunk).0.min(origin_sectors);
        Status {
            state: self.state(),
            snapshots: self.versions.census.snapshots,
            lost: self.lost(),
            origin_sectors,
            chunk_size,
            data_sectors: journal.data_chunks() * chunk_size.sectors(),
            data_used_sectors: journal.summary.used_chunks * chunk_size.sectors(),
            metadata_sectors: u64::from(journal.page_limit(Need::Origin)) * BLOCK_SECTORS,
            metadata_used_sectors: u64::from(journal.summary.used_pages()) * BLOCK_SECTORS,
            settings: journal.summary.settings,
            sweeping: self.is_sweeping(),
            revert: self
                .revert
                .as_ref()
                .map(|it| (reached(it.cursor), reached(it.end))),
            cache_sectors: usage.cache_blocks as u64 * BLOCK_SECTORS,
            cache_used_sectors: usage.cache_used_blocks as u64 * BLOCK_SECTORS,
            memory_sectors: self.memory_bytes as u64 / SECTOR_SIZE,
            hits: usage.hits,
            misses: usage.misses,
            skipped: usage.skipped,
            error: journal.failure().or(self.fault),
        }
    }

    /// The first snapshot at a position from `from` on, and the position after it.
    pub fn list(&mut self, from: usize) -> Option<(usize, Listing)> {
        let (handle, _) = self.versions.slots_from(from).next()?;
        let listing = self.versions.reveal(handle).ok()?;
        Some((usize::from(handle.0) + 1, self.with_loss(listing)))
    }

    /// The snapshot with this name.
    pub fn find(&mut self, name: &Name) -> Result<Listing> {
        let handle = self.versions.by_name(name)?;
        let listing = self.versions.reveal(handle)?;
        Ok(self.with_loss(listing))
    }

    /// An attached snapshot. Unlike [`Self::list`], this does not make its next write change its id.
    pub fn listing(&self, handle: Handle) -> Result<Listing> {
        Ok(self.with_loss(self.versions.listing(handle)?))
    }

    /// A superblock for reading the metadata beside the running store, while the pin holds. A pin
    /// is a position in the log: it costs nothing, and holds until the log comes round to it.
    pub fn pinned(&self, pin: u64) -> Result<Superblock> {
        let view = Superblock {
            open_on: None,
            ..*self.journal.disk
        };
        self.journal
            .still_holds(Position::from_address(pin))
            .then_some(view)
            .ok_or(Error::PinRevoked)
    }

    /// A page's block, for whoever inspects the store. While this is pending, advance the engine.
    pub fn page(&mut self, page: PageNo) -> Poll<Result<&Block>> {
        match self.journal.block_of(page) {
            Ok(block) => Poll::Ready(Ok(block)),
            Err(Stall::Failed(error)) => Poll::Ready(Err(error)),
            Err(_) => Poll::Pending,
        }
    }

    /// Roots and counters as they stand.
    pub fn summary(&self) -> &Summary {
        &self.journal.summary
    }

    /// The superblock as both copies have it.
    pub fn superblock(&self) -> &Superblock {
        &self.journal.disk
    }
}
