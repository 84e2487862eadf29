// SPDX-License-Identifier: GPL-2.0

//! The part of the monitor that records a loss, while writes to an origin wait for that.
//!
//! They wait only a few seconds. So this has threads of its own, asks only what the module answers
//! from memory, and logs last.

use std::{
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::Result;
use log::{error, warn};
use rustix::mm::{mlockall, MlockAllFlags};
use vpsnap_engine::{
    engine::Error,
    protocol::{LossField, Message},
};

use crate::{live::Volume, mapper::Dm, store::loss, text::engine_error};

const RETRY: Duration = Duration::from_secs(2);

/// Records losses from now on, for as long as the process lasts.
pub fn start() -> Result<()> {
    // The program or the swap may lie on the very volume that is waiting.
    let later = MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT;
    if let Err(error) = mlockall(MlockAllFlags::CURRENT).and_then(|()| mlockall(later)) {
        warn!("cannot stay in memory, so a stalled volume may stop this: {error}");
    }
    let dm = Dm::with_module()?;
    thread::Builder::new().spawn(move || {
        // Keeps these threads from waiting for a stalled volume's dirty pages, where it is allowed.
        let _ = rustix::process::configure_io_flusher_behavior(true);
        let mut at_work = Vec::new();
        while let Err(error) = dm.watch(RETRY, || look(&mut at_work).map(|()| None::<()>)) {
            warn!("{error:#}");
            thread::sleep(RETRY);
        }
    })?;
    Ok(())
}

/// Gives each new loss a thread, since a record can hang on its filesystem.
fn look(at_work: &mut Vec<(LossField, JoinHandle<()>)>) -> Result<()> {
    at_work.retain(|(_, thread)| !thread.is_finished());
    for name in Volume::names()? {
        let Ok(volume) = Volume::open(&name) else {
            continue;
        };
        let is_new = |loss: &LossField| at_work.iter().all(|(known, _)| known != loss);
        if let Some(loss) = volume.loss_to_record().ok().flatten().filter(is_new) {
            let thread = thread::Builder::new().spawn(move || insist(&volume, loss))?;
            at_work.push((loss, thread));
        }
    }
    Ok(())
}

/// Tries for as long as the store asks, and logs the first failure.
fn insist(volume: &Volume, loss: LossField) {
    let mut has_failed = false;
    while let Err(error) = record(volume, loss) {
        if !std::mem::replace(&mut has_failed, true) {
            let outlook = "writes to the origin fail until the store works again";
            error!("{volume}: {error:#}; {outlook}");
        }
        thread::sleep(RETRY);
        if volume.loss_to_record().ok().flatten() != Some(loss) {
            return;
        }
    }
}

fn record(volume: &Volume, loss: LossField) -> Result<()> {
    let path = loss::record(loss, volume.table.origin)?;
    match volume.send(Message::Recorded(loss.limit)) {
        // The store is back, and its next superblock outdates the record.
        Err(error) if engine_error(&error) == Some(Error::NotGivingUp) => return Ok(()),
        outcome => outcome?,
    };
    error!(
        "{volume}: the store is not working, so its snapshots are given up to keep the origin \
         going; recorded in {}",
        path.display()
    );
    Ok(())
}
