// SPDX-License-Identifier: GPL-2.0

//! Checkpoints. One freezes every changed page at the end of an epoch, appends them to the log in
//! groups, flushes, and then writes the superblocks one after the other.
//!
//! A power cut before the first superblock leaves the previous checkpoint and its redo records. A
//! cut between the two leaves both checkpoints whole, because neither ring is reused before the
//! second is written.

use super::{
    cache::{Changed, Frame, Key},
    map::MapNode,
    Journal, Mode,
};
use crate::engine::{
    bus::Bus,
    format::{BlockType, Checkpoint, Header, Position, Ring, Superblock, SUPERBLOCK_AT},
    memory::{Allocator, Stack},
    stall::{Stall, Step},
    Device, Epoch, Error, IoId, Result, Sector, BLOCK_SECTORS,
};
use crate::host::Boxed;

/// The most groups in a checkpoint.
pub(crate) const MAX_GROUPS: usize = 128;
/// A checkpoint gives up after this many failed writes.
const MAX_FAILURES: u8 = 16;
const PAGES_PER_TURN: usize = 64;

#[derive(Clone, Copy, Default)]
struct Group {
    position: Position,
    map_frame: usize,
    /// The root of the map before this group, and the ring after it: where to go on if it fails.
    root_before: u32,
    ring_after: Ring,
    write: Option<IoId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Appending,
    Flushing(IoId),
    /// The pages are durable, but the data that they name may not be.
    AwaitingData,
    Superblock {
        second: bool,
        write: IoId,
    },
}

pub(super) struct Checkpointer {
    stage: Stage,
    epoch: Epoch,
    /// The superblock that it will write.
    next: Boxed<Superblock>,
    pages: Stack<Changed>,
    appended: usize,
    groups: Stack<Group>,
    failures: u8,
}

impl Checkpointer {
    pub(super) fn new(
        memory: &mut Allocator,
        superblock: &Superblock,
        pages: usize,
    ) -> Result<Self> {
        Ok(Self {
            stage: Stage::Idle,
            epoch: Epoch(0),
            next: memory.boxed(*superblock)?,
            pages: memory.stack(pages, Changed::default())?,
            appended: 0,
            groups: memory.stack(MAX_GROUPS, Group::default())?,
            failures: 0,
        })
    }

    pub(super) fn is_idle(&self) -> bool {
        self.stage == Stage::Idle
    }
}

impl Journal {
    /// Asks for a checkpoint of everything so far, with [`Self::wanted`] for its superblock, and
    /// returns the generation to wait for.
    pub(crate) fn request_checkpoint(&mut self) -> u64 {
        self.checkpoint_requested = true;
        self.disk.checkpoint.generation + 1 + u64::from(!self.checkpoint.is_idle())
    }

    pub(crate) fn await_checkpoint(&self, generation: u64) -> Step {
        match self.mode {
            _ if self.disk.checkpoint.generation >= generation => Ok(()),
            Mode::Failed(error) => Err(error.into()),
            _ => Err(Stall::Retry),
        }
    }

    pub(super) fn checkpoint_is_due(&self) -> bool {
        let dirty = self.cache.dirty.len();
        let would_help = dirty > 0 || self.collector.cursor != self.ring.tail;
        self.checkpoint_requested
            || self.commits.has_gap()
            || dirty >= self.dirty_limit
            || self.redo_used() * 2 >= self.layout().limits.redo_blocks.into()
            || (would_help && self.short_of_room && !self.collector.is_busy)
    }

    /// The log blocks that the checkpoint under way has yet to take.
    pub(super) fn blocks_promised(&self) -> u64 {
        let limits = &self.layout().limits;
        let taken = self.checkpoint.groups.len() as u64 * u64::from(limits.group_blocks);
        limits.blocks_for(self.checkpoint.pages.len()) - taken
    }

