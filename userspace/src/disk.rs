// SPDX-License-Identifier: GPL-2.0

//! Block devices and image files, treated alike.
//!
//! Block devices are read and written past the page cache, which the module bypasses too.

use std::{
    fmt,
    fs::{self, File, Metadata},
    io::{self, Seek, SeekFrom},
    ops::{Deref, DerefMut},
    os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail, Context, Result};
use rustix::fs::{ioctl_blksszget, major, minor, OFlags};
use vpsnap_engine::{
    engine::{
        format::{Superblock, SUPERBLOCK_AT},
        Block, DeviceInfo, BLOCK_SIZE, SECTOR_SIZE,
    },
    protocol::DeviceNumber,
};

/// Zeroed memory that is aligned for direct I/O.
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        let mut memory = vec![0; len + BLOCK_SIZE];
        let start = memory.as_ptr().addr().wrapping_neg() % BLOCK_SIZE;
        memory.truncate(start + len);
        Self { memory, start }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..]
    }
}

/// How to open a disk. An exclusive open fails if a block device is mounted or under a dm
/// device, and keeps it from becoming so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadExclusive,
    Write,
    WriteExclusive,
}

/// What a path leads to, whatever it is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    Device(DeviceNumber),
    File { device: DeviceNumber, inode: u64 },
}

impl Identity {
    pub fn of(path: &Path) -> Result<Self> {
        let identity = fs::metadata(path).map(|metadata| Self::from_metadata(&metadata));
        identity
            .with_context(|| path.display().to_string())?
            .with_context(|| format!("{}: not a block device or an image file", path.display()))
    }

    fn from_metadata(metadata: &Metadata) -> Option<Self> {
        let number = |device| DeviceNumber {
            major: major(device),
            minor: minor(device),
        };
        if metadata.file_type().is_block_device() {
            return Some(Self::Device(number(metadata.rdev())));
        }
        metadata.is_file().then(|| Self::File {
            device: number(metadata.dev()),
            inode: metadata.ino(),
        })
    }

    /// Its number, if it is a block device.
    pub fn number(self) -> Option<DeviceNumber> {
        match self {
            Self::Device(number) => Some(number),
            Self::File { .. } => None,
        }
    }
}

/// A block device's directory in sysfs.
pub fn sysfs(number: DeviceNumber) -> PathBuf {
    format!("/sys/dev/block/{number}").into()
}

/// One of a block device's attributes in sysfs.
pub fn attribute(number: DeviceNumber, name: &str) -> Option<String> {
    let text = fs::read_to_string(sysfs(number).join(name)).ok()?;
    Some(text.trim_end().to_owned())
}

/// A node in `/dev` for a block device.
pub fn path_of(number: DeviceNumber) -> PathBuf {
    let mapped = attribute(number, "dm/name").map(|name| Path::new("/dev/mapper").join(name));
    let own = attribute(number, "uevent").and_then(|event| {
        let name = event
            .lines()
            .find_map(|line| line.strip_prefix("DEVNAME="))?;
        Some(Path::new("/dev").join(name))
    });
    let leads_there = |path: &PathBuf| Identity::of(path).ok() == Some(Identity::Device(number));
    let found = mapped.into_iter().chain(own).find(leads_there);
    found.unwrap_or_else(|| format!("/dev/block/{number}").into())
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
            _ => OFlags::DIRECT | OFlags::EXCL,
        };
        let mut file = File::options()
            .read(true)
            .write(matches!(access, Access::Write | Access::WriteExclusive))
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

    pub fn write_block(&self, number: u64, block: &Block) -> Result<()> {
        self.write_at(block, number.saturating_mul(BLOCK_SIZE as u64))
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

/// Where a block device is mounted, if this process can see it.
pub fn mount_point(number: DeviceNumber) -> Option<String> {
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    String::from_utf8_lossy(&mounts).lines().find_map(|line| {
        let (mount, filesystem) = line.split_once(" - ")?;
        let mount: Vec<_> = mount.split(' ').collect();
        // btrfs shows a number of its own, so its source has to be looked up.
        let is_source = |source: &str| {
            source.starts_with("/dev/")
                && Identity::of(source.as_ref()).ok() == Some(Identity::Device(number))
        };
        let found =
            *mount.get(2)? == number.to_string() || is_source(filesystem.split(' ').nth(1)?);
        Some(mount.get(4).filter(|_| found)?.replace("\\040", " "))
    })
}

/// Says what keeps a block device busy, in words that follow "is".
pub fn use_of(number: DeviceNumber) -> String {
    if let Some(place) = mount_point(number) {
        return format!("mounted on {place}; unmount it first");
    }
    let holders = fs::read_dir(sysfs(number).join("holders"));
    let Some(holder) = holders.into_iter().flatten().flatten().next() else {
        return "in use by a program, as swap, or through a partition".to_owned();
    };
    let name = fs::read_to_string(holder.path().join("dm/name"));
    let uuid = fs::read_to_string(holder.path().join("dm/uuid")).unwrap_or_default();
    match name.as_deref().map(str::trim_end) {
        Ok(name) if uuid.starts_with(crate::dm::UUID_PREFIX) => {
            let volume = name.split('@').next().unwrap_or(name);
            format!("in use by the open volume {volume}; run `vpsnap close {volume}` first")
        }
        Ok(name) => format!("in use by /dev/mapper/{name}"),
        Err(_) => format!("in use by /dev/{}", holder.file_name().display()),
    }
}
