// SPDX-License-Identifier: GPL-2.0

//! Finds the lines of fstab that lead to a raw origin.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs,
    path::{Path, PathBuf},
};

use super::{
    device_name::{DeviceName, Mark},
    tab::{Tab, PATH},
};
use crate::{
    block::{tool, Identity},
    text::{unescape, VolumeName},
};

const FSTAB: &str = "/etc/fstab";

/// An origin that is listed by its path is guarded only while that path leads to it. After a
/// rename, a line of fstab that names the filesystem by UUID or label would find the raw disk.
pub fn weak_guards(tab: &Tab) -> Vec<String> {
    let sources = Sources::read();
    let mut warnings = Vec::new();
    for entry in &tab.entries {
        let DeviceName::Path(path) = &entry.origin else {
            continue;
        };
        let (name, line, origin) = (&entry.name, entry.line, path.display());
        warnings.extend(sources.of(path).into_iter().map(|source| match source {
            DeviceName::Path(_) => {
                format!("fstab's {source} is the raw disk of {name}; put /dev/mapper/{name} there")
            }
            DeviceName::Filesystem(..) => format!(
                "if {origin} is ever renamed, fstab's {source} will mount the raw disk; put that \
                 name in line {line} of vpsnaptab, or /dev/mapper/{name} in fstab"
            ),
        }));
    }
    warnings
}

/// A warning, if the next boot would mount the raw origin of this volume.
pub fn boot_hazard(name: &VolumeName, origin: &Path) -> Option<String> {
    if Tab::installed().is_ok_and(|tab| tab.entry(name.as_str()).is_ok()) {
        return None;
    }
    let source = Sources::read().of(origin).into_iter().next()?;
    Some(format!(
        "at the next boot, {source} in {FSTAB} will mount the raw disk, which costs every \
         snapshot; list {name} in {PATH}, and put /dev/mapper/{name} in that line"
    ))
}

/// What fstab mounts. It serves only warnings, so what cannot be read counts as nothing.
struct Sources {
    paths: Vec<(Identity, PathBuf)>,
    filesystems: HashSet<DeviceName>,
}

impl Sources {
    fn read() -> Self {
        let (mut paths, mut filesystems) = (Vec::new(), HashSet::new());
        let listing = match fs::exists(FSTAB) {
            Ok(true) => output_of(
                "findmnt",
                "--fstab --raw --noheadings --output SOURCE",
                None,
            ),
            _ => String::new(),
        };
        for source in listing
            .lines()
            .flat_map(|line| DeviceName::parse(&unescape(line)))
        {
            match source {
                DeviceName::Path(path) => {
                    paths.extend(Identity::of(&path).map(|disk| (disk, path)))
                }
                DeviceName::Filesystem(..) => drop(filesystems.insert(source)),
            }
        }
        Self { paths, filesystems }
    }

    /// The names that fstab has for a disk.
    fn of(&self, disk: &Path) -> Vec<DeviceName> {
        let Ok(identity) = Identity::of(disk) else {
            return Vec::new();
        };
        let paths = self.paths.iter().filter(|path| path.0 == identity);
        let mut names: Vec<_> = paths.map(|path| DeviceName::Path(path.1.clone())).collect();
        if !self.filesystems.is_empty() {
            let marks = Mark::ALL.into_iter().map(|mark| mark_of(disk, mark));
            names.extend(marks.filter(|mark| self.filesystems.contains(mark)));
        }
        names
    }
}

fn mark_of(disk: &Path, mark: Mark) -> DeviceName {
    let options = format!("--probe --output value --match-tag {} --", mark.key());
    let value = output_of("blkid", &options, Some(disk));
    DeviceName::Filesystem(mark, value.trim_end().to_owned())
}

fn output_of(program: &str, options: &str, disk: Option<&Path>) -> String {
    let options = options.split(' ').map(OsStr::new);
    let arguments: Vec<_> = options.chain(disk.map(Path::as_os_str)).collect();
    let output = tool::run(program, &arguments).ok().flatten();
    String::from_utf8_lossy(&output.map(|output| output.stdout).unwrap_or_default()).into_owned()
}
