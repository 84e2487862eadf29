// SPDX-License-Identifier: GPL-2.0

//! Decides what to do with the first piece of a request. The fast path and the tasks both ask here.
//!
//! A write in place is a decision not to copy, and a power cut must not take its grounds away. So
//! it waits until the table and the chunks' lists are durable as they stand.

use super::{
    admission::{Access, Span},
    Engine,
};
use crate::engine::{
    exceptions::Place,
    format::Run,
    space::Space,
    stall::{Stall, Step},
    Chunk, Device, Epoch, Error, Handle, Label, Op, Request, Result, Sector, Volume,
};

/// When a chunk's list last changed. Chunks share stamps by their low bits, which
/// can only make a write wait longer.
#[derive(Clone, Copy, Default)]
pub(super) struct Stamp {
    /// Who reads what changed.
    changed: Epoch,
    /// A copy was added whose commit vouches for its checksum.
    copied: Epoch,
}

/// A change of mapping that must come first.
#[derive(Clone, Copy)]
pub(super) enum Change {
    /// Copy the origin's chunks out for their readers.
    Preserve,
    /// Give a leaf its own copy of chunks that are on a device, or zeros.
    Copy(Label, Option<(Device, Sector)>),
    /// Write whole chunks of the request to a new place.
    Write(Label),
    /// Make whole chunks zeros.
    Clear(Label),
}

#[derive(Clone, Copy)]
pub(super) enum Plan {
    /// Send the piece to a device, holding `span`.
    Pass {
        device: Device,
        start: Sector,
        span: Span,
    },
    /// A read finds zeros, or a write has nothing to do.
    Nothing,
    Change(Change),
}

/// A plan, and where the piece that it covers ends.
pub(super) type Piece = (Plan, Sector);

/// A request's claim on some chunks, or its hold on them for I/O to `device`.
#[inline(always)]
pub(super) fn access_of(request: &Request, device: Option<Device>, span: Span) -> Access {
    Access {
        volume: Some(request.volume),
        writes: request.op != Op::Read,
        on_origin_disk: device == Some(Device::Origin),
        span,
    }
}

/// The indexes of a span's chunks in a table of `len`, which is a power of two.
#[inline(always)]
fn indexes(span: Span, len: usize) -> impl Iterator<Item = usize> {
    (span.first.0..span.end().0).map(move |chunk| chunk as usize & len.wrapping_sub(1))
}

impl Engine {
    #[inline(always)]
    pub(super) fn end_of(&self, request: &Request) -> Result<Sector> {
        let end = request.start.0.checked_add(request.sectors).map(Sector);
        let inside = |end: &Sector| request.start < *end && end.0 <= self.sectors(request.volume);
        end.filter(inside).ok_or(if self.loaded {
            Error::OutOfRange
        } else {
            Error::NotStarted
        })
    }

    /// Plans the request's range from `at` on, up to `end`.
    #[inline(always)]
    pub(super) fn plan(&mut self, request: &Request, at: Sector, mut end: Sector) -> Step<Piece> {
        if !self.loaded {
            return Err(Error::NotStarted.into());
        }
        let handle = match request.volume {
            Volume::Snapshot(handle) => Some(handle),
            Volume::Origin => self.stand_in_for_origin(request.op, at, &mut end)?,
        };
        if (handle, request.op) == (None, Op::Read) {
            let (device, span) = (Device::Origin, Span::default());
            return Ok((
                Plan::Pass {
                    device,
                    start: at,
                    span,
                },
                end,
            ));
        }
        if handle.is_some() {
            self.loss.check_snapshots()?;
        }
        let span = Span::around(self.chunk_size(), at, end);
        self.admission.let_in(&access_of(request, None, span))?;
        match handle {
            None => self.plan_origin_write(request.op, at, end),
            Some(handle) if request.op == Op::Read => self.plan_read(handle, at, end),
            Some(handle) => self.plan_snapshot_write(handle, request, at, end),
        }
    }

    /// Loads the list at `at`, and returns its chunk and how far the list and the range both go.
    #[inline(always)]
    fn segment(&mut self, at: Sector, end: Sector) -> Step<(Chunk, Sector)> {
        let chunk_size = self.chunk_size();
        let chunk = chunk_size.chunk_of(at);
        self.load_list(chunk)?;
        Ok((chunk, end.min(chunk_size.start_of(self.list.end))))
    }

