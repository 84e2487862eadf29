// SPDX-License-Identifier: GPL-2.0

//! What Kbuild generates from `helpers.h`, whose head says how to get more.

#![allow(
    clippy::all,
    clippy::as_underscore,
    clippy::cast_lossless,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unreachable_pub,
    unsafe_op_in_unsafe_fn
)]

include!(concat!(env!("VPSNAP_OBJ"), "/src/dm/bindings.generated"));
