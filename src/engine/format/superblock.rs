// SPDX-License-Identifier: GPL-2.0

//! The superblock: a store's identity and shape, and its newest checkpoint.

use super::{
    is_vpsnap_block, BlockType, Feature, Features, Header, Layout, Position, Reader, Ring,
    Settings, Summary, TreeId, Writer, SUPERBLOCK_AT,
};
use crate::engine::{require, Block, Error, Id, Result};

/// The format that this release writes.
pub const FORMAT_VERSION: u32 = 1;
const HOST_NAME_SIZE: usize = 64;
/// Counters from disk stay far from overflow.
const MAX_COUNTER: u64 = 1 << 62;
/// In an open store, this fingerprint says that the origin has gone on without the snapshots. A
/// release that does not know it finds that the origin has changed, which comes to the same.
pub(crate) const GIVEN_UP: u32 = u32::from_le_bytes(*b"lost");

/// The name of the machine that has a store open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostName([u8; HOST_NAME_SIZE]);

impl Default for HostName {
    fn default() -> Self {
        Self([0; HOST_NAME_SIZE])
    }
}

impl HostName {
    /// Takes a name up to its first NUL, or its first 64 bytes.
    pub fn new(name: &[u8]) -> Self {
        let mut host = Self::default();
        let bytes = name.iter().take_while(|&&byte| byte != 0);
        for (to, from) in host.0.iter_mut().zip(bytes) {
            *to = *from;
        }
        host
    }

    /// The name.
    pub fn as_bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

/// A state of the metadata that needs no redo records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checkpoint {
    /// Counts up with each checkpoint.
    pub generation: u64,
    /// The slot of the newest page, whose node is the root of the page map; 0 if there is none.
    pub root: u32,
    /// The used part of the log.
    pub ring: Ring,
    /// The address of the first commit after this checkpoint.
    pub redo_start: u64,
    /// Replaying those commits changes at most this many pages.
    pub replay_pages: u32,
    /// Roots and counters.
    pub summary: Summary,
}

/// What the two superblocks hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    /// Random, and in every block, so that nothing of an earlier format passes for current.
    pub store: Id,
    /// Feature bits.
    pub features: Features,
    /// The store's shape.
    pub layout: Layout,
    /// The origin's size.
    pub origin_sectors: u64,
    /// The machine that has the store open; none after a clean close.
    pub open_on: Option<HostName>,
    /// A digest of samples of the origin, taken at a clean close.
    pub fingerprint: Option<u32>,
    /// The newest checkpoint.
    pub checkpoint: Checkpoint,
    /// The copy that this was read from, which must be the last to be overwritten.
    pub(crate) copy: usize,
}

impl Superblock {
    /// Bytes in an encoded superblock.
    pub const SIZE: usize = 154 + Summary::SIZE + Layout::SIZE;

    /// The superblock of an empty store.
    pub fn fresh(store: Id, layout: Layout, origin_sectors: u64, settings: Settings) -> Self {
        let mut checkpoint = Checkpoint::default();
        checkpoint.summary.settings = settings;
        Self {
            store,
            features: Features::default(),
            layout,
            origin_sectors,
            open_on: None,
            fingerprint: None,
            checkpoint,
            copy: 0,
        }
    }

    /// The store lies on its own origin.
    pub fn has_reserved_ranges(&self) -> bool {
        self.features.incompatible & Features::RESERVED != 0
    }

    /// The store keeps an index of its entries.
    #[inline]
    pub fn has_index(&self) -> bool {
        self.has_whole_index() || self.features.incompatible & Features::INDEXING != 0
    }

    /// No entry is missing from it.
    #[inline]
    pub fn has_whole_index(&self) -> bool {
        self.features.has(Feature::Index)
    }

    /// The origin has gone on without the snapshots, whatever their records say.
    pub fn has_given_up_snapshots(&self) -> bool {
        self.open_on.is_some() && self.fingerprint == Some(GIVEN_UP)
    }

    /// Takes in a loss that was recorded elsewhere, for the superblocks up to generation `limit`.
    /// False if the store has moved on since, and the record no longer counts.
    pub fn take_in_loss(&mut self, limit: u64) -> bool {
        let applies = self.open_on.is_some() && self.checkpoint.generation <= limit;
        if applies {
            self.fingerprint = Some(GIVEN_UP);
        }
        applies
    }

    /// The body of a superblock.
    pub fn to_bytes(&self) -> [u8; Self::SIZE] {
        let mut bytes = [0; Self::SIZE];
        let out = &mut Writer::new(&mut bytes);
        let checkpoint = &self.checkpoint;
        out.u32(FORMAT_VERSION)
            .u32(self.features.compatible)
            .u32(self.features.read_only)
            .u32(self.features.incompatible)
            .bytes(&self.store.0);
        self.layout.encode(out);
        out.u64(self.origin_sectors)
            .u8(self.open_on.is_some().into())
            .bytes(&self.open_on.unwrap_or_default().0)
            .u8(self.fingerprint.is_some().into())
            .u32(self.fingerprint.unwrap_or_default())
            .u64(checkpoint.generation)
            .u32(checkpoint.root)
            .u64(checkpoint.ring.tail.address())
            .u64(checkpoint.ring.head.address())
            .u32(checkpoint.ring.last_lap)
            .u64(checkpoint.redo_start)
            .u32(checkpoint.replay_pages);
        checkpoint.summary.encode(out);
        bytes
    }

