// SPDX-License-Identifier: GPL-2.0

//! Everything that decides. The kernel, the simulator and the offline commands run this source.
//!
//! The engine does no I/O and knows no bio, thread or clock. Its host gives it requests, commands
//! and completions, calls [`Engine::advance`], and performs the [`Action`]s that come out. It
//! allocates nothing once it is made. Its layers, each using only those after it:
//!
//! - `flow`: the order of I/O, and commands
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

mod bus;
mod command;
mod error;
mod flow;
mod io;
mod memory;
mod stall;
mod units;

pub use command::*;
pub use error::*;
pub use flow::{Engine, Gate, Job, MAX_LANDMARKS};
pub use io::*;
pub use units::*;
