// SPDX-License-Identifier: GPL-2.0

//! A scrub of a store that is too large to be read in a moment.

use vpsnap_engine::engine::{format::Features, Chunk, Command, Engine, Op, Source, Volume};
use vpsnap_sim::aged::{request, Rig, Sizes};

const ENTRIES: u64 = 40_000;

fn store() -> Rig {
    let sizes = Sizes {
        origin_chunks: 1 << 20,
        data_chunks: 60_000,
        cache_blocks: 1024,
    };
    Rig::new(sizes, Features::newest())
}

/// A store on a hard disk, whose scrub has just begun.
fn scrubbing() -> Rig {
    let mut rig = store();
    rig.snapshot(Source::Origin);
    rig.write_origin(32, (0..ENTRIES).map(|index| (2 * index, 1)));
    rig.trip_us = 8000;
    rig.run(Command::Scrub(Some(1)));
    rig
}

fn wait_for(rig: &mut Rig, chunk: u64) -> u64 {
    let is_there = |it: &mut Engine| it.scrubbed().reached.is_none_or(|at| at >= Chunk(chunk));
    rig.measure(|rig| rig.wait(is_there)).trips
}

#[test]
fn a_scrub_yields_to_other_requests() {
    let rig = &mut scrubbing();
    wait_for(rig, 1000);
    let idle_trips = wait_for(rig, 21_000);
    let before = rig.engine.scrubbed().checked_blocks;
    let reads = (0..idle_trips).map(|chunk| request(Volume::Origin, Op::Read, chunk, 1));
    rig.perform(1, reads);
    let checked = rig.engine.scrubbed().checked_blocks - before;
    assert!(
        (1..500).contains(&checked),
        "{checked} blocks, against 10,000 when idle"
    );
}

#[test]
fn a_scrub_goes_on_from_where_it_was() {
    let rig = &mut scrubbing();
    wait_for(rig, 2 * ENTRIES - 1000);
    rig.reopen();
    assert!(rig.engine.scrubbed().reached > Some(Chunk(ENTRIES)));
    wait_for(rig, u64::MAX);
    assert_eq!(rig.engine.scrubbed().completed, 1);
}

#[test]
fn a_disk_that_fails_every_read_does_not_fill_the_metadata() {
    let rig = &mut scrubbing();
    let before = rig.engine.status();
    rig.data_is_unreadable = true;
    wait_for(rig, u64::MAX);
    let taken = rig.engine.status().metadata_used_sectors - before.metadata_used_sectors;
    assert!(
        (1..before.metadata_sectors / 15).contains(&taken),
        "{taken} of {before:?}"
    );
    assert_eq!(rig.engine.scrubbed().completed, 0);
}

/// A write could come between the two, and the read would then fail that write's checksum.
#[test]
fn a_scrub_waits_for_a_read_that_has_yet_to_learn_of_its_checksums() {
    let rig = &mut store();
    let tag = rig.snapshot(Source::Origin);
    rig.write_origin(32, (1..2000).map(|index| (2 * index, 1)));
    let own =
        |rig: &mut Rig, op| request(Volume::Snapshot(rig.engine.attach(tag).unwrap()), op, 0, 1);
    let write = own(rig, Op::Write);
    rig.perform(1, [write]);
    rig.reopen();

    let read = own(rig, Op::Read);
    let slow = rig.start_slow_read(read);
    rig.run(Command::Scrub(Some(1)));
    let mut trips = 0..2000;
    rig.wait(|it| it.scrubbed().reached.is_none() || trips.next().is_none());
    assert_eq!(rig.engine.scrubbed().reached, Some(Chunk(0)));
    rig.engine.complete(slow, true);
    rig.wait(|it| it.scrubbed().completed == 1);
}
