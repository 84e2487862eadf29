// SPDX-License-Identifier: GPL-2.0

//! A store across hibernation.
//!
//! A resume goes on from the memory image, so nothing may change the store once that is taken. The
//! worker stands still. I/O that was decided on before may be done twice, which is harmless. The
//! image can be written to a volume only where that needs no copy; otherwise the write fails, and
//! the kernel gives up hibernating.

use core::sync::atomic::{AtomicU32, Ordering::SeqCst};

use kernel::time::{Delta, Instant, Monotonic};

use super::store::{Bio, PerBio};
use crate::dm::{
    hibernation::{self, Phase},
    BioList,
};

/// Bios that come after the image wait this long, in case hibernation has just been given up.
const LATE_PATIENCE: Delta = Delta::from_secs(1);
/// How often a worker that stands still looks whether it may go on.
pub(super) const LOOK_MS: u64 = 100;

/// What a new bio may do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Passage {
    Any,
    /// It may go to the origin's disk, if that needs nothing from the store.
    OnlyOrigin,
    /// It waits until the worker has made sure that nobody else has had the store.
    None,
}

/// The count of resumes at which the store was last known to be this engine's.
pub(super) struct Waking(AtomicU32);

impl Waking {
    pub(super) fn new() -> Self {
        Self(AtomicU32::new(hibernation::resumes()))
    }

    #[inline]
    pub(super) fn passage(&self) -> Passage {
        match hibernation::phase() {
            _ if self.0.load(SeqCst) != hibernation::resumes() => Passage::None,
            Phase::Awake => Passage::Any,
            Phase::Halted | Phase::Imaged => Passage::OnlyOrigin,
        }
    }

    pub(super) fn note_checked(&self, resumes: u32) {
        self.0.store(resumes, SeqCst);
    }
}

/// Bios that have come since the image was taken, and when the first did.
pub(super) struct Sleep {
    late: BioList<PerBio>,
    late_since: Option<Instant<Monotonic>>,
}

impl Sleep {
    pub(super) fn new() -> Self {
        Self {
            late: BioList::new(),
            late_since: None,
        }
    }

    /// Where a bio that needs the worker waits, if it has come after the image.
    #[inline]
    pub(super) fn queue_if_late(&mut self) -> Option<&mut BioList<PerBio>> {
        (hibernation::phase() == Phase::Imaged).then(|| {
            self.late_since.get_or_insert_with(Instant::now);
            &mut self.late
        })
    }

    /// The next such bio that has waited in vain.
    pub(super) fn next_overdue(&mut self) -> Option<Bio> {
        let is_overdue = self.late_since?.elapsed() > LATE_PATIENCE;
        (is_overdue && hibernation::phase() == Phase::Imaged).then(|| self.late.pop_front())?
    }

    /// The next such bio, now that the machine has stayed awake.
    pub(super) fn next_late(&mut self) -> Option<Bio> {
        self.late_since = None;
        self.late.pop_front()
    }
}
