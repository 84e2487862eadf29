// SPDX-License-Identifier: GPL-2.0

//! What the host keeps about stores, in `/etc/vpsnap`.

use std::{
    env,
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

/// Names a folder to use instead. Whoever sets it vouches for that folder.
const OVERRIDE: &str = "VPSNAP_STATE_DIR";

pub fn chosen_folder() -> Option<PathBuf> {
    let folder = env::var_os(OVERRIDE).filter(|it| !it.is_empty());
    folder.map(PathBuf::from)
}

pub fn folder() -> PathBuf {
    chosen_folder().unwrap_or("/etc/vpsnap".into())
}

/// Makes a file in a subfolder hold one line, durably and all at once.
pub fn write(path: &Path, line: &str) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    make_folder(folder)?;
    let mut file = NamedTempFile::new_in(folder)?;
    writeln!(file, "{line}")?;
    // Anybody may check or export a store's image.
    (file.as_file()).set_permissions(Permissions::from_mode(0o644))?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    // Another thread may have made the folders a moment ago, and not flushed them yet.
    for up in [".", "..", "../.."] {
        File::open(folder.join(up))?.sync_all()?;
    }
    Ok(())
}

/// Makes a folder and those above it, durably.
fn make_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let Some(parent) = folder.parent().filter(|_| !folder.exists()) else {
        return Ok(());
    };
    make_folder(parent)?;
    fs::create_dir_all(&folder)?;
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    File::open(parent)?.sync_all()
}
