// SPDX-License-Identifier: GPL-2.0

//! A store that fails and returns, and an origin with unreadable sectors.

use vpsnap_engine::engine::{
    format::{Policy, Superblock, SUPERBLOCK_AT},
    Command, Create, Device, Error, Op, Sector, Source, State, BLOCK_SECTORS, BLOCK_SIZE,
};
use vpsnap_sim::{
    machine::Outage,
    offline,
    script::{tag, volume, Script},
    seeds,
    shape::Shape,
    sim::Shutdown,
};

use crate::after;

const BOTH: [Device; 2] = [Device::Metadata, Device::Data];
const FOR_GOOD: u64 = 1 << 30;

fn lose(script: &mut Script, devices: &[Device], is_silent: bool, ms: u64) {
    let devices = devices.to_vec();
    script.sim.machine.begin_outage(Outage {
        devices,
        is_silent,
        ms,
    });
}

fn await_return(script: &mut Script) {
    let is_back =
        |sim: &vpsnap_sim::sim::Sim| !sim.machine.is_in_outage() && sim.status().state == State::Ok;
    script.sim.run_until(is_back).unwrap();
}

fn each_outage(mut test: impl FnMut(Script, &[Device], bool)) {
    seeds::for_each(0..10, |seed| {
        for devices in [&BOTH[..], &BOTH[..1], &BOTH[1..]] {
            for is_silent in [false, true] {
                let mut script = Script::new(Shape::plain(8), seed);
                script.play("+A O=1");
                test(script, devices, is_silent);
            }
        }
    });
}

#[test]
fn an_outage_within_the_wait_fails_nothing_and_loses_nothing() {
    each_outage(|mut script, devices, is_silent| {
        script.sim.machine.has_monitor = true;
        lose(&mut script, devices, is_silent, 55_000);
        script.play("O[1..5]=2 flush crash A[0..8]?0 O[1..5]?2");
    });
}

#[test]
fn a_longer_one_costs_the_snapshots_whenever_the_power_is_cut() {
    each_outage(|mut script, devices, is_silent| {
        script.sim.machine.has_monitor = true;
        lose(&mut script, devices, is_silent, FOR_GOOD);
        script.play("O[1..5]=2 O[1..5]?2");
        script.play("crash");
        assert_eq!(script.sim.status().lost, 1);
        script.play("+B O[1..5]=3 crash");
        assert_eq!(script.sim.status().lost, 1);
    });
}

#[test]
fn a_store_that_returns_after_the_loss_outdates_the_record() {
    each_outage(|mut script, devices, is_silent| {
        script.sim.machine.has_monitor = true;
        lose(&mut script, devices, is_silent, 100_000);
        script.play("O[1..5]=2");
        await_return(&mut script);
        script.play("+B O[1..5]=3 crash B[1..5]?2");
        assert_eq!(script.sim.status().lost, 1);
    });
}

#[test]
fn without_a_record_the_write_fails_and_the_snapshots_are_kept() {
    for is_silent in [false, true] {
        let mut script = after(Shape::plain(8), "+A");
        lose(&mut script, &BOTH, is_silent, 100_000);
        assert!(script.write(Source::Origin, 0..1, "1").unwrap().is_err());
        await_return(&mut script);
        script.play("O=2 +B crash A?0 B?2");
    }
}

#[test]
fn refuse_a_held_snapshot_and_a_revert_each_keep_the_snapshots() {
    for (policy, story) in [
        (Policy::Refuse, "+A"),
        (Policy::Evict, "+A A[7]=1"),
        (Policy::Evict, "+A O[7]=1 revert(A)"),
    ] {
        let mut shape = Shape::plain(8);
        shape.settings.when_full = policy;
        let mut script = after(shape, story);
        script.sim.machine.has_monitor = true;
        lose(&mut script, &BOTH, false, 100_000);
        assert!(script.write(Source::Origin, 0..1, "1").unwrap().is_err());
        await_return(&mut script);
        script.play("O=2 end crash A?0");
    }
}

#[test]
fn one_unreadable_page_does_not_fail_the_origins_first_writes() {
    let mut script = after(Shape::plain(200), "+A scatter(O) close");
    script.sim.shut_down(Shutdown::Closed);
    assert_eq!(script.sim.open(|_| ()).unwrap(), Ok(()));
    let layout = script.sim.engine().superblock().layout;
    let root = script.sim.engine().superblock().checkpoint.root;
    let start = layout.log_sector(root).unwrap().0;
    script.sim.machine.bus.faults.unreadable = vec![(Device::Metadata, start..start + 1)];
    script.play("O[0..200]=5 O[0..200]?5");
    assert!(script.sim.machine.bus.faults.injected > 0);
    assert_eq!(script.sim.status().lost, 1);
}

#[test]
fn a_command_gives_up_on_a_silent_store() {
    let mut script = after(Shape::plain(8), "+A");
    let began = script.sim.machine.now_ms();
    lose(&mut script, &BOTH, true, FOR_GOOD);
    let create = Command::Create(Create {
        tag: Some(tag("B")),
        ..Create::of(Source::Origin)
    });
    assert_eq!(script.sim.run(create).unwrap(), Err(Error::StoreSilent));
    assert!(script.sim.machine.now_ms() - began < 15_000);
    script.play("crash A?0");
}

