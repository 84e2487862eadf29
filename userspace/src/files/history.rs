// SPDX-License-Identifier: GPL-2.0

//! The versions of a file or a folder.
//!
//! Each snapshot is mounted once, and summed up without reading large files. Two that look alike are
//! the same version if the block diff shows that their data is too; only otherwise is it read.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    path::Path,
    sync::{
        atomic::{AtomicUsize, Ordering},
        LazyLock,
    },
    thread,
};

use anyhow::{bail, Context, Error, Result};
use itertools::Itertools;
use jiff::Timestamp;
use log::warn;
use rangemap::RangeSet;
use vpsnap_engine::engine::versions::{Kind, Snapshot};
use xxhash_rust::xxh3::Xxh3;

use super::{
    compare::{are_same, data_in, pieces, read},
    image::{changed_between, Image, Mounter},
    node::{allow_many_files, Node},
    place::{OnVolume, Place},
};
use crate::{
    block::extents,
    live::Volume,
    text::{count, printable},
};

/// Making and removing a device is mostly waiting, so many snapshots are looked into at once.
pub const AT_ONCE: usize = 100;
/// A single file of this size is read sooner than the block diff is.
const SMALL: u64 = 256 << 10;

/// Unknown to users, so that they cannot make two versions look alike.
static SEED: LazyLock<u64> = LazyLock::new(|| RandomState::new().hash_one(()));

pub struct Version {
    /// Those that hold it, in the order in which they were looked into.
    pub snapshots: Vec<Snapshot>,
    /// For a folder, that of all files in it.
    pub size_bytes: u64,
    /// For a folder, the latest of itself and all in it.
    pub modified: Timestamp,
    is_folder: bool,
    /// Of the last of the snapshots.
    summary: Summary,
}

impl Version {
    /// It may never have been like this, since no snapshot vouches that nothing was left out of it.
    pub fn is_partial(&self) -> bool {
        self.is_folder && self.snapshots.iter().all(|it| it.partial)
    }
}

struct Summary {
    /// A digest of names and looks.
    looks: u128,
    /// A digest of the content that was read, and of where the rest lies.
    layout: u128,
    /// Where that is.
    blocks: RangeSet<u64>,
}

/// Gathers the versions of one path.
pub struct History<'m> {
    mounter: &'m Mounter<'m>,
    inner: &'m Path,
    pub versions: Vec<Version>,
    /// The serial of each snapshot that could not be read, and why.
    pub failures: Vec<(u64, Error)>,
}

/// The versions at a path, oldest first, and why snapshots could not be read.
pub fn history(path: &Path) -> Result<(Vec<Version>, Vec<Error>)> {
    let OnVolume { volume, inner } = Place::of(path)?.on_volume()?;
    let mounter = Mounter::new(&volume);
    let mut history = History::new(&mounter, &inner);
    history.look_into(&whole_snapshots(&volume)?);
    let failures = history.failures.into_iter().map(|it| it.1);
    Ok((history.versions, failures.collect()))
}

/// The snapshots that can be read, oldest first.
pub fn whole_snapshots(volume: &Volume) -> Result<Vec<Snapshot>> {
    let all = volume.list()?.into_iter().map(|line| line.snapshot);
    let all = all.filter(|it| it.kind == Kind::Snapshot);
    let (whole, lost): (Vec<_>, Vec<_>) = all.partition(|it| it.leaf.is_ok());
    if !lost.is_empty() {
        warn!(
            "{volume} has {}, left out here",
            count(lost.len() as u64, "lost snapshot")
        );
    }
    Ok(whole)
}

impl<'m> History<'m> {
    pub fn new(mounter: &'m Mounter<'m>, inner: &'m Path) -> Self {
        allow_many_files();
        let (versions, failures) = Default::default();
        Self {
            mounter,
            inner,
            versions,
            failures,
        }
    }

    pub fn look_into(&mut self, snapshots: &[Snapshot]) {
        let versions = in_parallel(snapshots, |it| self.version_in(it));
        for (snapshot, version) in snapshots.iter().zip(versions) {
            let added = version.and_then(|it| it.map_or(Ok(()), |it| self.add(it)));
            // One that a prune has deleted meanwhile is not missed.
            let is_there = || self.mounter.volume.still_has(snapshot);
            let failure = added.err().filter(|_| is_there());
            self.failures
                .extend(failure.map(|it| (snapshot.serial, it)));
        }
    }

    fn add(&mut self, new: Version) -> Result<()> {
        for index in (0..self.versions.len()).rev() {
            if self.is_same(&self.versions[index], &new)? {
                let known = &mut self.versions[index];
                known.snapshots.extend(new.snapshots);
                known.summary = new.summary;
                return Ok(());
            }
        }
        self.versions.push(new);
        Ok(())
    }

