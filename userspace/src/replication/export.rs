// SPDX-License-Identifier: GPL-2.0

//! Writing a snapshot as a raw image.

use std::{fmt::Display, io::Write, iter::once, ops::Range, path::Path};

use anyhow::{anyhow, bail, Context, Error, Result};
use itertools::Itertools;
use log::warn;
use rangemap::RangeSet;
use vpsnap_engine::engine::{
    self, versions::Snapshot, Command, Options, Row, Sector, Source, BLOCK_SIZE, SECTOR_SIZE,
};

use super::{
    image::{PlainImage, SparseImage},
    sparse::Sparse,
    stream::{Change, Sink, MAX_DATA},
    view::View,
};
use crate::{
    block::{Access, Buffer, Identity},
    live::Volume,
    store::{loss, Disks, Offline, StorePaths},
    text::{
        argument, engine_error, is_visible, require_whole, size, Address, Progress, SnapshotName,
    },
};

/// Where an image goes.
pub enum Destination<'a> {
    /// A sparse file, and whether it may replace one.
    File(&'a Path, bool),
    /// Every byte in order, to a writer that is opened once all checks have passed.
    Writer(fn() -> Result<Box<dyn Write>>),
}

impl Destination<'_> {
    fn open(&self, size: u64) -> Result<Box<dyn Sink>> {
        Ok(match *self {
            Self::File(path, replace) => Box::new(SparseImage::create(path, size, replace)?),
            Self::Writer(open) => Box::new(PlainImage(open()?)),
        })
    }
}

/// Exports a snapshot of an open volume, or its origin as that is now.
pub fn export(address: &Address, image: &Destination, progress: Progress) -> Result<()> {
    let volume = Volume::open(&address.volume)?;
    let source = address
        .snapshot
        .map(|it| volume.find_whole(it))
        .transpose()?;
    let view = View::of(&volume, source.as_ref().map(|line| &line.snapshot))?;
    warn_if_partial(&view.snapshot, address);
    view.copy(None, 0, &mut *image.open(view.size())?, progress)
}

/// Exports a snapshot of a closed store, without the module.
pub fn export_closed(
    origin: Option<&Path>,
    paths: &StorePaths,
    name: SnapshotName,
    image: &Destination,
    progress: Progress,
) -> Result<()> {
    let path = &paths.store;
    let shown = format!("{}: {name}", path.display());
    let disks = Disks::open(
        origin,
        paths.store_device(),
        paths.data_device(),
        Access::ReadExclusive,
    )?;
    let file = match image {
        Destination::File(path, _) => Identity::of(path).ok(),
        Destination::Writer(_) => None,
    };
    if let Some(disk) = disks.each().find(|disk| Some(disk.identity()) == file) {
        bail!("{disk} is being exported from; choose another name for the image");
    }
    let _claims = disks.claim_loops()?;
    let mut store = load(disks)?;
    let snapshot = find(&mut store, name).with_context(|| path.display().to_string())?;
    require_whole(&snapshot, &shown)?;
    warn_if_partial(&snapshot, &shown);
    let volume = engine::Volume::Snapshot(store.engine.attach(snapshot.tag)?);

    let size = size::bytes(snapshot.sectors);
    let mut image = image.open(size)?;
    let mut sink = Sparse::new(&mut *image);
    let mut buffer = Buffer::new(MAX_DATA);
    let what = name.to_string();
    let mut reached = 0;
    for data in with_data(&mut store, &snapshot)
        .into_iter()
        .chain(once(size..size))
    {
        if reached < data.start {
            sink.put(Change::zeros(reached..data.start))?;
        }
        reached = data.end;
        for offset in data.step_by(MAX_DATA) {
            let bytes = &mut buffer[..(reached - offset).min(MAX_DATA as u64) as usize];
            if let Err(error) = store.read(volume, Sector(offset / SECTOR_SIZE), bytes) {
                let error = locate_damage(&mut store, volume, offset, bytes, error);
                return Err(error.context(format!("{shown}: cannot read at offset {offset}")));
            }
            sink.put(Change::Data { offset, bytes })?;
            progress(&what, offset, size);
        }
    }
    sink.finish()
}

/// Narrows a read that has failed its checksums down to the first bad blocks.
fn locate_damage(
    store: &mut Offline,
    volume: engine::Volume,
    offset: u64,
    buffer: &mut [u8],
    error: Error,
) -> Error {
    if engine_error(&error) != Some(engine::Error::DataDamaged) {
        return error;
    }
    let blocks = (offset..)
        .step_by(BLOCK_SIZE)
        .zip(buffer.chunks_mut(BLOCK_SIZE));
    let bad = blocks.filter_map(|(at, block)| {
        let outcome = store.read(volume, Sector(at / SECTOR_SIZE), block);
        outcome.is_err().then_some(at..at + block.len() as u64)
    });
    match bad.collect::<RangeSet<_>>().iter().next() {
        Some(bytes) => anyhow!("{error:#}, at bytes {bytes:?}; export another snapshot"),
        None => error,
    }
}

fn warn_if_partial(snapshot: &Snapshot, shown: impl Display) {
    if snapshot.partial {
        warn!("{shown} is partial, so the image lacks the files that it left out");
    }
}

/// The bytes that may hold anything but zeros. If damage hides that, it is for the reads to tell where.
fn with_data(store: &mut Offline, snapshot: &Snapshot) -> Vec<Range<u64>> {
    let (old, new, from) = (None, Source::Snapshot(snapshot.tag), Sector(0));
    let mut ranges = Vec::new();
    let outcome = store.run_with_rows(Command::Diff { old, new, from }, &mut |row| {
        if let Row::Changed(it) = row {
            ranges.push(size::bytes(it.start.0)..size::bytes(it.start.0 + it.sectors));
        }
        true
    });
    outcome.map_or_else(
        |_| once(0..size::bytes(snapshot.sectors)).collect(),
        |_| ranges,
    )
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
        warn!("{store} was not closed by {host}, and must no longer be in use there");
    }
    if superblock.fingerprint.is_none() {
        warn!("{store} cannot verify its origin; the image is right only if that is the same disk, unchanged since");
    }
    let recorded = size::bytes(superblock.origin_sectors);
    if let Some(origin) = disks.origin.as_ref().filter(|it| it.bytes() > recorded) {
        warn!(
            "{origin} has {} bytes, but {store} recorded an origin of {recorded}",
            origin.bytes()
        );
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
    let all = store.list().into_iter().map(|listing| listing.snapshot);
    let snapshots = all.filter(is_visible).collect_vec();
    let mut latest = snapshots.iter().rev().take(SHOWN).map(SnapshotName::of);
    match snapshots.iter().find(|it| name.matches(it)) {
        Some(&found) => Ok(found),
        None if snapshots.is_empty() => bail!("the store has no snapshots"),
        None => bail!(
            "there is no snapshot {name}; the latest are {}, and `vpsnap dump {}` shows all",
            latest.join(", "),
            argument(store.disks.metadata.path())
        ),
    }
}
