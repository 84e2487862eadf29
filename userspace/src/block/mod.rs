// SPDX-License-Identifier: GPL-2.0

//! Block devices and image files, treated alike.
//!
//! Block devices are read and written past the page cache, which the module bypasses too.

mod buffer;
mod devices;
pub mod extents;
pub mod freeze_marks;
pub mod landmarks;
pub mod loops;
pub mod tool;
mod users;

use std::{
    fmt,
    fs::File,
    io::{self, Seek, SeekFrom},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{ioctl_blksszget, OFlags};
use vpsnap_engine::engine::{
    format::{Superblock, SUPERBLOCK_AT},
    Block, DeviceInfo, BLOCK_SIZE, SECTOR_SIZE,
};

pub use buffer::Buffer;
pub use devices::*;
pub use users::{
    mount_point, mount_points, mount_table, sync_btrfs_on, use_of, with_those_beneath_auxiliary,
    Filesystem, AUXILIARY_PREFIX, BENEATH_PREFIX, BYPASS_PREFIX, GUARD_PREFIX, UUID_PREFIX,
};

/// How to open a disk. An exclusive open fails if a block device is mounted or under a dm
/// device, and keeps it from becoming so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadExclusive,
    Write,
    WriteExclusive,
}

/// An open block device or image file. It displays as its path.
pub struct Disk {
    file: File,
    path: PathBuf,
    identity: Identity,
    bytes: u64,
    sector_size: u32,
}

impl Disk {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let identity = Identity::of(path)?;
        let flags = match (identity, access) {
            (Identity::File { .. }, _) => OFlags::empty(),
            (_, Access::Read | Access::Write) => OFlags::DIRECT,
            // The guard keeps others out just as well.
            (Identity::Device(number), Access::ReadExclusive) if users::is_only_guarded(number) => {
                OFlags::DIRECT
            }
            _ => OFlags::DIRECT | OFlags::EXCL,
        };
        let writes = matches!(access, Access::Write | Access::WriteExclusive);
        if writes {
            require_writable(path)?;
        }
        let mut file = File::options()
            .read(true)
            .write(writes)
            .custom_flags(flags.bits() as i32)
            .open(path)
            .map_err(|error| explain_open(path, identity, error))?;
        let sector_size = match identity {
            Identity::Device(_) => ioctl_blksszget(&file)?,
            Identity::File { .. } => SECTOR_SIZE as u32,
        };
        Ok(Self {
            bytes: file.seek(SeekFrom::End(0))?,
            file,
            path: path.to_owned(),
            identity,
            sector_size,
        })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    /// Its size when it was opened.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// What the engine needs to know of it. Neither discard nor write-zeroes is offered.
    pub fn info(&self) -> DeviceInfo {
        DeviceInfo {
            sectors: self.bytes / SECTOR_SIZE,
            sector_size: self.sector_size,
            ..DeviceInfo::default()
        }
    }

    /// Fills `buffer` from any offset. Whole sectors read into a [`Buffer`] need no copy.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let len = buffer.len();
        let outcome = if self.takes_as_is(buffer, offset) {
            self.file.read_exact_at(buffer, offset)
        } else {
            let skip = (offset % u64::from(self.sector_size)) as usize;
            let mut whole = Buffer::new((skip + len).next_multiple_of(self.sector_size as usize));
            self.file
                .read_exact_at(&mut whole, offset - skip as u64)
                .map(|()| buffer.copy_from_slice(&whole[skip..skip + len]))
        };
        outcome.with_context(|| format!("{self}: cannot read {len} bytes at {offset}"))
    }

    /// Writes `data`, which on a block device must be whole sectors.
    pub fn write_at(&self, data: &[u8], offset: u64) -> Result<()> {
        let outcome = if self.takes_as_is(data, offset) {
            self.file.write_all_at(data, offset)
        } else {
            let mut aligned = Buffer::new(data.len());
            aligned.copy_from_slice(data);
            self.file.write_all_at(&aligned, offset)
        };
        outcome.with_context(|| format!("{self}: cannot write {} bytes at {offset}", data.len()))
    }

    fn takes_as_is(&self, buffer: &[u8], offset: u64) -> bool {
        let bits = (buffer.as_ptr().addr() | buffer.len()) as u64 | offset;
        self.identity.number().is_none() || bits.is_multiple_of(self.sector_size.into())
    }

    /// Makes all writes so far durable.
    pub fn flush(&self) -> Result<()> {
        self.file
            .sync_data()
            .with_context(|| format!("{self}: cannot flush"))
    }

    pub fn read_block(&self, number: u64) -> Result<Block> {
        let mut block = [0; BLOCK_SIZE];
        self.read_at(&mut block, number.saturating_mul(BLOCK_SIZE as u64))?;
        Ok(block)
    }

    /// The better of a metadata device's two superblocks.
    pub fn superblock(&self) -> Result<Superblock> {
        let [first, second] = match SUPERBLOCK_AT.map(|number| self.read_block(number)) {
            [Err(_), Err(_)] if self.bytes < BLOCK_SIZE as u64 => {
                bail!("{self}: too small to hold a vpsnap store")
            }
            [Err(error), Err(_)] => return Err(error),
            copies => copies.map(Result::ok),
        };
        Superblock::choose([first.as_ref(), second.as_ref()]).with_context(|| self.to_string())
    }
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(f)
    }
}

/// Fails if `path` is a read-only block device. Linux would open that for writing, and fail later.
pub fn require_writable(path: &Path) -> Result<()> {
    let number = Identity::of(path)?.number();
    if number.and_then(|number| attribute(number, "ro")).as_deref() == Some("1") {
        bail!("{} is read-only; make it writable first", path.display());
    }
    Ok(())
}

fn explain_open(path: &Path, identity: Identity, error: io::Error) -> anyhow::Error {
    let path = path.display();
    match (error.kind(), identity) {
        (io::ErrorKind::ResourceBusy, Identity::Device(number)) => {
            anyhow!("{path} is {}", use_of(number))
        }
        (io::ErrorKind::PermissionDenied, Identity::Device(_)) => {
            anyhow!("{path}: permission denied; run this as root")
        }
        _ => anyhow!("{path}: {error}"),
    }
}
