// SPDX-License-Identifier: GPL-2.0

//! vpsnaptab, the units made of it, and the manual, through the real program.

use std::{fs, path::Path, process::Command};

use serde_json::{json, Value};
use tempfile::{tempdir, TempDir};

const PLAIN: &str =
    "home UUID=0a34 /dev/vg/store\ndb /dev/sdb1 PARTLABEL=meta data=/dev/sdc,nofail\n";

fn vpsnap() -> Command {
    Command::new(env!("CARGO_BIN_EXE_vpsnap"))
}

/// The volumes that `vpsnap tab` finds in a file, and its complaints.
fn read(bytes: impl AsRef<[u8]>) -> (Value, String) {
    let folder = tempdir().unwrap();
    let file = folder.path().join("tab");
    fs::write(&file, bytes).unwrap();
    let output = vpsnap()
        .args(["tab", "--json", "--file"])
        .arg(file)
        .output()
        .unwrap();
    let complaints = String::from_utf8(output.stderr).unwrap();
    assert_eq!(
        output.status.code(),
        Some(i32::from(!complaints.is_empty()))
    );
    (serde_json::from_slice(&output.stdout).unwrap(), complaints)
}

fn generate(tab: &str) -> TempDir {
    let folder = tempdir().unwrap();
    let file = folder.path().join("tab");
    fs::write(&file, tab).unwrap();
    let status = vpsnap()
        .arg("generate-units")
        .arg(folder.path())
        .arg("--file")
        .arg(file)
        .status();
    assert!(status.unwrap().success());
    folder
}

/// The words of one setting of a unit.
fn setting(unit: &Path, key: &str) -> Vec<String> {
    let text = fs::read_to_string(unit).unwrap();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    value.unwrap().split(' ').map(String::from).collect()
}

#[test]
fn every_option_is_read() {
    let line = "v /a /b data=/c,cache-size=64M,no-discard-passdown,timeout=0,noauto,nofail,_netdev";
    let expected = json!([{
        "volume": "v", "origin": "/a", "store": "/b", "data": "/c", "cache_bytes": 64 << 20,
        "discard_passdown": false, "timeout_seconds": null,
        "noauto": true, "nofail": true, "netdev": true, "fallback": false, "unguarded": false,
    }]);
    assert_eq!(read(line), (expected, String::new()));
}

#[test]
fn the_way_a_file_was_saved_makes_no_difference() {
    let expected = read(PLAIN);
    assert_eq!(expected.0[1]["store"], "/dev/disk/by-partlabel/meta");
    let utf16 = format!("\u{feff}{PLAIN}");
    for variant in [
        PLAIN.replace('\n', "\r\n").into_bytes(),
        PLAIN.replace('\n', "\r").into_bytes(),
        PLAIN.replace(' ', " \t\u{a0}").into_bytes(),
        PLAIN.replace('\n', "  # why\n\n \t\n  ").into_bytes(),
        PLAIN.replace('\n', "\n\u{feff}").into_bytes(),
        PLAIN.trim_end().into(),
        format!("\u{feff}{PLAIN}").into_bytes(),
        [b"# caf\xe9\n", PLAIN.as_bytes()].concat(),
        utf16.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ] {
        assert_eq!(read(&variant), expected, "{}", variant.escape_ascii());
    }
}

