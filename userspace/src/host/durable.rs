// SPDX-License-Identifier: GPL-2.0

//! Changing the system's files so that a kill or a power cut leaves the old content or the new.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::{fchown, MetadataExt},
    path::Path,
};

use anyhow::{Context, Result};
use rustix::fs::{fsetxattr, getxattr, XattrFlags};

const SECURITY_LABEL: &str = "security.selinux";

/// A file's content. One that does not exist is empty.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        outcome => outcome.with_context(|| format!("cannot read {}", path.display())),
    }
}

/// Makes or replaces a file, keeping its owner, mode and label. A link stays a link. Callers take
/// turns, since the draft has a fixed name, so that killed commands leave only one.
pub fn replace(path: &Path, content: &[u8]) -> Result<()> {
    let path = &fs::canonicalize(path).unwrap_or(path.into());
    let draft = path.with_extension("vpsnap-draft~");
    let write = || {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        let mut file = File::create(&draft)?;
        if let Ok(old) = fs::metadata(path) {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
            file.set_permissions(old.permissions())?;
        }
        let mut label = [0; 256];
        if let Ok(len) = getxattr(path, SECURITY_LABEL, &mut label[..]) {
            fsetxattr(&file, SECURITY_LABEL, &label[..len], XattrFlags::empty())?;
        }
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        flush_folders(path)
    };
    let outcome = write().inspect_err(|_| drop(fs::remove_file(&draft)));
    outcome.with_context(|| format!("cannot write {}", path.display()))
}

pub fn remove(path: &Path) -> Result<()> {
    let outcome = fs::remove_file(path).and_then(|()| flush_folders(path));
    outcome.with_context(|| format!("cannot remove {}", path.display()))
}

fn flush_folders(file: &Path) -> io::Result<()> {
    (file.ancestors().skip(1)).try_for_each(|folder| File::open(folder)?.sync_all())
}
