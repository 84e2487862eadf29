// SPDX-License-Identifier: GPL-2.0

//! The steps of `protect` and `unprotect` for the root filesystem, which take effect at a boot.
//!
//! Neither fstab nor the kernel's command line changes, so an initramfs with vpsnap and one without
//! both boot, whichever a power cut leaves.

use std::{fs, path::Path};

use anyhow::{ensure, Context, Result};
use rustix::mount::{mount_remount, MountFlags};
use vpsnap_engine::engine::Command;

use super::{
    boot, space,
    steps::Steps,
    undo::{require_no_snapshots, snapshots_of_open},
    Effective, LOCK,
};
use crate::{
    block::{number_of, path_of, tool},
    host::{self, Mount, Protection, Refuge},
    live::{wait, Volume},
    mapper::Lock,
    root::{
        self, grub, initramfs, menu,
        open::{self, BYPASSED},
        refuge::{self, bios},
        report,
    },
    text::{is_visible, size, Progress, SnapshotName},
};

const SERVICE: &str = "vpsnap-root.service";

fn set_service(verb: &str) -> Result<()> {
    tool::output("systemctl", [verb, "--no-reload", SERVICE])?;
    Ok(rustix::fs::syncfs(fs::File::open("/etc")?)?)
}

fn rebuild_boot(steps: &mut Steps) -> Result<()> {
    for release in initramfs::releases() {
        let what = format!("rebuild the initramfs of Linux {release}");
        steps.take(what, || initramfs::rebuild(&release))?;
    }
    steps.take("update the boot menu", grub::regenerate)
}

/// For an upgrade of the packages.
pub fn rebuild_initramfs() -> Result<()> {
    let _lock = Lock::wait(LOCK);
    let rebuilt = initramfs::rebuild_all();
    // A kernel may have gained or lost the module.
    menu::refresh().unwrap_or_else(|error| log::warn!("{error:#}"));
    rebuilt
}

fn set_leaving(record: &mut Protection, is_leaving: bool) {
    (record.root.iter_mut()).for_each(|it| it.is_leaving = is_leaving);
}

/// Tells why it is not in effect yet, unless it is.
pub fn apply(record: &mut Protection, origin: &Path, steps: &mut Steps) -> Result<Option<String>> {
    let is_open = Volume::if_open(&record.name())?.is_some();
    let busy = (!is_open).then(|| "the root filesystem".to_owned());
    let was_bypassed = !is_open && Path::new(BYPASSED).exists();
    if record.finished && !was_bypassed {
        return Ok(busy);
    }
    initramfs::require_modules()?;
    set_leaving(record, false);
    record.finished = false;
    let has_own_boot = matches!(record.layout()?.refuge, Refuge::Boot(_));
    if record.layout()?.refuge == Refuge::File && !bios::has_file() {
        let (size, file) = (size::human(bios::wanted_bytes()), bios::FILE);
        let what = format!("set {size} aside in {file}, to boot from during a rollback");
        steps.take(what, bios::make_file)?;
    }
    if !is_open && (was_bypassed || !record.is_formatted) {
        space::make(record, origin, steps)?;
    }
    steps.take(format!("turn on {SERVICE}"), || {
        record.save()?;
        let _ = fs::remove_file(BYPASSED);
        set_service("enable")
    })?;
    if !has_own_boot && !grub::is_installer_wrapped() {
        let what = "have grub-install look past the volume, with dpkg-divert";
        steps.take(what, grub::wrap_installer)?;
    }
    rebuild_boot(steps)?;
    boot::turn_on_timers(record, is_open, steps)?;
    record.finished = true;
    steps.take("note that all is done", || record.save())?;
    Ok(busy)
}

pub fn undo(
    mut record: Protection,
    delete_snapshots: bool,
    steps: &mut Steps,
) -> Result<Effective> {
    let volume = Volume::if_open(&record.name())?;
    if let Some(volume) = &volume {
        ensure!(
            host::is_root(volume),
            "this is a throw-away clone; restart the machine first"
        );
        require_no_snapshots(&volume.name, snapshots_of_open(volume)?, delete_snapshots)?;
        clear_refuge(&record, &path_of(volume.table.origin))?;
    }
    set_leaving(&mut record, true);
    record.finished = false;
    record.save()?;
    boot::turn_off_timers(&record, steps)?;
    if let Some(volume) = &volume {
        steps.take("delete the snapshots", || delete_all(volume))?;
    }
    rebuild_boot(steps)?;
    match volume {
        Some(_) => Ok(Effective::NextBoot),
        None => remove(&record, steps).map(|()| Effective::Now),
    }
}

