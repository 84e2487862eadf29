// SPDX-License-Identifier: GPL-2.0

//! The header that makes every block describe itself.

use super::{Limits, Reader, Writer};
use crate::{
    engine::{Block, Id, PageNo, BLOCK_SIZE},
    host::crc32c,
};

/// Bytes in a header.
pub const HEADER_SIZE: usize = 48;
/// Bytes after it.
pub const BODY_SIZE: usize = BLOCK_SIZE - HEADER_SIZE;
const MAGIC: [u8; 4] = *b"vpsn";
const CRC_SIZE: usize = 4;
const USED_AT: usize = 10;

/// What a block holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum BlockType {
    Superblock,
    DataLabel,
    Redo,
    Map,
    Page,
    Reserved,
}

/// A block's header. The meaning of `number` and `sequence` depends on its type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// What the block holds.
    pub kind: BlockType,
    /// A page's number, or how many blocks a commit has.
    pub number: u32,
    /// The store that wrote it.
    pub store: Id,
    /// Where it belongs, in a form that differs from one lap to the next.
    pub address: u64,
    /// The generation of its checkpoint, or the address at which its commit starts.
    pub sequence: u64,
}

/// The block looks like one of some store's, whether or not it is sound.
pub fn is_vpsnap_block(block: &Block) -> bool {
    block[CRC_SIZE..].starts_with(&MAGIC)
}

impl Header {
    /// The used part of a block's body.
    #[inline]
    pub fn body(block: &Block) -> &[u8] {
        let used = u16::from_le_bytes([block[USED_AT], block[USED_AT + 1]]);
        &block[HEADER_SIZE..][..usize::from(used).min(BODY_SIZE)]
    }

    /// Changes the length of the body, and returns it.
    #[inline]
    pub fn resize(block: &mut Block, len: usize) -> &mut [u8] {
        Writer::new(&mut block[USED_AT..]).u16(len as u16);
        &mut block[HEADER_SIZE..][..len]
    }

    /// The checksum that a block claims.
    pub fn checksum(block: &Block) -> u32 {
        Reader::new(block).u32().unwrap_or_default()
    }

    /// Makes a block's checksum right for its contents.
    pub fn set_checksum(block: &mut Block) {
        let crc = crc32c(0, &block[CRC_SIZE..]);
        Writer::new(block).u32(crc);
    }

    /// Puts this header and a checksum on a block whose body is in place.
    pub fn seal(&self, block: &mut Block) {
        let used = Self::body(block).len();
        block[HEADER_SIZE + used..].fill(0);
        Writer::new(&mut block[CRC_SIZE..])
            .bytes(&MAGIC)
            .u8(self.kind as u8)
            .u8(0)
            .u16(used as u16)
            .u32(self.number)
            .bytes(&self.store.0)
            .u64(self.address)
            .u64(self.sequence);
        Self::set_checksum(block);
    }

    /// The header of a sound block.
    pub fn verify(block: &Block) -> Option<Self> {
        use BlockType::*;
        let mut fields = Reader::new(block);
        let crc = fields.u32()?;
        if fields.array()? != MAGIC || crc != crc32c(0, &block[CRC_SIZE..]) {
            return None;
        }
        let kind = fields.one_of(&[Superblock, DataLabel, Redo, Map, Page, Reserved])?;
        fields.u8()?;
        let fits = usize::from(fields.u16()?) <= BODY_SIZE;
        fits.then_some(Self {
            kind,
            number: fields.u32()?,
            store: Id(fields.array()?),
            address: fields.u64()?,
            sequence: fields.u64()?,
        })
    }

    /// The header of a sound block of this type and store that belongs at `address`.
    pub fn expect(block: &Block, kind: BlockType, store: Id, address: u64) -> Option<Self> {
        Self::verify(block).filter(|it| (it.kind, it.store, it.address) == (kind, store, address))
    }

    /// It is the header of this store's data label.
    pub fn is_label_of(&self, store: Id) -> bool {
        (self.kind, self.store) == (BlockType::DataLabel, store)
    }

    /// The sound block that has this header is the version of `page` with this checksum.
    pub fn is_version(&self, block: &Block, page: PageNo, checksum: u32, limits: &Limits) -> bool {
        self.number == page.0
            && Self::checksum(block) == checksum
            && Self::body(block).len() <= limits.page_bytes.into()
    }
}
