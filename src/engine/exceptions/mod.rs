// SPDX-License-Identifier: GPL-2.0

//! Exception lists: for each range of chunks, the versions that differ from the origin device.
//!
//! These are Daniel Phillips' versioned pointers. A leaf reads the entry labelled with itself or
//! its nearest ancestor, or else the origin. An entry's *readers* are the live leaves that read it.

mod change;
mod index;
mod record;

pub(crate) use change::{Editor, MAX_SHARED_CHUNKS};
pub use index::{Stretch, INDEX, LOST};
pub use record::{Place, Record, EXCEPTIONS};

use super::{
    journal::Journal,
    memory::{Allocator, Stack},
    require,
    stall::Step,
    versions::{Span, VersionTree},
    Chunk, Error, Label, Result, MAX_CHUNKS,
};

const OUTERMOST: u16 = u16::MAX;

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub(crate) label: Label,
    /// The place of the list's first chunk.
    pub(crate) place: Place,
    span: Span,
    /// The index of the entry that this one is directly nested in.
    outer: u16,
    pub(crate) readers: u16,
    /// See [`List::weigh`].
    pub(crate) weight: u64,
}

impl Entry {
    #[inline(always)]
    fn new(label: Label, place: Place, span: Span) -> Self {
        Self {
            label,
            place,
            span,
            outer: OUTERMOST,
            readers: 0,
            weight: 0,
        }
    }
}

/// One list in memory, or a gap between lists.
pub(crate) struct List {
    pub(crate) start: Chunk,
    pub(crate) end: Chunk,
    pub(crate) entries: Stack<Entry>,
    /// No other list has a chunk from here up to `start`.
    clear_from: Chunk,
    /// After a change: whether another list may touch its start, and its end.
    pub(crate) may_touch: [bool; 2],
}

impl List {
    pub(crate) fn new(memory: &mut Allocator, leaves: usize) -> Result<Self> {
        let filler = Entry::new(Label(0), Place::Lost, Span::default());
        Ok(Self {
            start: Chunk(0),
            end: Chunk(0),
            clear_from: Chunk(0),
            may_touch: [true; 2],
            // Readerless entries are dropped before one is added, so each has its own reader.
            // Only a repair adds one more.
            entries: memory.stack(leaves + 1, filler)?,
        })
    }

    pub(crate) fn chunks(&self) -> u64 {
        self.end - self.start
    }

    /// All that is known to be like its chunks, which for a gap reaches further back.
    #[inline]
    pub(crate) fn extent(&self) -> super::Span {
        super::Span::new(self.clear_from, self.end - self.clear_from)
    }

    #[inline]
    pub(crate) fn become_gap(&mut self, start: Chunk, end: Chunk) {
        self.entries.clear();
        (self.clear_from, self.start, self.end) = (Chunk(0), start, end);
    }

    /// The list's range, as the index has it for an entry with this label.
    fn stretch(&self, label: Label) -> Stretch {
        let (start, end) = (self.start, self.end);
        Stretch { label, start, end }
    }

    /// Loads the list that covers `at`, by falling label. A gap starts at `at`, and may end early.
    pub(crate) fn load(&mut self, journal: &mut Journal, tree: &VersionTree, at: Chunk) -> Step {
        self.become_gap(at, Chunk(MAX_CHUNKS));
        let mut below = Record::key(at, Label(u16::MAX)) + 1;
        let mut next_list = None;
        while let Some(leaf) = EXCEPTIONS.leaf(journal, below - 1)? {
            if self.entries.is_empty() {
                // A branch's key outlives its record, and may lie inside a range merged since.
                let later = |key: Option<u64>| key.map(Record::start_of).filter(|&it| it > at);
                next_list = later(leaf.node.key(leaf.count)).or(next_list);
                self.end = next_list.or(later(leaf.high)).unwrap_or(self.end);
            }
            for index in (0..leaf.count).rev() {
                let (key, value) = leaf.node.record(index).ok_or(Error::DamagedList)?;
                require(key < below, Error::DamagedList)?;
                below = key;
                if !self.add(tree, at, next_list, Record::decode(key, value)?)? {
                    return Ok(());
                }
            }
            below = below.min(leaf.low);
            if below == 0
                || (!self.entries.is_empty() && below <= Record::key(self.start, Label(0)))
            {
                break;
            }
        }
        Ok(())
    }