fn delete_all(volume: &Volume) -> Result<()> {
    for line in volume.list()?.iter().filter(|it| is_visible(&it.snapshot)) {
        volume.deactivate(SnapshotName::of(&line.snapshot))?;
        volume.change(
            volume.address(&line.snapshot),
            Command::Delete(line.snapshot.tag),
        )?;
    }
    Ok(())
}

/// The last steps, once the root is mounted from its raw disk.
fn remove(record: &Protection, steps: &mut Steps) -> Result<()> {
    let origin = record.find_origin()?;
    clear_refuge(record, &origin)?;
    space::give_back(record, &origin, steps)?;
    steps.take("remove the rest from the system", || {
        bios::remove_file()?;
        if !matches!(record.layout()?.refuge, Refuge::Boot(_)) {
            grub::unwrap_installer()?;
        }
        for file in [menu::PATH, BYPASSED] {
            let _ = fs::remove_file(file);
        }
        record.forget()?;
        set_service("disable")
    })
}

/// The boot loader must find the reverted system whole before it is sent there again.
fn clear_refuge(record: &Protection, origin: &Path) -> Result<()> {
    if !refuge::is_set_up(record, origin)? {
        return Ok(());
    }
    if matches!(record.layout()?.refuge, Refuge::Boot(_)) {
        // Another kernel may now be the one to boot. The mark must go even if this fails.
        grub::regenerate().unwrap_or_else(|error| log::warn!("{error:#}"));
    }
    root::settle(Path::new("/"))?;
    refuge::clear(record, origin)
}

/// What a boot leaves to the running system: the end of a rollback, or of `unprotect`.
pub fn finish_boot() -> Result<()> {
    let Some(record) = Protection::of_root()? else {
        return Ok(());
    };
    let Some(volume) = Volume::if_open(&record.name())? else {
        return finish_raw_boot(&record);
    };
    if !host::is_root(&volume) {
        return spare_shared_mounts();
    }
    if Path::new(BYPASSED).exists() {
        fs::remove_file(BYPASSED)?;
        root::settle(Path::new("/"))?;
    }
    menu::refresh().unwrap_or_else(|error| log::warn!("{error:#}"));
    finish_rollback(&mut |_, _, _| {})?;
    root::forget_gone_kernels()
}

/// Makes them read-only for a throw-away clone, since a change there would not be thrown away.
fn spare_shared_mounts() -> Result<()> {
    let is_shared = |it: &Mount| {
        ["/boot", "/boot/efi", "/efi"]
            .map(Path::new)
            .contains(&&*it.target)
    };
    for Mount { target, .. } in Mount::all().into_iter().filter(is_shared) {
        mount_remount(&target, MountFlags::BIND | MountFlags::RDONLY, "")
            .with_context(|| format!("cannot make {} read-only", target.display()))?;
    }
    Ok(())
}

/// Waits for a rollback to end, and lets the machine boot the usual way again.
pub fn finish_rollback(progress: Progress) -> Result<()> {
    let Some((record, volume)) = root::mounted()? else {
        return Ok(());
    };
    wait::for_revert(&volume, progress)?;
    let _lock = Lock::wait(LOCK);
    clear_refuge(&record, &path_of(volume.table.origin))
}

fn finish_raw_boot(record: &Protection) -> Result<()> {
    let _lock = Lock::wait(LOCK);
    let origin = record.find_origin()?;
    let root = Mount::holding(Path::new("/")).context("/ is not mounted")?;
    if root.device() != number_of(&origin) {
        return Ok(());
    }
    if record.layout()?.is_leaving {
        return remove(record, &mut Steps::new(false, &mut |_| {}));
    }
    open::note_own_bypass()?;
    if report::told().is_none() {
        report::tell(
            "the initramfs has not opened the root's volume, so any snapshots are lost; run \
             `vpsnap protect /`.",
        );
    }
    clear_refuge(record, &origin)
}
