// SPDX-License-Identifier: GPL-2.0

//! Runs seed after seed until there have been enough operations and power cuts, and prints what
//! they covered.

use std::{env, panic, process::ExitCode, time::Instant};

use vpsnap_sim::{
    seeds::{self, Witness},
    sim::Tally,
    workload,
};

const SEEDS_PER_REPORT: u64 = 250;
const USAGE: &str = "usage: soak OPERATIONS POWER_CUTS FIRST_SEED [MAX_FAILURES], or SEED=N soak";

fn main() -> ExitCode {
    if let Some(seed) = seeds::replayed() {
        print(&workload::run(seed));
        return ExitCode::SUCCESS;
    }
    let numbers: Result<Vec<u64>, _> = env::args().skip(1).map(|word| word.parse()).collect();
    let (operations, cuts, first, max_failures) = match numbers.as_deref() {
        Ok(&[operations, cuts, first]) => (operations, cuts, first, 1),
        Ok(&[operations, cuts, first, failures]) => (operations, cuts, first, failures),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    let started = Instant::now();
    let (mut tally, mut seed, mut failures) = (Tally::default(), first, 0);
    while failures < max_failures
        && (tally.get("operations") < operations || tally.get("power cuts") < cuts)
    {
        let run = panic::catch_unwind(|| {
            let _witness = Witness(seed);
            workload::run(seed)
        });
        match run {
            Ok(run) => tally.merge(&run),
            Err(_) => failures += 1,
        }
        seed += 1;
        if (seed - first).is_multiple_of(SEEDS_PER_REPORT) {
            let [operations, cuts] = ["operations", "power cuts"].map(|what| tally.get(what));
            eprintln!("before seed {seed}: {operations} operations, {cuts} power cuts");
        }
    }
    print(&tally);
    let seconds = started.elapsed().as_secs();
    println!(
        "seeds {first} to {}: {failures} failed, in {seconds} s",
        seed.saturating_sub(1)
    );
    ExitCode::from(u8::from(failures > 0))
}

fn print(tally: &Tally) {
    for (what, count) in &tally.0 {
        println!("{count:>12}  {what}");
    }
}
