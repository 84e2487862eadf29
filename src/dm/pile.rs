// SPDX-License-Identifier: GPL-2.0

//! Bios on their way from any context to one thread. It works as `arrivals.rs` does, with the bios'
//! own links, and `tests/models` compiles it too.

use core::ptr::{self, NonNull};

use super::{
    atomic::{AtomicPtr, Ordering},
    bindings,
};

/// Bios linked through `bi_next`, newest first.
///
/// # Invariants
///
/// It owns the bios.
#[derive(Default)]
pub(super) struct Pile {
    newest: AtomicPtr<bindings::bio>,
}

impl Pile {
    /// True if the pile was empty.
    ///
    /// # Safety
    ///
    /// The caller owns the live `bio`, and gives it up.
    pub(super) unsafe fn push(&self, bio: *mut bindings::bio) -> bool {
        let link = |older| {
            // SAFETY: The bio is ours until it is on the pile.
            unsafe { (*bio).bi_next = older };
            Some(bio)
        };
        let older = (self.newest).fetch_update(Ordering::Release, Ordering::Relaxed, link);
        older.is_ok_and(|older| older.is_null())
    }

    /// Hands all the bios over to `take`, oldest first.
    pub(super) fn drain(&self, mut take: impl FnMut(NonNull<bindings::bio>)) {
        let mut bio = self.newest.swap(ptr::null_mut(), Ordering::Acquire);
        let mut newer = ptr::null_mut();
        while !bio.is_null() {
            // SAFETY: The swap has made these bios ours.
            let older = unsafe { ptr::replace(&raw mut (*bio).bi_next, newer) };
            (newer, bio) = (bio, older);
        }
        while let Some(bio) = NonNull::new(newer) {
            // SAFETY: The same, and it is unlinked before it is given up.
            newer = unsafe { ptr::replace(&raw mut (*newer).bi_next, ptr::null_mut()) };
            take(bio);
        }
    }
}
