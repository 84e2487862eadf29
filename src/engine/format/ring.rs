// SPDX-License-Identifier: GPL-2.0

//! Positions in the circular log, and the part of it that is in use.

use super::Layout;

/// A block of the log at one time: no two writes that count have the same position.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub struct Position {
    pub lap: u32,
    pub slot: u32,
}

impl Position {
    /// The position as a block header's address.
    pub fn address(self) -> u64 {
        (u64::from(self.lap) << 32) | u64::from(self.slot)
    }

    /// The start of its group, where the map block is.
    pub fn group(self, layout: &Layout) -> Self {
        let slot = self.slot - self.slot % layout.limits.group_blocks;
        Self { slot, ..self }
    }

    /// The position that an address stands for.
    pub fn from_address(address: u64) -> Self {
        Self {
            lap: (address >> 32) as u32,
            slot: address as u32,
        }
    }
}

/// The used part of the circular log. A log that grows gets longer from the head's lap on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ring {
    /// The oldest group that may hold a current page.
    pub tail: Position,
    /// Where the next group goes.
    pub head: Position,
    /// How long the lap before the head's was.
    pub last_lap: u32,
}

impl Ring {
    /// The position of whatever was last written to `slot`.
    pub fn position_of(&self, slot: u32) -> Position {
        let lap = self.head.lap.wrapping_sub((slot >= self.head.slot).into());
        Position { lap, slot }
    }

    /// The position is in use, and is not that of a map block.
    pub fn has_page_at(&self, position: Position, layout: &Layout) -> bool {
        (self.tail..self.head).contains(&position) && position.group(layout) != position
    }

    /// The group after the one at `group`, which lies behind the head.
    pub fn after(&self, group: Position, layout: &Layout) -> Position {
        let slot = group.slot + layout.limits.group_blocks;
        if group.lap < self.head.lap && slot >= self.last_lap {
            Position {
                lap: group.lap + 1,
                slot: 0,
            }
        } else {
            Position { slot, ..group }
        }
    }

    /// Moves the head past one group.
    pub fn advance_head(&mut self, layout: &Layout) {
        self.head.slot += layout.limits.group_blocks;
        if self.head.slot >= layout.log_blocks() {
            self.last_lap = self.head.slot;
            self.head = Position {
                lap: self.head.lap + 1,
                slot: 0,
            };
        }
    }

    /// The blocks that head and tail share at present.
    pub(crate) fn blocks(&self, layout: &Layout) -> u32 {
        if self.tail.lap == self.head.lap {
            layout.log_blocks()
        } else {
            self.last_lap
        }
    }

    /// The blocks that the head can pass before it meets `tail`.
    pub fn room_before(&self, tail: Position, layout: &Layout) -> u64 {
        let lap = if tail.lap == self.head.lap {
            layout.log_blocks()
        } else {
            0
        };
        u64::from(lap + tail.slot).saturating_sub(self.head.slot.into())
    }

    pub(super) fn is_sound(&self, layout: &Layout) -> bool {
        let Self {
            tail,
            head,
            last_lap,
        } = *self;
        let ordered = match head.lap.checked_sub(tail.lap) {
            Some(0) => tail.slot <= head.slot,
            Some(1) => (head.slot..last_lap).contains(&tail.slot),
            _ => false,
        };
        ordered
            && head.lap < 1 << 30
            && head.slot < layout.log_blocks()
            && last_lap <= layout.log_blocks()
            && (tail.slot | head.slot | last_lap) % layout.limits.group_blocks == 0
    }
}
