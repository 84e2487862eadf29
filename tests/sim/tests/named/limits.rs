// SPDX-License-Identifier: GPL-2.0

//! As many snapshots as a store takes, and one more.

use vpsnap_engine::engine::{
    format::{Limits, MAX_SNAPSHOTS},
    Command, Error, Reply, Source, Tag,
};
use vpsnap_sim::{
    script::{create, tag, Script},
    shape::Shape,
};

use crate::after;

#[test]
fn a_list_as_long_as_4096_snapshots_splits_and_is_swept() {
    let shape = Shape {
        data_chunks: 4 * u64::from(MAX_SNAPSHOTS),
        limits: Limits::for_store(0),
        cache_blocks: 1024,
        ..Shape::plain(3)
    };
    let mut script = Script::new(shape, 0);
    let tags = (1000..).map(Tag).take(MAX_SNAPSHOTS.into());
    for tag in tags.clone() {
        assert_eq!(
            script.sim.run(create(tag, Source::Origin)).unwrap(),
            Ok(Reply::Tag(tag))
        );
        script.play(&format!("O[0..3]={}", tag.0));
    }
    script
        .sim
        .run_refused(create(Tag(1), Source::Origin), Error::TooManySnapshots)
        .unwrap();
    script.play("entries?4096");
    assert_eq!(
        script
            .write(Source::Snapshot(Tag(3000)), 1..2, "zeros")
            .unwrap(),
        Ok(())
    );
    script.play("flush entries?12288 crash");
    for tag in tags {
        assert_eq!(
            script.sim.run(Command::Delete(tag)).unwrap(),
            Ok(Reply::Done)
        );
    }
    script.play("end chunks?0 nodes?0");
}

#[test]
fn one_snapshot_past_the_limit_is_refused_until_one_is_deleted() {
    let mut script = after(Shape::plain(4), "+A +B +C +D +E +F +G +H +I +J +K +L O=1");
    script
        .sim
        .run_refused(create(tag("M"), Source::Origin), Error::TooManySnapshots)
        .unwrap();
    script.play("nodes?23 -A +M crash M?1 B?0");
}

#[test]
fn a_tag_that_is_taken_or_unknown_is_refused() {
    let mut sim = after(Shape::plain(4), "+A A=1").sim;
    sim.run_refused(create(tag("A"), Source::Origin), Error::TagTaken)
        .unwrap();
    sim.run_refused(Command::Delete(tag("B")), Error::NoSuchSnapshot)
        .unwrap();
    sim.run_refused(Command::Delete(tag("A")), Error::Active)
        .unwrap();
}
