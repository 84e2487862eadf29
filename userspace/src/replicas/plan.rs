// SPDX-License-Identifier: GPL-2.0

//! Which snapshots a target lacks, and from what each is sent. Ids and the order of making count,
//! so that neither names nor clocks can mislead it. Dates stand in only when the base is gone.

use std::collections::HashMap;

use anyhow::Result;
use itertools::Itertools;
use vpsnap_engine::{
    engine::{
        versions::{Kind, Made, Snapshot},
        Id,
    },
    protocol::ListingLine,
};

use super::{
    promote::{is_replaced_origin, promotion_known_to},
    protocol::{Content, Transfer},
};
use crate::{
    live::is_clone,
    replication::{first_copy, stream_id},
    text::SnapshotName,
};

/// Partial snapshots may each keep other files, so this many are tried as a base.
const PARTIAL_BASES: usize = 4;

pub struct Plan<'a> {
    source: &'a [ListingLine],
    /// The target's size in sectors.
    room: u64,
    /// What to hold: the newest complete snapshot that both have, and a partial one that follows it.
    pub common: Vec<Id>,
    /// In the order of sending.
    pub missing: Vec<&'a ListingLine>,
}

fn is_whole(snapshot: &Snapshot) -> bool {
    snapshot.kind == Kind::Snapshot && snapshot.leaf.is_ok()
}

fn is_history(snapshot: &Snapshot) -> bool {
    !is_clone(snapshot) && !is_replaced_origin(snapshot)
}

fn whole(listing: &[ListingLine]) -> impl Iterator<Item = &Snapshot> {
    (listing.iter().map(|line| &line.snapshot)).filter(|it| is_whole(it))
}

fn sizes(listing: &[ListingLine]) -> HashMap<Content, u64> {
    whole(listing).map(|it| (it.id.0, it.sectors)).collect()
}

impl<'a> Plan<'a> {
    /// Both listings are in the order of making. `clock` is the source's time, if the target's
    /// snapshots have come from there.
    pub fn new(
        source: &'a [ListingLine],
        target: &[ListingLine],
        room: u64,
        prefix: &str,
        clock: Option<u64>,
    ) -> Self {
        let (here, there) = (sizes(source), sizes(target));
        let is_wanted =
            |it: &Snapshot| is_history(it) && SnapshotName::of(it).to_string().starts_with(prefix);
        let shared = whole(source).filter(|it| there.contains_key(&it.id.0));
        let shared = shared.collect_vec();

        // What is older than a snapshot that both have was pruned there. But partial ones have their
        // own line of history, and so has each side after a fail-over, until a promotion ends it.
        let promoted = source.iter().map(|it| promotion_known_to(&it.snapshot));
        let promoted = promoted.max().unwrap_or(0);
        let ended = (shared.iter())
            .rfind(|it| {
                is_history(it) && it.made == Made::Received && !it.partial && it.serial < promoted
            })
            .map_or(0, |it| it.serial);
        let outdating = shared.iter().filter(|it| is_wanted(it)).collect_vec();
        let is_outdated = |old: &Snapshot| {
            let mut later = (outdating.iter().rev()).take_while(|it| it.serial >= old.serial);
            // What was handed back need not have the prefix.
            old.made == Made::Taken && old.serial < ended
                || later.any(|it| {
                    (it.made, it.partial) == (old.made, old.partial)
                        || !it.partial && it.serial < promoted
                })
        };
        // If the source has lost the target's newest, what is older must not take its place. A date
        // that lies ahead would stop all copies until then.
        let reached = [false, true].map(|partial| {
            let is_alike = |it: &&Snapshot| it.made == Made::Received && it.partial == partial;
            let newest = whole(target)
                .filter(is_alike)
                .filter(|it| is_wanted(it))
                .last();
            let lost = newest.filter(|it| !here.contains_key(&it.id.0));
            (lost.map(|it| it.created)).filter(|&date| clock.is_some_and(|now| date <= now))
        });
        let is_overtaken =
            |old: &Snapshot| reached[usize::from(old.partial)].is_some_and(|it| old.created < it);
        let is_missing = |it: &Snapshot| {
            is_whole(it)
                && is_wanted(it)
                && !there.contains_key(&it.id.0)
                && !is_outdated(it)
                && !is_overtaken(it)
        };
        let missing = source.iter().filter(|line| is_missing(&line.snapshot));
        let mut missing = missing.unique_by(|it| it.snapshot.id.0).collect_vec();
        // The first copy fills the origin, and a partial one would leave the bulk to the store.
        let first_complete = missing.iter().position(|line| !line.snapshot.partial);
        if let Some(at) = first_complete.filter(|_| shared.is_empty()) {
            missing[..=at].rotate_right(1);
        }

        let [complete, partial] = [false, true].map(|partial| {
            let alike = shared.iter().filter(|it| it.partial == partial);
            alike.max_by_key(|it| (is_history(it), it.serial))
        });
        let partial = partial.filter(|it| complete.is_none_or(|other| other.serial < it.serial));
        Self {
            source,
            room,
            common: complete.iter().chain(&partial).map(|it| it.id).collect(),
            missing,
        }
    }

