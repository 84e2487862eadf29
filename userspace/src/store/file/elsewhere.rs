// SPDX-License-Identifier: GPL-2.0

//! A store in a file on another filesystem than the origin's.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::Path,
};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use rustix::fs::{fadvise, ioctl_setflags, Advice, IFlags};
use vpsnap_engine::protocol::DeviceNumber;

use super::make::{has_data, require_room};
use crate::{
    block::{
        attribute, backing_file,
        loops::{self, Loop},
        loops_over, path_of, slaves_of, whole_disk, Access, Disk, Filesystem, Identity,
    },
    mapper::{Dm, Lock, Stack},
    store::{disks::claim_image, signatures::holds_store},
    text::size,
};

/// A file is written out, and so is sized, in units of this.
const UNIT: u64 = 1 << 20;
/// Their files all have the mode that the mount gives them.
const WITHOUT_MODES: [&str; 6] = ["vfat", "msdos", "exfat", "ntfs", "ntfs3", "fuseblk"];

/// Makes a file of zeros that is its owner's alone, in place of any that is there.
pub fn create(origin: &Disk, path: &Path, bytes: u64, allow_unencrypted: bool) -> Result<()> {
    let path = &fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let (shown, folder) = (path.display(), path.parent().unwrap_or(path));
    let beside = File::open(folder).with_context(|| folder.display().to_string())?;
    let devices = require_fit(origin, folder).with_context(|| shown.to_string())?;
    require_private_place(folder)?;
    ensure!(
        !would_expose(origin, &devices) || allow_unencrypted,
        "{origin} is encrypted, but {shown} would hold its data in the clear; put the store on \
         encrypted space, or add --allow-unencrypted"
    );
    let freed = fs::metadata(path).map_or(0, |old| old.blocks() * 512);
    require_room(&beside, bytes, freed).with_context(|| shown.to_string())?;
    let make = || {
        if path.exists() {
            fs::remove_file(path)?;
        }
        let file = (File::options().write(true).create_new(true).mode(0o600)).open(path)?;
        // Only btrfs knows the second, and would otherwise allocate anew for each write.
        let _ = ioctl_setflags(&file, IFlags::NODUMP | IFlags::NOCOW);
        write_out(&file, bytes).inspect_err(|_| drop(fs::remove_file(path)))?;
        anyhow::Ok(beside.sync_all()?)
    };
    make().with_context(|| format!("cannot create {shown}"))
}

/// Whether a store on these devices would hold an encrypted origin's data in the clear.
pub fn would_expose(origin: &Disk, devices: &[DeviceNumber]) -> bool {
    origin.identity().number().is_some_and(is_encrypted)
        && (devices.is_empty() || !devices.iter().copied().all(is_encrypted))
}

/// Fails if a new file in this folder could not be kept from users.
pub fn require_private_place(folder: &Path) -> Result<()> {
    let (kind, status) = (Filesystem::under(folder)?.kind, fs::metadata(folder)?);
    ensure!(
        !WITHOUT_MODES.contains(&kind.as_str()) || (status.uid(), status.mode() & 0o077) == (0, 0),
        "{} is on {kind}, where users could read the store; choose another filesystem, or mount \
         this one with umask=077",
        folder.display()
    );
    Ok(())
}

/// Extends a file with zeros, so that no later write needs an allocation.
fn write_out(file: &File, bytes: u64) -> Result<()> {
    let (zeros, start) = (vec![0; UNIT as usize], file.metadata()?.len());
    let mut offsets = (start..bytes.saturating_sub(UNIT - 1)).step_by(UNIT as usize);
    let written = offsets.try_for_each(|offset| file.write_all_at(&zeros, offset));
    (written.and_then(|()| file.sync_all())).inspect_err(|_| drop(file.set_len(start)))?;
    Ok(fadvise(file, start, None, Advice::DontNeed)?)
}

