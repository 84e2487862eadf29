// SPDX-License-Identifier: GPL-2.0

//! The real program, in what it does without root or the module: usage, and `format` on images.

#![allow(deprecated)] // The sizes are internal, and have only their released path.

use std::{
    fs::{self, File},
    os::unix::{fs::FileExt, process::CommandExt},
    path::PathBuf,
    process::{Command, Stdio},
};

use tempfile::TempDir;
use vpsnap::{
    disk::{Access, Disk},
    offline::{Disks, Offline},
    size,
};
use vpsnap_engine::engine::{
    self,
    format::{Policy, Superblock, SUPERBLOCK_AT},
    Chunk, Create, Options, Reply, Sector, Source, Volume, BLOCK_SIZE,
};

const PROGRAM: &str = env!("CARGO_BIN_EXE_vpsnap");
const MIB: u64 = 1 << 20;

/// A directory with the empty images `origin`, `store` and `data`.
struct Place(TempDir);

impl Place {
    fn new() -> Self {
        let place = Self(TempDir::new().unwrap());
        place.image("origin", 8 * MIB + 512);
        place.image("store", 64 * MIB);
        place.image("data", 64 * MIB);
        place
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn image(&self, name: &str, bytes: u64) {
        File::create(self.path(name))
            .unwrap()
            .set_len(bytes)
            .unwrap();
    }

    fn put(&self, name: &str, offset: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, offset).unwrap();
    }

    fn get(&self, name: &str, offset: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        let file = File::open(self.path(name)).unwrap();
        file.read_exact_at(&mut bytes, offset).unwrap();
        bytes
    }

    fn superblock(&self) -> Superblock {
        let store = Disk::open(&self.path("store"), Access::Read).unwrap();
        store.superblock().unwrap()
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(line.split_whitespace()).current_dir(&self.0);
        command
    }

    fn succeeds(&self, line: &str) {
        expect(&mut self.command(line), 0, "");
    }

    /// The command fails with these words, and leaves the heads of the images alone.
    fn refuses(&self, line: &str, words: &str) {
        let heads = || ["origin", "store", "data"].map(|name| self.get(name, 0, MIB));
        let before = heads();
        expect(&mut self.command(line), 1, words);
        assert!(heads() == before, "{line} changed an image");
    }
}

fn expect(command: &mut Command, status: i32, words: &str) {
    let output = command.output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert_eq!(
        output.status.code(),
        Some(status),
        "{command:?}: {complaint}"
    );
    assert!(complaint.contains(words), "{command:?}: {complaint}");
    assert!(
        output.stdout.is_empty(),
        "{command:?} wrote to standard output"
    );
}

#[test]
fn format_records_its_options_and_leaves_the_origin_alone() {
    let place = Place::new();
    place.put("origin", 0, b"precious");
    let origin = fs::read(place.path("origin")).unwrap();
    place.succeeds("format --origin origin --chunk-size 64k --when-full refuse store");
    assert!(fs::read(place.path("origin")).unwrap() == origin);

    let superblock = place.superblock();
    let disks = Disks::open(None, &place.path("store"), None, Access::Read).unwrap();
    let options = Options {
        metadata_only: true,
        ..Options::default()
    };
    let status = Offline::load(disks, &superblock, &options)
        .unwrap()
        .engine
        .status();
    assert_eq!(status.chunk_size.bytes(), 64 << 10);
    assert_eq!(status.settings.when_full, Policy::Refuse);
    assert_eq!(size::bytes(status.origin_sectors), 8 * MIB + 512);
    assert_eq!((status.snapshots, status.data_used_sectors), (0, 0));
}

