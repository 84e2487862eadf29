// SPDX-License-Identifier: GPL-2.0

//! Reading data that has checksums through the engine's own memory.
//!
//! That is for a part of a block, for a read whose checksums are not cached, and for one that has
//! failed the host's check. The reader may have changed its own pages meanwhile, so only a private
//! copy can tell that data is damaged.

use super::{Stage, Subrequest, Work};
use crate::engine::{
    admission::Access,
    metadata::Metadata,
    requests::Context,
    space::Stored,
    stall::{Stall, Step},
    Device, Error, IoId, Sector, Span, BLOCK_SECTORS,
};

/// The blocks of the data device that have the part's next sectors.
#[derive(Clone, Copy)]
pub(super) struct Checking {
    first: u64,
    /// Where the piece ends on the volume.
    end: Sector,
    /// The buffer has what the origin holds in place of the first block.
    is_from_origin: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Checked {
    Reading(IoId),
    Verifying,
    Delivering(IoId),
}

impl Subrequest {
    fn block_start(&self) -> Sector {
        Sector(self.part.at.0 - self.part.at.0 % BLOCK_SECTORS)
    }

    fn stored(&self, piece: &Checking) -> Stored {
        Stored {
            first: piece.first,
            blocks: (piece.end - self.block_start()).div_ceil(BLOCK_SECTORS),
        }
    }

    /// Begins with the piece that lies at `start` of the data device, and ends at `end`.
    pub(super) fn read_checked(
        &mut self,
        cx: &mut Context<'_>,
        access: impl FnOnce(Span) -> Access,
        start: Sector,
        end: Sector,
    ) -> Step {
        let size = cx.meta.chunk_size();
        let end = end.min(size.start_of(size.chunk_of(self.part.at) + cx.meta.longest_copy()));
        let span = size.span(self.part.at, end);
        self.buffer = cx.copy_out.borrow_buffer(cx.meta, span.chunks)?;
        let hold = cx.admission.hold(access(span));
        self.hold = hold.inspect_err(|_| cx.meta.io().return_buffer(&mut self.buffer))?;
        let piece = Checking {
            first: start.0 / BLOCK_SECTORS,
            end,
            is_from_origin: false,
        };
        let sectors = (end - self.block_start()).next_multiple_of(BLOCK_SECTORS);
        let range = (Sector(piece.first * BLOCK_SECTORS), sectors);
        let read = cx.meta.io().read(Device::Data, range, self.buffer);
        self.stage = Stage::Checked(piece, Checked::Reading(read));
        cx.queue.fork(&mut self.part, end);
        Ok(())
    }

    pub(super) fn step_checked(
        &mut self,
        cx: &mut Context<'_>,
        mut piece: Checking,
        step: Checked,
    ) -> Step {
        let next = match step {
            Checked::Reading(io) if piece.is_from_origin => match cx.meta.io().outcome(io) {
                Err(Stall::Failed(_)) => Err(Error::DataDamaged)?,
                other => other.map(|()| Checked::Verifying)?,
            },
            Checked::Reading(io) => {
                let first = cx.meta.chunk_size().chunk_of(self.part.at);
                cx.meta.await_stored(io, first, self.stored(&piece))?;
                Checked::Verifying
            }
            Checked::Verifying => self.verify(cx, &mut piece)?,
            Checked::Delivering(io) => {
                cx.meta.io().outcome(io)?;
                self.part.at = piece.end;
                self.let_go(cx);
                return Ok(());
            }
        };
        self.stage = Stage::Checked(piece, next);
        Ok(())
    }

    /// Delivers the blocks before the first bad one, which is then read again by itself.
    fn verify(&mut self, cx: &mut Context<'_>, piece: &mut Checking) -> Step<Checked> {
        let (meta, start, at) = (&mut *cx.meta, self.block_start(), self.part.at);
        let stored = self.stored(piece);
        let sound = stored.sound_blocks(&mut meta.journal, self.buffer)?;
        if sound == 0 && !piece.is_from_origin && may_lack_copy(meta, start) {
            (piece.end, piece.is_from_origin) = (piece.end.min(start + BLOCK_SECTORS), true);
            let read = meta
                .io()
                .read(Device::Origin, (start, BLOCK_SECTORS), self.buffer);
            return Ok(Checked::Reading(read));
        }
        let (Work::Request(id), 1..) = (self.part.work, sound) else {
            meta.verify(meta.chunk_size().chunk_of(at), stored, self.buffer)?;
            return Err(Error::DataDamaged.into());
        };
        piece.end = piece.end.min(start + sound * BLOCK_SECTORS);
        let offset = at - cx.queue.pending(id).request.start;
        let sectors = at - start..piece.end - start;
        Ok(Checked::Delivering(meta.io().deliver(
            self.buffer,
            sectors,
            id,
            offset,
        )))
    }
}

/// After a crash, and until the store has been started, the origin stands in for a copy that was
/// never written.
fn may_lack_copy(meta: &Metadata, start: Sector) -> bool {
    let disk = &meta.journal.disk;
    !meta.journal.has_started()
        && disk.open_on.is_some()
        && start.0 + BLOCK_SECTORS <= disk.origin_sectors
}
