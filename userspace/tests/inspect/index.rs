// SPDX-License-Identifier: GPL-2.0

//! The index is checked against the entries, and losing it costs no data.

use vpsnap::inspect::Part;
use vpsnap_engine::engine::{
    format::{Feature, TreeId},
    Command,
};

use crate::{fixture::Fixture, forgery::forge};

fn upgrade(it: &Fixture) {
    let mut store = it.start();
    store.run(Command::Upgrade(Feature::Index)).unwrap();
    store.run(Command::Close).unwrap();
    assert!(it.superblock().has_whole_index());
    it.assert_sound();
}

fn indexed() -> Fixture {
    let mut it = Fixture::new(500);
    let mut store = it.start();
    for (tag, source) in [(1, 0), (2, 1), (3, 0)] {
        it.snapshot(&mut store, tag, source);
        it.scribble(&mut store, 50);
    }
    store.run(Command::Close).unwrap();
    drop(store);
    upgrade(&it);
    it
}

#[test]
fn a_damaged_index_is_dropped_without_loss_and_can_be_made_again() {
    let it = indexed();
    for level in [0, 1] {
        it.trial(|| {
            it.damage(it.pages_of(TreeId::Index, level)[0].block);
            let report = it.repair_and_verify();
            assert!(report.lost.is_empty(), "{report}");
            assert!(!it.superblock().has_index());
            upgrade(&it);
        });
    }
}

#[test]
fn an_index_that_lacks_an_entry_or_overlaps_is_noticed() {
    let it = indexed();
    let leaf = it.pages_of(TreeId::Index, 0)[0];
    type Change = fn(&mut [u8]);
    let shorten: Change = |records| {
        records
            .chunks_mut(12)
            .for_each(|it| it[8..].copy_from_slice(&[1, 0, 0, 0]))
    };
    let cases = [("lacks an entry", shorten), ("overlap", |it| it[10] = 1)];
    for (words, change) in cases {
        it.trial(|| {
            forge(&it, leaf, change);
            let report = it.repair_and_verify();
            assert_eq!(report.faults[0].part, Part::Index);
            assert!(
                report.to_string().contains(words) && report.lost.is_empty(),
                "{report}"
            );
        });
    }
}

#[test]
fn a_repair_keeps_the_index_unless_it_gives_up_entries() {
    let it = indexed();
    for (tree, is_kept) in [(TreeId::Nodes, true), (TreeId::Exceptions, false)] {
        it.trial(|| {
            it.damage(it.pages_of(tree, 0)[0].block);
            it.repair_and_verify();
            assert_eq!(it.superblock().has_whole_index(), is_kept);
        });
    }
    let mut superblock = it.superblock();
    superblock.checkpoint.summary.used_chunks += 1;
    it.set_superblock(&superblock);
    it.repair_and_verify();
    assert!(!it.pages_of(TreeId::Index, 1).is_empty());
}
