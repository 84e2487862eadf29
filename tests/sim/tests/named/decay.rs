// SPDX-License-Identifier: GPL-2.0

//! One bad block in a store with duplicates and checksums.

use std::collections::BTreeSet;

use fastrand::Rng;
use vpsnap_engine::engine::{
    format::{Feature, Header},
    Command, Device, Duplicate, Error, Reply, Row, Source, State, StoreChunk,
};
use vpsnap_sim::{
    bus::Bus,
    decay::Decay,
    disk::{Disks, Survivors},
    host::Host,
    script::{tag, volume, Script},
    shape::Shape,
    sim::Shutdown,
};

const CHUNKS: u64 = 24;
const VOLUMES: [&str; 4] = ["O", "A", "B", "C"];

fn guarded() -> Shape {
    Shape {
        features: Feature::ALL,
        ..Shape::plain(CHUNKS)
    }
}

/// A store whose data all has checksums, and its disks some time before.
fn specimen(shape: Shape, beginning: &str, ending: &str) -> (Disks, Disks) {
    let mut script = Script::new(shape, 1);
    script.play("+A O[0..10]=1 +C(A) scatter(C) flush");
    script.play(beginning);
    let earlier = script.sim.disks().clone();
    script.play("+B O[6..14]=2 reflink(A,C) flush scrub");
    script.play(ending);
    script
        .sim
        .shut_down(Shutdown::PowerCut(Some(Survivors::All)));
    (script.sim.disks().clone(), earlier)
}

/// Each chunk of each volume that reads otherwise than on the sound disks must give `error`.
fn unreadable(host: &mut Host, sound: &mut Host, error: Error) -> BTreeSet<(&'static str, u64)> {
    let all = VOLUMES
        .into_iter()
        .flat_map(|name| (0..CHUNKS).map(move |chunk| (name, chunk)));
    all.filter(|&(name, chunk)| {
        let [read, expected] =
            [&mut *host, &mut *sound].map(|it| it.read(volume(name), 8 * chunk, 8));
        assert!(
            read == expected || read == Err(error),
            "{name}[{chunk}] reads {read:?}"
        );
        read != expected
    })
    .collect()
}

/// The chunks of the volumes that are stored in this block of the data device.
fn readers(sound: &mut Host, block: u64) -> BTreeSet<(&'static str, u64)> {
    let all = VOLUMES
        .into_iter()
        .flat_map(|name| (0..CHUNKS).map(move |chunk| (name, chunk)));
    all.filter(|&(name, chunk)| sound.place_of(volume(name), 8 * chunk) == Some(8 * block))
        .collect()
}

fn reported(host: &mut Host) -> BTreeSet<(&'static str, u64)> {
    let mut all = BTreeSet::new();
    for name in VOLUMES {
        for row in host.rows(Command::Damage {
            volume: Some(volume(name)),
            from: 0,
        }) {
            let Row::Changed(range) = row else {
                panic!("{row:?}")
            };
            all.insert((name, range.start.0 / 8));
        }
    }
    all
}

fn spoil_each_block((disks, earlier): (Disks, Disks)) {
    let sound = &mut Host::started(Bus::new(disks.clone())).unwrap();
    let (rng, mut repaired, mut damaged) = (&mut Rng::with_seed(1), 0, 0);
    let layout = sound.0.engine.superblock().layout;
    for device in [Device::Metadata, Device::Data] {
        for number in disks[device].written_blocks() {
            let is_data = layout
                .data_runs()
                .any(|run| (run.start.0..run.end().0).contains(&number));
            if (device == Device::Data) != (is_data && (layout.shared || device == Device::Data)) {
                continue;
            }
            for decay in Decay::EACH {
                let mut bus = Bus::new(disks.clone());
                if !decay.strike(&mut bus, (device, number), &earlier, rng) {
                    continue;
                }
                let story = format!("{device:?} block {number}, {decay:?}");
                let host = &mut Host::started(bus).expect(&story);
                let error = if decay == Decay::Unreadable {
                    Error::DataIo
                } else {
                    Error::DataDamaged
                };
                let expected = match device {
                    Device::Data => readers(sound, number),
                    _ => BTreeSet::new(),
                };
                assert_eq!(unreadable(host, sound, error), expected, "{story}");
                assert_eq!(reported(host), expected, "{story}, before a scrub");
                host.scrub();
                assert_eq!(reported(host), expected, "{story}");
                repaired += host.0.engine.scrubbed().repaired;
                damaged += expected.len();
                assert_twins_agree(host, &story);
            }
        }
    }
    assert!(
        repaired > 50 && damaged > 50,
        "{repaired} repaired, {damaged} damaged"
    );
}

