// SPDX-License-Identifier: GPL-2.0

//! Witnesses: blocks of the origin whose digests follow the superblock of a closed store.
//!
//! They widen the fingerprint, and nothing else depends on them. A release that does not know them
//! neither reads nor keeps them.

use super::{Header, Reader, Superblock, Writer, BODY_SIZE};
use crate::engine::{Block, Sector};

pub(crate) const MAX_WITNESSES: usize = 256;
const _: () = assert!(Superblock::SIZE + MAX_WITNESSES * Witness::SIZE <= BODY_SIZE);

/// A block of the origin, and its digest at the close.
#[derive(Clone, Copy, Default)]
pub(crate) struct Witness {
    pub(crate) start: Sector,
    pub(crate) digest: u32,
}

impl Witness {
    const SIZE: usize = 12;

    /// Adds `witnesses` to an encoded superblock.
    pub(crate) fn append(witnesses: &[Self], block: &mut Block) {
        let body = Header::resize(block, Superblock::SIZE + witnesses.len() * Self::SIZE);
        let mut out = Writer::new(&mut body[Superblock::SIZE..]);
        for witness in witnesses {
            out.u64(witness.start.0).u32(witness.digest);
        }
        Header::set_checksum(block);
    }

    /// Those in a superblock's block.
    pub(crate) fn all_in(block: &Block) -> impl Iterator<Item = Self> + '_ {
        let body = Header::body(block);
        let mut fields = Reader::new(body.get(Superblock::SIZE..).unwrap_or_default());
        let next = move || {
            let (start, digest) = (Sector(fields.u64()?), fields.u32()?);
            Some(Self { start, digest })
        };
        core::iter::from_fn(next).take(MAX_WITNESSES)
    }
}
