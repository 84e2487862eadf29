// SPDX-License-Identifier: GPL-2.0

//! The reserved ranges: where on its own origin a store lies, when it is a file there.
//!
//! Userspace writes two copies of the table, one after the other, and the module only reads them.
//! A table only ever grows, so the sound copy that reserves more is the newer.

use super::{BlockType, Header, Reader, Superblock, Writer, BODY_SIZE};
use crate::engine::{Block, Id, Sector};

/// The first block of each copy, on the metadata device.
pub const RESERVED_AT: [u64; 2] = [8, 128];
/// Blocks in a copy. All are written, however few ranges there are.
pub const RESERVED_BLOCKS: usize = 24;
/// The most ranges in a table.
pub const MAX_RESERVED: usize = RESERVED_BLOCKS * PER_BLOCK;
const PER_BLOCK: usize = BODY_SIZE / ReservedRange::SIZE;

/// A piece of the store, in whole chunks of the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReservedRange {
    /// Where it lies on the origin.
    pub start: Sector,
    /// Its length.
    pub sectors: u64,
    /// Where it lies in the store. Only userspace needs that.
    pub store_start: Sector,
}

impl ReservedRange {
    const SIZE: usize = 24;

    /// Makes the block that goes to `RESERVED_AT[copy] + index`. The ranges are sorted by `start`,
    /// and there are at most [`MAX_RESERVED`].
    pub fn encode(table: &[Self], store: Id, copy: usize, index: usize, block: &mut Block) {
        let ranges = table.chunks(PER_BLOCK).nth(index).unwrap_or_default();
        let mut out = Writer::new(Header::resize(block, ranges.len() * Self::SIZE));
        for range in ranges {
            out.u64(range.start.0)
                .u64(range.sectors)
                .u64(range.store_start.0);
        }
        let header = Header {
            kind: BlockType::Reserved,
            number: table.len() as u32,
            store,
            address: RESERVED_AT[copy] + index as u64,
            sequence: table
                .iter()
                .fold(0, |sum, it| it.sectors.saturating_add(sum)),
        };
        header.seal(block);
    }

    /// Checks the [`RESERVED_BLOCKS`] of a copy, and gives `visit` its ranges in order. Returns how
    /// many sectors they reserve, or nothing if the copy is unsound; then some may have been visited.
    pub fn decode<'b>(
        superblock: &Superblock,
        copy: usize,
        mut blocks: impl Iterator<Item = &'b Block>,
        mut visit: impl FnMut(Self),
    ) -> Option<u64> {
        let (mut edition, mut count, mut sectors, mut end) = (None, 0, 0, 0);
        for address in (RESERVED_AT[copy]..).take(RESERVED_BLOCKS) {
            let block = blocks.next()?;
            let header = Header::expect(block, BlockType::Reserved, superblock.store, address)?;
            let claimed = (header.number, header.sequence);
            (*edition.get_or_insert(claimed) == claimed).then_some(())?;
            for record in Header::body(block).chunks(Self::SIZE) {
                let mut fields = Reader::new(record);
                let range = Self {
                    start: Sector(fields.u64()?),
                    sectors: fields.u64()?,
                    store_start: Sector(fields.u64()?),
                };
                let bounds = Sector(range.start.0 | range.sectors);
                let is_aligned = superblock.layout.chunk_size.offset_of(bounds) == 0;
                (is_aligned && range.sectors > 0 && range.start.0 >= end).then_some(())?;
                end = range.start.0.checked_add(range.sectors)?;
                superblock.layout.check_origin(end).ok()?;
                (count, sectors) = (count + 1, sectors + range.sectors);
                visit(range);
            }
        }
        (edition == Some((count, sectors))).then_some(sectors)
    }
}
