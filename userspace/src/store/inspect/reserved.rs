// SPDX-License-Identifier: GPL-2.0

//! The two copies of the table of reserved ranges.

use anyhow::Result;
use vpsnap_engine::engine::{
    format::{ReservedRange, Superblock, RESERVED_AT, RESERVED_BLOCKS},
    BLOCK_SIZE,
};

use super::{
    fault::{Faults, Part},
    Medium, Writable,
};

fn read_copy(medium: &dyn Medium, store: &Superblock, copy: usize) -> Option<Vec<ReservedRange>> {
    let mut blocks = vec![[0; BLOCK_SIZE]; RESERVED_BLOCKS];
    let offset = RESERVED_AT[copy] * BLOCK_SIZE as u64;
    medium.read(blocks.as_flattened_mut(), offset).ok()?;
    let mut table = Vec::new();
    ReservedRange::decode(store, copy, blocks.iter(), |range| table.push(range))?;
    Some(table)
}

/// The newer of the sound copies. A store that does not lie on its origin has none.
pub fn read(medium: &dyn Medium, store: &Superblock) -> Option<Vec<ReservedRange>> {
    let copies = (0..RESERVED_AT.len()).filter(|_| store.has_reserved_ranges());
    let sound = copies.filter_map(|copy| read_copy(medium, store, copy));
    sound.max_by_key(|table| table.iter().map(|range| range.sectors).sum::<u64>())
}

/// Makes both copies hold a table. The one that counts so far goes last.
pub fn level(medium: &dyn Writable, store: &Superblock, table: &[ReservedRange]) -> Result<()> {
    let first = usize::from(read_copy(medium, store, 0) == read(medium, store));
    write_copy(medium, store, first, table)?;
    write_copy(medium, store, first ^ 1, table)
}

/// Makes one copy hold a table, durably.
fn write_copy(
    medium: &dyn Writable,
    store: &Superblock,
    copy: usize,
    table: &[ReservedRange],
) -> Result<()> {
    if read_copy(medium, store, copy).as_deref() != Some(table) {
        let mut blocks = vec![[0; BLOCK_SIZE]; RESERVED_BLOCKS];
        for (index, block) in blocks.iter_mut().enumerate() {
            ReservedRange::encode(table, store.store, copy, index, block);
        }
        medium.write(blocks.as_flattened(), RESERVED_AT[copy] * BLOCK_SIZE as u64)?;
    }
    medium.flush()
}

/// Carries the table over to another id. Whichever superblock counts during `switch` has a copy.
pub fn hand_over(
    medium: &dyn Writable,
    [old, new]: [&Superblock; 2],
    switch: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let Some(table) = read(medium, old) else {
        return switch();
    };
    write_copy(medium, old, 0, &table)?;
    write_copy(medium, new, 1, &table)?;
    switch()?;
    write_copy(medium, new, 0, &table)
}

/// A copy that is sound but older is no fault: a power cut between the two writes leaves one.
pub(super) fn check(medium: &dyn Medium, store: &Superblock, reads: usize, faults: &Faults) {
    for (copy, block) in RESERVED_AT.into_iter().enumerate() {
        let is_sound = |_| read_copy(medium, store, copy).is_some();
        if store.has_reserved_ranges() && !(0..reads).any(is_sound) {
            let text = format_args!("copy {copy} of the table of reserved ranges is damaged");
            faults.add_at(Part::Reserved, Some(block), text);
        }
    }
}
