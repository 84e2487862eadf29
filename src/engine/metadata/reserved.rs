// SPDX-License-Identifier: GPL-2.0

//! The chunks of the origin that hold the store itself. To every volume, the origin has zeros there.

use crate::engine::{
    format::{ReservedRange, Superblock, MAX_RESERVED},
    memory::{Allocator, Stack},
    Block, Chunk, Result, Span, MAX_CHUNKS,
};

pub(crate) struct Reserved {
    /// In order.
    spans: Stack<Span>,
    sectors: u64,
}

impl Reserved {
    pub(super) fn new(memory: &mut Allocator, superblock: &Superblock) -> Result<Self> {
        let most = if superblock.has_reserved_ranges() {
            MAX_RESERVED
        } else {
            0
        };
        Ok(Self {
            spans: memory.stack(most, Span::default())?,
            sectors: 0,
        })
    }

    /// Whether `chunk` is reserved, and the next chunk for which the answer may differ.
    #[inline]
    pub(crate) fn at(&self, chunk: Chunk) -> (bool, Chunk) {
        let next = self.spans.partition_point(|span| span.end() <= chunk);
        match self.spans.get(next) {
            None => (false, Chunk(MAX_CHUNKS)),
            Some(span) if span.first <= chunk => (true, span.end()),
            Some(span) => (false, span.first),
        }
    }

    pub(crate) fn spans(&self) -> &[Span] {
        &self.spans
    }

    pub(crate) fn overlaps(&self, span: Span) -> bool {
        let (is_reserved, border) = self.at(span.first);
        is_reserved || border < span.end()
    }

    /// Takes up a copy of the table if it reserves more than is known, and may. None if the copy
    /// is unsound; else whether it reserves more.
    pub(crate) fn take_up<'b, Blocks: Iterator<Item = &'b Block>>(
        &mut self,
        superblock: &Superblock,
        copy: usize,
        blocks: impl Fn() -> Blocks,
        may_grow: bool,
    ) -> Option<bool> {
        let sectors = ReservedRange::decode(superblock, copy, blocks(), drop)?;
        let is_more = sectors > self.sectors;
        if is_more && may_grow {
            let chunk_size = superblock.layout.chunk_size;
            self.spans.clear();
            self.sectors = sectors;
            ReservedRange::decode(superblock, copy, blocks(), |range| {
                let end = range.start + range.sectors;
                self.spans.push(chunk_size.span(range.start, end));
            });
        }
        Some(is_more)
    }

    /// The store has left the origin to its filesystem.
    pub(crate) fn release(&mut self) {
        self.spans.clear();
    }
}
