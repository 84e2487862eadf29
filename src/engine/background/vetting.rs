// SPDX-License-Identifier: GPL-2.0

//! What comes before a revert's first write to the origin device: all that it will move is verified.
//!
//! The volume is in use meanwhile, through the clone. Until this is over, deleting the clone brings
//! back what the origin had.

use super::Probes;
use crate::engine::{
    metadata::{Kept, Metadata, Tour},
    stall::{until, Stall, Step},
    Chunk, Epoch, Error, Handle,
};

/// The `progress` of a revert's clone for as long as the origin device is untouched.
pub(crate) const UNTOUCHED: u64 = 1;
const LISTS_PER_PASS: usize = 128;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Vetting {
    Beginning,
    Reading(Chunk),
    /// The records of damage before this position are not the clone's.
    Judging(u64),
    Committing(Epoch),
    Over,
}

impl Vetting {
    /// Succeeds once the origin device may be written, below `end`.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        (probes, tour): (&mut Probes, &mut Tour),
        (clone, end): (Handle, Chunk),
    ) -> Step {
        for _ in 0..LISTS_PER_PASS {
            let leaf = meta.versions.leaf(clone)?;
            *self = match self {
                Self::Beginning => {
                    tour.start_afresh();
                    probes.has_failed = false;
                    Self::Reading(Chunk(0))
                }
                &mut Self::Reading(chunk) if chunk < end => {
                    let next =
                        tour.load_list(meta, chunk, |tree, it| tree.inherits(Some(leaf), it))?;
                    let next = next
                        .min(end)
                        .min(chunk + meta.longest_copy().max(gap(meta)));
                    let store = meta.place_for(leaf, chunk)?.and_then(|it| it.store_chunk());
                    store.map_or(Ok(()), |store| probes.start(Kept { chunk, store }, next))?;
                    Self::Reading(next)
                }
                Self::Reading(_) if probes.has_failed => {
                    *self = Self::Beginning;
                    return Err(meta.fault.unwrap_or(Error::DataDamaged).into());
                }
                Self::Reading(_) => until(probes.running() == 0).map(|()| Self::Judging(0))?,
                Self::Judging(position) => {
                    let verdict = meta.require_undamaged(position, leaf);
                    if let Err(Stall::Failed(_)) = verdict {
                        // By the next try, a scrub may have found more before this.
                        *position = 0;
                    }
                    verdict?;
                    meta.update(clone, |it| it.progress = 0)?;
                    Self::Committing(meta.journal.epoch())
                }
                &mut Self::Committing(epoch) => {
                    meta.journal.await_durable(epoch).map(|()| Self::Over)?
                }
                Self::Over => return Ok(()),
            };
        }
        Err(Stall::Yield)
    }
}

/// A gap is passed in one step.
fn gap(meta: &Metadata) -> u64 {
    u64::from(meta.list.entries.is_empty()) * meta.list.chunks()
}
