// SPDX-License-Identifier: GPL-2.0

//! Having a snapshot that is being received leave out what its source does.

use std::ops::Range;

use anyhow::Result;
use vpsnap_engine::{
    engine::{format::Feature, versions::Snapshot, Command, Tag},
    protocol::MAX_EXTENTS,
};

use super::{
    patch::Patcher,
    stream::{Change, Omissions},
};
use crate::live::Volume;

/// Fails if the store could not keep the mark of a partial snapshot.
pub fn require_support(volume: &Volume, omissions: Omissions) -> Result<()> {
    match omissions.files {
        true => volume.require_feature(Feature::Skipping),
        false => Ok(()),
    }
}

/// Gives an incoming snapshot the stream's mark, in place of that of its base.
pub fn mark(volume: &Volume, snapshot: &Snapshot, omissions: Omissions) -> Result<()> {
    if snapshot.partial != omissions.files {
        volume.send(Command::Partial(snapshot.tag, omissions.files))?;
    }
    Ok(())
}

/// Gathers the ranges that an incoming snapshot does not need. What cannot be skipped gets zeros.
pub struct Skipper<'a> {
    volume: &'a Volume,
    tag: Tag,
    /// In bytes; none if the store cannot skip.
    chunk: Option<u64>,
    pending: Vec<Range<u64>>,
}

impl<'a> Skipper<'a> {
    pub fn new(volume: &'a Volume, snapshot: &Snapshot, omissions: Omissions) -> Result<Self> {
        let skips = omissions.ranges && volume.has_feature(Feature::Skipping)? == Some(true);
        let status = skips.then(|| volume.status()).transpose()?;
        Ok(Self {
            volume,
            tag: snapshot.tag,
            chunk: status.map(|it| it.chunk_size.bytes()),
            pending: Vec::new(),
        })
    }

    /// Applies a change. The patcher counts it as reached, so [`Self::flush`] must precede a record
    /// of progress.
    pub fn apply(
        &mut self,
        patcher: &mut Patcher<'_>,
        change: Change<'_>,
        is_needed: bool,
    ) -> Result<()> {
        let Range { start, end } = change.range();
        let Some(whole) = self.whole_chunks(start..end).filter(|_| !is_needed) else {
            return patcher.apply(change);
        };
        patcher.apply(Change::zeros(start..whole.start))?;
        patcher.pass_over(whole.end);
        patcher.apply(Change::zeros(whole.end..end))?;
        self.push(whole)
    }

    /// Skips what it can of a range that reads as zeros already.
    pub fn skip_zeros(&mut self, range: Range<u64>) -> Result<()> {
        self.whole_chunks(range).map_or(Ok(()), |it| self.push(it))
    }

    fn whole_chunks(&self, Range { start, end }: Range<u64>) -> Option<Range<u64>> {
        let whole = |chunk| start.next_multiple_of(chunk)..end - end % chunk;
        self.chunk.map(whole).filter(|it| !it.is_empty())
    }

    fn push(&mut self, whole: Range<u64>) -> Result<()> {
        self.pending.push(whole);
        match self.pending.len() {
            MAX_EXTENTS => self.flush(),
            _ => Ok(()),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        self.volume.skip(self.tag, &self.pending)?;
        self.pending.clear();
        Ok(())
    }
}
