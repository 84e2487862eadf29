// SPDX-License-Identifier: GPL-2.0

//! Blocks that no longer hold what was written.

use std::collections::BTreeSet;

use anyhow::bail;
use vpsnap::{
    inspect::{repair, Media, Part, RepairOptions, Store},
    volume::engine_error,
};
use vpsnap_engine::engine::{
    format::{BlockType, Header, Position, TreeId, SUPERBLOCK_AT},
    journal::FREE_PAGE,
    versions::Kind,
    Command, Create, Error, Id, Reply, Source, BLOCK_SECTORS, BLOCK_SIZE,
};

use crate::fixture::{Fixture, Page, CHUNK};

fn current_blocks(it: &Fixture) -> Vec<u64> {
    let pages = it.pages().into_iter();
    Vec::from_iter(BTreeSet::from_iter(
        pages.flat_map(|page| [page.block, page.map_block]),
    ))
}

fn damage_a_leaf(it: &Fixture) {
    it.damage(it.pages_of(TreeId::Exceptions, 0)[5].block);
}

#[test]
fn a_sound_store_is_reported_so_and_not_repaired() {
    let it = Fixture::worn();
    let report = it.repair_with(&|_| false).unwrap();
    assert!(report.is_sound() && report.lost.is_empty(), "{report}");
    let status = it.load().engine.status();
    assert_eq!(report.snapshots, 5);
    assert_eq!(report.data_used_bytes / 512, status.data_used_sectors);
    assert_eq!(
        report.metadata_used_bytes / 512,
        status.metadata_used_sectors
    );
    it.verify(&report);
}

#[test]
fn every_current_block_damaged_in_turn_is_noticed_and_repaired() {
    let it = Fixture::worn();
    let pages = it.pages();
    let kinds = BTreeSet::from_iter(pages.iter().map(|page| page.tree));
    assert_eq!(Vec::from_iter(kinds), [0, 1, 2, 3, 4, FREE_PAGE]);
    assert!(!it.pages_of(TreeId::Exceptions, 2).is_empty());
    assert!(it.superblock().checkpoint.ring.head.lap > 0);

    let irreplaceable = [TreeId::Exceptions, TreeId::Nodes, TreeId::Snapshots].map(|id| id as u8);
    for block in current_blocks(&it).into_iter().chain(SUPERBLOCK_AT) {
        let report = it.trial(|| {
            it.damage(block);
            it.repair_and_verify()
        });
        assert_eq!(report.faults.len(), 1, "{report}");
        assert_eq!(report.faults[0].block, Some(block), "{report}");
        let costs = |page: &Page| {
            page.block == block && page.level == 0 && irreplaceable.contains(&page.tree)
        };
        assert_eq!(pages.iter().any(costs), !report.lost.is_empty(), "{report}");
        let lost: u64 = report.lost.ranges.iter().map(|range| range.length).sum();
        assert!(lost < 50 * CHUNK, "{report}");
    }
}

#[test]
fn several_damaged_blocks_never_give_wrong_data() {
    let mut it = Fixture::worn();
    let (pages, blocks) = (it.pages(), current_blocks(&it));
    for round in 0..60 {
        let page = *it.rng.choice(&pages).unwrap();
        let damaged = match round % 3 {
            0 => vec![page.block, page.map_block],
            1 => (page.block..page.block + it.rng.u64(2..12)).collect(),
            _ => it.rng.choose_multiple(blocks.iter().copied(), 8),
        };
        it.trial(|| {
            let wipe = |block| {
                it.disk("store")
                    .write_block(block, &[0; BLOCK_SIZE])
                    .unwrap()
            };
            damaged.into_iter().for_each(wipe);
            it.repair_and_verify();
        });
    }
}

#[test]
fn a_leaf_is_missed_although_its_branch_is_gone_too() {
    let it = Fixture::worn();
    let branches = it.pages_of(TreeId::Exceptions, 1);
    damage_a_leaf(&it);
    branches.iter().for_each(|branch| it.damage(branch.block));
    assert!(!it.repair_and_verify().lost.ranges.is_empty());
}

