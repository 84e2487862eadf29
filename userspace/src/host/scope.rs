// SPDX-License-Identifier: GPL-2.0

//! What a snapshot keeps of its filesystem, and a volume's standing choice of that.

use std::path::{absolute, Component, Path, PathBuf};

use anyhow::{bail, ensure, Context, Result};
use serde::{Deserialize, Serialize};
use vpsnap_engine::{engine::format::Feature, protocol::Text};

use super::{durable, usual_place, Mount, Protection};
use crate::{
    live::Volume,
    mapper::Lock,
    text::{printable, VolumeName},
};

const FOLDER: &str = "/etc/vpsnap/scopes";

/// Paths are from the top of the filesystem, with a first slash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scope {
    pub skip_free: bool,
    pub exclude: Vec<PathBuf>,
    pub only: Vec<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Record {
    /// The store's id. Another volume that gets the same name does not inherit the choice.
    store: String,
    #[serde(flatten)]
    scope: Scope,
}

fn file_of(volume: &VolumeName) -> PathBuf {
    Path::new(FOLDER).join(format!("{volume}.json"))
}

impl Scope {
    pub fn has_paths(&self) -> bool {
        !self.exclude.is_empty() || !self.only.is_empty()
    }

    /// Every byte is kept.
    pub fn is_everything(&self) -> bool {
        !self.skip_free && !self.has_paths()
    }

    /// What `vpsnap set` has chosen. Until then, a volume of `protect` skips free space if it can.
    pub fn standing(volume: &Volume) -> Result<Self> {
        let path = file_of(&volume.name);
        if path.exists() {
            let record: Record = serde_json::from_slice(&durable::read(&path)?)
                .with_context(|| format!("{} is damaged; delete it", path.display()))?;
            // The store is not asked for its id, since it may be stalled.
            if (volume.mapping.store_id()).is_none_or(|id| record.store == Text(id).to_string()) {
                return Ok(record.scope);
            }
        }
        let is_known = |it: Protection| ["ext3", "ext4", "xfs"].contains(&&*it.mount.fstype);
        Ok(Self {
            skip_free: Protection::of(&volume.name)?.is_some_and(is_known)
                && volume.has_feature(Feature::Skipping)? == Some(true),
            ..Self::default()
        })
    }

    pub fn change_standing(volume: &Volume, change: impl FnOnce(&mut Self)) -> Result<()> {
        let _lock = Lock::wait(&format!("scope-{volume}"));
        let mut scope = Self::standing(volume)?;
        change(&mut scope);
        scope.check()?;
        if !scope.is_everything() {
            volume.require_feature(Feature::Skipping)?;
        }
        let store = Text(volume.store_id()?).to_string();
        let text = serde_json::to_string_pretty(&Record { store, scope });
        let text = text.context("the paths of a volume's settings must be UTF-8")? + "\n";
        durable::replace(&file_of(&volume.name), text.as_bytes())
    }

    /// Refuses paths that would leave nothing of what is asked for.
    pub fn check(&self) -> Result<()> {
        for excluded in &self.exclude {
            ensure!(
                excluded.parent().is_some(),
                "the whole filesystem cannot be excluded"
            );
            if let Some(kept) = self.only.iter().find(|it| it.starts_with(excluded)) {
                bail!(
                    "{} cannot be kept while {} is excluded",
                    printable(kept),
                    printable(excluded)
                );
            }
        }
        Ok(())
    }
}

/// Where in a volume's filesystem a path lies that is under one of its mount points, or under the
/// place where it gets mounted. Only the words count: no link is followed.
pub fn path_within(volume: &Volume, path: &Path) -> Result<Option<PathBuf>> {
    ensure!(
        !path.components().any(|it| it == Component::ParentDir),
        "{} has `..`; give the path without it",
        printable(path)
    );
    let path: PathBuf = absolute(path)
        .context("a path cannot be empty")?
        .components()
        .collect();
    let origin = Some(volume.mapping.number);
    if Mount::of(volume.mapping.number).is_none() {
        let top = usual_place(&volume.name).unwrap_or("/".into());
        return Ok(path
            .strip_prefix(top)
            .ok()
            .map(|it| Path::new("/").join(it)));
    }
    let mount = Mount::holding(&path).filter(|it| it.device() == origin);
    let inner = mount.map(|it| it.within(&path)).transpose()?;
    Ok(inner.map(|it| it.components().collect()))
}

/// The reverse of [`path_within`], as far as a mount shows that place.
pub fn path_shown(volume: &Volume, inner: &Path) -> PathBuf {
    let shown = match Mount::of(volume.mapping.number) {
        Some(mount)
            if mount
                .within(&mount.target)
                .is_ok_and(|top| inner.starts_with(top)) =>
        {
            mount.showing(inner)
        }
        Some(_) => inner.into(),
        None => (usual_place(&volume.name).unwrap_or("/".into()))
            .join(inner.strip_prefix("/").unwrap_or(inner)),
    };
    shown.components().collect()
}
