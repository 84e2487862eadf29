// SPDX-License-Identifier: GPL-2.0

//! Stores whose metadata lies. Checksums are made right again after the damage, so that it gets
//! past them. The engine may then answer anything, but must not panic, stall, loop for ever, or
//! reach outside its devices.

use std::rc::Rc;

use vpsnap_engine::engine::{
    format::{BlockType, Header, HEADER_SIZE, SUPERBLOCK_AT},
    journal::MapNode,
    Command, Create, Op, Result, Sector, Source, Tag,
};

use crate::{
    bus::Bus,
    content::Stamp,
    disk::{Disk, Disks, Survivors},
    host::Host,
    offline,
    script::Script,
    shape::Shape,
    sim::Shutdown,
};

const CHUNKS: u64 = 40;

/// What reading each volume gave.
pub type Contents = Vec<(Source, Result<Vec<Stamp>>)>;

/// Small stores that use every tree: one closed, two cut off in a sweep and in a revert, and one
/// with every feature.
pub fn specimens() -> Rc<[Disks]> {
    fn make(ending: &str) -> Disks {
        let mut script = Script::new(Shape::plain(CHUNKS), 0);
        script.play("+A O[0..30]=1 +B +C(A) scatter(C) scatter(O) B[30..34]=zeros");
        script.play("reflink(A,C) +D(B) D[5]=2 flush");
        script.play(ending);
        script
            .sim
            .shut_down(Shutdown::PowerCut(Some(Survivors::All)));
        script.sim.disks().clone()
    }
    thread_local! {
        static SPECIMENS: Rc<[Disks]> = ["close", "-B O[35]=3", "revert(C) O[9]=3 flush", "upgrade scrub O[36]=3"].map(make).into();
    }
    SPECIMENS.with(Rc::clone)
}

/// The blocks of metadata on `disk`, current or not.
pub fn sound_blocks(disk: &Disk) -> Vec<u64> {
    let mut blocks = disk.written_blocks();
    blocks.retain(|&number| Header::verify(&disk.block(number)).is_some());
    blocks
}

/// The first byte picks a store, and each four after it change one byte of its metadata. Says
/// whether the store still opened.
pub fn store(input: &[u8]) -> bool {
    let Some((&choice, edits)) = input.split_first() else {
        return false;
    };
    let specimens = specimens();
    let mut disks = specimens[usize::from(choice) % specimens.len()].clone();
    let blocks = sound_blocks(&disks.metadata);
    for edit in edits.chunks_exact(4).take(16) {
        let number = blocks[usize::from(edit[0]) % blocks.len()];
        let offset = usize::from(u16::from_le_bytes([edit[1], edit[2]]));
        // One superblock would stand in for the other.
        let twins = if SUPERBLOCK_AT.contains(&number) {
            &SUPERBLOCK_AT[..]
        } else {
            &[number]
        };
        for &number in twins {
            falsify(&mut disks.metadata, &blocks, number, offset, edit[3]);
        }
    }
    exercise(disks).is_ok()
}

/// Changes one byte of a block, and makes its checksums right again. `blocks` are the sound ones.
pub fn falsify(disk: &mut Disk, blocks: &[u64], number: u64, offset: usize, value: u8) {
    let mut block = disk.block(number);
    let old = Header::checksum(&block);
    let offset = offset % (HEADER_SIZE + Header::body(&block).len());
    block[offset] = value;
    Header::set_checksum(&mut block);
    disk.set_block(number, &block);

    // A page's checksum is also in its node, in the map block before it.
    let earlier = blocks.iter().rev().filter(|&&other| other < number);
    let mut earlier = earlier.map(|&other| (other, disk.block(other)));
    let is_map = |block: &_| Header::verify(block).is_some_and(|it| it.kind == BlockType::Map);
    let Some((at, mut map)) = earlier.find(|(_, block)| is_map(block)) else {
        return;
    };
    let index = (number - at - 1) as usize;
    if let Some(node) = MapNode::decode(Header::body(&map), index).filter(|it| it.checksum == old) {
        let checksum = Header::checksum(&block);
        MapNode { checksum, ..node }.encode(&mut map[HEADER_SIZE + index * MapNode::SIZE..]);
        Header::set_checksum(&mut map);
        disk.set_block(at, &map);
    }
}

/// Opens a store with no model beside it, reads every volume, and then changes all that it can.
pub fn exercise(disks: Disks) -> Result<Contents> {
    let mut bus = Bus::new(disks);
    (bus.checks_reuse, bus.is_damaged) = (false, true);
    let mut host = Host::loaded(bus)?;

    let listings = offline::list(&mut host.0.engine);
    let tags: Vec<Tag> = listings
        .iter()
        .map(|listing| listing.snapshot.tag)
        .collect();
    let volumes = || {
        tags.iter()
            .copied()
            .map(Source::Snapshot)
            .chain([Source::Origin])
    };
    let contents = volumes()
        .map(|volume| (volume, host.request(volume, Op::Read, 0, u64::MAX)))
        .collect();

    // Each of these may fail; all that matters is that each ends.
    let _ = host.run(Command::Start);
    let _ = host.run(Command::Account);
    let _ = host.run(Command::Entries {
        shared_only: false,
        from: 0,
        doomed: &[],
    });
    for new in volumes() {
        let _ = host.run(Command::Diff {
            old: Some(Source::Origin),
            new,
            from: Sector(0),
        });
        let _ = host.request(new, Op::Write, 3, 150);
        let _ = host.request(new, Op::WriteZeroes, 160, 100);
        let _ = host.run(Command::Create(Create::of(new)));
    }
    for (index, &tag) in tags.iter().enumerate() {
        let (source, from, to) = (Source::Origin, Sector(0), Sector(64));
        let _ = host.run(Command::Reflink {
            source,
            from,
            tag,
            to,
            sectors: 64,
        });
        let _ = host.run(if index == 0 {
            Command::Revert(tag)
        } else {
            Command::Delete(tag)
        });
    }
    let _ = host.run(Command::Scrub(Some(1)));
    let _ = host.run(Command::Damage {
        volume: None,
        from: 0,
    });
    host.run_until(|machine| machine.is_quiet().then_some(()));
    let _ = host.run(Command::Close);
    Ok(contents)
}
