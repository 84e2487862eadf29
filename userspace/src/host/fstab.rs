// SPDX-License-Identifier: GPL-2.0

//! Finds the lines of fstab that lead to a raw origin, and points them elsewhere.

use std::{
    collections::HashSet,
    ffi::OsStr,
    path::{Path, PathBuf},
};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{
    device_name::{DeviceName, Mark},
    durable,
    tab::{self, Tab},
};
use crate::{
    block::{number_of, tool, Identity},
    text::VolumeName,
};

pub const PATH: &str = "/etc/fstab";

/// Fields of a line, as they are spelled there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Line {
    pub source: String,
    pub target: String,
    options: String,
}

impl Line {
    fn parse(line: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(line);
        let mut fields = text.split_ascii_whitespace().map(str::to_owned);
        Some(Self {
            source: fields.next().filter(|it| !it.starts_with('#'))?,
            target: fields.next()?,
            options: fields.nth(1).unwrap_or_default(),
        })
    }

    pub fn has_option(&self, option: &str) -> bool {
        self.options.split(',').any(|it| it == option)
    }
}

pub fn lines() -> Result<Vec<Line>> {
    let text = durable::read(Path::new(PATH))?;
    Ok(text
        .split(|&it| it == b'\n')
        .filter_map(Line::parse)
        .collect())
}

/// The lines that mount this disk.
pub fn lines_for(disk: &Path) -> Result<Vec<Line>> {
    let mut lines = lines()?;
    lines.retain(|line| DeviceName::parse(&line.source).is_ok_and(|it| names(&it, disk)));
    Ok(lines)
}

pub fn names(name: &DeviceName, disk: &Path) -> bool {
    match name {
        DeviceName::Path(path) => number_of(path).is_some_and(|it| number_of(disk) == Some(it)),
        DeviceName::Filesystem(mark, _) => mark_of(disk, *mark).folded() == name.folded(),
    }
}

/// Replaces the first field of the lines for which `source` has a new one, and no other byte.
pub fn set_sources(source: impl Fn(&Line) -> Option<String>) -> Result<()> {
    let path = Path::new(PATH);
    durable::replace(path, &with_sources(&durable::read(path)?, source))
}

/// `old`, with the lines of `present` for each place where either of them mounts one of `sources`.
pub fn with_lines_of(old: &[u8], present: &[u8], sources: &[String]) -> Vec<u8> {
    let lines = |text| <[u8]>::split_inclusive(text, |&it| it == b'\n');
    let all = lines(old).chain(lines(present)).filter_map(Line::parse);
    let places = all.filter(|it| sources.contains(&it.source));
    let places: HashSet<_> = places.map(|it| it.target).collect();
    let is_shared = |line: &&[u8]| Line::parse(line).is_some_and(|it| places.contains(&it.target));
    if lines(old)
        .filter(is_shared)
        .eq(lines(present).filter(is_shared))
    {
        return old.to_vec();
    }
    let chosen = (lines(old).filter(|it| !is_shared(it))).chain(lines(present).filter(is_shared));
    let ended = chosen.flat_map(|line| [line.strip_suffix(b"\n").unwrap_or(line), b"\n"]);
    ended.flatten().copied().collect()
}

fn with_sources(text: &[u8], source: impl Fn(&Line) -> Option<String>) -> Vec<u8> {
    let edit = |line: &[u8]| {
        let Some(new) = Line::parse(line).and_then(|it| source(&it)) else {
            return line.to_vec();
        };
        let (indent, rest) = line.split_at(line.len() - line.trim_ascii_start().len());
        let len = rest
            .iter()
            .take_while(|it| !it.is_ascii_whitespace())
            .count();
        [indent, new.as_bytes(), &rest[len..]].concat()
    };
    text.split_inclusive(|&it| it == b'\n')
        .flat_map(edit)
        .collect()
}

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
        "at the next boot, {source} in {PATH} will mount the raw disk, which costs every \
         snapshot; list {name} in {}, and put /dev/mapper/{name} in that line",
        tab::PATH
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
        let lines = lines().unwrap_or_default();
        for source in lines.iter().flat_map(|it| DeviceName::parse(&it.source)) {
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

pub fn mark_of(disk: &Path, mark: Mark) -> DeviceName {
    let options = ["--probe", "--output=value", "--match-tag", mark.key(), "--"].map(OsStr::new);
    let value = tool::output("blkid", &[&options[..], &[disk.as_os_str()]].concat());
    DeviceName::Filesystem(mark, value.unwrap_or_default().trim_end().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_system_mounts_volumes_as_the_present_one_does() {
        let old = b"UUID=1 / ext4\nUUID=2 /home ext4\n/dev/mapper/srv /srv xfs\nUUID=4 /opt ext4";
        let present = b"oops / ext4\n/dev/mapper/home /home ext4\nUUID=3 /srv xfs\n";
        let sources = ["/dev/mapper/home", "/dev/mapper/srv"].map(String::from);
        assert_eq!(
            String::from_utf8(with_lines_of(old, present, &sources)).unwrap(),
            "UUID=1 / ext4\nUUID=4 /opt ext4\n/dev/mapper/home /home ext4\nUUID=3 /srv xfs\n"
        );
        assert_eq!(with_lines_of(old, present, &[]), old);
    }

    #[test]
    fn an_edit_changes_only_the_source() {
        let text = b"#/dev/a /srv\n  /dev/a\t/srv  ext4 # caf\xe9\r\n/dev/b /srv2 xfs";
        let edited = with_sources(text, |it| (it.target == "/srv").then(|| "UUID=1".into()));
        assert_eq!(
            edited,
            b"#/dev/a /srv\n  UUID=1\t/srv  ext4 # caf\xe9\r\n/dev/b /srv2 xfs"
        );
    }
}
