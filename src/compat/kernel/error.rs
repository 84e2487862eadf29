// SPDX-License-Identifier: GPL-2.0

//! The kernel's error numbers.

use core::{num::NonZeroI32, str::Utf8Error};

use crate::{alloc::AllocError, bindings, ffi::c_int};

/// A negative error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error(NonZeroI32);

/// A value, or else an error number.
pub type Result<T = (), E = Error> = core::result::Result<T, E>;

impl Error {
    /// The error that C means by `errno`; `EINVAL` if it means none.
    pub const fn from_errno(errno: c_int) -> Self {
        match NonZeroI32::new(errno) {
            Some(number) if errno < 0 && errno >= -bindings::COMPAT_MAX_ERRNO => Self(number),
            _ => Self::from_errno(-(bindings::EINVAL as c_int)),
        }
    }

    /// The number to return to C.
    pub fn to_errno(self) -> c_int {
        self.0.get()
    }
}

/// The errors by name.
#[allow(missing_docs)]
pub mod code {
    use super::{bindings, c_int, Error};

    macro_rules! codes {
        ($($name:ident)*) => {
            $(pub const $name: Error = Error::from_errno(-(bindings::$name as c_int));)*
        };
    }

    codes! {
        EACCES EAGAIN EBADF EBUSY EEXIST EFBIG EINTR EINVAL EIO ENODEV ENOENT ENOMEM ENOSPC ENXIO
        EOVERFLOW EPERM ERANGE EROFS ETIMEDOUT
    }
}

impl From<AllocError> for Error {
    fn from(_: AllocError) -> Self {
        code::ENOMEM
    }
}

impl From<Utf8Error> for Error {
    fn from(_: Utf8Error) -> Self {
        code::EINVAL
    }
}

/// Reads what a C function returns, which is an error if it is negative.
#[inline]
pub fn to_result(value: c_int) -> Result {
    match value {
        ..0 => Err(Error::from_errno(value)),
        _ => Ok(()),
    }
}

/// Reads a pointer that may be an `ERR_PTR`.
pub fn from_err_ptr<T>(pointer: *mut T) -> Result<*mut T> {
    match c_int::try_from(pointer as isize) {
        Ok(errno) if (-bindings::COMPAT_MAX_ERRNO..0).contains(&errno) => {
            Err(Error::from_errno(errno))
        }
        _ => Ok(pointer),
    }
}
