// SPDX-License-Identifier: GPL-2.0

//! Everything that decides. The kernel, the simulator and the offline commands run this source.
//!
//! The engine does no I/O and knows no bio, thread or clock. Its host gives it requests, commands
//! and completions, calls [`Engine::advance`], and performs the [`Action`]s that come out. It
//! allocates nothing once it is made. Its layers, each using only those after it:
//!
//! - `wiring`: the [`Engine`], which owns the parts below and takes them through a pass
//! - `commands` and `requests`: what the host asks for
//! - `background`: the sweep, the revert, the scrub, a full store and a store that has gone away
//! - `admission`: which I/O may start, and which is in flight
//! - `metadata`: the layers below as one
//! - [`exceptions`]: which version reads what
//! - [`versions`]: snapshots and their tree
//! - [`space`]: free and shared chunks
//! - [`btree`]: ordered maps over pages
//! - [`journal`]: pages that survive a crash
//! - [`format`](mod@format): superblock, layout and block headers

#![forbid(unsafe_code)]

pub mod btree;
pub mod exceptions;
pub mod format;
pub mod journal;
pub mod space;
pub mod versions;

mod admission;
mod background;
mod command;
mod commands;
mod error;
mod io;
mod memory;
mod metadata;
mod released;
mod requests;
mod stall;
mod units;
mod wiring;

pub use admission::Holds;
pub use background::SCRUB_AT;
pub use command::*;
pub use commands::RunningCommand;
pub use error::*;
pub use io::*;
pub use metadata::{Finding, DAMAGE_AT, MAX_LANDMARKS};
pub use released::*;
pub use units::*;
pub use wiring::Engine;
