// SPDX-License-Identifier: GPL-2.0

//! Going through the lists that have entries with some labels, and past all others.
//!
//! A tour asks the index for its next few stops, reads their leaves side by side, and shows what
//! lies between them as gaps. Without an index that is whole and can be read, it stops everywhere.
//!
//! It looks labels up in pre-order, so an entry that the sweep moves down meanwhile cannot slip past.

use super::Metadata;
use crate::engine::{
    exceptions::{Stretch, INDEX, LOST},
    journal::Journal,
    memory::{Allocator, Stack},
    stall::{Stall, Step},
    versions::VersionTree,
    Chunk, Label, Result, Span, MAX_CHUNKS,
};

const MAX_STOPS: usize = 256;
const LOOKUPS_PER_TURN: usize = 512;

/// Says whether a tour is for the entries with a label. Lost entries are always on it.
pub(crate) trait Wanted: Fn(&VersionTree, Label) -> bool {}
impl<T: Fn(&VersionTree, Label) -> bool> Wanted for T {}

#[derive(Clone, Copy, Default)]
enum Plan {
    #[default]
    Missing,
    /// The labels before this place in pre-order have been looked up, and its own up to a chunk.
    Making(usize, Option<Chunk>),
    /// The stops before this one have been passed.
    Made(usize),
    StopEverywhere,
}

pub(crate) struct Tour {
    /// In order, and apart. They are all that there are from `from` up to `horizon`.
    stops: Stack<Span>,
    from: Chunk,
    horizon: Chunk,
    plan: Plan,
    /// How often a stretch of the label in hand has joined a stop.
    absorbed: usize,
    /// The generations of the snapshots and of the index that the plan is for.
    planned_at: (u64, u64),
}

