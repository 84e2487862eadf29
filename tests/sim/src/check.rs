// SPDX-License-Identifier: GPL-2.0

//! Runs `vpsnap check` on simulated disks.

use anyhow::Result;
use vpsnap::inspect::{Media, Medium, Part, Store};
use vpsnap_engine::engine::{format::Superblock, BLOCK_SIZE, SECTOR_SIZE};

use crate::disk::{Disk, Disks};

impl Medium for Disk {
    fn bytes(&self) -> u64 {
        self.info.sectors * SECTOR_SIZE
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        assert!(offset.is_multiple_of(BLOCK_SIZE as u64));
        let blocks = buffer.chunks_mut(BLOCK_SIZE);
        for (number, part) in (offset / BLOCK_SIZE as u64..).zip(blocks) {
            part.copy_from_slice(&self.block(number)[..part.len()]);
        }
        Ok(())
    }
}

/// The store, or a pinned view of it, has no fault but a superblock that was being written.
pub fn assert_sound(disks: &Disks, view: Option<Superblock>) {
    let media = Media {
        metadata: &disks.metadata,
        data: disks.data.as_ref().map(|data| data as &dyn Medium),
    };
    let store = view.map_or_else(|| Store::open(media), |view| Store::pinned(media, view));
    let report = store.and_then(|store| store.check()).expect("a store");
    let parts = report.faults.iter().map(|fault| fault.part);
    let sound = matches!(parts.collect::<Vec<_>>()[..], [] | [Part::Superblock]);
    let has_given_up =
        crate::offline::superblock(disks).is_ok_and(|it| it.has_given_up_snapshots());
    assert!(
        sound && (report.lost.is_empty() || has_given_up),
        "{report}"
    );
}
