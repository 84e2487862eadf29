// SPDX-License-Identifier: GPL-2.0

//! A condition variable. The kernel crate's has no wait that only a fatal signal ends, and no timed
//! wait that signals leave alone.

use core::ptr;

use kernel::{prelude::*, sync::MutexGuard, time::Delta, types::Opaque};

use super::bindings;

/// What ends a wait besides a notification. The caller finds out for itself which it was.
#[derive(Clone, Copy, Default)]
pub(crate) struct Patience {
    /// A fatal signal does, also one that is already pending.
    pub(crate) killable: bool,
    pub(crate) limit: Option<Delta>,
}

/// Lets threads sleep until something behind a mutex changes. They may also wake for no reason.
#[pin_data]
pub(crate) struct CondVar {
    #[pin]
    queue: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue belongs to no thread.
unsafe impl Send for CondVar {}
// SAFETY: A wait queue does its own locking.
unsafe impl Sync for CondVar {}

impl CondVar {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            // SAFETY: The slot is free, and stays where it is.
            queue <- Opaque::ffi_init(|slot| unsafe { bindings::vpsnap_init_waitqueue_head(slot) }),
        })
    }

    /// Unlocks the mutex, sleeps until a notification, and locks it again.
    pub(crate) fn wait<T>(&self, guard: &mut MutexGuard<'_, T>) {
        self.wait_with(guard, Patience::default());
    }

    /// Like [`Self::wait`], but only for as long as `patience` lasts.
    pub(crate) fn wait_with<T>(&self, guard: &mut MutexGuard<'_, T>, patience: Patience) {
        let state = match patience.killable {
            true => bindings::VPSNAP_TASK_KILLABLE,
            false => bindings::VPSNAP_TASK_UNINTERRUPTIBLE,
        };
        // One more than its whole milliseconds, so that a caller's last wait is not one of none.
        let milliseconds = |limit: Delta| limit.as_millis().clamp(0, i32::MAX.into()) as c_uint + 1;
        let (queue, entry) = (self.queue.get(), Opaque::uninit());
        let mutex = guard.lock_ref();
        // SAFETY: The queue is initialised, and the entry stays where it is until it has left the
        // queue. Nothing unwinds, so the guard that is dropped is replaced before anybody sees it.
        unsafe {
            bindings::vpsnap_prepare_to_wait(queue, entry.get(), state);
            ptr::drop_in_place(guard);
            match patience.limit {
                Some(limit) => bindings::vpsnap_schedule_timeout(milliseconds(limit)),
                None => bindings::schedule(),
            }
            bindings::finish_wait(queue, entry.get());
            ptr::write(guard, mutex.lock());
        }
    }

    /// Wakes all that wait. Callable from any context.
    pub(crate) fn notify_all(&self) {
        // SAFETY: The queue is initialised.
        unsafe { bindings::vpsnap_wake_up_all(self.queue.get()) };
    }
}
