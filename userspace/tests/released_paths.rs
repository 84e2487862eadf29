// SPDX-License-Identifier: GPL-2.0

//! Every path that release 1.0 exported still compiles.

#![allow(deprecated, unused_imports)]

use clap::{Args, FromArgMatches};
use vpsnap::{
    address::{parse_name, Address, SnapshotAddress, SnapshotName, VolumeName},
    cli::{main as _, Cli, Usage},
    commands::{
        close::close,
        grow::grow,
        open::{parse_cache_size, Open},
        Command as _,
    },
    disk::{attribute, mount_point, path_of, sysfs, use_of, Access, Buffer, Disk, Identity},
    dm::{
        path, private_uuid, require_root, uuid, Dm, Mapping, NewDevice, Segment, TableRefused,
        UUID_PREFIX,
    },
    inspect::{
        repair, ByteRange,
        Command::{Check, Dump, Repair},
        Fault, Losses, Media, Medium, Part, RepairOptions, Report, Store, Writable,
    },
    lock::Lock,
    offline::{host_name, random_id, Disks, Offline},
    output::{count, hint, json, line, local_time, note, timestamp, ClosedPipe, Stream, Table},
    progress::bytes as _,
    share::Command::{Dedup, Reflink},
    size::{bytes, human, human_sectors, parse},
    stack::{loops_over, require_store_apart, Stack},
    system::Command::{Monitor, Start, Stop, Tab},
    tool::run,
    transfer::{
        stream::{
            native::Writer as _, rbd::Writer as _, Base, Change, Header, Identity as _, Reader,
            Sink, MAX_DATA,
        },
        Command::{Export, Receive, Send},
    },
    volume::{devices_lock, engine_error, is_visible, name_lock, Refusal, Volume},
};

const _: fn(&VolumeName) -> anyhow::Result<()> = close;
const _: fn(&Volume) -> anyhow::Result<()> = grow;
const _: fn(&Volume) -> anyhow::Result<Vec<vpsnap_engine::protocol::ListingLine>> =
    Volume::list_with_space;
const _: fn(Open) -> anyhow::Result<()> = Open::run;
const _: fn(&Store, &mut Stream) -> anyhow::Result<bool> = |store, out| store.dump(out);

#[test]
fn the_options_of_a_repair_are_still_arguments() {
    let parser = RepairOptions::augment_args(
        clap::Command::new("repair").arg(clap::Arg::new("data").long("data")),
    );
    let matches = parser.get_matches_from(["repair", "-n", "--abandon-revert"]);
    let options = RepairOptions::from_arg_matches(&matches).unwrap();
    assert!(options.dry_run && options.abandon_revert && !options.take_over);
}
