// SPDX-License-Identifier: GPL-2.0

//! Bringing back a version of a file or a folder.
//!
//! All is planned before anything is written. A folder is merged into what is there, so nothing that
//! came later is deleted, and a restore that was cut short can be run again.

mod draft;
mod plan;
mod trust;
mod write;

use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};
use itertools::Itertools;
use log::warn;
use rustix::io::Errno;
use vpsnap_engine::engine::versions::Snapshot;

use super::{
    history::{whole_snapshots, History, Version, AT_ONCE},
    image::{Image, Mounter},
    node::{allow_many_files, joined, Node},
    place::{OnVolume, Place},
};
use crate::{
    live::{is_clone, Volume, ANYWHERE},
    text::{count, printable, SnapshotAddress, SnapshotName},
};
use plan::Plan;

/// How many of the files that are in the way a refusal names.
const NAMED: usize = 3;

pub struct Restore<'a> {
    pub path: &'a Path,
    pub from: Option<SnapshotName>,
    pub to: Option<&'a Path>,
    pub force: bool,
    pub dry_run: bool,
}

pub struct Restored {
    pub from: SnapshotAddress,
    pub to: PathBuf,
    /// What was written, and for each whether it replaced something.
    pub written: Vec<(PathBuf, bool)>,
}

impl Restore<'_> {
    pub fn run(&self) -> Result<Restored> {
        allow_many_files();
        let place = Place::of(self.path)?;
        let OnVolume { volume, inner } = place.on_volume()?;
        self.restore(&volume, &inner, place).map_err(|error| {
            let source = self.from.and_then(|name| volume.source(Some(name)).ok());
            // A filesystem tells no more than this, and some steps pass on only its words.
            match format!("{error:#}").contains(&Errno::IO.to_string()) {
                true => volume.blame_damage(source, ANYWHERE, error),
                false => error,
            }
        })
    }

    fn restore(&self, volume: &Volume, inner: &Path, place: Place) -> Result<Restored> {
        let mounter = Mounter::new(volume);
        let source = Source {
            mounter: &mounter,
            inner,
        };
        let (snapshot, known) = match self.from {
            Some(name) => (volume.find_whole(name)?.snapshot, None),
            None => self.newest_that_differs(&source, &place)?,
        };
        let from = volume.address(&snapshot);
        let image = mounter.snapshot(&snapshot)?;
        let top = Node::of(&image.mount.root)?;
        let shown = printable(place.path());
        match top.beneath(inner)? {
            None => bail!("{from} has no {shown}; `vpsnap history` tells which snapshots do"),
            Some(node) if node.is_folder() && snapshot.partial => warn!(
                "{from} is partial, so it may lack files of {shown}; `vpsnap history` tells which \
                 other snapshots have that folder, and --from names one"
            ),
            Some(_) => {}
        }
        let (place, plan) = match (self.to, known) {
            (None, Some(plan)) => (place, plan),
            (to, _) => {
                let place = to.map_or(Ok(place), |to| self.destination(to))?;
                let plan = source.plan(&image, &place)?;
                (place, plan)
            }
        };
        let written = plan
            .written()
            .map(|(path, replaces)| (joined(&place.folder_path, path), replaces));
        let written = written.collect_vec();
        self.require_consent(&plan, &place, &written, &from)?;
        if self.to.is_none() {
            trust::require_unswapped_way(&place, &top, inner)?;
        }
        trust::require_unswapped_folders(&plan, &place, &top)?;
        if !self.dry_run {
            write::carry_out(&plan, &top, &place)?;
        }
        let to = place.path();
        Ok(Restored { from, to, written })
    }

    /// Like `cp`, it goes inside a folder that exists.
    fn destination(&self, to: &Path) -> Result<Place> {
        let mut place = Place::of(to)?;
        place.require_clear_way()?;
        match place.rest.iter().count() {
            0 => {
                place.rest = Place::of(self.path)?
                    .path()
                    .file_name()
                    .unwrap_or_default()
                    .into()
            }
            1 => {}
            _ => bail!("the folder for {} does not exist", printable(to)),
        }
        Ok(place)
    }

    fn require_consent(
        &self,
        plan: &Plan,
        place: &Place,
        written: &[(PathBuf, bool)],
        from: &SnapshotAddress,
    ) -> Result<()> {
        if let Some(folder) = &plan.folder_in_the_way {
            let folder = printable(joined(&place.folder_path, folder));
            bail!("{folder} is a folder now, but not in {from}; move it away, or give --to");
        }
        let replaced = written.iter().filter(|it| it.1).collect_vec();
        if self.force || self.dry_run || replaced.is_empty() {
            return Ok(());
        }
        let mut names = replaced
            .iter()
            .take(NAMED)
            .map(|it| printable(&it.0))
            .join(", ");
        if replaced.len() > NAMED {
            names += &format!(" and {}", count((replaced.len() - NAMED) as u64, "other"));
        }
        bail!(
            "restoring from {from} would replace {names}; give --to for a copy elsewhere, or --force \
             to give up what is there now"
        )
    }

    /// Clones are passed over, since they do not tell what was once at this path.
    fn newest_that_differs(
        &self,
        source: &Source<'_>,
        place: &Place,
    ) -> Result<(Snapshot, Option<Plan>)> {
        let mut left = whole_snapshots(source.mounter.volume)?;
        left.retain(|it| !is_clone(it));
        left.reverse();
        let (mut history, mut left) = (History::new(source.mounter, source.inner), &left[..]);
        // Mostly the newest will do.
        for count in std::iter::successors(Some(1), |count| Some(AT_ONCE.min(count * 4))) {
            let (next, known);
            (next, left) = left.split_at(left.len().min(count));
            known = history.versions.len();
            history.look_into(next);
            for &snapshot in next {
                // An older version must not pass for the newest.
                if let Some((_, error)) = history.failures.iter().find(|it| it.0 == snapshot.serial)
                {
                    bail!("{error:#}; to pass over that snapshot, name another with --from");
                }
                let is_first = |it: &Version| it.snapshots[0].serial == snapshot.serial;
                if !history.versions[known..].iter().any(is_first) {
                    continue;
                }
                // With --to, what cannot be looked at need not be.
                if self.to.is_some() && place.require_clear_way().is_err() {
                    return Ok((snapshot, None));
                }
                let plan = source.plan(&source.mounter.snapshot(&snapshot)?, place)?;
                if plan.written().next().is_some() || plan.folder_in_the_way.is_some() {
                    return Ok((snapshot, Some(plan)));
                }
            }
            if left.is_empty() {
                break;
            }
        }
        let shown = printable(place.path());
        place.require_clear_way()?;
        match history.versions.is_empty() {
            true => {
                bail!("no snapshot has {shown}; to take it from a clone, name that with --from")
            }
            false => bail!("no snapshot has a version of {shown} that differs from what is there"),
        }
    }
}

struct Source<'m> {
    mounter: &'m Mounter<'m>,
    inner: &'m Path,
}

impl Source<'_> {
    fn plan(&self, image: &Image<'_>, place: &Place) -> Result<Plan> {
        place.require_clear_way()?;
        let store = self.mounter.volume.store_paths().store;
        let store =
            crate::store::file::within_origin(&store).and_then(|it| it.strip_prefix("/").ok());
        Plan::new(&Node::of(&image.mount.root)?, self.inner, place, store)
            .with_context(|| format!("cannot restore {}", printable(place.path())))
    }
}