/// Both copies of every block of the log that is in use can be read, and are the same.
fn assert_twins_agree(host: &mut Host, story: &str) {
    let (superblock, bus) = (host.0.engine.superblock(), &host.0.bus);
    let (layout, ring) = (superblock.layout, superblock.checkpoint.ring);
    for slot in 0..layout.log_blocks() {
        let position = ring.position_of(slot);
        let places: Vec<_> = layout.copies_of(layout.log_sector(slot).unwrap()).collect();
        let [first, twin] = [0, 1].map(|copy| bus.disks.metadata.block(places[copy].0 / 8));
        let is_current =
            |block| Header::verify(block).is_some_and(|it| it.address == position.address());
        if (ring.tail..ring.head).contains(&position) && (is_current(&first) || is_current(&twin)) {
            let mut unreadable = bus
                .faults
                .unreadable
                .iter()
                .filter(|it| it.0 == Device::Metadata);
            let is_bad = unreadable.any(|(_, bad)| places.iter().any(|it| it.0 == bad.start));
            assert!(first == twin && !is_bad, "{story}: slot {slot}");
        }
    }
}

#[test]
fn any_bad_block_of_a_closed_store_costs_at_most_its_own_data() {
    spoil_each_block(specimen(guarded(), "", "close"));
}

#[test]
fn so_does_one_just_after_a_power_cut() {
    let shape = Shape {
        shared: true,
        ..guarded()
    };
    // The last commit has copies, whose chunks on the origin have been overwritten.
    spoil_each_block(specimen(shape, "", "O[15]=3 O[17..20]=3"));
}

#[test]
fn so_does_one_in_a_store_that_has_been_upgraded() {
    spoil_each_block(specimen(Shape::plain(CHUNKS), "upgrade", "O[15]=3"));
}

/// A group whose write has failed can have the maps of two tries.
#[test]
fn a_hole_with_two_sound_maps_does_not_fail_a_scrub() {
    let (mut disks, _) = specimen(guarded(), "", "close");
    let sound = Host::started(Bus::new(disks.clone())).unwrap();
    let disk = sound.0.engine.superblock();
    let start = disk
        .layout
        .log_sector(disk.checkpoint.ring.tail.slot)
        .unwrap();
    let twin = disk.layout.copies_of(start).last().unwrap().0 / 8;
    let mut map = disks.metadata.block(twin);
    let header = Header::verify(&map).unwrap();
    let sequence = header.sequence + 1;
    Header { sequence, ..header }.seal(&mut map);
    disks.metadata.set_block(twin, &map);
    let mut host = Host::started(Bus::new(disks)).unwrap();
    host.0.bus.has_bad_metadata = true;
    assert_eq!(host.run(Command::Scrub(Some(77))), Ok(()));
    host.run_until(|it| it.engine.scrubbed().reached.is_none().then_some(()));
    assert_eq!(host.0.engine.scrubbed().completed, 77);
}

#[test]
fn without_duplicates_the_same_check_fails() {
    let shape = Shape {
        features: &[Feature::Checksums],
        ..guarded()
    };
    let (disks, earlier) = specimen(shape, "", "close");
    let spoils_all = |&number: &u64| {
        let mut bus = Bus::new(disks.clone());
        Decay::Zeroed.strike(
            &mut bus,
            (Device::Metadata, number),
            &earlier,
            &mut Rng::with_seed(1),
        );
        Host::started(bus).is_err()
    };
    assert!(disks.metadata.written_blocks().iter().any(spoils_all));
}

