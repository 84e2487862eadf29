// SPDX-License-Identifier: GPL-2.0

//! Room in the log, and collection at its tail.
//!
//! The collector marks the current pages of the oldest groups as changed; the next checkpoint
//! appends them and moves the tail past those groups. That takes no more groups than it frees, and
//! at most half the log is current, so collection always gets somewhere.

use super::{
    cache::{Frame, Key, Wanted},
    checkpoint::page_in,
    health::Activity,
    map::MapNode,
    Journal,
};
use crate::engine::{
    format::Position,
    require,
    stall::{Stall, Step},
    Error, PageNo,
};

/// Groups that the log keeps free for writes that fail.
const GROUPS_FOR_FAILURES: u64 = 4;
const GROUPS_PER_TURN: usize = 8;
const LOOKUPS_PER_TURN: usize = 256;

pub(super) struct Collector {
    /// The groups from the tail up to here hold no page that the next checkpoint needs.
    pub(super) cursor: Position,
    /// It is waiting for reads, after which a checkpoint will free more.
    pub(super) is_busy: bool,
    /// The next page to look up while proving that an unreadable group is a hole.
    audited: Option<u32>,
}

impl Collector {
    pub(super) fn new(tail: Position) -> Self {
        Self {
            cursor: tail,
            is_busy: false,
            audited: None,
        }
    }
}

impl Journal {
    fn room_for_failures(&self) -> u64 {
        GROUPS_FOR_FAILURES * u64::from(self.layout().limits.group_blocks)
    }

    /// The blocks between the log's head and its durable tail.
    pub(super) fn log_room(&self) -> u64 {
        self.ring.room_before(self.ring.tail, self.layout())
    }

    /// The log blocks that transactions leave to the collector and to failures.
    pub(super) fn spare_log(&self) -> u64 {
        let limits = &self.layout().limits;
        limits.blocks_for(limits.transaction_pages()) + self.room_for_failures()
    }

    /// How many pages may be dirty if the log is to have `spare` blocks left after writing them.
    pub(super) fn pages_allowed(&self, spare: fn(&Self) -> u64) -> usize {
        let limits = &self.layout().limits;
        let spoken_for = self.blocks_promised() + spare(self);
        let groups = self.log_room().saturating_sub(spoken_for) / u64::from(limits.group_blocks);
        self.dirty_limit.min(groups as usize * limits.group_pages())
    }

    /// The log has grown, but the tail must finish its lap before the new part can be used.
    pub(crate) fn is_growing(&self) -> bool {
        self.ring.blocks(self.layout()) < self.layout().log_blocks()
    }

    fn should_collect(&self) -> bool {
        let (layout, cursor) = (self.layout(), self.collector.cursor);
        let enough = self.spare_log() + layout.limits.blocks_for(self.dirty_limit);
        let wanted = enough.max((self.ring.blocks(layout) / 3).into()) + self.blocks_promised();
        let spoken_for = layout.limits.blocks_for(self.cache.dirty.len());
        cursor < self.disk.checkpoint.ring.head
            && (self.ring.room_before(cursor, layout) < wanted + spoken_for
                || (self.is_growing() && cursor.lap < self.ring.head.lap))
    }

    /// A transaction waits for room that nothing under way will make.
    pub(super) fn collector_is_needed(&self) -> bool {
        self.short_of_room
            && self.is_at_rest()
            && self.is_running()
            && !self.health.is_resting(Activity::Collection)
            && self.should_collect()
    }

    pub(super) fn collect(&mut self) -> Step {
        let result = self.collect_groups();
        self.collector.is_busy = matches!(result, Err(Stall::Frame(_) | Stall::Yield));
        if self.is_growing() && self.collector.cursor.lap > self.ring.tail.lap {
            self.short_of_room |= self.checkpoint.is_idle();
        }
        result
    }

    fn collect_groups(&mut self) -> Step {
        for _ in 0..GROUPS_PER_TURN {
            if !self.should_collect() {
                return Ok(());
            }
            let group = self.collector.cursor;
            match self.collector.audited {
                None => self
                    .collect_group(group)
                    .inspect_err(|&stall| self.read_ahead(stall, Self::look_into_next_groups))?,
                Some(page) => self.audit(group, page)?,
            }
            self.collector.cursor = self.ring.after(group, self.layout());
            self.health.succeeded(Activity::Collection);
        }
        Err(Stall::Yield)
    }

    fn collect_group(&mut self, group: Position) -> Step {
        let mut waiting = Ok(());
        for index in 0..self.layout().limits.group_pages() {
            let node = match self.map_block(group) {
                Ok(body) => MapNode::decode(body, index),
                Err(Stall::Failed(_)) => return self.audit(group, 1),
                Err(stall) => return Err(stall),
            };
            let Some(node) = node else { break };
            match self.keep_if_within(node.page, page_in(group, index)..page_in(group, index + 1)) {
                // Go on, so that the group's pages are read side by side.
                Err(stall @ Stall::Frame(_)) => waiting = Err(stall),
                other => other?,
            }
        }
        waiting
    }

    fn look_into_next_groups(&mut self) {
        let mut group = self.collector.cursor;
        for _ in 0..GROUPS_PER_TURN {
            group = self.ring.after(group, self.layout());
            if group >= self.disk.checkpoint.ring.head {
                return;
            }
            for index in 0..self.layout().limits.group_pages() {
                let body = self.map_block(group).ok();
                let Some(node) = body.and_then(|body| MapNode::decode(body, index)) else {
                    break;
                };
                let is_here = |it: Wanted| it.position == page_in(group, index);
                if self
                    .locate(node.page)
                    .is_ok_and(|it| it.is_some_and(is_here))
                {
                    let _ = self.frame_of(node.page);
                }
            }
        }
    }

    /// A group without a sound map block is either a hole that a failed write left, or damage.
    /// It is a hole if every page can be found without it.
    fn audit(&mut self, group: Position, first: u32) -> Step {
        let whole_group = group..page_in(group, self.layout().limits.group_pages());
        for page in (first..).take(LOOKUPS_PER_TURN) {
            if page > self.disk.checkpoint.summary.pages {
                self.collector.audited = None;
                return Ok(());
            }
            self.collector.audited = Some(page);
            self.keep_if_within(PageNo(page), whole_group.clone())?;
        }
        Err(Stall::Yield)
    }

    /// Sees to it that a checkpoint rewrites the page, if its current version lies in `positions`.
    fn keep_if_within(&mut self, page: PageNo, positions: core::ops::Range<Position>) -> Step {
        let cached = self.cache.index.find(Key::Page(page).raw());
        if let Some(Frame::Dirty | Frame::Frozen) = cached.map(|frame| self.cache.frames[frame]) {
            return Ok(());
        }
        let found = self.locate(page)?;
        if !found.is_some_and(|found| positions.contains(&found.position)) {
            return Ok(());
        }
        // With nothing else to write, even the room kept for failures is better used than kept.
        let mut allowed = self.pages_allowed(Self::room_for_failures);
        if self.checkpoint.is_idle() && allowed == 0 {
            allowed = self.pages_allowed(|_| 0);
            let will_free_some = self.collector.cursor != self.ring.tail;
            require(allowed > 0 || will_free_some, Error::MetadataIo)?;
        }
        if self.dirty_frame_of(page, allowed)?.is_none() {
            self.short_of_room = true;
            return Err(Stall::Retry);
        }
        Ok(())
    }
}
