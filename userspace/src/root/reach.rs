// SPDX-License-Identifier: GPL-2.0

//! Finding the root's store from the initramfs.

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use anyhow::{ensure, Result};
use log::warn;
use rustix::{
    fs::CWD,
    mount::{move_mount, MoveMountFlags},
};

use super::system::kind_on;
use crate::{
    block::{number_of, tool, Access, Disk},
    filesystem::Detached,
    host::{Mount, Protection},
    store::file,
};

/// A disk that takes longer to appear costs the snapshots.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(100);
/// Where the filesystem with the store's file stays mounted.
const HOLDER: &str = "/run/vpsnap/holder";

/// The store as `open` takes it.
pub fn store(record: &Protection) -> Result<PathBuf> {
    let Some(holder) = &record.layout()?.holder else {
        if file::within_origin(&record.store).is_none() {
            device(&record.store)?;
        }
        return Ok(record.store.clone());
    };
    if Mount::all().iter().all(|it| it.target != Path::new(HOLDER)) {
        device(&holder.device)?;
        let kind = kind_on(&Disk::open(&holder.device, Access::Read)?)?;
        let mount = Detached::new(kind, &holder.device, &["rw", "nodev", "nosuid"]);
        let mount = mount.map_err(|errno| kind.explain(errno))?;
        fs::create_dir_all(HOLDER)?;
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        move_mount(&mount.root, "", CWD, HOLDER, flags)?;
    }
    let inner = holder.file.strip_prefix("/").unwrap_or(&holder.file);
    Ok(Path::new(HOLDER).join(inner))
}

/// Waits for a device. dracut activates no logical volume but the root's.
pub fn device(path: &Path) -> Result<()> {
    let (started, mut has_told) = (Instant::now(), false);
    while number_of(path).is_none() {
        let shown = path.display();
        ensure!(started.elapsed() < PATIENCE, "{shown} is not there");
        if started.elapsed() > PATIENCE / 10 && !std::mem::replace(&mut has_told, true) {
            warn!("waiting for {shown}, for {} seconds", PATIENCE.as_secs());
        }
        if path.starts_with("/dev/mapper") {
            let words = ["lvchange", "-ay", "--sysinit", &path.to_string_lossy()].map(String::from);
            tool::run("lvm", &words)?;
        }
        thread::sleep(RETRY);
    }
    Ok(())
}
