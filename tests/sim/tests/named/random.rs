// SPDX-License-Identifier: GPL-2.0

//! A slice of the soak, and proof that its checks can fail.

use vpsnap_engine::engine::{Device, BLOCK_SIZE};
use vpsnap_sim::{seeds, shape::Shape, sim::Tally, workload};

use crate::after;

#[test]
fn random_work_and_trouble_agree_with_the_model() {
    let mut tally = Tally::default();
    seeds::for_each(0..80, |seed| tally.merge(&workload::run(seed)));
    println!("{tally:#?}");
    let rare = [
        "bad blocks after a power cut",
        "evictions",
        "failed I/Os",
        "pinned views checked",
        "power cuts while opening",
        "power cuts while reverting",
        "power cuts while sweeping",
        "predictions checked",
        "requests that met a lost chunk",
        "reverts that skip ranges",
        "stores that came back",
        "writes refused for lack of data space",
    ];
    for what in rare.into_iter().filter(|_| seeds::replayed().is_none()) {
        assert!(tally.get(what) > 0, "the slice has no {what}");
    }
}

#[test]
#[should_panic(expected = "holds zeros, not one of")]
fn the_model_notices_a_copy_that_changes() {
    let mut script = after(Shape::plain(4), "+A O=1 close");
    let data = &mut script.sim.disks()[Device::Data];
    let copy = *data.written_blocks().last().unwrap();
    data.set_block(copy, &[0; BLOCK_SIZE]);
    script.play("open");
}
