// SPDX-License-Identifier: GPL-2.0

//! The refuge: what a machine boots from while its root is half reverted.
//!
//! A separate `/boot` is one as it stands. Otherwise GRUB would read a mixture of two filesystems, so
//! it is sent to a copy of a kernel and an initramfs that the revert does not touch. Each refuge is
//! marked from before a revert until after it, so that a boot without the store knows of the revert.

pub mod bios;
pub mod esp;

use std::{fs, path::Path};

use anyhow::{ensure, Context, Result};
use itertools::Itertools;
use vpsnap_engine::engine::versions::Snapshot;

use super::{carry, cmdline::Cmdline, grub, kernels, reach, system::System};
use crate::{
    host::{Protection, Refuge},
    live::Volume,
};

/// At the top of a separate `/boot`.
const MARK: &str = "vpsnap-reverting";
/// Says that the admin has given the revert up. It lies in the refuge, since the root may be too
/// damaged to take it, and goes when that is cleared or set up anew.
const ABANDONED: &str = "vpsnap-abandoned";

/// What the boot loader is to start.
pub struct Payload {
    kernel: Vec<u8>,
    initramfs: Vec<u8>,
    /// The kernel's command line, in GRUB's language.
    arguments: String,
}

impl Payload {
    /// The running kernel has just opened the store, so it is the first choice.
    fn find(cmdline: &Cmdline, present: Option<&System<'_>>, old: &System<'_>) -> Result<Self> {
        let arguments = cmdline.for_refuge().map(grub::quote).join(" ");
        let read = |(system, release): (&System<'_>, String)| {
            Some(Self {
                kernel: fs::read(system.path(kernels::image(&release))).ok()?,
                initramfs: fs::read(system.path(kernels::initramfs(&release))).ok()?,
                arguments: arguments.clone(),
            })
        };
        let running = present.map(|it| (it, kernels::running()));
        let own = old.best_kernel().map(|release| (old, release));
        let found = running.into_iter().chain(own).find_map(read);
        found.context("there is no kernel to boot if the power is cut meanwhile")
    }

    /// What the largest of the running system takes.
    fn most_bytes() -> u64 {
        let size = |path| fs::metadata(path).map_or(0, |it| it.len());
        let both = |it: &String| size(kernels::image(it)) + size(kernels::initramfs(it));
        System::running()
            .kernels()
            .iter()
            .map(both)
            .max()
            .unwrap_or(0)
    }
}

/// A refuge that is ready to be set up.
pub(super) enum Plan<'a> {
    Boot(&'a Path),
    Esp(&'a Path, &'a Protection, Payload),
    File(bios::Plan),
}

impl<'a> Plan<'a> {
    /// `old` is the system that the revert leads to.
    pub fn make(
        record: &'a Protection,
        volume: &Volume,
        cmdline: &Cmdline,
        present: Option<&System<'_>>,
        old: &System<'_>,
    ) -> Result<Self> {
        let refuge = &record.layout()?.refuge;
        require_same_firmware(refuge)?;
        let payload = || Payload::find(cmdline, present, old);
        Ok(match refuge {
            Refuge::Boot(device) => Self::Boot(device),
            Refuge::Esp(device) => Self::Esp(device, record, payload()?),
            Refuge::File => Self::File(bios::Plan::make(volume, old, payload()?)?),
        })
    }

    pub fn set_up(self, volume: &Volume, target: &Snapshot) -> Result<()> {
        let outcome = match self {
            Self::Boot(device) => mount(device, "rw").and_then(|boot| {
                carry::remove(&boot.path(ABANDONED))?;
                fs::write(boot.path(MARK), "")?;
                boot.settle()
            }),
            Self::Esp(device, record, payload) => {
                mount(device, "rw").and_then(|it| esp::divert(&it, device, record, &payload))
            }
            Self::File(plan) => plan.divert(volume, target),
        };
        outcome.context("cannot make sure that the machine boots if the power is cut meanwhile")
    }
}

