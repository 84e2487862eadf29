// SPDX-License-Identifier: GPL-2.0

//! One large or troubled thing must not take the rest of the store with it.

use vpsnap_engine::engine::{
    btree::NODE_HEADER_SIZE,
    format::{BlockType, Header, Layout, Limits, TreeId},
    ChunkSize, Command, Device, DeviceInfo, Devices, Error, Op, Sector, Source, BLOCK_SIZE,
};
use vpsnap_sim::{
    fuzz,
    script::{tag, Script},
    seeds,
    shape::Shape,
    sim::Shutdown,
};

use crate::after;

const MIB: u64 = 2048;

fn devices(metadata_mib: u64, data_mib: u64) -> Devices {
    let disk = |mib| DeviceInfo {
        sectors: mib * MIB,
        sector_size: 512,
        ..DeviceInfo::default()
    };
    Devices {
        origin: disk(1024),
        metadata: disk(metadata_mib),
        data: disk(data_mib),
        shared: false,
    }
}

#[test]
fn the_data_area_never_outgrows_the_reserve_for_freeing_it() {
    let chunk = ChunkSize::from_bytes(4096).unwrap();
    let plan = |data_mib| Layout::plan(&devices(16, data_mib), chunk, Limits::for_store(16 * MIB));
    assert_eq!(plan(256 << 10), Err(Error::MetadataTooSmall));
    let gib_after_growing = |metadata_mib| {
        let grown = plan(1024)
            .unwrap()
            .grown(&devices(metadata_mib, 256 << 10), false);
        grown.data_chunks().div_ceil(1 << 18)
    };
    assert!((2..16).contains(&gib_after_growing(16)));
    assert_eq!(gib_after_growing(1024), 256);
}

#[test]
fn the_sweep_goes_on_past_a_damaged_leaf() {
    let mut script = after(Shape::plain(400), "+A scatter(O) close");
    script.sim.shut_down(Shutdown::Closed);
    let disk = &mut script.sim.disks().metadata;
    let first_leaf = [
        &[TreeId::Exceptions as u8, 0][..],
        &(2u64 << 16).to_le_bytes(),
    ]
    .concat();
    for at in fuzz::sound_blocks(disk) {
        let block = disk.block(at);
        let is_page = Header::verify(&block).unwrap().kind == BlockType::Page;
        if is_page && Header::body(&block).get(..NODE_HEADER_SIZE + 8) == Some(&first_leaf) {
            disk.set_block(at, &[0; BLOCK_SIZE]);
        }
    }
    assert_eq!(script.sim.open(|_| ()).unwrap(), Ok(()));
    script.sim.machine.bus.checks_reuse = false;
    script.play("-A resume");
    script.sim.run_until(|sim| !sim.status().sweeping).unwrap();
    assert_eq!(script.sim.status().error, Some(Error::DamagedPage));
    // Its neighbour cannot shrink without it, and stays too.
    assert!(
        (1..100).contains(&script.sim.used_chunks()),
        "{}",
        script.sim.used_chunks()
    );
}

#[test]
fn the_sweep_tries_again_after_a_read_error() {
    let mut script = after(Shape::plain(40), "+A scatter(O) close");
    script.sim.shut_down(Shutdown::Closed);
    assert_eq!(script.sim.open(|_| ()).unwrap(), Ok(()));
    script.play("-A");
    script.sim.machine.bus.faults.random = vec![(Device::Metadata, Op::Read, 1)];
    script.play("resume");
    let sim = &mut script.sim;
    sim.run_until(|sim| !sim.status().sweeping).unwrap();
    assert_eq!(sim.status().error, Some(Error::MetadataIo));
    assert!(sim.used_chunks() > 0);
    sim.machine.bus.faults.random.clear();
    sim.run_until(|sim| sim.used_chunks() == 0).unwrap();
}

#[test]
fn other_writes_go_on_during_a_long_reflink_from_the_origin() {
    seeds::for_each(0..5, |seed| {
        let mut script = Script::new(Shape::plain(1024), seed);
        script.play("+A");
        let reflink = Command::Reflink {
            source: Source::Origin,
            from: Sector(0),
            tag: tag("A"),
            to: Sector(0),
            sectors: 8000,
        };
        let job = script.sim.start_command(reflink, 0);
        script.sim.run_until(|sim| sim.used_chunks() > 0).unwrap();
        script.play("A[1020]=1");
        assert!(
            script.sim.used_chunks() < 1000,
            "the write waited for it all"
        );
        assert!(script.sim.finish_command(job).unwrap().0.is_ok());
    });
}
