// SPDX-License-Identifier: GPL-2.0

//! Sending a snapshot as a stream.

use std::io::Write;

use anyhow::{ensure, Result};
use vpsnap_engine::engine::SECTOR_SIZE;

use super::{
    stream::{native, rbd, Base, Change, Header, Identity, Omissions, Sink},
    token::{stream_id, Token},
    unlike::Unlike,
    view::View,
};
use crate::{
    live::{lock_pruning, Volume},
    text::{Progress, SnapshotName},
};

/// How a stream is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    /// With ids and checksums.
    Native {
        /// A level of zstd, from 1 to 19.
        compress: Option<i32>,
        /// Where an interrupted transfer stopped, as the receiver tells it.
        resume: Option<Token>,
    },
    /// Ceph's `rbd diff v1`.
    Rbd,
}

/// What a stream can do without.
#[derive(Clone, Copy)]
pub struct Trim {
    /// The receiver's size in bytes. A larger snapshot is sent without its end, if that is zeros, as
    /// it is where it was received from a smaller volume.
    pub room: u64,
    /// Read the base too, and leave out the blocks that it has already.
    pub compares: bool,
}

/// Writes a snapshot, or what it differs in from `base`, as it is at this moment.
pub fn send(
    volume: &Volume,
    name: SnapshotName,
    base: Option<SnapshotName>,
    encoding: Encoding,
    output: impl Write,
    progress: Progress,
) -> Result<()> {
    let trim = Trim {
        room: u64::MAX,
        compares: false,
    };
    send_within(volume, (name, base), trim, encoding, output, progress)
}

/// The same with a shorter stream.
pub fn send_within(
    volume: &Volume,
    (name, base): (SnapshotName, Option<SnapshotName>),
    Trim { room, compares }: Trim,
    encoding: Encoding,
    output: impl Write,
    progress: Progress,
) -> Result<()> {
    let lock = lock_pruning(volume);
    let line = volume.find_whole(name)?;
    let base = base.map(|base| volume.find_whole(base)).transpose()?;
    let base = base.map(|line| line.snapshot);
    let resume = match encoding {
        Encoding::Native { resume, .. } => resume,
        Encoding::Rbd => None,
    };

    let mut view = View::of(volume, Some(&line.snapshot))?;
    let base_view = base.map(|base| View::of(volume, Some(&base))).transpose()?;
    drop(lock);
    if room < view.size() {
        view.copy(
            base_view.as_ref(),
            room,
            &mut OnlyZeros(room),
            &mut |_, _, _| (),
        )?;
        view.snapshot.sectors = room / SECTOR_SIZE;
    }
    let (id, base_id) = (
        view.snapshot.id,
        base_view.as_ref().map(|view| view.snapshot.id),
    );
    ensure!(
            resume.is_none_or(|token| token.stream == stream_id(base_id, id) && token.offset <= view.size()),
            "{volume}@{name}: the token is for another snapshot or base, or one of them has been written since; \
             send without --resume to start over"
        );
    let start = resume.map_or(0, |token| token.offset);
    let header = Header {
        name: line.snapshot.name,
        size: view.size(),
        base: base.map(|base| Base {
            name: base.name,
            id: base_id,
        }),
        identity: Some(Identity {
            id,
            created: line.snapshot.created,
            start,
        }),
    };
    let omissions = Omissions {
        ranges: view.snapshot.skips,
        files: view.snapshot.partial,
    };
    ensure!(
        !omissions.files || encoding != Encoding::Rbd,
        "{volume}@{name} is partial, and an rbd stream could not say so; send it in the native \
         format, or `vpsnap export` it"
    );
    let mut sink: Box<dyn Sink> = match encoding {
        Encoding::Native { compress, .. } => Box::new(native::Writer::with_omissions(
            output, &header, omissions, compress,
        )?),
        Encoding::Rbd => Box::new(rbd::Writer::new(output, &header)?),
    };
    if let Some(base) = base_view.as_ref().filter(|_| compares) {
        sink = Box::new(Unlike {
            base: base.disk(),
            sink,
        });
    }
    view.copy(base_view.as_ref(), start, &mut *sink, progress)
}

/// Takes what lies beyond a receiver of this many bytes.
struct OnlyZeros(u64);

impl Sink for OnlyZeros {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        ensure!(
            !matches!(change, Change::Data { .. }),
            "it has data beyond the {} bytes of the target; enlarge the target's origin, and run \
             `vpsnap grow` there",
            self.0
        );
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}
