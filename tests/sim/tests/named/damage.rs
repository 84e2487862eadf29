// SPDX-License-Identifier: GPL-2.0

//! Disks that fail, and metadata that is damaged or lies.

use fastrand::Rng;
use vpsnap_engine::engine::{
    btree::NODE_HEADER_SIZE,
    format::{BlockType, Header, Policy, TreeId, HEADER_SIZE, SUPERBLOCK_AT},
    Device, Error, Op, Source, State, BLOCK_SECTORS,
};
use vpsnap_sim::{disk::Disk, fuzz, offline, script::Script, seeds, shape::Shape, sim::Shutdown};

use crate::after;

fn spoil(disk: &mut Disk, number: u64) {
    let mut block = disk.block(number);
    block[HEADER_SIZE] ^= 1;
    disk.set_block(number, &block);
}

/// A store cut off after three commits, and their redo blocks.
fn three_commits() -> (Script, Vec<u64>) {
    let mut script = after(Shape::plain(8), "+A +B +C");
    script.sim.shut_down(Shutdown::PowerCut(None));
    let disk = &script.sim.disks().metadata;
    let mut blocks = fuzz::sound_blocks(disk);
    blocks.retain(|&at| Header::verify(&disk.block(at)).unwrap().kind == BlockType::Redo);
    assert_eq!(blocks.len(), 3);
    (script, blocks)
}

#[test]
fn a_bad_redo_block_before_a_later_commit_is_damage() {
    for commit in 0..2 {
        let (mut script, blocks) = three_commits();
        spoil(&mut script.sim.disks().metadata, blocks[commit]);
        assert_eq!(script.sim.open(|_| ()).unwrap(), Err(Error::DamagedJournal));
    }
}

#[test]
fn a_bad_last_redo_block_is_a_torn_tail() {
    let (mut script, blocks) = three_commits();
    spoil(&mut script.sim.disks().metadata, blocks[2]);
    script.sim.snapshots.pop_last();
    script.play("open nodes?3");
}

#[test]
fn either_superblock_is_enough() {
    for at in SUPERBLOCK_AT {
        let mut script = after(Shape::plain(8), "+A O=1 close");
        spoil(&mut script.sim.disks().metadata, at);
        script.play("open A?0");
    }
}

#[test]
fn a_metadata_block_that_fails_to_write_is_skipped() {
    let mut script = after(Shape::plain(40), "+A");
    let layout = script.sim.engine().superblock().layout;
    let bad = [layout.log_sector(9).unwrap(), layout.redo_sector(3)];
    let bad = bad.map(|start| (Device::Metadata, start.0..start.0 + BLOCK_SECTORS));
    script.sim.machine.bus.faults.unwritable = bad.into();
    while script.sim.engine().superblock().checkpoint.ring.tail.lap < 2 {
        script.play("+B scatter(O) -B end");
    }
    let status = script.sim.status();
    assert!(
        status.state == State::Ok && status.skipped > 4,
        "{status:?}"
    );
    script.play("crash A[0..40]?0");
}

#[test]
fn a_copy_that_cannot_be_written_fails_the_write_and_leaves_the_origin_readable() {
    let mut shape = Shape::plain(8);
    shape.settings.when_full = Policy::Refuse;
    let mut script = after(shape, "+A");
    script.sim.machine.bus.faults.random = vec![(Device::Data, Op::Write, 1)];
    assert_eq!(
        script.write(Source::Origin, 0..1, "1").unwrap(),
        Err(Error::DataIo)
    );
    assert_eq!(script.sim.status().error, Some(Error::DataIo));
    script.play("O?0 close open A?0 O=1 A?0");
}

#[test]
fn any_one_damaged_block_gives_right_data_or_an_error() {
    let closed = &fuzz::specimens()[0];
    let sound = fuzz::exercise(closed.clone()).unwrap();
    let mut noticed = 0;
    for number in fuzz::sound_blocks(&closed.metadata) {
        let mut disks = closed.clone();
        spoil(&mut disks.metadata, number);
        let contents = fuzz::exercise(disks);
        noticed += u32::from(contents.as_ref() != Ok(&sound));
        for read in contents.iter().flatten() {
            assert!(
                read.1.is_err() || sound.contains(read),
                "block {number} changed {:?}",
                read.0
            );
        }
    }
    assert!(noticed > 0);
}

#[test]
fn a_reset_does_not_carry_a_false_serial_into_the_counter() {
    // After the record's key and its first eight bytes.
    const SERIAL_AT: usize = HEADER_SIZE + NODE_HEADER_SIZE + 16;
    let mut script = after(Shape::plain(8), "+A close");
    script.sim.shut_down(Shutdown::Closed);
    let disk = &mut script.sim.disks().metadata;
    let blocks = fuzz::sound_blocks(disk);
    for &at in &blocks {
        let block = disk.block(at);
        let is_page = Header::verify(&block).unwrap().kind == BlockType::Page;
        if is_page && Header::body(&block).first() == Some(&(TreeId::Snapshots as u8)) {
            (SERIAL_AT..SERIAL_AT + 8)
                .for_each(|byte| fuzz::falsify(disk, &blocks, at, byte, 0xff));
        }
    }
    assert_eq!(script.sim.open(|_| ()).unwrap(), Ok(()));
    script.play("reset(A,O) +B");
    let listings = offline::list(script.sim.engine());
    let serials: Vec<_> = listings.iter().map(|it| it.snapshot.serial).collect();
    assert_eq!(serials, [u64::MAX, 2]);
}

#[test]
fn metadata_that_lies_causes_no_panic_and_no_hang() {
    let mut opened = 0;
    seeds::for_each(0..1500, |seed| {
        let mut rng = Rng::with_seed(seed);
        let mut input = vec![0; 1 + 4 * rng.usize(1..5)];
        rng.fill(&mut input);
        opened += u32::from(fuzz::store(&input));
    });
    assert!(opened > 0 || seeds::replayed().is_some());
}
