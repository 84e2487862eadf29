// SPDX-License-Identifier: GPL-2.0

//! The filesystems that this command can mount, and what it reads of their formats.

mod ext4;
mod free;
mod inodes;
mod mount;
mod overlay;
mod xfs;

use anyhow::Result;

use crate::block::Disk;

pub use free::Longest;
pub use inodes::Inodes;
pub use mount::{Detached, Unreadable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// ext2 and ext3 too.
    Ext4,
    Xfs,
    Btrfs,
    Fat,
}

/// The block that holds the superblock of a btrfs.
const BTRFS_SUPERBLOCK: u64 = 16;

impl Kind {
    pub fn on(disk: &Disk) -> Result<Option<Self>> {
        let block = disk.read_block(0)?;
        let is_btrfs = || {
            let superblock = disk.read_block(BTRFS_SUPERBLOCK);
            superblock.is_ok_and(|it| it[64..].starts_with(b"_BHRfS_M"))
        };
        Ok(match () {
            () if block.starts_with(b"XFSB") => Some(Self::Xfs),
            () if block[1080..].starts_with(&[0x53, 0xef]) => Some(Self::Ext4),
            () if is_btrfs() => Some(Self::Btrfs),
            () if block[54..].starts_with(b"FAT") || block[82..].starts_with(b"FAT32") => {
                Some(Self::Fat)
            }
            () => None,
        })
    }

    /// FIEMAP tells where on the device its files lie.
    pub fn maps_files(self) -> bool {
        matches!(self, Self::Ext4 | Self::Xfs)
    }

    /// The mount table may show it with this type.
    pub fn is_called(self, fstype: &str) -> bool {
        fstype == self.driver() || (self == Self::Ext4 && ["ext2", "ext3"].contains(&fstype))
    }

    fn driver(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
            Self::Btrfs => "btrfs",
            Self::Fat => "vfat",
        }
    }

    /// Mounting a copy of one of its devices could write to the others.
    pub fn has_other_devices(self, disk: &Disk) -> Result<bool> {
        Ok(match self {
            Self::Ext4 => ext4::Superblock::read(disk)?.has_external_journal(),
            Self::Xfs => xfs::Superblock::read(disk)?.has_other_devices(),
            Self::Btrfs => little(&disk.read_block(BTRFS_SUPERBLOCK)?, 0x88, 8) != 1,
            Self::Fat => false,
        })
    }
}

/// The little-endian number of `length` bytes at an offset, or 0 beyond the end.
fn little(bytes: &[u8], at: usize, length: usize) -> u64 {
    let digits = bytes.iter().skip(at).take(length).rev();
    digits.fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The same, big-endian.
fn big(bytes: &[u8], at: usize, length: usize) -> u64 {
    let digits = bytes.iter().skip(at).take(length);
    digits.fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// `count` blocks from block `first` on, in bytes.
fn bytes_of(first: u64, count: u64, block_size: u64) -> Option<std::ops::Range<u64>> {
    Some(first.checked_mul(block_size)?..first.checked_add(count)?.checked_mul(block_size)?)
}
