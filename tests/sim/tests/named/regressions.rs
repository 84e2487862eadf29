// SPDX-License-Identifier: GPL-2.0

//! Faults that the engine has had, each cut down to its story.

use vpsnap_engine::engine::{Device, Error, Op, Source, State};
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