#[test]
fn an_older_version_never_passes_for_the_current_page() {
    let mut it = Fixture::worn();
    let before = it.pages_of(TreeId::Exceptions, 0);
    let mut store = it.start();
    it.write(&mut store, 4, 250, 20);
    store.run(Command::Close).unwrap();
    let (old, new) = (it.pages().into_iter())
        .find_map(|new| {
            let old = before.iter().find(|old| old.number == new.number)?;
            let bodies = [old.block, new.block].map(|at| Header::body(&it.block(at)).to_vec());
            (bodies[0] != bodies[1]).then_some((*old, new))
        })
        .unwrap();

    // The old version is still in the log, and nothing is left that tells of the new one.
    it.trial(|| {
        it.damage(new.block);
        it.damage(new.map_block);
        assert!(!it.repair_and_verify().lost.is_empty());
    });
    // The old contents under the new header.
    it.edit(new.block, |block| {
        let header = Header::verify(block).unwrap();
        *block = it.block(old.block);
        header.seal(block);
    });
    assert!(!it.repair_and_verify().lost.ranges.is_empty());
}

#[test]
fn a_repaired_store_takes_writes_and_gives_all_its_space_back() {
    let mut it = Fixture::worn();
    damage_a_leaf(&it);
    let lost = it.repair().lost.ranges[0];
    assert_eq!(it.check().unreadable_bytes, lost.length);

    let mut store = it.start();
    for tag in [1, 2, 4, 5, 6] {
        it.write(&mut store, tag, lost.start / CHUNK, lost.length / CHUNK);
    }
    it.scribble(&mut store, 100);
    it.verify(&it.check());
    for tag in [1, 2, 4, 5, 6] {
        it.delete(&mut store, tag);
    }
    store.run(Command::Close).unwrap();
    let report = it.check();
    assert!(report.is_sound(), "{report}");
    assert_eq!((report.data_used_bytes, report.metadata_used_bytes), (0, 0));
}

#[test]
fn a_repair_that_is_cut_short_at_any_write_can_be_run_again() {
    let it = Fixture::worn();
    damage_a_leaf(&it);
    let foretold = it.check();
    let finishes_within = |writes| {
        let finished = it.repair_with(&|write| write < writes).is_ok();
        let found = it.repair_with(&|_| true).unwrap();
        assert!(found.is_sound() || found.lost == foretold.lost, "{found}");
        it.assert_sound();
        it.verify(&foretold);
        finished
    };
    let writes = (0..).find(|&writes| it.trial(|| finishes_within(writes)));
    assert!(writes > Some(10));
}

#[test]
fn a_repair_steps_over_a_bad_spot_and_a_later_one_over_the_hole() {
    let it = Fixture::worn();
    damage_a_leaf(&it);
    let report = it.repair_with(&|write| write != 3).unwrap();
    it.assert_sound();
    it.damage(it.pages().last().unwrap().map_block);
    assert!(it.repair().lost.is_empty());
    it.verify(&report);
}

#[test]
fn a_log_without_room_is_repaired_once_its_device_has_grown() {
    let it = Fixture::worn();
    let mut superblock = it.superblock();
    let ring = &mut superblock.checkpoint.ring;
    ring.tail = Position {
        lap: ring.head.lap - 1,
        slot: ring.head.slot,
    };
    it.set_superblock(&superblock);
    damage_a_leaf(&it);

    let error = it.repair_with(&|_| true).unwrap_err();
    assert!(format!("{error:#}").contains("enlarge"), "{error:#}");
    it.resize("store", 1000);
    let report = it.repair_and_verify();
    it.start().run(Command::Close).unwrap();
    it.assert_sound();
    it.verify(&report);
}

#[test]
fn a_revert_goes_past_a_lost_range_once_that_is_overwritten() {
    let mut it = Fixture::worn();
    it.begin_revert(4);
    damage_a_leaf(&it);
    let report = it.repair_and_verify();
    let lost = report.lost.ranges[0];
    assert_eq!(report.lost.revert_held_at, Some(lost.start));
    let mut store = it.start();
    it.write(&mut store, 0, lost.start / CHUNK, lost.length / CHUNK);
    assert!((0..100_000).any(|_| {
        store.run(Command::Sync).unwrap();
        store.engine.status().revert.is_none()
    }));
    assert!(it.origin_is_as_modelled());
    it.assert_sound();
    it.verify(&report);
}

#[test]
fn snapshots_with_lost_ranges_are_no_base_for_replication() {
    let it = Fixture::worn();
    let mut store = it.start();
    let incoming = Create {
        kind: Kind::Incoming,
        batch: Id([1; 16]),
        ..Create::of(Source::Origin)
    };
    store.run(Command::Create(incoming)).unwrap();
    store.run(Command::Close).unwrap();
    let before = it.load().list();

    it.damage(it.pages_of(TreeId::Free, 0)[0].block);
    it.repair();
    assert_eq!(it.load().list(), before);
    damage_a_leaf(&it);
    it.repair();
    for (now, before) in it.load().list().iter().zip(before) {
        assert_ne!(now.snapshot.id, before.snapshot.id);
        assert_eq!(now.snapshot.batch, Id::default());
    }
}

