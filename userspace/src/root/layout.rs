// SPDX-License-Identifier: GPL-2.0

//! Deciding whether a machine's root can be protected safely, and how. Nothing is changed.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use itertools::Itertools;
use vpsnap_engine::protocol::DeviceNumber;

use super::{
    cmdline::Cmdline,
    grub, initramfs, kernels,
    refuge::{bios, esp},
    system::System,
};
use crate::{
    block::{attribute, kernel_name, number_of, path_of, slaves_of, sysfs, whole_disk},
    host::{fstab, Holder, Mark, Mount, Protection, Refuge, RootLayout},
    store::file,
    text::unescape,
};

const ESP_PLACES: [&str; 2] = ["/boot/efi", "/efi"];

pub fn plan(record: &Protection, origin: DeviceNumber) -> Result<RootLayout> {
    let kind = &record.mount.fstype;
    ensure!(
        ["ext4", "xfs"].contains(&kind.as_str()),
        "the root filesystem is {kind}, and only ext4 and XFS can be protected there"
    );
    ensure!(
        record.uuid.is_some(),
        "the root filesystem has no UUID of its own, by which a boot would know it; detach any \
         copy of it, or give that another UUID"
    );
    for part in ["/usr", "/etc"] {
        ensure!(
            device_of(part) == Some(origin),
            "{part} is not on the root filesystem, so a rollback would leave half of the system"
        );
    }
    ensure!(
        record.with_systemd,
        "protecting the root filesystem takes systemd and vpsnap's units; install the package"
    );
    require_boot_chain()?;

    let mut modules = Vec::new();
    let refuge = choose_refuge(record, origin, &mut modules)?;
    let holder = holder_of(&record.store, &mut modules)?;
    let beneath = holder.as_ref().map_or(&record.store, |it| &it.device);
    // A logical volume that is yet to be made lies on the root's own group.
    if let Some(device) = number_of(beneath) {
        require_early(device, origin)?;
        modules.extend(drivers_of(device));
    }
    Ok(RootLayout {
        refuge,
        holder,
        modules: modules.into_iter().unique().collect(),
        is_leaving: false,
    })
}

fn device_of(path: &str) -> Option<DeviceNumber> {
    Mount::holding(Path::new(path))?.device()
}

fn require_boot_chain() -> Result<()> {
    let cmdline = Cmdline::read()?;
    ensure!(
        Path::new(grub::CONFIG).is_file() && cmdline.value("BOOT_IMAGE").is_some(),
        "this machine was not started by GRUB from {}, and no other boot loader is supported",
        grub::CONFIG
    );
    ensure!(
        cmdline.value("root").is_some(),
        "the kernel's command line has no root=, by which a boot would find the volume's disk"
    );
    initramfs::Maker::installed()?;
    ensure!(
        !grub::skips_initramfs()?,
        "GRUB is set to boot without an initramfs, which would pass the volume by; remove \
         GRUB_FORCE_PARTUUID from /etc/default/grub and grub.d, and run `update-grub`"
    );
    let (system, running) = (System::running(), kernels::running());
    ensure!(
        system.kernels().contains(&running),
        "the running kernel has no {}; boot a kernel that is installed",
        kernels::initramfs(&running).display()
    );
    ensure!(
        system.module(&running).is_some(),
        "the dm-vpsnap module is not installed for Linux {running}, so no initramfs could have \
         it; install vpsnap-dkms and linux-headers-{running}"
    );
    Ok(())
}

