// SPDX-License-Identifier: GPL-2.0

//! The crate root for cargo. The kernel's is `module.rs`; both hold `engine` at the same path,
//! and each supplies its own `host`.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

pub mod engine;
pub mod host;
pub mod protocol;