    fn version_in(&self, snapshot: &Snapshot) -> Result<Option<Version>> {
        let image = self.mounter.snapshot(snapshot)?;
        let sum_up = || {
            image
                .node(self.inner)?
                .map(|top| self.sum_up(&image, snapshot, &top))
                .transpose()
        };
        sum_up().with_context(|| self.mounter.volume.address(snapshot).to_string())
    }

    fn sum_up(&self, image: &Image<'_>, snapshot: &Snapshot, top: &Node) -> Result<Version> {
        // A view is gone by the time that its blocks would be compared.
        let can_map = image.shows_its_blocks() && image.device.snapshot.tag == snapshot.tag;
        let reads = !can_map || (top.is_plain_file() && top.status.stx_size <= SMALL);
        let (mut looks, mut layout) = (Xxh3::with_seed(*SEED), Xxh3::with_seed(*SEED));
        let (mut blocks, mut size_bytes, mut modified) = (RangeSet::new(), 0u64, top.modified());
        top.walk(self.inner, &mut |path, node| {
            (path, node.looks()?).hash(&mut looks);
            modified = modified.max(node.modified());
            if !node.is_plain_file() {
                return Ok(());
            }
            size_bytes = size_bytes.saturating_add(node.status.stx_size);
            let file = node.open()?;
            path.hash(&mut layout);
            if reads {
                for piece in data_in(&file)?.into_iter().flat_map(pieces) {
                    (piece.start, read(&file, &piece)?).hash(&mut layout);
                }
                return Ok(());
            }
            for extent in extents::of(&file)?
                .into_iter()
                .filter(|it| !it.is_unwritten)
            {
                (extent.in_file, &extent.on_device).hash(&mut layout);
                blocks.extend(Some(extent.on_device).filter(|it| !it.is_empty()));
            }
            Ok(())
        })?;
        let (looks, layout) = (looks.digest128(), layout.digest128());
        Ok(Version {
            snapshots: vec![*snapshot],
            size_bytes,
            modified,
            is_folder: top.is_folder(),
            summary: Summary {
                looks,
                layout,
                blocks,
            },
        })
    }

    fn is_same(&self, known: &Version, other: &Version) -> Result<bool> {
        let (summary, Some(new)) = (&known.summary, other.snapshots.last()) else {
            return Ok(false);
        };
        if summary.looks != other.summary.looks {
            return Ok(false);
        }
        let mut shared = (summary.layout == other.summary.layout).then_some(&summary.blocks);
        if shared.is_some_and(RangeSet::is_empty) {
            return Ok(true);
        }
        for old in known.snapshots.iter().rev() {
            let verdict = self.has_same_data([old, new], shared.take());
            // Once a prune has deleted it, its tag may be another snapshot's.
            if self.mounter.volume.still_has(old) {
                return verdict;
            }
        }
        Ok(false)
    }

    /// `shared` is where the data lies, if that is alike in both.
    fn has_same_data(&self, both: [&Snapshot; 2], shared: Option<&RangeSet<u64>>) -> Result<bool> {
        let span = shared.and_then(|it| Some((it, it.first()?.start..it.last()?.end)));
        if let Some((blocks, span)) = span {
            let changed = changed_between(self.mounter.volume, both, span)?;
            if !changed.iter().any(|range| blocks.overlaps(range)) {
                return Ok(true);
            }
        }
        let [old, new] = both.map(|it| self.mounter.snapshot(it));
        self.has_same_content([old?, new?])
    }

    fn has_same_content(&self, images: [Image<'_>; 2]) -> Result<bool> {
        let (Some(old), Some(new)) = (images[0].node(self.inner)?, images[1].node(self.inner)?)
        else {
            bail!("{} has just gone from a snapshot", printable(self.inner));
        };
        let snapshots = images.each_ref().map(|it| &it.device.snapshot);
        let changed = (images.iter().all(Image::shows_its_blocks))
            .then(|| changed_between(self.mounter.volume, snapshots, 0..u64::MAX))
            .transpose()?;
        let mut is_same = true;
        old.walk(Path::new(""), &mut |path, node| {
            is_same = is_same && are_same(node, &new.again(path)?, changed.as_ref())?;
            Ok(())
        })?;
        Ok(is_same)
    }
}

fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let done = indices.map_while(|index| Some((index, work(items.get(index)?))));
        done.collect_vec()
    };
    let done = thread::scope(|scope| {
        // With fewer threads it only takes longer.
        let spawn = |_| thread::Builder::new().spawn_scoped(scope, take_turns).ok();
        let others = (1..items.len().min(AT_ONCE))
            .filter_map(spawn)
            .collect_vec();
        let own = take_turns();
        let resume = |panic| std::panic::resume_unwind(panic);
        let others = others
            .into_iter()
            .flat_map(|it| it.join().unwrap_or_else(resume));
        others.chain(own).collect_vec()
    });
    done.into_iter()
        .sorted_by_key(|it| it.0)
        .map(|it| it.1)
        .collect()
}
