// SPDX-License-Identifier: GPL-2.0

//! Faults that the engine has had, each cut down to its story.

use vpsnap_engine::engine::{Command, Device, Error, Op, Source, State};
use vpsnap_sim::{disk::Survivors, script::Script, seeds, shape::Shape, sim::Shutdown};

use crate::after;

/// Plays a story under so many timings.
fn race(timings: u64, shape: Shape, story: &str) {
    seeds::for_each(0..timings, |seed| Script::new(shape, seed).play(story));
}

#[test]
fn a_range_merges_across_a_stale_branch_key() {
    let story = "+A O[0..200]=1 +B(A) scatter(B) -B end A[0..200]?0";
    race(3, Shape::plain(200), story);
}

#[test]
fn a_copy_freed_by_its_own_commit_is_not_discarded_before_that_is_confirmed() {
    race(
        300,
        Shape::plain(4),
        "+A resume &O[2]=1 &O=1 &-A quiet crash",
    );
}

#[test]
fn a_copy_of_the_last_chunk_is_read_again_if_the_origin_has_grown_meanwhile() {
    let mut shape = Shape::plain(2);
    (shape.origin_sectors, shape.timing.origin) = (13, 5000);
    seeds::for_each(0..40, |seed| {
        let mut script = Script::new(shape, seed);
        script.play("+A");
        let write = (Op::WriteZeroes, false);
        (script
            .sim
            .start_request(Source::Origin, write, (8, 1), Vec::new()))
        .unwrap();
        script.sim.machine.step();
        script.sim.disks().origin.info.sectors = 16;
        let devices = script.sim.disks().devices();
        assert!(script.sim.run(Command::Grow(devices)).unwrap().is_ok());
        script.sim.take_up_origin();
        script.play("+B quiet crash");
    });
}

/// Plays a story that begins a revert of one step, and has that step's commit fail.
fn after_a_failed_revert(story: &str) -> Script {
    let mut script = after(Shape::plain(8), story);
    script.sim.machine.bus.faults.random = vec![(Device::Metadata, Op::Write, 1)];
    script.play("resume");
    let failed = script
        .sim
        .run_until(|sim| sim.status().state == State::Failed);
    failed.unwrap();
    script.play("quiet");
    script
}

#[test]
fn the_origin_stays_readable_when_the_last_commit_of_a_revert_fails() {
    after_a_failed_revert("+A revert(A)").play("O?0");
}

#[test]
fn an_origin_flush_fails_while_the_last_step_of_a_revert_may_be_redone() {
    // The last write goes in place to the clone's chunk, and stays in the data device's cache.
    let mut script = after_a_failed_revert("+A A=1 revert(A) O=2 flush O=3");
    script.play("O?3");
    let sim = &mut script.sim;
    let flush = sim.start_request(Source::Origin, (Op::Flush, false), (0, 0), Vec::new());
    let flushed = sim.finish_request(flush.unwrap()).unwrap();
    assert_eq!(flushed, Err(Error::MetadataIo));
    sim.recover(Shutdown::PowerCut(Some(Survivors::None)));
    // This is what a flush that had succeeded would have lost.
    script.play("end O?2 A?1");
}
