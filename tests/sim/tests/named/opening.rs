// SPDX-License-Identifier: GPL-2.0

//! Opens that are refused. Each writes nothing, and has a way out.

use vpsnap_engine::engine::{
    format::{Header, HostName, HEADER_SIZE, SUPERBLOCK_AT},
    Device, Error, Options, BLOCK_SIZE,
};
use vpsnap_sim::{
    disk::{Disk, Disks},
    script::{volume, Script},
    shape::Shape,
    sim::Shutdown,
};

use crate::after;

fn closed() -> Script {
    let shape = Shape {
        may_duplicate: false,
        ..Shape::plain(8)
    };
    after(shape, "+A O=1 close")
}

fn refuses(script: &mut Script, error: Error, adjust: impl FnOnce(&mut Options)) {
    script.sim.shut_down(Shutdown::Closed);
    let before = script.sim.disks().writes();
    assert_eq!(script.sim.open(adjust).unwrap(), Err(error));
    assert_eq!(script.sim.disks().writes(), before, "a refused open wrote");
}

/// The store is refused after `meddle`, and is whole once that is undone.
fn refused_after(error: Error, meddle: impl FnOnce(&mut Disks)) {
    let mut script = closed();
    let sound = script.sim.disks().clone();
    meddle(script.sim.disks());
    refuses(&mut script, error, |_| ());
    *script.sim.disks() = sound;
    script.play("open A?0 O?1");
}

#[test]
fn a_device_that_has_shrunk_is_refused() {
    refused_after(Error::OriginShrunk, |disks| disks.origin.info.sectors -= 1);
    refused_after(Error::StoreShrunk, |disks| disks.metadata.info.sectors -= 8);
    refused_after(Error::StoreShrunk, |disks| {
        disks[Device::Data].info.sectors -= 8
    });
}

#[test]
fn a_device_of_no_store_or_of_another_is_refused() {
    refused_after(Error::NotAStore, |disks| {
        disks.metadata = Disk::store(disks.metadata.info)
    });
    let other = Script::new(Shape::plain(8), 1).sim.disks().data.clone();
    refused_after(Error::WrongData, |disks| disks.data = other);
}

#[test]
fn a_newer_format_is_refused() {
    refused_after(Error::NewerFormat, |disks| {
        let mut block = disks.metadata.block(SUPERBLOCK_AT[1]);
        block[HEADER_SIZE] += 1;
        Header::set_checksum(&mut block);
        disks.metadata.set_block(SUPERBLOCK_AT[1], &block);
    });
}

#[test]
fn an_enlarged_origin_is_taken_up_only_on_request() {
    let mut script = closed();
    script.sim.disks().origin.info.sectors += 16;
    refuses(&mut script, Error::OriginEnlarged, |_| ());
    script.play("open O[9]=2 +B B[9]?2");
    assert_eq!(script.sim.sectors(volume("A")), 64);
}

#[test]
fn an_origin_written_while_closed_is_refused_or_costs_the_snapshots() {
    let mut script = closed();
    script.sim.disks().origin.set_block(0, &[0; BLOCK_SIZE]);
    refuses(&mut script, Error::OriginChanged, |_| ());
    script.sim.snapshots.clear();
    assert_eq!(
        script
            .sim
            .open(|options| options.origin_changed = true)
            .unwrap(),
        Ok(())
    );
    assert_eq!(script.sim.status().lost, 1);
}

#[test]
fn an_origin_written_between_load_and_start_is_refused() {
    let mut sim = closed().sim;
    sim.shut_down(Shutdown::Closed);
    let write = |disks: &mut Disks| disks.origin.set_block(0, &[0; BLOCK_SIZE]);
    assert_eq!(
        sim.open_late(|_| (), write).unwrap(),
        Err(Error::OriginChanged)
    );
}

#[test]
fn a_store_used_between_load_and_start_is_refused() {
    let mut script = closed();
    let earlier = script.sim.disks().clone();
    script.play("open +B close");
    script.sim.shut_down(Shutdown::Closed);
    let later = std::mem::replace(script.sim.disks(), earlier);
    let opened = script.sim.open_late(|_| (), |disks| *disks = later);
    assert_eq!(opened.unwrap(), Err(Error::StoreChanged));
    script.play("open A?0 B?1");
}

#[test]
fn a_store_marked_by_another_host_must_be_taken_over() {
    let mut script = after(Shape::plain(8), "+A O=1 flush");
    script.sim.shut_down(Shutdown::PowerCut(None));
    let elsewhere = |options: &mut Options| options.host = HostName::new(b"there");
    refuses(&mut script, Error::OpenElsewhere, elsewhere);
    let take_over = |options: &mut Options| (elsewhere(options), options.take_over = true).0;
    assert_eq!(script.sim.open(take_over).unwrap(), Ok(()));
    script.sim.audit();
}
