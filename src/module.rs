// SPDX-License-Identifier: GPL-2.0

//! Writable snapshots of an existing block device, in one shared store.
//!
//! This is the crate root for the kernel; cargo's is `lib.rs`.

#![deny(unsafe_code)]

#[allow(unsafe_code)]
mod dm;
// These two also serve the command, so they have an interface that the module uses in part.
mod driver;
#[allow(dead_code, unreachable_pub, unused_imports)]
#[allow(clippy::wrong_self_convention)]
mod engine;
#[allow(dead_code, unreachable_pub, unused_imports)]
mod protocol;

use kernel::prelude::*;

use dm::{hibernation, host, Registration, Succession};
use driver::{Stores, VolumeTarget};

module! {
    type: Vpsnap,
    name: "dm_vpsnap",
    description: "device-mapper snapshots with versioned pointers",
    license: "GPL",
    // The target `vpsnap` finds the module by its name.
    alias: ["dm-vpsnap-origin", "dm-vpsnap-pinned"],
}

struct Vpsnap {
    _targets: [Registration; 3],
    _hibernation: hibernation::Watch,
}

impl kernel::Module for Vpsnap {
    fn init(module: &'static ThisModule) -> Result<Self> {
        Ok(Self {
            _hibernation: hibernation::Watch::new::<Stores>()?,
            _targets: [
                Registration::new::<VolumeTarget>(c"vpsnap-origin", Succession::Wildcard, module)?,
                Registration::new::<VolumeTarget>(c"vpsnap-pinned", Succession::Immutable, module)?,
                Registration::new::<VolumeTarget>(c"vpsnap", Succession::Ordinary, module)?,
            ],
        })
    }
}
