// SPDX-License-Identifier: GPL-2.0

//! The simulator's tests, in one program so that it is linked once.

mod bounds;
mod costs;
mod damage;
mod decay;
mod full;
mod index;
mod limits;
mod opening;
mod outages;
mod random;
mod regressions;
mod reserved;
mod routes;
mod scrubs;
mod sequences;
mod skipping;

use vpsnap_sim::{script::Script, seeds, shape::Shape, sim::Shutdown};

/// Plays a story under many timings, and then with a power cut at each of its steps.
fn tell(shape: Shape, story: &str) {
    seeds::for_each(0..20, |seed| Script::new(shape, seed).play(story));
    seeds::for_each(0..150, |seed| {
        let mut script = Script::new(shape, seed);
        script.sim.fuse = Some(3 * seed as u32);
        let _ = script.try_play(story);
        script.sim.recover(Shutdown::PowerCut(None));
    });
}

/// A store in which a story has been played.
fn after(shape: Shape, story: &str) -> Script {
    let mut script = Script::new(shape, 0);
    script.play(story);
    script
}
