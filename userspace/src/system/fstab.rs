// SPDX-License-Identifier: GPL-2.0

//! Compares vpsnaptab with fstab.
//!
//! An origin that is listed by its path is guarded only while that path leads to it. After a rename,
//! a line of fstab that names the filesystem by UUID or label would find the raw disk.

use std::path::Path;

use super::{
    device_name::{unescape, DeviceName, Mark},
    tab::Tab,
};
use crate::{output, tool};

pub fn warn_of_weak_guards(tab: &Tab) {
    let sources = output_of(
        "findmnt",
        ["--fstab", "--raw", "--noheadings", "--output", "SOURCE"],
    );
    let sources = sources
        .lines()
        .map(|source| DeviceName::parse(&unescape(source)));
    for source in sources.flatten() {
        let DeviceName::Filesystem(mark, value) = &source else {
            continue;
        };
        for entry in &tab.entries {
            match &entry.origin {
                DeviceName::Path(path) if carries(path, *mark, value) => output::note(format_args!(
                    "if {} is ever renamed, fstab's {source} will mount the raw disk; put that name in \
                     line {} of vpsnaptab, or /dev/mapper/{} in fstab",
                    path.display(),
                    entry.line,
                    entry.name
                )),
                _ => {}
            }
        }
    }
}

fn carries(disk: &Path, mark: Mark, value: &str) -> bool {
    let disk = disk.to_string_lossy();
    output_of(
        "blkid",
        [
            "--probe",
            "--output",
            "value",
            "--match-tag",
            mark.key(),
            &disk,
        ],
    )
    .trim_end()
        == value
}

/// What a program prints. It serves only a warning, so a failure counts as silence.
fn output_of<const N: usize>(program: &str, arguments: [&str; N]) -> String {
    let output = tool::run(program, arguments).ok().flatten();
    String::from_utf8_lossy(&output.map(|output| output.stdout).unwrap_or_default()).into_owned()
}
