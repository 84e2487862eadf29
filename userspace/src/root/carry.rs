// SPDX-License-Identifier: GPL-2.0

//! What an old system needs from the present one to start on the machine as it is now.
//!
//! It is copied into a clone of the snapshot, so the snapshot itself stays as it was. All of this can
//! be done again after a power cut.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use anyhow::{Context, Error, Result};
use vpsnap_engine::engine::BLOCK_SIZE;

use super::{grub, kernels, menu, open::BYPASSED, report::tell, system::System};
use crate::{
    host::{fstab, tab, Protection, Tab},
    live::NOTES,
    mapper,
};

/// What the host knows of volumes and their stores, which do not go back with it.
const STATE: [&str; 6] = [
    "/etc/vpsnap/lost",
    "/etc/vpsnap/maps",
    "/etc/vpsnap/protected",
    "/etc/vpsnap/scopes",
    NOTES,
    tab::PATH,
];
/// GRUB's modules must match its first stage, which lies outside the filesystem.
const PLATFORMS: [&str; 4] = ["i386-pc", "i386-efi", "x86_64-efi", "arm64-efi"];

/// Readies `old` to run under these kernels. What a damaged `present` cannot give is only told of, since
/// that must not keep anyone from leaving it. A failed write shows when `old` is settled.
pub fn all(
    record: &Protection,
    present: Option<&System<'_>>,
    old: &System<'_>,
    releases: &[String],
    has_boot: bool,
) {
    let mut outcomes = vec![remove(&old.path(BYPASSED)).map_err(Error::from)];
    if let Some(present) = present {
        outcomes.push(volume_lines(present, old));
        let platforms = PLATFORMS.map(|it| Path::new(grub::FOLDER).join(it));
        let of_grub =
            (platforms.into_iter()).chain([menu::PATH, menu::ENVIRONMENT].map(PathBuf::from));
        let paths = (STATE.map(PathBuf::from).into_iter()).chain(of_grub.filter(|_| has_boot));
        outcomes.extend(paths.map(|it| path(present, old, &it)));
        outcomes.extend(releases.iter().map(|it| modules(present, old, it)));
    }
    outcomes.push(own_record(record, old));
    for error in outcomes.into_iter().filter_map(Result::err) {
        tell(format_args!("{error:#}"));
    }
    let running = kernels::running();
    if !old.has_modules(&running) {
        tell(format_args!(
            "the modules of Linux {running} are gone; restart with another kernel."
        ));
    }
}

/// The present system may have lost its record. Without one, the next initramfs would lack vpsnap.
fn own_record(record: &Protection, old: &System<'_>) -> Result<()> {
    let path = old.path(Protection::path(&record.volume));
    let found = fs::read(&path)
        .ok()
        .and_then(|it| serde_json::from_slice::<Protection>(&it).ok());
    if found.is_some_and(|it| it.root.is_some()) {
        return Ok(());
    }
    let text = serde_json::to_string_pretty(record)? + "\n";
    let write = || {
        remove(&path)?;
        fs::create_dir_all(path.parent().unwrap_or(&path))?;
        fs::write(&path, text)
    };
    write().context("cannot write the record of `vpsnap protect`")
}

/// About what a copy of a kernel's modules takes.
pub fn module_bytes(present: &System<'_>, release: &str) -> u64 {
    fn bytes(path: &Path) -> u64 {
        let Ok(status) = fs::symlink_metadata(path) else {
            return 0;
        };
        let entries = status.is_dir().then(|| fs::read_dir(path).ok()).flatten();
        let within = entries
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| bytes(&it.path()));
        within.fold(
            status.len().next_multiple_of(BLOCK_SIZE as u64),
            u64::saturating_add,
        )
    }
    bytes(&present.path(kernels::modules(release)))
}

fn modules(present: &System<'_>, old: &System<'_>, release: &str) -> Result<()> {
    if !present.has_modules(release) || (old.has_modules(release) && !old.is_carried(release)) {
        return Ok(());
    }
    // First, so that half a copy is never taken for the system's own.
    let folder = kernels::modules(release);
    fs::create_dir_all(old.path(&folder))?;
    File::create(old.path(&folder).join(kernels::CARRIED))?.sync_all()?;
    path(present, old, &folder)
}