/// A store in which the chunk 3 of A is damaged, and nobody knows yet.
fn with_damage() -> Host {
    let (disks, earlier) = specimen(guarded(), "", "close");
    let mut host = Host::started(Bus::new(disks)).unwrap();
    let block = host.place_of(volume("A"), 8 * 3).unwrap() / 8;
    Decay::Flipped.strike(
        &mut host.0.bus,
        (Device::Data, block),
        &earlier,
        &mut Rng::with_seed(1),
    );
    host
}

#[test]
fn a_revert_refuses_known_damage() {
    let host = &mut with_damage();
    assert_eq!(
        host.read(volume("A"), 8 * 3 + 1, 1),
        Err(Error::DataDamaged)
    );
    assert!(reported(host).contains(&("A", 3)));
    assert_eq!(host.run(Command::Revert(tag("A"))), Err(Error::DataDamaged));
    assert_eq!(host.run(Command::Revert(tag("B"))), Ok(()));
}

#[test]
fn a_revert_that_finds_damage_leaves_the_origin_whole_and_can_be_cancelled() {
    let host = &mut with_damage();
    let (before, writes) = (
        host.read(Source::Origin, 0, u64::MAX),
        host.0.bus.disks.origin.flush_mark(),
    );
    assert_eq!(host.run(Command::Revert(tag("A"))), Ok(()));
    host.run_until(|it| it.engine.status().error.map(drop));
    assert_eq!(host.0.engine.status().error, Some(Error::DataDamaged));
    assert_eq!(host.read(Source::Origin, 8 * 3, 8), Err(Error::DataDamaged));
    assert_eq!(host.0.bus.disks.origin.flush_mark(), writes);
    assert_eq!(host.run(Command::CancelRevert), Ok(()));
    assert_eq!(host.read(Source::Origin, 0, u64::MAX), before);
    assert_eq!(host.run(Command::CancelRevert), Err(Error::NotReverting));
}

/// Otherwise a boot that waits for the verifying would never end.
#[test]
fn a_revert_that_cannot_read_its_metadata_says_so() {
    let (disks, earlier) = specimen(guarded(), "", "close");
    let sound = Host::started(Bus::new(disks.clone())).unwrap();
    let (layout, mut obstacles) = (sound.0.engine.superblock().layout, 0);
    for slot in 0..layout.log_blocks() {
        let mut bus = Bus::new(disks.clone());
        for copy in layout.copies_of(layout.log_sector(slot).unwrap()) {
            let place = (Device::Metadata, copy.0 / 8);
            Decay::Unreadable.strike(&mut bus, place, &earlier, &mut Rng::with_seed(1));
        }
        let Ok(mut host) = Host::started(bus) else {
            continue;
        };
        if host.run(Command::Revert(tag("A"))).is_ok() {
            obstacles += host.run_until(|it| match it.engine.revert_obstacle() {
                Some(_) => Some(1),
                None => {
                    let status = it.engine.status();
                    (status.revert.is_none() || status.state == State::Failed).then_some(0)
                }
            });
        }
    }
    assert!(obstacles > 0);
}

#[test]
fn such_a_revert_goes_on_once_the_chunk_has_been_written() {
    let host = &mut with_damage();
    assert_eq!(host.run(Command::Revert(tag("A"))), Ok(()));
    host.run_until(|it| it.engine.status().error.map(drop));
    assert_eq!(
        host.write(Source::Origin, 8 * 3, 1),
        Err(Error::DataDamaged)
    );
    assert_eq!(host.write(Source::Origin, 8 * 3, 8), Ok(()));
    host.run_until(|it| it.engine.status().revert.is_none().then_some(()));
    assert_eq!(
        host.read(Source::Origin, 0, 8 * 3),
        host.read(volume("A"), 0, 8 * 3)
    );
    assert_eq!(host.0.engine.status().error, None);
}

#[test]
fn dedup_does_not_compare_damaged_data() {
    let host = &mut with_damage();
    let rows = host.rows(Command::Entries {
        shared_only: false,
        from: 0,
        doomed: &[],
    });
    let nomination = |row: &Row| match row {
        Row::Entry(it) => Duplicate {
            drop: it.at,
            keep: None,
            chunks: it.chunks,
        },
        _ => panic!("{row:?}"),
    };
    let all: Vec<_> = rows.iter().map(nomination).collect();
    assert_eq!(
        host.run(Command::Dedup(all.leak())),
        Err(Error::DataDamaged)
    );
}

