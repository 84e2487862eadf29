// SPDX-License-Identifier: GPL-2.0

//! Choosing seeds, naming the one that failed, and tracing its replay.

use std::{env, ops::Range, sync::LazyLock, thread};

/// `TRACE` is set.
pub static TRACING: LazyLock<bool> = LazyLock::new(|| env::var_os("TRACE").is_some());

/// Prints a line if `TRACE` is set.
#[macro_export]
macro_rules! trace {
    ($($line:tt)*) => {
        if *$crate::seeds::TRACING {
            println!($($line)*);
        }
    };
}

/// The seed to replay, from `SEED`.
pub fn replayed() -> Option<u64> {
    let seed = env::var("SEED").ok()?;
    Some(seed.parse().expect("SEED must be a number"))
}

/// Runs `test` with each of `seeds`, or only with `SEED` if that is set.
pub fn for_each(seeds: Range<u64>, mut test: impl FnMut(u64)) {
    let seeds = replayed().map_or(seeds, |seed| seed..seed + 1);
    println!("seeds {seeds:?}");
    for seed in seeds {
        let _witness = Witness(seed);
        test(seed);
    }
}

/// Names its seed if it is dropped by a panic.
pub struct Witness(pub u64);

impl Drop for Witness {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("failed; replay with SEED={} TRACE=1", self.0);
        }
    }
}
