// SPDX-License-Identifier: GPL-2.0

//! Waiting for work that goes on in the background. No lock is held meanwhile.

use anyhow::{bail, ensure, Result};
use log::warn;
use vpsnap_engine::engine::{Error, Scrubbed, State, Status};

use super::{scrub_bytes, Volume};
use crate::text::{size, Progress};

/// Returns when the space of deleted snapshots is back.
pub fn for_sweep(volume: &Volume) -> Result<()> {
    volume.wait_until(|status| {
        if status.sweeping {
            require_working(volume, status, "its space comes back")?;
        }
        Ok(!status.sweeping)
    })
}

/// Returns when the raw origin is whole.
pub fn for_revert(volume: &Volume, progress: Progress) -> Result<()> {
    let what = format!("Reverting {volume}");
    let mut warned = false;
    volume.wait_until(|status| {
        let Some((done, total)) = status.revert else {
            return Ok(true);
        };
        require_working(volume, status, "the revert goes on")?;
        require_unstalled(volume, status)?;
        if status.error == Some(Error::DataLost) {
            bail!(
                "{volume}: the revert cannot pass byte {}, where the snapshot's data was lost to \
                 damage; it goes on once whole chunks have been written there",
                size::bytes(done)
            );
        }
        progress(&what, size::bytes(done), size::bytes(total));
        if status.state == State::Full && !warned {
            warned = true;
            warn!(
                "the revert of {volume} waits for space; delete snapshots, or enlarge the \
                     store and run `vpsnap grow {volume}`"
            );
        }
        Ok(false)
    })
}

/// The same for a boot, where nobody can help: it fails as soon as the revert has to wait.
pub fn for_unaided_revert(volume: &Volume) -> Result<()> {
    volume.wait_until(|status| {
        if status.revert.is_none() {
            return Ok(true);
        }
        require_working(volume, status, "the revert goes on")?;
        require_unstalled(volume, status)?;
        match volume.revert_obstacle()? {
            Some(error) => bail!("the revert of {volume} cannot go on for now: {error}"),
            None => Ok(false),
        }
    })
}

/// Returns when a revert has verified its data, and can no longer be cancelled.
pub fn for_verifying(volume: &Volume) -> Result<()> {
    volume.wait_until(|status| {
        if !volume.is_verifying_revert()? {
            return Ok(true);
        }
        require_working(volume, status, "the revert goes on")?;
        require_unstalled(volume, status).map(|()| false)
    })
}

/// Returns when the scrub has read everything.
pub fn for_scrub(volume: &Volume, progress: Progress) -> Result<Scrubbed> {
    let (what, mut scrub, mut cause) = (format!("Scrubbing {volume}"), Scrubbed::default(), None);
    volume.wait_until(|status| {
        (scrub, cause) = (volume.scrubbed()?, status.error);
        if scrub.reached.is_some() {
            require_working(volume, status, "the scrub goes on")?;
            let (done, total) = scrub_bytes(&scrub, status);
            progress(&what, done, total);
        }
        Ok(scrub.reached.is_none())
    })?;
    ensure!(
        scrub.completed == scrub.started,
        "the scrub of {volume} was cancelled, could not read the metadata, or found more damage than it can record{}; see `vpsnap check {volume}`",
        cause.map_or(String::new(), |error| format!(" ({error})"))
    );
    Ok(scrub)
}

fn require_unstalled(volume: &Volume, status: &Status) -> Result<()> {
    match volume.stalled_revert(status)? {
        Some(stalled) => Err(anyhow::Error::new(stalled).context(volume.to_string())),
        None => Ok(()),
    }
}

fn require_working(volume: &Volume, status: &Status, outlook: &str) -> Result<()> {
    if status.state == State::Failed {
        let cause = status
            .error
            .map_or(String::new(), |error| format!(" ({error})"));
        bail!(
            "{volume}: the store has failed{cause}; {outlook} once it works again; see `vpsnap status {volume}`"
        );
    }
    Ok(())
}
