// SPDX-License-Identifier: GPL-2.0

//! The real program: its output and its exit status.

use std::{fs, process::Command};

use serde_json::{json, Value};
use vpsnap_engine::engine::{
    format::{HostName, TreeId, SUPERBLOCK_AT},
    BLOCK_SIZE,
};

use crate::fixture::Fixture;

/// Standard output, and then standard error.
#[track_caller]
fn run(it: &Fixture, line: &str, status: i32) -> [String; 2] {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vpsnap"));
    let output = command
        .args(line.split(' '))
        .current_dir(&it.folder)
        .output()
        .unwrap();
    let texts = [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert_eq!(output.status.code(), Some(status), "{line}: {texts:?}");
    texts
}

#[track_caller]
pub fn says(it: &Fixture, line: &str, status: i32, words: &str) {
    let said = run(it, line, status).concat();
    assert!(said.contains(words), "{line}: {said}");
}

#[track_caller]
fn json_of(it: &Fixture, line: &str, status: i32) -> Value {
    serde_json::from_str(&run(it, line, status)[0]).unwrap()
}

#[test]
fn check_and_a_dry_run_foretell_the_loss_and_write_nothing() {
    let it = Fixture::worn();
    says(&it, "check store", 0, "sound: 5 snapshots");
    let leaf = it.pages_of(TreeId::Exceptions, 0)[3];
    it.damage(leaf.block);
    let others = || ["origin", "data"].map(|name| fs::read(it.path(name)).unwrap());
    let (damaged, others_before) = (it.metadata(), others());

    says(&it, "check store", 1, "of s1, s2, s4, s5, s6");
    let report = json_of(&it, "check store --data data --json", 1);
    assert_eq!(report["faults"][0]["block"], leaf.block);
    assert_eq!(json_of(&it, "repair store --dry-run --json", 0), report);
    assert!(it.metadata() == damaged);

    assert_eq!(json_of(&it, "repair store --data data --json", 0), report);
    says(&it, "check store", 0, "unreadable since a repair");
    assert!(others() == others_before);
}

#[test]
fn dump_prints_every_record_and_stays_json_on_damage() {
    let it = Fixture::worn();
    let (dump, report) = (json_of(&it, "dump store", 0), it.check());
    let list = |dump: &Value, key: &str| dump[key].as_array().unwrap().clone();
    let entries = list(&dump, "entries");
    assert_eq!(entries.len() as u64, report.entries);
    assert_eq!(list(&dump, "pages").len(), it.pages().len());
    assert_eq!(list(&dump, "nodes").len(), 9);
    assert_eq!(dump["snapshots"][4]["name"], "s6");
    assert_eq!(dump["faults"], json!([]));

    let shared = entries.iter().filter(|entry| entry["place"] == "shared");
    let references = list(&dump, "references");
    let counts = references.iter().flat_map(|group| list(group, "counts"));
    assert_eq!(
        shared
            .map(|entry| entry["chunks"].as_u64())
            .sum::<Option<u64>>(),
        counts.map(|count| count.as_u64()).sum()
    );

    it.damage(it.pages_of(TreeId::Exceptions, 0)[0].block);
    let dump = json_of(&it, "dump store", 1);
    assert!(list(&dump, "entries").len() < entries.len());
    assert_eq!(dump["faults"][0]["part"], "page");
}

#[test]
fn a_data_label_is_rewritten_only_on_the_right_device() {
    let (it, other) = (Fixture::new(8), Fixture::new(8));
    let label = |it: &Fixture| it.disk("data").read_block(0).unwrap();
    let set_label = |label| it.disk("data").write_block(0, &label).unwrap();
    let mut flipped = label(&it);
    flipped[100] ^= 1;
    set_label(flipped);
    says(&it, "check store --data data", 1, "label is damaged");
    says(&it, "repair store --data data", 0, "lost: nothing");
    it.assert_sound();

    set_label(label(&other));
    says(
        &it,
        "repair store --data data --relabel",
        1,
        "not the data device",
    );
    set_label([0; BLOCK_SIZE]);
    says(&it, "repair store --data data", 1, "--relabel");
    says(&it, "repair store --data data --relabel", 0, "repaired");
    it.assert_sound();
}

#[test]
fn a_store_that_another_host_has_open_needs_take_over() {
    let it = Fixture::new(8);
    let mut superblock = it.superblock();
    superblock.open_on = Some(HostName::new(b"elsewhere"));
    it.set_superblock(&superblock);
    says(&it, "check store", 0, "not closed by elsewhere");
    it.damage(SUPERBLOCK_AT[0]);
    says(&it, "repair store", 1, "--take-over");
    says(&it, "repair store --take-over", 0, "repaired");
    it.assert_sound();
}

#[test]
fn what_is_no_usable_store_is_refused() {
    let it = Fixture::new(8);
    for command in ["check", "dump", "repair"] {
        says(
            &it,
            &format!("{command} origin"),
            1,
            "origin: the device holds no vpsnap store",
        );
        it.trial(|| {
            it.resize("store", 300);
            says(&it, &format!("{command} store"), 1, "smaller than it was");
        });
        it.trial(|| {
            SUPERBLOCK_AT.into_iter().for_each(|block| it.damage(block));
            says(&it, &format!("{command} store"), 1, "both superblocks");
        });
    }
}

#[test]
fn a_revert_whose_clone_is_gone_is_abandoned_only_when_asked() {
    let mut it = Fixture::new(8);
    let mut store = it.start();
    it.snapshot(&mut store, 1, 0);
    it.write(&mut store, 0, 0, 8);
    drop(store);
    it.begin_revert(1);
    it.assert_sound();
    for tree in [TreeId::Snapshots, TreeId::Nodes] {
        it.trial(|| {
            it.damage(it.pages_of(tree, 0)[0].block);
            says(&it, "check store", 1, "reverted up to byte 0");
            says(&it, "repair store", 1, "--abandon-revert");
            says(&it, "repair store --abandon-revert", 0, "mixed beyond");
            it.assert_sound();
            assert_eq!(it.load().engine.status().revert, None);
        });
    }
}