fn mount(device: &Path, mode: &str) -> Result<System<'static>> {
    reach::device(device)?;
    System::on_device(device, mode)
}

/// The same, whichever way the system has it mounted already.
fn look_at(device: &Path) -> Result<System<'static>> {
    reach::device(device)?;
    System::on_device(device, "ro").or_else(|_| System::on_device(device, "rw"))
}

fn require_same_firmware(refuge: &Refuge) -> Result<()> {
    let fits = match refuge {
        Refuge::Boot(_) => true,
        Refuge::Esp(_) => esp::is_firmware(),
        Refuge::File => !esp::is_firmware(),
    };
    ensure!(
        fits,
        "the firmware has changed between BIOS and UEFI since the root was protected, so a power \
         cut in the rollback would leave nothing to boot; change it back"
    );
    Ok(())
}

/// Fails, in the running system, if the next boot is sure to find no refuge.
pub(super) fn check(record: &Protection, volume: &Volume) -> Result<()> {
    let refuge = &record.layout()?.refuge;
    require_same_firmware(refuge)?;
    match refuge {
        Refuge::Boot(device) => reach::device(device),
        Refuge::Esp(device) => esp::require_fit(&look_at(device)?, record),
        Refuge::File => bios::require_fit(volume.table.origin),
    }
}

/// The kernels on a separate `/boot`.
pub(super) fn kernels_on(device: &Path) -> Result<Vec<String>> {
    Ok(look_at(device)?.releases_in("/", "vmlinuz-"))
}

/// In the initramfs: whether a revert may be under way. In doubt it is.
pub(super) fn is_marked(record: &Protection, cmdline: &Cmdline) -> bool {
    match record.layout().map(|it| &it.refuge) {
        Ok(Refuge::Boot(device)) => look_at(device).map_or(true, |it| it.path(MARK).exists()),
        _ => cmdline.says_reverting(),
    }
}

/// Durably notes that the revert must never go on.
pub(super) fn abandon(record: &Protection, origin: &Path) -> Result<()> {
    let note = |device, folder| {
        let place = mount(device, "rw")?;
        fs::create_dir_all(place.path(folder))?;
        fs::write(place.path(folder).join(ABANDONED), "")?;
        place.settle()
    };
    match &record.layout()?.refuge {
        Refuge::Boot(device) => note(device, "/"),
        Refuge::Esp(device) => note(device, esp::FOLDER),
        Refuge::File => bios::abandon(origin),
    }
}

pub(super) fn is_abandoned(record: &Protection, origin: &Path) -> Result<bool> {
    let has_note = |device, folder| Ok(look_at(device)?.path(folder).join(ABANDONED).exists());
    match &record.layout()?.refuge {
        Refuge::Boot(device) => has_note(device, "/"),
        Refuge::Esp(device) => has_note(device, esp::FOLDER),
        Refuge::File => bios::is_abandoned(origin),
    }
}

/// Whether there is anything to [`clear`].
pub fn is_set_up(record: &Protection, origin: &Path) -> Result<bool> {
    match &record.layout()?.refuge {
        Refuge::Boot(device) => {
            let boot = look_at(device)?;
            Ok(boot.path(MARK).exists() || boot.path(ABANDONED).exists())
        }
        Refuge::Esp(device) => Ok(esp::is_set_up(&look_at(device)?)),
        Refuge::File => bios::is_set_up(origin),
    }
}

/// Lets the machine boot the usual way again. The raw disk must be whole.
pub fn clear(record: &Protection, origin: &Path) -> Result<()> {
    match &record.layout()?.refuge {
        Refuge::Boot(device) => {
            let boot = mount(device, "rw")?;
            carry::remove(&boot.path(MARK))?;
            carry::remove(&boot.path(ABANDONED))?;
            boot.settle()
        }
        Refuge::Esp(device) => esp::restore(&mount(device, "rw")?),
        Refuge::File => bios::restore(origin),
    }
}
