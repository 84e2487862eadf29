// SPDX-License-Identifier: GPL-2.0

//! Making the last commit's copies again after a crash, in a store with checksums.
//!
//! A copy that fails its checksums was either never written, or damaged since. Dropping the commit
//! would be right only in the first case. But then the origin still has the data, which the checksums
//! recognise. So the commit always counts, and no damaged copy lets a snapshot read newer data.

use super::Context;
use crate::engine::{
    format::Run,
    require,
    space::Stored,
    stall::{is_over, Stall, Step},
    Chunk, Device, Error, Sector,
};

const MAX_TRIES: u8 = 8;

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    ReadingCopy,
    CheckingCopy,
    ReadingOrigin,
    CheckingOrigin,
    Writing,
}

#[derive(Default)]
pub(super) struct Recopy {
    /// What is left of the copy in hand, and where on the origin it came from.
    left: (Run, Chunk),
    stage: Stage,
    failures: u8,
}

impl Recopy {
    pub(super) fn step(&mut self, cx: &mut Context<'_>) -> Step {
        while !cx.meta.has_given_up() {
            let (run, from) = self.left;
            if run.chunks == 0 {
                let Some(next) = cx.meta.journal.next_unproven_copy()? else {
                    break;
                };
                self.left = next;
                continue;
            }
            if self.failures < MAX_TRIES {
                let result = self.recopy(cx, run.take(1), from);
                if is_over(&result) {
                    self.stage = Stage::default();
                }
                match cx.return_buffers(result) {
                    Err(Stall::Failed(error)) if error == Error::OriginIo || error.may_pass() => {
                        self.failures += 1;
                        continue;
                    }
                    other => other?,
                }
            } else {
                // A bad sector costs that chunk, and must not keep the store shut. A bad disk does.
                cx.io(|pool| pool.flush(Device::Data))?;
            }
            self.failures = 0;
            self.left = (run.skip(1), from + 1);
        }
        Ok(())
    }

    fn recopy(&mut self, cx: &mut Context<'_>, run: Run, from: Chunk) -> Step {
        let (size, stored) = (cx.meta.chunk_size(), Stored::of(&cx.meta.journal, run));
        let (buffer, range) = (cx.buffer(0, stored.blocks)?, run.range(size));
        let is_sound = |cx: &mut Context<'_>| {
            let sound = stored.sound_blocks(&mut cx.meta.journal, buffer);
            sound.map(|blocks| blocks == stored.blocks)
        };
        loop {
            self.stage = match self.stage {
                Stage::ReadingCopy => match cx.io(|pool| pool.read(Device::Data, range, buffer)) {
                    Err(Stall::Failed(_)) => Stage::ReadingOrigin,
                    other => other.map(|()| Stage::CheckingCopy)?,
                },
                Stage::CheckingCopy if is_sound(cx)? => return Ok(()),
                Stage::CheckingCopy => Stage::ReadingOrigin,
                Stage::ReadingOrigin => {
                    let original = (size.start_of(from), size.sectors());
                    let fits = from < size.chunk_of(Sector(cx.meta.journal.disk.origin_sectors));
                    require(fits, Error::DamagedJournal)?;
                    cx.io(|pool| pool.read(Device::Origin, original, buffer))?;
                    Stage::CheckingOrigin
                }
                Stage::CheckingOrigin if is_sound(cx)? => Stage::Writing,
                Stage::CheckingOrigin => return Ok(()),
                // The checkpoint that starts the store flushes it.
                Stage::Writing => {
                    return cx.io(|it| it.write(Device::Data, range, buffer.payload()))
                }
            };
        }
    }
}
