// SPDX-License-Identifier: GPL-2.0

//! Writes a new checkpoint from nothing: trees from records in order, and the log from pages.

use anyhow::{ensure, Result};
use vpsnap_engine::engine::{
    btree::{Tree, NODE_HEADER_SIZE},
    format::{BlockType, Header, Position, Superblock, TreeId},
    journal::MapNode,
    Block, PageNo, BLOCK_SIZE,
};

use super::Writable;
use crate::text::size;

/// Groups that fail to write are left as holes, up to this many.
const MAX_HOLES: u32 = 16;

/// The part of the log that may be written is too short.
#[derive(Debug, thiserror::Error)]
#[error("the log has too little free room for new metadata; enlarge the device, or copy it to a larger \
     one, and try that")]
pub struct NoRoom;

/// Appends pages numbered from 1 at the head of a superblock's log.
pub struct LogWriter<'a> {
    /// None in a dry run.
    medium: Option<&'a dyn Writable>,
    pub superblock: Superblock,
    /// The blocks that may still be written.
    room: u64,
    holes: u32,
    /// The contents of the next group's pages.
    pending: Vec<Vec<u8>>,
    newest: Newest,
}

/// The root of the page map, and its slot.
type Newest = Option<(MapNode, u32)>;

impl<'a> LogWriter<'a> {
    pub fn new(medium: Option<&'a dyn Writable>, superblock: Superblock, room: u64) -> Self {
        Self {
            medium,
            superblock,
            room,
            holes: 0,
            pending: Vec::new(),
            newest: None,
        }
    }

    fn append(&mut self, contents: Vec<u8>) -> Result<PageNo> {
        let (layout, summary) = (
            self.superblock.layout,
            &mut self.superblock.checkpoint.summary,
        );
        ensure!(summary.pages < layout.log_blocks() / 2, NoRoom);
        summary.pages += 1;
        let page = PageNo(summary.pages);
        self.pending.push(contents);
        if self.pending.len() as u32 == layout.limits.group_blocks - 1 {
            self.write_group()?;
        }
        Ok(page)
    }

    /// Gives the superblock that makes the pages current.
    pub fn finish(mut self) -> Result<Superblock> {
        self.write_group()?;
        self.superblock.checkpoint.root = self.newest.map_or(0, |(_, slot)| slot);
        Ok(self.superblock)
    }

