// SPDX-License-Identifier: GPL-2.0

//! Mending a group of the log: both copies are read, and each bad block is rewritten from its twin.
//!
//! A block is only ever written with what it should have held, and the head does not come round to
//! a group while it is being mended. So a power cut here harms nothing.

use super::{checkpoint::page_in, io_pool::IoPool, map::MapNode, Journal};
use crate::engine::{
    format::{BlockType, Feature, Header, Position},
    memory::{Allocator, Stack},
    require,
    stall::{until, Stall, Step},
    Device, Error, IoId, Result, Sector, BLOCK_SECTORS,
};

const MAX_QUEUED: usize = 64;

/// One copy of the group in hand. Each mask has a bit for each block.
#[derive(Clone, Copy, Default)]
struct Side {
    /// The I/O in flight, and its blocks.
    io: Option<(IoId, u32)>,
    unread: u32,
    /// A read has failed, so the blocks are now read one by one.
    is_careful: bool,
    unreadable: u32,
    to_rewrite: u32,
}

#[derive(Clone, Copy)]
struct Job {
    group: Position,
    sides: [Side; 2],
    is_judged: bool,
}

pub(super) struct Mender {
    queue: Stack<Position>,
    job: Option<Job>,
    /// Counts blocks that have been rewritten, and groups that the disk kept from being mended.
    pub(super) repaired: u32,
    failures: u64,
}

impl Mender {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            queue: memory.stack(MAX_QUEUED, Position::default())?,
            job: None,
            repaired: 0,
            failures: 0,
        })
    }

    /// A scrub finds those that there is no room for.
    pub(super) fn add(&mut self, group: Position) {
        if self.queue.room() > 0 && !self.queue.contains(&group) {
            self.queue.push(group);
        }
    }

    pub(super) fn is_at(&self, slot: u32) -> bool {
        self.job.is_some_and(|job| job.group.slot == slot)
    }

    pub(super) fn is_due(&self) -> bool {
        self.job.is_none() && !self.queue.is_empty()
    }
}

/// The lowest run of set bits.
fn first_run(mask: u32) -> u32 {
    mask & !mask.wrapping_add(mask & mask.wrapping_neg())
}

impl Journal {
    /// Bad copies of metadata that have been replaced since the store was opened.
    pub(crate) fn repaired(&self) -> u32 {
        self.mender.repaired
    }

    pub(crate) fn count_repairs(&mut self, blocks: u32) {
        // While the second copies are being made, it is no fault that they are missing.
        if self.disk.features.has(Feature::Duplicates) {
            self.mender.repaired = self.mender.repaired.saturating_add(blocks);
        }
    }

    pub(crate) fn is_mending(&self) -> bool {
        self.mender.job.is_some() || !self.mender.queue.is_empty()
    }

    /// True if it has finished with a group.
    pub(super) fn mend(&mut self) -> bool {
        if self.mender.is_due() && self.is_running() {
            let unread = u32::MAX >> (u32::BITS - self.layout().limits.group_blocks);
            let side = Side {
                unread,
                ..Side::default()
            };
            self.mender.job = self.mender.queue.pop().map(|group| Job {
                group,
                sides: [side; 2],
                is_judged: false,
            });
        }
        let Some(mut job) = self.mender.job else {
            return false;
        };
        let result = self.advance_job(&mut job);
        self.mender.failures += u64::from(matches!(result, Err(Stall::Failed(_))));
        self.mender.job = (result == Err(Stall::Retry)).then_some(job);
        self.mender.job.is_none()
    }