    /// How to send a snapshot to the target as that is now. `measure` tells the bytes of a transfer.
    pub fn transfer(
        &self,
        snapshot: &Snapshot,
        target: &[ListingLine],
        mut measure: impl FnMut(Transfer) -> Result<u64>,
    ) -> Result<Transfer> {
        let (there, sectors) = (sizes(target), snapshot.sectors.min(self.room));
        let from = |base: Option<Id>| {
            let stream = stream_id(base, snapshot.id);
            let batches = [stream, first_copy::batch_for(stream)];
            let begun = target.iter().map(|line| &line.snapshot).filter(|it| {
                it.kind == Kind::Incoming && it.leaf.is_ok() && batches.contains(&it.batch)
            });
            Transfer {
                content: snapshot.id.0,
                base: base.map(|it| it.0),
                start: begun.map(|it| it.progress).max().unwrap_or(0),
                sectors,
            }
        };
        // A received snapshot has the size of its base.
        let fits = |it: &&Snapshot| there.get(&it.id.0).is_some_and(|&size| size >= sectors);
        let nearest = (whole(self.source).filter(fits))
            .sorted_by_key(|it| (is_clone(it), it.serial.abs_diff(snapshot.serial)));
        let (mut bases, complete): (Vec<&Snapshot>, Vec<_>) = nearest.partition(|it| it.partial);
        bases.truncate(match snapshot.partial || complete.is_empty() {
            true => PARTIAL_BASES,
            false => 0,
        });
        let ways = complete.first().into_iter().chain(&bases);
        let ways = ways.map(|it| from(Some(it.id))).collect_vec();
        if let [only] = ways[..] {
            return Ok(only);
        }
        let measured = ways.into_iter().map(|way| Ok((measure(way)?, way)));
        let measured: Vec<_> = measured.collect::<Result<_>>()?;
        let cheapest = measured.into_iter().min_by_key(|it| it.0);
        Ok(cheapest.map_or_else(|| from(None), |it| it.1))
    }

