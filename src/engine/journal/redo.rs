// SPDX-License-Identifier: GPL-2.0

//! Redo records. They describe bytes, so that replay needs to know nothing of what pages hold.

use crate::engine::{
    format::{Header, Layout, Reader, Run, Summary, Writer},
    Block, Chunk, PageNo, StoreChunk, MAX_CHUNKS,
};

const SPLICE: u8 = 1;
const FRESH: u8 = 2;
const COPY: u8 = 3;
const SUMMARY: u8 = 4;
const UNPROVEN: u8 = 5;

/// Replaces `removed` bytes at `offset` in a page.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Splice {
    pub page: PageNo,
    pub offset: usize,
    pub removed: usize,
}

impl Splice {
    /// Bytes in its record, before those that it inserts.
    pub(super) const SIZE: usize = 11;

    /// Writes a record that inserts all of `out` but its first [`Self::SIZE`] bytes; returns those.
    pub(super) fn encode(self, out: &mut [u8]) -> &mut [u8] {
        let (head, inserted) = out.split_at_mut(Self::SIZE);
        Writer::new(head)
            .u8(SPLICE)
            .u32(self.page.0)
            .u16(self.offset as u16)
            .u16(self.removed as u16)
            .u16(inserted.len() as u16);
        inserted
    }

    /// Changes a page, unless the splice lies outside it or makes it longer than `page_bytes`.
    #[inline]
    pub fn apply(self, block: &mut Block, inserted: &[u8], page_bytes: usize) -> Option<()> {
        let len = Header::body(block).len();
        let rest = self.offset + self.removed;
        let new_len = self.offset + inserted.len() + len.checked_sub(rest)?;
        if new_len > page_bytes {
            return None;
        }
        let body = Header::resize(block, len.max(new_len));
        if new_len != len {
            body.copy_within(rest..len, self.offset + inserted.len());
        }
        body[self.offset..][..inserted.len()].copy_from_slice(inserted);
        Header::resize(block, new_len);
        Some(())
    }
}

/// One record of a commit.
#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    /// A change to a page, and the bytes that it inserts.
    Splice(Splice, &'a [u8]),
    /// A page with a new number begins, empty.
    Fresh(PageNo),
    /// The commit counts only if this run, written beside it, has this digest.
    Copy(Run, u32),
    /// This run, written beside the commit, is a copy with checksums of the origin from this chunk on.
    Unproven(Run, Chunk),
    /// Roots and counters after the commit; its last record.
    Summary(Summary),
}

impl<'a> Record<'a> {
    pub(super) const FRESH_SIZE: usize = 5;
    pub(super) const COPY_SIZE: usize = 15;
    pub(super) const UNPROVEN_SIZE: usize = 19;
    pub(super) const SUMMARY_SIZE: usize = 1 + Summary::SIZE;

    pub(super) fn encode_fresh(page: PageNo, out: &mut [u8]) {
        Writer::new(out).u8(FRESH).u32(page.0);
    }

    pub(super) fn encode_copy(run: Run, digest: u32, out: &mut [u8]) {
        Writer::new(out)
            .u8(COPY)
            .u64(run.start.0)
            .u16(run.chunks as u16)
            .u32(digest);
    }

    pub(super) fn encode_unproven(run: Run, from: Chunk, out: &mut [u8]) {
        Writer::new(out)
            .u8(UNPROVEN)
            .u64(run.start.0)
            .u16(run.chunks as u16)
            .u64(from.0);
    }

    pub(super) fn encode_summary(summary: &Summary, out: &mut [u8]) {
        summary.encode(Writer::new(out).u8(SUMMARY));
    }

    /// Checks and decodes the first record of `bytes`, and gives its length.
    pub fn decode(bytes: &'a [u8], layout: &Layout) -> Option<(Self, usize)> {
        let fields = &mut Reader::new(bytes);
        let page = |fields: &mut Reader<'_>| {
            let pages = 1..=layout.log_blocks() / 2;
            fields.u32().filter(|page| pages.contains(page)).map(PageNo)
        };
        let run = |fields: &mut Reader<'_>| {
            let start = StoreChunk(fields.u64().filter(|start| start >> 62 == 0)?);
            Some(Run::new(start, fields.u16()?.into())).filter(|&run| layout.holds(run))
        };
        let record = match fields.u8()? {
            SPLICE => {
                let splice = Splice {
                    page: page(fields)?,
                    offset: fields.u16()?.into(),
                    removed: fields.u16()?.into(),
                };
                let len = fields.u16()?;
                Self::Splice(splice, fields.bytes(len.into())?)
            }
            FRESH => Self::Fresh(page(fields)?),
            COPY => Self::Copy(run(fields)?, fields.u32()?),
            UNPROVEN => Self::Unproven(
                run(fields)?,
                Chunk(fields.u64().filter(|&it| it < MAX_CHUNKS)?),
            ),
            SUMMARY => Self::Summary(Summary::decode(fields, layout)?),
            _ => return None,
        };
        Some((record, bytes.len() - fields.remaining()))
    }
}
