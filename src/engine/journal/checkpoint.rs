// SPDX-License-Identifier: GPL-2.0

//! Checkpoints. One freezes every changed page at the end of an epoch, appends them to the log in
//! groups, flushes, and then writes the superblocks one after the other.
//!
//! A power cut before the first superblock leaves the previous checkpoint and its redo records. A
//! cut between the two leaves both checkpoints whole, because neither ring is reused before the
//! second is written.

use super::{
    cache::{Changed, Frame, Key},
    io_pool::IoPool,
    map::MapNode,
    Journal, Mode, Writes,
};
use crate::engine::{
    format::{BlockType, Checkpoint, Header, Position, Ring, Superblock},
    memory::{Allocator, Stack},
    require,
    stall::{until, Stall, Step},
    Device, Epoch, Error, IoId, Result, BLOCK_SECTORS,
};
use crate::host::Boxed;

/// The most groups in a checkpoint.
pub(crate) const MAX_GROUPS: usize = 128;
/// After leaving this many holes a checkpoint blames the disk, and begins again.
const MAX_HOLES: u8 = 16;
const PAGES_PER_TURN: usize = 64;

#[derive(Clone, Copy, Default)]
struct Group {
    position: Position,
    map_frame: usize,
    /// The root of the map before this group, and the ring after it: where to go on if it fails.
    root_before: u32,
    ring_after: Ring,
    writes: Writes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    /// The first of all waits until both superblocks agree on which groups are free.
    Opening,
    Erasing,
    Appending,
    Flushing(IoId),
    /// The pages are durable, but the data that they name may not be.
    AwaitingData,
    /// Its superblock is being written.
    Publishing,
}

pub(super) struct Checkpointer {
    stage: Stage,
    epoch: Epoch,
    /// The superblock that it will write.
    pub(super) next: Boxed<Superblock>,
    pages: Stack<Changed>,
    appended: usize,
    groups: Stack<Group>,
    holes: u8,
    erasures: Stack<IoId>,
}

impl Checkpointer {
    pub(super) fn new(memory: &mut Allocator, disk: &Superblock, pages: usize) -> Result<Self> {
        Ok(Self {
            stage: Stage::Idle,
            epoch: Epoch(0),
            next: memory.build(|_| Ok(*disk))?,
            pages: memory.stack(pages, Changed::default())?,
            appended: 0,
            groups: memory.stack(MAX_GROUPS, Group::default())?,
            holes: 0,
            erasures: memory.stack(2 * MAX_GROUPS, IoId(0))?,
        })
    }

    pub(super) fn is_idle(&self) -> bool {
        self.stage == Stage::Idle
    }

