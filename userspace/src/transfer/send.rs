// SPDX-License-Identifier: GPL-2.0

//! `vpsnap send`.

use anyhow::{bail, ensure, Result};

use super::{
    lock_pruning,
    pipe::Output,
    stream::{native, rbd, Base, Header, Identity, Sink},
    token::{stream_id, Token},
    view::View,
};
use crate::{address::SnapshotAddress, cli::Usage, volume::Volume};

/// Write a snapshot to standard output, as a stream for `receive`
///
/// The snapshot may be in use: the stream holds it as it was when the command began.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  vpsnap send home@monday | ssh backup vpsnap receive home
  vpsnap send home@tuesday --from home@monday --compress | ssh backup vpsnap receive home
  vpsnap send home@monday --format rbd | rbd import-diff - pool/home")]
pub struct Send {
    /// The snapshot to send
    #[arg(value_name = "VOL@SNAP")]
    snapshot: SnapshotAddress,
    /// Send only what differs from this snapshot, which the receiver must have
    #[arg(long, value_name = "VOL@BASE")]
    from: Option<SnapshotAddress>,
    /// The format of the stream
    #[arg(long, value_enum, default_value_t = Format::Native)]
    format: Format,
    /// Compress with zstd, at a level from 1 to 19 [default: 3]
    #[arg(long, value_name = "LEVEL", num_args = 0..=1, require_equals = true,
        default_missing_value = "3", value_parser = clap::value_parser!(i32).range(1..=19))]
    compress: Option<i32>,
    /// Go on where an interrupted transfer stopped; `receive` gives the token
    #[arg(long, value_name = "TOKEN")]
    resume: Option<Token>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// With ids and checksums
    Native,
    /// Ceph's `rbd diff v1`
    Rbd,
}

impl Send {
    pub fn run(self) -> Result<()> {
        self.check_usage()?;
        let output = Output::open()?;
        let volume = Volume::open(&self.snapshot.volume)?;
        let lock = lock_pruning(&volume);
        let line = volume.find_whole(self.snapshot.snapshot)?;
        let base = self
            .from
            .as_ref()
            .map(|base| volume.find_whole(base.snapshot))
            .transpose()?;
        let base = base.map(|line| line.snapshot);

        let view = View::of(&volume, Some(&line.snapshot))?;
        let base_view = base
            .map(|base| View::of(&volume, Some(&base)))
            .transpose()?;
        drop(lock);
        let (id, base_id) = (
            view.snapshot.id,
            base_view.as_ref().map(|view| view.snapshot.id),
        );
        ensure!(
            self.resume.is_none_or(|token| token.stream == stream_id(base_id, id) && token.offset <= view.size()),
            "{}: the token is for another snapshot or base, or one of them has been written since; \
             send without --resume to start over",
            self.snapshot
        );
        let start = self.resume.map_or(0, |token| token.offset);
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
        let mut sink: Box<dyn Sink> = match self.format {
            Format::Native => Box::new(native::Writer::new(output, &header, self.compress)?),
            Format::Rbd => Box::new(rbd::Writer::new(output, &header)?),
        };
        view.copy(base_view.as_ref(), start, &mut *sink)
    }

    fn check_usage(&self) -> Result<()> {
        let volume = &self.snapshot.volume;
        if self
            .from
            .as_ref()
            .is_some_and(|base| base.volume != *volume)
        {
            bail!(Usage(format!("--from must name a snapshot of {volume}")));
        }
        if self.format == Format::Rbd && (self.compress.is_some() || self.resume.is_some()) {
            bail!(Usage(
                "--compress and --resume need the native format".to_owned()
            ));
        }
        Ok(())
    }
}
