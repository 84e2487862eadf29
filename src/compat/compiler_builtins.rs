// SPDX-License-Identifier: GPL-2.0

//! rustc links this crate into everything. It is empty: the kernel exports `memcpy` and its like,
//! and code that needs a routine for floats or 128-bit division fails in modpost.

#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
#![no_builtins]
#![no_std]