    /// Its superblock, once everything that it names is durable.
    pub(super) fn to_publish(&self) -> Option<&Superblock> {
        (self.stage == Stage::Publishing).then_some(&*self.next)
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
            Mode::Away(error, _) | Mode::Failed(error) => Err(error.into()),
            _ => Err(Stall::Retry),
        }
    }

    /// Succeeds if work that can wait may change more pages. It leaves most of them to the writes
    /// that come during a checkpoint, which would otherwise wait for its end.
    pub(crate) fn await_slack(&self) -> Step {
        until(self.checkpoint.is_idle() || self.cache.dirty.len() <= self.dirty_limit / 8)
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
        let checkpoint = &mut *self.checkpoint;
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
        let stage = match self.mode {
            Mode::Starting => Stage::Opening,
            _ => Stage::Appending,
        };
        (checkpoint.stage, checkpoint.epoch) = (stage, epoch);
        (checkpoint.appended, checkpoint.holes) = (0, 0);
        (self.checkpoint_requested, self.short_of_room) = (false, false);
    }

    /// Takes the checkpoint under way as far as it goes.
    pub(super) fn advance_checkpoint(&mut self) -> Step {
        loop {
            self.checkpoint.stage = match self.checkpoint.stage {
                Stage::Idle => return Ok(()),
                Stage::Opening => {
                    until(self.superblocks.both_hold(&self.disk))?;
                    if self.follows_crash() {
                        self.erase_old_maps();
                    }
                    Stage::Erasing
                }
                Stage::Erasing => {
                    while let Some(&write) = self.checkpoint.erasures.last() {
                        // If the disk cannot write there, the checkpoint will find that out.
                        self.io.take(write).map(drop).ok_or(Stall::Io(write))?;
                        self.checkpoint.erasures.pop();
                    }
                    Stage::Appending
                }
                Stage::Appending => {
                    self.append_pages()?;
                    self.await_groups()?;
                    if self.checkpoint.pages.is_empty() && !self.follows_crash() {
                        Stage::AwaitingData
                    } else {
                        Stage::Flushing(self.io.flush(Device::Metadata))
                    }
                }
                Stage::Flushing(flush) => match self.io.outcome(flush) {
                    Err(Stall::Failed(error)) => return Err(self.begin_again(error)),
                    other => other.map(|()| Stage::AwaitingData)?,
                },
                Stage::AwaitingData if self.commits.data_durable < self.checkpoint.epoch => {
                    return Err(Stall::Retry)
                }
                Stage::AwaitingData => {
                    let ring = &mut self.checkpoint.next.checkpoint.ring;
                    let tail = ring.tail;
                    *ring = Ring { tail, ..self.ring };
                    Stage::Publishing
                }
                Stage::Publishing if self.superblocks.both_hold(&self.checkpoint.next) => {
                    self.finish_checkpoint()
                }
                Stage::Publishing => return Err(Stall::Retry),
            };
        }
    }

    fn follows_crash(&self) -> bool {
        self.mode == Mode::Starting && self.disk.open_on.is_some()
    }

    /// A checkpoint that the crash cut short may have left maps beyond the head. If the disk lost
    /// the next write there, such a map would pass for the new one, and its twin never be read.
    fn erase_old_maps(&mut self) {
        let (limits, mut ring) = (self.layout().limits, self.ring);
        let pages = self.disk.checkpoint.replay_pages as usize;
        let blocks = (limits.blocks_for(pages)).min(ring.room_before(ring.tail, self.layout()));
        for _ in 0..(blocks / u64::from(limits.group_blocks)).min(MAX_GROUPS as u64) {
            if let Ok(start) = self.log_sector(ring.head) {
                let writes = self.write_metadata((start, BLOCK_SECTORS), self.io.zeros(), false);
                (writes.into_iter().flatten()).for_each(|it| self.checkpoint.erasures.push(it));
            }
            ring.advance_head(self.layout());
        }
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
            self.append(changed, group, appended % per_group)
                .inspect_err(|&stall| self.read_ahead(stall, Self::look_up_next_pages))?;
            self.checkpoint.appended += 1;
            if (appended + 1) % per_group == 0 || appended + 1 == self.checkpoint.pages.len() {
                self.write_group(appended / per_group)?;
            }
        }
        Err(Stall::Yield)
    }

    fn look_up_next_pages(&mut self) {
        let (root, pages) = (
            self.checkpoint.next.checkpoint.root,
            self.checkpoint.pages.len(),
        );
        for index in (self.checkpoint.appended..pages).take(2 * self.most_guesses()) {
            if self.may_guess() {
                let _ = self.alt_pointers(root, self.checkpoint.pages[index].page);
            }
        }
    }

    fn open_group(&mut self) -> Step {
        // `pages_allowed` has kept this room, but a replay goes by what the disk says.
        require(self.log_room() > 0, Error::MetadataIo)?;
        until(!self.mender.is_at(self.ring.head.slot))?;
        let (position, map_frame) = (self.ring.head, self.cache.vacate()?);
        self.cache
            .occupy(map_frame, Key::Map(position), Frame::Frozen);
        Header::resize(self.io.blocks.get_mut(map_frame), 0);
        self.ring.advance_head(&self.disk.layout);
        self.furthest_head = self.furthest_head.max(self.ring.head);
        let root_before = self.checkpoint.next.checkpoint.root;
        self.checkpoint.groups.push(Group {
            position,
            map_frame,
            root_before,
            ring_after: self.ring,
            writes: Writes::default(),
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
        let block = self.io.blocks.get_mut(frame as usize);
        header.seal(block);
        let checksum = Header::checksum(block);
        let node = MapNode {
            page,
            checksum,
            alt,
        };
        let map_block = self.io.blocks.get_mut(group.map_frame);
        let map = Header::resize(map_block, (index + 1) * MapNode::SIZE);
        node.encode(&mut map[index * MapNode::SIZE..]);
        self.nodes.insert(position, &node);
        self.checkpoint.next.checkpoint.root = position.slot;
        Ok(())
    }

    fn write_group(&mut self, index: usize) -> Result {
        let group = self.checkpoint.groups[index];
        let header = self.header_at(BlockType::Map, 0, group.position);
        header.seal(self.io.blocks.get_mut(group.map_frame));
        let first = index * self.layout().limits.group_pages();
        let pages = &self.checkpoint.pages[first..self.checkpoint.appended];
        let mut previous = group.map_frame;
        for changed in pages {
            self.io.link(previous, changed.frame as usize);
            previous = changed.frame as usize;
        }
        let start = self.log_sector(group.position)?;
        let range = (start, (1 + pages.len() as u64) * BLOCK_SECTORS);
        let from = IoPool::chain(group.map_frame);
        self.checkpoint.groups[index].writes = self.write_metadata(range, from, false);
        Ok(())
    }

    /// Waits for the groups' writes. The first group that failed is left as a hole, and its pages
    /// and all later ones are appended again after it.
    fn await_groups(&mut self) -> Step {
        let groups = &self.checkpoint.groups;
        let mut writes = groups.iter().flat_map(|group| group.writes).flatten();
        if let Some(write) = writes.find(|&write| !self.io.is_done(write)) {
            return Err(Stall::Io(write));
        }
        let mut first_failed = None;
        for (index, group) in self.checkpoint.groups.iter_mut().enumerate().rev() {
            for write in core::mem::take(&mut group.writes).into_iter().flatten() {
                if let Some(Err(error)) = self.io.take(write) {
                    first_failed = Some((index, error));
                }
            }
        }
        let Some((index, error)) = first_failed else {
            return Ok(());
        };
        self.take_back_from(index, self.checkpoint.groups[index].ring_after);
        self.checkpoint.holes += 1;
        // The collector needs a group to make room with.
        let needed = self.blocks_promised() + u64::from(self.layout().limits.group_blocks);
        if self.checkpoint.holes == MAX_HOLES || self.log_room() < needed {
            return Err(self.begin_again(error));
        }
        Err(Stall::Yield)
    }

    /// Forgets the groups from `index` on, and goes on at `ring`'s head.
    fn take_back_from(&mut self, index: usize, ring: Ring) {
        let per_group = self.layout().limits.group_pages();
        let checkpoint = &mut *self.checkpoint;
        for group in checkpoint.groups[index..].iter().rev() {
            self.cache.release(group.map_frame);
            for page in 0..per_group {
                let position = page_in(group.position, page);
                self.nodes.index.forget_key(position.address());
            }
            checkpoint.next.checkpoint.root = group.root_before;
        }
        self.ring = ring;
        self.checkpoint.groups.truncate(index);
        self.checkpoint.appended = index * per_group;
    }

    /// Takes back all of its groups and holes. No superblock has named them yet.
    fn begin_again(&mut self, error: Error) -> Stall {
        self.take_back_from(0, self.disk.checkpoint.ring);
        (self.checkpoint.stage, self.checkpoint.holes) = (Stage::Appending, 0);
        error.into()
    }

    fn finish_checkpoint(&mut self) -> Stage {
        let per_group = self.layout().limits.group_pages();
        let checkpoint = &mut *self.checkpoint;
        while let Some(Changed { page, frame }) = checkpoint.pages.pop() {
            let (index, frame) = (checkpoint.pages.len(), frame as usize);
            let group = checkpoint.groups[index / per_group].position;
            let slot = page_in(group, index % per_group).slot;
            self.shortcuts
                .set(page, slot, Header::checksum(self.io.blocks.get(frame)));
            self.cache.frames[frame] = Frame::Clean;
        }
        while let Some(group) = checkpoint.groups.pop() {
            self.cache.release(group.map_frame);
        }
        self.skipped += u64::from(checkpoint.holes);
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
