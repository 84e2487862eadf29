// SPDX-License-Identifier: GPL-2.0

//! What goes into an initramfs, and rebuilding one so that a power cut leaves the old or the new.

use std::{
    cmp::Ordering,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use log::warn;

use super::{
    kernels,
    refuge::bios,
    system::{settle, System},
};
use crate::{
    block::tool,
    host::{Protection, Refuge},
    store::state,
};

/// With this file, an initramfs is built even for a new kernel that lacks the module.
const ALLOWANCE: &str = "/etc/vpsnap/allow-no-module";
/// The store's file is reached through these, and so is a journal replayed without a write.
const MODULES: [&str; 3] = ["dm-vpsnap", "loop", "dm-snapshot"];
const PROGRAMS: [&str; 2] = ["/usr/sbin/blkid", "/usr/sbin/modinfo"];

#[derive(Clone, Copy)]
pub enum Maker {
    InitramfsTools,
    Dracut,
}

impl Maker {
    /// The one that a new kernel's package runs.
    pub fn installed() -> Result<Self> {
        let has = |path: &str| Path::new(path).exists();
        let runs = |name: &str| has(&format!("/etc/kernel/postinst.d/{name}"));
        let (maker, hook) = match () {
            () if runs("initramfs-tools") && has("/usr/sbin/mkinitramfs") => (
                Self::InitramfsTools,
                "/usr/share/initramfs-tools/hooks/vpsnap",
            ),
            () if runs("dracut") && has("/usr/bin/dracut") => {
                (Self::Dracut, "/usr/lib/dracut/modules.d/90vpsnap")
            }
            () => bail!("neither initramfs-tools nor dracut makes this machine's initramfs"),
        };
        ensure!(has(hook), "{hook} is missing; install the vpsnap package");
        Ok(maker)
    }

    fn make(self, release: &str, file: &Path) -> Result<()> {
        let (file, release) = (file.as_os_str(), release.as_ref());
        match self {
            Self::InitramfsTools => tool::output("mkinitramfs", ["-o".as_ref(), file, release]),
            Self::Dracut => tool::output("dracut", ["-qf".as_ref(), file, release]),
        }
        .map(drop)
    }
}

/// What a hook has to add.
pub struct Contents {
    pub programs: Vec<&'static str>,
    pub files: Vec<PathBuf>,
    pub modules: Vec<String>,
}

/// None unless the root is protected. Fails for a kernel that would boot next and lose the snapshots.
pub fn contents(release: &str) -> Result<Option<Contents>> {
    let Some(record) = Protection::of_root()? else {
        return Ok(None);
    };
    let layout = record.layout()?;
    if layout.is_leaving || !record.is_formatted {
        return Ok(None);
    }
    require_module(release)?;
    let maps = fs::read_dir(state::folder().join("maps")).into_iter();
    let mut files = vec![Protection::path(&record.volume)];
    files.extend(maps.flatten().flatten().map(|it| it.path()));
    let mut programs = PROGRAMS.to_vec();
    if layout.refuge == Refuge::File {
        programs.push(bios::MAKER);
        files.extend(bios::grub_files()?);
    }
    let modules = MODULES.iter().map(|&it| it.into());
    let modules = modules.chain(layout.modules.clone()).collect();
    Ok(Some(Contents {
        programs,
        files,
        modules,
    }))
}

fn require_module(release: &str) -> Result<()> {
    if System::running().module(release).is_some() {
        return Ok(());
    }
    let news = format!(
        "Linux {release} has no dm-vpsnap module, so booting it would give up every snapshot of \
         the root filesystem"
    );
    let is_old = kernels::compare(release, &kernels::running()) == Ordering::Less;
    ensure!(
        is_old || Path::new(ALLOWANCE).exists(),
        "{news}. Run `apt install linux-headers-{release}`, or remove that kernel. To accept the \
         loss instead, run `touch {ALLOWANCE}`"
    );
    warn!("{news}");
    Ok(())
}

/// The kernels whose initramfs there is to rebuild.
pub fn releases() -> Vec<String> {
    System::running().kernels()
}

/// Fails unless each kernel that may boot next has the module.
pub fn require_modules() -> Result<()> {
    releases().iter().try_for_each(|it| require_module(it))
}

/// Sees to it that every boot can open the store once it has these incompatible features.
pub fn prepare_for(features: u32) -> Result<()> {
    (System::running().require_modules_for(features))
        .context("this system could no longer boot with its snapshots")?;
    rebuild_all()
}

pub fn rebuild_all() -> Result<()> {
    releases().iter().try_for_each(|it| rebuild(it))
}

pub fn rebuild(release: &str) -> Result<()> {
    let maker = Maker::installed()?;
    replace(&kernels::initramfs(release), |it| maker.make(release, it))
}

/// Replaces a file that the boot loader reads. That replays no journal, so both versions are whole
/// on the disk for as long as it might find either.
pub(super) fn replace(path: &Path, make: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    let [draft, old] = ["vpsnap-draft", "vpsnap-old"].map(|it| folder.join(it));
    let replace = || {
        make(&draft)?;
        let _ = fs::remove_file(&old);
        // FAT has no links, and no journal either.
        let _ = fs::hard_link(path, &old);
        settle(folder)?;
        fs::rename(&draft, path)?;
        settle(folder)
    };
    let outcome = replace();
    for leftover in [draft, old] {
        let _ = fs::remove_file(leftover);
    }
    outcome.with_context(|| path.display().to_string())
}
