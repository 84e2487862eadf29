// SPDX-License-Identifier: GPL-2.0

//! Closing the root's volume at shutdown, so that its store records the origin's fingerprint.
//!
//! systemd hands the machine to `/run/initramfs/shutdown` once nothing else runs, and then the root can
//! be unmounted. dracut puts its own there, which has a hook of ours. Otherwise that is this program.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
    sync::mpsc,
    thread,
    time::Duration,
};

use anyhow::Result;
use log::warn;
use rustix::{
    mount::{mount, unmount, MountFlags, UnmountFlags},
    system::{reboot, RebootCommand},
};

use super::system::System;
use crate::{block::tool, host, live::Volume, mapper::Dm};

/// The hidden command that runs as the last process.
pub const COMMAND: &str = "exit-initramfs";
const FOLDER: &str = "/run/initramfs";
/// A store that is not closed loses nothing, so no disk may keep the machine from going down.
const PATIENCE: Duration = Duration::from_secs(60);

pub fn prepare() -> Result<()> {
    let exit = System::at(FOLDER.into());
    if exit.path("shutdown").exists() || Volume::names()?.is_empty() {
        return Ok(());
    }
    // Debian mounts /run without the right to execute.
    fs::create_dir_all(FOLDER)?;
    mount("tmpfs", FOLDER, "tmpfs", MountFlags::NODEV, c"mode=0755")?;
    fs::copy("/proc/self/exe", exit.path("vpsnap"))?;
    // The package's program is static, and one that cargo has installed is not.
    let libraries = tool::output("ldd", [exit.path("vpsnap").as_path()]).unwrap_or_default();
    for library in libraries
        .split_whitespace()
        .filter(|it| it.starts_with('/'))
    {
        let copy = exit.path(library);
        copy.parent().map(fs::create_dir_all).transpose()?;
        fs::copy(library, copy)?;
    }
    let script = exit.path("shutdown");
    fs::write(&script, format!("#!/vpsnap {COMMAND}\n"))?;
    Ok(fs::set_permissions(script, Permissions::from_mode(0o755))?)
}

/// Closes all volumes, now that nothing is mounted.
pub fn close_all() -> Result<()> {
    for name in Volume::names()? {
        host::stop(&name)?;
    }
    // Under a throw-away clone, systemd has removed the origin's device already.
    let Some(dm) = Dm::if_loaded()? else {
        return Ok(());
    };
    let mut left = dm.all()?.into_iter().filter(|it| it.table().is_some());
    left.try_for_each(|it| dm.remove(&it))
}

/// Ends the machine as systemd's `verb` says.
pub fn exit(verb: &str) -> Result<()> {
    anyhow::ensure!(
        std::process::id() == 1,
        "this command is for systemd to run"
    );
    let (sender, outcome) = mpsc::channel();
    let work = move || {
        let _ = unmount(Path::new("/oldroot"), UnmountFlags::DETACH);
        let closed = close_all();
        rustix::fs::sync();
        let _ = sender.send(closed);
    };
    let _ = thread::Builder::new().spawn(work);
    match outcome.recv_timeout(PATIENCE) {
        Ok(Ok(())) => {}
        Ok(Err(error)) => warn!("{error:#}"),
        Err(_) => warn!("the root's volume has not closed in time"),
    }
    let command = match verb {
        "poweroff" => RebootCommand::PowerOff,
        "halt" => RebootCommand::Halt,
        "kexec" => RebootCommand::Kexec,
        _ => RebootCommand::Restart,
    };
    Ok(reboot(command).or_else(|_| reboot(RebootCommand::Restart))?)
}
