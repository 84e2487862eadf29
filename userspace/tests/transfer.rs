// SPDX-License-Identifier: GPL-2.0

//! The samples of format 1, which every release must read, and `export` on them with no module.

use std::{
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::{Command, Output},
};

use sha2::{Digest, Sha256};
use tempfile::TempDir;
use vpsnap::transfer::stream::{Change, Header, Reader};

fn sample(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../tests/samples/format-1")
        .join(name)
}

#[track_caller]
fn assert_holds(image: &[u8], snapshot: &str) {
    let line = format!("{:x}  vol@{snapshot}", Sha256::digest(image));
    let sums = fs::read_to_string(sample("sha256")).unwrap();
    assert!(sums.lines().any(|known| known == line), "{line}");
}

fn apply(stream: &str, image: &mut Vec<u8>) -> Header {
    let mut reader = Reader::new(File::open(sample(stream)).unwrap()).unwrap();
    image.resize(reader.header().size as usize, 0);
    while let Some(change) = reader.next_change().unwrap() {
        let part = &mut image[change.range().start as usize..change.range().end as usize];
        match change {
            Change::Data { bytes, .. } => part.copy_from_slice(bytes),
            Change::Zeros { .. } => part.fill(0),
        }
    }
    reader.header()
}

/// A folder with the files `origin` and `store`.
struct Rescue(TempDir);

impl Rescue {
    fn new(store: &str) -> Self {
        let rescue = Self(TempDir::new().unwrap());
        for (from, to) in [("origin", "origin"), (store, "store")] {
            let packed = File::open(sample(&format!("{from}.zst"))).unwrap();
            fs::write(rescue.path(to), zstd::decode_all(packed).unwrap()).unwrap();
        }
        rescue
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn run(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new(env!("CARGO_BIN_EXE_vpsnap"));
        command.args(["export", "--origin", "origin", "--store", "store"]);
        command
            .args(arguments)
            .current_dir(&self.0)
            .output()
            .unwrap()
    }

    #[track_caller]
    fn export(&self, arguments: &[&str]) -> Vec<u8> {
        let output = self.run(arguments);
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stderr)
        );
        output.stdout
    }

    #[track_caller]
    fn assert_refuses(&self, arguments: &[&str], reason: &str) {
        let output = self.run(arguments);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && error.contains(reason),
            "{error}"
        );
    }
}

#[test]
fn sample_streams_are_still_read() {
    let mut image = Vec::new();
    let monday = apply("monday.stream", &mut image);
    assert_holds(&image, "monday");
    let tuesday = apply("tuesday.stream", &mut image);
    assert_holds(&image, "tuesday");
    assert_eq!(tuesday.name.unwrap().as_str(), "tuesday");
    assert_eq!(tuesday.base.unwrap().id, Some(monday.identity.unwrap().id));
}

#[test]
fn sample_stores_are_still_read_and_never_written() {
    for store in ["store", "crashed-store"] {
        let rescue = Rescue::new(store);
        let disks = || [rescue.read("origin"), rescue.read("store")];
        let before = disks();
        for snapshot in ["monday", "tuesday", "clone"] {
            assert_holds(&rescue.export(&[snapshot]), snapshot);
        }
        assert!(disks() == before);
    }
}

#[test]
fn image_is_sparse_and_replaces_a_file_only_when_forced() {
    let rescue = Rescue::new("store");
    rescue.export(&["monday", "image"]);
    let metadata = fs::metadata(rescue.path("image")).unwrap();
    assert!(metadata.blocks() * 512 < metadata.len() / 2);
    rescue.assert_refuses(&["clone", "image"], "image exists");
    assert_holds(&rescue.read("image"), "monday");
    rescue.export(&["clone", "image", "--force"]);
    assert_holds(&rescue.read("image"), "clone");
    rescue.assert_refuses(&["clone", "./origin", "--force"], "is being exported from");
}

#[test]
fn wrong_name_gets_the_right_ones() {
    Rescue::new("store").assert_refuses(&["sunday"], "the latest are clone, tuesday, monday");
}

#[test]
fn origin_may_be_a_larger_copy_but_not_another_disk() {
    let rescue = Rescue::new("store");
    let mut origin = rescue.read("origin");
    origin.resize(1 << 20, 0xff);
    fs::write(rescue.path("origin"), &origin).unwrap();
    assert_holds(&rescue.export(&["tuesday"]), "tuesday");

    origin.fill(0);
    fs::write(rescue.path("origin"), &origin).unwrap();
    rescue.assert_refuses(&["tuesday", "image"], "another disk");
    assert_eq!(fs::read_dir(&rescue.0).unwrap().count(), 2);
}
