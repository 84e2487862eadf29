// SPDX-License-Identifier: GPL-2.0

//! Names and sizes as people type them.

#![allow(deprecated)] // The sizes are internal, and have only their released path.

use std::process::Command;

use vpsnap::size;

#[test]
fn a_misspelled_name_is_shown_as_it_should_be() {
    for (line, right) in [
        ("activate data/monday", "as in data@monday"),
        ("activate /dev/mapper/data/monday", "as in data@monday"),
        ("activate data:monday", "data@monday"),
        ("activate data", "data@SNAP"),
        ("activate data monday", "<VOL@SNAP>"),
        ("activate data@", "as in data@SNAP"),
        ("delete data#7", "as in data@#7"),
        ("revert data@@monday", "as in data@monday"),
        ("export data/monday", "as in data@monday"),
        ("diff data/monday data", "as in data@monday"),
        ("send data@b --from @a", "as in VOL@a"),
        ("close data@monday", "`vpsnap deactivate data@monday`"),
        ("close /dev/mapper/data@monday", "`vpsnap close data`"),
        ("list data@monday", "the volume alone, as in data"),
        ("status data/monday", "the volume alone, as in data"),
        ("snapshot data/tuesday", "`vpsnap snapshot data tuesday`"),
        ("snapshot data data@tuesday", "name alone, as in tuesday"),
        ("rename data@a data@b", "name alone, as in b"),
        ("receive data@a", "`vpsnap receive data --name a`"),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_vpsnap"));
        let output = command.args(line.split(' ')).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{line}: {said}");
        assert!(said.contains(right), "{line}: {said}");
    }
}

#[test]
fn a_size_may_have_a_fraction_and_a_space() {
    for (text, bytes) in [
        ("1.5G", 3 << 29),
        ("10 G", 10 << 30),
        ("4.00 MiB", 4 << 20),
        ("0.1K", 102),
        ("512 bytes", 512),
        ("15.999999999999999999E", u64::MAX),
        ("1.00000000000000000000000000000000000000001E", 1 << 60),
    ] {
        assert_eq!(size::parse(text).unwrap(), bytes, "{text}");
    }
    let too_large = "15.99999999999999999999E";
    for text in ["1.5", "1.5 B", ".5G", "1.2.3G", "1,5G", "1 0G", too_large] {
        assert!(size::parse(text).is_err(), "{text}");
    }
}

#[test]
fn every_size_that_is_printed_can_be_read_back() {
    let sizes = (0..63).flat_map(|shift| [0, 1, 3].map(|more| (1_u64 << shift) / 4 * (4 + more)));
    for bytes in sizes.chain([1023, (1 << 20) - 1]) {
        let read = size::parse(&size::human(bytes)).unwrap();
        assert!(read.abs_diff(bytes) <= bytes / 20, "{bytes} became {read}");
    }
}
