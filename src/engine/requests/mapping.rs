// SPDX-License-Identifier: GPL-2.0

//! Maps the first piece of a request. The fast path and the worker both ask here.
//!
//! A write in place is a decision not to copy, and a power cut must not take its grounds away. So
//! it waits until the snapshots and the chunks' lists are durable as they stand.

use crate::engine::{
    admission::{window_around, Access, Admission, Checksums},
    background::Revert,
    exceptions::{Entry, Place},
    format::Run,
    metadata::{Location, Metadata, Stamp, Trust},
    require,
    space::{Space, Stored},
    stall::{until, Stall, Step},
    Chunk, Device, Error, Handle, Hold, Label, Op, Request, Result, Route, Sector, Span,
    StoreChunk, Volume, BLOCK_SECTORS,
};

/// A change of mapping that must come first.
#[derive(Clone, Copy)]
pub(super) enum Change {
    /// Copy the origin's chunks out for their readers.
    Preserve,
    /// Give a leaf its own copy of chunks that are on a device, or zeros.
    Copy(Label, Option<Location>),
    /// Write whole chunks of the request to a new place.
    Write(Label),
    /// Make whole chunks zeros.
    Clear(Label),
}

impl Change {
    /// It goes through a buffer, and only makes way for a request's own write.
    pub(super) fn copies(self) -> bool {
        matches!(self, Self::Preserve | Self::Copy(..))
    }
}

#[derive(Clone, Copy)]
pub(super) enum Mapping {
    /// Send the piece to this place, holding the span.
    Pass(Location, Span),
    /// The same for a read from the data device, whose blocks' checksums fold to this.
    Checked(Sector, Span, u32),
    /// Read the piece from there while its checksums, if it has any, are being fetched.
    Unsure(Sector),
    /// A read finds zeros, or a write has nothing to do.
    Nothing,
    Change(Change),
}

/// A mapping, and where the piece that it covers ends.
pub(super) type Piece = (Mapping, Sector);

/// Where a request ends, if it lies within its volume.
#[inline(always)]
pub(super) fn end_of(meta: &Metadata, request: &Request) -> Result<Sector> {
    let end = request.start.0.checked_add(request.sectors).map(Sector);
    let inside = |end: &Sector| request.start < *end && end.0 <= meta.sectors(request.volume);
    end.filter(inside).ok_or(if meta.is_loaded {
        Error::OutOfRange
    } else {
        Error::NotStarted
    })
}

/// The hold of a [`Mapping::Unsure`] counts as a write's, which keeps a scrub away. That could
/// otherwise give the chunks the checksums of a write that came after the read.
pub(super) fn unsure_access(request: &Request, span: Span) -> Access {
    Access {
        writes: true,
        ..Access::of(request, Some(Device::Data), span)
    }
}

pub(crate) struct Mapper<'a> {
    meta: &'a mut Metadata,
    admission: &'a mut Admission,
    revert: Option<&'a Revert>,
}

impl<'a> Mapper<'a> {
    #[inline(always)]
    pub(crate) fn new(
        meta: &'a mut Metadata,
        admission: &'a mut Admission,
        revert: Option<&'a Revert>,
    ) -> Self {
        Self {
            meta,
            admission,
            revert,
        }
    }

    /// Where the start of a request goes, if that is known without I/O and needs no change.
    #[inline]
    pub(crate) fn route(&mut self, request: &Request) -> Option<Route> {
        if request.op == Op::Flush {
            let passes = self.admission.holds().passes_by(request);
            return passes.then_some(Route::new((Device::Origin, Sector(0)), 0, Hold::default()));
        }
        let has_data = matches!(request.op, Op::Read | Op::Write);
        let end = end_of(self.meta, request).ok().filter(|_| has_data)?;
        self.meta.journal.may_read = false;
        let piece = self.map(request, request.start, end);
        self.meta.journal.may_read = true;
        self.route_of(request, piece.ok()?).ok()?
    }

    /// Holds the piece at a request's start, if the host can carry that out by itself.
    #[inline(always)]
    pub(super) fn route_of(
        &mut self,
        request: &Request,
        (mapping, end): Piece,
    ) -> Step<Option<Route>> {
        let is_aligned = (request.start.0 | end.0) % BLOCK_SECTORS == 0;
        let (to @ (device, _), span, check) = match mapping {
            Mapping::Pass(to, span) => (to, span, None),
            Mapping::Checked(start, span, check) if is_aligned => {
                ((Device::Data, start), span, Some(check))
            }
            _ => return Ok(None),
        };
        let hold = self
            .admission
            .hold(Access::of(request, Some(device), span))?;
        self.learn_route(request, to, span, check);
        Ok(Some(Route {
            check,
            ..Route::new(to, end - request.start, hold)
        }))
    }

