// SPDX-License-Identifier: GPL-2.0

//! The index by label: making one, and what must not be missed by going by it.

use vpsnap_engine::engine::{
    format::{Feature, Limits},
    ChangedRange, Command, Device, Error, Extent, Reply, Row, Sector, Source,
};
use vpsnap_sim::{
    script::{tag, volume, Script},
    seeds,
    shape::Shape,
    sim::Shutdown,
};

use crate::{after, tell};

const UPGRADE: Command<'_> = Command::Upgrade(Feature::Index);

fn unindexed(chunks: u64) -> Shape {
    Shape {
        features: &[],
        ..Shape::plain(chunks)
    }
}

fn has_index(script: &mut Script) -> bool {
    script.sim.engine().superblock().has_whole_index()
}

/// The model checks the rows.
fn diff(script: &mut Script, old: &str, new: &str) -> Vec<Row> {
    let (old, new, from) = (Some(volume(old)), volume(new), Sector(0));
    let key = (script.sim).start_command(Command::Diff { old, new, from }, usize::MAX);
    let (reply, rows) = script.sim.finish_command(key).unwrap();
    assert_eq!(reply, Ok(Reply::Done));
    rows
}

#[test]
fn an_upgrade_that_is_cut_short_anywhere_leaves_a_store_that_misses_nothing() {
    let mut outcomes = [0; 2];
    seeds::for_each(0..60, |seed| {
        let mut script = Script::new(unindexed(160), seed);
        script.play("+A scatter(O) +B +C(A) C[7]=1 C[90..99]=1 flush");
        script.sim.start_command(UPGRADE, 0);
        script.sim.fuse = Some(4 * seed as u32);
        let _ = script.try_play("O[31]=2 C[51]=2 quiet");
        script.sim.recover(Shutdown::PowerCut(None));
        outcomes[usize::from(has_index(&mut script))] += 1;
        assert!(diff(&mut script, "A", "B").len() > 70);

        assert_eq!(script.sim.run(UPGRADE).unwrap(), Ok(Reply::Done));
        assert!(has_index(&mut script));
        assert!(diff(&mut script, "C", "O").len() > 70);
        script.play("revert(A) end O[0..160]?0 crash");
    });
    assert!(
        seeds::replayed().is_some() || !outcomes.contains(&0),
        "{outcomes:?}"
    );
}

#[test]
fn a_store_whose_metadata_is_more_than_half_full_is_not_upgraded() {
    let shape = Shape {
        limits: Limits::tiny(),
        data_chunks: 8000,
        ..unindexed(8000)
    };
    let mut script = after(shape, "+A");
    let mut chunks = (0..).step_by(2);
    while 2 * script.sim.status().metadata_used_sectors <= script.sim.status().metadata_sectors {
        script.play(&format!("O[{}]=1", chunks.next().unwrap()));
    }
    script
        .sim
        .run_refused(UPGRADE, Error::NoRoomToIndex)
        .unwrap();
    assert!(!script.sim.engine().superblock().has_index());
}

#[test]
fn a_delete_frees_an_ancestors_entry_that_all_other_heirs_have_overwritten() {
    let story = "+A +B +C O[20]=1 B[20]=2 C[20]=3 chunks?3 -A end chunks?2 B[20]?2 C[20]?3";
    tell(Shape::plain(40), story);
}

#[test]
fn a_diff_reports_lost_chunks_that_both_sides_inherit() {
    let mut script = after(Shape::plain(64), "+A +B");
    script.sim.machine.bus.faults.unreadable = vec![(Device::Origin, 320..321)];
    assert_eq!(script.write(Source::Origin, 40..41, "1").unwrap(), Ok(()));
    let lost = ChangedRange {
        start: Sector(320),
        sectors: 8,
        zero: false,
    };
    assert_eq!(diff(&mut script, "A", "B"), [Row::Changed(lost)]);
}

#[test]
fn a_diff_misses_nothing_while_the_sweep_moves_entries_to_other_labels() {
    seeds::for_each(0..150, |seed| {
        let mut script = Script::new(Shape::plain(300), seed);
        script.play("+A +B +C scatter(O) +D -C -B close");
        script.sim.shut_down(Shutdown::Closed);
        assert_eq!(script.sim.open(|_| ()).unwrap(), Ok(()));
        script.head_start = 4 * seed as u32;
        script.play("begin resume");
        assert_eq!(diff(&mut script, "A", "D").len(), 149);
    });
}

#[test]
fn a_diff_misses_nothing_while_a_skip_lifts_entries_to_the_root() {
    let extent = |chunk: u64| Extent {
        start: Sector(8 * chunk),
        sectors: 8,
    };
    let extents = Vec::from_iter((0..600).step_by(4).map(extent)).leak();
    seeds::for_each(0..100, |seed| {
        let mut script = Script::new(Shape::plain(600), seed);
        script.play("upgrade +F +A");
        let skip = script.sim.run(Command::Skip(tag("A"), extents));
        assert_eq!(skip.unwrap(), Ok(Reply::Done));
        script.play("-F end +C close");
        script.sim.shut_down(Shutdown::Closed);
        assert_eq!(script.sim.open(|_| ()).unwrap(), Ok(()));
        script
            .sim
            .start_command(Command::Skip(tag("C"), extents), 0);
        (0..seed % 50).for_each(|_| drop(script.sim.step()));
        assert_eq!(diff(&mut script, "O", "A").len(), 150);
    });
}

#[test]
fn a_revert_moves_what_is_written_ahead_of_it_between_its_steps() {
    seeds::for_each(0..20, |seed| {
        let mut script = Script::new(Shape::plain(400), seed);
        script.play("+A");
        (0..100).for_each(|at| script.play(&format!("O[{}]=1", 2 * at)));
        script.head_start = 40 * seed as u32;
        script.play("revert(A) begin O[350]=7 end O[0..350]?0 O[350]?7");
    });
}

#[test]
fn free_space_that_a_row_of_snapshots_skips_is_in_the_index_once() {
    let mut script = after(Shape::plain(600), "upgrade");
    let sizes = ["A", "B", "C", "D", "E", "F", "G", "H"].map(|name| {
        script.play(&format!("+{name}"));
        (0..600)
            .step_by(4)
            .for_each(|at| script.play(&format!("skip({name}[{at}..{}])", at + 1)));
        script.sim.status().metadata_used_sectors
    });
    assert!(sizes[7] < 2 * sizes[0], "{sizes:?}");
}