    /// The unclaimed chunks at the start of a range, and where they end in it.
    #[inline(always)]
    pub(super) fn unclaimed(&self, at: Sector, end: Sector) -> Step<(Span, Sector)> {
        let span = Span::around(self.chunk_size(), at, end);
        match self.admission.unclaimed(span) {
            0 => Err(Stall::Retry),
            chunks => Ok((
                Span { chunks, ..span },
                end.min(self.chunk_size().start_of(span.first + chunks)),
            )),
        }
    }

    #[inline(always)]
    fn stamp_of(&self, span: Span) -> Stamp {
        let stamps = indexes(span, self.stamps.len()).map(|index| self.stamps[index]);
        let table = Stamp {
            changed: self.versions.changed,
            copied: Epoch(0),
        };
        stamps.fold(table, |latest, stamp| Stamp {
            changed: latest.changed.max(stamp.changed),
            copied: latest.copied.max(stamp.copied),
        })
    }

    /// Notes that the open epoch has changed who reads these chunks.
    pub(super) fn stamp(&mut self, first: Chunk, chunks: u64, copied: bool) {
        let epoch = self.journal.epoch();
        for index in indexes(Span::new(first, chunks), self.stamps.len()) {
            let stamp = &mut self.stamps[index];
            stamp.changed = epoch;
            if copied {
                stamp.copied = epoch;
            }
        }
    }

    /// Where a leaf has a chunk of the loaded list; none for the origin.
    #[inline(always)]
    pub(super) fn place_for(&self, leaf: Label, chunk: Chunk) -> Result<Option<Place>> {
        let entry = self.list.lookup(&self.versions.tree, leaf);
        entry
            .map(|entry| self.list.place_at(&self.journal, entry, chunk))
            .transpose()
    }

    /// Where a volume's sector `at` lies, given its chunk's place; none for zeros.
    #[inline(always)]
    pub(super) fn locate(
        &self,
        place: Option<Place>,
        at: Sector,
    ) -> Result<Option<(Device, Sector)>> {
        let chunk_size = self.chunk_size();
        match place {
            None => Ok(Some((Device::Origin, at))),
            Some(Place::Store(chunk) | Place::Shared(chunk)) => Ok(Some((
                Device::Data,
                chunk_size.place_of(chunk) + chunk_size.offset_of(at),
            ))),
            Some(Place::Zeros) => Ok(None),
            Some(Place::Lost) => Err(Error::DataLost),
        }
    }

    #[inline(always)]
    fn plan_read(&mut self, handle: Handle, at: Sector, end: Sector) -> Step<Piece> {
        let leaf = self.versions.leaf(handle)?;
        let (chunk, end) = self.segment(at, end)?;
        let (span, end) = self.unclaimed(at, end)?;
        if self.journal.failure().is_some() {
            // The lists may name data that never reached the disk.
            let changed = self.stamp_of(span).changed;
            self.journal.await_durable(changed)?;
        }
        Ok(match self.locate(self.place_for(leaf, chunk)?, at)? {
            Some((device, start)) => (
                Plan::Pass {
                    device,
                    start,
                    span,
                },
                end,
            ),
            None => (Plan::Nothing, end),
        })
    }

    /// Plans a write to the origin device itself.
    #[inline(always)]
    pub(super) fn plan_origin_write(&mut self, op: Op, at: Sector, mut end: Sector) -> Step<Piece> {
        if !self.journal.has_started() {
            return Err(Error::NotStarted.into());
        }
        self.loss.check_origin()?;
        if op == Op::Discard && !self.devices.origin.discards {
            return Ok((Plan::Nothing, end));
        }
        let (chunk_size, device) = (self.chunk_size(), Device::Origin);
        if self.loss.frees_origin()? {
            let span = Span::around(chunk_size, at, end);
            return Ok((
                Plan::Pass {
                    device,
                    start: at,
                    span,
                },
                end,
            ));
        }
        if chunk_size.chunk_of(at) < chunk_size.chunk_after(Sector(self.versions.census.sectors)) {
            (_, end) = self.segment(at, end)?;
            if self.list.origin_has_readers(&self.versions.tree) {
                // A weekly fstrim must not fill the store.
                let plan = if op == Op::Discard {
                    Plan::Nothing
                } else {
                    Plan::Change(Change::Preserve)
                };
                return Ok((plan, end));
            }
        }
        let (span, end) = self.unclaimed(at, end)?;
        let changed = self.stamp_of(span).changed;
        self.journal.await_durable(changed)?;
        self.watchlist.note_write(at);
        Ok((
            Plan::Pass {
                device,
                start: at,
                span,
            },
            end,
        ))
    }