    /// Checks and decodes the body of a superblock.
    #[inline(never)] // Each copy of a superblock is a third of a stack frame in the kernel.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let fields = &mut Reader::new(bytes);
        let mut word = || fields.u32().ok_or(Error::DamagedSuperblock);
        let version = word()?;
        let features = Features {
            compatible: word()?,
            read_only: word()?,
            incompatible: word()?,
        };
        if version > FORMAT_VERSION || !features.are_known() {
            return Err(Error::NewerFormat);
        }
        Self::parse(features, fields)
            .filter(|superblock| version == FORMAT_VERSION && superblock.is_sound())
            .ok_or(Error::DamagedSuperblock)
    }

    #[inline(never)]
    fn parse(features: Features, fields: &mut Reader<'_>) -> Option<Self> {
        let store = Id(fields.array()?);
        let layout = Layout::decode(fields)?;
        Some(Self {
            store,
            features,
            layout,
            origin_sectors: fields.u64()?,
            open_on: fields
                .one_of(&[false, true])?
                .then_some(HostName(fields.array()?)),
            fingerprint: fields.one_of(&[false, true])?.then_some(fields.u32()?),
            checkpoint: Checkpoint {
                generation: fields.u64()?,
                root: fields.u32()?,
                ring: Ring {
                    tail: Position::from_address(fields.u64()?),
                    head: Position::from_address(fields.u64()?),
                    last_lap: fields.u32()?,
                },
                redo_start: fields.u64()?,
                replay_pages: fields.u32()?,
                summary: Summary::decode(fields, &layout)?,
            },
            copy: 0,
        })
    }

    fn is_sound(&self) -> bool {
        let checkpoint = &self.checkpoint;
        let duplicates = Features::DUPLICATING | Feature::Duplicates.bit();
        self.layout.check_origin(self.origin_sectors).is_ok()
            && checkpoint.generation < MAX_COUNTER
            && checkpoint.redo_start < MAX_COUNTER
            && checkpoint.replay_pages as usize <= 128 * self.layout.limits.group_pages()
            && checkpoint.ring.is_sound(&self.layout)
            && self.layout.has_twins() == (self.features.incompatible & duplicates != 0)
            && (self.has_index() || checkpoint.summary.roots[TreeId::Index as usize].is_none())
    }

    fn header(&self, kind: BlockType, address: u64) -> Header {
        Header {
            kind,
            number: 0,
            store: self.store,
            address,
            sequence: self.checkpoint.generation,
        }
    }

    /// Makes the block that goes to `SUPERBLOCK_AT[copy]`.
    pub fn encode(&self, copy: usize, block: &mut Block) {
        Header::resize(block, Self::SIZE).copy_from_slice(&self.to_bytes());
        self.header(BlockType::Superblock, SUPERBLOCK_AT[copy])
            .seal(block);
    }

    /// Makes block 0 of a separate data device, which ties that device to this store.
    pub fn encode_data_label(&self, block: &mut Block) {
        Header::resize(block, 0);
        self.header(BlockType::DataLabel, 0).seal(block);
    }

    /// Checks and decodes the block read from `SUPERBLOCK_AT[copy]`.
    #[inline(never)]
    pub fn decode(copy: usize, block: &Block) -> Result<Self> {
        let header = match Header::verify(block) {
            Some(header) if header.kind == BlockType::Superblock => header,
            None if is_vpsnap_block(block) => return Err(Error::DamagedSuperblock),
            _ => return Err(Error::NotAStore),
        };
        require(header.address == SUPERBLOCK_AT[copy], Error::NotAStore)?;
        let superblock = Self::from_bytes(Header::body(block))?;
        require(superblock.store == header.store, Error::DamagedSuperblock)?;
        Ok(Self { copy, ..superblock })
    }

    /// The newer of the two copies; `None` stands for one that could not be read. Either copy
    /// alone is enough, since nothing relies on a checkpoint until both hold it.
    pub fn choose(copies: [Option<&Block>; 2]) -> Result<Self> {
        let block = |copy: usize| copies[copy].ok_or(Error::MetadataIo);
        let better = match [0, 1].map(|copy| Self::edition_in(copy, block(copy)?)) {
            [Err(Error::NewerFormat), _] | [_, Err(Error::NewerFormat)] => {
                return Err(Error::NewerFormat)
            }
            [Ok((store, first)), Ok((same, second))] => {
                usize::from(store == same && first < second)
            }
            [Ok(_), _] => 0,
            [_, Ok(_)] => 1,
            [Err(Error::NotAStore), Err(error)] | [Err(error), _] => return Err(error),
        };
        Self::decode(better, block(better)?)
    }

    /// The store and the generation of a sound copy.
    #[inline(never)]
    fn edition_in(copy: usize, block: &Block) -> Result<(Id, u64)> {
        Self::decode(copy, block).map(|it| (it.store, it.checkpoint.generation))
    }
}
