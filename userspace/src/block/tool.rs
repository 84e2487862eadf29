// SPDX-License-Identifier: GPL-2.0

//! Running the system's own programs.

use std::{
    ffi::OsStr,
    io::ErrorKind,
    process::{Command, Output},
};

use anyhow::{ensure, Context, Result};

/// Runs a program in the C locale and collects its output. None means that it is not installed.
pub fn run<A: AsRef<OsStr>>(
    program: &str,
    arguments: impl IntoIterator<Item = A> + Copy,
) -> Result<Option<Output>> {
    // The PATH of cron and of ordinary users lacks sbin.
    for directory in ["", "/usr/sbin/", "/sbin/"] {
        let mut command = Command::new(format!("{directory}{program}"));
        match command.args(arguments).env("LC_ALL", "C").output() {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::PermissionDenied
                ) => {}
            output => {
                return output
                    .map(Some)
                    .with_context(|| format!("cannot run {program}"))
            }
        }
    }
    Ok(None)
}

/// The standard output of a program that must be there and succeed.
pub fn output<A: AsRef<OsStr>>(
    program: &str,
    arguments: impl IntoIterator<Item = A> + Copy,
) -> Result<String> {
    let output = run(program, arguments)?.with_context(|| format!("{program} is not installed"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "{program} failed: {}",
        complaint.trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
