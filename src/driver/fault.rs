// SPDX-License-Identifier: GPL-2.0

//! Why a table or a message is refused: by the parser, the engine or the module itself.

use kernel::{alloc::AllocError, prelude::*};

use crate::{
    dm::Refusal,
    engine::{self, Errno},
    protocol::{ErrorLine, ParseError},
};

pub(super) type Outcome<T = ()> = Result<T, Fault>;

#[derive(Clone, Copy)]
pub(super) struct Fault {
    pub(super) errno: Error,
    code: &'static str,
    text_with_nul: &'static str,
}

macro_rules! faults {
    ($($name:ident, $errno:ident, $code:literal, $text:literal;)*) => {
        impl Fault {
            $(pub(super) const $name: Self = Self {
                errno: $errno,
                code: $code,
                text_with_nul: concat!($text, "\0"),
            };)*
        }
    };
}

faults! {
    NO_ORIGIN, ENXIO, "open-origin", "cannot open the origin device, which must exist and not be mounted";
    NO_METADATA, ENXIO, "open-metadata", "cannot open the metadata device, which must exist and not be mounted";
    NO_DATA, ENXIO, "open-data", "cannot open the data device, which must exist and not be mounted";
    ORIGIN_IS_STORE, EINVAL, "origin-is-store", "the origin and the store must be different devices";
    ZONED, EINVAL, "zoned", "a zoned device can be neither an origin nor a store";
    STORE_READ_ONLY, EROFS, "store-read-only", "a device of the store is read-only";
    ORIGIN_READ_ONLY, EROFS, "origin-read-only", "the origin device is read-only";
    STORE_IN_USE, EBUSY, "store-in-use", "the store is open with another origin or data device";
    DEVICE_IN_USE, EBUSY, "device-in-use", "another open store uses one of these devices";
    STORE_ALIASED, EBUSY, "store-aliased", "the store is open through another device; if this is a copy of it, use take_over";
    SECOND_ORIGIN, EBUSY, "second-origin", "the store already serves an origin device";
    NOT_AT_START, EINVAL, "not-at-start", "the target must start at sector 0";
    TOO_LONG, EINVAL, "too-long", "the target is longer than its volume";
    MOUNTED, EBUSY, "mounted", "the volume is mounted or held by another device; release it first";
    UNREACHABLE, EIO, "open-volume", "cannot open a device of the volume";
    FREEZE, EIO, "freeze", "cannot freeze the filesystem on the source, or one that is stacked on it";
    WRITE_BACK, EIO, "write-back", "cannot write out the volume's cached data";
    NO_MEMBER, ENXIO, "no-such-member", "a member's device is not a device of an open store";
    STACKED, EINVAL, "stacked", "a member of the group is stacked on another";
    NOT_QUIET, EBUSY, "not-quiet", "the members did not come to rest together; one may be full, or stacked on another";
    KILLED, EINTR, "killed", "the caller was killed";
}

impl Fault {
    /// The same fault, with the errno of the call that failed.
    pub(super) fn because(self, errno: Error) -> Self {
        Self { errno, ..self }
    }

    pub(super) fn line(self) -> ErrorLine<'static> {
        ErrorLine::new(self.code, self.text_with_nul)
    }
}

impl From<engine::Error> for Fault {
    fn from(error: engine::Error) -> Self {
        Self {
            errno: match error.errno() {
                Errno::Busy => EBUSY,
                Errno::Exists => EEXIST,
                Errno::Invalid => EINVAL,
                Errno::Io => EIO,
                Errno::NoMemory => ENOMEM,
                Errno::NoSpace => ENOSPC,
                Errno::NotFound => ENOENT,
            },
            code: error.code(),
            text_with_nul: error.text_with_nul(),
        }
    }
}

impl From<ParseError> for Fault {
    fn from(error: ParseError) -> Self {
        Self {
            errno: EINVAL,
            code: error.code(),
            text_with_nul: error.text_with_nul(),
        }
    }
}

impl From<AllocError> for Fault {
    fn from(_: AllocError) -> Self {
        engine::Error::NoMemory.into()
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let text = CStr::from_bytes_until_nul(fault.text_with_nul.as_bytes());
        Self(fault.errno, text.unwrap_or_default())
    }
}
