// SPDX-License-Identifier: GPL-2.0

//! Slips in typing a command or vpsnaptab: each works, or the message names the cause.

use std::{
    fs::{self, File},
    process::Command,
};

use serde_json::Value;
use tempfile::{tempdir, TempDir};

struct Outcome {
    status: Option<i32>,
    report: String,
    complaint: String,
}

/// A folder with the blank images `data` and `spare`.
fn images() -> TempDir {
    let folder = tempdir().unwrap();
    for name in ["data", "spare"] {
        let image = File::create(folder.path().join(name)).unwrap();
        image.set_len(64 << 20).unwrap();
    }
    folder
}

fn shell(folder: &TempDir, line: &str) -> Outcome {
    let line = format!("PATH=$PATH:/usr/sbin; vpsnap() {{ \"$0\" \"$@\"; }}; {line}");
    let mut command = Command::new("sh");
    command.args(["-c", &line, env!("CARGO_BIN_EXE_vpsnap")]);
    let output = command.current_dir(folder).output().unwrap();
    Outcome {
        status: output.status.code(),
        report: String::from_utf8(output.stdout).unwrap(),
        complaint: String::from_utf8(output.stderr).unwrap(),
    }
}

fn succeeds(folder: &TempDir, line: &str) -> String {
    let outcome = shell(folder, line);
    assert_eq!(outcome.status, Some(0), "{line}: {}", outcome.complaint);
    outcome.report
}

fn tab(text: &str) -> Outcome {
    let folder = tempdir().unwrap();
    fs::write(folder.path().join("tab"), text).unwrap();
    shell(&folder, "vpsnap tab --json --file tab")
}

#[test]
fn format_takes_the_store_as_open_does() {
    let folder = images();
    succeeds(&folder, "vpsnap format --origin data --store spare");
    succeeds(&folder, "vpsnap check spare");
    for line in ["--origin data", "--origin data --store spare spare"] {
        let outcome = shell(&folder, &format!("vpsnap format {line}"));
        assert_eq!(outcome.status, Some(2), "{line}");
    }
}

#[test]
fn format_asks_whether_the_disks_are_swapped_and_its_advice_works() {
    let folder = images();
    succeeds(&folder, "mkfs.ext4 -q data");
    let refusal = shell(&folder, "vpsnap format --origin spare data").complaint;
    assert!(refusal.contains("swapped?"), "{refusal}");
    succeeds(&folder, refusal.split('`').nth(1).unwrap());
    succeeds(&folder, "vpsnap check spare && e2fsck -fn data");
}

#[test]
fn format_spares_data_without_a_signature_when_the_origin_holds_a_store() {
    let folder = images();
    succeeds(&folder, "echo precious | dd of=data conv=notrunc");
    succeeds(&folder, "vpsnap format --origin data spare");
    let refusal = shell(&folder, "vpsnap format --origin spare data").complaint;
    assert!(refusal.contains("swapped?"), "{refusal}");
    assert_eq!(succeeds(&folder, "head -c 8 data"), "precious");
}

#[test]
fn no_tip_for_a_typing_error_is_destructive() {
    let folder = images();
    for (line, tip) in [
        ("format --origin data --stroe spare", "--force"),
        ("format --origin data --from spare", "--force"),
        ("format --origin data --forc spare", "--force"),
        ("open v --origin-change data", "--origin-changed"),
        ("open v --take data", "--take-over"),
        ("repair spare --label", "--relabel"),
    ] {
        let outcome = shell(&folder, &format!("vpsnap {line}"));
        assert_eq!(outcome.status, Some(2), "{line}");
        assert!(!outcome.complaint.contains(tip), "{}", outcome.complaint);
    }
    let harmless = shell(&folder, "vpsnap format --orign data spare").complaint;
    assert!(harmless.contains("'--origin'"), "{harmless}");
}

#[test]
fn quotes_in_vpsnaptab_work_as_in_fstab() {
    for (fields, origin, store) in [
        (r#"LABEL="my data" /b"#, "LABEL=my data", "/b"),
        ("LABEL='a # b' /b # why", "LABEL=a # b", "/b"),
        (r#""/a" "/b c""#, "/a", "/b c"),
        (
            r#""LABEL=my data" /b data="/c d",nofail"#,
            "LABEL=my data",
            "/b",
        ),
        ("LABEL=bob's /bob's", "LABEL=bob's", "/bob's"),
        ("/a,1 /b,2", "/a,1", "/b,2"),
    ] {
        let outcome = tab(&format!("v {fields}"));
        assert_eq!(outcome.complaint, "", "{fields}");
        let volumes: Value = serde_json::from_str(&outcome.report).unwrap();
        assert_eq!(
            [&volumes[0]["origin"], &volumes[0]["store"]],
            [origin, store]
        );
    }
}

#[test]
fn a_line_of_vpsnaptab_that_could_never_open_is_bad() {
    for (text, cause) in [
        ("home /dev/mapper/home /b", "what this line makes"),
        ("home /a /dev/mapper/home@x", "what this line makes"),
        (
            "home /dev/disk/by-id/dm-name-home /b",
            "what this line makes",
        ),
        ("home /usr /b", "mount point"),
        ("home /a /dev/null", "not a block device"),
        ("home /a /b,nofail", "`nofail` is joined to a device"),
        ("home /a,timeout=5 /b", "`timeout=5` is joined"),
        ("/a home /b", "name comes first"),
        ("home /b UUID=1", "origin comes before the store"),
        ("home LABEL=\"my data /b", "quote is not closed"),
        ("a UUID=ab /b\nb UUID=AB /c", "line 1 already uses"),
        ("home \x1b[2J /b", "`?[2J` is no device"),
    ] {
        let outcome = tab(text);
        assert_eq!(outcome.status, Some(1), "{text}");
        assert!(outcome.complaint.contains(cause), "{}", outcome.complaint);
    }
}

#[test]
fn vpsnaptab_is_read_up_to_its_limits_and_refused_beyond() {
    let lines = |count| (0..count).map(|n| format!("v{n} /absent/a{n} /absent/b{n}\n"));
    let most = tab(&lines(50_000).collect::<String>());
    assert_eq!(most.status, Some(0), "{}", most.complaint);
    assert_eq!(most.report.matches("\"volume\"").count(), 50_000);

    let endless = shell(&images(), "ulimit -v 500000; vpsnap tab --file /dev/zero");
    for outcome in [endless, tab(&lines(50_001).collect::<String>())] {
        assert_eq!(outcome.status, Some(1));
        assert!(outcome.complaint.contains("at most 4 MiB and 50000 lines"));
    }
}
