// SPDX-License-Identifier: GPL-2.0

//! Stores with no room left.

use vpsnap_engine::engine::{
    format::{Limits, Policy, Settings},
    Command, Device, Error, Op, Properties, Reply, Source, State,
};
use vpsnap_sim::{
    script::{tag, volume, Script},
    seeds,
    shape::Shape,
};

use crate::after;

fn tight(chunks: u64, data_chunks: u64, when_full: Policy) -> Shape {
    Shape {
        data_chunks,
        limits: Limits::tiny(),
        settings: Settings {
            when_full,
            ..Settings::default()
        },
        tight: true,
        ..Shape::plain(chunks)
    }
}

/// Writes every other chunk until a write fails.
fn fill(script: &mut Script, volume: Source) -> Option<Error> {
    let chunks = script.sim.sectors(volume) / script.sim.shape.chunk_sectors;
    (0..chunks)
        .step_by(2)
        .find_map(|at| script.write(volume, at..at + 1, "1").unwrap().err())
}

#[test]
fn delete_works_in_a_store_full_of_data() {
    let mut script = after(tight(64, 8, Policy::Refuse), "+A +B");
    assert_eq!(fill(&mut script, Source::Origin), Some(Error::DataFull));
    assert_eq!(script.sim.status().state, State::Full);
    script.play("chunks?8 crash A[0..64]?0 -A -B end chunks?0 +C O[0..8]=2");
}

#[test]
fn delete_works_in_a_store_full_of_metadata() {
    let mut script = after(tight(8000, 8000, Policy::Refuse), "+A +B");
    assert_eq!(fill(&mut script, volume("B")), Some(Error::MetadataFull));
    assert_eq!(fill(&mut script, Source::Origin), Some(Error::MetadataFull));
    script.play("crash A[0..8000]?0 -B -A end chunks?0 +C O[0..8]=2");
}

#[test]
fn a_write_that_waits_for_space_goes_on_when_the_store_grows() {
    let mut sim = after(tight(16, 4, Policy::Refuse), "+A O[0..4]=1").sim;
    let data = sim.fresh_stamps(64, 8);
    let write = sim
        .start_request(Source::Origin, (Op::Write, false), (64, 8), data)
        .unwrap();
    sim.run_until(|sim| sim.machine.is_quiet()).unwrap();
    assert_eq!(sim.status().state, State::Full);
    sim.disks()[Device::Data].info.sectors += 64;
    let devices = sim.disks().devices();
    sim.start_command(Command::Grow(devices), 0);
    assert!(sim.finish_request(write).unwrap().is_ok());
}

#[test]
fn a_revert_that_lacked_space_goes_on_whenever_some_comes_back() {
    seeds::for_each(0..120, |seed| {
        let mut script = Script::new(tight(16, 12, Policy::Refuse), seed);
        // Four moves need a chunk each, and C takes all but one.
        script.play("+A O=1 O[2]=1 O[4]=1 O[6]=1 +B +C revert(A) C[8..15]=2 chunks?11 resume");
        for _ in 0..seed / 3 {
            script.sim.step().unwrap();
        }
        script.play("-C");
        script
            .sim
            .run_until(|sim| sim.status().revert.is_none())
            .unwrap();
        script.play("O[0..16]?0 B?1 B[6]?1");
    });
}

#[test]
fn eviction_takes_the_lowest_priority_first_and_spares_what_was_written() {
    let story = "+A A[9]=5 A[0..4]=5 +B O[0..2]=1 +C O[0..2]=2 +D";
    let mut script = after(tight(16, 9, Policy::Evict), story);
    let change = Properties {
        priority: Some(-1),
        ..Properties::default()
    };
    assert_eq!(
        script.sim.run(Command::Set(tag("C"), change)).unwrap(),
        Ok(Reply::Done)
    );
    script.play("resume O[0..2]=3 crash A?5 B?0 D?2");
    assert!(script.sim.is_lost(volume("C")));
}

#[test]
fn a_snapshot_write_never_evicts_and_leaves_the_origin_a_reserve() {
    let mut script = after(tight(64, 8, Policy::Evict), "+A +B");
    assert_eq!(fill(&mut script, volume("B")), Some(Error::DataFull));
    script.play("O[1]=2 A[0..64]?0");
}
