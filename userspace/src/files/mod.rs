// SPDX-License-Identifier: GPL-2.0

//! The files in snapshots: mounting them, their versions and changes, restoring them, and running a
//! command on a still image.
//!
//! Users own these files, and root acts on them. So every step goes from an open folder to one name
//! in it, and follows no link; see [`node`] and [`place`].

pub mod automount;
mod changes;
mod compare;
mod damaged;
mod history;
mod image;
pub mod lean;
mod mounts;
mod node;
mod place;
mod restore;
pub mod run;

pub use changes::{changes, Change};
pub use damaged::name_damaged_files;
pub use history::{history, Version};
pub use mounts::{mount, unmount_folder, unmount_snapshot};
pub use restore::{Restore, Restored};
