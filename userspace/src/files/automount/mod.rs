// SPDX-License-Identifier: GPL-2.0

//! A folder with an entry for each snapshot, which is mounted when entered and unmounted when idle.
//!
//! It lies outside the volume's own tree, so that it neither keeps that from being unmounted nor
//! leads a backup through every snapshot. While no entry is mounted, it holds nothing of the volume.

mod autofs;
mod entries;
mod gate;

use std::{
    fs::{self, DirBuilder},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::{
        atomic::{AtomicBool, Ordering},
        Arc,
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use log::warn;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::{image::Mounter, mounts::take_down};
use crate::{
    host::Mount,
    live::Volume,
    mapper::{self, Lock},
    text::{printable, VolumeName},
};
use autofs::Autofs;
use entries::Entries;
use gate::Gate;

const DEFAULT_PARENT: &str = "/snapshots";
/// The module raises no event for a new snapshot, but lists them from memory.
const REFRESH_PERIOD: Duration = Duration::from_secs(2);

/// Serves the folder until a signal ends that.
pub fn serve(volume: &VolumeName, folder: Option<&Path>, idle: Duration) -> Result<()> {
    let path = folder.map_or(Path::new(DEFAULT_PARENT).join(volume.as_str()), Into::into);
    mapper::require_root()?;
    Volume::open(volume)?;
    let serve = || {
        let is_stopping = Arc::new(AtomicBool::new(false));
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, is_stopping.clone())?;
        }
        let mut folder = Folder::new(volume, &path)?;
        let mut swept = Instant::now();
        while !is_stopping.load(Ordering::Relaxed) {
            folder.take_turn()?;
            if swept.elapsed() >= idle {
                folder.entries.unmount_idle();
                swept = Instant::now();
            }
        }
        anyhow::Ok(())
    };
    serve().with_context(|| printable(&path))
}

/// Unmounts the entries of a volume's folders that nobody is using, so that they are in no command's
/// way. The next visitor gets them back.
pub fn release(volume: &VolumeName) {
    let all = Mount::all();
    let folders = (all.iter()).filter(|it| autofs::label_of(it) == Some(volume.as_str()));
    for folder in folders {
        for entry in (all.iter()).filter(|it| it.target.parent() == Some(&folder.target)) {
            // The command at hand names one that is in use, if that matters.
            let _ = take_down(entry);
        }
    }
}

struct Folder<'a> {
    volume: &'a VolumeName,
    path: PathBuf,
    autofs: Autofs,
    entries: Entries,
    /// The mount of the volume that the entries are modelled on.
    live: Option<Mount>,
    /// Trouble that lasts is logged once.
    trouble: Option<String>,
    _lock: Lock,
}

impl<'a> Folder<'a> {
    fn new(volume: &'a VolumeName, path: &Path) -> Result<Self> {
        DirBuilder::new().recursive(true).mode(0o755).create(path)?;
        let path = fs::canonicalize(path)?;
        let _lock = Lock::if_free(&format!("automount-{}", path.display()))
            .context("another `vpsnap automount` is serving it")?;
        let mut folder = Self {
            volume,
            autofs: Autofs::mount(&path, volume.as_str())?,
            entries: Entries::new(&path),
            path,
            live: None,
            trouble: None,
            _lock,
        };
        folder.refresh()?;
        Ok(folder)
    }

    fn take_turn(&mut self) -> Result<()> {
        let question = self.autofs.next_question(REFRESH_PERIOD)?;
        let volume = self.refresh()?;
        if let Some(question) = question {
            let is_mounted = volume.as_ref().is_some_and(|volume| {
                let live = self.live.clone();
                let outcome = self
                    .entries
                    .mount(&question.name, &Mounter { volume, live });
                outcome
                    .inspect_err(|error| warn!("{error:#}"))
                    .unwrap_or(false)
            });
            self.autofs.answer(question, is_mounted);
        }
        Ok(())
    }

    /// Makes the folder follow the volume. That of a volume that is closed or in trouble is empty.
    fn refresh(&mut self) -> Result<Option<Volume>> {
        let look = Volume::open(self.volume).and_then(|it| Ok((it.list()?, it)));
        let volume = look.as_ref().ok().map(|it| &it.1);
        let live = volume.and_then(|it| Mount::of(it.mapping.number));
        if live != self.live {
            self.entries.detach_all();
            self.live = live;
        }
        let gate = Gate::like(self.live.as_ref(), &self.path);
        (gate.as_ref().unwrap_or(&Gate::ROOT_ONLY)).put_on(self.autofs.root())?;
        self.entries.follow(look.as_ref().map_or(&[], |it| &it.0))?;

        let trouble = match (&look, gate) {
            (Err(error), _) => Some(format!("is empty: {error:#}")),
            (_, Err(error)) => Some(format!("is for root alone: {error:#}")),
            _ => None,
        };
        if let Some(news) = trouble.as_ref().filter(|_| trouble != self.trouble) {
            warn!("{} {news}", printable(&self.path));
        }
        self.trouble = trouble;
        Ok(look.ok().map(|it| it.1))
    }
}
