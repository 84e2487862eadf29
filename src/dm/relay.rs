// SPDX-License-Identifier: GPL-2.0

//! Submits bios from a thread of its own.
//!
//! A disk that has fallen silent puts its submitters to sleep once its queue is full. The worker
//! that serves the origin, and keeps the time, must not be among them.

use core::{
    ptr,
    sync::atomic::{AtomicPtr, Ordering},
};

use kernel::{prelude::*, sync::Arc};

use super::{bindings, bio::pass_on, plugged, Duty, Running, Task, Worker};
use crate::protocol::DeviceNumber;

/// Bios linked through `bi_next`, newest first.
///
/// # Invariants
///
/// It owns the bios, and each is aimed.
struct Pile {
    newest: AtomicPtr<bindings::bio>,
}

impl Task for Arc<Pile> {
    fn run(&mut self) {
        let (mut newer, mut bio) = (
            ptr::null_mut(),
            self.newest.swap(ptr::null_mut(), Ordering::Acquire),
        );
        // SAFETY: The swap has made these bios ours. Each is unlinked before it is given up.
        unsafe {
            while !bio.is_null() {
                (newer, bio) = (bio, ptr::replace(&raw mut (*bio).bi_next, newer));
            }
            plugged(|| {
                while !newer.is_null() {
                    let bio = newer;
                    newer = ptr::replace(&raw mut (*bio).bi_next, ptr::null_mut());
                    pass_on(bio);
                }
            });
        }
    }
}

/// It must outlive the bios that it is given.
pub(super) struct Relay {
    pile: Arc<Pile>,
    worker: Arc<Worker>,
    _running: Running,
}

impl Relay {
    pub(super) fn new(name: DeviceNumber) -> Result<Self> {
        let newest = AtomicPtr::default();
        let pile = Arc::new(Pile { newest }, GFP_KERNEL)?;
        let worker = Worker::new(name, Duty::Io)?;
        let _running = worker.clone().start(KBox::new(pile.clone(), GFP_KERNEL)?)?;
        Ok(Self {
            pile,
            worker,
            _running,
        })
    }

    /// # Safety
    ///
    /// As for [`pass_on`].
    pub(super) unsafe fn send(&self, bio: *mut bindings::bio) {
        let link = |older| {
            // SAFETY: The bio is ours until it is on the pile.
            unsafe { (*bio).bi_next = older };
            Some(bio)
        };
        let older = (self.pile.newest).fetch_update(Ordering::Release, Ordering::Relaxed, link);
        if older.is_ok_and(|older| older.is_null()) {
            self.worker.kick();
        }
    }
}