    /// The route becomes known, and those of the chunks around it that need no further look.
    #[inline]
    fn learn_route(
        &mut self,
        request: &Request,
        (device, start): Location,
        span: Span,
        check: Option<u32>,
    ) {
        let (meta, size) = (&*self.meta, self.meta.chunk_size());
        let (window, is_origin) = (window_around(span.first), request.volume == Volume::Origin);
        let is_small = span.chunks > 0 && span.end() <= window.end();
        if !is_small || !meta.may_tidy() || (is_origin && self.revert.is_some()) {
            return;
        }
        let snapshots_end = size.chunk_after(Sector(meta.versions.census.sectors));
        let is_shared = |entry: &Entry| matches!(entry.place, Place::Shared(_));
        let alike = match request.op {
            _ if is_origin && span.first >= snapshots_end => Span::from(snapshots_end),
            // Each chunk has a count of its own.
            Op::Write if !is_origin && meta.list.entries.iter().any(is_shared) => span,
            _ => meta.list.extent(),
        };
        let volume = Span::new(
            Chunk(0),
            size.chunk_of(Sector(meta.sectors(request.volume))).0,
        );
        for candidate in [alike.within(window), span] {
            let access = Access::of(request, Some(device), candidate.within(volume));
            if !self.is_settled(&access) {
                continue;
            }
            let before = span.first - access.span.first;
            let first =
                (device == Device::Data).then(|| StoreChunk(size.chunk_of(start).0 - before));
            let mut checksums = Checksums::default();
            // One block folds to its own checksum.
            let own = check.filter(|_| access.span.chunks * size.blocks() == 1);
            checksums[0] = own.unwrap_or_default();
            let fetch = |first| self.fetch_checksums(&access, first, &mut checksums);
            if own.is_some() || first.is_none_or(fetch) {
                return self.admission.learn_route(&access, first, &checksums);
            }
        }
    }

    /// False unless they are cached, and a known route can carry them.
    fn fetch_checksums(
        &mut self,
        access: &Access,
        first: StoreChunk,
        into: &mut Checksums,
    ) -> bool {
        let journal = &mut *self.meta.journal;
        let stored = Stored::of(journal, Run::new(first, access.span.chunks));
        let may_have_any = !access.writes && stored.blocks == access.span.chunks;
        let mut slots = into.iter_mut();
        journal.may_read = false;
        let accepted = stored.scan(journal, |_, sum| {
            slots.next().into_iter().for_each(|slot| *slot = sum);
            may_have_any || sum == 0
        });
        journal.may_read = true;
        accepted == Ok(stored.blocks)
    }

    /// What the blocks at `start` of the data device must fold to, for a piece from `at` up to `end`.
    /// Brings `end` back to where they begin or cease to have checksums.
    #[inline(always)]
    fn check_of(&mut self, start: Sector, at: Sector, end: &mut Sector) -> Step<Option<u32>> {
        let (check, alike) = Stored::at(start, *end - at).expected(&mut self.meta.journal)?;
        *end = (*end).min(Sector((at.0 / BLOCK_SECTORS + alike) * BLOCK_SECTORS));
        Ok(check)
    }

    /// Such I/O has nothing to wait for, even with FUA.
    #[inline(always)]
    fn is_settled(&self, access: &Access) -> bool {
        let (span, journal) = (access.span, &self.meta.journal);
        let has_grounds = |stamp: Stamp| {
            stamp.changed <= journal.durable()
                && (access.on_origin_disk || stamp.copied <= journal.confirmed())
        };
        span.chunks > 0
            && self.admission.unclaimed(span) == span.chunks
            && self.admission.let_in(access).is_ok()
            && !self.meta.reserved.overlaps(span)
            && (!access.writes || has_grounds(self.meta.stamp_of(span)))
    }

