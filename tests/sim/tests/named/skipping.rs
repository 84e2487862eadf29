// SPDX-License-Identifier: GPL-2.0

//! Ranges that a snapshot does not need.

use vpsnap_engine::engine::{
    versions::Kind, ChangedRange, Command, Create, Error, Extent, Reply, Row, Sector, Source, Tag,
};
use vpsnap_sim::{
    offline,
    script::{tag, volume},
    shape::Shape,
};

use crate::{after, tell};

#[test]
fn the_origin_is_written_there_without_a_copy_unless_another_snapshot_reads_it() {
    let story = "upgrade +A skip(A[2..6]) O[2..4]=1 chunks?0 A[2..6]?zeros \
                 +B O[2..6]=2 chunks?4 A[2..6]?zeros B[2..4]?1 B[4..6]?0";
    tell(Shape::plain(8), story);
}

#[test]
fn what_was_copied_already_is_freed() {
    let story = "upgrade +A O[0..4]=1 A[4]=2 chunks?5 skip(A[1..8]) chunks?1 A?0";
    tell(Shape::plain(8), story);
}

#[test]
fn a_revert_leaves_those_ranges_alone_but_not_the_zeros_that_were_written_there() {
    let story = "upgrade +A skip(A[2..8]) O[0..8]=1 flush +B(A) B[3]=zeros B[4]=2 B[5]=discard \
                 view(V,B) revert(V) O[6]=zeros end O[0..2]?0 O[2]?1 O[3]?zeros O[4]?2 O[5]?1 O[6]?zeros O[7]?1";
    tell(Shape::plain(8), story);
}

#[test]
fn a_reflink_brings_zeros_that_are_needed() {
    let story = "upgrade +A skip(A[0..4]) +B reflink(A,B) O[4..8]=1 revert(B) end O[4..8]?zeros";
    tell(Shape::plain(8), story);
}

#[test]
fn a_row_of_snapshots_shares_one_entry_once_no_other_reads_the_origin() {
    let story = "upgrade +F +A skip(A[2..6]) +B skip(B[2..6]) entries?2 F[2..6]?0 -F end \
                 +C skip(C[2..6]) entries?1 +D skip(D[2..6]) entries?1 \
                 +E O[2..6]=1 E[2..6]?0 A[2..6]?zeros D[2..6]?zeros";
    tell(Shape::plain(8), story);
}

#[test]
fn a_diff_names_them_only_where_the_other_side_has_something_else() {
    let story = "upgrade +A skip(A[0..4]) +B skip(B[2..6]) B[3]=zeros";
    let mut script = after(Shape::plain(8), story);
    let (old, new, from) = (Some(volume("A")), volume("B"), Sector(0));
    let key = (script.sim).start_command(Command::Diff { old, new, from }, usize::MAX);
    let range = |start, sectors, zero| ChangedRange {
        start: Sector(start),
        sectors,
        zero,
    };
    let rows = [
        Row::Changed(range(0, 16, false)),
        Row::Changed(range(24, 8, true)),
        Row::Unneeded(range(32, 16, true)),
    ];
    assert_eq!(script.sim.finish_command(key).unwrap().1, rows);
}

#[test]
fn a_skip_that_is_refused_changes_nothing() {
    let mut script = after(Shape::plain(8), "+A");
    for (start, sectors, error) in [
        (8, 8, Error::NotUpgraded),
        (9, 8, Error::Unaligned),
        (8, 0, Error::OutOfRange),
        (56, 16, Error::OutOfRange),
        (u64::MAX - 7, 8, Error::OutOfRange),
    ] {
        let extents = [(0, 8), (start, sectors)].map(|(start, sectors)| Extent {
            start: Sector(start),
            sectors,
        });
        let skip = Command::Skip(tag("A"), extents.to_vec().leak());
        script.sim.run_refused(skip, error).unwrap();
        script.play("A[0..8]?0 upgrade");
    }
}

#[test]
fn a_revert_to_it_must_go_through_a_view() {
    let mut script = after(Shape::plain(8), "upgrade +A skip(A[2]) +B(A)");
    let revert = Command::Revert(tag("B"));
    script.sim.run_refused(revert, Error::Skips).unwrap();
    script.play("view(V,B) revert(V) end");
}

#[test]
fn a_copy_of_a_view_has_its_mark_its_source_and_its_date_and_is_no_target_for_a_revert() {
    let mut script = after(Shape::plain(8), "upgrade");
    let view = Command::Create(Create {
        tag: Some(tag("V")),
        kind: Kind::View,
        created: 7,
        ..Create::of(Source::Origin)
    });
    assert_eq!(script.sim.run(view).unwrap(), Ok(Reply::Tag(Tag(86))));
    let mark = |letter, partial| Command::Partial(tag(letter), partial);
    assert_eq!(script.sim.run(mark("V", true)).unwrap(), Ok(Reply::Done));
    script.play("+A(V) crash");
    let copy = offline::list(script.sim.engine())[0].snapshot;
    assert_eq!((copy.partial, copy.source, copy.created), (true, 0, 7));
    let sim = &mut script.sim;
    sim.run_refused(mark("A", false), Error::WrongKind).unwrap();
    (sim.run_refused(Command::Revert(tag("A")), Error::Partial)).unwrap();
}
