// SPDX-License-Identifier: GPL-2.0

//! The refuge of a UEFI machine: a folder on its EFI partition.
//!
//! Debian's signed GRUB first reads a small `grub.cfg` there, which leads to the root filesystem. That
//! gets a preface which boots from the folder instead. Secure Boot checks the kernel as ever.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Result};
use rustix::fs::statvfs;

use super::Payload;
use crate::{
    host::{fstab, Mark, Protection},
    root::{carry, grub, system::System},
    text::size,
};

pub(super) const FOLDER: &str = "/EFI/vpsnap";
const END_OF_PREFACE: &str = "# vpsnap removes the lines up to here when the rollback has ended.\n";

pub fn is_firmware() -> bool {
    Path::new("/sys/firmware/efi").exists()
}

/// Each `grub.cfg` on the partition, with its text.
fn stubs(esp: &System<'_>) -> impl Iterator<Item = (PathBuf, String)> {
    let vendors = fs::read_dir(esp.path("/EFI")).into_iter().flatten();
    let folders = vendors.flatten().map(|it| it.path());
    let folders = folders.chain([esp.path("/boot/grub")]);
    let paths = folders.map(|it| it.join("grub.cfg"));
    paths.filter_map(|path| Some((path.clone(), fs::read_to_string(path).ok()?)))
}

/// Those that lead to the root filesystem.
fn own_stubs(esp: &System<'_>, record: &Protection) -> Result<Vec<(PathBuf, String)>> {
    let uuid = record.uuid.as_deref().unwrap_or_default();
    let is_own = |it: &(_, String)| it.1.contains(uuid.trim_start_matches("UUID="));
    let found: Vec<_> = stubs(esp).filter(is_own).collect();
    ensure!(
        !found.is_empty(),
        "no grub.cfg on the EFI partition leads to the root filesystem; install \
         grub-efi-amd64-signed and shim-signed, and run `grub-install`"
    );
    Ok(found)
}

pub fn require_fit(esp: &System<'_>, record: &Protection) -> Result<()> {
    own_stubs(esp, record)?;
    let (space, needed) = (statvfs(esp.path("/"))?, Payload::most_bytes());
    ensure!(
        is_set_up(esp) || space.f_bavail.saturating_mul(space.f_frsize) > needed,
        "the EFI partition has no room for a kernel and its initramfs; free {} there",
        size::human(needed)
    );
    Ok(())
}

pub fn is_set_up(esp: &System<'_>) -> bool {
    esp.path(FOLDER).exists()
}

pub fn divert(
    esp: &System<'_>,
    device: &Path,
    record: &Protection,
    payload: &Payload,
) -> Result<()> {
    // No revert is under way, and the files must not change beneath a preface.
    restore(esp)?;
    let stubs = own_stubs(esp, record)?;
    fs::create_dir_all(esp.path(FOLDER))?;
    fs::write(esp.path(FOLDER).join("vmlinuz"), &payload.kernel)?;
    fs::write(esp.path(FOLDER).join("initrd.img"), &payload.initramfs)?;
    let uuid = fstab::mark_of(device, Mark::Uuid).to_string();
    let preface = format!(
        "search --no-floppy --fs-uuid --set=root {}\nlinux {FOLDER}/vmlinuz {}\n\
         initrd {FOLDER}/initrd.img\nboot\n{END_OF_PREFACE}",
        grub::quote(uuid.trim_start_matches("UUID=")),
        payload.arguments
    );
    (stubs.iter()).try_for_each(|(path, text)| replace(esp, path, &format!("{preface}{text}")))
}

pub fn restore(esp: &System<'_>) -> Result<()> {
    for (path, text) in stubs(esp) {
        if let Some((_, original)) = text.split_once(END_OF_PREFACE) {
            replace(esp, &path, original)?;
        }
    }
    carry::remove(&esp.path(FOLDER))?;
    esp.settle()
}

/// FAT has no journal. The rename rewrites one sector of the folder, and the old file's cluster is
/// not used again before that is durable.
fn replace(esp: &System<'_>, path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    fs::write(&draft, text)?;
    esp.settle()?;
    fs::rename(draft, path)?;
    esp.settle()
}
