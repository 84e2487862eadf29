// SPDX-License-Identifier: GPL-2.0

//! Small services of the kernel: scheduling, signals, the date, the host's name and randomness.

use kernel::{prelude::*, types::NotThreadSafe};

use super::bindings;
use crate::engine::{format::HostName, Id};

/// While this lives, no allocation of the current task starts I/O, which might wait for the task.
pub(crate) struct NoIo(c_uint, NotThreadSafe);

impl NoIo {
    pub(crate) fn enter() -> Self {
        // SAFETY: It changes a flag of the current task.
        let saved = unsafe { bindings::vpsnap_memalloc_noio_save() };
        Self(saved, NotThreadSafe)
    }
}

impl Drop for NoIo {
    fn drop(&mut self) {
        // SAFETY: It changes a flag of the current task, which is the one that saved it.
        unsafe { bindings::vpsnap_memalloc_noio_restore(self.0) };
    }
}

/// Lets other tasks have a turn.
pub(crate) fn cond_resched() {
    // SAFETY: It has no requirements.
    unsafe { bindings::vpsnap_cond_resched() };
}

/// How many threads share one of a store's jobs.
pub(crate) fn threads() -> usize {
    // SAFETY: It has no requirements.
    unsafe { bindings::vpsnap_num_online_cpus() }.clamp(1, 4) as usize
}

/// The current task has been killed.
pub(crate) fn is_killed() -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::vpsnap_fatal_signal_pending() }
}

pub(crate) fn seconds_since_1970() -> u64 {
    // SAFETY: It has no requirements.
    u64::try_from(unsafe { bindings::ktime_get_real_seconds() }).unwrap_or(0)
}

/// The machine's name: not a container's, since all of them share this kernel's stores.
pub(crate) fn host_name() -> HostName {
    const LONGEST: usize = 64;
    // SAFETY: The name is a static array of 65 bytes. Its lock is not exported, so it is copied
    // once; a name that changes meanwhile comes out mixed, which is harmless.
    let name = unsafe { (bindings::vpsnap_nodename().cast::<[u8; LONGEST]>()).read_volatile() };
    HostName::new(name.split(|&byte| byte == 0).next().unwrap_or_default())
}

pub(crate) fn random_id() -> Id {
    let mut id = Id::default();
    // SAFETY: It fills exactly the bytes of `id`.
    unsafe { bindings::get_random_bytes(id.0.as_mut_ptr().cast(), id.0.len()) };
    id
}
