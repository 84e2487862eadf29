// SPDX-License-Identifier: GPL-2.0

//! What users write and read: names, sizes, commands to paste, and errors.

mod address;
mod duration;
mod error;
mod printable;
mod shell;
pub mod size;

use jiff::Timestamp;

pub use address::{
    is_hold, is_visible, parse_name, require_whole, Address, SnapshotAddress, SnapshotName,
    VolumeName, HOLD_MARK,
};
pub use duration::{human_duration, parse_duration};
pub use error::{engine_error, Error, ErrorKind, Refusal, Usage};
pub use printable::{printable, printable_list};
pub use shell::{argument, unescape, CommandLine};

/// Is told, during long work, what it is about, how many bytes are done and how many there are.
pub type Progress<'a> = &'a mut dyn FnMut(&str, u64, u64);

/// Seconds since 1970 as a time, which displays and serializes as RFC 3339.
pub fn timestamp(seconds: u64) -> Timestamp {
    let seconds = i64::try_from(seconds).unwrap_or(i64::MAX);
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}

/// The present time in seconds since 1970.
pub fn now() -> u64 {
    Timestamp::now().as_second().try_into().unwrap_or(0)
}

/// `1 snapshot`, `2 snapshots`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
