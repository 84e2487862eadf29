// SPDX-License-Identifier: GPL-2.0

//! Snapshots that leave out free space or files.
//!
//! A hidden, writable view is taken first: the *draft*. Its files are deleted, its free space is
//! skipped, and only then is the snapshot made, as a copy of it. The draft and its mount go with the
//! process, so a crash at any step leaves a whole snapshot or none.

mod cull;
mod vanishing;

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Context, Result};
use itertools::Itertools;
use log::warn;
use vpsnap_engine::engine::{
    format::Feature,
    versions::{Name, Snapshot},
    Command, Error, Source,
};

use super::{changes, image::Mounter, node::Node};
use crate::{
    filesystem::{Detached, Kind, Longest},
    host::{self, Mount, Scope},
    live::{Group, Mountable, Volume},
    store::signatures,
    text::{engine_error, printable, size, Address, SnapshotName},
};
use cull::Cull;

pub use vanishing::{require_consent_to_reset, require_consent_to_revert};

/// The most free ranges that a snapshot skips, which bounds the time that it takes.
const MOST_RANGES: u64 = 1 << 18;
/// An entry takes up to 32 bytes, and a snapshot no more than a quarter of the metadata that is free.
const METADATA_PER_RANGE: u64 = 4 * 32;

/// How a snapshot departs from its volume's standing scope. Paths are as the user typed them.
#[derive(Default)]
pub struct Wishes {
    pub skip_free: Option<bool>,
    /// Every file is kept.
    pub complete: bool,
    pub exclude: Vec<PathBuf>,
    pub only: Vec<PathBuf>,
}

/// What each member of a group is to keep.
pub struct Plan<'g> {
    group: &'g Group<'g>,
    scopes: Vec<Scope>,
    /// The user has asked for it just now, so a plain snapshot will not do.
    is_demanded: bool,
}

/// Takes snapshots with every file, whatever their volumes' standing paths are. Each skips free space
/// if its volume's snapshots do.
pub fn take_complete(addresses: &[Address], name: Name) -> Result<()> {
    let group = Group::open(addresses)?;
    let wishes = Wishes {
        complete: true,
        ..Wishes::default()
    };
    let drafts = Plan::new(&group, &wishes)?.drafts()?;
    (group.take(name, &drafts)).map_err(|error| group.explain(name, error))
}

/// Gives each volume those of the paths that are on it.
pub fn share_out(volumes: &[&Volume], paths: &[PathBuf]) -> Result<Vec<Vec<PathBuf>>> {
    let mut shares = vec![Vec::new(); volumes.len()];
    for path in paths {
        let places: Vec<_> =
            (volumes.iter().map(|it| host::path_within(it, path))).try_collect()?;
        ensure!(
            places.iter().any(Option::is_some),
            "{} is not on the filesystem of {}; give a path under its mount point",
            printable(path),
            volumes.iter().join(" or ")
        );
        (shares.iter_mut().zip(places)).for_each(|(share, place)| share.extend(place));
    }
    Ok(shares)
}

impl<'g> Plan<'g> {
    pub fn new(group: &'g Group<'g>, wishes: &Wishes) -> Result<Self> {
        let volumes = group.members().map(|it| it.0).collect_vec();
        let exclude = share_out(&volumes, &wishes.exclude)?;
        let only = share_out(&volumes, &wishes.only)?;
        let has_paths = !wishes.exclude.is_empty() || !wishes.only.is_empty();
        let mut scopes = Vec::new();
        for (((volume, source), exclude), only) in group.members().zip(exclude).zip(only) {
            ensure!(
                only.is_empty() == wishes.only.is_empty(),
                "none of the paths to keep is on {volume}"
            );
            let mut scope = match source {
                Source::Origin => Scope::standing(volume).unwrap_or_else(|error| {
                    warn!("the settings of {volume} are passed over: {error:#}");
                    Scope::default()
                }),
                Source::Snapshot(_) => Scope::default(),
            };
            scope.skip_free = wishes.skip_free.unwrap_or(scope.skip_free);
            if has_paths || wishes.complete {
                (scope.exclude, scope.only) = (exclude, only);
            }
            scope.check()?;
            scopes.push(scope);
        }
        Ok(Self {
            group,
            scopes,
            is_demanded: has_paths || wishes.skip_free == Some(true),
        })
    }

