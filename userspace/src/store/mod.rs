// SPDX-License-Identifier: GPL-2.0

//! A store on its disks, without the module: making one, reading it, checking it and mending it.

mod disks;
pub mod file;
mod format;
pub mod inspect;
pub mod loss;
mod offline;
mod paths;
pub mod signatures;
pub mod state;

use anyhow::{Context, Result};
use rustix::rand::{getrandom, GetRandomFlags};
use vpsnap_engine::engine::{format::HostName, Id};

pub use disks::{require_store_apart, Disks};
pub use format::{Format, Formatted};
pub use offline::Offline;
pub use paths::StorePaths;
pub use signatures::holds_store;

/// This machine, as the module marks a store with it.
pub fn host_name() -> HostName {
    HostName::new(rustix::system::uname().nodename().to_bytes())
}

/// A fresh random id.
pub fn random_id() -> Result<Id> {
    let mut id = Id::default();
    getrandom(&mut id.0, GetRandomFlags::empty()).context("cannot get random bytes")?;
    Ok(id)
}
