// SPDX-License-Identifier: GPL-2.0

//! Which bytes of a disk an inode depends on. Reading the tables directly is many times quicker than
//! having the kernel open each file. Whatever is not simple gets no answer, and is left to the kernel.

use std::{collections::HashMap, ops::Range};

use super::{ext4, xfs, Kind};
use crate::block::{Buffer, Disk};

/// The disk is read in pieces of this size.
const PIECE: u64 = 64 << 10;
const PIECES_KEPT: usize = 1024;

enum Format {
    Ext4(Box<ext4::Superblock>),
    Xfs(Box<xfs::Superblock>),
}

/// The inodes of a filesystem that is at rest, and has no journal to replay.
pub struct Inodes<'d> {
    format: Format,
    pieces: Pieces<'d>,
}

impl<'d> Inodes<'d> {
    pub fn on(disk: &'d Disk, kind: Kind) -> Option<Self> {
        let format = match kind {
            Kind::Ext4 => Format::Ext4(ext4::Superblock::read(disk).ok()?.into()),
            Kind::Xfs => Format::Xfs(xfs::Superblock::read(disk).ok()?.into()),
            Kind::Btrfs | Kind::Fat => return None,
        };
        let kept = HashMap::new();
        let pieces = Pieces { disk, kept };
        Some(Self { format, pieces })
    }

    /// Where the inode with this number lies.
    pub fn place_of(&mut self, inode: u64) -> Option<Range<u64>> {
        match &self.format {
            Format::Ext4(ext4) => {
                ext4.place_of(inode, self.pieces.get(ext4.descriptor_of(inode)?)?)
            }
            Format::Xfs(xfs) => xfs.place_of(inode),
        }
    }

    /// Where the rest lies of the file whose inode is at `place`.
    pub fn blocks_of(&mut self, place: Range<u64>) -> Option<Vec<Range<u64>>> {
        let inode = self.pieces.get(place)?;
        match &self.format {
            Format::Ext4(ext4) => ext4.blocks_of(inode),
            Format::Xfs(xfs) => xfs.blocks_of(inode),
        }
    }
}

struct Pieces<'d> {
    disk: &'d Disk,
    kept: HashMap<u64, Buffer>,
}

impl Pieces<'_> {
    fn get(&mut self, range: Range<u64>) -> Option<&[u8]> {
        let start = range.start - range.start % PIECE;
        if !self.kept.contains_key(&start) {
            let mut piece = Buffer::new(self.disk.bytes().checked_sub(start)?.min(PIECE) as usize);
            self.disk.read_at(&mut piece, start).ok()?;
            if self.kept.len() == PIECES_KEPT {
                self.kept.clear();
            }
            self.kept.insert(start, piece);
        }
        let within = (range.start - start) as usize..usize::try_from(range.end - start).ok()?;
        self.kept.get(&start)?.get(within)
    }
}
