// SPDX-License-Identifier: GPL-2.0

//! Where a file lies on its device, what is free there, and the flags that keep a file in place.

use std::{fs::File, io, ops::Range, os::fd::AsRawFd};

use linux_raw_sys::{
    general::{fsxattr, FS_XFLAG_IMMUTABLE, FS_XFLAG_NODEFRAG, FS_XFLAG_NODUMP, FS_XFLAG_REALTIME},
    ioctl::{
        EXT4_IOC_CHECKPOINT, FIEMAP_EXTENT_LAST, FIEMAP_EXTENT_UNWRITTEN, FIEMAP_FLAG_SYNC,
        FS_IOC_FIEMAP, FS_IOC_FSGETXATTR, FS_IOC_FSSETXATTR, FS_IOC_GETFSMAP,
    },
};
use nix::libc;
use rangemap::RangeSet;
use rustix::fs::{fstatfs, syncfs};

/// Records asked for in one call.
const BATCH: usize = 128;

/// A piece of a file that is in one place on the device, in bytes.
#[derive(Clone, Debug)]
pub struct Extent {
    pub in_file: u64,
    pub on_device: Range<u64>,
    /// It is allocated to this file alone, and has never been written through the filesystem.
    pub is_unwritten: bool,
}

/// `struct fiemap`, with its records.
#[repr(C)]
struct Fiemap {
    start: u64,
    length: u64,
    flags: u32,
    mapped: u32,
    count: u32,
    reserved: u32,
    records: [FiemapExtent; BATCH],
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

/// `struct fsmap_head`, with its records.
#[repr(C)]
struct FsmapHead {
    flags: [u32; 2],
    count: u32,
    entries: u32,
    reserved: [u64; 6],
    keys: [Fsmap; 2],
    records: [Fsmap; BATCH],
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Fsmap {
    device: u32,
    flags: u32,
    physical: u64,
    owner: u64,
    offset: u64,
    length: u64,
    reserved: [u64; 3],
}

/// # Safety
/// The kernel must read and write no more than a `T` for this `code`, and leave a valid one.
pub(super) unsafe fn ioctl<T>(file: &File, code: u32, argument: &mut T) -> io::Result<u32> {
    let pointer = std::ptr::from_mut(argument);
    // SAFETY: the pointer is to a live `T`, and the caller vouches that this is enough.
    let outcome = unsafe { libc::ioctl(file.as_raw_fd(), code as _, pointer) };
    u32::try_from(outcome).map_err(|_| io::Error::last_os_error())
}

/// A file's extents in its own order, with neighbours joined.
pub fn of(file: &File) -> io::Result<Vec<Extent>> {
    let (mut extents, mut start) = (Vec::<Extent>::new(), 0);
    loop {
        let mut map = Fiemap {
            start,
            length: u64::MAX - start,
            flags: FIEMAP_FLAG_SYNC,
            mapped: 0,
            count: BATCH as u32,
            reserved: 0,
            records: [FiemapExtent::default(); BATCH],
        };
        // SAFETY: this is a `struct fiemap`, followed by the `count` records that it announces.
        unsafe { ioctl(file, FS_IOC_FIEMAP, &mut map) }?;
        if map.mapped == 0 {
            return Ok(extents);
        }
        for record in map.records.iter().take(map.mapped as usize) {
            let extent = Extent {
                in_file: record.logical,
                on_device: record.physical..record.physical.saturating_add(record.length),
                is_unwritten: record.flags & !FIEMAP_EXTENT_LAST == FIEMAP_EXTENT_UNWRITTEN,
            };
            let follows = |last: &&mut Extent| {
                (start, last.on_device.end, last.is_unwritten)
                    == (extent.in_file, extent.on_device.start, extent.is_unwritten)
            };
            match extents.last_mut().filter(follows) {
                Some(last) => last.on_device.end = extent.on_device.end,
                None => extents.push(extent),
            }
            start = record.logical.saturating_add(record.length);
            if record.flags & FIEMAP_EXTENT_LAST != 0 {
                return Ok(extents);
            }
        }
    }
}

/// The free bytes of the device under a folder. Only a filesystem at rest gives a right answer.
pub fn free_under(folder: &File) -> io::Result<RangeSet<u64>> {
    const SPECIAL_OWNER: u32 = 0x10;
    const LAST: u32 = 0x20;
    const OWNER_FREE: u64 = 1;
    let highest = Fsmap {
        device: u32::MAX,
        flags: u32::MAX,
        physical: u64::MAX,
        owner: u64::MAX,
        offset: u64::MAX,
        ..Fsmap::default()
    };
    let (mut free, mut after) = (RangeSet::new(), Fsmap::default());
    while after.flags & LAST == 0 {
        let mut map = FsmapHead {
            flags: [0; 2],
            count: BATCH as u32,
            entries: 0,
            reserved: [0; 6],
            keys: [after, highest],
            records: [Fsmap::default(); BATCH],
        };
        // SAFETY: this is a `struct fsmap_head`, followed by the `count` records that it announces.
        unsafe { ioctl(folder, FS_IOC_GETFSMAP, &mut map) }?;
        if map.entries == 0 {
            break;
        }
        for &record in map.records.iter().take(map.entries as usize) {
            let range = record.physical..record.physical.saturating_add(record.length);
            if record.flags & SPECIAL_OWNER != 0 && record.owner == OWNER_FREE && !range.is_empty()
            {
                free.insert(range);
            }
            after = record;
        }
    }
    Ok(free)
}

fn attributes(file: &File) -> io::Result<fsxattr> {
    let mut attributes = fsxattr {
        fsx_xflags: 0,
        fsx_extsize: 0,
        fsx_nextents: 0,
        fsx_projid: 0,
        fsx_cowextsize: 0,
        fsx_pad: [0; 8],
    };
    // SAFETY: the call fills a `struct fsxattr`.
    unsafe { ioctl(file, FS_IOC_FSGETXATTR, &mut attributes) }?;
    Ok(attributes)
}

/// XFS keeps such a file on another device than its own.
pub fn is_realtime(file: &File) -> io::Result<bool> {
    Ok(attributes(file)?.fsx_xflags & FS_XFLAG_REALTIME != 0)
}

pub fn is_pinned(file: &File) -> io::Result<bool> {
    Ok(attributes(file)?.fsx_xflags & FS_XFLAG_IMMUTABLE != 0)
}

/// Keeps a file from being changed, deleted, dumped and defragmented, or allows the first two again.
pub fn set_pinned(file: &File, is_pinned: bool) -> io::Result<()> {
    let mut attributes = attributes(file)?;
    attributes.fsx_xflags &= !FS_XFLAG_IMMUTABLE;
    if is_pinned {
        attributes.fsx_xflags |= FS_XFLAG_IMMUTABLE | FS_XFLAG_NODUMP;
        if !is_on_ext4(file)? {
            attributes.fsx_xflags |= FS_XFLAG_NODEFRAG;
        }
    }
    // SAFETY: the call reads a `struct fsxattr`.
    unsafe { ioctl(file, FS_IOC_FSSETXATTR, &mut attributes) }.map(drop)
}

/// Makes a file's extents and name durable; on ext4 in place, and not only in the journal. XFS does
/// that only when it is unmounted or frozen, and a killed command would leave it frozen.
pub fn settle(file: &File) -> io::Result<()> {
    syncfs(file)?;
    if is_on_ext4(file)? {
        // SAFETY: the call reads 32 bits of flags.
        match unsafe { ioctl(file, EXT4_IOC_CHECKPOINT, &mut 0u32) } {
            // It has no journal.
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => {}
            outcome => drop(outcome?),
        }
    }
    file.sync_all()
}

fn is_on_ext4(file: &File) -> io::Result<bool> {
    Ok(fstatfs(file)?.f_type == libc::EXT4_SUPER_MAGIC)
}
