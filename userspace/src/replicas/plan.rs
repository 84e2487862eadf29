// SPDX-License-Identifier: GPL-2.0

//! Which snapshots a target lacks, and from what each is sent. Only ids and the order of making
//! count, so neither names nor clocks can mislead it.

use std::collections::HashMap;

use vpsnap_engine::{
    engine::{
        versions::{Kind, Made, Snapshot},
        Id,
    },
    protocol::ListingLine,
};

use super::{promote::is_replaced_origin, protocol::Transfer};
use crate::{
    live::is_clone,
    replication::{first_copy, stream_id},
    text::SnapshotName,
};

pub struct Plan {
    /// The newest snapshot that both have, and a complete one if there is any.
    pub common: Option<Id>,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub line: ListingLine,
    pub transfer: Transfer,
    /// What to hold once it has arrived. A partial snapshot would be a poor base for a complete one.
    pub next_base: Id,
}

fn is_whole(snapshot: &Snapshot) -> bool {
    snapshot.kind == Kind::Snapshot && snapshot.leaf.is_ok()
}

/// Both listings are in the order of making. `room` is the target's size in sectors.
pub fn plan(source: &[ListingLine], target: &[ListingLine], room: u64, prefix: &str) -> Plan {
    let target = target.iter().map(|line| &line.snapshot);
    let whole_there = target.clone().filter(|it| is_whole(it));
    let mut sizes_there: HashMap<_, _> = whole_there.map(|it| (it.id.0, it.sectors)).collect();
    let here = source.iter().filter(|line| is_whole(&line.snapshot));
    let is_wanted = |it: &Snapshot| {
        let has_prefix = SnapshotName::of(it).to_string().starts_with(prefix);
        has_prefix && !is_clone(it) && !is_replaced_origin(it)
    };
    let mut shared: Vec<_> = here.clone().map(|line| &line.snapshot).collect();
    shared.retain(|it| sizes_there.contains_key(&it.id.0));

    // What is older than a snapshot that both have was pruned there. But after a fail-over each side
    // has its own line of history, and one outdates the other only by a promotion.
    let promoted = source.iter().rfind(|it| is_replaced_origin(&it.snapshot));
    let promoted = promoted.map_or(0, |line| line.snapshot.serial);
    let [own_from, received_from] = [Made::Taken, Made::Received].map(|made| {
        let outdates = |it: &&&Snapshot| is_wanted(it) && (it.made == made || it.serial < promoted);
        shared.iter().rfind(outdates).map_or(0, |it| it.serial)
    });
    let mut common =
        (shared.iter().copied()).max_by_key(|it| (!it.partial, is_wanted(it), it.serial));
    let mut plan = Plan {
        common: common.map(|it| it.id),
        steps: Vec::new(),
    };

    for line @ ListingLine { snapshot, .. } in here {
        let from = match snapshot.made {
            Made::Received => received_from,
            _ => own_from,
        };
        let is_there = sizes_there.contains_key(&snapshot.id.0);
        if snapshot.serial <= from || is_there || !is_wanted(snapshot) {
            continue;
        }
        let sectors = snapshot.sectors.min(room);
        // A received snapshot has the size of its base.
        let bases = (shared.iter()).filter(|it| sizes_there[&it.id.0] >= sectors);
        let base = bases.min_by_key(|it| {
            (
                it.partial,
                is_clone(it),
                it.serial.abs_diff(snapshot.serial),
            )
        });
        let base = base.map(|it| it.id);
        let stream = stream_id(base, snapshot.id);
        let batches = [stream, first_copy::batch_for(stream)];
        let begun = (target.clone()).filter(|it| {
            it.kind == Kind::Incoming && it.leaf.is_ok() && batches.contains(&it.batch)
        });
        let transfer = Transfer {
            content: snapshot.id.0,
            sectors,
            base: base.map(|it| it.0),
            // The first to arrive drops all other unfinished ones.
            start: (begun.map(|it| it.progress).max())
                .filter(|_| plan.steps.is_empty())
                .unwrap_or(0),
        };
        let kept = common.filter(|it| snapshot.partial && !it.partial);
        let next_base = common.insert(kept.unwrap_or(snapshot)).id;
        plan.steps.push(Step {
            line: *line,
            transfer,
            next_base,
        });
        let size = base.map_or(room, |base| sizes_there[&base.0]);
        sizes_there.insert(snapshot.id.0, size);
        shared.push(snapshot);
    }
    plan
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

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

    /// Each step as its base and its content.
    fn steps(source: &str, target: &str) -> String {
        let letter = |id: [u8; 16]| char::from(id[15]);
        let plan = plan(&listing(source), &listing(target), 16, "");
        let step = |it: &Transfer| format!("{}{}", it.base.map_or('-', letter), letter(it.content));
        plan.steps.iter().map(|it| step(&it.transfer)).join(" ")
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
    }

    #[test]
    fn a_partial_snapshot_is_a_base_only_where_there_is_no_other() {
        assert_eq!(steps("a b% c d%", "a<"), "ab ac cd");
        assert_eq!(steps("a% b% c", ""), "-a ab bc");
        let plan = plan(&listing("a b% c d%"), &listing("a<"), 16, "");
        let held = plan.steps.iter().map(|it| char::from(it.next_base.0[15]));
        assert_eq!(String::from_iter(held), "acc");
    }
}