    /// Maps the request's range from `at` on, up to `end`.
    #[inline(always)]
    pub(super) fn map(&mut self, request: &Request, at: Sector, mut end: Sector) -> Step<Piece> {
        require(self.meta.is_loaded, Error::NotStarted)?;
        if request.volume == Volume::Origin {
            let chunk_size = self.meta.chunk_size();
            let (is_reserved, border) = self.meta.reserved.at(chunk_size.chunk_of(at));
            end = end.min(chunk_size.start_of(border));
            match request.op {
                _ if !is_reserved => {}
                Op::Read | Op::Discard => return Ok((Mapping::Nothing, end)),
                _ => return Err(Error::StoreOverwritten.into()),
            }
        }
        let handle = match (request.volume, self.revert) {
            (Volume::Snapshot(handle), _) => Some(handle),
            (Volume::Origin, Some(revert)) => {
                revert.stand_in(self.meta, request.op, at, &mut end)?
            }
            (Volume::Origin, None) => None,
        };
        match handle {
            None if request.op == Op::Read => {
                return Ok((Mapping::Pass((Device::Origin, at), Span::default()), end))
            }
            None => {}
            Some(_) => self.meta.check_snapshots()?,
        }
        let span = self.meta.chunk_size().span(at, end);
        self.admission.let_in(&Access::of(request, None, span))?;
        match handle {
            None => self.map_origin_write(request.op, at, end),
            Some(handle) if request.op == Op::Read => self.map_read(handle, request, at, end),
            Some(handle) => self.map_snapshot_write(handle, request, at, end),
        }
    }

    /// Loads the list at `at`, and returns its chunk and how far the list and the range both go.
    #[inline(always)]
    fn segment(&mut self, at: Sector, end: Sector) -> Step<(Chunk, Sector)> {
        let chunk_size = self.meta.chunk_size();
        let chunk = chunk_size.chunk_of(at);
        let list_end = chunk_size.start_of(self.meta.load_list(chunk)?);
        Ok((chunk, end.min(list_end)))
    }

    /// The unclaimed chunks at the start of a range, and where they end in it.
    #[inline(always)]
    fn unclaimed(&self, at: Sector, end: Sector) -> Step<(Span, Sector)> {
        let chunk_size = self.meta.chunk_size();
        let mut span = chunk_size.span(at, end);
        span.chunks = self.admission.unclaimed(span);
        until(span.chunks > 0)?;
        Ok((span, end.min(chunk_size.start_of(span.end()))))
    }

    #[inline(always)]
    fn map_read(
        &mut self,
        handle: Handle,
        request: &Request,
        at: Sector,
        end: Sector,
    ) -> Step<Piece> {
        let leaf = self.meta.versions.leaf(handle)?;
        let (chunk, end) = self.segment(at, end)?;
        let (span, mut end) = self.unclaimed(at, end)?;
        if self.meta.journal.failure().is_some() {
            // The lists may name data that never reached the disk.
            let changed = self.meta.stamp_of(span).changed;
            self.meta.journal.await_durable(changed)?;
        }
        match self.meta.locate(self.meta.place_for(leaf, chunk)?, at)? {
            Some(place @ (Device::Data, start)) => {
                let check = match self.check_of(start, at, &mut end) {
                    Err(Stall::Frame(_))
                        if self.admission.let_in(&unsure_access(request, span)).is_ok() =>
                    {
                        return Ok((Mapping::Unsure(start), end))
                    }
                    check => check?,
                };
                let span = self.meta.chunk_size().span(at, end);
                let checked = |check| Mapping::Checked(start, span, check);
                Ok((check.map_or(Mapping::Pass(place, span), checked), end))
            }
            Some(place) => Ok((Mapping::Pass(place, span), end)),
            None => Ok((Mapping::Nothing, end)),
        }
    }

    /// Maps a write to the origin device itself.
    #[inline(always)]
    pub(super) fn map_origin_write(&mut self, op: Op, at: Sector, mut end: Sector) -> Step<Piece> {
        require(self.meta.journal.has_started(), Error::NotStarted)?;
        if op == Op::Discard && !self.meta.devices.origin.discards {
            return Ok((Mapping::Nothing, end));
        }
        let (chunk_size, place) = (self.meta.chunk_size(), (Device::Origin, at));
        match self.meta.trust() {
            Trust::Sound => {}
            Trust::GivingUp => return Err(Stall::Retry),
            Trust::GivenUp => return Ok((Mapping::Pass(place, chunk_size.span(at, end)), end)),
            Trust::InDoubt(error) => return Err(error.into()),
        }
        let snapshots_end = chunk_size.chunk_after(Sector(self.meta.versions.census.sectors));
        if chunk_size.chunk_of(at) < snapshots_end {
            (_, end) = self.segment(at, end)?;
            if self.meta.list.origin_has_readers(&self.meta.versions.tree) {
                // A weekly fstrim must not fill the store.
                return match op {
                    Op::Discard => Ok((Mapping::Nothing, end)),
                    _ => Ok((Mapping::Change(Change::Preserve), end)),
                };
            }
        }
        let (span, end) = self.unclaimed(at, end)?;
        let changed = self.meta.stamp_of(span).changed;
        self.meta.journal.await_durable(changed)?;
        self.meta.watchlist.last_writes.note(at);
        Ok((Mapping::Pass(place, span), end))
    }

