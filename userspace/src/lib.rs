// SPDX-License-Identifier: GPL-2.0

//! The `vpsnap` command, as a library.
//!
//! An open store is reached through [`volume`], which sends the module messages. A closed one is
//! reached through [`offline`], which runs the module's engine in this process.

pub mod address;
pub mod cli;
pub mod commands;
pub mod disk;
pub mod dm;
pub mod inspect;
mod locate;
pub mod lock;
pub mod offline;
pub mod output;
pub mod progress;
pub mod share;
pub mod shell;
pub mod size;
pub mod stack;
pub mod system;
pub mod tool;
pub mod transfer;
pub mod volume;
