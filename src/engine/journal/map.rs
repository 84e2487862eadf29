// SPDX-License-Identifier: GPL-2.0

//! The page map: from a page's number to its place in the log, after Daniel Beer's Dhara.
//!
//! Each page in the log has a node. Its alt-pointer `k` is the slot of the newest older page whose
//! number first differs at bit `k`, counted from the top. The nodes so form a radix tree that is
//! rooted at the newest page and never changes in place. A walk meets only current nodes.

use super::{
    cache::{Key, Wanted},
    index::Index,
    Journal,
};
use crate::{
    engine::{
        format::{Header, Position, Reader, Writer},
        memory::Allocator,
        require,
        stall::Step,
        Error, PageNo, Result,
    },
    host::Array,
};

/// Bits in a page number.
pub const PAGE_BITS: usize = 28;

/// A page's node. The nodes of a group's pages are in its first block, in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MapNode {
    /// The page's number.
    pub page: PageNo,
    /// The checksum of the page's block, so that no other version passes for it.
    pub checksum: u32,
    /// The alt-pointers; 0 for none.
    pub alt: [u32; PAGE_BITS],
}

impl MapNode {
    /// Bytes in an encoded node.
    pub const SIZE: usize = 8 + 4 * PAGE_BITS;

    /// The node at `index` in the body of a map block.
    pub fn decode(body: &[u8], index: usize) -> Option<Self> {
        let mut fields = Reader::new(body.get(index * Self::SIZE..)?);
        let mut node = Self {
            page: PageNo(fields.u32().filter(|page| page >> PAGE_BITS == 0)?),
            checksum: fields.u32()?,
            alt: [0; PAGE_BITS],
        };
        for alt in &mut node.alt {
            *alt = fields.u32()?;
        }
        Some(node)
    }

    /// Writes the node at the start of `out`.
    pub fn encode(&self, out: &mut [u8]) {
        let mut out = Writer::new(out);
        out.u32(self.page.0).u32(self.checksum);
        for &alt in &self.alt {
            out.u32(alt);
        }
    }

    /// The bit at which `page` first differs from this node's; [`PAGE_BITS`] if it is the same.
    pub fn parting_bit(&self, page: PageNo) -> usize {
        ((self.page.0 ^ page.0) << (32 - PAGE_BITS))
            .leading_zeros()
            .min(PAGE_BITS as u32) as usize
    }
}

/// Nodes are cached one by one: most of a map block's soon go stale.
pub(super) struct NodeCache {
    pub(super) index: Index,
    nodes: Array<MapNode>,
}

impl NodeCache {
    pub(super) const SLOT_SIZE: usize = size_of::<MapNode>() + Index::SLOT_SIZE;

    pub(super) fn new(memory: &mut Allocator, nodes: usize) -> Result<Self> {
        Ok(Self {
            index: Index::new(memory, nodes)?,
            nodes: memory.filled(nodes, MapNode::default())?,
        })
    }

    pub(super) fn insert(&mut self, position: Position, node: &MapNode) -> usize {
        let at = self.index.victim(|_| true).unwrap_or_default();
        self.index.assign(at, position.address());
        self.nodes[at] = *node;
        at
    }
}

/// Where the durable checkpoint has some pages, by their number. At a twelfth of a node's size, it
/// spares most lookups the walk.
pub(super) struct Shortcuts(Array<Shortcut>);

#[derive(Clone, Copy, Default)]
struct Shortcut {
    page: PageNo,
    slot: u32,
    checksum: u32,
}

impl Shortcuts {
    pub(super) const SLOT_SIZE: usize = size_of::<Shortcut>();

    pub(super) fn new(memory: &mut Allocator, pages: usize) -> Result<Self> {
        memory.filled(pages.max(1), Shortcut::default()).map(Self)
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    fn of(&mut self, page: PageNo) -> &mut Shortcut {
        let index = page.0 as usize % self.0.len();
        &mut self.0[index]
    }

    pub(super) fn set(&mut self, page: PageNo, slot: u32, checksum: u32) {
        *self.of(page) = Shortcut {
            page,
            slot,
            checksum,
        };
    }
}

impl Journal {
    /// The body of a group's map block.
    pub(super) fn map_block(&mut self, group: Position) -> Step<&[u8]> {
        let key = Key::Map(group);
        match self.cache.find(key)? {
            Some(frame) => Ok(Header::body(self.io.blocks.get(frame))),
            None => Err(self.fetch(Wanted {
                key,
                position: group,
                checksum: 0,
            })),
        }
    }

    fn node(&mut self, slot: u32) -> Step<&MapNode> {
        let position = self.ring.position_of(slot);
        if let Some(at) = self.nodes.index.find(position.address()) {
            return Ok(&self.nodes.nodes[at]);
        }
        let is_page = self.ring.has_page_at(position, self.layout());
        require(is_page, Error::DamagedMap)?;
        let group = position.group(self.layout());
        let index = slot - group.slot;
        let node = MapNode::decode(self.map_block(group)?, index as usize - 1);
        let at = self.nodes.insert(position, &node.ok_or(Error::DamagedMap)?);
        Ok(&self.nodes.nodes[at])
    }

    /// Walks from `slot` to the node of `page`. `visit` gets each node's slot, and the bits from
    /// where the walk met it to where it parts from it.
    fn walk(
        &mut self,
        mut slot: u32,
        page: PageNo,
        mut visit: impl FnMut(u32, &MapNode, core::ops::Range<usize>),
    ) -> Step<Option<Wanted>> {
        let (mut depth, is_durable) = (0, slot == self.disk.checkpoint.root);
        while slot != 0 {
            let node = self.node(slot)?;
            let bit = node.parting_bit(page);
            require(bit >= depth, Error::DamagedMap)?;
            visit(slot, node, depth..bit);
            let (met, checksum, next) = (node.page, node.checksum, node.alt.get(bit).copied());
            if is_durable {
                self.shortcuts.set(met, slot, checksum);
            }
            let Some(next) = next else {
                return Ok(Some(self.version_at(page, slot, checksum)));
            };
            (slot, depth) = (next, bit + 1);
        }
        Ok(None)
    }

    fn version_at(&self, page: PageNo, slot: u32, checksum: u32) -> Wanted {
        Wanted {
            key: Key::Page(page),
            position: self.ring.position_of(slot),
            checksum,
        }
    }

    /// Where the durable checkpoint has a page. Any newer version is in the cache.
    pub(super) fn locate(&mut self, page: PageNo) -> Step<Option<Wanted>> {
        match *self.shortcuts.of(page) {
            it if it.page == page && it.slot != 0 => {
                Ok(Some(self.version_at(page, it.slot, it.checksum)))
            }
            _ => self.walk(self.disk.checkpoint.root, page, |_, _, _| {}),
        }
    }

    /// The alt-pointers for a new version of `page` that is appended after `root`.
    pub(super) fn alt_pointers(&mut self, root: u32, page: PageNo) -> Step<[u32; PAGE_BITS]> {
        let mut alt = [0; PAGE_BITS];
        self.walk(root, page, |slot, node, shared| {
            if let Some(parting) = alt.get_mut(shared.end) {
                *parting = slot;
            }
            alt[shared.clone()].copy_from_slice(&node.alt[shared]);
        })?;
        Ok(alt)
    }
}