#[test]
fn an_unreadable_sector_costs_the_snapshots_its_chunk_and_no_more() {
    for length in [64, 1] {
        let mut script = after(Shape::plain(64), "+A +B");
        let bad = 40 * BLOCK_SECTORS + 3;
        script.sim.machine.bus.faults.unreadable = vec![(Device::Origin, bad..bad + 1)];
        for chunks in (0..64 / length).map(|at| at * length..(at + 1) * length) {
            assert_eq!(script.write(Source::Origin, chunks, "1").unwrap(), Ok(()));
        }
        script.play("O[0..64]?1 flush crash A[0..40]?0 B[41..64]?0");
        let read = script
            .sim
            .start_request(volume("A"), (Op::Read, false), (bad, 1), Vec::new());
        assert_eq!(
            script.sim.finish_request(read.unwrap()).unwrap(),
            Err(Error::DataLost)
        );
        script.play("A[40]=2 A[40]?2");
    }
}

#[test]
fn an_origin_that_fails_for_a_while_costs_the_snapshots_nothing() {
    for (ms, expected) in [(700, Ok(())), (60_000, Err(Error::OriginIo))] {
        let mut script = after(Shape::plain(64), "+A");
        lose(&mut script, &[Device::Origin], false, ms);
        assert_eq!(script.write(Source::Origin, 8..16, "1").unwrap(), expected);
        await_return(&mut script);
        script.play("A[0..64]?0");
    }
}

#[test]
fn sweeps_that_never_end_do_not_keep_a_write_waiting_for_ever() {
    let mut shape = Shape::plain(8);
    (shape.data_chunks, shape.tight, shape.settings.when_full) = (4, true, Policy::Refuse);
    // The sweep is due, and is not let run.
    let mut script = after(shape, "+A +B -B");
    let began = script.sim.machine.now_ms();
    assert_eq!(
        script.write(Source::Origin, 0..8, "1").unwrap(),
        Err(Error::DataFull)
    );
    assert!(script.sim.machine.now_ms() - began < 125_000);
}

#[test]
fn a_copy_of_the_superblock_that_is_behind_is_rewritten_before_the_log_is() {
    let mut script = after(Shape::plain(40), "+A scatter(O) flush");
    let older = script.sim.disks().metadata.block(SUPERBLOCK_AT[1]);
    script.play("crash +B scatter(O) flush");
    script.sim.shut_down(Shutdown::PowerCut(None));
    script
        .sim
        .disks()
        .metadata
        .set_block(SUPERBLOCK_AT[1], &older);
    let disks = script.sim.disks().clone();
    let newest = offline::superblock(&disks).unwrap();
    let log = (0..newest.layout.log_blocks())
        .map(|slot| newest.layout.log_sector(slot).unwrap().0 / BLOCK_SECTORS);
    let log: Vec<_> = log.collect();
    let mut was_reached = false;
    for fuse in 0.. {
        *script.sim.disks() = disks.clone();
        script.sim.fuse = Some(fuse);
        let is_open = script.sim.open(|_| ()).is_ok();
        let metadata = &script.sim.disks().metadata;
        if log
            .iter()
            .any(|&at| metadata.block(at) != disks.metadata.block(at))
        {
            let copy: [u8; BLOCK_SIZE] = metadata.block(SUPERBLOCK_AT[1]);
            assert!(
                Superblock::decode(1, &copy).unwrap().checkpoint.generation
                    >= newest.checkpoint.generation
            );
            was_reached = true;
        }
        if is_open {
            break;
        }
    }
    assert!(was_reached);
}

#[test]
fn a_write_behind_the_stores_back_is_noticed_where_the_volume_was_last_written() {
    for story in ["+A O[1001]=1 close", "+A O[1001]=1 close open close"] {
        let mut script = after(Shape::plain(2000), story);
        script.sim.shut_down(Shutdown::Closed);
        script.sim.disks().origin.set_block(1001, &[0; BLOCK_SIZE]);
        assert_eq!(script.sim.open(|_| ()).unwrap(), Err(Error::OriginChanged));
    }
}

#[test]
fn checkpoints_that_always_fail_cost_the_snapshots_although_commits_work() {
    let mut script = after(Shape::plain(200), "+A");
    script.sim.machine.bus.faults.random = vec![(Device::Metadata, Op::Flush, 1)];
    script.play("scatter(O) O[0..200]=1");
    assert_eq!(script.sim.status().lost, 1);
}

#[test]
fn a_reflink_waits_for_a_copy_that_is_on_its_way() {
    seeds::for_each(0..20, |seed| {
        let mut script = Script::new(Shape::plain(8), seed);
        script.play("+A +B reflink(A,B) +C +D D[4..8]=zeros");
        script.sim.machine.bus.faults.random = vec![(Device::Data, Op::Write, 1)];
        script.play("&O[0..4]=1 quiet");
        let (source, sectors) = (volume("C"), 4 * BLOCK_SECTORS);
        let reflink = Command::Reflink {
            source,
            from: Sector(0),
            tag: tag("D"),
            to: Sector(sectors),
            sectors,
        };
        script.sim.start_command(reflink, 0);
        script.play("quiet");
        let read = script.sim.start_request(
            volume("D"),
            (Op::Read, false),
            (sectors, sectors),
            Vec::new(),
        );
        script.play("quiet");
        script.sim.machine.bus.faults.random.clear();
        assert!(read.is_some());
        script.play("end crash");
    });
}

#[test]
fn a_store_that_fails_while_it_starts_comes_back() {
    let mut script = after(Shape::plain(8), "+A close");
    script.sim.shut_down(Shutdown::Closed);
    script.sim.load_only();
    script.sim.machine.bus.faults.random = vec![(Device::Metadata, Op::Write, 1)];
    assert_eq!(
        script.sim.run_bare(Command::Start).unwrap(),
        Err(Error::MetadataIo)
    );
    assert_eq!(script.sim.status().state, State::Failed);
    script.sim.machine.bus.faults.random.clear();
    assert!(script.sim.run_bare(Command::Start).unwrap().is_ok());
    script.play("O=1 crash A?0");
}
