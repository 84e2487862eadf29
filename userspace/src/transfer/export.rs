// SPDX-License-Identifier: GPL-2.0

//! `vpsnap export`.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{bail, Context, Result};
use vpsnap_engine::engine::{self, versions::Snapshot, Options, Sector, SECTOR_SIZE};

use super::{
    image::{PlainImage, SparseImage},
    pipe::Output,
    require_whole,
    sparse::Sparse,
    stream::{Change, Sink, MAX_DATA},
    view::View,
};
use crate::{
    address::{Address, SnapshotName},
    cli::Usage,
    disk::{Access, Buffer, Identity},
    locate::StorePaths,
    offline::{loss, Disks, Offline},
    output, progress,
    shell::argument,
    size,
    volume::{is_visible, Volume},
};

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
        match &self.store {
            Some(store) => self.export_closed(store),
            None => self.export_open(),
        }
    }

    fn export_open(&self) -> Result<()> {
        let address: Address = self.parse_snapshot()?;
        let volume = Volume::open(&address.volume)?;
        let source = address
            .snapshot
            .map(|name| volume.find_whole(name))
            .transpose()?;
        let view = View::of(&volume, source.as_ref().map(|line| &line.snapshot))?;
        view.copy(None, 0, &mut *self.open_image(view.size())?)
    }

    fn export_closed(&self, given: &Path) -> Result<()> {
        let name: SnapshotName = self.parse_snapshot()?;
        let paths = StorePaths::find(given, self.data.as_deref())?;
        let path = &paths.store;
        // Without root this cannot be asked, and opening the disks tells.
        if let Ok(Some(volume)) = paths.volume() {
            bail!(
                "{} is in use by the open volume {volume}; run `vpsnap export {volume}@{name} {}`",
                path.display(),
                if self.image == Path::new("-") {
                    "-".to_owned()
                } else {
                    argument(&self.image)
                }
            );
        }
        let shown = format!("{}: {name}", path.display());
        let (origin, data) = (self.origin.as_deref(), paths.data.as_deref());
        let disks = Disks::open(origin, path, data, Access::ReadExclusive)?;
        let image = Identity::of(&self.image).ok();
        if let Some(disk) = disks.each().find(|disk| Some(disk.identity()) == image) {
            bail!("{disk} is being exported from; choose another name for the image");
        }
        let _claims = disks.claim_loops()?;
        let mut store = load(disks)?;
        let snapshot = find(&mut store, name).with_context(|| path.display().to_string())?;
        require_whole(&snapshot, &shown)?;
        let volume = engine::Volume::Snapshot(store.engine.attach(snapshot.tag)?);

        let size = size::bytes(snapshot.sectors);
        let mut image = self.open_image(size)?;
        let mut sink = Sparse::new(&mut *image);
        let mut buffer = Buffer::new(MAX_DATA);
        let bar = progress::bytes(name.to_string(), Some(size));
        for offset in (0..size).step_by(MAX_DATA) {
            let bytes = &mut buffer[..(size - offset).min(MAX_DATA as u64) as usize];
            store
                .read(volume, Sector(offset / SECTOR_SIZE), bytes)
                .with_context(|| format!("{shown}: cannot read at offset {offset}"))?;
            sink.put(Change::Data { offset, bytes })?;
            bar.set_position(offset);
        }
        sink.finish()
    }

    fn parse_snapshot<T: FromStr<Err: Display>>(&self) -> Result<T> {
        let text = &self.snapshot;
        text.parse()
            .map_err(|error| Usage(format!("invalid snapshot {text:?}: {error}")).into())
    }

    fn open_image(&self, size: u64) -> Result<Box<dyn Sink>> {
        Ok(if self.image == Path::new("-") {
            Box::new(PlainImage(Output::open()?))
        } else {
            Box::new(SparseImage::create(&self.image, size, self.force)?)
        })
    }
}

/// A rescue finds the mark of a dead host, and often a copy of the origin on a larger disk. Both
/// get a warning only.
fn load(disks: Disks) -> Result<Offline> {
    let store = disks.metadata.to_string();
    let superblock = loss::informed(disks.metadata.superblock()?)?;
    if superblock.has_given_up_snapshots() {
        bail!("{store}: every snapshot is lost, since {}", loss::CAUSE);
    }
    if !superblock.layout.shared && disks.data.is_none() {
        bail!("{store} has a separate data device; give it with --data");
    }
    if let Some(host) = superblock.open_on {
        let host = host.as_bytes().escape_ascii();
        output::note(format_args!(
            "{store} was not closed by {host}, and must no longer be in use there"
        ));
    }
    if superblock.fingerprint.is_none() {
        output::note(format_args!("{store} cannot verify its origin; the image is right only if that is the same disk, unchanged since"));
    }
    let recorded = size::bytes(superblock.origin_sectors);
    if let Some(origin) = disks
        .origin
        .as_ref()
        .filter(|origin| origin.bytes() > recorded)
    {
        output::note(format_args!(
            "{origin} has {} bytes, but {store} recorded an origin of {recorded}",
            origin.bytes()
        ));
    }
    let options = Options {
        take_over: true,
        origin_enlarged: true,
        ..Offline::options()?
    };
    Offline::load(disks, &superblock, &options).context(store)
}

/// With no module there is no `vpsnap list`, so a miss names the latest snapshots.
fn find(store: &mut Offline, name: SnapshotName) -> Result<Snapshot> {
    const SHOWN: usize = 20;
    let listings = store.list();
    let snapshots = || {
        listings
            .iter()
            .map(|listing| listing.snapshot)
            .filter(is_visible)
    };
    snapshots().find(|snapshot| name.matches(snapshot)).with_context(|| {
        let latest = snapshots().rev().take(SHOWN);
        let latest: Vec<_> = latest.map(|snapshot| SnapshotName::of(&snapshot).to_string()).collect();
        match latest.join(", ").as_str() {
            "" => "the store has no snapshots".to_owned(),
            latest => format!("there is no snapshot {name}; the latest are {latest}, and `vpsnap dump {}` shows all", argument(store.disks.metadata.path())),
        }
    })
}
