// SPDX-License-Identifier: GPL-2.0

//! Replies that come a part at a time. Only one part is in memory.

use std::ops::Range;

use anyhow::{Context, Result};
use itertools::Itertools;
use vpsnap_engine::{
    engine::{ChangedRange, Command, EntryInfo, Row, Sector, Source, Tag},
    protocol::{ListingLine, Message, MoreLine, RowLine},
};

use super::{understand, Volume};
use crate::text::{is_hold, size, Address};

impl Volume {
    /// Every snapshot, of every kind, oldest first.
    pub fn list(&self) -> Result<Vec<ListingLine>> {
        let mut lines = self.list_with_holds()?;
        lines.retain(|line| !is_hold(&line.snapshot));
        Ok(lines)
    }

    /// The same with the records of holds.
    pub(super) fn list_with_holds(&self) -> Result<Vec<ListingLine>> {
        let lines: Result<Vec<_>> = self.pages(0, Message::List, ListingLine::parse).collect();
        let mut lines = lines.with_context(|| self.to_string())?;
        lines.sort_by_key(|line| line.snapshot.serial);
        lines.dedup_by_key(|line| line.snapshot.serial);
        Ok(lines)
    }

    /// Where `new` may differ from `old`, in order from `from` on. No `old` is a volume of zeros.
    pub fn diff(
        &self,
        old: Option<Source>,
        new: Source,
        from: Sector,
    ) -> impl Iterator<Item = Result<ChangedRange>> + '_ {
        self.diff_with_needs(old, new, from)
            .map_ok(|(range, _)| range)
    }

    /// The same, each with whether `new` needs what it has there.
    pub(crate) fn diff_with_needs(
        &self,
        old: Option<Source>,
        new: Source,
        from: Sector,
    ) -> impl Iterator<Item = Result<(ChangedRange, bool)>> + '_ {
        let message = move |from| {
            Command::Diff {
                old,
                new,
                from: Sector(from),
            }
            .into()
        };
        self.pages(from.0, message, |line| match RowLine::parse(line)?.0 {
            Row::Changed(range) => Some((range, true)),
            Row::Unneeded(range) => Some((range, false)),
            Row::Entry(_) => None,
        })
    }

    /// The same in bytes, with neighbours merged: the module parts ranges where zeros meet data,
    /// and where a reply ends.
    pub(crate) fn changed_bytes(
        &self,
        old: &Address,
        new: &Address,
    ) -> Result<impl Iterator<Item = Result<Range<u64>>> + '_> {
        let object = format!("cannot compare {old} with {new}");
        let changes = self.diff(Some(self.source_at(old)?), self.source_at(new)?, Sector(0));
        let ranges = changes.map(move |change| match change {
            Ok(it) => Ok(size::bytes(it.start.0)..size::bytes(it.start.0 + it.sectors)),
            Err(error) => Err(self.advise(&object, error)),
        });
        Ok(ranges.coalesce(|first, next| match (first, next) {
            (Ok(a), Ok(b)) if b.start <= a.end => Ok(Ok(a.start..a.end.max(b.end))),
            // A range that an error has cut short must not pass for whole.
            (Ok(_), Err(error)) => Ok(Err(error)),
            apart => Err(apart),
        }))
    }

    /// The bytes of each chunk that is known to be damaged in one volume, or in any.
    pub(super) fn damaged_chunks(
        &self,
        volume: Option<Source>,
    ) -> impl Iterator<Item = Result<Range<u64>>> + '_ {
        let message = move |from| Command::Damage { volume, from }.into();
        self.pages(0, message, |line| match RowLine::parse(line)?.0 {
            Row::Changed(it) => Some(size::bytes(it.start.0)..size::bytes(it.start.0 + it.sectors)),
            Row::Unneeded(_) | Row::Entry(_) => None,
        })
    }

    /// The entries that hold data and have readers.
    pub fn entries<'a>(
        &'a self,
        shared_only: bool,
        doomed: &'a [Tag],
    ) -> impl Iterator<Item = Result<EntryInfo>> + 'a {
        let message = move |from| {
            Command::Entries {
                shared_only,
                from,
                doomed,
            }
            .into()
        };
        self.pages(0, message, |line| match RowLine::parse(line)?.0 {
            Row::Entry(entry) => Some(entry),
            Row::Changed(_) | Row::Unneeded(_) => None,
        })
    }

    fn pages<'a, T: 'a>(
        &'a self,
        first: u64,
        message: impl Fn(u64) -> Message<'a> + 'a,
        parse: fn(&str) -> Option<T>,
    ) -> impl Iterator<Item = Result<T>> + 'a {
        let mut next = Some(first);
        let page = move || {
            let reply = match self.send(message(next.take()?)) {
                Ok(reply) => reply,
                Err(error) => return Some(vec![Err(error)]),
            };
            let mut lines = reply.lines().filter(|line| !line.is_empty());
            next = lines
                .clone()
                .next_back()
                .and_then(MoreLine::parse)
                .map(|more| more.0);
            if next.is_some() {
                lines.next_back();
            }
            Some(lines.map(|line| understand(line, parse)).collect())
        };
        std::iter::from_fn(page).flatten()
    }
}
