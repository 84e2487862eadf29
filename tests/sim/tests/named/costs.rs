// SPDX-License-Identifier: GPL-2.0

//! What things cost, in disk trips and metadata, must follow what changed and not the store's size.

use vpsnap_engine::engine::{
    format::Features, versions::HoldRule, Command, Op, Properties, Source, State, Volume,
    BLOCK_SECTORS,
};
use vpsnap_sim::{
    aged::{request, Aged, Rig, Sizes},
    offline,
};

/// The least that a table can ask for: 4 MiB.
const CACHE_BLOCKS: usize = 1024;

fn store(data_chunks: u64) -> Rig {
    let sizes = Sizes {
        origin_chunks: 1 << 24,
        data_chunks,
        cache_blocks: CACHE_BLOCKS,
    };
    Rig::new(sizes, Features::newest())
}

fn aged(entries: u64, features: Features) -> Aged {
    let mut store = Aged::fresh(entries, CACHE_BLOCKS, features);
    let slowest = store.age().slowest;
    assert!(slowest < 30, "a write took {slowest} trips");
    store
}

fn pages(rig: &Rig) -> u64 {
    rig.engine.status().metadata_used_sectors / BLOCK_SECTORS
}

fn free_chunks(rig: &Rig) -> u64 {
    let status = rig.engine.status();
    (status.data_sectors - status.data_used_sectors) / BLOCK_SECTORS
}

/// Single chunks that no other call with another `first` names.
fn scattered(first: u64, count: u64) -> impl Iterator<Item = (u64, u64)> {
    (first..first + count).map(|index| (2 * index, 1))
}

#[test]
fn commands_cost_what_changed() {
    let [small, large] =
        [40_000, 200_000].map(|entries| aged(entries, Features::newest()).commands(true));
    for ((name, small), (_, large)) in small.into_iter().zip(large) {
        // The smaller store's trees are a level lower, which is a few trips for each.
        let is_cheap = large.trips < 200 && large.metadata_reads < 500;
        assert!(
            is_cheap && large.trips <= 2 * small.trips + 10,
            "{name}: {small:?}, then {large:?}"
        );
    }
}

#[test]
fn a_sweep_holds_no_write_up() {
    let slowest = aged(100_000, Features::newest())
        .write_beside_sweep(5000)
        .slowest;
    assert!(slowest <= 12, "a write took {slowest} trips");
}

#[test]
fn a_scan_reads_many_pages_in_each_trip() {
    let rig = &mut aged(100_000, Features::default()).rig;
    rig.reopen();
    let cost = rig.measure(|rig| drop(rig.run(Command::Account)));
    assert!(cost.metadata_reads > 8 * cost.trips, "{cost:?}");
}

#[test]
fn a_count_in_the_background_is_exact_until_something_changes() {
    let rig = &mut store(100_000);
    rig.snapshot(Source::Origin);
    rig.write_origin(32, scattered(0, 5000));
    rig.reopen();
    let exclusive = |rig: &mut Rig| offline::list(&mut rig.engine)[0].exclusive_chunks;
    assert_eq!(rig.engine.recount().serial, 0);
    rig.wait(|engine| engine.recount().is_exact);
    assert_eq!((exclusive(rig), rig.engine.recount().serial), (5000, 1));

    rig.write_origin(1, scattered(5000, 1));
    assert!(!rig.engine.recount().is_exact);
    assert_eq!(exclusive(rig), 5000);
    rig.wait(|engine| engine.recount().is_exact);
    assert_eq!(exclusive(rig), 5001);
}

#[test]
fn small_writes_do_not_multiply_a_long_list() {
    let rig = &mut store(1_000_000);
    let whole_range = || (0..4).map(|mib| (256 * mib, 256));
    for _ in 0..300 {
        rig.snapshot(Source::Origin);
        rig.write_origin(4, whole_range());
    }
    rig.snapshot(Source::Origin);
    let before = pages(rig);
    rig.write_origin(8, (0..250).map(|index| (index * 389 % 1024, 1)));
    assert!(
        pages(rig) <= before + 8,
        "{before} pages became {}",
        pages(rig)
    );
    rig.snapshot(Source::Origin);
    let cost = rig.measure(|rig| rig.write_origin(1, whole_range()));
    assert!(cost.slowest <= 4, "{cost:?}");
}

