// SPDX-License-Identifier: GPL-2.0

//! Keeping a copy of a volume's snapshots in another volume, and taking over on that copy.
//!
//! [`Replicate`] starts a [`serve`] for each end, directly or through ssh, and carries the streams
//! from one to the other. So pushing, pulling and local copies are all the same code. An end trusts
//! nothing that it is told, and keeps all that it must remember in its store.

mod end;
mod link;
mod place;
mod plan;
mod promote;
mod protocol;
mod run;
mod serve;
mod target;

pub use end::{Endpoint, Transport};
pub use place::Place;
pub use promote::Promote;
pub use protocol::{Side, Terms};
pub use run::{Event, Outcome, Replicate};
pub use serve::{serve, Grant, Reported, PATIENCE};
