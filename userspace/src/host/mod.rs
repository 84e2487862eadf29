// SPDX-License-Identifier: GPL-2.0

//! What ties vpsnap into the running system: vpsnaptab, systemd, udev and the monitor.
//! The rules and units that rely on it are in `userspace/dist`.

mod device_name;
mod fields;
pub mod fitness;
mod fstab;
mod layer;
mod links;
mod listed;
mod locate;
pub mod monitor;
mod recorder;
mod tab;
pub mod udev;
pub mod units;

pub use fstab::{boot_hazard, weak_guards};
pub use listed::{refresh_udev, stop, wait_for_devices};
pub use tab::{Entry, Tab};
