// SPDX-License-Identifier: GPL-2.0

//! The blocks of the log as one superblock sees them, and the order in which they were written.

use std::{cell::RefCell, collections::BTreeSet};

use vpsnap_engine::engine::{
    format::{BlockType, Feature, Header, Position, Superblock},
    journal::MapNode,
    Block, PageNo, Sector, BLOCK_SECTORS,
};

use super::Medium;

pub struct Log<'a> {
    pub medium: &'a dyn Medium,
    pub superblock: Superblock,
    /// The blocks that were passed over for their sound twins.
    pub bad_copies: RefCell<BTreeSet<u64>>,
}

/// A group whose map block has been read.
pub struct Group {
    pub position: Position,
    map: Option<Block>,
}

impl Group {
    pub fn has_map(&self) -> bool {
        self.map.is_some()
    }

    pub fn node(&self, at: Position) -> Option<MapNode> {
        let index = at.slot.checked_sub(self.position.slot + 1)?;
        MapNode::decode(Header::body(self.map.as_ref()?), index as usize)
    }

    /// The positions that have a node.
    pub fn positions(&self) -> impl DoubleEndedIterator<Item = Position> {
        let Position { lap, slot } = self.position;
        let bytes = self.map.as_ref().map_or(0, |map| Header::body(map).len());
        (slot + 1..=slot + (bytes / MapNode::SIZE) as u32).map(move |slot| Position { lap, slot })
    }
}

/// One version of a page.
pub struct Version {
    pub page: PageNo,
    pub checksum: u32,
    /// The newest earlier version of any other page, if that can be told.
    pub previous: Option<Position>,
}

impl Log<'_> {
    fn group_blocks(&self) -> u32 {
        self.superblock.layout.limits.group_blocks
    }

    /// The block of the metadata device at a position.
    pub fn block_number(&self, at: Position) -> Option<u64> {
        Some(self.superblock.layout.log_sector(at.slot)?.0 / BLOCK_SECTORS)
    }

    pub fn group_of(&self, at: Position) -> Position {
        at.group(&self.superblock.layout)
    }

    pub fn has_page_at(&self, at: Position) -> bool {
        let Superblock {
            checkpoint, layout, ..
        } = &self.superblock;
        checkpoint.ring.has_page_at(at, layout)
    }

    /// A sound block that belongs where it is, and to no checkpoint after the superblock's.
    pub fn read(&self, position: Position, kind: BlockType) -> Option<(Header, Block)> {
        self.read_if(position, kind, |_, _| true)
    }

    /// The same from the first copy that is also the one `wanted`.
    pub fn read_if(
        &self,
        position: Position,
        kind: BlockType,
        wanted: impl Fn(&Header, &Block) -> bool,
    ) -> Option<(Header, Block)> {
        let (store, generation) = (self.superblock.store, self.superblock.checkpoint.generation);
        let (mut sound, mut bad) = (None, None);
        for number in self.copies_of(self.superblock.layout.log_sector(position.slot)?) {
            let copy = self.medium.block(number).and_then(|block| {
                let header = Header::expect(&block, kind, store, position.address())?;
                (header.sequence <= generation && wanted(&header, &block))
                    .then_some((header, block))
            });
            bad = bad.or(copy.is_none().then_some(number));
            sound = sound.or(copy);
        }
        self.note_bad(bad.filter(|_| sound.is_some()));
        sound
    }

    /// The blocks of the metadata device that hold a block of the ring or the log.
    pub fn copies_of(&self, first: Sector) -> impl Iterator<Item = u64> {
        (self.superblock.layout.copies_of(first)).map(|it| it.0 / BLOCK_SECTORS)
    }

    /// Until an upgrade has finished, a second copy may be missing.
    pub fn note_bad(&self, copies: impl IntoIterator<Item = u64>) {
        if self.superblock.features.has(Feature::Duplicates) {
            self.bad_copies.borrow_mut().extend(copies);
        }
    }

    /// Beyond the head lies a later checkpoint than the one that a crash can leave there.
    pub fn has_gone_on(&self) -> bool {
        let (layout, checkpoint) = (&self.superblock.layout, &self.superblock.checkpoint);
        let mut ring = checkpoint.ring;
        let generations = (0..layout.log_blocks() / self.group_blocks()).map_while(|_| {
            let copies = self.copies_of(layout.log_sector(ring.head.slot)?);
            ring.advance_head(layout);
            let headers = copies.filter_map(|number| Header::verify(&self.medium.block(number)?));
            let is_map =
                |it: &Header| it.store == self.superblock.store && it.kind == BlockType::Map;
            let newest = headers.filter(is_map).map(|header| header.sequence).max();
            newest.filter(|&generation| generation > checkpoint.generation)
        });
        generations.max() > Some(checkpoint.generation + 1)
    }

    /// The group that holds `position`. `recent` saves reading it again.
    pub fn group<'g>(&self, position: Position, recent: &'g mut Option<Group>) -> &'g Group {
        let position = self.group_of(position);
        recent.take_if(|group| group.position != position);
        // More nodes than pages would lead into the next group, and a search back round in circles.
        let most = (self.group_blocks() as usize - 1) * MapNode::SIZE;
        recent.get_or_insert_with(|| {
            let map = self.read(position, BlockType::Map).map(|(_, block)| block);
            Group {
                position,
                map: map.filter(|map| Header::body(map).len() <= most),
            }
        })
    }

    /// The group before the one that starts at `group`, unless that is the tail.
    pub fn group_before(&self, group: Position) -> Option<Position> {
        let ring = &self.superblock.checkpoint.ring;
        let (lap, end) = match group.slot {
            0 => (group.lap.checked_sub(1)?, ring.last_lap),
            slot => (group.lap, slot),
        };
        let slot = end.checked_sub(self.group_blocks())?;
        Some(Position { lap, slot }).filter(|&before| before >= ring.tail)
    }

    /// The version at a position that was once current. Its node tells, or else its own header.
    pub fn version(&self, at: Position, recent: &mut Option<Group>) -> Option<Version> {
        let group = self.group(at, recent);
        if let Some(node) = group.node(at) {
            // Going by the pointers passes over holes, and over what a crashed checkpoint left.
            let earlier = node.alt.into_iter().filter_map(|slot| {
                let lap = at.lap.checked_sub((slot >= at.slot).into())?;
                Some(Position { lap, slot }).filter(|&earlier| self.has_page_at(earlier))
            });
            return Some(Version {
                page: node.page,
                checksum: node.checksum,
                previous: earlier.max(),
            });
        }
        let (header, block) = self.read(at, BlockType::Page)?;
        let before = Position {
            slot: at.slot - 1,
            ..at
        };
        Some(Version {
            page: PageNo(header.number),
            checksum: Header::checksum(&block),
            previous: match before == group.position {
                true => self.last_page_before(before, header.sequence, recent),
                false => Some(before),
            },
        })
    }

    /// The last page of the group before one that was written in this generation.
    fn last_page_before(
        &self,
        group: Position,
        generation: u64,
        recent: &mut Option<Group>,
    ) -> Option<Position> {
        let before = self.group(self.group_before(group)?, recent);
        if before.has_map() {
            return before.positions().next_back();
        }
        // Only the last group of a checkpoint can be short.
        let last = Position {
            slot: before.position.slot + self.group_blocks() - 1,
            ..before.position
        };
        let (header, _) = self.read(last, BlockType::Page)?;
        (header.sequence == generation).then_some(last)
    }
}
