// SPDX-License-Identifier: GPL-2.0

//! The bytes of a disk that a freeze rewrites even if its filesystem has nothing to write.

use std::ops::Range;

use anyhow::Result;
use rangemap::RangeSet;

use super::Disk;

const EXT4_SUPERBLOCK: u64 = 1024;
const EXT4_MAGIC: (usize, &[u8]) = (0x438, b"\x53\xef");
/// `s_wtime`, `s_kbytes_written`, `s_wtime_hi` and `s_checksum`.
const EXT4_FIELDS: [Range<u64>; 4] = [0x30..0x34, 0x178..0x180, 0x274..0x275, 0x3fc..0x400];

const XFS_MAGIC: &[u8] = b"XFSB";
/// `sb_crc` and `sb_lsn`.
const XFS_FIELDS: [Range<u64>; 2] = [0xe0..0xe4, 0xf0..0xf8];

/// The log of an XFS is among them only if it `was_frozen`: otherwise, as after a crash, it may
/// hold changes that are nowhere else yet.
pub fn find(disk: &Disk, was_frozen: bool) -> Result<RangeSet<u64>> {
    let head = disk.read_block(0)?;
    let mut marks = RangeSet::new();
    if head.starts_with(XFS_MAGIC) {
        marks.extend(XFS_FIELDS);
        marks.extend(xfs_log(&head).filter(|_| was_frozen));
    } else if head[EXT4_MAGIC.0..].starts_with(EXT4_MAGIC.1) {
        marks.extend(EXT4_FIELDS.map(|it| EXT4_SUPERBLOCK + it.start..EXT4_SUPERBLOCK + it.end));
    }
    Ok(marks)
}

/// None if the log is on another disk.
fn xfs_log(superblock: &[u8]) -> Option<Range<u64>> {
    let number = |at: usize, len: usize| {
        let bytes = superblock.get(at..at + len)?.iter();
        Some(bytes.fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    let (block_bytes, first, blocks) = (number(4, 4)?, number(48, 8)?, number(96, 4)?);
    let (group_blocks, group_bits) = (number(84, 4)?, number(124, 1)? as u32);
    // A block's number has its allocation group in the high bits.
    let group = first.checked_shr(group_bits)?;
    let block = (group.checked_mul(group_blocks)?).checked_add(first - (group << group_bits))?;
    let start = block.checked_mul(block_bytes)?;
    let log = start..start.checked_add(blocks * block_bytes)?;
    (first != 0 && !log.is_empty()).then_some(log)
}
