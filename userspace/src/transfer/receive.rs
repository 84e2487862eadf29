// SPDX-License-Identifier: GPL-2.0

//! `vpsnap receive`.
//!
//! Only verified records are written, and only to an `incoming` snapshot. Its progress is recorded
//! after a flush, so a power cut leaves it too low at worst, and the same data is written again.
//! The last step, `publish`, is one durable message.

use std::{
    fs::File,
    time::{Duration, Instant},
};

use anyhow::{anyhow, bail, Context, Result};
use vpsnap_engine::{
    engine::{
        versions::{Kind, Name, Snapshot},
        Command,
    },
    protocol::Text,
};

use super::{
    incoming::{self, token_of},
    patch::Patcher,
    pipe, room,
    stream::{Change, Names, Reader},
};
use crate::{
    address::{parse_name, SnapshotAddress, SnapshotName, VolumeName},
    disk::Disk,
    output, progress,
    volume::Volume,
};

/// How much work a crash may undo.
const PROGRESS_PERIOD: Duration = Duration::from_secs(2);

/// Make a snapshot from a stream on standard input
///
/// The stream comes from `vpsnap send` or `rbd export-diff`. The origin and the other snapshots
/// stay as they are; `vpsnap revert` promotes the new one. What an interrupted transfer leaves can
/// be resumed with `send --resume`, dropped with `vpsnap delete`, or replaced by sending again.
#[derive(clap::Args)]
pub struct Receive {
    /// The volume that gets the snapshot
    #[arg(value_name = "VOL", value_parser = parse_volume)]
    volume: VolumeName,
    /// Name the snapshot this, whatever the stream says
    #[arg(long, value_parser = parse_name)]
    name: Option<Name>,
    /// The snapshot here that an rbd increment starts from, if the stream calls it otherwise
    #[arg(long, value_name = "NAME", value_parser = parse_name, conflicts_with = "token")]
    base: Option<Name>,
    /// Read no stream, but print the resume token of the latest interrupted transfer, or of --name
    #[arg(long)]
    token: bool,
}

fn parse_volume(text: &str) -> Result<VolumeName> {
    match SnapshotAddress::meant_by(text) {
        Some(SnapshotAddress { volume, snapshot }) => {
            bail!("to name the new snapshot, run `vpsnap receive {volume} --name {snapshot}`")
        }
        None => text.parse(),
    }
}

impl Receive {
    pub fn run(self) -> Result<()> {
        if self.token {
            return self.print_token();
        }
        let input = pipe::input()?;
        let volume = Volume::open(&self.volume)?;
        let length = pipe::length_of(&input);
        let names = Names {
            snapshot: self.name,
            base: self.base,
        };
        let mut reader = Reader::with_names(input, names).with_context(|| volume.to_string())?;
        let header = reader.header();
        let Some(name) = header.name else {
            bail!("{volume}: the stream's snapshot has no name; give it one with --name");
        };
        let (snapshot, disk) = incoming::open(&volume, &header, name)?;
        if let Some(warning) = length.and_then(|length| room::shortage(&volume, length)) {
            output::note(warning);
        }
        let filled = room::watch(&self.volume, output::note, || {
            fill(&volume, &snapshot, &disk, &mut reader)
        });
        let outcome = filled.and_then(|()| {
            volume.send(Command::Publish {
                tag: snapshot.tag,
                id: header.identity.map(|identity| identity.id),
                created: header.identity.map(|identity| identity.created),
            })
        });
        let room = disk.bytes();
        drop(disk);
        // Only for the sake of the next command, which may want to delete the snapshot.
        let _ = incoming::wait_until_inactive(&volume, name);

        if let Err(error) = outcome {
            let error = room::explain(&volume, error);
            let state =
                settle(&volume, name, snapshot.serial).unwrap_or_else(|error| format!("{error:#}"));
            return Err(anyhow!("{volume}@{name}: {error:#}\n{state}"));
        }
        if header.base.is_none() && header.size < room {
            output::note(format_args!(
                "{volume}@{name} has the volume's {room} bytes: the stream's {}, then zeros",
                header.size
            ));
        }
        Ok(())
    }

    fn print_token(&self) -> Result<()> {
        let volume = Volume::open(&self.volume)?;
        let latest_first = volume.list()?.into_iter().rev();
        let token = latest_first
            .filter(|line| self.name.is_none() || line.snapshot.name == self.name)
            .find_map(|line| token_of(&line.snapshot));
        output::line(
            token.with_context(|| format!("{volume} has no interrupted transfer to resume"))?,
        )
    }
}

/// Applies the whole stream, and makes it durable.
fn fill(
    volume: &Volume,
    snapshot: &Snapshot,
    disk: &Disk,
    reader: &mut Reader<File>,
) -> Result<()> {
    let header = reader.header();
    let start = header.identity.map_or(0, |identity| identity.start);
    let mut patcher = Patcher::new(
        disk.file(),
        disk.info().sector_size.into(),
        header.base.is_none(),
        start,
    )?;
    let bar = progress::bytes(volume.address(snapshot).to_string(), Some(header.size))
        .with_position(start);
    let save_progress = |patcher: &mut Patcher<'_>| {
        if header.identity.is_none() || patcher.reached() <= snapshot.progress {
            return Ok(());
        }
        patcher.flush()?;
        incoming::record_progress(volume, snapshot, patcher.reached())
    };
    let mut saved = Instant::now();
    loop {
        match reader.next_change() {
            // After a failed write, nothing since the last record of progress is known to be there.
            Ok(Some(change)) => patcher.apply(change)?,
            Ok(None) => break,
            Err(error) => {
                // The stream's fault is the one to report; without this, more is sent again.
                let _ = save_progress(&mut patcher);
                return Err(error);
            }
        }
        bar.set_position(patcher.reached());
        if saved.elapsed() >= PROGRESS_PERIOD {
            save_progress(&mut patcher)?;
            saved = Instant::now();
        }
    }
    patcher.apply(Change::Zeros {
        offset: header.size,
        length: disk.bytes().saturating_sub(header.size),
    })?;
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
