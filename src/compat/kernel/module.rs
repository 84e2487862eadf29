// SPDX-License-Identifier: GPL-2.0

//! The module's start, its end and its description.

use core::ffi::c_void;

use crate::error::Result;

/// What lives while the module is loaded.
pub trait Module: Sized + Send + Sync {
    /// Runs when the module is loaded.
    fn init(module: &'static ThisModule) -> Result<Self>;
}

/// The kernel's `struct module` for this module. There are only references to it.
#[repr(C)]
pub struct ThisModule([u8; 0]);

impl ThisModule {
    /// Its address, to be cast.
    pub fn as_ptr(&self) -> *mut c_void {
        core::ptr::from_ref(self).cast_mut().cast()
    }
}

/// Declares the [`Module`].
#[macro_export]
macro_rules! module {
    (
        type: $type:ty,
        name: $name:literal,
        description: $description:literal,
        license: $license:literal,
        alias: [$($alias:literal),*],
    ) => {
        const _: () = {
            const INFO: &str = concat!(
                "description=", $description, "\0license=", $license, "\0", $("alias=", $alias, "\0"),*
            );
            #[used]
            #[link_section = ".modinfo"]
            static MODINFO: [u8; INFO.len()] = *INFO.as_bytes().first_chunk().unwrap();

            static mut LOADED: Option<$type> = None;

            #[no_mangle]
            extern "C" fn vpsnap_compat_start(module: &'static $crate::ThisModule) -> i32 {
                match <$type as $crate::Module>::init(module) {
                    // SAFETY: The kernel starts a module once, and stops it only afterwards.
                    Ok(loaded) => unsafe { LOADED = Some(loaded) },
                    Err(error) => return error.to_errno(),
                }
                0
            }

            #[no_mangle]
            extern "C" fn vpsnap_compat_stop() {
                // SAFETY: The kernel stops a module once, after it has started.
                unsafe { LOADED = None };
            }
        };
    };
}
