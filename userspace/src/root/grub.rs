// SPDX-License-Identifier: GPL-2.0

//! Keeping GRUB's own tools right on a root that has become a volume.

use std::{fs, os::unix::fs::symlink, path::Path};

use anyhow::{Context, Result};

use super::{initramfs, system::System};
use crate::{
    block::{path_of, tool},
    host::{fstab, Mark, Protection, Refuge},
    live::Volume,
};

pub const FOLDER: &str = "/boot/grub";
pub const CONFIG: &str = "/boot/grub/grub.cfg";
const INSTALLER: &str = "/usr/sbin/grub-install";
const REAL_INSTALLER: &str = "/usr/sbin/grub-install.vpsnap";
const WRAPPER: &str = "/usr/lib/vpsnap/grub-install";

/// Text as one word of GRUB's language.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Ubuntu's cloud images try that first.
pub fn skips_initramfs() -> Result<bool> {
    let config = fs::read(CONFIG).with_context(|| format!("cannot read {CONFIG}"))?;
    Ok(String::from_utf8_lossy(&config).contains("attempting initrdless boot"))
}

/// The variables of `grub-mkconfig` to set. It has taken the volume for the root's disk, but GRUB
/// and the initramfs know only the raw one.
pub fn settings() -> Result<Vec<(&'static str, String)>> {
    let Some(record) = Protection::of_root()? else {
        return Ok(Vec::new());
    };
    let (layout, mut settings) = (record.layout()?, Vec::new());
    if let Some(volume) = Volume::if_open(&record.name())? {
        let origin = path_of(volume.table.origin);
        let part = ["-o", "value", "-s", "PARTUUID", &origin.to_string_lossy()].map(String::from);
        let part = tool::output("blkid", &part).unwrap_or_default();
        let uuid = fstab::mark_of(&origin, Mark::Uuid).to_string();
        settings.push(("GRUB_DEVICE", origin.display().to_string()));
        settings.push(("GRUB_DEVICE_UUID", uuid.trim_start_matches("UUID=").into()));
        settings.push(("GRUB_DEVICE_PARTUUID", part.trim().into()));
        if !matches!(layout.refuge, Refuge::Boot(_)) {
            settings.push(("GRUB_DEVICE_BOOT", origin.display().to_string()));
        }
    }
    let system = System::running();
    if let Some(best) = system.best_kernel().filter(|_| !layout.is_leaving) {
        if system.releases_in("/boot", "vmlinuz-").first() != Some(&best) {
            settings.push(("VPSNAP_DEFAULT", best.clone()));
        }
        settings.push(("VPSNAP_KERNEL", best));
    }
    Ok(settings)
}

pub fn regenerate() -> Result<()> {
    let make = |draft: &Path| tool::output("grub-mkconfig", ["-o".as_ref(), draft]).map(drop);
    initramfs::replace(Path::new(CONFIG), make)
}

pub fn is_installer_wrapped() -> bool {
    fs::read_link(INSTALLER).is_ok_and(|it| it == Path::new(WRAPPER))
}

fn divert(action: &str) -> Result<()> {
    let words = ["--local", "--no-rename", "--divert", REAL_INSTALLER];
    tool::output("dpkg-divert", &[&words[..], &[action, INSTALLER]].concat()).map(drop)
}

/// Puts the wrapper in the place of `grub-install`, also across upgrades. The name is never without
/// a program.
pub fn wrap_installer() -> Result<()> {
    divert("--add")?;
    let draft = Path::new(INSTALLER).with_extension("vpsnap-draft");
    let _ = fs::remove_file(&draft);
    if !Path::new(REAL_INSTALLER).exists() {
        fs::hard_link(INSTALLER, REAL_INSTALLER)?;
    }
    symlink(WRAPPER, &draft)?;
    Ok(fs::rename(draft, INSTALLER)?)
}

pub fn unwrap_installer() -> Result<()> {
    if Path::new(REAL_INSTALLER).exists() {
        fs::rename(REAL_INSTALLER, INSTALLER)?;
        // A rename between two links to one file does nothing.
        let _ = fs::remove_file(REAL_INSTALLER);
    }
    divert("--remove")
}
