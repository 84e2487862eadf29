// SPDX-License-Identifier: GPL-2.0

//! A stream that the store has no room for.

use std::{
    io,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

use anyhow::{anyhow, Error};
use log::warn;
use vpsnap_engine::engine::{State, Status};

use crate::{
    block::path_of,
    live::Volume,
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
