// SPDX-License-Identifier: GPL-2.0

//! The kernels of a system, and what their modules can do.

use std::{cmp::Ordering, fs, path::PathBuf};

use anyhow::{ensure, Result};
use itertools::Itertools;
use vpsnap_engine::engine::format::Features;

use super::system::System;
use crate::block::tool;

pub const MODULES: &str = "/usr/lib/modules";
/// Lies among the modules of a kernel that a reverted system has not installed itself.
pub const CARRIED: &str = ".vpsnap-carried";

pub fn running() -> String {
    let system = rustix::system::uname();
    system.release().to_string_lossy().into_owned()
}

pub fn image(release: &str) -> PathBuf {
    format!("/boot/vmlinuz-{release}").into()
}

pub fn initramfs(release: &str) -> PathBuf {
    format!("/boot/initrd.img-{release}").into()
}

pub fn modules(release: &str) -> PathBuf {
    PathBuf::from(MODULES).join(release)
}

/// Orders releases as GRUB's menu does, with numbers by their value.
pub fn compare(a: &str, b: &str) -> Ordering {
    fn parts(release: &str) -> impl Iterator<Item = (Option<u64>, &[u8])> {
        let is_same_kind = |a: &u8, b: &u8| a.is_ascii_digit() == b.is_ascii_digit();
        let parts = release.as_bytes().chunk_by(is_same_kind);
        parts.map(|it| (String::from_utf8_lossy(it).parse().ok(), it))
    }
    parts(a).cmp(parts(b))
}

impl System<'_> {
    /// What follows `prefix` in the names of a folder, newest first.
    pub fn releases_in(&self, folder: &str, prefix: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(folder)).into_iter().flatten();
        let names = entries.filter_map(|it| it.ok()?.file_name().into_string().ok());
        let releases = names.filter_map(|name| Some(name.strip_prefix(prefix)?.to_owned()));
        releases.sorted_by(|a, b| compare(b, a)).collect()
    }

    /// The kernels that have an image, an initramfs and modules, newest first.
    pub fn kernels(&self) -> Vec<String> {
        let mut releases = self.releases_in("/boot", "vmlinuz-");
        releases.retain(|it| self.path(initramfs(it)).is_file() && self.has_modules(it));
        releases
    }

    /// The kernel to boot unless the user chooses: the newest of its own that keeps the snapshots.
    pub fn best_kernel(&self) -> Option<String> {
        let flaws = |it: &String| (self.module(it).is_none(), self.is_carried(it));
        self.kernels().into_iter().min_by_key(flaws)
    }

    pub fn has_modules(&self, release: &str) -> bool {
        self.path(modules(release)).join("kernel").is_dir()
    }

    pub fn is_carried(&self, release: &str) -> bool {
        self.path(modules(release)).join(CARRIED).exists()
    }

    /// The file of dm-vpsnap for a kernel.
    pub fn module(&self, release: &str) -> Option<PathBuf> {
        let folder = self.path(modules(release));
        let index = fs::read_to_string(folder.join("modules.dep")).ok()?;
        let mut files = index.lines().filter_map(|line| line.split(':').next());
        let file = files.find(|it| it.replace('_', "-").contains("/dm-vpsnap.ko"))?;
        Some(folder.join(file)).filter(|it| it.is_file())
    }

    /// Fails unless it has the module, and each one that it has knows these incompatible features.
    pub fn require_modules_for(&self, features: u32) -> Result<()> {
        let mut has_any = false;
        for release in self.releases_in(MODULES, "") {
            let Some(module) = self.module(&release) else {
                continue;
            };
            let words = ["--field=store_features".as_ref(), module.as_os_str()];
            // The first release does not say.
            let known = u32::from_str_radix(tool::output("modinfo", words)?.trim(), 16);
            ensure!(
                features & !known.unwrap_or(Features::SHARING) == 0,
                "its dm-vpsnap module for Linux {release} is too old to open the store"
            );
            has_any = true;
        }
        ensure!(has_any, "none of its kernels has the dm-vpsnap module");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_best_kernel_is_the_newest_that_is_whole_has_the_module_and_was_not_carried() {
        let top = tempfile::tempdir().unwrap();
        let system = System::at(top.path().into());
        let write = |path: PathBuf, text: &str| {
            fs::create_dir_all(system.path(&path).parent().unwrap()).unwrap();
            fs::write(system.path(path), text).unwrap();
        };
        for release in ["6.9.1", "6.12.3", "6.12.20", "7.0.0", "7.1.0"] {
            write(image(release), "");
            write(modules(release).join("kernel/a.ko"), "");
            write(modules(release).join("modules.dep"), "u/dm-vpsnap.ko.xz:");
            if release != "7.1.0" {
                write(initramfs(release), "");
            }
            if release != "7.0.0" {
                write(modules(release).join("u/dm-vpsnap.ko.xz"), "");
            }
        }
        assert_eq!(system.kernels(), ["7.0.0", "6.12.20", "6.12.3", "6.9.1"]);
        assert_eq!(system.best_kernel().unwrap(), "6.12.20");
        write(modules("6.12.20").join(CARRIED), "");
        assert_eq!(system.best_kernel().unwrap(), "6.12.3");
    }
}
