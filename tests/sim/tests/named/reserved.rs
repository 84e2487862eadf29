// SPDX-License-Identifier: GPL-2.0

//! A store that lies on its own origin.

use vpsnap_engine::engine::{
    format::{Policy, RESERVED_AT},
    Command, Error, Reply, Source, State, BLOCK_SIZE,
};
use vpsnap_sim::{offline, script::Script, seeds, shape::Shape, sim::Shutdown};

use crate::{after, tell};

/// Chunks 4 and 5 of 40 are reserved.
fn shape() -> Shape {
    Shape {
        reserved: 0b11_0000,
        ..Shape::plain(40)
    }
}

#[test]
fn reserved_chunks_are_zeros_to_every_volume_and_a_revert_spares_them() {
    tell(shape(), "O[4..6]?zeros +A O[0..4]=1 O[6..40]=1 A[4..6]?zeros chunks?38 A[3..7]=2 A[3..7]?2 flush \
         revert(A) O[4..6]?zeros end O[3]?2 O[4..6]?zeros O[6]?2 +B reflink(O,B) O[0..40]=discard close open");
}

#[test]
fn the_origin_wins_them_back_whatever_the_policy_and_wherever_the_power_is_cut() {
    seeds::for_each(0..300, |seed| {
        let mut shape = shape();
        shape.settings.when_full = Policy::Refuse;
        let mut script = Script::new(shape, seed);
        script.play("+A O=1 A[9]=1 flush &A[10]=2 &O[11]=2");
        (script.sim.is_overwriting, script.sim.fuse) = (true, Some(seed as u32));
        if script.try_play("O[3..5]=3 O[3..5]?3 O[20]=3").is_ok() {
            let status = script.sim.status();
            assert_eq!(
                (status.state, status.error, status.lost),
                (State::Failed, Some(Error::StoreOverwritten), 1)
            );
        }
        script.sim.shut_down(Shutdown::PowerCut(None));
        if !offline::superblock(script.sim.disks())
            .unwrap()
            .has_given_up_snapshots()
        {
            assert!(!script.sim.machine.bus.is_overwritten);
            script.sim.is_overwriting = false;
            script.play("open A[0..4]?0 A[9]?1");
        }
    });
}

#[test]
fn in_mid_revert_that_write_fails() {
    let mut script = after(shape(), "+A O=1 revert(A)");
    script.sim.is_overwriting = true;
    assert_eq!(
        script.write(Source::Origin, 4..5, "1").unwrap(),
        Err(Error::StoreOverwritten)
    );
    script.play("end O?0 O[4]?zeros crash A?0");
}

#[test]
fn either_copy_of_the_table_is_enough_and_one_is_needed() {
    for spoilt in [&RESERVED_AT[..1], &RESERVED_AT[1..], &RESERVED_AT] {
        let mut script = after(shape(), "+A close");
        script.sim.shut_down(Shutdown::Closed);
        spoilt.iter().for_each(|&at| {
            script
                .sim
                .disks()
                .metadata
                .set_block(at + 3, &[0; BLOCK_SIZE])
        });
        match script.sim.open(|_| ()).unwrap() {
            Ok(()) if spoilt.len() == 1 => script.play("A[4..6]?zeros"),
            opened => assert_eq!((opened, spoilt.len()), (Err(Error::DamagedReserved), 2)),
        }
    }
}

#[test]
fn growing_takes_up_the_larger_table() {
    let mut script = after(shape(), "O[30]=zeros +A O=1");
    let (store, devices) = (
        script.sim.engine().superblock().store,
        script.sim.disks().devices(),
    );
    let grown = Shape {
        reserved: shape().reserved | 1 << 30,
        ..shape()
    };
    grown.write_reserved(script.sim.disks(), store, 0);
    assert_eq!(
        script.sim.run(Command::Grow(devices)).unwrap(),
        Ok(Reply::Done)
    );
    (script.sim.shape, script.sim.machine.bus.shape) = (grown, Some(grown));
    script.play("A[30]?zeros O[30]?zeros O[6..30]=2 crash A[30]?zeros");
}
