// SPDX-License-Identifier: GPL-2.0

//! Pages whose checksums are right and whose contents are wrong, as a bug would leave them.

use std::collections::BTreeSet;

use vpsnap::inspect::Part;
use vpsnap_engine::engine::{
    btree::NODE_HEADER_SIZE,
    format::{Header, Superblock, TreeId, HEADER_SIZE},
    journal::MapNode,
    Command,
};

use crate::fixture::{Fixture, Page};

/// Changes a page's records, and mends its checksum and its node.
pub fn forge(it: &Fixture, page: Page, change: impl FnOnce(&mut [u8])) {
    it.edit(page.block, |block| {
        let len = Header::body(block).len();
        change(&mut Header::resize(block, len)[NODE_HEADER_SIZE..]);
        Header::set_checksum(block);
    });
    it.edit(page.map_block, |block| {
        let index = (page.block - page.map_block - 1) as usize;
        let mut node = MapNode::decode(Header::body(block), index).unwrap();
        node.checksum = Header::checksum(&it.block(page.block));
        node.encode(&mut block[HEADER_SIZE + index * MapNode::SIZE..]);
        Header::set_checksum(block);
    });
}

#[track_caller]
fn is_noticed(it: &Fixture, words: &str, change: impl FnOnce()) {
    it.trial(|| {
        change();
        let report = it.repair_and_verify();
        assert!(report.to_string().contains(words), "{report}");
    });
}

/// One snapshot, and entries for the chunks 0 and 1, 4 and 5, 8 and 9.
fn three_lists() -> Fixture {
    let mut it = Fixture::new(16);
    let mut store = it.start();
    it.snapshot(&mut store, 1, 0);
    for chunk in [0, 4, 8] {
        it.write(&mut store, 0, chunk, 2);
    }
    store.run(Command::Close).unwrap();
    it
}

#[test]
fn lists_that_break_a_rule_are_noticed_and_given_up() {
    let it = three_lists();
    let leaf = it.pages_of(TreeId::Exceptions, 0)[0];
    type Change = fn(&mut [u8]);
    let cases: [(&str, Change); 7] = [
        ("another entry owns", |it| it.copy_within(8..16, 24)),
        ("overlaps another", |it| it[18] = 1),
        ("not in the version tree", |it| it[16] = 9),
        ("outside the data area", |it| it[30] = 1),
        ("beyond the origin's end", |it| it[41] = 1),
        ("malformed entry", |it| it[24] |= 0xf),
        ("is malformed", |it| it[18] = 9),
    ];
    for (words, change) in cases {
        it.trial(|| {
            forge(&it, leaf, change);
            let report = it.repair();
            assert!(report.to_string().contains(words), "{words}: {report}");
            assert!(!report.lost.ranges.is_empty(), "{report}");
        });
    }
}

#[test]
fn a_wrong_record_of_space_is_rebuilt_without_loss() {
    let it = Fixture::worn();
    for (tree, words) in [(TreeId::Free, "free space"), (TreeId::References, "counts")] {
        let leaf = it.pages_of(tree, 0)[0];
        is_noticed(&it, words, || forge(&it, leaf, |records| records[8] ^= 2));
    }
    type Change = fn(&mut Superblock);
    let cases: [(&str, Change); 5] = [
        ("count as used", |it| it.checkpoint.summary.used_chunks += 1),
        ("high-water", |it| it.checkpoint.summary.high_water.0 -= 500),
        ("free pages", |it| it.checkpoint.summary.first_free = None),
        ("the trees have", |it| it.checkpoint.summary.roots[1] = None),
        ("does not say so", |it| it.features.incompatible = 0),
    ];
    for (words, change) in cases {
        let mut superblock = it.superblock();
        change(&mut superblock);
        is_noticed(&it, words, || it.set_superblock(&superblock));
    }
}

#[test]
fn a_broken_version_tree_costs_the_snapshots_that_depend_on_it() {
    let it = Fixture::worn();
    let nodes = it.pages_of(TreeId::Nodes, 0)[0];
    let own_parent = |records: &mut [u8]| records.copy_within(..2, 8);
    is_noticed(&it, "one root", || forge(&it, nodes, own_parent));

    let snapshots = it.pages_of(TreeId::Snapshots, 0)[0];
    let same_leaf = |records: &mut [u8]| records.copy_within(8..10, 168);
    is_noticed(&it, "no leaf of its own", || {
        forge(&it, snapshots, same_leaf)
    });
}

#[test]
fn an_impossible_serial_is_replaced_without_loss() {
    let it = Fixture::worn();
    let snapshots = it.pages_of(TreeId::Snapshots, 0)[0];
    is_noticed(&it, "newer than the latest", || {
        forge(&it, snapshots, |records| records[16..24].fill(0xff))
    });
}

#[test]
fn whatever_a_page_holds_repair_leaves_a_store_that_opens() {
    let mut it = Fixture::worn();
    let pages = it.pages();
    for _ in 0..150 {
        let page = *it.rng.choice(&pages).unwrap();
        let (at, bits) = (it.rng.usize(..), it.rng.u8(1..));
        it.trial(|| {
            forge(&it, page, |records| records[at % records.len()] ^= bits);
            it.repair_with(&|_| true).unwrap();
            it.assert_sound();
            it.load();
        });
    }
}

#[test]
fn a_map_block_with_too_many_nodes_does_not_trap_the_search_behind_the_next() {
    let it = Fixture::worn();
    let group_blocks = it.superblock().layout.limits.group_blocks;
    let maps = BTreeSet::from_iter(it.pages().iter().map(|page| page.map_block));
    let next = |map: u64| map + u64::from(group_blocks);
    for &map in maps.iter().filter(|&&map| maps.contains(&next(map))) {
        it.trial(|| {
            it.edit(map, |block| {
                Header::resize(block, (group_blocks as usize + 1) * MapNode::SIZE);
                Header::set_checksum(block);
            });
            it.damage(next(map));
            it.repair_and_verify();
        });
    }
}

#[test]
fn a_census_in_several_windows_finds_the_same() {
    let mut it = Fixture::new(4500);
    let mut store = it.start();
    it.snapshot(&mut store, 1, 0);
    it.write(&mut store, 1, 0, 4500);
    it.reflink(&mut store, (1, 4400), (1, 0), 100);
    store.run(Command::Close).unwrap();
    let check = || it.inspect(|store| store.check_within(0)).unwrap();
    assert!(check().is_sound(), "{}", check());
    assert_eq!(check().data_used_bytes, it.check().data_used_bytes);

    let counts = it.pages_of(TreeId::References, 0)[0];
    forge(&it, counts, |records| records[8] ^= 1);
    assert_eq!(check().faults[0].part, Part::Space);
    assert_eq!(check().faults, it.check().faults);
}