    /// Starts a checkpoint of the open epoch, which is being sealed.
    pub(super) fn freeze(&mut self) {
        let epoch = self.epoch();
        let checkpoint = &mut self.checkpoint;
        core::mem::swap(&mut checkpoint.pages, &mut self.cache.dirty);
        for changed in checkpoint.pages.iter() {
            self.cache.frames[changed.frame as usize] = Frame::Frozen;
        }
        *checkpoint.next = *self.wanted;
        checkpoint.next.checkpoint = Checkpoint {
            generation: self.disk.checkpoint.generation + 1,
            root: self.disk.checkpoint.root,
            ring: Ring {
                tail: self.collector.cursor,
                ..self.ring
            },
            redo_start: self.commits.next_address,
            replay_pages: 2 * self.dirty_limit as u32,
            summary: self.summary,
        };
        (checkpoint.stage, checkpoint.epoch) = (Stage::Appending, epoch);
        (checkpoint.appended, checkpoint.failures) = (0, 0);
        (self.checkpoint_requested, self.short_of_room) = (false, false);
    }

    /// Takes the checkpoint under way as far as it goes.
    pub(super) fn advance_checkpoint(&mut self) -> Step {
        loop {
            self.checkpoint.stage = match self.checkpoint.stage {
                Stage::Idle => return Ok(()),
                Stage::Appending => {
                    self.append_pages()?;
                    self.await_groups()?;
                    if self.checkpoint.pages.is_empty() {
                        Stage::AwaitingData
                    } else {
                        Stage::Flushing(self.bus.flush(Device::Metadata))
                    }
                }
                Stage::Flushing(flush) => match self.bus.take(flush).ok_or(Stall::Io(flush))? {
                    true => Stage::AwaitingData,
                    false => return Err(Error::MetadataIo.into()),
                },
                Stage::AwaitingData if self.commits.data_durable < self.checkpoint.epoch => {
                    return Err(Stall::Retry)
                }
                Stage::AwaitingData => self.write_superblock(false),
                Stage::Superblock { second, write } => {
                    match self.bus.take(write).ok_or(Stall::Io(write))? {
                        true if second => self.finish_checkpoint(),
                        true => self.write_superblock(true),
                        false => {
                            self.count_failure()?;
                            self.write_superblock(second)
                        }
                    }
                }
            };
        }
    }

    fn count_failure(&mut self) -> Result {
        self.skipped += 1;
        self.checkpoint.failures += 1;
        (self.checkpoint.failures < MAX_FAILURES)
            .then_some(())
            .ok_or(Error::MetadataIo)
    }

    fn append_pages(&mut self) -> Step {
        let per_group = self.layout().limits.group_pages();
        for _ in 0..PAGES_PER_TURN {
            let appended = self.checkpoint.appended;
            let Some(&changed) = self.checkpoint.pages.get(appended) else {
                return Ok(());
            };
            if appended / per_group == self.checkpoint.groups.len() {
                self.open_group()?;
            }
            let group = self.checkpoint.groups[appended / per_group];
            self.append(changed, group, appended % per_group)?;
            self.checkpoint.appended += 1;
            if (appended + 1) % per_group == 0 || appended + 1 == self.checkpoint.pages.len() {
                self.write_group(appended / per_group)?;
            }
        }
        Err(Stall::Yield)
    }

    fn open_group(&mut self) -> Step {
        // Only failed writes can use up the room that `pages_allowed` keeps.
        if self.ring.room_before(self.ring.tail, self.layout()) == 0 {
            return Err(Error::MetadataIo.into());
        }
        let (position, map_frame) = (self.ring.head, self.cache.vacate()?);
        self.cache
            .occupy(map_frame, Key::Map(position), Frame::Frozen);
        Header::resize(self.bus.blocks.get_mut(map_frame), 0);
        self.ring.advance_head(&self.disk.layout);
        self.furthest_head = self.furthest_head.max(self.ring.head);
        self.checkpoint.groups.push(Group {
            position,
            map_frame,
            root_before: self.checkpoint.next.checkpoint.root,
            ring_after: self.ring,
            write: None,
        });
        Ok(())
    }

    fn header_at(&self, kind: BlockType, number: u32, position: Position) -> Header {
        Header {
            kind,
            number,
            store: self.disk.store,
            address: position.address(),
            sequence: self.checkpoint.next.checkpoint.generation,
        }
    }

    fn append(&mut self, Changed { page, frame }: Changed, group: Group, index: usize) -> Step {
        let alt = self.alt_pointers(self.checkpoint.next.checkpoint.root, page)?;
        let position = page_in(group.position, index);
        let header = self.header_at(BlockType::Page, page.0, position);
        let block = self.bus.blocks.get_mut(frame as usize);
        header.seal(block);
        let checksum = Header::checksum(block);
        let node = MapNode {
            page,
            checksum,
            alt,
        };
        let map = Header::resize(
            self.bus.blocks.get_mut(group.map_frame),
            (index + 1) * MapNode::SIZE,
        );
        node.encode(&mut map[index * MapNode::SIZE..]);
        self.nodes.insert(position, &node);
        self.checkpoint.next.checkpoint.root = position.slot;
        Ok(())
    }

