// SPDX-License-Identifier: GPL-2.0

//! What the host remembers about snapshots, in a file for each. No store or stream has it.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use serde::{Deserialize, Serialize};
use vpsnap_engine::{engine::versions::Snapshot, protocol::Text};

use super::Volume;
use crate::store::state;

pub const NOTES: &str = "/etc/vpsnap/notes";
const MOST_BYTES: usize = 1024;

#[derive(Default, Serialize, Deserialize)]
pub struct Remarks {
    pub note: Option<String>,
    /// For a snapshot of the root filesystem, the release that was running.
    pub kernel: Option<String>,
}

/// Those of one store.
pub struct Notes(PathBuf);

impl Notes {
    pub fn of(volume: &Volume) -> Result<Self> {
        Self::within(state::folder().join("notes"), volume)
    }

    /// Those of the system that is mounted at `top`.
    pub fn beneath(top: &Path, volume: &Volume) -> Result<Self> {
        Self::within(top.join(NOTES.trim_start_matches('/')), volume)
    }

    fn within(folder: PathBuf, volume: &Volume) -> Result<Self> {
        Ok(Self(folder.join(Text(volume.store_id()?).to_string())))
    }

    /// Most hosts have none, and then the store need not be asked for its id.
    pub fn if_any(volume: &Volume) -> Option<Self> {
        let has_any = state::folder().join("notes").exists();
        has_any.then(|| Self::of(volume).ok())?
    }

    fn path(&self, snapshot: &Snapshot) -> PathBuf {
        self.0.join(snapshot.serial.to_string())
    }

    pub fn get(&self, snapshot: &Snapshot) -> Remarks {
        let text = fs::read(self.path(snapshot)).unwrap_or_default();
        serde_json::from_slice(&text).unwrap_or_default()
    }

    pub fn set(&self, snapshot: &Snapshot, remarks: &Remarks) -> Result<()> {
        let path = self.path(snapshot);
        state::write(&path, &serde_json::to_string(remarks)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    /// Forgets the snapshots that have gone.
    pub fn keep_only(&self, snapshots: &[Snapshot]) {
        let newest = snapshots.iter().map(|it| it.serial).max();
        for file in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let serial = file.file_name().to_str().and_then(|it| it.parse().ok());
            // A later one may have been made since the listing.
            let is_listed = snapshots.iter().any(|it| Some(it.serial) == serial);
            if serial.is_some() && serial < newest && !is_listed {
                let _ = fs::remove_file(file.path());
            }
        }
    }
}

impl Volume {
    /// An empty note removes it.
    pub(crate) fn set_note(&self, snapshot: &Snapshot, note: &str) -> Result<()> {
        ensure!(
            note.len() <= MOST_BYTES,
            "a note has at most {MOST_BYTES} bytes"
        );
        let notes = Notes::of(self)?;
        notes.keep_only(&Vec::from_iter(self.list()?.iter().map(|it| it.snapshot)));
        let note = (!note.is_empty()).then(|| note.to_owned());
        notes.set(
            snapshot,
            &Remarks {
                note,
                ..notes.get(snapshot)
            },
        )
    }
}
