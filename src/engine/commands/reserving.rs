// SPDX-License-Identifier: GPL-2.0

//! Reading the table of reserved ranges, when the store is loaded and when it grows.

use super::Context;
use crate::engine::{
    admission::Access,
    format::{RESERVED_AT, RESERVED_BLOCKS},
    require,
    stall::{until, Stall, Step},
    Device, Error, Sector, BLOCK_SECTORS,
};

/// How far the reading has come.
#[derive(Default)]
pub(super) struct Reserving {
    copy: usize,
    has_sound_copy: bool,
    read_error: Option<Error>,
}

impl Reserving {
    /// Succeeds once no I/O of a volume can reach the ranges that the table now names.
    pub(super) fn step(&mut self, cx: &mut Context<'_>) -> Step {
        if !cx.meta.journal.disk.has_reserved_ranges() {
            return Ok(());
        }
        while self.copy < RESERVED_AT.len() {
            let result = self.read_copy(cx);
            match cx.return_buffers(result) {
                Err(Stall::Failed(error)) if error.may_pass() => self.read_error = Some(error),
                other => other?,
            }
            self.copy += 1;
        }
        require(
            self.has_sound_copy,
            self.read_error.unwrap_or(Error::DamagedReserved),
        )?;
        let reaches = |it: &Access| it.on_origin_disk && cx.meta.reserved.overlaps(it.span);
        until(cx.admission.has_ended(reaches))
    }

    fn read_copy(&mut self, cx: &mut Context<'_>) -> Step {
        let blocks = RESERVED_BLOCKS as u64;
        let buffer = cx.buffer(0, blocks)?;
        let start = Sector(RESERVED_AT[self.copy] * BLOCK_SECTORS);
        cx.io(|pool| pool.read(Device::Metadata, (start, blocks * BLOCK_SECTORS), buffer))?;
        // A revert has already decided what it moves, and may be about to write there.
        let (journal, may_grow) = (&cx.meta.journal, cx.background.revert.is_none());
        let contents = || journal.io_ref().contents(buffer);
        let reserved = &mut cx.meta.reserved;
        let is_more = reserved.take_up(&journal.disk, self.copy, contents, may_grow);
        let size = journal.layout().chunk_size;
        for span in reserved.spans() {
            let (start, end) = (size.start_of(span.first), size.start_of(span.end()));
            cx.admission.holds().note_reserved(start, end);
        }
        self.has_sound_copy |= is_more.is_some();
        let would_grow = is_more == Some(true);
        Ok(require(may_grow || !would_grow, Error::Reverting)?)
    }
}
