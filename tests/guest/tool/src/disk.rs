// SPDX-License-Identifier: GPL-2.0

//! A device or a file. Devices are used past the page cache, which would hide what they hold.

use anyhow::{Context, Result};
use std::fmt;
use std::fs::{File, OpenOptions};
use std::io::{Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// The alignment that suits every device.
pub const BLOCK: usize = 4096;

pub struct Disk {
    file: File,
    path: PathBuf,
    size: u64,
}

impl Disk {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_with(path, File::options().read(true))
    }

    pub fn open_writable(path: &Path) -> Result<Self> {
        Self::open_with(path, File::options().write(true))
    }

    pub fn create(path: &Path) -> Result<Self> {
        Self::open_with(path, File::options().write(true).create(true))
    }

    fn open_with(path: &Path, options: &mut OpenOptions) -> Result<Self> {
        if path
            .metadata()
            .is_ok_and(|found| found.file_type().is_block_device())
        {
            options.custom_flags(libc::O_DIRECT);
        }
        let mut file = options
            .open(path)
            .with_context(|| format!("cannot open {}", path.display()))?;
        let size = file.seek(SeekFrom::End(0))?;
        let path = path.to_owned();
        Ok(Self { file, path, size })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn read(&self, at: u64, bytes: &mut [u8]) -> Result<()> {
        self.file
            .read_exact_at(bytes, at)
            .with_context(|| format!("{self}: cannot read at {at}"))
    }

    pub fn write(&self, at: u64, bytes: &[u8]) -> Result<()> {
        self.file
            .write_all_at(bytes, at)
            .with_context(|| format!("{self}: cannot write at {at}"))
    }

    pub fn flush(&self) -> Result<()> {
        self.file
            .sync_data()
            .with_context(|| format!("{self}: cannot flush"))
    }

    /// Makes a file all zeros.
    pub fn blank(&self) -> Result<()> {
        self.file.set_len(0)?;
        Ok(self.file.set_len(self.size)?)
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

/// Memory that is aligned for direct I/O.
#[derive(Default)]
pub struct Buffer(Vec<u8>);

impl Buffer {
    pub fn take(&mut self, length: usize) -> &mut [u8] {
        if self.0.len() < length + BLOCK {
            self.0 = vec![0; length + BLOCK];
        }
        let start = self.0.as_ptr().align_offset(BLOCK);
        &mut self.0[start..start + length]
    }
}