/// The old fstab may name the raw disk of what has become a volume, or a volume that is one no more.
fn volume_lines(present: &System<'_>, old: &System<'_>) -> Result<()> {
    let tabs = [present, old].map(|it| Tab::read_or_installed(Some(&it.path(tab::PATH))));
    let entries = tabs.into_iter().flatten().flat_map(|it| it.entries);
    let sources = entries.map(|it| mapper::path(it.name.as_str()).display().to_string());
    let [now, then] = [present, old].map(|it| fs::read(it.path(fstab::PATH)));
    let (now, then) = (
        now.context("cannot read fstab")?,
        then.context("cannot read fstab")?,
    );
    let merged = fstab::with_lines_of(&then, &now, &sources.collect::<Vec<_>>());
    if merged != then {
        // Through a draft, since after a power cut the old lines must still be there.
        let draft = old.path("/etc/fstab.vpsnap-draft~");
        fs::write(&draft, merged)?;
        File::open(&draft)?.sync_all()?;
        fs::rename(draft, old.path(fstab::PATH))?;
    }
    Ok(())
}

fn path(present: &System<'_>, old: &System<'_>, path: &Path) -> Result<()> {
    if !present.path(path).exists() {
        return Ok(());
    }
    mirror(&present.path(path), &old.path(path))
        .with_context(|| format!("cannot copy {}", path.display()))
}

/// Deletes the modules that were carried for a kernel which has gone since.
pub fn forget_gone_kernels() -> Result<()> {
    let system = System::running();
    for release in system.releases_in(kernels::MODULES, "") {
        let is_gone = !kernels::image(&release).exists() && release != kernels::running();
        if is_gone && system.is_carried(&release) {
            let folder = kernels::modules(&release);
            // The links to the headers are a package's.
            for entry in fs::read_dir(&folder)?.flatten() {
                match entry.file_type()? {
                    kind if kind.is_dir() => fs::remove_dir_all(entry.path())?,
                    kind if kind.is_symlink() || entry.file_name() == kernels::CARRIED => {}
                    _ => fs::remove_file(entry.path())?,
                }
            }
            fs::remove_file(folder.join(kernels::CARRIED))?;
            let _ = fs::remove_dir(folder);
        }
    }
    Ok(())
}

/// Makes `to` a copy of `from`. What is the same already is not written, since that takes store space.
fn mirror(from: &Path, to: &Path) -> io::Result<()> {
    let status = fs::symlink_metadata(from)?;
    let is_alike = fs::symlink_metadata(to).is_ok_and(|it| it.file_type() == status.file_type());
    if !is_alike || status.is_symlink() {
        remove(to)?;
    }
    if status.is_symlink() {
        return symlink(fs::read_link(from)?, to);
    }
    if status.is_file() {
        let content = fs::read(from)?;
        if !is_alike || fs::read(to)? != content {
            fs::write(to, content)?;
            fs::set_permissions(to, status.permissions())?;
        }
    }
    if !status.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(to)? {
        let name = entry?.file_name();
        if name != kernels::CARRIED && fs::symlink_metadata(from.join(&name)).is_err() {
            remove(&to.join(name))?;
        }
    }
    for entry in fs::read_dir(from)? {
        let name = entry?.file_name();
        mirror(&from.join(&name), &to.join(name))?;
    }
    Ok(())
}

pub fn remove(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Ok(status) if status.is_dir() => fs::remove_dir_all(path),
        _ => fs::remove_file(path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mirror_finishes_a_copy_that_was_cut_short_and_follows_no_link() {
        let top = tempfile::tempdir().unwrap();
        let [from, to, outside] = ["from", "to", "outside"].map(|it| top.path().join(it));
        fs::create_dir_all(from.join("kernel")).unwrap();
        fs::create_dir_all(to.join("kernel/stale")).unwrap();
        fs::write(from.join("kernel/a.ko"), "whole").unwrap();
        fs::write(to.join("kernel/a.ko"), "wh").unwrap();
        fs::write(to.join(kernels::CARRIED), "").unwrap();
        fs::write(from.join("index"), "new").unwrap();
        fs::write(&outside, "untouched").unwrap();
        symlink(&outside, to.join("index")).unwrap();
        symlink("/nowhere", from.join("build")).unwrap();

        mirror(&from, &to).unwrap();
        let read = |path: &Path| fs::read_to_string(path).unwrap();
        assert_eq!(read(&to.join("kernel/a.ko")), "whole");
        assert_eq!(
            [read(&to.join("index")), read(&outside)],
            ["new", "untouched"]
        );
        assert_eq!(
            fs::read_link(to.join("build")).unwrap(),
            Path::new("/nowhere")
        );
        assert!(to.join(kernels::CARRIED).exists() && !to.join("kernel/stale").exists());
    }
}