#[test]
fn nothing_is_given_up_unless_the_report_has_been_delivered() {
    let it = Fixture::worn();
    damage_a_leaf(&it);
    let (before, options) = (it.metadata(), RepairOptions::default());
    let outcome = repair(&it.disk("store"), None, options, |_| bail!("no reader"));
    assert!(outcome.is_err() && it.metadata() == before);
}

/// A store that was not closed, and the blocks of its commits in order.
fn crashed() -> (Fixture, Vec<u64>) {
    let mut it = Fixture::worn();
    let mut store = it.start();
    it.write(&mut store, 4, 10, 1);
    it.snapshot(&mut store, 7, 0);
    it.write(&mut store, 0, 20, 1);
    it.write(&mut store, 0, 400, 1);
    store.run(Command::Sync).unwrap();

    let superblock = it.superblock();
    let blocks = (superblock.checkpoint.redo_start..).map_while(|address| {
        let number = superblock.layout.redo_sector(address).0 / BLOCK_SECTORS;
        Header::expect(
            &it.block(number),
            BlockType::Redo,
            superblock.store,
            address,
        )?;
        Some(number)
    });
    let blocks: Vec<_> = blocks.collect();
    assert!(blocks.len() > 2);
    (it, blocks)
}

#[test]
fn commits_since_the_checkpoint_survive_a_repair() {
    let (it, _) = crashed();
    it.assert_sound();
    assert_eq!(it.check().snapshots, 6);
    for block in current_blocks(&it).into_iter().step_by(5) {
        it.trial(|| {
            it.damage(block);
            it.repair_and_verify()
        });
    }
}

#[test]
fn a_damaged_commit_before_a_later_one_costs_every_snapshot() {
    let (it, commits) = crashed();
    it.damage(commits[0]);
    let report = it.repair_and_verify();
    assert_eq!(report.faults[0].part, Part::Journal);
    assert!(report.lost.revert_in_doubt);
    assert_eq!(report.lost.snapshots, ["s1", "s2", "s4", "s5", "s6"]);
    assert_eq!(it.check().data_used_bytes, 0);
}

#[test]
fn a_last_commit_that_is_too_long_does_not_pass_for_a_torn_one() {
    let (it, commits) = crashed();
    it.edit(*commits.last().unwrap(), |block| {
        let mut header = Header::verify(block).unwrap();
        header.number = 1000;
        header.seal(block);
    });
    let error = it.try_load().err().unwrap();
    assert_eq!(engine_error(&error), Some(Error::DamagedJournal));
    assert_eq!(it.repair_and_verify().faults[0].part, Part::Journal);
}

#[test]
fn a_lost_table_page_leaves_the_names_that_the_log_remembers() {
    let mut it = Fixture::new(8);
    for tag in [1, 2] {
        let mut store = it.start();
        it.snapshot(&mut store, tag, 0);
        store.run(Command::Close).unwrap();
    }
    it.damage(it.pages_of(TreeId::Snapshots, 0)[0].block);
    let lost = it.repair_and_verify().lost;
    assert!(lost.snapshots == ["s1"] && lost.unnamed_snapshots);
}

#[test]
fn a_superblock_that_the_log_has_left_behind_is_refused() {
    let mut it = Fixture::worn();
    let old = it.superblock();
    let mut store = it.start();
    it.scribble(&mut store, 3);
    store.run(Command::Close).unwrap();

    it.edit(SUPERBLOCK_AT[0], |block| old.encode(0, block));
    assert!(it.trial(|| it.repair_and_verify()).lost.is_empty());
    it.damage(SUPERBLOCK_AT[1]);
    let error = it.repair_with(&|_| true).unwrap_err();
    assert!(error.to_string().contains("older than the log"), "{error}");
}

#[test]
fn a_pinned_view_is_sound_for_as_long_as_its_pin_holds() {
    let mut it = Fixture::worn();
    let mut store = it.start();
    let Ok(Reply::Pin(pin)) = store.run(Command::Pin) else {
        panic!("no pin");
    };
    let (view, metadata) = (store.engine.pinned(pin).unwrap(), &it.disk("store"));
    let media = Media {
        metadata,
        data: None,
    };
    let is_sound = || {
        Store::pinned(media, view)
            .unwrap()
            .check()
            .unwrap()
            .is_sound()
    };
    assert!((0..1000).any(|_| {
        it.scribble(&mut store, 1);
        !is_sound()
    }));
    assert!(store.engine.pinned(pin).is_err());
}
