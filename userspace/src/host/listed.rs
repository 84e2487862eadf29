// SPDX-License-Identifier: GPL-2.0

//! Guarding, finding and closing the volumes of vpsnaptab.

use std::{
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use vpsnap_engine::{engine::SECTOR_SIZE, protocol::TableOptions};

use super::{
    bypass,
    device_name::DeviceName,
    fitness, layer,
    tab::{Tab, PATH},
    Protection,
};
use crate::{
    block::{attribute, loops::Loop, loops_over, number_of, path_of, tool, Access, Disk, Identity},
    live::{close_with, HalfReverted, Open, Volume},
    mapper::{self, Dm},
    store::StorePaths,
    text::{count, VolumeName},
};

const RETRY: Duration = Duration::from_millis(500);

/// At shutdown, systemd unmounts snapshots while it stops their volume.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

/// Less than `vpsnaptab.service` has, so that the cause is logged.
const UDEV_PATIENCE_SECONDS: &str = "80";

pub fn refresh_udev() -> Result<()> {
    mapper::require_root()?;
    if !mapper::udev_is_in_charge() {
        warn!("udev is not running here, or is bypassed; nothing guards the listed disks");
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

/// Tells how to open a listed volume, once its devices are there. None if it is open already.
pub fn wait_for_devices(name: &VolumeName) -> Result<Option<Open>> {
    let tab = Tab::installed()?;
    let entry = tab.entry(name.as_str())?;
    if bypass::find(name)?.is_some() {
        warn!("the raw disk stands in for {name}, until `vpsnap stop {name}` or the next boot");
        return Ok(None);
    }
    // A missing module should not be news only after the wait for a disk.
    if !entry.fallback {
        Dm::with_module()?;
    }
    if let Some(volume) = Volume::if_open(name)? {
        let open = volume.store_paths();
        let is_same = |path: &Path| Identity::of(path).ok() == Identity::of(&entry.store).ok();
        ensure!(
            open.store == entry.store
                || (entry.store.exists() && (is_same(&open.store) || is_same(open.store_device()))),
            "{name} is open, but not on the store that vpsnaptab lists; run `vpsnap close {name}`"
        );
        return Ok(None);
    }
    fitness::check(entry).with_context(|| format!("{PATH}, line {}", entry.line))?;
    let started = Instant::now();
    let wait_for = |device: &DeviceName| loop {
        match (find(device)?, entry.timeout) {
            (Some(path), _) => return Ok(path),
            (None, Some(timeout)) if started.elapsed() >= timeout => bail!(
                "{name}: {device} has not appeared within {}; attach it, or mend line {} of vpsnaptab",
                count(timeout.as_secs(), "second"),
                entry.line
            ),
            (None, _) => thread::sleep(RETRY),
        }
    };
    let origin = wait_for(&entry.origin)?;
    for store in entry.devices().skip(1) {
        wait_for(&store)?;
    }
    Ok(Some(Open {
        volume: name.clone(),
        origin,
        paths: StorePaths::new(&entry.store, entry.data.as_deref()),
        options: TableOptions {
            cache_sectors: entry.cache_bytes.map(|bytes| bytes / SECTOR_SIZE),
            no_discard_passdown: entry.no_discard_passdown,
            take_over: Protection::of(name)
                .is_ok_and(|it| it.is_some_and(|it| it.host_is_renamed())),
            // Nobody is there to be asked at a boot, and the fingerprint still has to match.
            origin_enlarged: Protection::path(name.as_str()).exists(),
            ..TableOptions::default()
        },
    }))
}

/// Gives an origin in a file its loop device, which goes with its last user.
pub fn attach_origin(request: &mut Open) -> Result<Option<Loop>> {
    let file @ Identity::File { .. } = Identity::of(&request.origin)? else {
        return Ok(None);
    };
    // A second device would hide that the file is in use.
    let device = match loops_over(file).first() {
        Some(&device) => Loop::hold(path_of(device))?,
        None => Loop::over(
            Disk::open(&request.origin, Access::Write)?.file(),
            SECTOR_SIZE as u32,
        )?,
    };
    request.origin = device.path.clone();
    Ok(Some(device))
}

/// The raw disk with this name, if it is there.
pub fn find(device: &DeviceName) -> Result<Option<PathBuf>> {
    if let DeviceName::Path(path) = device {
        // A loop, nbd or md device has its node before it has any content.
        let size = number_of(path).and_then(|it| attribute(it, "size"));
        return Ok((path.exists() && size.as_deref() != Some("0")).then(|| path.clone()));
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
    let is_raw = |path: &&str| number_of(path).is_some_and(|it| layer::rests_on(it).is_none());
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
    while bypass::find(name)?.is_some() || Volume::if_open(name)?.is_some() {
        match close_with(name, HalfReverted::Release) {
            Err(_) if started.elapsed() < STOP_PATIENCE => thread::sleep(RETRY),
            outcome => return outcome,
        }
    }
    Ok(())
}
