// SPDX-License-Identifier: GPL-2.0

//! Raw images: a sparse file, or every byte in order. Both take changes that leave no gaps.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use tempfile::NamedTempFile;

use super::stream::{Change, Sink};

/// A file with holes for zeros. It gets its name only once it is complete and durable.
pub struct SparseImage {
    unfinished: Option<NamedTempFile>,
    path: PathBuf,
    replace: bool,
}

impl SparseImage {
    pub fn create(path: &Path, size: u64, replace: bool) -> Result<Self> {
        let shown = path.display();
        if let Ok(existing) = path.symlink_metadata() {
            ensure!(
                existing.is_file(),
                "{shown} is not a plain file; to write to it, redirect standard output"
            );
            ensure!(
                replace,
                "{shown} exists; choose another name, or replace it with --force"
            );
        }
        let create = || {
            let mut prefix = path.file_name().unwrap_or_default().to_owned();
            prefix.push(".");
            let file = tempfile::Builder::new()
                .prefix(&prefix)
                .suffix(".part")
                .tempfile_in(folder_of(path))?;
            file.as_file().set_len(size).map(|()| file)
        };
        let unfinished = Some(create().with_context(|| format!("cannot create {shown}"))?);
        Ok(Self {
            unfinished,
            path: path.to_owned(),
            replace,
        })
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.path.display())
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

impl Sink for SparseImage {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        match (change, &self.unfinished) {
            (Change::Data { offset, bytes }, Some(file)) => file
                .as_file()
                .write_all_at(bytes, offset)
                .with_context(|| self.failure()),
            _ => Ok(()),
        }
    }

    fn finish(&mut self) -> Result<()> {
        let Some(file) = self.unfinished.take() else {
            return Ok(());
        };
        let publish = || -> io::Result<()> {
            file.as_file().sync_all()?;
            if self.replace {
                file.persist(&self.path)?;
            } else {
                file.persist_noclobber(&self.path)?;
            }
            File::open(folder_of(&self.path))?.sync_all()
        };
        publish().with_context(|| self.failure())
    }
}

/// Every byte in order, for a pipe or a device.
pub struct PlainImage<W>(pub W);

impl<W: Write> Sink for PlainImage<W> {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        match change {
            Change::Data { bytes, .. } => self.0.write_all(bytes)?,
            Change::Zeros { length, .. } => {
                _ = io::copy(&mut io::repeat(0).take(length), &mut self.0)?
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
