// SPDX-License-Identifier: GPL-2.0

//! Where the machine is in hibernating.
//!
//! The kernel takes an image of memory, wakes the devices again to write it, and powers off. A
//! later resume goes on from the image, and knows nothing of what was done after it was taken.

use core::{
    mem,
    sync::atomic::{AtomicU32, AtomicU8, Ordering::SeqCst},
};

use kernel::{error::to_result, prelude::*};

use super::bindings;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Awake,
    /// The image is about to be taken.
    Halted,
    /// It has been, so whatever happens now will be forgotten.
    Imaged,
}

static PHASE: AtomicU8 = AtomicU8::new(Phase::Awake as u8);
static RESUMES: AtomicU32 = AtomicU32::new(0);

#[inline]
pub(crate) fn phase() -> Phase {
    match PHASE.load(SeqCst) {
        phase if phase == Phase::Awake as u8 => Phase::Awake,
        phase if phase == Phase::Halted as u8 => Phase::Halted,
        // If hibernation fails, tasks and filesystems are thawed before the notifier is told.
        _ if tasks_are_frozen() => Phase::Imaged,
        _ => Phase::Awake,
    }
}

/// How often the machine has resumed from an image.
#[inline]
pub(crate) fn resumes() -> u32 {
    RESUMES.load(SeqCst)
}

/// Some tasks are frozen or being frozen, as they are around any sleep of the machine.
pub(super) fn tasks_are_frozen() -> bool {
    // SAFETY: It has no requirements.
    unsafe { bindings::vpsnap_freezer_active() }
}

extern "C" fn before_image(_: *mut bindings::device) -> c_int {
    PHASE.store(Phase::Halted as u8, SeqCst);
    0
}

extern "C" fn after_image(_: *mut bindings::device) -> c_int {
    PHASE.store(Phase::Imaged as u8, SeqCst);
    0
}

/// The kernel also calls this when powering off has failed, and the image is still on disk.
extern "C" fn after_resume(_: *mut bindings::device) -> c_int {
    if PHASE.load(SeqCst) == Phase::Halted as u8 {
        RESUMES.fetch_add(1, SeqCst);
        PHASE.store(Phase::Awake as u8, SeqCst);
    }
    0
}

/// What the module has to say about resuming.
pub(crate) trait Resume {
    /// Whether the running kernel may be replaced by an image.
    fn is_allowed() -> bool;
}

extern "C" fn notify<R: Resume>(
    _: *mut bindings::notifier_block,
    event: c_ulong,
    _: *mut c_void,
) -> c_int {
    match event as u32 {
        // This is `notifier_from_errno`.
        bindings::PM_RESTORE_PREPARE if !R::is_allowed() => {
            return bindings::NOTIFY_STOP_MASK as c_int
                | (bindings::NOTIFY_OK as c_int - EBUSY.to_errno());
        }
        bindings::PM_POST_HIBERNATION | bindings::PM_POST_RESTORE => {
            PHASE.store(Phase::Awake as u8, SeqCst)
        }
        _ => {}
    }
    bindings::NOTIFY_OK as c_int
}

/// Keeps [`phase`] up to date. There can be only one.
pub(crate) struct Watch(());

impl Watch {
    pub(crate) fn new<R: Resume>() -> Result<Self> {
        const HOOKS: &bindings::dev_pm_ops = &bindings::dev_pm_ops {
            freeze: Some(before_image),
            thaw: Some(after_image),
            restore: Some(after_resume),
            // SAFETY: Every field is a hook, for which zero means none.
            ..unsafe { mem::zeroed() }
        };
        static IS_TAKEN: AtomicU8 = AtomicU8::new(0);
        if IS_TAKEN.swap(1, SeqCst) != 0 {
            return Err(EBUSY);
        }
        // SAFETY: The hooks are static, and this is the first call.
        to_result(unsafe { bindings::vpsnap_power_register(HOOKS, Some(notify::<R>)) })?;
        Ok(Self(()))
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // SAFETY: `new` has registered the hooks.
        unsafe { bindings::vpsnap_power_unregister() };
    }
}
