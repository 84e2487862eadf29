// SPDX-License-Identifier: GPL-2.0

//! Receiving a stream into a snapshot.
//!
//! Only verified records are written, and only to an `incoming` snapshot. Its progress is recorded
//! after a flush, so a power cut leaves it too low at worst, and the same data is written again.
//! The last step, `publish`, is one durable message.

use std::{
    io::Read,
    time::{Duration, Instant},
};

use anyhow::{anyhow, bail, Context, Result};
use log::warn;
use vpsnap_engine::{
    engine::{
        versions::{Kind, Name, Snapshot},
        Command,
    },
    protocol::Text,
};

use super::{
    incoming::{self, token_of},
    omit::{self, Skipper},
    patch::Patcher,
    room,
    stream::{Change, Header, Names, Reader},
    Token,
};
use crate::{
    block::Disk,
    live::Volume,
    text::{Progress, SnapshotName},
};

/// How much work a crash may undo.
pub(super) const PROGRESS_PERIOD: Duration = Duration::from_secs(2);

/// How `replicate` receives.
#[derive(Clone, Copy, Default)]
pub struct Replica {
    /// A full stream stores only what differs from this snapshot, or else from the origin.
    pub seed: Option<Snapshot>,
    /// Stop at the store's low-water mark.
    pub is_guarded: bool,
}

/// Makes a snapshot from a stream, whose `length` in bytes may be known.
pub fn receive(
    volume: &Volume,
    input: impl Read,
    length: Option<u64>,
    names: Names,
    progress: Progress,
) -> Result<()> {
    let mut reader = Reader::with_names(input, names).with_context(|| volume.to_string())?;
    let header = reader.header();
    let Some(name) = header.name else {
        bail!("{volume}: the stream's snapshot has no name; give it one with --name");
    };
    receive_as(volume, &mut reader, name, length, None, progress)
}

/// The same for a stream whose header has been read.
pub fn receive_as(
    volume: &Volume,
    reader: &mut Reader<impl Read>,
    name: Name,
    length: Option<u64>,
    replica: Option<Replica>,
    progress: Progress,
) -> Result<()> {
    let header = reader.header();
    omit::require_support(volume, reader.omissions())?;
    let (snapshot, disk) = incoming::open(volume, &header, name, replica.and_then(|it| it.seed))?;
    length.inspect(|&length| room::warn_of_shortage(volume, length));
    let filled = room::watch(&volume.name, || {
        fill(volume, &snapshot, &disk, reader, replica, progress)
    });
    let outcome = filled.and_then(|()| publish(volume, &snapshot, &header));
    let room = disk.bytes();
    drop(disk);
    // Only for the sake of the next command, which may want to delete the snapshot.
    let _ = incoming::wait_until_inactive(volume, name);

    if let Err(error) = outcome {
        let error = room::explain(volume, error);
        if replica.is_some() {
            // The next run resumes or replaces what has arrived.
            return Err(error.context(format!("{volume}@{name}")));
        }
        let state =
            settle(volume, name, snapshot.serial).unwrap_or_else(|error| format!("{error:#}"));
        return Err(anyhow!("{volume}@{name}: {error:#}\n{state}"));
    }
    if header.base.is_none() && header.size < room {
        warn!(
            "{volume}@{name} has the volume's {room} bytes: the stream's {}, then zeros",
            header.size
        );
    }
    Ok(())
}

pub(super) fn publish(volume: &Volume, snapshot: &Snapshot, header: &Header) -> Result<()> {
    volume.send(Command::Publish {
        tag: snapshot.tag,
        id: header.identity.map(|identity| identity.id),
        created: header.identity.map(|identity| identity.created),
    })?;
    Ok(())
}

/// The token of the latest interrupted transfer, or of the one with this name.
pub fn resume_token(volume: &Volume, name: Option<Name>) -> Result<Token> {
    (volume.list()?.into_iter().rev())
        .filter(|line| name.is_none() || line.snapshot.name == name)
        .find_map(|line| token_of(&line.snapshot))
        .with_context(|| format!("{volume} has no interrupted transfer to resume"))
}

/// Applies the whole stream, and makes it durable.
fn fill(
    volume: &Volume,
    snapshot: &Snapshot,
    disk: &Disk,
    reader: &mut Reader<impl Read>,
    replica: Option<Replica>,
    progress: Progress,
) -> Result<()> {
    let header = reader.header();
    let start = header.identity.map_or(0, |identity| identity.start);
    let mut patcher = Patcher::new(
        disk.file(),
        disk.info().sector_size.into(),
        header.base.is_none(),
        start,
    )?;
    patcher.compares = replica.is_some() && header.base.is_none();
    omit::mark(volume, snapshot, reader.omissions())?;
    let mut skipper = Skipper::new(volume, snapshot, reader.omissions())?;
    let shown = volume.address(snapshot).to_string();
    progress(&shown, start, header.size);
    let save_progress = |patcher: &mut Patcher<'_>, skipper: &mut Skipper<'_>| {
        if header.identity.is_none() || patcher.reached() <= snapshot.progress {
            return Ok(());
        }
        skipper.flush()?;
        patcher.flush()?;
        incoming::record_progress(volume, snapshot, patcher.reached())
    };
    let mut saved = Instant::now();
    let mut ration = replica
        .filter(|it| it.is_guarded)
        .map(|_| room::Ration::new(volume));
    loop {
        match reader.next_with_need() {
            // After a failed write, nothing since the last record of progress is known to be there.
            Ok(Some((change, is_needed))) => {
                (ration.iter_mut()).try_for_each(|it| it.take(change, || patcher.drain()))?;
                skipper.apply(&mut patcher, change, is_needed)?;
            }
            Ok(None) => break,
            Err(error) => {
                // The stream's fault is the one to report; without this, more is sent again.
                let _ = save_progress(&mut patcher, &mut skipper);
                return Err(error);
            }
        }
        progress(&shown, patcher.reached(), header.size);
        if saved.elapsed() >= PROGRESS_PERIOD {
            save_progress(&mut patcher, &mut skipper)?;
            saved = Instant::now();
        }
    }
    patcher.apply(Change::Zeros {
        offset: header.size,
        length: disk.bytes().saturating_sub(header.size),
    })?;
    skipper.flush()?;
    patcher.flush()
}

/// After a failure, drops the snapshot unless it is worth resuming. Says what is left.
fn settle(volume: &Volume, name: Name, serial: u64) -> Result<String> {
    let _lock = incoming::lock(volume);
    let line = volume.look_up(SnapshotName::Name(name))?;
    let Some(snapshot) = line
        .map(|line| line.snapshot)
        .filter(|now| now.serial == serial)
    else {
        return Ok(
            "Another command has since deleted, renamed or replaced what had arrived.".to_owned(),
        );
    };
    if let Some(token) = token_of(&snapshot).filter(|token| token.offset > 0) {
        return Ok(format!(
            "To go on, send again with `--resume {token}`. To give up, run `vpsnap delete {volume}@{name}`."
        ));
    }
    if snapshot.kind != Kind::Incoming {
        return Ok(format!("See `vpsnap status {volume}`."));
    }
    volume
        .send(Command::Delete(snapshot.tag))
        .with_context(|| format!("{volume}@{name} is not whole, and cannot be deleted"))?;
    Ok(match snapshot.leaf {
        Ok(_) => "Nothing was kept.".to_owned(),
        Err(reason) => format!(
            "The snapshot was lost ({}); nothing was kept.",
            Text(reason)
        ),
    })
}
