// SPDX-License-Identifier: GPL-2.0

//! Faults that random work has found, each cut down to its story.

use vpsnap_engine::engine::{Device, Op, State};
use vpsnap_sim::{script::Script, seeds, shape::Shape};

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
fn the_origin_stays_readable_when_the_last_commit_of_a_revert_fails() {
    let mut script = crate::after(Shape::plain(8), "+A revert(A)");
    script.sim.machine.bus.faults.random = vec![(Device::Metadata, Op::Write, 1)];
    script.play("resume");
    let failed = script
        .sim
        .run_until(|sim| sim.status().state == State::Failed);
    failed.unwrap();
    script.play("quiet O?0");
}