    /// The drafts to make the snapshots from; none if they are to keep everything. A standing scope
    /// only saves space, so no snapshot is missed for its sake.
    pub fn drafts(&self) -> Result<Vec<Mountable<'g>>> {
        match self.make_drafts() {
            Err(error) if !self.is_demanded => {
                warn!("this snapshot keeps everything: {error:#}");
                Ok(Vec::new())
            }
            outcome => outcome,
        }
    }

    fn make_drafts(&self) -> Result<Vec<Mountable<'g>>> {
        let members = self.group.members().zip(&self.scopes).enumerate();
        let members = members
            .filter(|(_, it)| !it.1.is_everything())
            .collect_vec();
        let Some(&(_, ((first, _), _))) = members.first() else {
            return Ok(Vec::new());
        };
        for (_, ((volume, _), _)) in &members {
            volume.require_feature(Feature::Skipping)?;
        }
        let drafts = self.group.drafts().map_err(|it| first.advise(first, it))?;
        for (index, ((volume, source), scope)) in members {
            let outcome = self.trim(&drafts[index], source, scope);
            outcome.map_err(|it| {
                volume.advise(&format_args!("cannot leave anything of {volume} out"), it)
            })?;
        }
        Ok(drafts)
    }

    fn trim(&self, draft: &Mountable<'_>, source: Source, scope: &Scope) -> Result<()> {
        let (volume, disk, tag) = (draft.volume(), &draft.disk, draft.snapshot.tag);
        let mount = Mount::of(volume.mapping.number).filter(|_| source == Source::Origin);
        let (kind, was_frozen) = (kind_in(draft, mount.as_ref())?, mount.is_some());
        if scope.has_paths() {
            let shown = &|path: &Path| host::path_shown(volume, path);
            let spared = volume.store_inode()?;
            let cull = |mount: &Detached| {
                let top = Node::of(&mount.root)?;
                Cull { top, spared, shown }.apply(scope)
            };
            if kind.with_mounted(disk, cull)? {
                volume.send(Command::Partial(tag, true))?;
            }
        } else if kind.needs_replay(disk)? {
            // It may be a guest's, and nobody has asked this kernel to trust it.
            ensure!(
                was_frozen || self.is_demanded,
                "its filesystem is in use elsewhere, or was not unmounted"
            );
            kind.with_mounted(disk, |_| Ok(()))?;
        }
        let status = volume.status()?;
        let room = size::bytes(
            status
                .metadata_sectors
                .saturating_sub(status.metadata_used_sectors),
        );
        let most = MOST_RANGES.min(room / METADATA_PER_RANGE) as usize;
        let free = kind.free_space(
            disk,
            was_frozen,
            Longest::new(status.chunk_size.bytes(), most),
        )?;
        match volume.skip(tag, &free) {
            Err(error) if engine_error(&error) == Some(Error::MetadataFull) => {
                warn!("{volume}: this snapshot keeps some free space, since {error:#}");
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Some files may be left out, so only drafts tell whether anything that counts has changed.
    pub fn has_paths(&self) -> bool {
        self.scopes.iter().any(Scope::has_paths)
    }

    /// The name of the newest snapshot with this prefix, if it has the same files as the drafts.
    pub fn unchanged_since(
        &self,
        prefix: &str,
        drafts: &[Mountable<'_>],
    ) -> Result<Option<SnapshotName>> {
        let has_same_files = |index: usize, old: &Snapshot| {
            let Some(draft) = drafts.get(index).filter(|_| old.leaf.is_ok()) else {
                return Ok(false);
            };
            let mounter = Mounter::new(draft.volume());
            let images = [mounter.snapshot(old)?, mounter.snapshot(&draft.snapshot)?];
            Ok(changes::compare(draft.volume(), &images, Path::new(""))?.is_empty())
        };
        self.group.newest_if(prefix, has_same_files)
    }
}

/// The superblock of an old filesystem can outlast it, as under a partition table. Its free space
/// would then be somebody's data.
fn kind_in(draft: &Mountable<'_>, mount: Option<&Mount>) -> Result<Kind> {
    let disk = &draft.disk;
    let is_in_use = |kind: Kind| match mount {
        Some(mount) => Ok(kind.is_called(&mount.fstype)),
        None => signatures::holds_only_a_filesystem(disk),
    };
    match Kind::on(disk)?.filter(|kind| kind.maps_files()) {
        Some(kind) if is_in_use(kind)? => {
            ensure!(
                !kind.has_other_devices(disk)?,
                "its filesystem is also on another device, such as an external journal"
            );
            Ok(kind)
        }
        _ => {
            let found = signatures::find(disk).context("cannot tell what it holds")?;
            let what = found.iter().map(|it| &it.what).unique().join(" and ");
            bail!(
                "it holds {}, and only an ext4 or an XFS straight on the volume is understood",
                if what.is_empty() {
                    "no filesystem"
                } else {
                    &what
                }
            )
        }
    }
}
