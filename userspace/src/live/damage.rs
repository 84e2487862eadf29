// SPDX-License-Identifier: GPL-2.0

//! The data that a store knows to be damaged, and words for it.

use std::{collections::BTreeSet, fmt, ops::Range, sync::mpsc, thread, time::Duration};

use anyhow::{Error, Result};
use itertools::Itertools;
use rangemap::RangeSet;
use serde::Serialize;
use vpsnap_engine::engine::{self, versions::Snapshot, Source, State, Status};

use super::Volume;
use crate::text::{count, engine_error, is_visible, size, ErrorKind, SnapshotName};

/// How many ranges, and how many of their snapshots, a message names.
const NAMED: usize = 4;
/// A report must not hang on a store whose disk has just fallen silent.
const PATIENCE: Duration = Duration::from_secs(5);
pub const ANYWHERE: Range<u64> = 0..u64::MAX;

/// Bytes that the same snapshots cannot read. It serializes as in `vpsnap scrub --json`.
#[derive(Serialize)]
pub struct Damage {
    /// Their names, oldest first.
    pub snapshots: Vec<String>,
    /// The volume itself cannot read them, since it is being reverted.
    pub origin: bool,
    pub start: u64,
    pub length: u64,
    /// The files that lie there, as far as anybody has looked.
    pub files: Vec<String>,
    #[serde(skip)]
    pub readers: Vec<Snapshot>,
}

impl Damage {
    pub fn range(&self) -> Range<u64> {
        self.start..self.start + self.length
    }
}

impl fmt::Display for Damage {
    /// The alternate form names every snapshot.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.origin.then(|| "the origin".to_owned());
        let readers = self.snapshots.iter().chain(&origin);
        let readers = first_few(
            readers,
            if f.alternate() { usize::MAX } else { NAMED },
            ", ",
        );
        write!(
            f,
            "bytes {:?} ({}) of {readers}",
            self.range(),
            size::human(self.length)
        )
    }
}

fn first_few(mut all: impl Iterator<Item: fmt::Display>, most: usize, between: &str) -> String {
    let named = all.by_ref().take(most).join(between);
    match all.count() {
        0 => named,
        rest => format!("{named}{between}and {}", count(rest as u64, "other")),
    }
}

impl Volume {
    /// The damaged bytes of one volume, or of any.
    pub(crate) fn damaged_in(&self, source: Option<Source>) -> Result<RangeSet<u64>> {
        let Some(_) = self.health()? else {
            return Ok(RangeSet::new());
        };
        let end = size::bytes(self.status()?.origin_sectors);
        let chunks = self
            .damaged_chunks(source)
            .map_ok(|it| it.start..it.end.min(end));
        chunks.filter_ok(|it| !it.is_empty()).collect()
    }

    /// How many bytes are damaged in some snapshot, unless the store's disk cannot tell just now.
    pub(crate) fn damaged_bytes(&self, status: &Status) -> Option<u64> {
        if status.state == State::Failed || status.error == Some(engine::Error::StoreSilent) {
            return None;
        }
        let (name, (sender, answer)) = (self.name.clone(), mpsc::channel());
        let ask = move || sender.send(Self::open(&name).and_then(|it| it.damaged_in(None)));
        thread::Builder::new().spawn(ask).ok()?;
        let ranges = answer.recv_timeout(PATIENCE).ok()?.ok()?;
        Some(ranges.iter().map(|it| it.end - it.start).sum())
    }

    /// All known damage, in order.
    pub(crate) fn damage(&self) -> Result<Vec<Damage>> {
        if self.damaged_in(None)?.is_empty() {
            return Ok(Vec::new());
        }
        let mut of_each = vec![(None, self.damaged_in(Some(Source::Origin))?)];
        for snapshot in self.list()?.into_iter().map(|line| line.snapshot) {
            if is_visible(&snapshot) && snapshot.leaf.is_ok() {
                match self.damaged_in(Some(Source::Snapshot(snapshot.tag))) {
                    Err(error) if has_gone(&error) => {}
                    ranges => of_each.push((Some(snapshot), ranges?)),
                }
            }
        }
        of_each.retain(|(_, ranges)| !ranges.is_empty());
        let ranges = of_each.iter().flat_map(|(_, ranges)| ranges.iter());
        let bounds: BTreeSet<_> = ranges.flat_map(|it| [it.start, it.end]).collect();
        let between = |(start, end): (u64, u64)| {
            let hit = of_each.iter().filter(|(_, ranges)| ranges.contains(&start));
            let readers = hit.clone().filter_map(|(it, _)| *it).collect_vec();
            hit.clone().next().map(|(first, _)| Damage {
                snapshots: readers
                    .iter()
                    .map(|it| SnapshotName::of(it).to_string())
                    .collect(),
                origin: first.is_none(),
                start,
                length: end - start,
                files: Vec::new(),
                readers,
            })
        };
        Ok(bounds
            .into_iter()
            .tuple_windows()
            .filter_map(between)
            .collect())
    }

    /// The first ranges of known damage that `source` reads `within` some bytes, and all their readers.
    pub(crate) fn name_damage(&self, source: Option<Source>, within: Range<u64>) -> Option<String> {
        let own = self.damaged_in(source).ok()?;
        let own: RangeSet<_> = own.overlapping(&within).cloned().collect();
        let all = (!own.is_empty()).then(|| self.damage().ok()).flatten()?;
        let met = all.iter().filter(|it| own.overlaps(&it.range()));
        Some(first_few(met, NAMED, "; ")).filter(|it| !it.is_empty())
    }

    /// Adds to a failure the damage that explains it, if there is any, and the next step.
    pub(crate) fn blame_damage(
        &self,
        source: Option<Source>,
        within: Range<u64>,
        error: Error,
    ) -> Error {
        match self.name_damage(source, within) {
            Some(damage) => ErrorKind::Io.saying(format!("{error:#}; {}", self.tell_of(&damage))),
            None => error,
        }
    }

    /// The same if the module has refused because of damage.
    pub(super) fn blame_refusal(&self, source: Option<Source>, error: Error) -> Error {
        match engine_error(&error) {
            Some(engine::Error::DataDamaged) => self.blame_damage(source, ANYWHERE, error),
            _ => error,
        }
    }

    /// What to say after [`Self::name_damage`].
    pub(crate) fn tell_of(&self, damage: &str) -> String {
        format!(
            "the store has damaged data at {damage}. `vpsnap scrub {self} --wait` reads it again, \
             and names its files; if it stays bad, delete those snapshots, use others, or overwrite \
             it in them"
        )
    }
}

fn has_gone(error: &Error) -> bool {
    use engine::Error::{Lost, NoSuchSnapshot};
    matches!(engine_error(error), Some(Lost | NoSuchSnapshot))
}
