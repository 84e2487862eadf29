// SPDX-License-Identifier: GPL-2.0

//! What ties vpsnap into the running system: vpsnaptab, systemd, udev and the monitor.
//! The rules and units that rely on it are in `userspace/dist`.

pub mod bypass;
mod device_name;
mod durable;
mod fields;
pub mod fitness;
pub mod fstab;
pub mod hooks;
mod layer;
mod links;
mod listed;
mod locate;
pub mod monitor;
mod mounts;
mod place;
mod protection;
mod recorder;
mod scope;
pub mod tab;
pub mod udev;
pub mod units;

pub use device_name::{DeviceName, Mark};
pub use fstab::{boot_hazard, weak_guards};
pub use listed::{attach_origin, find, refresh_udev, stop, wait_for_devices};
pub use mounts::Mount;
pub use place::{is_root, usual_place, volume_at, volume_if_any};
pub use protection::{Holder, Protection, Refuge, RootLayout, Space, BEFORE_REVERT, REQUEST};
pub use scope::{path_shown, path_within, Scope};
pub use tab::{Entry, Tab};
