// SPDX-License-Identifier: GPL-2.0

//! Writable snapshots of an existing block device, in one shared store.

use kernel::prelude::*;

module! {
    type: Vpsnap,
    name: "dm_vpsnap",
    description: "device-mapper snapshots with versioned pointers",
    license: "GPL",
    alias: ["dm-vpsnap-origin"],
}

struct Vpsnap;

impl kernel::Module for Vpsnap {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