fn choose_refuge(
    record: &Protection,
    origin: DeviceNumber,
    modules: &mut Vec<String>,
) -> Result<Refuge> {
    let boot = Mount::holding(Path::new("/boot")).context("/boot is not there")?;
    if boot.device() != Some(origin) {
        let device = lasting_device(&boot)?;
        modules.extend(drivers_for(&boot.fstype)?);
        modules.extend(boot.device().into_iter().flat_map(drivers_of));
        return Ok(Refuge::Boot(device));
    }
    let is_boot = |line: &fstab::Line| unescape(&line.target) == "/boot";
    ensure!(
        !fstab::lines()?.iter().any(is_boot),
        "fstab lists /boot, but that is not mounted; mount it"
    );
    let why = "/boot lies on the root filesystem, so GRUB needs another way in during a rollback";
    ensure!(
        record.mount.fstype == "ext4" && whole_disk(origin).is_some(),
        "{why}. That can be arranged only for ext4 on a plain partition; give /boot a partition of \
         its own"
    );
    if !esp::is_firmware() {
        bios::require_grub(origin).context(why)?;
        return Ok(Refuge::File);
    }
    let is_esp = |it: &Mount| ESP_PLACES.iter().any(|place| it.target == Path::new(place));
    let mount = (Mount::all().into_iter()).rfind(|it| is_esp(it) && it.fstype == "vfat");
    let mount = mount.with_context(|| format!("{why}; mount the EFI partition on /boot/efi"))?;
    esp::require_fit(&System::at(mount.target.clone()), record).context(why)?;
    modules.extend(drivers_for("vfat")?);
    modules.extend(mount.device().into_iter().flat_map(drivers_of));
    Ok(Refuge::Esp(lasting_device(&mount)?))
}

fn holder_of(store: &Path, modules: &mut Vec<String>) -> Result<Option<Holder>> {
    if file::within_origin(store).is_some() || store.starts_with("/dev") {
        return Ok(None);
    }
    let mount = Mount::holding(store).context("the store's folder is not there")?;
    ensure!(
        ["ext4", "xfs"].contains(&mount.fstype.as_str()),
        "{} is on {}, and a boot can take a store's file only from ext4 or XFS",
        store.display(),
        mount.fstype
    );
    modules.push(mount.fstype.clone());
    Ok(Some(Holder {
        device: lasting_device(&mount)?,
        file: mount.within(store)?,
    }))
}

/// A path by which the initramfs finds a filesystem.
fn lasting_device(mount: &Mount) -> Result<PathBuf> {
    let target = mount.target.display();
    let device = (mount.device()).with_context(|| format!("{target} is not on a local disk"))?;
    if attribute(device, "dm/name").is_some() {
        return Ok(path_of(device));
    }
    let uuid = fstab::mark_of(&path_of(device), Mark::Uuid).to_string();
    let link = Path::new("/dev/disk/by-uuid").join(uuid.trim_start_matches("UUID="));
    ensure!(
        number_of(&link) == Some(device),
        "{target} has no UUID of its own, by which a boot would find it"
    );
    Ok(link)
}

fn drivers_for(fstype: &str) -> Result<Vec<String>> {
    let drivers: &[&str] = match fstype {
        "ext2" | "ext3" | "ext4" => &["ext4"],
        "vfat" => &["vfat", "nls_cp437", "nls_ascii", "nls_utf8", "nls_iso8859-1"],
        // Nothing short of a freeze makes XFS write its log out for GRUB to see.
        _ => bail!("/boot is {fstype}, where a power cut could leave GRUB half a new initramfs; make it ext4"),
    };
    Ok(drivers.iter().map(|&it| it.into()).collect())
}

/// A device, and all that it rests on.
fn stack_of(device: DeviceNumber) -> Vec<DeviceNumber> {
    let lower = slaves_of(device).into_iter().flat_map(stack_of);
    [device].into_iter().chain(lower).collect()
}

/// The initramfs unlocks and assembles only what the root rests on.
fn require_early(store: DeviceNumber, origin: DeviceNumber) -> Result<()> {
    let of_root = stack_of(origin);
    for device in stack_of(store).iter().filter(|it| !of_root.contains(it)) {
        let is_logical = attribute(*device, "dm/uuid").is_some_and(|it| it.starts_with("LVM-"));
        let is_hardware = attribute(whole_disk(*device).unwrap_or(*device), "device/uevent");
        ensure!(
            is_logical || is_hardware.is_some(),
            "the store would rest on {}, which a boot sets up only after it has mounted the root; \
             name a disk, a partition or a logical volume with --store, or leave that out",
            kernel_name(*device)
        );
    }
    Ok(())
}

/// The modules that drive a device's disks, and their controllers.
fn drivers_of(device: DeviceNumber) -> Vec<String> {
    let places = stack_of(device).into_iter().map(sysfs);
    let places = places.flat_map(fs::canonicalize).collect_vec();
    let links = (places.iter().flat_map(|it| it.ancestors()))
        .flat_map(|folder| fs::read_link(folder.join("driver/module")));
    let names = links.filter_map(|link| Some(link.file_name()?.to_str()?.to_owned()));
    names.collect()
}