    /// Takes in a record, unless it belongs to an earlier list.
    #[inline]
    fn add(
        &mut self,
        tree: &VersionTree,
        at: Chunk,
        next_list: Option<Chunk>,
        record: Record,
    ) -> Result<bool> {
        let end = record.start + record.chunks;
        if self.entries.is_empty() {
            if end <= at {
                self.clear_from = end;
                return Ok(false);
            }
            require(next_list.is_none_or(|next| end <= next), Error::DamagedList)?;
            (self.clear_from, self.start, self.end) = (record.start, record.start, end);
        } else if record.start != self.start {
            return Ok(false);
        }
        let fits = end == self.end && self.entries.room() > 0;
        require(fits, Error::DamagedList)?;
        let span = tree.span(record.label).ok_or(Error::DamagedList)?;
        let entry = Entry::new(record.label, record.place, span);
        self.entries.push(entry);
        Ok(true)
    }

    /// The entry that a leaf reads.
    #[inline]
    pub(crate) fn lookup(&self, tree: &VersionTree, leaf: Label) -> Option<&Entry> {
        let leaf = tree.span(leaf)?;
        let inherited = self.entries.iter().filter(|it| it.span.contains(leaf));
        inherited.max_by_key(|entry| entry.span.first)
    }

    pub(crate) fn labelled(&self, label: Label) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.label == label)
    }

    /// Where an entry has the chunk `at`, checked to lie in the data area.
    #[inline(always)]
    pub(crate) fn place_at(&self, journal: &Journal, entry: &Entry, at: Chunk) -> Result<Place> {
        let run = entry.place.run(self.chunks());
        let is_sound = run.is_none_or(|run| journal.layout().holds(run));
        require(is_sound, Error::DamagedList)?;
        Ok(entry.place.skip(at - self.start))
    }

    /// Whether any live leaf reads the origin here.
    #[inline]
    pub(crate) fn origin_has_readers(&mut self, tree: &VersionTree) -> bool {
        let live = tree.live();
        // The newest copy usually covers every snapshot, and comes first.
        !self.entries.iter().any(|entry| entry.span.live == live) && self.count_readers(tree) > 0
    }

    /// Puts the entries in pre-order and counts their readers. Returns those of the origin.
    pub(crate) fn count_readers(&mut self, tree: &VersionTree) -> u16 {
        let entries = &mut self.entries[..];
        sort_by_key(entries, |entry| entry.span.first);
        let (mut origin, mut outer) = (tree.live(), OUTERMOST);
        for index in 0..entries.len() {
            let span = entries[index].span;
            let is_beside = |entry: &&Entry| !entry.span.contains(span);
            while let Some(entry) = entries.get(usize::from(outer)).filter(is_beside) {
                outer = entry.outer;
            }
            match entries.get_mut(usize::from(outer)) {
                Some(entry) => entry.readers -= span.live,
                None => origin -= span.live,
            }
            (entries[index].outer, entries[index].readers) = (outer, span.live);
            outer = index as u16;
        }
        origin
    }

    /// After [`Self::count_readers`], the entry that this one is directly nested in.
    fn outer_of(&self, entry: &Entry) -> Option<&Entry> {
        self.entries.get(usize::from(entry.outer))
    }

    pub(crate) fn sort_by_label(&mut self) {
        sort_by_key(&mut self.entries, |entry| entry.label.0);
    }

    /// After [`Self::count_readers`], gives each entry the sum of its readers' weights, from the
    /// sums over subtrees.
    pub(crate) fn weigh(&mut self, sums: &[u64]) {
        for index in 0..self.entries.len() {
            let Entry { label, outer, .. } = self.entries[index];
            let sum = sums[usize::from(label.0)];
            self.entries[index].weight = sum;
            if let Some(outer) = self.entries.get_mut(usize::from(outer)) {
                outer.weight -= sum;
            }
        }
    }
}

/// Heapsort, for lists that are not in order already. `core`'s sort is of no use in a module:
/// objtool rejects its panic path.
fn sort_by_key<T>(items: &mut [T], key: impl Fn(&T) -> u16) {
    if items.is_sorted_by_key(&key) {
        return;
    }
    let sift_down = |heap: &mut [T], mut parent: usize| loop {
        let children = 2 * parent + 1..heap.len().min(2 * parent + 3);
        match children.max_by_key(|&child| key(&heap[child])) {
            Some(child) if key(&heap[child]) > key(&heap[parent]) => {
                heap.swap(parent, child);
                parent = child;
            }
            _ => break,
        }
    };
    for parent in (0..items.len() / 2).rev() {
        sift_down(items, parent);
    }
    for last in (1..items.len()).rev() {
        items.swap(0, last);
        sift_down(&mut items[..last], 0);
    }
}
