// SPDX-License-Identifier: GPL-2.0

//! The record of what `protect` has decided for a volume. It is written before anything is changed,
//! so that a second run can finish the work and `unprotect` can undo it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{durable, fstab::Line, listed, DeviceName, Mount};
use crate::{store::host_name, text::VolumeName};

const FOLDER: &str = "/etc/vpsnap/protected";
/// Begins the name of the snapshot that keeps what a rollback of the root has left.
pub const BEFORE_REVERT: &str = "before-revert-";
/// Names the clone that asks the next boot for a rollback.
pub const REQUEST: &str = "vpsnap-revert-at-boot";

/// What holds the store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Space {
    Device,
    File,
    LogicalVolume { group: String, name: String },
}

/// What a machine boots from while its root is half reverted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refuge {
    /// The device of a separate `/boot`.
    Boot(PathBuf),
    /// That of the EFI partition.
    Esp(PathBuf),
    /// A file on the root filesystem.
    File,
}

/// Another filesystem, which has the store's file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holder {
    pub device: PathBuf,
    /// Within that filesystem.
    pub file: PathBuf,
}

/// What only the root filesystem needs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RootLayout {
    pub refuge: Refuge,
    pub holder: Option<Holder>,
    /// The kernel's modules that reach those two, and the store.
    pub modules: Vec<String>,
    /// `unprotect` has been run, and the next boot finishes it.
    pub is_leaving: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Protection {
    pub volume: String,
    /// As vpsnaptab has it, and likewise the next two.
    pub origin: String,
    pub store: PathBuf,
    pub options: Vec<String>,
    pub space: Space,
    pub store_bytes: u64,
    pub is_formatted: bool,
    /// The id of a store on a named device, so that no other is ever erased.
    pub store_id: Option<String>,
    pub mount: Mount,
    /// This machine's name when it last opened the volume, which a crash leaves in the store.
    pub host: String,
    /// `UUID=...`, if that names the filesystem and no other.
    pub uuid: Option<String>,
    /// The lines of fstab that are edited, as they were before.
    pub fstab: Vec<Line>,
    pub with_systemd: bool,
    pub with_timers: bool,
    pub left_out: Vec<String>,
    /// False while `protect` or `unprotect` has steps left.
    pub finished: bool,
    pub root: Option<RootLayout>,
}

impl Protection {
    pub fn path(volume: &str) -> PathBuf {
        Path::new(FOLDER).join(format!("{volume}.json"))
    }

    pub fn of(volume: &VolumeName) -> Result<Option<Self>> {
        let path = Self::path(volume.as_str());
        path.exists().then(|| Self::read(&path)).transpose()
    }

    pub fn of_root() -> Result<Option<Self>> {
        Ok(Self::all()?.into_iter().find(|it| it.root.is_some()))
    }

    pub fn layout(&self) -> Result<&RootLayout> {
        (self.root.as_ref()).with_context(|| format!("{} is not the root filesystem", self.volume))
    }

    /// A boot without the module gives up the snapshots, and goes on.
    pub fn has_fallback(&self) -> bool {
        self.options.iter().any(|it| it == "fallback")
    }

    pub fn all() -> Result<Vec<Self>> {
        let files = fs::read_dir(FOLDER).into_iter().flatten().flatten();
        let paths = files.map(|file| file.path());
        let records = paths.filter(|path| path.extension().is_some_and(|it| it == "json"));
        records.map(|path| Self::read(&path)).collect()
    }

    fn read(path: &Path) -> Result<Self> {
        serde_json::from_slice(&durable::read(path)?)
            .with_context(|| format!("{} is damaged", path.display()))
    }

    pub fn save(&self) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        durable::replace(&Self::path(&self.volume), text.as_bytes())
    }

    pub fn forget(&self) -> Result<()> {
        durable::remove(&Self::path(&self.volume))
    }

    pub fn this_host() -> String {
        host_name().as_bytes().escape_ascii().to_string()
    }

    pub fn host_is_renamed(&self) -> bool {
        self.host != Self::this_host()
    }

    /// Follows a new host name, once the store has it.
    pub fn note_host(volume: &VolumeName) -> Result<()> {
        let renamed = Self::of(volume)?.filter(Self::host_is_renamed);
        let host = Self::this_host();
        renamed.map_or(Ok(()), |old| Self { host, ..old }.save())
    }

    pub fn name(&self) -> VolumeName {
        VolumeName::of_device(&self.volume)
    }

    /// Where the raw disk is now.
    pub fn find_origin(&self) -> Result<PathBuf> {
        let Self { volume, origin, .. } = self;
        listed::find(&DeviceName::parse(origin)?)?
            .with_context(|| format!("{origin}, the disk of {volume}, is not there; attach it"))
    }
}
