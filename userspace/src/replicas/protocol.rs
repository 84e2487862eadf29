// SPDX-License-Identifier: GPL-2.0

//! What `replicate` asks of an end, and the replies. A failure ends the connection.
//!
//! Within the version in the link's banner, messages may only gain fields that have a default.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use vpsnap_engine::protocol::ListingLine;

use super::Place;
use crate::live::{Peer, Rules};

/// The id of a snapshot's content.
pub type Content = [u8; 16];

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    Source,
    Target,
}

/// What the owner of an end decides. A restricted `serve` has its own, and ignores those it is sent.
#[derive(Clone, Serialize, Deserialize)]
pub struct Terms {
    pub rules: Option<Rules>,
    /// Other snapshots are neither pruned nor, if half received, dropped.
    pub prefix: String,
    pub stale_after_seconds: u64,
    pub place: Option<Place>,
    pub overwrite_origin: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub side: Side,
    /// A name, or a path on the volume.
    pub volume: String,
    pub terms: Terms,
    /// For a target that is yet to be made.
    pub source_bytes: u64,
    /// The source is on another machine, which has no say on this one.
    pub is_pulled: bool,
    pub patience_seconds: u64,
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Welcome {
    pub host: String,
    pub volume: String,
    /// The start of the store's id. None in a dry run, if the volume is yet to be made.
    pub store: Option<[u8; 8]>,
    pub bytes: u64,
    /// Its clock, in seconds since 1970.
    pub now: u64,
    /// Of a target: the stores that it has received from.
    pub sources: Vec<[u8; 8]>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Transfer {
    pub content: Content,
    pub base: Option<Content>,
    /// The offset that the target has reached.
    pub start: u64,
    /// The size of the target, or of the snapshot if that is less.
    pub sectors: u64,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Comes first. The reply is `Welcome`.
    Open(Hello),
    /// The reply is `Listing`.
    List,
    /// The reply is `Done` or `Gone`.
    Hold {
        content: Content,
        peer: Peer,
        has_arrived: bool,
    },
    /// Of a source. The reply is `Gone`, or else `Done` and a stream with `Progress` among it.
    Send(Transfer, Option<i32>),
    /// Of a source. The reply is `Bytes` or `Gone`.
    Measure(Transfer),
    /// Of a target. A stream follows, and the reply `Done` says that its snapshot is durable.
    Receive(Peer),
    /// Of a target. The reply is `Pruned`. A dry run gives the lines of what it would have sent.
    Prune(Peer, Vec<String>),
}

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Welcome(Welcome),
    /// The module's lines.
    Listing(Vec<String>),
    Done,
    /// No snapshot has that content any more.
    Gone,
    Progress(u64, u64),
    Bytes(u64),
    Pruned(Vec<String>),
    Failed(String),
}

pub fn parse_lines(lines: &[String]) -> Result<Vec<ListingLine>> {
    let parsed: Option<_> = lines.iter().map(|line| ListingLine::parse(line)).collect();
    parsed.context("cannot understand the other end's list of snapshots")
}