#[test]
fn a_formatted_store_keeps_a_snapshot_through_an_origin_write_and_a_reopening() {
    for data in [None, Some("data")] {
        let place = Place::new();
        let (old, new) = (vec![1; 3 * MIB as usize], vec![2; 2 * MIB as usize]);
        place.put("origin", 0, &old);
        place.succeeds(&format!(
            "format --origin origin --data {} store",
            data.unwrap_or("store")
        ));
        assert_eq!(place.superblock().layout.shared, data.is_none());
        let load = |access| {
            let (origin, data) = (place.path("origin"), data.map(|name| place.path(name)));
            let disks = Disks::open(Some(&origin), &place.path("store"), data.as_deref(), access);
            Offline::load(
                disks.unwrap(),
                &place.superblock(),
                &Offline::options().unwrap(),
            )
            .unwrap()
        };

        let mut store = load(Access::Write);
        store.run(engine::Command::Start).unwrap();
        let reply = store.run(engine::Command::Create(Create::of(Source::Origin)));
        let Ok(Reply::Tag(tag)) = reply else {
            panic!("{reply:?}")
        };
        store.write(Volume::Origin, Sector(3), &new).unwrap();
        store.run(engine::Command::Close).unwrap();
        assert!(place.get("origin", 3 * 512, 2 * MIB) == new);

        let mut store = load(Access::Read);
        let snapshot = Volume::Snapshot(store.engine.attach(tag).unwrap());
        let mut found = vec![0; old.len()];
        store.read(snapshot, Sector(0), &mut found).unwrap();
        assert!(found == old);
    }
}

#[test]
fn format_overwrites_a_store_or_its_data_device_only_by_force() {
    let place = Place::new();
    place.succeeds("format --origin origin --data data store");
    let first = place.superblock().store;
    place.refuses(
        "format --origin origin store",
        "store holds a vpsnap store; add --force",
    );
    place.refuses("format --origin origin data", "data holds a vpsnap store");
    place.succeeds("format --origin origin --force store");
    assert_ne!(place.superblock().store, first);

    // Neither superblock may outlive a store that has become a data device.
    place.succeeds("format --origin origin --force --data store data");
    let former = Disk::open(&place.path("store"), Access::Read).unwrap();
    assert!(former.superblock().is_err());
}

#[test]
fn format_warns_that_the_origin_needs_a_store_in_mid_revert() {
    let place = Place::new();
    place.succeeds("format --origin origin store");
    let mut superblock = place.superblock();
    superblock.checkpoint.summary.revert_cursor = Some(Chunk(1));
    let mut block = [0; BLOCK_SIZE];
    for (copy, number) in SUPERBLOCK_AT.into_iter().enumerate() {
        superblock.encode(copy, &mut block);
        place.put("store", number * BLOCK_SIZE as u64, &block);
    }
    place.refuses("format --origin origin store", "in mid-revert");
}

#[test]
fn format_overwrites_a_filesystem_only_by_force_and_leaves_no_signature() {
    let place = Place::new();
    let data = place.path("data");
    let made = vpsnap::tool::run("mkfs.ext4", ["-q".as_ref(), data.as_os_str()]).unwrap();
    assert!(made.expect("mkfs.ext4 is needed").status.success());
    // The magic of an md superblock of version 0.90, which lies near the end.
    let raid = 64 * MIB - (64 << 10);
    place.put("data", raid, &0xa92b_4efc_u32.to_le_bytes());
    place.put("data", raid + 8, &[90]);
    place.put("data", raid + 32, &[0, 1]);

    place.refuses("format --origin origin data", "add --force");
    place.refuses("format --origin origin --data data store", "data holds a");
    place.succeeds("format --origin origin --force data");
    let left = vpsnap::tool::run("wipefs", [&data]).unwrap().unwrap();
    assert_eq!(String::from_utf8_lossy(&left.stdout), "");
    assert_eq!(place.get("data", raid, 4), [0; 4]);
}

#[test]
fn format_refuses_unfit_disks_even_by_force() {
    let place = Place::new();
    place.image("tiny", 64 << 10);
    place.image("empty", 0);
    fs::hard_link(place.path("store"), place.path("alias")).unwrap();
    for (arguments, words) in [
        ("--origin store store", "overlaps the origin"),
        (
            "--origin alias store",
            "the store store overlaps the origin alias",
        ),
        (
            "--origin data --data data store",
            "the data device data overlaps the origin",
        ),
        ("--origin origin tiny", "tiny is too small, at 64 KiB"),
        ("--origin origin --data empty store", "empty is too small"),
        ("--origin empty store", "empty: the origin is empty"),
        ("--origin missing store", "missing: No such file"),
        ("--origin origin .", "not a block device or an image file"),
    ] {
        place.refuses(&format!("format --force {arguments}"), words);
    }
    let user = File::open(place.path("store")).unwrap();
    user.lock().unwrap();
    place.refuses(
        "format --force --origin origin store",
        "locked by another program",
    );
}