    fn advance_job(&mut self, job: &mut Job) -> Step {
        for (copy, side) in job.sides.iter_mut().enumerate() {
            let Some((io, blocks)) = side.io else {
                continue;
            };
            match self.io.take(io) {
                None => continue,
                Some(Ok(())) if job.is_judged => self.count_repairs(blocks.count_ones()),
                Some(Err(_)) if job.is_judged => self.mender.failures += 1,
                Some(Ok(())) => side.unread &= !blocks,
                Some(Err(_)) if side.is_careful => {
                    (side.unread, side.unreadable) =
                        (side.unread & !blocks, side.unreadable | blocks);
                    let block = self.mending_block(copy, blocks.trailing_zeros());
                    self.io.blocks.get_mut(block).fill(0);
                }
                Some(Err(_)) => side.is_careful = true,
            }
            side.io = None;
        }
        until(job.sides.iter().all(|side| side.io.is_none()))?;
        require(self.is_running(), Error::NotStarted)?;
        if !(self.ring.tail..self.disk.checkpoint.ring.head).contains(&job.group) {
            return Ok(());
        }
        if !job.is_judged && job.sides.iter().all(|side| side.unread == 0) {
            self.judge(job);
        }
        for (copy, side) in job.sides.iter_mut().enumerate() {
            let blocks = match side.is_careful {
                _ if job.is_judged => first_run(side.to_rewrite),
                true => side.unread & side.unread.wrapping_neg(),
                false => side.unread,
            };
            let (first, count) = (blocks.trailing_zeros(), u64::from(blocks.count_ones()));
            let Some(start) = self.copy_at(job.group, copy).filter(|_| blocks != 0) else {
                side.unread = 0;
                continue;
            };
            let start = start + u64::from(first) * BLOCK_SECTORS;
            let io = if job.is_judged {
                let from = IoPool::chain(self.mending_block(copy ^ 1, first));
                (self.io).write_fua(Device::Metadata, (start, count * BLOCK_SECTORS), from)
            } else {
                self.io
                    .read_blocks(start, count, self.mending_block(copy, first))
            };
            (side.io, side.to_rewrite) = (Some((io, blocks)), side.to_rewrite & !blocks);
        }
        until(job.sides.iter().all(|side| side.io.is_none()))
    }

    /// Where a copy of a block of the log lies, if the store has that copy.
    pub(super) fn copy_at(&self, position: Position, copy: usize) -> Option<Sector> {
        let start = self.layout().log_sector(position.slot)?;
        self.layout().copies_of(start).nth(copy)
    }

    fn mending_block(&self, copy: usize, index: u32) -> usize {
        self.spare_buffer + copy * self.layout().limits.group_blocks as usize + index as usize
    }

    /// The map block says which pages the group has, and which versions. Without one it is a hole.
    fn judge(&mut self, job: &mut Job) {
        job.is_judged = true;
        let block = |copy, index| self.io.blocks.get(self.mending_block(copy, index));
        let header = |copy, index, kind, position: Position| {
            Header::expect(
                block(copy, index),
                kind,
                self.disk.store,
                position.address(),
            )
        };
        let has_map = [0, 1].map(|copy| header(copy, 0, BlockType::Map, job.group).is_some());
        // A failed write has left one from an earlier try, so this group is a hole too.
        if has_map == [true; 2] && block(0, 0) != block(1, 0) {
            return;
        }
        let map = (0..2).find(|&copy| has_map[copy]);
        let nodes = (0..self.layout().limits.group_pages()).map_while(|index| {
            MapNode::decode(Header::body(block(map?, 0)), index).map(|node| (index, node))
        });
        let pages = nodes.map(|(index, node)| {
            let (position, index) = (page_in(job.group, index), index as u32 + 1);
            [0, 1].map(|copy| {
                header(copy, index, BlockType::Page, position).is_some_and(|it| {
                    it.is_version(
                        block(copy, index),
                        node.page,
                        node.checksum,
                        &self.layout().limits,
                    )
                })
            })
        });
        let mut is_hindered = false;
        for (index, is_sound) in core::iter::once(has_map).chain(pages).enumerate() {
            for (copy, side) in job.sides.iter_mut().enumerate() {
                side.to_rewrite |= u32::from(!is_sound[copy] && is_sound[copy ^ 1]) << index;
                is_hindered |= is_sound == [false; 2] && side.unreadable & (1 << index) != 0;
            }
        }
        self.mender.failures += u64::from(is_hindered);
    }
}

/// Has every group that is in use at its beginning mended.
#[derive(Default)]
pub(crate) struct LogWalk {
    /// The next group, the end, and the count of failures at the beginning.
    range: Option<(Position, Position, u64)>,
}

impl LogWalk {
    /// Takes on the next group, and says how many blocks that has; 0 once all have been mended.
    pub(crate) fn step(&mut self, journal: &mut Journal) -> Step<u64> {
        journal.check_writable()?;
        until(!journal.is_mending())?;
        let (ring, layout) = (journal.disk.checkpoint.ring, &journal.disk.layout);
        let whole = (ring.tail, ring.head, journal.mender.failures);
        let (next, end, _) = self.range.get_or_insert(whole);
        let group = ring.tail.max(*next);
        if group >= *end || !layout.has_twins() {
            return Ok(0);
        }
        *next = ring.after(group, layout);
        journal.mender.add(group);
        Ok(2 * u64::from(layout.limits.group_blocks))
    }

    /// Nothing has kept a block from being mended.
    pub(crate) fn was_thorough(&self, journal: &Journal) -> bool {
        (self.range).is_some_and(|(_, _, failures)| failures == journal.mender.failures)
    }
}