impl Tour {
    pub(crate) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            stops: memory.stack(MAX_STOPS, Span::default())?,
            from: Chunk(0),
            horizon: Chunk(0),
            plan: Plan::Missing,
            absorbed: 0,
            planned_at: (0, 0),
        })
    }

    /// Has the tour take in the entries that were added since it last looked, or other labels.
    pub(crate) fn start_afresh(&mut self) {
        self.plan = Plan::Missing;
    }

    /// Like [`Metadata::load_list`], but lists without a wanted label may pass for a gap.
    pub(crate) fn load_list(
        &mut self,
        meta: &mut Metadata,
        at: Chunk,
        wanted: impl Wanted,
    ) -> Step<Chunk> {
        let Some(stops) = self.stops_from(meta, at, &wanted)? else {
            return meta.scan_list(at);
        };
        match stops.first().map(|stop| stop.first) {
            Some(first) if first <= at => meta.load_list(at).inspect_err(|&stall| {
                let rest = Span::new(at, stops[0].end() - at);
                let later = stops[1..].iter().copied();
                meta.read_lists_ahead(stall, core::iter::once(rest).chain(later));
            }),
            next => {
                meta.list.become_gap(at, next.unwrap_or(self.horizon));
                Ok(meta.end_of_list(at))
            }
        }
    }

    /// The planned stops that end after `at`; none if the index is of no use.
    fn stops_from(
        &mut self,
        meta: &mut Metadata,
        at: Chunk,
        wanted: &dyn Wanted,
    ) -> Step<Option<&[Span]>> {
        if !meta.journal.disk.has_whole_index() {
            return Ok(None);
        }
        let now = (meta.versions.generation, meta.index_generation);
        let is_current = match self.plan {
            Plan::Missing => false,
            Plan::StopEverywhere => true,
            Plan::Making(..) => self.planned_at == now && self.from == at,
            Plan::Made(_) => self.planned_at == now && (self.from..self.horizon).contains(&at),
        };
        if !is_current {
            self.stops.clear();
            (self.from, self.horizon) = (at, Chunk(MAX_CHUNKS));
            (self.plan, self.planned_at) = (Plan::Making(0, None), now);
        }
        match self.make_plan(&mut meta.journal, &meta.versions.tree, wanted) {
            Err(Stall::Failed(error)) => {
                meta.note_fault(error);
                self.plan = Plan::StopEverywhere;
            }
            other => other?,
        }
        let Plan::Made(passed) = &mut self.plan else {
            return Ok(None);
        };
        *passed += self.stops[*passed..].partition_point(|stop| stop.end() <= at);
        Ok(Some(&self.stops[*passed..]))
    }

    fn make_plan(
        &mut self,
        journal: &mut Journal,
        tree: &VersionTree,
        wanted: &dyn Wanted,
    ) -> Step {
        // Fewer where pages are small, so that the simulator's stores reach the horizon.
        let most_stops = (journal.layout().limits.entries_per_page().pow(2) / 256).min(MAX_STOPS);
        for _ in 0..LOOKUPS_PER_TURN {
            let Plan::Making(place, reached) = self.plan else {
                return Ok(());
            };
            let places = place..=tree.labels().len();
            let mut labels = places.filter_map(|place| match tree.labels().get(place) {
                Some(&label) => wanted(tree, label).then_some((place, label)),
                None => Some((place, LOST)),
            });
            let Some((place, label)) = labels.next() else {
                self.plan = Plan::Made(0);
                return Ok(());
            };
            let stretch = self.next_stretch(journal, label, reached);
            let stretch = stretch.inspect_err(|&stall| self.read_ahead(journal, stall, labels))?;
            if reached.is_none() {
                self.absorbed = 0;
            }
            self.plan = match stretch.filter(|stretch| stretch.start < self.horizon) {
                // Or one long stop would have every plan go through all that lies inside it.
                Some(stretch) if self.absorbed > most_stops / 4 && stretch.start > self.from => {
                    self.horizon = stretch.start;
                    let kept = self.stops.partition_point(|it| it.first < stretch.start);
                    self.stops.truncate(kept);
                    Plan::Making(place + 1, None)
                }
                Some(stretch) => {
                    self.add_stop(stretch.start.max(self.from), stretch.end, most_stops);
                    Plan::Making(place, Some(stretch.start + 1))
                }
                None => Plan::Making(place + 1, None),
            };
        }
        Err(Stall::Yield)
    }

    fn next_stretch(
        &self,
        journal: &mut Journal,
        label: Label,
        reached: Option<Chunk>,
    ) -> Step<Option<Stretch>> {
        if reached.is_none() {
            let before = Stretch::last_until(journal, label, self.from)?;
            if before.is_some() {
                return Ok(before);
            }
        }
        Stretch::first_from(journal, label, reached.unwrap_or(self.from))
    }

    fn read_ahead(
        &self,
        journal: &mut Journal,
        stall: Stall,
        labels: impl Iterator<Item = (usize, Label)>,
    ) {
        journal.read_ahead(stall, |journal| {
            for (_, label) in labels.take(journal.most_guesses()) {
                let key = Stretch::key(label, self.from);
                INDEX.ask_for(journal, key..key + 1, &mut 1);
            }
        });
    }

    /// Joins the range with the stops that it touches. One stop too many brings the horizon nearer.
    fn add_stop(&mut self, mut first: Chunk, mut end: Chunk, most: usize) {
        if end <= first {
            return;
        }
        let index = self.stops.partition_point(|stop| stop.end() < first);
        while let Some(&stop) = self.stops.get(index).filter(|stop| stop.first <= end) {
            (first, end) = (first.min(stop.first), end.max(stop.end()));
            self.stops.remove(index);
            self.absorbed += 1;
        }
        if self.stops.len() == most {
            if index == self.stops.len() {
                self.horizon = first;
                return;
            }
            self.horizon = self.stops.pop().map_or(first, |last| last.first);
        }
        self.stops.insert(index, Span::new(first, end - first));
    }
}
