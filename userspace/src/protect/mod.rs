// SPDX-License-Identifier: GPL-2.0

//! Making a mounted filesystem a volume for good, and undoing that.
//!
//! Both are rows of steps, each of which is skipped if it is done. They are ordered so that the
//! machine boots with its data after any of them, and so that a second run finishes.

mod apply;
mod boot;
mod lvm;
mod plan;
mod root;
mod space;
mod steps;
mod undo;
mod upgrade;

pub use apply::{Effective, Outcome};
pub use plan::Protect;
pub use root::{finish_boot, finish_rollback, rebuild_initramfs};
pub use undo::unprotect;
pub use upgrade::upgrade;

/// The key of the lock under which the system's files are edited. It comes before all others.
pub const LOCK: &str = "protect";
