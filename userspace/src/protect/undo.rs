// SPDX-License-Identifier: GPL-2.0

//! The steps of `unprotect`. No boot depends on the volume by the time that it is closed.

use std::path::Path;

use anyhow::{bail, ensure, Context, Result};

use super::{apply::free_device, boot, root, space, steps::Steps, Effective, LOCK};
use crate::{
    block::{number_of, Access},
    files::automount,
    host::{bypass, Mount, Protection},
    live::{self, pinned, Volume},
    mapper::{self, Lock},
    store::{file::FileLost, inspect, StorePaths},
    text::{count, is_visible, VolumeName},
};

/// Puts back what `protect` changed. `tell` hears of each step before it begins.
pub fn unprotect(
    name: &VolumeName,
    delete_snapshots: bool,
    tell: &mut dyn FnMut(&str),
) -> Result<Effective> {
    mapper::require_root()?;
    let _lock = Lock::wait(LOCK);
    let mut record = Protection::of(name)?.with_context(|| {
        format!(
            "{name} was not set up by `vpsnap protect`; to stop using a volume that was made by \
             hand, close it and take it out of vpsnaptab and fstab"
        )
    })?;
    automount::release(name);
    if record.root.is_some() {
        return root::undo(record, delete_snapshots, &mut Steps::new(false, tell));
    }
    let origin = record.find_origin()?;
    let raw = number_of(&origin).context("the origin has gone")?;
    let (open, device) = match bypass::find(name)? {
        Some(stand_in) => (None, Some(stand_in)),
        None => {
            let open = Volume::if_open(name)?;
            let device = open.as_ref().map(|it| it.mapping.clone());
            (open, device)
        }
    };
    let snapshots = match &open {
        Some(volume) => snapshots_of_open(volume)?,
        // It has marked them lost.
        None if device.is_some() => 0,
        None => snapshots_of_closed(&record, &origin, Mount::of(raw).is_some())?,
    };
    require_no_snapshots(name, snapshots, delete_snapshots)?;
    let mounted = Mount::of(device.as_ref().map_or(raw, |it| it.number));
    let stays_mounted = device.as_ref().is_none_or(|it| it.number == raw);
    let to_unmount = mounted.as_ref().filter(|_| !stays_mounted);
    let busy = |mount: &Mount, user: String| {
        let target = mount.target.display();
        anyhow::anyhow!("{target} must be unmounted for a moment, but is {user}; end that first")
    };
    if let Some(mount) = to_unmount {
        mount
            .user()?
            .map_or(Ok(()), |user| Err(busy(mount, user)))?;
    }

    // An earlier run may have been killed while nothing was mounted.
    let needs_mount = to_unmount.is_some() || (mounted.is_none() && !record.finished);
    record.mount = mounted.clone().unwrap_or(record.mount);
    record.finished = false;
    record.save()?;
    let steps = &mut Steps::new(false, tell);
    boot::uninstall(&record, steps)?;
    if let Some(mount) = to_unmount {
        steps.take(format!("unmount {}", mount.target.display()), || {
            let user = free_device(mount, &mapper::path(name.as_str()))?;
            user.map_or(Ok(()), |user| Err(busy(mount, user)))
        })?;
    }
    if device.is_some() {
        let close = || {
            // A visitor may have come since.
            automount::release(name);
            match &open {
                Some(volume) if stays_mounted => {
                    let active = volume.snapshot_devices()?.into_iter().map(|it| it.1);
                    volume.remove_together(&active.collect::<Vec<_>>())?;
                    pinned::close_in_use(name)
                }
                _ => live::close(name),
            }
        };
        if let Err(error) = steps.take(format!("close {name}"), close) {
            let mounted_again = to_unmount.map(|it| it.mount(&mapper::path(name.as_str())));
            mounted_again
                .transpose()
                .with_context(|| format!("{error:#}"))?;
            bail!("{error:#}; then run `vpsnap unprotect` again");
        }
    }
    // From here on the raw disk is written, and the store is of no use.
    record.is_formatted = false;
    record.save()?;
    boot::announce_removal(&record);
    if needs_mount {
        let what = format!(
            "mount {} on {}",
            origin.display(),
            record.mount.target.display()
        );
        steps.take(what, || record.mount.mount(&origin))?;
    }
    space::give_back(&record, &origin, steps)?;
    record.forget().map(|()| Effective::Now)
}

pub(super) fn require_no_snapshots(
    name: &VolumeName,
    snapshots: u64,
    delete_snapshots: bool,
) -> Result<()> {
    ensure!(
        snapshots == 0 || delete_snapshots,
        "{name} has {}; to destroy {} for good, add --delete-snapshots",
        count(snapshots, "snapshot"),
        if snapshots == 1 { "it" } else { "them" }
    );
    Ok(())
}

pub(super) fn snapshots_of_open(volume: &Volume) -> Result<u64> {
    ensure!(
        volume.status()?.revert.is_none(),
        "{volume} is being reverted, so its raw disk is not whole; run `vpsnap wait {volume}` first"
    );
    for (_, device) in volume.snapshot_devices()? {
        volume.dm.require_unused(&device)?;
    }
    let lines = volume.list()?;
    Ok(lines.iter().filter(|it| is_visible(&it.snapshot)).count() as u64)
}

fn snapshots_of_closed(record: &Protection, origin: &Path, is_mounted: bool) -> Result<u64> {
    if !record.is_formatted {
        return Ok(0);
    }
    let name = &record.volume;
    let paths = StorePaths::new(&record.store, None).attached(origin);
    match paths.and_then(|it| inspect::snapshots_at_rest(&it.open(Access::Read)?)) {
        Ok(None) => bail!(
            "{name} was closed in mid-revert, so its raw disk is not whole; run `vpsnap start \
             {name} && vpsnap wait {name}` first"
        ),
        Ok(Some(snapshots)) => Ok(snapshots as u64),
        Err(error) if error.is::<FileLost>() => Ok(0),
        // Whatever the store holds, the filesystem has gone on without it.
        Err(_) if is_mounted => Ok(0),
        Err(error) => bail!(
            "{error:#}; to give up the store and its snapshots, check the filesystem on {}, mount \
             it, and run this again. If a revert was under way, it is not whole",
            origin.display()
        ),
    }
}