#[test]
fn stable_names_are_read_in_each_spelling() {
    for (spelling, meaning) in [
        ("UUID=\"0a34\"", "UUID=0a34"),
        ("/dev/disk/by-uuid/0a34", "UUID=0a34"),
        (r"LABEL=my\040disk", "LABEL=my disk"),
        (r"/dev/disk/by-label/caf\xc3\xa9\x20\", r"LABEL=café \"),
        ("PARTUUID=AB-01", "/dev/disk/by-partuuid/ab-01"),
        (r"PARTLABEL=a\040b/c", r"/dev/disk/by-partlabel/a\x20b\x2fc"),
        ("/dev/disk/by-id/a#1", "/dev/disk/by-id/a#1"),
    ] {
        assert_eq!(read(format!("v {spelling} /b")).0[0]["origin"], meaning);
    }
}

#[test]
fn a_bad_line_is_named_by_number_and_spares_the_others() {
    for (line, cause) in [
        (&b"v /a"[..], "found 2"),
        (b"v /a /b nofail, noauto", "found 5"),
        (b"v@1 /a /b", "`v@1`"),
        (b"v sdb /b", "`sdb` is no device"),
        (b"v UUID= /b", "no value"),
        (b"v /dev/disk/by-label/ /b", "no value"),
        (b"v /a LABEL=b", "a store has none"),
        (b"v /a /a", "both the origin and the store"),
        (b"v /a /b nofial", "`nofial`: unknown"),
        (b"v /a /b timeout=-1", "whole seconds"),
        (b"v /a /b cache-size=lots", "a size is"),
        (b"v /caf\xe9 /b", "not UTF-8"),
        (b"first /a /b", "line 2 already has the name"),
        (b"v /a /y", "line 2 already uses /y"),
    ] {
        let (volumes, complaints) = read([b"#\r\nfirst /x /y\r\n", line, b"\nlast /p /q"].concat());
        assert!(
            complaints.contains("line 3: ") && complaints.contains(cause),
            "{complaints}"
        );
        let names: Vec<_> = volumes
            .as_array()
            .unwrap()
            .iter()
            .map(|v| &v["volume"])
            .collect();
        assert_eq!(names, ["first", "last"]);
    }
}

#[test]
fn a_unit_comes_after_its_disks_and_before_its_users() {
    let units = generate("my-vol UUID=1 /dev/mapper/vg-store\nbad line\n");
    let unit = units
        .path()
        .join("sysinit.target.wants/vpsnap@my-vol.service");
    assert!(setting(&unit, "After").contains(&r"blockdev@dev-mapper-vg\x2dstore.target".into()));
    let before = [
        r"blockdev@dev-mapper-my\x2dvol.target",
        "umount.target",
        "sysinit.target",
    ];
    assert_eq!(setting(&unit, "Before"), before);
    assert!(setting(&unit, "ExecStart").ends_with(&["start".into(), "my-vol".into()]));
    assert!(units
        .path()
        .join("sysinit.target.wants/vpsnaptab.service")
        .is_symlink());
}

#[test]
fn options_decide_what_waits_for_a_unit() {
    let units = generate("a /1 /2 nofail\nb+ /3 /4 noauto\nc /5 /6 _netdev\n");
    let at = |path| units.path().join(path);
    let before = setting(&at("sysinit.target.wants/vpsnap@a.service"), "Before");
    assert!(!before.contains(&"sysinit.target".into()));
    assert!(!at(r"sysinit.target.wants/vpsnap@b\x2b.service").exists());
    assert!(at(r"dev-mapper-b\x2b.device.requires/vpsnap@b\x2b.service").exists());
    let after = setting(&at("remote-fs.target.wants/vpsnap@c.service"), "After");
    assert!(after.contains(&"network-online.target".into()));
}

#[test]
fn completions_leave_out_hidden_commands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = vpsnap()
            .args(["completions", shell])
            .output()
            .unwrap()
            .stdout;
        let script = String::from_utf8(script).unwrap();
        assert!(
            script.contains("deactivate") && !script.contains("generate-units"),
            "{shell}"
        );
    }
}

#[test]
fn install_stays_in_destdir_and_keeps_the_admins_table() {
    let root = tempdir().unwrap();
    let at = |path| root.path().join(path);
    fs::create_dir(at("etc")).unwrap();
    fs::write(at("etc/vpsnaptab"), PLAIN).unwrap();
    let status = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/dist/install"))
        .arg(env!("CARGO_BIN_EXE_vpsnap"))
        .env("DESTDIR", root.path())
        .env("PREFIX", "/opt")
        .status();
    assert!(status.unwrap().success());
    for (file, expected) in [
        ("etc/vpsnaptab", PLAIN),
        (
            "opt/lib/udev/rules.d/56-vpsnap.rules",
            "\"/opt/sbin/vpsnap udev",
        ),
        ("opt/share/man/man8/vpsnap-activate.8", r"\-\-writable"),
        ("opt/share/bash-completion/completions/vpsnap", "--writable"),
        ("opt/share/zsh/site-functions/_vpsnap", "--writable"),
        (
            "opt/share/fish/vendor_completions.d/vpsnap.fish",
            "-l writable",
        ),
    ] {
        assert!(
            fs::read_to_string(at(file)).unwrap().contains(expected),
            "{file}"
        );
    }
    assert!(!at("opt/share/man/man8/vpsnap-udev.8").exists());
}
