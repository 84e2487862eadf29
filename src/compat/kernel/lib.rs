// SPDX-License-Identifier: GPL-2.0

//! A stand-in for the `kernel` crate, for kernels that do not offer theirs.
//!
//! It has the few items that the module uses, under the same paths and with the same meaning, and
//! nothing that the real crate lacks. To use another item of the real crate, add it here too;
//! `make lint` compiles the module against both. Anything else belongs in `src/dm`.

#![no_std]
#![feature(coerce_unsized, unsize)]

extern crate self as kernel;

pub mod alloc;
pub mod error;
pub mod init;
mod module;
#[doc(hidden)]
pub mod print;
pub mod str;
pub mod sync;
pub mod time;
pub mod types;

pub use module::{Module, ThisModule};

#[allow(warnings, clippy::all, clippy::pedantic, clippy::restriction)]
#[allow(missing_docs, unreachable_pub, unsafe_op_in_unsafe_fn)]
mod bindings {
    include!(concat!(
        env!("VPSNAP_OBJ"),
        "/src/compat/kernel/bindings.generated"
    ));
}

/// The types of C as the kernel has them: `char` is unsigned, and `long` holds a pointer.
#[allow(missing_docs, non_camel_case_types)]
pub mod ffi {
    pub use core::ffi::{
        c_int, c_longlong, c_schar, c_short, c_uchar, c_uint, c_ulonglong, c_ushort, c_void, CStr,
    };
    pub type c_char = u8;
    pub type c_long = isize;
    pub type c_ulong = usize;
}

/// Pages of memory.
pub mod page {
    /// The bytes in a page.
    pub const PAGE_SIZE: usize = crate::bindings::COMPAT_PAGE_SIZE;
}

/// What nearly every file needs.
pub mod prelude {
    pub use core::{format_args as fmt, pin::Pin};

    pub use macros::pin_data;

    pub use crate::{
        alloc::{flags::*, KBox, KVVec, KVec},
        error::{code::*, Error, Result},
        ffi::*,
        init::PinInit,
        module, pin_init, pr_err, pr_info, pr_warn, static_assert,
        str::CStrExt as _,
        ThisModule,
    };
}

/// Fails the build unless the condition holds.
#[macro_export]
macro_rules! static_assert {
    ($condition:expr) => {
        const _: () = assert!($condition);
    };
}

/// The address of the struct that holds a field. It needs `unsafe`: the field must be in one.
#[macro_export]
macro_rules! container_of {
    ($field:expr, $type:ty, $name:ident) => {
        ($field.byte_sub(::core::mem::offset_of!($type, $name))).cast::<$type>()
    };
}
