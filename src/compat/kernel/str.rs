// SPDX-License-Identifier: GPL-2.0

//! C strings.

use core::{fmt, ops::Deref};

use crate::prelude::*;

/// Conversions with the kernel's unsigned `char`.
pub trait CStrExt {
    /// Borrows a string from C.
    ///
    /// # Safety
    ///
    /// `start` is a C string that stays as it is for `'a`.
    unsafe fn from_char_ptr<'a>(start: *const c_char) -> &'a Self;

    /// The string, for C.
    fn as_char_ptr(&self) -> *const c_char;
}

impl CStrExt for CStr {
    #[inline]
    unsafe fn from_char_ptr<'a>(start: *const c_char) -> &'a Self {
        // SAFETY: The caller's promise is what this function requires.
        unsafe { Self::from_ptr(start.cast()) }
    }

    #[inline]
    fn as_char_ptr(&self) -> *const c_char {
        self.as_ptr().cast()
    }
}

/// A C string on the heap.
pub struct CString(KVec<u8>);

impl CString {
    /// Formats `text`, which must hold no NUL.
    pub fn try_from_fmt(text: fmt::Arguments<'_>) -> Result<Self> {
        struct Bytes(KVec<u8>);
        impl fmt::Write for Bytes {
            fn write_str(&mut self, text: &str) -> fmt::Result {
                (self.0.extend_from_slice(text.as_bytes(), GFP_KERNEL)).map_err(|_| fmt::Error)
            }
        }
        let mut bytes = Bytes(KVec::new());
        fmt::write(&mut bytes, format_args!("{text}\0")).map_err(|_| ENOMEM)?;
        CStr::from_bytes_with_nul(&bytes.0).map_err(|_| EINVAL)?;
        Ok(Self(bytes.0))
    }
}

impl Deref for CString {
    type Target = CStr;

    fn deref(&self) -> &CStr {
        CStr::from_bytes_with_nul(&self.0).unwrap_or_default()
    }
}