    fn write_group(&mut self) -> Result<()> {
        let layout = self.superblock.layout;
        while !self.pending.is_empty() {
            let group = self.superblock.checkpoint.ring.head;
            let left = self.room.checked_sub(layout.limits.group_blocks.into());
            let (left, start) = left.zip(layout.log_sector(group.slot)).ok_or(NoRoom)?;
            self.room = left;
            self.superblock.checkpoint.ring.advance_head(&layout);

            let (blocks, newest) = self.encode_group(group);
            let write = |medium: &dyn Writable| {
                let mut copies = layout.copies_of(start);
                copies.try_for_each(|at| medium.write(blocks.as_flattened(), size::bytes(at.0)))
            };
            match self.medium.map_or(Ok(()), write) {
                Ok(()) => (self.pending, self.newest) = (Vec::new(), newest),
                Err(_) if self.holes < MAX_HOLES => self.holes += 1,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn encode_group(&self, group: Position) -> (Vec<Block>, Newest) {
        let checkpoint = &self.superblock.checkpoint;
        let seal = |kind, number, slot, body: &[u8]| {
            let mut block = [0; BLOCK_SIZE];
            Header::resize(&mut block, body.len()).copy_from_slice(body);
            let header = Header {
                kind,
                number,
                store: self.superblock.store,
                address: Position { slot, ..group }.address(),
                sequence: checkpoint.generation,
            };
            header.seal(&mut block);
            block
        };
        let mut nodes = vec![0; self.pending.len() * MapNode::SIZE];
        let (mut blocks, mut newest) = (vec![[0; BLOCK_SIZE]], self.newest);
        let contents = self.pending.iter().zip(nodes.chunks_mut(MapNode::SIZE));
        for (slot, (contents, encoded)) in (group.slot + 1..).zip(contents) {
            let mut node = node_after(newest);
            let block = seal(BlockType::Page, node.page.0, slot, contents);
            node.checksum = Header::checksum(&block);
            node.encode(encoded);
            blocks.push(block);
            newest = Some((node, slot));
        }
        blocks[0] = seal(BlockType::Map, 0, group.slot, &nodes);
        (blocks, newest)
    }
}

/// The node of the next page. Numbers rise, so nothing lies on its side of where the two part.
fn node_after(newest: Newest) -> MapNode {
    let mut node = MapNode {
        page: PageNo(newest.map_or(0, |(before, _)| before.page.0) + 1),
        ..MapNode::default()
    };
    if let Some((before, slot)) = newest {
        let bit = before.parting_bit(node.page);
        node.alt[..bit].copy_from_slice(&before.alt[..bit]);
        node.alt[bit] = slot;
    }
    node
}

/// The records of one level that are in no page yet.
struct Level {
    stride: usize,
    records: Vec<u8>,
    has_pages: bool,
}

/// Builds a tree from its leaves up. Pages are full, but the last two of a level share evenly.
pub struct TreeBuilder<const N: usize> {
    tree: TreeId,
    levels: Vec<Level>,
}

impl<const N: usize> TreeBuilder<N> {
    pub fn new(tree: Tree<N>) -> Self {
        Self {
            tree: tree.0,
            levels: Vec::new(),
        }
    }

    /// Adds a record whose key is greater than all before.
    pub fn push(&mut self, log: &mut LogWriter, key: u64, value: [u8; N]) -> Result<()> {
        self.push_at(log, 0, key, &value)
    }

    fn push_at(&mut self, log: &mut LogWriter, level: usize, key: u64, value: &[u8]) -> Result<()> {
        if level == self.levels.len() {
            self.levels.push(Level {
                stride: size_of_val(&key) + value.len(),
                records: Vec::new(),
                has_pages: false,
            });
        }
        let records = &mut self.levels[level].records;
        records.extend_from_slice(&key.to_le_bytes());
        records.extend_from_slice(value);
        match self.fill(log, level) {
            (waiting, capacity) if waiting == 2 * capacity => self.cut(log, level, capacity),
            _ => Ok(()),
        }
    }

    /// How many records wait at a level, and how many a page of it holds.
    fn fill(&self, log: &LogWriter, level: usize) -> (usize, usize) {
        let room = usize::from(log.superblock.layout.limits.page_bytes) - NODE_HEADER_SIZE;
        let Level {
            stride, records, ..
        } = &self.levels[level];
        (records.len() / stride, room / stride)
    }

    fn write(&mut self, log: &mut LogWriter, level: usize, count: usize) -> Result<PageNo> {
        let Level {
            stride, records, ..
        } = &mut self.levels[level];
        let mut contents = vec![self.tree as u8, level as u8];
        contents.extend(records.drain(..count * *stride));
        log.append(contents)
    }

    /// Makes a page of the first records of a level, and names it in the level above.
    fn cut(&mut self, log: &mut LogWriter, level: usize, count: usize) -> Result<()> {
        let waiting = &mut self.levels[level];
        // The first page of a level takes in every key below its own.
        let key = match std::mem::replace(&mut waiting.has_pages, true) {
            true => waiting
                .records
                .first_chunk()
                .copied()
                .map_or(0, u64::from_le_bytes),
            false => 0,
        };
        let page = self.write(log, level, count)?;
        self.push_at(log, level + 1, key, &page.0.to_le_bytes())
    }

    /// Writes the rest, and notes the root in the summary.
    pub fn finish(mut self, log: &mut LogWriter) -> Result<()> {
        let mut level = 0;
        while level < self.levels.len() {
            let (mut waiting, capacity) = self.fill(log, level);
            if waiting > capacity {
                self.cut(log, level, waiting / 2)?;
                waiting = waiting.div_ceil(2);
            }
            if self.levels[level].has_pages {
                self.cut(log, level, waiting)?;
            } else {
                let root = self.write(log, level, waiting)?;
                log.superblock.checkpoint.summary.roots[self.tree as usize] = Some(root);
            }
            level += 1;
        }
        Ok(())
    }
}
