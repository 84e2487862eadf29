// SPDX-License-Identifier: GPL-2.0

//! Giving a store a new id.

use std::{cell::Cell, fs};

use anyhow::{ensure, Result};
use vpsnap::{
    disk::Disk,
    inspect::{new_id, Medium, Writable},
};
use vpsnap_engine::engine::{format::TreeId, Command, Id};

use crate::{commands::says, fixture::Fixture};

/// A disk with a cache, whose power ends after some writes and flushes of any disk.
struct Cached<'a> {
    disk: Disk,
    steps_left: &'a Cell<usize>,
    /// What the writes since the last flush have replaced.
    unflushed: Cell<Vec<(u64, Vec<u8>)>>,
}

impl Cached<'_> {
    fn step(&self) -> Result<()> {
        ensure!(self.steps_left.get() > 0, "the power is gone");
        self.steps_left.set(self.steps_left.get() - 1);
        Ok(())
    }

    /// Undoes the unflushed writes, but for the last few.
    fn lose_all_but(&self, kept: usize) {
        for (offset, old) in self.unflushed.take().iter().rev().skip(kept) {
            self.disk.write_at(old, *offset).unwrap();
        }
    }
}

impl Medium for Cached<'_> {
    fn bytes(&self) -> u64 {
        self.disk.bytes()
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.disk.read_at(buffer, offset)
    }
}

impl Writable for Cached<'_> {
    fn write(&self, data: &[u8], offset: u64) -> Result<()> {
        self.step()?;
        let (mut old, mut unflushed) = (data.to_vec(), self.unflushed.take());
        self.read(&mut old, offset)?;
        unflushed.push((offset, old));
        self.unflushed.set(unflushed);
        self.disk.write_at(data, offset)
    }

    fn flush(&self) -> Result<()> {
        self.step().map(|()| drop(self.unflushed.take()))
    }
}

/// Runs `new-id` for some steps. Of its unflushed writes each disk keeps the last `kept`.
fn run_for(it: &Fixture, steps: usize, kept: [usize; 2]) -> Result<Id> {
    let steps_left = &Cell::new(steps);
    let [store, data] = ["store", "data"].map(|name| Cached {
        disk: it.disk(name),
        steps_left,
        unflushed: Cell::default(),
    });
    let outcome = new_id(&store, Some(&data), false);
    store.lose_all_but(kept[0]);
    data.lose_all_but(kept[1]);
    outcome
}

#[test]
fn a_new_id_keeps_every_snapshot_and_the_store_works_on() {
    let mut it = Fixture::worn();
    let (old, listed) = (it.superblock(), it.load().list());
    says(&it, "new-id store", 1, "--data");
    says(&it, "new-id store --data data", 0, "");
    assert_ne!(it.superblock().store, old.store);
    assert_eq!(it.superblock().fingerprint, old.fingerprint);
    assert_eq!(it.load().list(), listed);
    it.assert_sound();

    let mut store = it.start();
    it.scribble(&mut store, 200);
    store.run(Command::Close).unwrap();
    it.assert_sound();
    it.verify(&it.check());
}

#[test]
fn a_power_cut_at_any_step_leaves_a_store_that_opens_or_says_how_to_finish() {
    let it = Fixture::worn();
    let (old, sound) = (it.superblock().store, it.check());
    let label = it.disk("data").read_block(0).unwrap();
    let mut waited = 0;
    let mut finishes_within = |steps, kept| {
        it.disk("data").write_block(0, &label).unwrap();
        let finished = run_for(&it, steps, kept).is_ok();
        if it.try_load().is_ok() {
            it.verify(&sound);
        } else {
            says(&it, "check store --data data", 1, "run it again");
            waited += 1;
        }
        if !finished {
            run_for(&it, usize::MAX, [0; 2]).unwrap();
        }
        assert_ne!(it.superblock().store, old);
        it.assert_sound();
        it.verify(&sound);
        finished
    };
    for kept in [[0, 1], [1, 0]] {
        let steps = (0..).find(|&steps| it.trial(|| finishes_within(steps, kept)));
        assert!(steps > Some(10));
    }
    assert!((1..=6).contains(&waited), "{waited}");
}

#[test]
fn a_store_that_is_marked_open_or_damaged_keeps_its_id() {
    let mut it = Fixture::worn();
    it.trial(|| {
        it.damage(it.pages_of(TreeId::Exceptions, 0)[0].block);
        let before = it.metadata();
        says(&it, "new-id store --data data", 1, "vpsnap repair");
        assert!(it.metadata() == before);
    });

    let mut store = it.start();
    it.scribble(&mut store, 5);
    drop(store);
    let before = it.metadata();
    says(&it, "new-id store --data data", 1, "--take-over");
    assert!(it.metadata() == before);
    says(&it, "new-id store --data data --take-over", 0, "");
    it.assert_sound();
    it.verify(&it.check());
}

#[test]
fn advice_quotes_paths_and_names_the_data_device() {
    let it = Fixture::worn();
    it.damage(it.pages_of(TreeId::Exceptions, 0)[0].block);
    fs::rename(it.path("store"), it.path("a;b")).unwrap();
    says(
        &it,
        "check a;b --data data",
        1,
        "`vpsnap repair 'a;b' --data data`",
    );
    says(&it, "check store", 1, "No such file, open volume or line");
}
