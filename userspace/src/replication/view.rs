// SPDX-License-Identifier: GPL-2.0

//! Reading a live volume through a `view` snapshot, which no later write, reset or delete changes.

use std::{collections::VecDeque, ops::Range};

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::{versions::Snapshot, Sector, Source, SECTOR_SIZE},
    protocol::{ListingLine, Text},
};

use super::{
    queue::Queue,
    sparse::Sparse,
    stream::{Change, Sink, MAX_DATA},
};
use crate::{
    block::Disk,
    live::Volume,
    text::{require_whole, size, Progress},
};

/// Ranges of zeros wait their turn among the reads; this bounds how many.
const MAX_AHEAD: usize = 1024;

pub struct View<'a> {
    volume: &'a Volume,
    /// What it is a view of, for messages.
    shown: String,
    pub snapshot: Snapshot,
    disk: Disk,
}

/// A range of a view, in bytes.
struct Extent {
    range: Range<u64>,
    content: Content,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    Data,
    Zeros,
    Unneeded,
}

impl<'a> View<'a> {
    /// Takes a view of a snapshot, or of the origin.
    pub fn of(volume: &'a Volume, source: Option<&Snapshot>) -> Result<Self> {
        let shown = source.map_or(volume.to_string(), |source| {
            volume.address(source).to_string()
        });
        source.map_or(Ok(()), |source| require_whole(source, &shown))?;
        let (snapshot, disk) = volume
            .open_view(source.map_or(Source::Origin, |source| Source::Snapshot(source.tag)))
            .map_err(|error| {
                volume.advise(&format_args!("{shown}: cannot take a stable view"), error)
            })?;
        Ok(Self {
            volume,
            shown,
            snapshot,
            disk,
        })
    }

    pub(super) fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Its size in bytes.
    pub fn size(&self) -> u64 {
        size::bytes(self.snapshot.sectors)
    }

    /// Gives `sink` all that turns `base` into this view from the offset `start` on, and finishes
    /// it. Beyond the base's end, or without one, the changes leave no gaps.
    pub fn copy(
        &self,
        base: Option<&View<'_>>,
        start: u64,
        sink: &mut dyn Sink,
        progress: Progress,
    ) -> Result<()> {
        let base_end = base.map_or(0, View::size).clamp(start, self.size());
        let changed = self.differences(base, start..base_end);
        let added = without_gaps(
            self.differences(None, base_end..self.size()),
            base_end..self.size(),
        );

        progress(&self.shown, start, self.size());
        let mut sink = Sparse::new(sink);
        let outcome = self.read(changed.chain(added), &mut sink, progress);
        // This also names the cause of a failed read.
        self.require_kept(base)?;
        outcome.with_context(|| self.shown.clone())?;
        sink.finish().with_context(|| self.shown.clone())
    }

    fn source(&self) -> Source {
        Source::Snapshot(self.snapshot.tag)
    }

    fn differences(
        &self,
        base: Option<&View<'_>>,
        within: Range<u64>,
    ) -> impl Iterator<Item = Result<Extent>> + '_ {
        let from = Sector(within.start / SECTOR_SIZE);
        let changes = (!within.is_empty()).then(|| {
            self.volume
                .diff_with_needs(base.map(View::source), self.source(), from)
        });
        changes.into_iter().flatten().map_while(move |change| {
            let extent = change.map(|(change, is_needed)| {
                let (start, end) = (
                    size::bytes(change.start.0),
                    size::bytes((change.start + change.sectors).0),
                );
                Extent {
                    range: start.max(within.start)..end.min(within.end),
                    content: match (change.zero, is_needed) {
                        (false, _) => Content::Data,
                        (true, true) => Content::Zeros,
                        (true, false) => Content::Unneeded,
                    },
                }
            });
            (!extent
                .as_ref()
                .is_ok_and(|extent| extent.range.start >= within.end))
            .then_some(extent)
        })
    }

    /// Keeps the queue full of reads, and passes each extent on in its turn.
    fn read(
        &self,
        mut extents: impl Iterator<Item = Result<Extent>>,
        sink: &mut dyn Sink,
        progress: Progress,
    ) -> Result<()> {
        let mut queue = Queue::new(self.disk.file())?;
        let mut ahead = VecDeque::new();
        let mut unread = 0..0;
        loop {
            while ahead.len() < MAX_AHEAD {
                if unread.is_empty() {
                    match extents.next().transpose()? {
                        Some(zeros) if zeros.content != Content::Data => ahead.push_back(zeros),
                        Some(data) => unread = data.range,
                        None => break,
                    }
                    continue;
                }
                // The module splits reads at these bounds anyway.
                let end = (unread.start + 1)
                    .next_multiple_of(MAX_DATA as u64)
                    .min(unread.end);
                let length = (end - unread.start) as usize;
                if !queue.has_room(length) {
                    break;
                }
                queue.start_read(unread.start, length)?;
                ahead.push_back(Extent {
                    range: unread.start..end,
                    content: Content::Data,
                });
                unread.start = end;
            }
            let Some(Extent { range, content }) = ahead.pop_front() else {
                return Ok(());
            };
            let (offset, end) = (range.start, range.end);
            match content {
                Content::Data => {
                    let bytes = queue.finish_read().map_err(|error| {
                        self.volume.blame_damage(Some(self.source()), range, error)
                    })?;
                    sink.put(Change::Data { offset, bytes })?
                }
                Content::Zeros => sink.put(Change::zeros(range))?,
                Content::Unneeded => sink.put_unneeded(range)?,
            }
            progress(&self.shown, end, self.size());
        }
    }

    /// Fails if either view, or what it was taken of, has been given up.
    fn require_kept(&self, base: Option<&View<'_>>) -> Result<()> {
        for ListingLine { snapshot, .. } in self.volume.list()? {
            for view in [self].into_iter().chain(base) {
                match snapshot.leaf {
                    Err(_) if snapshot.serial == view.snapshot.source => require_whole(&snapshot, &view.shown)?,
                    Err(reason) if snapshot.serial == view.snapshot.serial => bail!(
                        "the stable view of {} was lost ({}); see `vpsnap status {}`, and try again",
                        view.shown,
                        Text(reason),
                        self.volume
                    ),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

/// Puts zeros between the extents, so that they cover all of `whole`.
fn without_gaps(
    mut extents: impl Iterator<Item = Result<Extent>>,
    whole: Range<u64>,
) -> impl Iterator<Item = Result<Extent>> {
    let (mut reached, mut held) = (whole.start, None);
    std::iter::from_fn(move || {
        let zeros_to = |end| Extent {
            range: reached..end,
            content: Content::Zeros,
        };
        let extent = match held.take().map(Ok).or_else(|| extents.next()) {
            Some(Ok(later)) if later.range.start > reached => {
                zeros_to(held.insert(later).range.start)
            }
            Some(Ok(extent)) => extent,
            None if reached < whole.end => zeros_to(whole.end),
            end_or_error => return end_or_error,
        };
        reached = extent.range.end;
        Some(Ok(extent))
    })
}