    fn map_snapshot_write(
        &mut self,
        handle: Handle,
        request: &Request,
        at: Sector,
        end: Sector,
    ) -> Step<Piece> {
        self.meta.journal.check_writable()?;
        let leaf = self.meta.versions.leaf(handle)?;
        let chunk_size = self.meta.chunk_size();
        let zeroes = request.op != Op::Write;
        // Zeros may run over the volume's last, partial chunk; data would leave old bytes in it.
        let reaches_tail = zeroes && end.0 == self.meta.sectors(request.volume);
        let whole_until = match reaches_tail {
            true => end,
            false => chunk_size.start_of(chunk_size.chunk_of(end)),
        };
        let is_whole = chunk_size.offset_of(at) == 0 && at < whole_until;
        let renamed = self.meta.versions.touch(&mut self.meta.journal, handle)?;
        let (chunk, list_end) = self.segment(at, end)?;
        let (_, unclaimed_end) = self.unclaimed(at, list_end)?;
        let piece_end = match is_whole {
            true => unclaimed_end.min(whole_until),
            false => unclaimed_end.min(chunk_size.start_of(chunk + 1)),
        };

        let place = self.meta.place_for(leaf, chunk)?;
        match (request.op, is_whole) {
            _ if zeroes && place == Some(Place::Zeros) => return Ok((Mapping::Nothing, piece_end)),
            (Op::Discard, _) if place == Some(Place::Unneeded) => {
                return Ok((Mapping::Nothing, piece_end))
            }
            (Op::Discard, false) => return Ok((Mapping::Nothing, piece_end)),
            (Op::Discard | Op::WriteZeroes, true) => {
                return Ok((Mapping::Change(Change::Clear(leaf)), piece_end))
            }
            _ => {}
        }
        let reach = if zeroes { piece_end } else { unclaimed_end };
        if let Some(piece) = self.map_in_place(leaf, place, request.fua, at, reach)? {
            // Or a power cut could leave new content under an id that others know.
            self.meta.journal.await_durable(renamed)?;
            return Ok(piece);
        }
        let change = match is_whole {
            true => Change::Write(leaf),
            false => Change::Copy(leaf, self.meta.locate(place, chunk_size.start_of(chunk))?),
        };
        Ok((Mapping::Change(change), piece_end))
    }

    /// Maps a write into the loaded list's entry for `leaf`, if nobody else can read that.
    fn map_in_place(
        &mut self,
        leaf: Label,
        place: Option<Place>,
        fua: bool,
        at: Sector,
        mut end: Sector,
    ) -> Step<Option<Piece>> {
        let (tree, chunk_size) = (&self.meta.versions.tree, self.meta.chunk_size());
        let store = place.and_then(Place::store_chunk);
        let (Some(store), Some(entry)) = (store, self.meta.entry_for(leaf)) else {
            return Ok(None);
        };
        // No other leaf could inherit the entry, whatever became of the rest of the list.
        let private = tree.span(entry.label).is_some_and(|span| span.live == 1);
        if !private {
            self.meta.list.count_readers(tree);
            if self.meta.entry_for(leaf).is_none_or(|it| it.readers > 1) {
                return Ok(None);
            }
        }
        if let Some(Place::Shared(start)) = place {
            let first = chunk_size.chunk_of(at);
            let chunks = chunk_size.chunk_after(end) - first;
            let (1, alike) = Space::references(&mut self.meta.journal, Run::new(start, chunks))?
            else {
                return Ok(None);
            };
            self.meta.space.await_releases(&mut self.meta.journal)?;
            end = end.min(chunk_size.start_of(first + alike));
        }

        let start = chunk_size.place_of(store) + chunk_size.offset_of(at);
        // A power cut could keep the new data and the old checksums, or the other way round.
        if self.check_of(start, at, &mut end)?.is_some() {
            return Ok(None);
        }

        let (span, end) = self.unclaimed(at, end)?;
        let stamp = self.meta.stamp_of(span);
        self.meta.journal.await_durable(if private && !fua {
            self.meta.versions.changed
        } else {
            stamp.changed
        })?;
        // Replay would take a copy that has changed for one that never arrived.
        self.meta.journal.await_confirmed(stamp.copied)?;
        Ok(Some((Mapping::Pass((Device::Data, start), span), end)))
    }
}
