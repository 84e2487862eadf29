// SPDX-License-Identifier: GPL-2.0

//! Finding and erasing what a disk held before it becomes a store.

use std::ffi::OsStr;

use anyhow::{bail, Context, Result};
use vpsnap_engine::engine::{
    format::{is_vpsnap_block, Superblock, SUPERBLOCK_AT},
    BLOCK_SIZE,
};

use crate::block::{tool, Buffer, Disk};

/// Nearly every format keeps its signature within this many bytes of the start.
const HEAD: u64 = 1 << 20;
const FILESYSTEM: &str = "a filesystem";

/// The mark of a filesystem, a partition table, a RAID member or the like.
pub struct Signature {
    /// What it is, in words that follow "holds".
    pub what: String,
    offset: u64,
}

/// The disk holds a filesystem, and no sign of anything that may have been put over that.
pub fn holds_only_a_filesystem(disk: &Disk) -> Result<bool> {
    Ok(matches!(&find(disk)?[..], [only] if only.what.starts_with(FILESYSTEM)))
}

/// The disk is a store, or the data device of one.
pub fn holds_store(disk: &Disk) -> bool {
    our_blocks(disk).next().is_some()
}

/// The first superblock lies where a data device has its label.
fn our_blocks(disk: &Disk) -> impl Iterator<Item = u64> + '_ {
    SUPERBLOCK_AT.into_iter().filter(|&number| {
        disk.read_block(number)
            .is_ok_and(|block| is_vpsnap_block(&block))
    })
}

pub fn find(disk: &Disk) -> Result<Vec<Signature>> {
    let reverting = |superblock: Superblock| superblock.checkpoint.summary.revert_cursor.is_some();
    let store = match disk.superblock().is_ok_and(reverting) {
        true => "a vpsnap store in mid-revert, without which its origin is not whole",
        false => "a vpsnap store",
    };
    let mut found = Vec::new();
    for number in our_blocks(disk) {
        found.push(Signature {
            what: store.to_owned(),
            offset: number * BLOCK_SIZE as u64,
        });
    }
    match ask_wipefs(disk)? {
        Some(signatures) => found.extend(signatures),
        None => {
            let mut head = head_of(disk);
            disk.read_at(&mut head, 0)?;
            if head.iter().any(|&byte| byte != 0) {
                let what = "data that cannot be told without wipefs".to_owned();
                found.push(Signature { what, offset: 0 });
            }
        }
    }
    Ok(found)
}

/// Zeroes the disk's head and the sector of each signature, so that nothing probes as before.
pub fn erase(disk: &Disk, signatures: &[Signature]) -> Result<()> {
    let sector_size = u64::from(disk.info().sector_size);
    let zeros = head_of(disk);
    disk.write_at(&zeros, 0)?;
    for Signature { offset, .. } in signatures.iter().filter(|found| found.offset >= HEAD) {
        disk.write_at(
            &zeros[..sector_size as usize],
            offset - offset % sector_size,
        )?;
    }
    disk.flush()
}

fn head_of(disk: &Disk) -> Buffer {
    Buffer::new(HEAD.min(disk.bytes()) as usize)
}

/// Unlike blkid, wipefs lists every signature and its place. Without `--all` it only reads.
fn ask_wipefs(disk: &Disk) -> Result<Option<Vec<Signature>>> {
    let options = [
        "--noheadings",
        "--parsable",
        "--output=OFFSET,TYPE,USAGE",
        "--",
    ];
    let mut arguments = options.map(OsStr::new).to_vec();
    arguments.push(disk.path().as_os_str());
    let Some(output) = tool::run("wipefs", &arguments)? else {
        return Ok(None);
    };
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        bail!("cannot tell what {disk} holds: {}", complaint.trim());
    }
    let listing = String::from_utf8_lossy(&output.stdout);
    let signatures = listing.lines().map(|line| {
        parse_line(line).with_context(|| format!("cannot understand this line from wipefs: {line}"))
    });
    signatures.collect::<Result<_>>().map(Some)
}

fn parse_line(line: &str) -> Option<Signature> {
    let mut fields = line.split(',');
    let offset = u64::from_str_radix(fields.next()?.strip_prefix("0x")?, 16).ok()?;
    let (name, usage) = (fields.next()?, fields.next()?);
    let what = match usage {
        "filesystem" => format!("{FILESYSTEM} ({name})"),
        "partition-table" | "partition table" => format!("a partition table ({name})"),
        _ => format!("a {name} signature"),
    };
    Some(Signature { what, offset })
}
