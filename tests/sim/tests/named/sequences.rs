// SPDX-License-Identifier: GPL-2.0

//! Short histories, each of which defeats a plausible but wrong rule for versioned pointers.

use vpsnap_engine::engine::{ChangedRange, Command, Error, Reply, Row, Sector, Source};
use vpsnap_sim::{
    script::{create, tag, volume, Script},
    seeds,
    shape::Shape,
};

use crate::{after, tell};

fn small() -> Shape {
    Shape::plain(4)
}

/// Large enough for a sweep to take many steps.
fn large() -> Shape {
    Shape::plain(120)
}

#[test]
fn one_copy_serves_older_snapshots_though_the_newest_has_its_own_data() {
    tell(small(), "+A +B +C C=1 O=2 A?0 B?0 C?1 chunks?2");
}

#[test]
fn an_origin_chunk_that_nobody_reads_is_neither_lent_nor_copied() {
    tell(small(), "+A A=1 +B B=2 O?0 O=3 A?1 B?2 chunks?2");
}

#[test]
fn the_last_reader_of_an_inherited_entry_writes_in_place() {
    tell(small(), "+A +B O=1 A=2 chunks?2 B=3 A?2 B?3 chunks?2");
}

#[test]
fn an_inherited_entry_counts_for_its_only_reader_and_goes_with_it() {
    let mut script = after(small(), "+A +B O=1 A=2");
    assert_eq!(script.sim.census().exclusive_chunks(tag("B")), 1);
    tell(small(), "+A +B O=1 A=2 -B begin end A?2 chunks?1 nodes?1");
}

#[test]
fn entries_nested_three_deep_keep_their_own_readers() {
    tell(small(), "+A O=1 +B(A) +C A=2 O=3 A?2 B?0 C?1 chunks?3");
}

/// Plays `before`, stops the sweep after each number of steps in turn, and plays `after`.
fn interrupt_sweep(before: &str, after: &str) {
    let mut interrupted = 0;
    seeds::for_each(0..60, |seed| {
        let mut script = Script::new(large(), seed);
        script.play(before);
        script.head_start = seed as u32 / 2;
        script.play("begin");
        interrupted += u32::from(script.sim.status().sweeping);
        script.play(
            if seed % 2 == 0 {
                after.replace("crash", "")
            } else {
                after.into()
            }
            .as_str(),
        );
    });
    assert!(interrupted > 0 || seeds::replayed().is_some());
}

#[test]
fn nodes_that_retire_behind_a_sweep_wait_for_the_next() {
    interrupt_sweep(
        "+A +B O=1 scatter(O) +C +D -D",
        "-B crash end A?0 C?1 nodes?3",
    );
}

#[test]
fn a_copy_made_behind_a_sweep_has_a_label_that_outlives_it() {
    interrupt_sweep("+A +B scatter(B) -B", "O=1 crash end A?0 nodes?1");
}

#[test]
fn a_revert_keeps_every_snapshot_and_resumes_after_a_power_cut() {
    seeds::for_each(0..40, |seed| {
        let mut script = Script::new(large(), seed);
        let refused = |script: &mut Script| {
            let snapshot = create(tag("C"), Source::Origin);
            script.sim.run_refused(snapshot, Error::Reverting).unwrap();
        };
        script.play("+A O=1 scatter(O) +B revert(A) A=2 O?0");
        refused(&mut script);
        script.head_start = 3 * seed as u32;
        script.play("begin O=3");
        refused(&mut script);
        script.play("flush crash end O?3 O[1..120]?0 A?2 B?1 +C C?3");
    });
}

#[test]
fn a_write_in_place_waits_for_the_entry_that_allows_it() {
    tell(small(), "+A +B O=1 A=2 B=3 crash A?0|2");
}

#[test]
fn extents_split_for_a_write_and_merge_after_a_sweep() {
    let story = "+A O[0..32]=1 entries?1 +B(A) B[8..12]=2 entries?4 -B end entries?1 chunks?32";
    tell(Shape::plain(32), story);
}

#[test]
fn zeros_and_discards_take_no_data_space() {
    tell(
        small(),
        "+A A[0..2]=zeros A[2]=discard O[0..4]=discard chunks?0 A[0..2]?zeros A[3]?0",
    );
}

#[test]
fn shared_chunks_part_on_a_write_and_go_with_their_last_reference() {
    let story =
        "+A A[0..4]=1 +B reflink(A,B) chunks?4 B[4]=2 chunks?5 A?1 -A end chunks?4 -B end chunks?0";
    tell(Shape::plain(8), story);
}

#[test]
fn a_diff_names_only_the_chunks_that_were_written() {
    let mut script = after(Shape::plain(16), "+A O[2]=1 +B(A) B[5..7]=2 B[9]=zeros");
    let diff = Command::Diff {
        old: Some(volume("A")),
        new: volume("B"),
        from: Sector(0),
    };
    let key = script.sim.start_command(diff, usize::MAX);
    let changed = |start, sectors, zero| {
        Row::Changed(ChangedRange {
            start: Sector(start),
            sectors,
            zero,
        })
    };
    let rows = vec![changed(40, 16, false), changed(72, 8, true)];
    assert_eq!(
        script.sim.finish_command(key).unwrap(),
        (Ok(Reply::Done), rows)
    );
}
