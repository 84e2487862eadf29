// SPDX-License-Identifier: GPL-2.0

//! The shape of the version tree, and what lookups need to know of each node.
//!
//! A snapshot is a *live leaf*. A node is *retired* if it is no live leaf and at most one of its
//! subtrees holds one: it then tells no two snapshots apart, and the sweep removes it.

use crate::{
    engine::{
        memory::{Allocator, Stack},
        require, Error, Label, Result,
    },
    host::Array,
};

/// What follows for a node from the parents and the live leaves.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    /// Its place in pre-order.
    pub first: u16,
    /// The place after its last descendant's.
    pub end: u16,
    /// How many live leaves are at or below it.
    pub live: u16,
}

impl Span {
    /// The node is `other`, or an ancestor of it.
    #[inline]
    pub fn contains(self, other: Self) -> bool {
        self.first <= other.first && other.first < self.end
    }
}

#[derive(Clone, Copy, Default)]
struct Node {
    used: bool,
    /// It was retired when the sweep under way began.
    marked: bool,
    /// That sweep looks at the lists that have this label.
    swept: bool,
    parent: Option<Label>,
    child: Option<Label>,
    sibling: Option<Label>,
    span: Span,
    /// How many of its subtrees hold a live leaf.
    branches: u16,
    target: Option<Label>,
}

/// The version tree.
pub struct VersionTree {
    nodes: Array<Node>,
    /// No label from here on has been used.
    top: usize,
    order: Stack<Label>,
    retired: usize,
}

impl VersionTree {
    pub(super) fn new(memory: &mut Allocator, labels: usize) -> Result<Self> {
        Ok(Self {
            nodes: memory.filled(labels, Node::default())?,
            top: 0,
            order: memory.stack(labels, Label(0))?,
            retired: 0,
        })
    }

    fn node(&mut self, label: Label) -> &mut Node {
        &mut self.nodes[usize::from(label.0)]
    }

    #[inline]
    fn get(&self, label: Label) -> Option<&Node> {
        let node = self.nodes.get(usize::from(label.0));
        node.filter(|node| node.used)
    }

    /// The nodes in pre-order.
    pub fn labels(&self) -> &[Label] {
        &self.order
    }

    /// The root, unless the tree is empty.
    pub fn root(&self) -> Option<Label> {
        self.order.first().copied()
    }

    /// A node's parent.
    pub fn parent(&self, label: Label) -> Option<Label> {
        self.get(label)?.parent
    }

    /// A node's span; none if the label is not in use.
    #[inline]
    pub fn span(&self, label: Label) -> Option<Span> {
        self.get(label).map(|node| node.span)
    }

    /// The first node at or below this one that is not retired.
    pub fn target(&self, label: Label) -> Option<Label> {
        self.get(label)?.target
    }

    /// How many live leaves there are.
    #[inline]
    pub fn live(&self) -> u16 {
        let span = self.root().and_then(|root| self.span(root));
        span.map_or(0, |span| span.live)
    }

    /// How many nodes are retired.
    pub fn retired(&self) -> usize {
        self.retired
    }

