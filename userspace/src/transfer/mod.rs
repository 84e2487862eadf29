// SPDX-License-Identifier: GPL-2.0

//! Moving snapshots to other machines and formats.
//!
//! A [`view`] of a snapshot yields changes, and a [`stream::Sink`] turns them into a stream or an
//! image. On the other side a [`stream::Reader`] yields them again, for a [`patch::Patcher`].

mod export;
mod image;
mod incoming;
mod patch;
mod pipe;
mod queue;
mod receive;
mod room;
mod send;
mod sparse;
pub mod stream;
mod token;
mod view;

use anyhow::{bail, Result};
use vpsnap_engine::{
    engine::versions::{Kind, Snapshot},
    protocol::Text,
};

use crate::{lock::Lock, volume::Volume};

#[derive(clap::Subcommand)]
pub enum Command {
    Send(send::Send),
    Receive(receive::Receive),
    Export(export::Export),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Send(send) => send.run(),
            Self::Receive(receive) => receive.run(),
            Self::Export(export) => export.run(),
        }
    }
}

/// Held by `prune` throughout, and by `send` until its views show what it is using. It is taken
/// before any other lock.
pub fn lock_pruning(volume: &Volume) -> Lock {
    Lock::wait(&format!("prune-{}", volume.table.metadata))
}

/// Fails unless the snapshot holds all that it should.
fn require_whole(snapshot: &Snapshot, shown: impl std::fmt::Display) -> Result<()> {
    match (snapshot.leaf, snapshot.kind) {
        (Err(reason), _) => bail!("{shown} is lost ({}); it can only be deleted", Text(reason)),
        (_, Kind::Incoming) => bail!("{shown} is not whole yet; finish receiving it, or delete it"),
        _ => Ok(()),
    }
}
