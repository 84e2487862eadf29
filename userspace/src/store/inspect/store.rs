// SPDX-License-Identifier: GPL-2.0

//! A store's current pages, read with every doubt: damage is noted, and the reading goes on.

use std::{cell::OnceCell, collections::BTreeMap, ops::Range};

use anyhow::{bail, ensure, Result};
use vpsnap_engine::engine::{
    format::{BlockType, Feature, Header, Position, Run, Summary, Superblock, SUPERBLOCK_AT},
    Block, Chunk, Error, PageNo, Sector, BLOCK_SIZE, SECTOR_SIZE,
};

use super::{
    fault::{Faults, Part},
    log::Log,
    page_map::{locate_pages, Location},
    reserved,
    salvage::Salvage,
    Media, Medium,
};
use crate::{store::loss, text::size};

/// A superblock that is read while the module writes it may look torn.
const LIVE_READS: usize = 8;

pub struct Store<'a> {
    pub(super) log: Log<'a>,
    /// Roots and counters after the replay.
    pub(super) summary: Summary,
    pub(crate) faults: Faults,
    /// Changes were committed that cannot be replayed.
    pub(super) lost_commits: bool,
    /// The pages that the replay has changed; none for one that is damaged.
    pub(super) replayed: BTreeMap<PageNo, Option<Box<Block>>>,
    /// The last commit's copies, which a power cut may have torn, and where they came from.
    pub(super) unproven: Vec<(Run, Chunk)>,
    pub(super) salvage: OnceCell<Salvage>,
    locations: Vec<Location>,
}

impl<'a> Store<'a> {
    /// Opens a store that nothing is writing to.
    pub fn open(media: Media<'a>) -> Result<Self> {
        let [first, second] = SUPERBLOCK_AT.map(|number| media.metadata.block(number));
        let superblock = match Superblock::choose([first.as_ref(), second.as_ref()]) {
            Err(Error::MetadataIo)
                if media.metadata.bytes() <= SUPERBLOCK_AT[1] * BLOCK_SIZE as u64 =>
            {
                bail!(Error::NotAStore)
            }
            Err(error @ Error::DamagedSuperblock) => {
                bail!("{error}, and the rest cannot be understood without one")
            }
            other => other?,
        };
        ensure!(
            awaited_superblock(media).is_none(),
            "`vpsnap new-id` was interrupted, and nothing is lost; run it again to finish"
        );
        let store = Self::load(media, loss::informed(superblock)?, 1)?;
        ensure!(
            !store.log.has_gone_on(),
            "the superblock is older than the log, as if an old copy had been put back; nothing \
             that it leads to can be trusted"
        );
        Ok(store)
    }

    /// Opens the view that the message `pin` gave. Its faults count only if the pin still holds
    /// after they were met.
    pub fn pinned(media: Media<'a>, view: Superblock) -> Result<Self> {
        Self::load(media, view, LIVE_READS)
    }

    fn load(media: Media<'a>, superblock: Superblock, reads: usize) -> Result<Self> {
        let layout = &superblock.layout;
        let data = match layout.shared {
            true => Some(media.metadata),
            false => media.data,
        };
        ensure!(!layout.shared || media.data.is_none(), Error::WrongData);
        let sectors = |medium: &dyn Medium| medium.bytes() / SECTOR_SIZE;
        layout.check_sizes(sectors(media.metadata), data.map_or(u64::MAX, sectors))?;

        let faults = Faults::default();
        check_superblocks(media.metadata, &superblock, reads, &faults);
        reserved::check(media.metadata, &superblock, reads, &faults);
        if let Some(data) = media.data {
            check_data_label(data, &superblock, &faults)?;
        }
        let log = Log {
            medium: media.metadata,
            superblock,
            bad_copies: Default::default(),
        };
        let mut store = Self {
            locations: locate_pages(&log, &faults),
            log,
            summary: superblock.checkpoint.summary,
            faults,
            lost_commits: false,
            replayed: BTreeMap::new(),
            unproven: Vec::new(),
            salvage: OnceCell::new(),
        };
        if superblock.open_on.is_some() {
            store.replay(data)?;
        }
        Ok(store)
    }

    pub fn superblock(&self) -> &Superblock {
        &self.log.superblock
    }

    pub fn is_reverting(&self) -> bool {
        self.summary.revert_cursor.is_some()
    }

    /// Its reference tree may have checksums, records of damage and the scrub's own.
    pub(super) fn can_be_scrubbed(&self) -> bool {
        let features = self.superblock().features;
        features.has(Feature::Checksums) || features.has(Feature::Duplicates)
    }

    pub(super) fn chunk_bytes(&self) -> u64 {
        self.superblock().layout.chunk_size.bytes()
    }

