// SPDX-License-Identifier: GPL-2.0

//! Noticing that the origin was written while the store was closed: by a fingerprint of fixed
//! places, and by the witnesses that the last close chose.

use super::Context;
use crate::engine::{
    format::Witness,
    journal::MIN_BUFFER_BLOCKS,
    stall::{Stall, Step},
    Device, Sector, SectorRange, BLOCK_SECTORS,
};

/// The fingerprint reads this much (256 KiB) at either end of the origin, where filesystems,
/// partition tables and volume managers note that they have been used.
const END_SECTORS: u64 = MIN_BUFFER_BLOCKS as u64 * BLOCK_SECTORS;
/// It also reads this many blocks in between, which tells most disks apart.
const SAMPLES_BETWEEN: u64 = 32;

/// How far a look at the origin has come.
#[derive(Default)]
pub(super) struct Look {
    has_flushed: bool,
    samples: u64,
    fingerprint: u32,
    /// Places that have been dealt with as witnesses.
    places: usize,
}

/// The range of an origin of this size that is the fingerprint's sample `index`.
fn sample(index: u64, sectors: u64) -> Option<SectorRange> {
    let tail = sectors.saturating_sub(END_SECTORS);
    let (start, len) = match index {
        0 => (0, END_SECTORS),
        1 => (tail.next_multiple_of(BLOCK_SECTORS), END_SECTORS),
        _ if index - 1 > SAMPLES_BETWEEN || sectors <= 2 * END_SECTORS => return None,
        _ => {
            let at = sectors / (SAMPLES_BETWEEN + 1) * (index - 1);
            (at - at % BLOCK_SECTORS, BLOCK_SECTORS)
        }
    };
    Some((Sector(start), len.min(sectors - start)))
}

/// Extends a digest over a range of the origin, unless the store itself lies there.
fn digest(cx: &mut Context<'_>, range: SectorRange, so_far: u32) -> Step<u32> {
    let span = cx.meta.chunk_size().span(range.0, range.0 + range.1);
    if cx.meta.reserved.overlaps(span) {
        return Ok(so_far);
    }
    let buffer = cx.buffer(0, MIN_BUFFER_BLOCKS as u64)?;
    cx.io(|pool| pool.read(Device::Origin, range, buffer))?;
    let pool = cx.meta.io();
    if range.1 % BLOCK_SECTORS != 0 {
        pool.zero_from(buffer, range.1);
    }
    Ok(pool.digest(so_far, buffer, range.1.div_ceil(BLOCK_SECTORS)))
}

/// The digest of the block at `start`. A block that cannot be read bears no witness.
fn testimony(cx: &mut Context<'_>, start: Sector) -> Step<Option<u32>> {
    let size = cx.meta.journal.disk.origin_sectors;
    if start.0 % BLOCK_SECTORS != 0 || start.0 >= size - size % BLOCK_SECTORS {
        return Ok(None);
    }
    match digest(cx, (start, BLOCK_SECTORS), 0) {
        Err(Stall::Failed(_)) => Ok(None),
        other => other.map(Some),
    }
}

impl Look {
    fn fingerprint(&mut self, cx: &mut Context<'_>) -> Step<u32> {
        while let Some(range) = sample(self.samples, cx.meta.journal.disk.origin_sectors) {
            self.fingerprint = digest(cx, range, self.fingerprint)?;
            self.samples += 1;
        }
        Ok(self.fingerprint)
    }

    /// Whether the origin differs from the fingerprint, or from the journal's witnesses.
    pub(super) fn finds_change(&mut self, cx: &mut Context<'_>, expected: u32) -> Step<bool> {
        if self.fingerprint(cx)? != expected {
            return Ok(true);
        }
        while let Some(&Witness { start, digest }) = cx.meta.journal.witnesses.get(self.places) {
            if testimony(cx, start)?.is_some_and(|found| found != digest) {
                return Ok(true);
            }
            self.places += 1;
        }
        Ok(false)
    }

    /// Takes the fingerprint and the witnesses of what the origin will hold after a power cut.
    pub(super) fn take(&mut self, cx: &mut Context<'_>) -> Step<u32> {
        if !self.has_flushed {
            cx.flush_origin()?;
            cx.meta.journal.witnesses.clear();
            self.has_flushed = true;
        }
        let fingerprint = self.fingerprint(cx)?;
        loop {
            let Some(start) = cx.meta.watchlist.places().nth(self.places) else {
                return Ok(fingerprint);
            };
            let is_new = cx.meta.journal.witnesses.iter().all(|it| it.start != start);
            if start.0 >= END_SECTORS && is_new {
                if let Some(digest) = testimony(cx, start)? {
                    cx.meta.journal.witnesses.push(Witness { start, digest });
                }
            }
            self.places += 1;
        }
    }
}
