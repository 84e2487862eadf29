// SPDX-License-Identifier: GPL-2.0

//! Ages a store, and prints what things cost on it in disk trips.

use std::{env, process::ExitCode};

use vpsnap_engine::engine::{
    format::{Feature, Features},
    Command, Options, BLOCK_SECTORS,
};
use vpsnap_sim::aged::{Aged, Cost};

const USAGE: &str = "usage: aged ENTRIES [CACHE_MIB] [--no-index]";
const REQUESTS: u64 = 30_000;

fn main() -> ExitCode {
    let (flags, numbers): (Vec<_>, Vec<_>) = env::args().skip(1).partition(|it| it == "--no-index");
    let numbers: Result<Vec<u64>, _> = numbers.iter().map(|word| word.parse()).collect();
    let (entries, cache_blocks) = match numbers.as_deref() {
        Ok(&[entries]) => (entries, Options::default().cache_blocks),
        Ok(&[entries, mib]) => (entries, mib as usize * 256),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    };
    let features = match flags.is_empty() {
        true => Features::newest(),
        false => Features::default(),
    };
    density(cache_blocks);
    requests("fresh", &mut Aged::fresh(entries, cache_blocks, features));

    let store = &mut Aged::fresh(entries, cache_blocks, features);
    println!("slowest write while ageing: {} trips", store.age().slowest);
    describe(store);
    requests("aged", store);
    let Cost { trips, slowest, .. } = store.write_beside_sweep(REQUESTS);
    let trips = (32 * trips) as f64 / REQUESTS as f64;
    println!("write at depth 32 beside a sweep: {trips:.2} trips, slowest {slowest}");
    commands(store);
    print(
        "exact list",
        store.rig.measure(|rig| drop(rig.run(Command::Account))),
    );
    if !features.has(Feature::Index) {
        let upgrade = Command::Upgrade(Feature::Index);
        print("upgrade", store.rig.measure(|rig| drop(rig.run(upgrade))));
        describe(store);
        commands(store);
    }
    ExitCode::SUCCESS
}

/// Data to metadata, once 1 GiB has been overwritten in order.
fn density(cache_blocks: usize) {
    for (checksums, without) in [("with", 0), ("without", Feature::Checksums.bit())] {
        let mut features = Features::newest();
        features.incompatible &= !without;
        let rig = &mut Aged::fresh(1 << 18, cache_blocks, features).rig;
        rig.write_origin(4, (0..1024).map(|mib| (256 * mib, 256)));
        let status = rig.engine.status();
        let ratio = status.data_used_sectors / status.metadata_used_sectors;
        println!("data to metadata in order, {checksums} checksums: {ratio} : 1");
    }
}

fn describe(store: &Aged) {
    let status = store.rig.engine.status();
    println!(
        "{} chunks under {} snapshots; {} pages of metadata; {} MiB of memory",
        status.data_used_sectors / BLOCK_SECTORS,
        store.snapshots(),
        status.metadata_used_sectors / BLOCK_SECTORS,
        status.memory_sectors >> 11
    );
}

fn requests(age: &str, store: &mut Aged) {
    for depth in [32, 1] {
        let costs = [store.write(REQUESTS, depth), store.read(REQUESTS, depth)];
        for (what, cost) in ["write", "snapshot read"].into_iter().zip(costs) {
            println!(
                "{age} {what} at depth {depth}: {:.2} trips, slowest {}; {:.2} metadata reads",
                (cost.trips * depth as u64) as f64 / REQUESTS as f64,
                cost.slowest,
                cost.metadata_reads as f64 / REQUESTS as f64
            );
        }
    }
}

fn commands(store: &mut Aged) {
    print("an hour's snapshot, diff and delete", store.hourly_chores());
    for (cold, when) in [(false, "in use"), (true, "just opened")] {
        for (name, cost) in store.commands(cold) {
            print(&format!("{name} of 100 changes, {when}"), cost);
        }
    }
}

fn print(what: &str, cost: Cost) {
    let Cost {
        trips,
        metadata_reads,
        ..
    } = cost;
    println!("{what}: {trips} trips, {metadata_reads} metadata reads");
}
