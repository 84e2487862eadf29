// SPDX-License-Identifier: GPL-2.0

//! An origin that cannot be read where it is about to be overwritten.
//!
//! The copy is narrowed down to the chunks that fail. Writing is how a disk heals such a chunk, so
//! once the error has shown itself to be that chunk's, and not to pass, the snapshots lose the
//! chunk and the write goes ahead.

use super::subrequest::{Part, Work};
use crate::engine::{
    background::Errand,
    journal::Buffer,
    metadata::Metadata,
    stall::{Stall, Step},
    Chunk, Device, Error, IoId, Sector, Span, BLOCK_SECTORS,
};

/// A chunk is lost after this many failed reads, each followed by a good read elsewhere.
const STRIKES: u8 = 3;
/// The write fails after this many failed reads elsewhere: the whole disk is in trouble.
const MISSES: u8 = 4;
const REST_MS: u64 = 500;

pub(super) enum Verdict {
    Lost,
    TryAgainAt(u64),
}

/// What a subrequest has learnt from failed reads.
#[derive(Clone, Copy, Default)]
pub(super) struct Salvage {
    /// The most chunks to copy at once.
    most: Option<u16>,
    chunk: Chunk,
    strikes: u8,
    misses: u8,
}

impl Salvage {
    pub(super) fn most_chunks(&self) -> u64 {
        self.most.map_or(u64::MAX, u64::from)
    }

    /// Follows a failed read of `span` for the origin's readers. If that is one chunk, it starts a
    /// read elsewhere; otherwise the copy is to begin again with fewer.
    pub(super) fn after_failed_read(
        &mut self,
        meta: &mut Metadata,
        part: &Part,
        span: Span,
        buffer: Buffer,
    ) -> Step<Option<IoId>> {
        meta.note_fault(Error::OriginIo);
        let chunk_size = meta.chunk_size();
        if span.chunks > 1 {
            let own = chunk_size.chunk_after(part.end) - span.first;
            let half = span.chunks / 2;
            self.most = Some(if own < span.chunks { own } else { half } as u16);
            return Ok(None);
        }
        if let Work::Errand(Errand::Preserve) = part.work {
            return Err(Error::OriginIo.into());
        }
        if self.chunk != span.first {
            *self = Self {
                most: Some(1),
                chunk: span.first,
                ..Self::default()
            };
        }
        // Far from the chunk, and from the last probe, since bad sectors come in clusters.
        let (size, round) = (meta.journal.disk.origin_sectors, self.strikes + self.misses);
        let distance = size / u64::from(STRIKES + MISSES + 1) * u64::from(round + 1);
        let at = (chunk_size.start_of(span.end()).0 + distance) % size;
        let start = Sector(at - at % BLOCK_SECTORS);
        let range = (start, BLOCK_SECTORS.min(size - start.0));
        Ok(Some(meta.io().read(Device::Origin, range, buffer)))
    }

    /// Judges the chunk by whether the read elsewhere worked.
    pub(super) fn judge(&mut self, meta: &mut Metadata, probe: IoId) -> Step<Verdict> {
        match meta.io().take(probe).ok_or(Stall::Io(probe))? {
            Ok(()) => self.strikes += 1,
            Err(error) if self.misses + 1 == MISSES => return Err(error.into()),
            Err(_) => self.misses += 1,
        }
        if self.strikes < STRIKES {
            return Ok(Verdict::TryAgainAt(meta.clock.now + REST_MS));
        }
        *self = Self::default();
        Ok(Verdict::Lost)
    }
}
