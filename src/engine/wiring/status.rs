// SPDX-License-Identifier: GPL-2.0

//! What the engine tells of itself.

use core::task::Poll;

use super::Engine;
use crate::engine::{
    background::Revert,
    format::{Position, Summary, Superblock},
    journal::Need,
    require,
    stall::Stall,
    versions::{Listing, LostReason, Name},
    Action, Block, Error, Finding, Handle, PageNo, Result, Scrubbed, State, Status, BLOCK_SECTORS,
    SECTOR_SIZE,
};

/// A disk that has gone bad all over must not flood the log.
const MAX_MISHAPS: u64 = 100;

/// The parts of the status whose change is an event.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Watched {
    state: Option<State>,
    lost: u32,
    fault: Option<Error>,
    sweeping: bool,
    reverting: bool,
    loss_to_record: Option<u64>,
    scrubbing: bool,
    is_vetting: bool,
    /// Counts repairs and findings of damage, up to a point.
    mishaps: u64,
}

impl Engine {
    fn state(&self) -> State {
        let journal = &self.meta.journal;
        let revert = self.background.revert.as_ref();
        if journal.failure().is_some()
            || (journal.is_starting() && journal.lasting_trouble().is_some())
        {
            State::Failed
        } else if self.background.full.is_hungry() || revert.is_some_and(Revert::is_starved) {
            State::Full
        } else if self.meta.is_low() {
            State::Low
        } else {
            State::Ok
        }
    }

    fn lost(&self) -> u32 {
        let census = &self.meta.versions.census;
        if self.meta.has_given_up() {
            census.snapshots
        } else {
            census.lost
        }
    }

    /// A snapshot that has been given up is lost, even before its record can say so.
    fn with_loss(&self, mut listing: Listing) -> Listing {
        if self.meta.has_given_up() {
            listing.snapshot.leaf = listing.snapshot.leaf.and(Err(LostReason::OriginChanged));
        }
        listing
    }

    pub(super) fn raise_events(&mut self) {
        self.meta.fault = self.meta.journal.trouble().or(self.meta.fault);
        let now = Watched {
            state: Some(self.state()),
            lost: self.lost(),
            fault: self.meta.journal.failure().or(self.meta.fault),
            sweeping: self.background.sweep.is_running(&self.meta),
            reverting: self.background.revert.is_some(),
            loss_to_record: self.loss_to_record(),
            scrubbing: self.scrubbed().reached.is_some(),
            is_vetting: self.may_cancel_revert(),
            mishaps: [
                self.meta.journal.repaired().into(),
                self.finding().map_or(0, |it| it.count),
            ]
            .map(|count| count.min(MAX_MISHAPS))
            .iter()
            .sum(),
        };
        let before = core::mem::replace(&mut self.watched, now);
        // That a sweep or a revert has begun is no news to whoever asked for it.
        let begun = Watched {
            sweeping: before.sweeping | now.sweeping,
            reverting: before.reverting | now.reverting,
            scrubbing: before.scrubbing | now.scrubbing,
            is_vetting: before.is_vetting | now.is_vetting,
            ..before
        };
        if begun != now && before.state.is_some() && self.meta.journal.has_started() {
            self.meta.io().act(Action::Event);
        }
    }

    /// What the latest scrub has done.
    pub fn scrubbed(&self) -> Scrubbed {
        self.background.scrub.state(&self.meta)
    }

    /// The damage that was recorded last.
    pub fn finding(&self) -> Option<&Finding> {
        self.meta.finding.as_ref()
    }

    /// A revert is under way, but has not touched the origin device.
    pub fn may_cancel_revert(&self) -> bool {
        (self.background.revert.as_ref()).is_some_and(Revert::is_untouched)
    }

    /// What keeps the revert from going on, until its next try.
    pub fn revert_obstacle(&self) -> Option<Error> {
        self.background.revert.as_ref()?.obstacle
    }

    /// The store's status.
    pub fn status(&self) -> Status {
        let journal = &self.meta.journal;
        let usage = journal.usage();
        let chunk_size = self.chunk_size();
        let reverting = self.background.revert.as_ref().map(Revert::remaining);
        let origin_sectors = journal.wanted.origin_sectors;
        let reached = |chunk| chunk_size.start_of(chunk).0.min(origin_sectors);
        Status {
            state: self.state(),
            snapshots: self.meta.versions.census.snapshots,
            lost: self.lost(),
            origin_sectors,
            chunk_size,
            data_sectors: journal.data_chunks() * chunk_size.sectors(),
            data_used_sectors: journal.summary.used_chunks * chunk_size.sectors(),
            metadata_sectors: u64::from(journal.page_limit(Need::Origin)) * BLOCK_SECTORS,
            metadata_used_sectors: u64::from(journal.summary.used_pages()) * BLOCK_SECTORS,
            settings: journal.summary.settings,
            sweeping: self.background.sweep.is_running(&self.meta),
            revert: reverting.map(|(cursor, end)| (reached(cursor), reached(end))),
            cache_sectors: usage.cache_blocks as u64 * BLOCK_SECTORS,
            cache_used_sectors: usage.cache_used_blocks as u64 * BLOCK_SECTORS,
            memory_sectors: self.memory_bytes as u64 / SECTOR_SIZE,
            hits: usage.hits,
            misses: usage.misses,
            skipped: usage.skipped,
            error: journal.failure().or(self.meta.fault),
        }
    }

    /// The first snapshot at a position from `from` on, and the position after it.
    pub fn list(&mut self, from: usize) -> Option<(usize, Listing)> {
        let (handle, _) = self.meta.versions.slots_from(from).next()?;
        let listing = self.reveal(handle).ok()?;
        Some((usize::from(handle.0) + 1, self.with_loss(listing)))
    }

    /// Its next write must come to the engine for a new id.
    fn reveal(&mut self, handle: Handle) -> Result<Listing> {
        if self.meta.versions.slot(handle)?.private_id.is_some() {
            self.admission.forget_routes();
        }
        self.meta.versions.reveal(handle)
    }

    /// The snapshot with this name.
    pub fn find(&mut self, name: &Name) -> Result<Listing> {
        let handle = self.meta.versions.by_name(name)?;
        let listing = self.reveal(handle)?;
        Ok(self.with_loss(listing))
    }

    /// An attached snapshot. Unlike [`Self::list`], this does not make its next write change its id.
    pub fn listing(&self, handle: Handle) -> Result<Listing> {
        Ok(self.with_loss(self.meta.versions.listing(handle)?))
    }

    /// A superblock for reading the metadata beside the running store, while the pin holds. A pin
    /// is a position in the log: it costs nothing, and holds until the log comes round to it.
    pub fn pinned(&self, pin: u64) -> Result<Superblock> {
        let journal = &self.meta.journal;
        let holds = journal.still_holds(Position::from_address(pin));
        require(holds, Error::PinRevoked)?;
        Ok(Superblock {
            open_on: None,
            ..*journal.disk
        })
    }

    /// A page's block, for whoever inspects the store. While this is pending, advance the engine.
    pub fn page(&mut self, page: PageNo) -> Poll<Result<&Block>> {
        match self.meta.journal.block_of(page) {
            Ok(block) => Poll::Ready(Ok(block)),
            Err(Stall::Failed(error)) => Poll::Ready(Err(error)),
            Err(_) => Poll::Pending,
        }
    }

    /// Roots and counters as they stand.
    pub fn summary(&self) -> &Summary {
        &self.meta.journal.summary
    }

    /// The superblock as both copies have it.
    pub fn superblock(&self) -> &Superblock {
        &self.meta.journal.disk
    }
}
