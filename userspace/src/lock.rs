// SPDX-License-Identifier: GPL-2.0

//! Locks between commands. They end with their process, however it ends.
//!
//! The module keeps each message whole by itself; these locks are for work of several steps.
//! They are taken in this order: a volume's name, its views, its devices. Where `/run` is not
//! writable, as in a rescue shell, commands go on without them.

use std::{
    fs::{DirBuilder, File},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

/// The second is only a fallback: it is open to all users, who could hold a lock there for ever.
const DIRECTORIES: [&str; 2] = ["/run/vpsnap", "/run/lock/vpsnap"];

#[must_use = "the lock ends when it is dropped"]
pub struct Lock {
    _file: Option<File>,
}

impl Lock {
    /// Waits for the lock named `key`.
    pub fn wait(key: &str) -> Self {
        Self {
            _file: file(key).filter(|file| file.lock().is_ok()),
        }
    }

    /// Takes the lock named `key` if that can be done at once, for work that is optional.
    pub fn if_free(key: &str) -> Option<Self> {
        let file = file(key).filter(|file| file.try_lock().is_ok())?;
        Some(Self { _file: Some(file) })
    }
}

fn file(key: &str) -> Option<File> {
    DIRECTORIES.iter().find_map(|directory| {
        let mut builder = DirBuilder::new();
        builder.recursive(true).mode(0o700).create(directory).ok()?;
        let path = Path::new(directory).join(format!("{key}.lock"));
        File::options()
            .append(true)
            .create(true)
            .mode(0o600)
            .open(path)
            .ok()
    })
}