    pub(super) fn origin_chunks(&self) -> u64 {
        let superblock = self.superblock();
        let end = Sector(superblock.origin_sectors);
        superblock.layout.chunk_size.chunk_after(end).0
    }

    /// The bytes of the origin that some chunks stand for.
    pub(super) fn bytes_of(&self, chunks: Range<u64>) -> Range<u64> {
        let size = size::bytes(self.superblock().origin_sectors);
        let at = |chunk: u64| chunk.saturating_mul(self.chunk_bytes()).min(size);
        at(chunks.start)..at(chunks.end)
    }

    pub fn pages(&self) -> impl Iterator<Item = PageNo> {
        (1..=self.summary.pages).map(PageNo)
    }

    fn location(&self, page: PageNo) -> Option<(Position, u32)> {
        let location = self.locations.get(page.0 as usize)?;
        let position = self.superblock().checkpoint.ring.position_of(location.slot);
        (location.slot != 0).then_some((position, location.checksum))
    }

    /// The blocks of the metadata device that hold the checkpoint's version of a page, and its node.
    pub fn blocks_of(&self, page: PageNo) -> Option<(u64, u64)> {
        let (log, position) = (&self.log, self.location(page)?.0);
        log.block_number(position)
            .zip(log.block_number(log.group_of(position)))
    }

    /// The current version of a page, unless it is damaged or cannot be found.
    pub(super) fn page(&self, page: PageNo) -> Option<Block> {
        if let Some(replayed) = self.replayed.get(&page) {
            return replayed.as_deref().copied();
        }
        let (position, checksum) = self.location(page)?;
        let limits = &self.superblock().layout.limits;
        let is_it =
            |header: &Header, block: &Block| header.is_version(block, page, checksum, limits);
        Some(self.log.read_if(position, BlockType::Page, is_it)?.1)
    }

    /// The versions of a page that the log still has, newest first. None may pass for current.
    pub(super) fn history(&self, page: PageNo) -> impl Iterator<Item = Block> + '_ {
        let log = &self.log;
        let newest = log.group_before(self.superblock().checkpoint.ring.head);
        std::iter::successors(newest, |&group| log.group_before(group)).filter_map(move |at| {
            let mut recent = None;
            let group = log.group(at, &mut recent);
            let has_it = |at: &Position| group.node(*at).is_some_and(|node| node.page == page);
            Some(
                log.read(group.positions().find(has_it)?, BlockType::Page)?
                    .1,
            )
        })
    }

    /// Notes that a page cannot be used. `role` says what it is for.
    pub(super) fn page_fault(&self, page: PageNo, role: &str) {
        let block = self.blocks_of(page).map(|(block, _)| block);
        let what = match self.page(page) {
            Some(_) => "is malformed",
            None if block.is_some() => "is damaged",
            None => "cannot be found",
        };
        let text = format_args!("page {}, {role}, {what}", page.0);
        self.faults.add_at(Part::Page, block, text);
    }
}

fn check_superblocks(medium: &dyn Medium, chosen: &Superblock, reads: usize, faults: &Faults) {
    for (copy, number) in SUPERBLOCK_AT.into_iter().enumerate() {
        let read = |_| medium.superblock_copy(copy);
        let what = match (0..reads).find_map(read) {
            None => "is damaged",
            Some(found) if found.store != chosen.store => "is another store's",
            // A power cut between the two writes leaves one a checkpoint behind.
            Some(found) if found.checkpoint.generation + 1 < chosen.checkpoint.generation => {
                "is out of date"
            }
            Some(_) => continue,
        };
        let text = format_args!("superblock {copy} {what}");
        faults.add_at(Part::Superblock, Some(number), text);
    }
}

/// The superblock that an interrupted `new-id` has yet to write to the first copy, if the data
/// device already has its label.
pub(super) fn awaited_superblock(media: Media) -> Option<Superblock> {
    let [old, new] = [0, 1].map(|copy| media.metadata.superblock_copy(copy));
    let (old, new, label) = (old?, new?, Header::verify(&media.data?.block(0)?)?);
    let follows = new.checkpoint.generation == old.checkpoint.generation + 1;
    (follows && new.store != old.store && label.is_label_of(new.store)).then_some(new)
}

fn check_data_label(data: &dyn Medium, superblock: &Superblock, faults: &Faults) -> Result<()> {
    match data.block(0).and_then(|block| Header::verify(&block)) {
        Some(header) if header.is_label_of(superblock.store) => {}
        Some(_) => bail!(Error::WrongData),
        None => faults.add(
            Part::DataLabel,
            "the data device's label is damaged, or this is another device",
        ),
    }
    Ok(())
}