#[test]
fn wrong_usage_ends_with_status_2_and_says_what_is_wrong() {
    let place = Place::new();
    let too_long = format!("snapshot vol {}", "n".repeat(64));
    for (line, words) in [
        ("", "Usage"),
        ("format store", "--origin"),
        (
            "format --origin origin --chunk-size 12K store",
            "power of two",
        ),
        (
            "format --origin origin --chunk-size 4X store",
            "as in 4096, 4K or 4KiB",
        ),
        (
            "format --origin origin --when-full panic store",
            "evict or refuse",
        ),
        (
            "open a@b --origin origin --store store",
            "a name has 1 to 63",
        ),
        (
            "open vol --origin origin --store store --cache-size 1M",
            "4 MiB to 16 GiB",
        ),
        ("close control", "keeps the name control"),
        ("snapshot vol a/b", "a name has 1 to 63"),
        ("snapshot vol é", "a name has 1 to 63"),
        (&too_long, "a name has 1 to 63"),
        ("snapshot vol --prefix .", "--prefix gives"),
        ("snapshot db,log,db@a b", "db is named twice"),
        ("activate vol", "as in VOL@SNAP"),
        ("delete vol@#x", "a tag is a number"),
        ("delete vol@a --json", "--dry-run"),
        (
            "set vol@a wait=1",
            "the keys of vol@a are name, priority, hold and note",
        ),
        ("set vol@a progress=1", "the keys of vol@a are"),
        ("set vol@a hold=maybe", "yes, no or auto"),
        ("set vol hold=yes", "the keys of vol are when_full"),
        ("set vol when-full=panic", "evict or refuse"),
        ("prune vol", "--keep-last"),
        ("prune vol --keep-last 0", "would keep nothing"),
        ("status vol --json --prometheus", "cannot be used with"),
    ] {
        expect(&mut place.command(line), 2, words);
    }
}

#[test]
fn an_ordinary_user_is_told_to_become_root() {
    // Root's build directory may be closed to others.
    let place = Place::new();
    let program = place.path("vpsnap");
    assert!(Command::new("cp")
        .arg(PROGRAM)
        .arg(&program)
        .status()
        .unwrap()
        .success());
    for line in [
        "list",
        "snapshot vol a",
        "close vol",
        "open vol --origin a --store b",
    ] {
        let mut command = Command::new(&program);
        if rustix::process::geteuid().is_root() {
            command.uid(65534);
        }
        expect(command.args(line.split(' ')), 1, "run this as root");
    }
}

#[test]
fn a_closed_pipe_causes_no_panic() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut command = Command::new(PROGRAM);
    command
        .args(["completions", "bash"])
        .stdout(writer)
        .stderr(Stdio::piped());
    assert_eq!(
        String::from_utf8_lossy(&command.output().unwrap().stderr),
        ""
    );
}

#[test]
fn sizes_are_read_in_every_spelling_and_written_briefly() {
    for text in ["4096", "4096B", "4K", "4k", "4KiB", "4kib", "4KB"] {
        assert_eq!(size::parse(text).unwrap(), 4096, "{text}");
    }
    for text in ["", "K", "4iB", "-4K", "4.5", "4.K", "4KK", "16E"] {
        assert!(size::parse(text).is_err(), "{text}");
    }
    let sizes = [0, 1023, 4096, 3 * MIB / 2, 118 * MIB + 1, u64::MAX].map(size::human);
    assert_eq!(
        sizes,
        ["0 B", "1023 B", "4 KiB", "1.5 MiB", "118 MiB", "16.0 EiB"]
    );
}
