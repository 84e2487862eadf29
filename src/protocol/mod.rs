// SPDX-License-Identifier: GPL-2.0

//! The text that passes between the module and its users, as `docs/targets.md` lays it down.
//!
//! Both sides print and parse with this code. It allocates nothing, and no input makes it panic.

mod above;
mod error;
mod message;
mod reply;
mod table;
mod value;

pub use above::{Above, MAX_ABOVE};
pub use error::ParseError;
pub use message::{
    Member, Message, Parsed, Scratch, EXPLAIN, MAX_DUPLICATES, MAX_EXTENTS, MAX_MEMBERS,
};
pub use reply::{
    CountedLine, ErrorLine, FeaturesLine, HealthLine, ListingLine, LossField, MoreLine, PinLine,
    RowLine, SnapshotStatus, StatusLine,
};
pub use table::{Table, TableOptions, TargetKind, CACHE_SECTORS, PINNED_ORIGIN};
pub use value::{DeviceNumber, Text, Value};