    pub(super) fn unused_labels(&self) -> impl Iterator<Item = Label> + '_ {
        let nodes = (0..).map(Label).zip(self.nodes.iter());
        nodes.filter_map(|(label, node)| (!node.used).then_some(label))
    }

    /// Adds a node or gives it another parent. [`Self::rebuild`] must follow.
    pub(super) fn set_parent(&mut self, label: Label, parent: Option<Label>) -> Result {
        let node = self.nodes.get_mut(usize::from(label.0));
        let node = node.ok_or(Error::DamagedTable)?;
        (node.used, node.parent) = (true, parent);
        self.top = self.top.max(usize::from(label.0) + 1);
        Ok(())
    }

    /// Marks the nodes that are retired now, for the sweep to remove when it is through.
    ///
    /// An entry of an unretired node can have lost its last reader too. Then every live leaf below
    /// the dead one's nearest unretired ancestor has an entry of its own on the way up to there,
    /// so the lists of any one such way include it.
    pub(crate) fn mark_retired(&mut self) {
        for &label in self.order.iter() {
            let node = &mut self.nodes[usize::from(label.0)];
            node.marked = node.target != Some(label);
            node.swept = node.marked;
        }
        for place in 0..self.order.len() {
            let label = self.order[place];
            let has_marked_child = self.children(label).any(|child| self.is_marked(child));
            let mut way = Some(label).filter(|_| has_marked_child && !self.is_marked(label));
            while let Some(child) = way.and_then(|label| self.least_live_child(label)) {
                self.node(child).swept = true;
                way = Some(child);
            }
        }
    }

    fn children(&self, label: Label) -> impl Iterator<Item = Label> + '_ {
        let sibling = |child: &Label| self.nodes[usize::from(child.0)].sibling;
        core::iter::successors(self.get(label).and_then(|node| node.child), sibling)
    }

    fn least_live_child(&self, label: Label) -> Option<Label> {
        let live = |child: &Label| self.span(*child).map_or(0, |span| span.live);
        self.children(label)
            .filter(|child| live(child) > 0)
            .min_by_key(live)
    }

    fn is_marked(&self, label: Label) -> bool {
        self.get(label).is_some_and(|node| node.marked)
    }

    /// The sweep under way must look at every list with this label.
    pub(crate) fn is_swept(&self, label: Label) -> bool {
        self.get(label).is_some_and(|node| node.swept)
    }

    /// The first marked node with a label from this one on.
    pub(crate) fn marked_from(&self, first: Label) -> Option<Label> {
        (first.0..self.top as u16)
            .map(Label)
            .find(|&label| self.is_marked(label))
    }

    /// The leaf, if there is one, inherits the entries with this label.
    pub(crate) fn inherits(&self, leaf: Option<Label>, label: Label) -> bool {
        let spans = self.span(label).zip(leaf.and_then(|leaf| self.span(leaf)));
        spans.is_some_and(|(node, leaf)| node.contains(leaf))
    }

    /// The last marked node before the place `before` in pre-order: its place, its label and its
    /// child. Its marked descendants are gone by then, which leaves it one child at most.
    pub(super) fn last_marked(&self, before: usize) -> Option<(usize, Label, Option<Label>)> {
        let places = self.order.iter().enumerate().take(before);
        places.rev().find_map(|(place, &label)| {
            self.is_marked(label).then_some(())?;
            let child = self.children(label).find_map(|child| self.survivor(child));
            Some((place, label, child))
        })
    }

    /// The node itself, or if it was removed since the last rebuild, the one that took its place.
    fn survivor(&self, label: Label) -> Option<Label> {
        let node = &self.nodes[usize::from(label.0)];
        node.used.then_some(label).or(node.target)
    }

    /// Removes a node; `child` takes its place. [`Self::rebuild`] must follow the last removal.
    pub(super) fn remove(&mut self, label: Label, child: Option<Label>) {
        let node = self.node(label);
        (node.used, node.marked, node.swept, node.target) = (false, false, false, child);
        let parent = node.parent;
        if let Some(child) = child {
            self.node(child).parent = parent;
        }
    }

    /// Works everything out afresh from the parents and these live leaves.
    pub(super) fn rebuild(&mut self, leaves: impl Iterator<Item = Label>) -> Result {
        let (root, count) = self.link_children()?;
        self.order.clear();
        let mut next = root;
        while let Some(label) = next {
            let first = self.order.len() as u16;
            self.order.push(label);
            self.node(label).span = Span {
                first,
                end: first + 1,
                live: 0,
            };
            next = self.after(label);
        }
        // A cycle hangs from no root.
        require(self.order.len() == count, Error::DamagedTable)?;

        for leaf in leaves {
            self.get(leaf)
                .filter(|node| node.child.is_none() && node.span.live == 0)
                .ok_or(Error::DamagedTable)?;
            let node = self.node(leaf);
            (node.span.live, node.target) = (1, Some(leaf));
        }
        self.retired = 0;
        for place in (0..count).rev() {
            let label = self.order[place];
            let node = self.node(label);
            if node.branches > 1 {
                node.target = Some(label);
            }
            let Node {
                span,
                target,
                parent,
                ..
            } = *node;
            self.retired += usize::from(target != Some(label));
            if let Some(parent) = parent.map(|parent| self.node(parent)) {
                parent.span.end = parent.span.end.max(span.end);
                parent.span.live += span.live;
                parent.branches += u16::from(span.live > 0);
                parent.target = parent.target.or(target);
            }
        }
        Ok(())
    }

    /// Returns the root and the number of nodes.
    fn link_children(&mut self) -> Result<(Option<Label>, usize)> {
        for node in &mut self.nodes[..self.top] {
            (node.child, node.sibling, node.branches, node.target) = (None, None, 0, None);
        }
        let (mut root, mut count) = (None, 0);
        for label in (0..self.top as u16).map(Label) {
            let Some(&Node { parent, .. }) = self.get(label) else {
                continue;
            };
            count += 1;
            match parent {
                None if root.is_none() => root = Some(label),
                Some(parent) if self.get(parent).is_some() => {
                    self.node(label).sibling = self.node(parent).child.replace(label);
                }
                _ => return Err(Error::DamagedTable),
            }
        }
        Ok((root, count))
    }

    /// The node after this one in pre-order.
    fn after(&self, label: Label) -> Option<Label> {
        let node = self.get(label)?;
        let mut ancestors = core::iter::successors(Some(node), |node| self.get(node.parent?));
        node.child
            .or_else(|| ancestors.find_map(|node| node.sibling))
    }
}
