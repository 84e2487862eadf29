// SPDX-License-Identifier: GPL-2.0

//! A stream that the store has no room for.

use std::{
    io,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{anyhow, ensure, Error, Result};
use log::warn;
use vpsnap_engine::engine::{State, Status};

use super::stream::Change;
use crate::{
    block::path_of,
    live::{wait, Volume},
    text::{engine_error, size, VolumeName},
};

const WATCH_PERIOD: Duration = Duration::from_secs(1);

/// Warns if a stream of this length cannot fit. It is no refusal, since a monitor may enlarge
/// the store as it fills.
pub fn warn_of_shortage(volume: &Volume, length: u64) {
    let Ok(status) = volume.status() else { return };
    // How much a sweep will give back is not known.
    let taken = match status.sweeping {
        true => 0,
        false => status.data_used_sectors,
    };
    let free = size::bytes(status.data_sectors.saturating_sub(taken));
    // Each chunk of data comes with the heads of a few records at most, which take no room.
    if length - length / 16 > free {
        warn!(
            "{volume}: a stream of {} will not fit the store {}, which has {} free; {}",
            size::human(length),
            path_of(volume.table.data).display(),
            size::human(free),
            advice(volume)
        );
    }
}

/// Runs `work`. If meanwhile writes begin to wait for space, it warns at once.
pub fn watch<T>(name: &VolumeName, work: impl FnOnce() -> T) -> T {
    let (working, ended) = mpsc::channel::<()>();
    let watcher = move || {
        while ended.recv_timeout(WATCH_PERIOD) == Err(RecvTimeoutError::Timeout) {
            let volume = Volume::open(name)?;
            let status = volume.status()?;
            if status.state == State::Full {
                let (full, wait) = (fullness(&volume, &status), status.settings.wait_seconds);
                warn!("{volume}: waiting up to {wait} s, since {full}");
                break;
            }
        }
        anyhow::Ok(())
    };
    thread::scope(|scope| {
        // The work does not depend on the watcher.
        let _ = thread::Builder::new().spawn_scoped(scope, watcher);
        let _working = working;
        work()
    })
}

/// Keeps a stream from taking the store past its low-water mark.
pub struct Ration<'a> {
    volume: &'a Volume,
    /// What may still be written before the next look, and the size of a chunk.
    bytes: u64,
    chunk: u64,
}

impl<'a> Ration<'a> {
    /// The metadata has a mark too, and only a look tells of that.
    const MOST: u64 = 16 << 20;

    pub fn new(volume: &'a Volume) -> Self {
        Self {
            volume,
            bytes: 0,
            chunk: 0,
        }
    }

    /// Fails unless there is room for a change. `drain` must wait for those before it.
    pub fn take(&mut self, change: Change<'_>, drain: impl FnOnce() -> Result<()>) -> Result<()> {
        let data = match change {
            Change::Data { bytes, .. } => bytes.len() as u64,
            _ => 0,
        };
        // A chunk at each end may be copied whole.
        let cost = |chunk: u64| data + 2 * chunk;
        if self.bytes <= cost(self.chunk) {
            drain()?;
            self.look()?;
        }
        if self.bytes <= cost(self.chunk) {
            wait::for_sweep(self.volume)?;
            let (volume, mark) = (self.volume, self.look()?.settings.low_water_percent);
            ensure!(
                self.bytes > cost(self.chunk),
                "the store of {volume} would have less than its {mark}% free, so it takes no more; \
                 there, {}",
                advice(volume)
            );
        }
        self.bytes -= cost(self.chunk);
        Ok(())
    }

    fn look(&mut self) -> Result<Status> {
        let status = self.volume.status()?;
        let allowed =
            status.data_sectors * u64::from(100 - status.settings.low_water_percent) / 100;
        self.chunk = status.chunk_size.bytes();
        self.bytes = match status.state {
            State::Low | State::Full => 0,
            _ => size::bytes(allowed.saturating_sub(status.data_used_sectors)).min(Self::MOST),
        };
        Ok(status)
    }
}

/// Adds the store and the next step to a failure for lack of space.
pub fn explain(volume: &Volume, error: Error) -> Error {
    use vpsnap_engine::engine::Error::{DataFull, MetadataFull};
    let kind = error.downcast_ref().map(io::Error::kind);
    let lacks_space = kind == Some(io::ErrorKind::StorageFull)
        || matches!(engine_error(&error), Some(DataFull | MetadataFull));
    match lacks_space.then(|| volume.status()) {
        Some(Ok(status)) => anyhow!("{error:#}; {}", fullness(volume, &status)),
        _ => error,
    }
}

/// Names the fuller of the store's two parts.
fn fullness(volume: &Volume, status: &Status) -> String {
    let share = |used: u64, all: u64| used as f64 / all as f64;
    let device = match share(status.metadata_used_sectors, status.metadata_sectors)
        > share(status.data_used_sectors, status.data_sectors)
    {
        true => volume.table.metadata,
        false => volume.table.data,
    };
    let device = path_of(device);
    format!("the store {} is full; {}", device.display(), advice(volume))
}

fn advice(volume: &Volume) -> String {
    format!("delete snapshots, or enlarge that device and run `vpsnap grow {volume}`")
}
