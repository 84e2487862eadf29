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
    fitness, fstab,
    layer::Layer,
    tab::{Entry, Tab, PATH},
};
use crate::{
    address::VolumeName,
    commands::{
        close::{close_with, HalfReverted},
        open::Open,
    },
    disk::Identity,
    dm::{self, Dm},
    output, tool,
    volume::Volume,
};

const RETRY: Duration = Duration::from_millis(500);

/// At shutdown, systemd unmounts snapshots while it stops their volume.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

/// Less than `vpsnaptab.service` has, so that the cause is logged.
const UDEV_PATIENCE_SECONDS: &str = "80";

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
        let mut tab = Tab::read_or_installed(self.file.as_deref())?;
        if self.apply {
            refresh_udev()?;
        }
        tab.reject(fitness::check);
        if self.json {
            output::json(&tab.entries.iter().map(to_json).collect::<Vec<_>>())?;
        } else {
            tab.entries.iter().try_for_each(print)?;
        }
        fstab::weak_guards(&tab).into_iter().for_each(output::note);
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
    if !dm::udev_is_in_charge() {
        output::note("udev is not running here, or is bypassed; nothing guards the listed disks");
        return Ok(());
    }
    // udevadm's own wait has no limit.
    let trigger = ["udevadm", "trigger", "--settle", "--subsystem-match=block"];
    let done = tool::run(
        "timeout",
        &[&[UDEV_PATIENCE_SECONDS], &trigger[..]].concat(),
    )?
    .context("there is no timeout program; install coreutils")?;
    ensure!(
        done.status.code() != Some(124),
        "udev has not looked at every disk within {UDEV_PATIENCE_SECONDS} seconds, so a listed \
         one may not be guarded yet"
    );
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
    fitness::check(entry).with_context(|| format!("{PATH}, line {}", entry.line))?;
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
    let mut found = String::new();
    for token in device.spellings().iter().map(ToString::to_string) {
        let output = tool::run("blkid", ["-c", "/dev/null", "-o", "device", "-t", &token])?
            .with_context(|| {
                format!("there is no blkid to find {device} with; install util-linux")
            })?;
        found = String::from_utf8_lossy(&output.stdout).into_owned();
        if !found.is_empty() {
            break;
        }
    }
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
        match close_with(name, HalfReverted::Release) {
            Err(_) if started.elapsed() < STOP_PATIENCE => thread::sleep(RETRY),
            outcome => return outcome,
        }
    }
    Ok(())
}
