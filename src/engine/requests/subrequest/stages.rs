// SPDX-License-Identifier: GPL-2.0

//! The steps of a subrequest: mapping a piece, sending it on, and making a request durable.

use super::{Outcome, Part, Stage, Subrequest, Work};
use crate::engine::{
    admission::Access,
    background::Errand,
    journal::Need,
    metadata::Location,
    requests::{
        copy_out::Next,
        mapping::{unsure_access, Change, Mapping},
        Context,
    },
    require,
    space::Stored,
    stall::{Stall, Step},
    Action, Device, Error, Handle, Op, Payload, RequestId, Sector, Span, Volume, BLOCK_SECTORS,
    MAX_IO_SECTORS,
};

impl Subrequest {
    pub(super) fn step(&mut self, cx: &mut Context<'_>) -> Step<Outcome> {
        match self.stage {
            Stage::Mapping if self.part.at >= self.part.end => return self.conclude(cx),
            Stage::Mapping => match self.part.work {
                Work::Request(id) => return self.map_request(cx, id),
                Work::Errand(errand) => self.map_errand(cx, errand)?,
                Work::Orphan => return Ok(Outcome::Done),
            },
            Stage::Passing(io, end, zeroing) => {
                match (cx.meta.io().outcome(io), zeroing) {
                    (Ok(()), _) => self.part.at = end,
                    // Disks find out late that they cannot write zeroes; plain writes will tell.
                    (Err(Stall::Failed(_)), Some(device)) => {
                        cx.meta.devices.get_mut(device).writes_zeroes = false
                    }
                    (Err(stall), _) => return Err(stall),
                }
                self.let_go(cx);
            }
            Stage::Checked(piece, step) => self.step_checked(cx, piece, step)?,
            Stage::Fetching(read, end, from) => {
                let stored = Stored::at(from, end - self.part.at);
                let first = cx.meta.chunk_size().chunk_of(self.part.at);
                read.map_or(Ok(()), |io| cx.meta.await_stored(io, first, stored))?;
                self.stage = Stage::Fetching(None, end, from);
                cx.meta.verify(first, stored, self.buffer)?;
                let pool = cx.meta.io();
                let range = (self.part.at, end - self.part.at);
                let write = pool.write(Device::Origin, range, self.buffer.payload());
                self.stage = Stage::Passing(write, end, None);
            }
            Stage::Remapping => match self.remapping.step(cx, &mut self.part)? {
                Next::GoesOn => {}
                Next::Over => self.let_go(cx),
                Next::RestUntil(time) => {
                    self.let_go(cx);
                    return Err(Stall::Until(time));
                }
            },
            Stage::FlushingOrigin(io) => {
                cx.meta.io().outcome(io)?;
                if cx.background.revert.is_none() {
                    return Ok(Outcome::Done);
                }
                self.stage = Stage::Syncing(cx.meta.journal.flush_data_first());
            }
            Stage::Syncing(epoch) => {
                return cx.meta.journal.await_durable(epoch).map(|()| Outcome::Done)
            }
        }
        Ok(Outcome::GoesOn)
    }

    /// The last subrequest of a flush, or of a write with FUA, sees it made durable.
    fn conclude(&mut self, cx: &mut Context<'_>) -> Step<Outcome> {
        let Work::Request(id) = self.part.work else {
            return Ok(Outcome::Done);
        };
        let (meta, pending) = (&mut *cx.meta, cx.queue.pending(id));
        self.stage = match (pending.request.op, pending.request.volume) {
            (Op::Flush, Volume::Origin) => Stage::FlushingOrigin(meta.io().flush(Device::Origin)),
            (Op::Flush, Volume::Snapshot(handle)) => {
                meta.check_snapshots()?;
                meta.versions.leaf(handle)?;
                Stage::Syncing(meta.journal.flush_data_first())
            }
            _ if pending.needs_commit && pending.subrequests == 1 => {
                Stage::Syncing(meta.journal.flush_data_first())
            }
            _ => return Ok(Outcome::Done),
        };
        Ok(Outcome::GoesOn)
    }

    fn remap(&mut self, cx: &mut Context<'_>, change: Change, end: Sector) -> Step {
        self.remapping.claim(cx, &mut self.part, change, end)?;
        self.stage = Stage::Remapping;
        Ok(())
    }