    /// Changes the target's listing as a transfer would.
    pub fn pretend(&self, line: &ListingLine, transfer: &Transfer, target: &mut Vec<ListingLine>) {
        let mut arrived = *line;
        let of_base = transfer.base.and_then(|it| sizes(target).remove(&it));
        arrived.snapshot.sectors = of_base.unwrap_or(self.room);
        target.retain(|line| line.snapshot.kind != Kind::Incoming);
        target.push(arrived);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 100;

    /// A word is a name whose first letter is the content. `<` marks one that was received, `*` one
    /// that was written to, `!` a lost one, `%` a partial one and `+` a larger one.
    fn listing(words: &str) -> Vec<ListingLine> {
        let line = |(word, serial): (&str, u64)| {
            let either = |mark, yes, no| if word.contains(mark) { yes } else { no };
            let name = word
                .trim_end_matches(['<', '*', '!', '%', '+'])
                .replace("P", "before-promote-");
            ListingLine::parse(&format!(
                "tag={serial} name={name} kind=snapshot size={} priority=0 hold=auto progress=0 \
                 serial={serial} source=- created=0 id={:032x} batch=- incomplete=0 made={} written={} \
                 active=0 lost={} exclusive=0 partial={}",
                either('+', "16", "8"),
                word.as_bytes()[0],
                either('<', "received", "taken"),
                either('*', "1", "0"),
                either('!', "store-full", "-"),
                either('%', "1", "0"),
            ))
        };
        words
            .split_whitespace()
            .zip(1..)
            .map(line)
            .map(Option::unwrap)
            .collect()
    }

    fn letter(id: Content) -> char {
        id[15].into()
    }

    fn missing(source: &[ListingLine], target: &[ListingLine], prefix: &str) -> String {
        let plan = Plan::new(source, target, 16, prefix, Some(NOW));
        String::from_iter(plan.missing.iter().map(|it| letter(it.snapshot.id.0)))
    }

    /// Each step as its base and its content. Letters that are close have much in common.
    fn steps(source: &str, target: &str) -> String {
        let (source, mut target) = (listing(source), listing(target));
        let plan = Plan::new(&source, &target, 16, "", Some(NOW));
        let distance = |it: Transfer| Ok(it.content[15].abs_diff(it.base.unwrap()[15]).into());
        let step = |line: &&ListingLine| {
            let it = plan.transfer(&line.snapshot, &target, distance).unwrap();
            plan.pretend(line, &it, &mut target);
            format!("{}{}", it.base.map_or('-', letter), letter(it.content))
        };
        plan.missing.iter().map(step).join(" ")
    }

    #[test]
    fn what_follows_the_newest_common_snapshot_is_sent_in_order() {
        assert_eq!(steps("a b c", ""), "-a ab bc");
        assert_eq!(steps("a b c d", "brenamed< x"), "bc cd");
        assert_eq!(steps("a b c", "c<"), "");
    }

    #[test]
    fn clones_and_lost_snapshots_are_neither_sent_nor_in_the_way() {
        assert_eq!(steps("a b! c* d", "a<"), "ad");
        assert_eq!(steps("a b c", "a< b<!"), "ab bc");
        assert_eq!(steps("a! b", "a<"), "-b");
    }

    #[test]
    fn without_the_base_nothing_older_than_it_is_sent_unless_the_clock_was_wrong() {
        let dated = |words, dates: &[u64]| {
            let mut lines = listing(words);
            (lines.iter_mut().zip(dates)).for_each(|(it, &date)| it.snapshot.created = date);
            lines
        };
        let source = dated("a b d", &[10, 20, 40]);
        let to = |words, dates| missing(&source, &dated(words, dates), "");
        assert_eq!(to("c<", &[30]), "d");
        assert_eq!(to("a< c<", &[10, 30]), "d");
        assert_eq!(to("c<", &[NOW + 1]), "abd");
        assert_eq!(to("c<% own", &[30, 30]), "abd");
        assert_eq!(to("c< a<", &[30, 10]), "bd");
        let of_stranger = Plan::new(&source, &dated("c<", &[30]), 16, "", None);
        assert_eq!(of_stranger.missing.len(), 3);
    }

    #[test]
    fn a_snapshot_that_has_outgrown_its_base_is_sent_in_full() {
        assert_eq!(steps("a b+ c+", "a<"), "-b bc");
        assert_eq!(steps("a b+", "a<+"), "ab");
    }

    #[test]
    fn failing_back_sends_the_new_history_even_if_the_old_primary_has_pushed_since() {
        assert_eq!(steps("a< P x", "a b"), "ax");
        assert_eq!(steps("a< P x b<", "a b").len(), 2);
    }

    #[test]
    fn history_that_a_promotion_has_left_behind_is_not_sent() {
        assert_eq!(steps("a b x< P c", "a< x"), "xc");

        let (mut source, target) = (listing("a b x<"), listing("a< x"));
        assert_eq!(missing(&source, &target, ""), "b");
        source[1].snapshot.progress = 4;
        assert_eq!(missing(&source, &target, ""), "");
        assert_eq!(missing(&source, &target, "b"), "");
    }

    #[test]
    fn a_partial_snapshot_is_sent_from_the_base_that_differs_least() {
        assert_eq!(steps("a m% x% n% y% b", "a<"), "am mx mn xy ab");
        assert_eq!(steps("m% b c%", "m%< b<"), "bc");
    }

    #[test]
    fn a_partial_snapshot_does_not_stand_in_for_a_complete_one() {
        assert_eq!(steps("a b m%", "a< m%<"), "ab");
        assert_eq!(steps("m% n% a b", ""), "-a am mn ab");
        let held = |words| {
            let both = listing(words);
            let common = Plan::new(&both, &both, 16, "", None).common;
            String::from_iter(common.iter().map(|id| letter(id.0)))
        };
        assert_eq!([held("a b m% n%"), held("a m% b")], ["bn", "b"]);
    }
}