    fn write_group(&mut self, index: usize) -> Result {
        let group = self.checkpoint.groups[index];
        let header = self.header_at(BlockType::Map, 0, group.position);
        header.seal(self.bus.blocks.get_mut(group.map_frame));
        let first = index * self.layout().limits.group_pages();
        let pages = &self.checkpoint.pages[first..self.checkpoint.appended];
        let mut previous = group.map_frame;
        for changed in pages {
            self.bus.link(previous, changed.frame as usize);
            previous = changed.frame as usize;
        }
        let start = self
            .layout()
            .log_sector(group.position.slot)
            .ok_or(Error::DamagedMap)?;
        let range = (start, (1 + pages.len() as u64) * BLOCK_SECTORS);
        let write = self
            .bus
            .write(Device::Metadata, range, Bus::chain(group.map_frame));
        self.checkpoint.groups[index].write = Some(write);
        Ok(())
    }

    /// Waits for the groups' writes. The first group that failed is left as a hole, and its pages
    /// and all later ones are appended again after it.
    fn await_groups(&mut self) -> Step {
        let mut writes = self
            .checkpoint
            .groups
            .iter()
            .filter_map(|group| group.write);
        if let Some(write) = writes.find(|&write| !self.bus.is_done(write)) {
            return Err(Stall::Io(write));
        }
        let mut first_failed = None;
        for (index, group) in self.checkpoint.groups.iter_mut().enumerate().rev() {
            if group.write.take().and_then(|write| self.bus.take(write)) == Some(false) {
                first_failed = Some(index);
            }
        }
        let Some(index) = first_failed else {
            return Ok(());
        };
        self.count_failure()?;
        let per_group = self.layout().limits.group_pages();
        for group in &self.checkpoint.groups[index..] {
            self.cache.release(group.map_frame);
            for page in 0..per_group {
                self.nodes
                    .index
                    .forget_key(page_in(group.position, page).address());
            }
        }
        let failed = self.checkpoint.groups[index];
        self.ring = failed.ring_after;
        self.checkpoint.next.checkpoint.root = failed.root_before;
        self.checkpoint.groups.truncate(index);
        self.checkpoint.appended = index * per_group;
        Err(Stall::Yield)
    }

    fn write_superblock(&mut self, second: bool) -> Stage {
        let next = &mut self.checkpoint.next;
        next.checkpoint.ring = Ring {
            tail: next.checkpoint.ring.tail,
            ..self.ring
        };
        // The copy that the store was opened from may be the only good one, so it goes last.
        let copy = self.disk.copy ^ usize::from(!second);
        next.encode(copy, self.bus.blocks.get_mut(self.superblock_buffer));
        let range = (Sector(SUPERBLOCK_AT[copy] * BLOCK_SECTORS), BLOCK_SECTORS);
        let write = self
            .bus
            .write_fua(Device::Metadata, range, Bus::chain(self.superblock_buffer));
        Stage::Superblock { second, write }
    }

    fn finish_checkpoint(&mut self) -> Stage {
        let checkpoint = &mut self.checkpoint;
        while let Some(changed) = checkpoint.pages.pop() {
            self.cache.frames[changed.frame as usize] = Frame::Clean;
        }
        while let Some(group) = checkpoint.groups.pop() {
            self.cache.release(group.map_frame);
        }
        *self.disk = *checkpoint.next;
        self.ring = self.disk.checkpoint.ring;
        self.commits.durable = self.commits.durable.max(checkpoint.epoch);
        self.commits.confirmed = self.commits.confirmed.max(checkpoint.epoch);
        if self.mode == Mode::Starting {
            self.mode = Mode::Writable;
        }
        self.room_made += 1;
        self.measure();
        Stage::Idle
    }
}

/// The position of a group's page `index`.
pub(super) fn page_in(group: Position, index: usize) -> Position {
    Position {
        slot: group.slot + 1 + index as u32,
        ..group
    }
}
