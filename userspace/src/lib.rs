// SPDX-License-Identifier: GPL-2.0

//! Writable snapshots of an existing block device, for programs. The calls need root.
//!
//! ```no_run
//! let volume = vpsnap::Volume::open("home")?;
//! volume.snapshot("tuesday")?;
//! for range in volume.diff("monday", Some("tuesday"))? {
//!     println!("{:?} may have changed", range?);
//! }
//! # Ok::<(), vpsnap::Error>(())
//! ```
//!
//! The library prints nothing; its warnings go to the `log` crate. `examples/backup.rs` is a whole
//! program. The default feature `cli` adds the `vpsnap` command.

#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

#[deny(missing_docs)]
mod api;
mod block;
#[cfg(feature = "cli")]
mod command;
#[cfg(feature = "cli")]
mod compat;
mod files;
mod filesystem;
mod host;
mod live;
mod mapper;
mod protect;
mod replicas;
mod replication;
mod root;
mod store;
mod text;

pub use api::Volume;
pub use live::SnapshotInfo;
pub use replication::{Encoding, Token};
pub use text::{Error, ErrorKind};
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use {command::main as run_command, compat::*};