/// A store in which A has written the chunk 3, and B reads equal data from a copy with checksums.
fn with_unchecked_twin() -> (Host, [u64; 2]) {
    let mut script = Script::new(guarded(), 1);
    script.play("O[3]=1 +B O[3]=2 +A A[3]=1 flush close");
    let mut host = Host::started(Bus::new(script.sim.disks().clone())).unwrap();
    let blocks = ["A", "B"].map(|it| host.place_of(volume(it), 8 * 3).unwrap() / 8);
    (host, blocks)
}

fn strike(host: &mut Host, block: u64, decay: Decay) {
    let (bus, rng) = (&mut host.0.bus, &mut Rng::with_seed(1));
    let earlier = bus.disks.clone();
    assert!(decay.strike(bus, (Device::Data, block), &earlier, rng));
}

#[test]
fn a_revert_also_reads_what_has_no_checksums_before_it_begins() {
    let (mut host, [block, _]) = with_unchecked_twin();
    strike(&mut host, block, Decay::Unreadable);
    assert_eq!(host.run(Command::Revert(tag("A"))), Ok(()));
    host.run_until(|it| it.engine.status().error.map(drop));
    assert_eq!(host.run(Command::CancelRevert), Ok(()));
}

#[test]
fn dedup_leaves_no_data_without_the_checksums_that_it_had() {
    let (mut host, [block, other]) = with_unchecked_twin();
    let rows = host.rows(Command::Entries {
        shared_only: false,
        from: 0,
        doomed: &[],
    });
    let [keep, drop] = [block, other].map(|block| {
        let at = rows.iter().find_map(|row| match row {
            Row::Entry(it) if it.store == StoreChunk(block) => Some(it.at),
            _ => None,
        });
        at.unwrap()
    });
    let (keep, chunks) = (Some(keep), 1);
    let twins = vec![Duplicate { drop, keep, chunks }];
    assert_eq!(host.run(Command::Dedup(twins.leak())), Ok(()));
    assert_eq!(host.place_of(volume("B"), 8 * 3), Some(8 * block));
    strike(&mut host, block, Decay::Flipped);
    assert_eq!(host.read(volume("B"), 8 * 3, 8), Err(Error::DataDamaged));
}

#[test]
fn a_scrub_goes_on_after_a_restart() {
    let mut script = Script::new(guarded(), 1);
    script.play("+A scatter(O) scatter(A) flush");
    assert_eq!(
        script.sim.run(Command::Scrub(Some(77))).unwrap(),
        Ok(Reply::Done)
    );
    script.play("crash");
    assert!(script.sim.engine().scrubbed().reached.is_some());
    script.play("end crash");
    script.play("end");
    let scrubbed = script.sim.engine().scrubbed();
    assert_eq!((scrubbed.reached, scrubbed.completed), (None, 77));
    assert!(scrubbed.checked_blocks >= script.sim.used_chunks());
}

#[test]
fn a_copy_that_a_power_cut_tore_is_read_from_the_origin_and_made_again() {
    let mut script = Script::new(guarded(), 1);
    script.play("+A O=1");
    script
        .sim
        .shut_down(Shutdown::PowerCut(Some(Survivors::All)));
    let (mut disks, fresh) = (script.sim.disks().clone(), guarded().disks());
    let copy = *disks[Device::Data].written_blocks().last().unwrap();
    disks[Device::Data].set_block(copy, &fresh[Device::Data].block(copy));
    disks.origin.set_block(0, &fresh.origin.block(0));
    let host = &mut Host::loaded(Bus::new(disks)).unwrap();
    host.0.bus.is_damaged = true;
    let old = host.read(Source::Origin, 0, 8).unwrap();
    assert_eq!(host.read(volume("A"), 0, 8).unwrap(), old);
    assert_eq!(
        host.run(Command::Start)
            .and(host.write(Source::Origin, 0, 8)),
        Ok(())
    );
    assert_eq!(host.read(volume("A"), 0, 8).unwrap(), old);
}
