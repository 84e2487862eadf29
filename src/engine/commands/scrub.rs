// SPDX-License-Identifier: GPL-2.0

//! Beginning and stopping a scrub.

use super::{lifecycle::check_superblock, Context};
use crate::engine::{format::Feature, stall::Step, Reply};

pub(super) fn scrub(cx: &mut Context<'_>, seconds: Option<u64>) -> Step<Reply> {
    let meta = &*cx.meta;
    // Either says that older releases, which do not know the scrub's record, keep away.
    (meta.require_feature(Feature::Checksums)).or(meta.require_feature(Feature::Duplicates))?;
    cx.once(0, |cx| {
        cx.meta.journal.check_writable()?;
        match seconds {
            Some(seconds) => cx.background.scrub.begin(cx.meta, seconds),
            None => cx.background.scrub.stop(),
        }
        Ok(())
    })?;
    cx.once(1, |cx| check_superblock(cx, 0))?;
    cx.once(2, |cx| check_superblock(cx, 1))?;
    cx.once(3, |cx| cx.background.scrub.save(cx.meta))?;
    // That rewrites both superblocks, and leaves nothing in the redo ring that matters.
    cx.checkpoint()?;
    Ok(Reply::Done)
}
