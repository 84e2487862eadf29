// SPDX-License-Identifier: GPL-2.0

//! Sharing between threads.

mod arc;
mod mutex;

pub use self::{
    arc::Arc,
    mutex::{LockClassKey, Mutex, MutexGuard},
};
