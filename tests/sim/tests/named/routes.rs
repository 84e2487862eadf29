// SPDX-License-Identifier: GPL-2.0

//! Which I/O goes without the engine's lock. Random work shows that it goes to the right place.

use vpsnap_engine::engine::{format::Features, Device, Op, Request, Source, Volume};
use vpsnap_sim::aged::{request, Rig, Sizes};

fn store() -> Rig {
    let sizes = Sizes {
        origin_chunks: 1 << 20,
        data_chunks: 60_000,
        cache_blocks: 1024,
    };
    Rig::new(sizes, Features::newest())
}

/// The device that a request goes to without the lock, if any.
fn known(rig: &Rig, request: Request) -> Option<Device> {
    let holds = rig.engine.holds();
    let route = holds.known_route(&request);
    holds.release(route.map_or_else(|hold| hold, |route| route.hold));
    route.ok().map(|route| route.device)
}

#[test]
fn a_rewrite_needs_no_lock_until_the_next_snapshot() {
    let rig = &mut store();
    let write = |chunk| request(Volume::Origin, Op::Write, chunk, 1);
    rig.snapshot(Source::Origin);
    rig.perform(1, [write(5)]);
    assert_eq!(known(rig, write(5)), Some(Device::Origin));
    assert_eq!(known(rig, write(6)), None);
    rig.snapshot(Source::Origin);
    assert_eq!(known(rig, write(5)), None);
}

#[test]
fn a_slow_read_without_the_lock_delays_only_the_writes_of_its_chunk() {
    let rig = &mut store();
    let tag = rig.snapshot(Source::Origin);
    let snapshot = Volume::Snapshot(rig.engine.attach(tag).unwrap());
    let read = |chunk| request(snapshot, Op::Read, chunk, 1);
    rig.perform(1, [read(9)]);
    let slow = rig.engine.holds().known_route(&read(5)).unwrap();
    rig.write_origin(1, [(6, 1)]);
    assert_eq!(known(rig, read(6)), None);
    rig.perform(1, [read(6)]);
    assert_eq!(known(rig, read(6)), Some(Device::Data));

    (rig.engine.submit(request(Volume::Origin, Op::Write, 5, 1))).unwrap();
    rig.engine.advance(0);
    assert!(rig.engine.next_action().is_none());
    assert!(rig.engine.holds().release(slow.hold));
    rig.engine.advance(0);
    assert!(rig.engine.next_action().is_some());
}