#[test]
fn a_filling_store_evicts_before_a_write_has_to_wait() {
    let rig = &mut store(60_000);
    for _ in 0..24 {
        rig.snapshot(Source::Origin);
    }
    let room = free_chunks(rig);
    rig.write_origin(32, scattered(0, room * 98 / 100));
    assert_eq!(rig.engine.status().lost, 0);
    let cost = rig.measure(|rig| rig.write_origin(1, scattered(room, room / 20)));
    assert_eq!(rig.engine.status().lost, 24);
    assert!(
        cost.slowest < 30 && rig.engine.status().state != State::Full,
        "{cost:?}"
    );
}

#[test]
fn large_writes_pass_over_small_holes() {
    let rig = &mut store(60_000);
    let first = rig.snapshot(Source::Origin);
    rig.write_origin(32, scattered(0, 10_000));
    let second = rig.snapshot(Source::Origin);
    // Copies for both, in turn with copies for the second alone.
    let rounds = (0..10_000).flat_map(|index| [(2 * index, 1), (2 * (10_000 + index), 1)]);
    rig.write_origin(32, rounds);
    rig.delete(second);
    // The rest of the store is used once, so that the allocator has to come round.
    let filler = rig.snapshot(Source::Snapshot(first));
    let handle = rig.engine.attach(filler).unwrap();
    let volume = Volume::Snapshot(handle);
    let write = |mib| request(volume, Op::Write, (1 << 20) + 256 * mib, 256);
    rig.perform(1, (0..(free_chunks(rig) - 10_000) / 256).map(write));
    rig.engine.detach(handle);
    rig.delete(filler);

    let cost =
        rig.measure(|rig| rig.write_origin(1, (0..64).map(|mib| ((1 << 21) + 512 * mib, 256))));
    assert!(cost.data_writes <= 70, "{cost:?}");
}

#[test]
fn a_snapshot_taken_in_a_nearly_full_store_stays_until_a_write_needs_room() {
    let rig = &mut store(60_000);
    let held = Properties {
        hold: Some(HoldRule::Yes),
        ..Properties::default()
    };
    let first = rig.snapshot(Source::Origin);
    rig.run(Command::Set(first, held));
    let room = free_chunks(rig);
    rig.write_origin(32, scattered(0, room - room / 200));
    rig.snapshot(Source::Origin);
    rig.settle();
    assert_eq!(rig.engine.status().lost, 0);
    rig.write_origin(1, scattered(room, 4));
    assert_eq!(rig.engine.status().lost, 1);
}

#[test]
fn writes_far_apart_fill_the_data_before_the_metadata() {
    let rig = &mut store(300_000);
    rig.snapshot(Source::Origin);
    // Below an entry, so that every leaf splits in the middle and stays half full.
    rig.write_origin(1, [((1 << 24) - 1, 1)]);
    let writes = free_chunks(rig) * 98 / 100;
    rig.write_origin(32, (0..writes).map(|index| (32 * index, 1)));
    assert_eq!(rig.engine.status().lost, 0);
}

#[test]
fn a_revert_of_one_long_change_does_not_plan_all_that_lies_inside_it() {
    let rig = &mut store(600_000);
    let old = rig.snapshot(Source::Origin);
    rig.write_origin(32, (0..20_000).map(|index| (17 * index, 1)));
    rig.snapshot(Source::Origin);
    rig.write_origin(4, (0..1400).map(|mib| (256 * mib, 256)));
    rig.reopen();
    rig.run(Command::Revert(old));
    let cost = rig.measure(|rig| rig.write_origin(1, [(1 << 20, 1)]));
    assert!(cost.metadata_reads < 150 && cost.slowest < 40, "{cost:?}");
}
