// SPDX-License-Identifier: GPL-2.0

//! The commands for the volumes of vpsnaptab: `tab`, `start` and `stop`.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Context, Result};
use serde_json::json;

use super::{
    device_name::DeviceName,
    fstab,
    layer::Layer,
    tab::{Entry, Tab},
};
use crate::{
    address::VolumeName,
    commands::{close::close, open::Open},
    disk::Identity,
    dm::{self, Dm},
    output, tool,
    volume::Volume,
};

const RETRY: Duration = Duration::from_millis(500);

/// At shutdown, systemd unmounts snapshots while it stops their volume.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub struct Show {
    /// Check this file instead
    #[arg(long, conflicts_with = "apply")]
    file: Option<PathBuf>,
    /// Also have udev guard the disks that are listed now, and release the others
    #[arg(long)]
    apply: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Show {
    pub fn run(self) -> Result<()> {
        let tab = Tab::read_or_installed(self.file.as_deref())?;
        if self.apply {
            refresh_udev()?;
        }
        if self.json {
            output::json(&tab.entries.iter().map(to_json).collect::<Vec<_>>())?;
        } else {
            tab.entries.iter().try_for_each(print)?;
        }
        fstab::warn_of_weak_guards(&tab);
        for bad in &tab.bad_lines {
            output::note(&bad.message);
        }
        let bad = output::count(tab.bad_lines.len() as u64, "bad line");
        ensure!(tab.bad_lines.is_empty(), "{bad}; see vpsnaptab(5)");
        Ok(())
    }
}

/// A device to a line, since stable names are too long to share one.
fn print(entry: &Entry) -> Result<()> {
    output::line(&entry.name)?;
    for (role, device) in ["origin", "store", "data"].iter().zip(entry.devices()) {
        output::line(format_args!("  {role:<6}  {device}"))?;
    }
    Ok(())
}

fn to_json(entry: &Entry) -> serde_json::Value {
    json!({
        "volume": entry.name.as_str(),
        "origin": entry.origin.to_string(),
        "store": entry.store,
        "data": entry.data,
        "cache_bytes": entry.cache_bytes,
        "discard_passdown": !entry.no_discard_passdown,
        "timeout_seconds": entry.timeout.map(|timeout| timeout.as_secs()),
        "noauto": entry.noauto,
        "nofail": entry.nofail,
        "netdev": entry.netdev,
    })
}

fn refresh_udev() -> Result<()> {
    dm::require_root()?;
    let done = tool::run(
        "udevadm",
        ["trigger", "--settle", "--subsystem-match=block"],
    )?
    .context("there is no udevadm; without udev, nothing guards the listed disks")?;
    let complaint = String::from_utf8_lossy(&done.stderr);
    ensure!(
        done.status.success(),
        "udevadm trigger failed: {}",
        complaint.trim()
    );
    Ok(())
}

pub fn start(name: &VolumeName) -> Result<()> {
    let tab = Tab::installed()?;
    let entry = tab.entry(name.as_str())?;
    // A missing module should not be news only after the wait for a disk.
    Dm::with_module()?;
    if let Some(volume) = Volume::if_open(name)? {
        ensure!(
            Identity::of(&entry.store)?.number() == Some(volume.table.metadata),
            "{name} is open, but not on the store that vpsnaptab lists; run `vpsnap close {name}`"
        );
        return Ok(());
    }
    let started = Instant::now();
    let wait_for = |device: &DeviceName| loop {
        match (find(device)?, entry.timeout) {
            (Some(path), _) => return Ok(path),
            (None, Some(timeout)) if started.elapsed() >= timeout => bail!(
                "{name}: {device} has not appeared within {}; attach it, or mend line {} of vpsnaptab",
                output::count(timeout.as_secs(), "second"),
                entry.line
            ),
            (None, _) => thread::sleep(RETRY),
        }
    };
    let origin = wait_for(&entry.origin)?;
    for store in entry.devices().skip(1) {
        wait_for(&store)?;
    }
    let open = Open {
        volume: name.clone(),
        origin,
        store: entry.store.clone(),
        data: entry.data.clone(),
        cache_size: entry.cache_bytes,
        no_discard_passdown: entry.no_discard_passdown,
        take_over: false,
        origin_enlarged: false,
        origin_changed: false,
    };
    open.run()
}

fn find(device: &DeviceName) -> Result<Option<PathBuf>> {
    if let DeviceName::Path(path) = device {
        let is_ready = Layer::at(path).is_some_and(|layer| !layer.is_empty());
        return Ok(is_ready.then(|| path.clone()));
    }
    let token = device.to_string();
    let found = tool::run("blkid", ["-c", "/dev/null", "-o", "device", "-t", &token])?
        .with_context(|| format!("there is no blkid to find {device} with; install util-linux"))?;
    let found = String::from_utf8_lossy(&found.stdout);
    let is_raw =
        |path: &&str| Layer::at(Path::new(path)).is_some_and(|layer| layer.rests_on().is_none());
    match found.lines().filter(is_raw).collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [path] => Ok(Some(path.into())),
        // A stale copy under a live store would make every snapshot wrong.
        ref several => bail!(
            "{device} is on several disks ({}); name the origin by its path in /dev/disk/by-id",
            several.join(", ")
        ),
    }
}

pub fn stop(name: &VolumeName) -> Result<()> {
    let started = Instant::now();
    while Volume::if_open(name)?.is_some() {
        match close(name) {
            Err(_) if started.elapsed() < STOP_PATIENCE => thread::sleep(RETRY),
            outcome => return outcome,
        }
    }
    Ok(())
}
