// SPDX-License-Identifier: GPL-2.0

//! Keeps both copies of the superblock up to date, one write at a time.
//!
//! A write that fails may have spoilt its copy, so the other is left alone until it has succeeded.

use super::{health::Activity, io_pool::IoPool, Journal};
use crate::engine::{
    format::{Header, Superblock, Witness, GIVEN_UP, SUPERBLOCK_AT},
    Device, IoId, Sector, BLOCK_SECTORS,
};

/// Tells apart the superblocks that one engine writes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Edition {
    generation: u64,
    fingerprint: Option<u32>,
}

impl Edition {
    fn of(superblock: &Superblock) -> Self {
        Self {
            generation: superblock.checkpoint.generation,
            fingerprint: superblock.fingerprint,
        }
    }
}

pub(super) struct Superblocks {
    /// What each copy is known to hold durably.
    copies: [Option<Edition>; 2],
    /// The copy that is written next.
    turn: usize,
    write: Option<(IoId, Edition)>,
    /// From the start until the close.
    pub(super) may_write: bool,
}

impl Superblocks {
    pub(super) fn new(opened: &Superblock) -> Self {
        Self {
            // A cut may have left one copy a checkpoint behind, naming blocks that are free now.
            // After a close, the first checkpoint takes no blocks.
            copies: [opened.open_on.is_none().then_some(Edition::of(opened)); 2],
            // The copy that the store was opened from may be the only good one, so it goes last.
            turn: opened.copy ^ 1,
            write: None,
            may_write: false,
        }
    }

    pub(super) fn both_hold(&self, superblock: &Superblock) -> bool {
        self.copies == [Some(Edition::of(superblock)); 2]
    }
}

impl Journal {
    fn newest_superblock(&self) -> &Superblock {
        self.checkpoint.to_publish().unwrap_or(&self.disk)
    }

    /// No copy on disk has a later generation, unless somebody else has written it.
    pub(crate) fn newest_generation(&self) -> u64 {
        self.newest_superblock().checkpoint.generation
    }

    /// Has every superblock from now on say that the snapshots are given up, or not.
    pub(crate) fn declare_loss(&mut self, given_up: bool) {
        let fingerprint = given_up.then_some(GIVEN_UP);
        self.checkpoint.next.fingerprint = fingerprint;
        (self.disk.fingerprint, self.wanted.fingerprint) = (fingerprint, fingerprint);
    }

    /// Both copies say that the snapshots are given up.
    pub(crate) fn has_declared_loss(&self) -> bool {
        let declares =
            |copy: &Option<Edition>| copy.is_some_and(|it| it.fingerprint == Some(GIVEN_UP));
        self.superblocks.copies.iter().all(declares)
    }

    /// Takes the witnesses from a block of memory, if that holds this generation's superblock.
    pub(crate) fn take_witnesses(&mut self, block: usize, generation: u64) {
        let block = self.io.blocks.get(block);
        if Header::verify(block).is_some_and(|it| it.sequence == generation) {
            Witness::all_in(block).for_each(|witness| self.witnesses.push(witness));
        }
    }

    pub(super) fn finish_superblock_write(&mut self) {
        let superblocks = &mut *self.superblocks;
        let Some((io, edition)) = superblocks.write else {
            return;
        };
        match self.io.take(io) {
            None => return,
            Some(Ok(())) => {
                superblocks.copies[superblocks.turn] = Some(edition);
                superblocks.turn ^= 1;
                self.health.succeeded(Activity::Superblocks);
            }
            Some(Err(error)) => self.health.failed(Activity::Superblocks, error),
        }
        superblocks.write = None;
    }

    pub(super) fn start_superblock_write(&mut self) {
        if !self.superblocks.may_write
            || self.superblocks.write.is_some()
            || self.superblocks.both_hold(self.newest_superblock())
            || self.health.is_resting(Activity::Superblocks)
        {
            return;
        }
        let newest = self.checkpoint.to_publish().unwrap_or(&self.disk);
        let copy = self.superblocks.turn;
        let block = self.io.blocks.get_mut(self.superblock_buffer);
        newest.encode(copy, block);
        if newest.open_on.is_none() {
            Witness::append(&self.witnesses, block);
        }
        let range = (Sector(SUPERBLOCK_AT[copy] * BLOCK_SECTORS), BLOCK_SECTORS);
        let from = IoPool::chain(self.superblock_buffer);
        let io = self.io.write_fua(Device::Metadata, range, from);
        self.superblocks.copies[copy] = None;
        self.superblocks.write = Some((io, Edition::of(newest)));
    }
}
