// SPDX-License-Identifier: GPL-2.0

//! The `incoming` snapshot that a stream is received into: whether the stream may have one, and
//! from what it is made. Every refusal comes before the first change to the store.

use std::{thread, time::Duration};

use anyhow::{bail, ensure, Context, Result};
use vpsnap_engine::{
    engine::{
        versions::{Kind, Name, Snapshot},
        Command, Create, Id, Properties, Source, Status, BLOCK_SIZE,
    },
    protocol::ListingLine,
};

use super::{
    stream::{Base, Header},
    token::{stream_id, Token},
};
use crate::{
    block::Disk,
    live::Volume,
    mapper::Lock,
    text::{require_whole, size, SnapshotName},
};

/// The kernel removes a closed private device in the background. This long is allowed for it.
const REMOVAL_POLLS: u32 = 500;
const REMOVAL_POLL: Duration = Duration::from_millis(10);

/// The token of an interrupted transfer, if it can be resumed.
pub fn token_of(snapshot: &Snapshot) -> Option<Token> {
    let resumable =
        snapshot.kind == Kind::Incoming && snapshot.leaf.is_ok() && snapshot.batch != Id::default();
    resumable.then_some(Token {
        stream: snapshot.batch,
        offset: snapshot.progress,
    })
}

/// Held while a snapshot that is being received has no device to show that it is.
pub fn lock(volume: &Volume) -> Lock {
    Lock::wait(&format!("receive-{}", volume.table.metadata))
}

/// Makes or finds the snapshot for a stream, and opens it for writing. That of a full stream starts
/// as `seed`, or else as the origin.
pub fn open(
    volume: &Volume,
    header: &Header,
    name: Name,
    seed: Option<Snapshot>,
) -> Result<(Snapshot, Disk)> {
    let _lock = lock(volume);
    volume.clear_leftovers(&volume.lock_devices()?)?;
    // The command that is waited for may complete the snapshot, so look only afterwards.
    let namesake = volume.look_up(SnapshotName::Name(name))?;
    if namesake.is_some_and(|line| line.snapshot.kind == Kind::Incoming) {
        wait_until_inactive(volume, name)?;
    }
    let lines = volume.list()?;
    let leftover = match lines.iter().find(|line| line.snapshot.name == Some(name)) {
        Some(line) if line.snapshot.kind != Kind::Incoming => {
            bail!("{volume}@{name} exists; delete it, or receive under another name with --name")
        }
        Some(line) if line.active => bail!("{volume}@{name} is being received by another command"),
        line => line.map(|line| line.snapshot),
    };
    let base_id = header.base.and_then(|base| base.id);
    let stream = header
        .identity
        .map(|identity| stream_id(base_id, identity.id))
        .unwrap_or_default();

    let snapshot = match header.identity.map_or(0, |identity| identity.start) {
        0 => {
            let base = header
                .base
                .map(|base| find_base(volume, &lines, base))
                .transpose()?
                .or(seed);
            let status = volume.status()?;
            require_fit(volume, &status, base.as_ref(), header.size)?;
            ensure!(
                base.is_some() || status.revert.is_none(),
                "{volume} cannot take a full stream during a revert; `vpsnap wait {volume}` returns \
                 when that has ended"
            );
            let make = || {
                if let Some(leftover) = leftover {
                    volume.send(Command::Delete(leftover.tag))?;
                }
                volume.create(Create {
                    name: Some(name),
                    kind: Kind::Incoming,
                    batch: stream,
                    source_id: base.map(|base| base.id),
                    ..Create::of(base.map_or(Source::Origin, |base| Source::Snapshot(base.tag)))
                })
            };
            make().map_err(|error| volume.advise(&format_args!("{volume}@{name}"), error))?;
            volume.find(SnapshotName::Name(name))?.snapshot
        }
        start => {
            let continues = |snapshot: &Snapshot| {
                token_of(snapshot)
                    .is_some_and(|token| token.stream == stream && token.offset >= start)
                    && size::bytes(snapshot.sectors) >= header.size
            };
            leftover.filter(continues).with_context(|| {
                format!(
                    "{volume}@{name}: the stream resumes at offset {start}, but what comes before \
                     is not here; see `vpsnap receive {volume} --token`, or send without --resume"
                )
            })?
        }
    };
    Ok((snapshot, volume.open_private(&snapshot, true)?))
}

/// Records that everything before `offset` is verified and durable.
pub fn record_progress(volume: &Volume, snapshot: &Snapshot, offset: u64) -> Result<()> {
    let progress = Some(offset - offset % BLOCK_SIZE as u64);
    volume.send(Command::Set(
        snapshot.tag,
        Properties {
            progress,
            ..Properties::default()
        },
    ))?;
    Ok(())
}

/// Waits a moment for a closed private device to go.
pub fn wait_until_inactive(volume: &Volume, name: Name) -> Result<()> {
    for _ in 0..REMOVAL_POLLS {
        let line = volume.look_up(SnapshotName::Name(name))?;
        if !line.is_some_and(|line| line.active) {
            break;
        }
        thread::sleep(REMOVAL_POLL);
    }
    Ok(())
}

fn find_base(volume: &Volume, lines: &[ListingLine], base: Base) -> Result<Snapshot> {
    const ADVICE: &str = "send from a snapshot that both sides have, or in full";
    let snapshots = || lines.iter().map(|line| line.snapshot);
    let is_whole = |snapshot: &Snapshot| snapshot.kind == Kind::Snapshot && snapshot.leaf.is_ok();
    if let Some(found) = snapshots()
        .filter(is_whole)
        .rfind(|snapshot| Some(snapshot.id) == base.id)
    {
        return Ok(found);
    }
    let Some(name) = base.name else {
        bail!("{volume} has no snapshot with the content of the stream's base; {ADVICE}");
    };
    let renamed = match base.id {
        None => "if it has another name here, give that with --base, or else ",
        Some(_) => "",
    };
    let Some(namesake) = snapshots().find(|snapshot| snapshot.name == base.name) else {
        bail!("{volume} lacks the stream's base, {name}; {renamed}{ADVICE}");
    };
    require_whole(
        &namesake,
        format_args!("the stream's base, {volume}@{name},"),
    )?;
    ensure!(
        !namesake.written,
        "{volume}@{name} has been written to, so it is not the stream's base; {ADVICE}"
    );
    ensure!(
        base.id.is_none(),
        "{volume}@{name} is not the stream's base: it has the same name but other content; {ADVICE}"
    );
    Ok(namesake)
}

/// A snapshot has the size of what it is made from.
pub fn require_fit(
    volume: &Volume,
    status: &Status,
    base: Option<&Snapshot>,
    needed: u64,
) -> Result<()> {
    let origin = size::bytes(status.origin_sectors);
    ensure!(
        needed <= origin,
        "the stream's snapshot of {needed} bytes does not fit {volume}, of {origin} bytes; enlarge \
         its origin, run `vpsnap grow {volume}`, and send in full"
    );
    if let Some(base) = base {
        let room = size::bytes(base.sectors);
        ensure!(
            needed <= room,
            "the stream's snapshot of {needed} bytes does not fit its base {}, of {room} bytes; send in full",
            volume.address(base)
        );
    }
    Ok(())
}