    fn map_request(&mut self, cx: &mut Context<'_>, id: RequestId) -> Step<Outcome> {
        let (request, at) = (cx.queue.pending(id).request, self.part.at);
        self.part.need = match request.volume {
            Volume::Origin => Need::Origin,
            Volume::Snapshot(_) => Need::Snapshot,
        };
        let (mapping, end) = cx.mapper().map(&request, at, self.part.end)?;
        let (offset, sectors) = (at - request.start, end - at);
        let is_trusted =
            !(matches!(mapping, Mapping::Checked(..)) && cx.queue.pending(id).is_distrusted);
        if matches!(request.op, Op::Read | Op::Write) && sectors == request.sectors && is_trusted {
            if let Some(route) = cx.mapper().route_of(&request, (mapping, end))? {
                cx.meta.io().act(Action::Remap { id, route });
                return Ok(Outcome::Remapped);
            }
        }
        match mapping {
            Mapping::Checked(start, ..) => {
                let access = |span| Access::of(&request, Some(Device::Data), span);
                self.read_checked(cx, access, start, end)?
            }
            Mapping::Unsure(start) => {
                self.read_checked(cx, |span| unsure_access(&request, span), start, end)?
            }
            Mapping::Pass(to @ (device, _), span) => {
                let access = Access::of(&request, Some(device), span);
                let hold = cx.admission.hold(access)?;
                let payload = match request.op {
                    Op::Discard => Payload::None,
                    _ => Payload::Request { id, offset },
                };
                self.hold = hold;
                self.pass_on(cx, (request.op, request.fua), to, sectors, payload);
            }
            Mapping::Nothing => {
                if request.op == Op::Read && !cx.meta.io().zero_request(id, offset, sectors) {
                    return Err(Stall::Yield);
                }
                cx.queue.pending(id).needs_commit |= request.fua;
                self.part.at = end;
            }
            Mapping::Change(change) => {
                self.remap(cx, change, end)?;
                cx.queue.pending(id).needs_commit |= request.fua && !change.copies();
            }
        }
        Ok(Outcome::GoesOn)
    }

    fn map_errand(&mut self, cx: &mut Context<'_>, errand: Errand) -> Step {
        let Part { at, end, .. } = self.part;
        let clone = match errand {
            Errand::Import { leaf, from, to } => {
                let source = (Device::Origin, from + (at - to));
                return self.remap(cx, Change::Copy(leaf, Some(source)), end);
            }
            Errand::Preserve => None,
            Errand::Move(clone) => {
                self.part.need = Need::Origin;
                Some(clone)
            }
        };
        // The origin's old data is preserved first.
        match (cx.mapper().map_origin_write(Op::Write, at, end)?, clone) {
            ((Mapping::Change(change), end), _) => self.remap(cx, change, end)?,
            ((Mapping::Pass(_, span), end), Some(clone)) => self.overwrite(cx, clone, span, end)?,
            ((_, end), _) => self.part.at = end,
        }
        Ok(())
    }

    /// Writes what the revert's clone has, up to `end`, to the origin.
    fn overwrite(&mut self, cx: &mut Context<'_>, clone: Handle, span: Span, end: Sector) -> Step {
        let (at, leaf) = (self.part.at, cx.meta.versions.leaf(clone)?);
        let place = cx.meta.place_for(leaf, span.first)?;
        require(place.is_some(), Error::DamagedList)?;
        let source = cx.meta.locate(place, at)?;
        if source.is_some() {
            self.buffer = cx.copy_out.borrow_buffer(cx.meta, span.chunks)?;
        }
        let hold = cx.admission.hold(Access {
            volume: Some(Volume::Origin),
            writes: true,
            on_origin_disk: true,
            span,
        });
        self.hold = hold.inspect_err(|_| cx.meta.io().return_buffer(&mut self.buffer))?;
        if let Some((device, start)) = source {
            // The origin may end inside a block, but a checksum is for all of it.
            let sectors = (end - at).next_multiple_of(BLOCK_SECTORS);
            let read = cx.meta.io().read(device, (start, sectors), self.buffer);
            self.stage = Stage::Fetching(Some(read), end, start);
        } else {
            let to = (Device::Origin, at);
            self.pass_on(cx, (Op::WriteZeroes, false), to, end - at, Payload::None);
        }
        Ok(())
    }

    /// Sends the start of its range to a device, as zero blocks if that cannot write zeroes.
    fn pass_on(
        &mut self,
        cx: &mut Context<'_>,
        (mut op, fua): (Op, bool),
        (device, start): Location,
        mut sectors: u64,
        mut payload: Payload,
    ) {
        if op == Op::WriteZeroes && (fua || !cx.meta.devices.get_mut(device).writes_zeroes) {
            (op, sectors, payload) = (Op::Write, sectors.min(MAX_IO_SECTORS), cx.meta.io().zeros());
        }
        let pool = cx.meta.io();
        let io = pool.start(device, (op, fua), (start, sectors), payload);
        let end = self.part.at + sectors;
        self.stage = Stage::Passing(io, end, (op == Op::WriteZeroes).then_some(device));
        cx.queue.fork(&mut self.part, end);
    }
}