    fn plan_snapshot_write(
        &mut self,
        handle: Handle,
        request: &Request,
        at: Sector,
        end: Sector,
    ) -> Step<Piece> {
        self.journal.check_writable()?;
        let leaf = self.versions.leaf(handle)?;
        let chunk_size = self.chunk_size();
        let zeroes = request.op != Op::Write;
        // Zeros may run over the volume's last, partial chunk; data would leave old bytes in it.
        let reaches_tail = zeroes && end.0 == self.sectors(request.volume);
        let whole_until = if reaches_tail {
            end
        } else {
            chunk_size.start_of(chunk_size.chunk_of(end))
        };
        let is_whole = chunk_size.offset_of(at) == 0 && at < whole_until;
        let renamed = self.versions.touch(&mut self.journal, handle)?;
        let (chunk, list_end) = self.segment(at, end)?;
        let (_, unclaimed_end) = self.unclaimed(at, list_end)?;
        let piece_end = if is_whole {
            whole_until
        } else {
            chunk_size.start_of(chunk + 1)
        }
        .min(unclaimed_end);

        let place = self.place_for(leaf, chunk)?;
        match (request.op, is_whole) {
            _ if zeroes && place == Some(Place::Zeros) => return Ok((Plan::Nothing, piece_end)),
            (Op::Discard, false) => return Ok((Plan::Nothing, piece_end)),
            (Op::Discard | Op::WriteZeroes, true) => {
                return Ok((Plan::Change(Change::Clear(leaf)), piece_end))
            }
            _ => {}
        }
        let reach = if zeroes { piece_end } else { unclaimed_end };
        if let Some(piece) = self.plan_in_place(leaf, place, request.fua, at, reach)? {
            // Or a power cut could leave new content under an id that others know.
            self.journal.await_durable(renamed)?;
            return Ok(piece);
        }
        let change = match is_whole {
            true => Change::Write(leaf),
            false => Change::Copy(leaf, self.locate(place, chunk_size.start_of(chunk))?),
        };
        Ok((Plan::Change(change), piece_end))
    }

    /// Plans a write into the loaded list's entry for `leaf`, if nobody else can read that.
    fn plan_in_place(
        &mut self,
        leaf: Label,
        place: Option<Place>,
        fua: bool,
        at: Sector,
        mut end: Sector,
    ) -> Step<Option<Piece>> {
        let (tree, chunk_size) = (&self.versions.tree, self.chunk_size());
        let (Some(store), Some(entry)) = (
            place.and_then(Place::store_chunk),
            self.list.lookup(tree, leaf),
        ) else {
            return Ok(None);
        };
        // No other leaf could inherit the entry, whatever became of the rest of the list.
        let private = tree.span(entry.label).is_some_and(|span| span.live == 1);
        if !private {
            self.list.count_readers(tree);
            if self
                .list
                .lookup(tree, leaf)
                .is_none_or(|entry| entry.readers > 1)
            {
                return Ok(None);
            }
        }
        if let Some(Place::Shared(start)) = place {
            let first = chunk_size.chunk_of(at);
            let chunks = chunk_size.chunk_after(end) - first;
            let (1, alike) = Space::references(&mut self.journal, Run { start, chunks })? else {
                return Ok(None);
            };
            self.space.await_releases(&mut self.journal)?;
            end = end.min(chunk_size.start_of(first + alike));
        }

        let (span, end) = self.unclaimed(at, end)?;
        let stamp = self.stamp_of(span);
        self.journal.await_durable(if private && !fua {
            self.versions.changed
        } else {
            stamp.changed
        })?;
        // Replay would take a copy that has changed for one that never arrived.
        self.journal.await_confirmed(stamp.copied)?;
        let (device, start) = (
            Device::Data,
            chunk_size.place_of(store) + chunk_size.offset_of(at),
        );
        Ok(Some((
            Plan::Pass {
                device,
                start,
                span,
            },
            end,
        )))
    }
}