/// The devices of the filesystem that holds `path`, unless a snapshot could freeze that.
fn require_fit(origin: &Disk, path: &Path) -> Result<Vec<DeviceNumber>> {
    let devices = Filesystem::under(path)?.devices;
    let volumes = match Dm::if_loaded() {
        Ok(Some(dm)) => dm.all()?,
        _ => Vec::new(),
    };
    for &device in &devices {
        let stack = Stack::of(Identity::Device(device), 0);
        ensure!(
            !stack.rests_on(origin.identity()),
            "its filesystem lies on the origin {origin}, where a store would wait for itself; \
             choose another filesystem, or if it is the origin's own, unmount it and spell the \
             store origin:/PATH"
        );
        let mut ours = volumes.iter().filter(|it| it.table().is_some());
        if let Some(volume) = ours.find(|it| stack.rests_on(Identity::Device(it.number))) {
            bail!(
                "its filesystem lies on the volume {}, whose snapshots would freeze the store; \
                 choose another filesystem",
                volume.name
            );
        }
    }
    Ok(devices.into_iter().filter(|it| it.major != 0).collect())
}

/// All of the device rests on dm-crypt.
pub fn is_encrypted(device: DeviceNumber) -> bool {
    let mapping = || {
        Dm::if_loaded()
            .ok()??
            .by_name(&attribute(device, "dm/name")?)
            .ok()?
    };
    if mapping().is_some_and(|it| it.segments.iter().any(|line| line.target == "crypt")) {
        return true;
    }
    let under_loop = backing_file(device).map(|file| match file {
        Identity::Device(device) | Identity::File { device, .. } => device,
    });
    let mut beneath = slaves_of(device);
    beneath.extend(whole_disk(device).into_iter().chain(under_loop));
    !beneath.is_empty() && beneath.into_iter().all(is_encrypted)
}

/// The loop device for a store's file, unless `path` is a block device. An open store has one
/// already, and a second would hide from the module that the store is in use.
pub fn attach(origin: &Path, path: &Path) -> Result<Option<Loop>> {
    let identity @ Identity::File { .. } = Identity::of(path)? else {
        return Ok(None);
    };
    let (origin, shown) = (Disk::open(origin, Access::Read)?, path.display());
    require_fit(&origin, path).with_context(|| shown.to_string())?;
    Dm::loading()?;
    let _lock = Lock::wait("loops");
    for device in loops_over(identity) {
        let held = Loop::hold(path_of(device));
        match (loops::file_under(device), backing_file(device)) {
            (Some(_), Some(file)) if file == identity => return held.map(Some),
            (_, Some(file)) if file == identity => bail!(
                "{shown} is attached to {}; name that device, or detach it",
                path_of(device).display()
            ),
            _ => {}
        }
    }
    let disk = Disk::open(path, Access::Write)?;
    let status = disk.file().metadata()?;
    if status.mode() & 0o077 != 0 || status.uid() != 0 {
        warn!("{shown} will hold the origin's data, but is not root's alone; see `ls -l`");
    }
    if status.blocks() * 512 < status.len() / 2 {
        warn!("{shown} is sparse, so the store fails if its filesystem fills up");
    }
    Loop::over(disk.file(), origin.info().sector_size).map(Some)
}

/// Makes the file under a store's loop device hold `bytes`, and tells how many it holds.
pub fn enlarge(device: DeviceNumber, path: &Path, bytes: u64) -> Result<u64> {
    let disk = Disk::open(path, Access::Write)?;
    ensure!(
        backing_file(device) == Some(disk.identity()),
        "{disk} is no longer the store's file"
    );
    require_room(disk.file(), bytes.saturating_sub(disk.bytes()), 0)?;
    write_out(disk.file(), bytes)
        .with_context(|| format!("cannot enlarge {disk} to {}", size::human(bytes)))?;
    loops::take_up_size(device)?;
    Ok(disk.file().metadata()?.len())
}

pub(super) fn remove(path: &Path) -> Result<()> {
    if matches!(fs::metadata(path), Err(error) if error.kind() == ErrorKind::NotFound) {
        return Ok(());
    }
    let disk = Disk::open(path, Access::Read)?;
    ensure!(disk.identity().number().is_none(), "{disk} is not a file");
    claim_image(&disk)?;
    ensure!(
        holds_store(&disk) || !has_data(disk.file())?,
        "{disk} holds no store, but data; move it away, or delete it yourself"
    );
    if (disk.superblock()).is_ok_and(|it| it.checkpoint.summary.revert_cursor.is_some()) {
        bail!("{disk} is in mid-revert; open its volume, and let the revert end");
    }
    fs::remove_file(fs::canonicalize(path)?).with_context(|| format!("cannot delete {disk}"))
}
