// SPDX-License-Identifier: GPL-2.0

//! `vpsnap send`, `vpsnap receive` and `vpsnap export`.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{bail, Result};
use vpsnap_engine::engine::versions::Name;

use super::{
    output,
    pipe::{self, Output},
};
use crate::{
    live::Volume,
    replication::{self, stream::Names, Destination, Encoding, Token},
    store::StorePaths,
    text::{argument, parse_name, SnapshotAddress, SnapshotName, Usage, VolumeName},
};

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
        let SnapshotAddress { volume, snapshot } = self.snapshot;
        if self.from.as_ref().is_some_and(|base| base.volume != volume) {
            bail!(Usage(format!("--from must name a snapshot of {volume}")));
        }
        let encoding = match (self.format, self.compress, self.resume) {
            (Format::Native, compress, resume) => Encoding::Native { compress, resume },
            (Format::Rbd, None, None) => Encoding::Rbd,
            _ => bail!(Usage(
                "--compress and --resume need the native format".into()
            )),
        };
        let (out, base) = (Output::open()?, self.from.map(|base| base.snapshot));
        let volume = Volume::open(&volume)?;
        replication::send(&volume, snapshot, base, encoding, out, &mut output::bar())
    }
}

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
    let text = &super::names::resolve(text)?;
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
            let volume = Volume::open(&self.volume)?;
            return output::line(replication::resume_token(&volume, self.name)?);
        }
        let (input, volume) = (pipe::input()?, Volume::open(&self.volume)?);
        let (snapshot, base, length) = (self.name, self.base, pipe::length_of(&input));
        let names = Names { snapshot, base };
        replication::receive(&volume, input, length, names, &mut output::bar())
    }
}

/// Write a snapshot as a raw image, from an open volume or a closed store
///
/// With --store, the devices may be image files, and neither root nor the module is needed.
/// Nothing is written to them.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  vpsnap export home@monday monday.img
  vpsnap export home@monday | sha256sum
  vpsnap export --origin origin.img --store store.img monday monday.img")]
pub struct Export {
    /// VOL@SNAP, or VOL for the origin as it is now; with --store, SNAP alone
    #[arg(value_name = "SNAPSHOT")]
    snapshot: String,
    /// The sparse file to make, or - for standard output
    #[arg(default_value = "-")]
    image: PathBuf,
    /// The origin of a closed store
    #[arg(long, value_name = "DEV", requires = "store")]
    origin: Option<PathBuf>,
    /// A closed store, or the name that it has in vpsnaptab
    #[arg(long, requires = "origin")]
    store: Option<PathBuf>,
    /// The data device of a closed store, if it has a separate one
    #[arg(long, value_name = "DEV", requires = "store")]
    data: Option<PathBuf>,
    /// Replace the image if it exists
    #[arg(long)]
    force: bool,
}

impl Export {
    pub fn run(self) -> Result<()> {
        let (image, shown) = match self.image == Path::new("-") {
            true => (
                Destination::Writer(|| Ok(Box::new(Output::open()?))),
                "-".into(),
            ),
            false => (
                Destination::File(&self.image, self.force),
                argument(&self.image),
            ),
        };
        let Some(store) = &self.store else {
            return replication::export(&self.parse_snapshot()?, &image, &mut output::bar());
        };
        let name: SnapshotName = self.parse_snapshot()?;
        let paths = StorePaths::find(store, self.data.as_deref(), self.origin.as_deref())?;
        // Without root this cannot be asked, and opening the disks tells.
        if let Ok(Some(volume)) = paths.volume() {
            bail!(
                "{} is in use by the open volume {volume}; run `vpsnap export {volume}@{name} {shown}`",
                paths.store.display()
            );
        }
        let origin = self.origin.as_deref();
        replication::export_closed(origin, &paths, name, &image, &mut output::bar())
    }

    fn parse_snapshot<T: FromStr<Err: Display>>(&self) -> Result<T> {
        let text = &self.snapshot;
        text.parse()
            .map_err(|error| Usage(format!("invalid snapshot {text:?}: {error}")).into())
    }
}
