// SPDX-License-Identifier: GPL-2.0

//! Moving snapshots to other machines and formats.
//!
//! A [`view`] of a snapshot yields changes, and a [`stream::Sink`] turns them into a stream or an
//! image. On the other side a [`stream::Reader`] yields them again, for a [`patch::Patcher`].

mod export;
pub mod first_copy;
mod image;
mod incoming;
mod omit;
mod patch;
mod queue;
mod receive;
mod room;
mod send;
mod sparse;
pub mod stream;
mod token;
mod unlike;
mod view;

pub use export::{export, export_closed, Destination};
pub use incoming::wait_until_inactive;
pub use receive::{receive, receive_as, resume_token, Replica};
pub use send::{send, send_within, Encoding, Trim};
pub use token::{stream_id, Token};
