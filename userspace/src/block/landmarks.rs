// SPDX-License-Identifier: GPL-2.0

//! Finds the blocks of a disk that change when a filesystem on it is used, however it is wrapped.
//!
//! A wrong guess costs only its place, so headers are read without checking more than their magic.
//! util-linux cannot do this: it lists no partitions within a wrapper, and no logical volumes.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use vpsnap_engine::engine::{Sector, BLOCK_SECTORS, MAX_LANDMARKS, SECTOR_SIZE};

use super::Disk;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const EXT4_SUPERBLOCK: u64 = KIB;
const BTRFS_SUPERBLOCK: u64 = 64 * KIB;
/// Every magic that matters lies within this many bytes of a start.
const HEAD: u64 = BTRFS_SUPERBLOCK + 4 * KIB;

/// The search ends after this many reads, each of up to a MiB, or after this long.
const MAX_READS: usize = 4 * MAX_LANDMARKS;
const MAX_TIME: Duration = Duration::from_secs(5);

/// At most [`MAX_LANDMARKS`] blocks, the surest first.
pub fn find(disk: &Disk) -> Vec<Sector> {
    let mut search = Search {
        disk,
        reads: 0,
        began: Instant::now(),
        found: Vec::new(),
    };
    let (mut starts, mut seen, mut encrypted) = (VecDeque::from([0]), Vec::new(), Vec::new());
    while let Some(start) = starts.pop_front() {
        if seen.contains(&start) {
            continue;
        }
        let Some(head) = search.read(start, HEAD) else {
            continue;
        };
        seen.push(start);
        search.mark(start, has(&head, BTRFS_SUPERBLOCK + 64, b"_BHRfS_M"));
        let within = |offset: u64| start.checked_add(offset);
        if let Some(payload) = search.luks_payload(start, &head).and_then(within) {
            search.mark(payload, true);
            encrypted.push(payload);
        }
        let mut inner = Vec::from_iter(md_data(&head));
        inner.extend(search.logical_volumes(start, &head).unwrap_or_default());
        inner.extend(search.gpt_partitions(start, &head).unwrap_or_default());
        inner.extend(search.dos_partitions(start, &head));
        starts.extend(inner.into_iter().take(MAX_LANDMARKS).filter_map(within));
    }

    // What cannot be seen or understood most likely begins a few whole MiB into its wrapper.
    for start in &encrypted {
        search.mark(start.saturating_add(MIB), true);
    }
    for mib in 1..=MAX_LANDMARKS as u64 {
        for start in encrypted.iter().chain(&[0]) {
            search.add(start.saturating_add(mib * MIB));
        }
    }
    search.found
}

struct Search<'a> {
    disk: &'a Disk,
    reads: usize,
    began: Instant,
    found: Vec<Sector>,
}

impl Search<'_> {
    /// Reads as much of a range as the disk has.
    fn read(&mut self, offset: u64, len: u64) -> Option<Vec<u8>> {
        self.reads += 1;
        if self.reads > MAX_READS || self.began.elapsed() > MAX_TIME {
            return None;
        }
        let len = len.min(MIB).min(self.disk.bytes().checked_sub(offset)?);
        let mut bytes = vec![0; len as usize];
        self.disk.read_at(&mut bytes, offset).ok().map(|()| bytes)
    }

    fn add(&mut self, offset: u64) {
        let block = Sector(offset / SECTOR_SIZE / BLOCK_SECTORS * BLOCK_SECTORS);
        let has_room = self.found.len() < MAX_LANDMARKS;
        if has_room && offset < self.disk.bytes() && !self.found.contains(&block) {
            self.found.push(block);
        }
    }

    /// Adds the superblock of a filesystem that begins at `start`. Those of XFS and ext4 share a
    /// block, unless the start is not aligned.
    fn mark(&mut self, start: u64, may_be_btrfs: bool) {
        self.add(start);
        self.add(start.saturating_add(EXT4_SUPERBLOCK));
        if may_be_btrfs {
            self.add(start.saturating_add(BTRFS_SUPERBLOCK));
        }
    }

    fn luks_payload(&mut self, start: u64, head: &[u8]) -> Option<u64> {
        const JSON_AT: u64 = 4 * KIB;
        if has(head, 0, b"LUKS\xba\xbe\0\x01") {
            return Some(u64::from(u32::from_be_bytes(field(head, 104)?)) * SECTOR_SIZE);
        }
        has(head, 0, b"LUKS\xba\xbe\0\x02").then_some(())?;
        let header_bytes = u64::from_be_bytes(field(head, 8)?);
        let json = self.read(start + JSON_AT, header_bytes.checked_sub(JSON_AT)?)?;
        let json: serde_json::Value =
            serde_json::from_slice(json.split(|&byte| byte == 0).next()?).ok()?;
        json["segments"]["0"]["offset"].as_str()?.parse().ok()
    }

    /// Where the logical volumes of a physical volume begin.
    fn logical_volumes(&mut self, start: u64, head: &[u8]) -> Option<Vec<u64>> {
        let mut sectors = (0..4).map(|sector| sector * SECTOR_SIZE);
        let label = sectors.find(|&at| has(head, at, b"LABELONE"))?;
        // After a UUID and a size come the data area, an empty entry and the metadata area.
        let areas = label + le32(head, label + 20)? + 40;
        let (first_extent, area) = (le64(head, areas)?, le64(head, areas + 32)?);
        let text = self.lvm_text(start.checked_add(area)?).unwrap_or_default();
        let extents = first_extents(&text).unwrap_or_default();
        let offsets = extents.into_iter().chain([0]);
        Some(offsets.map(|it| it.saturating_add(first_extent)).collect())
    }

    /// The current text in a metadata area, which is a ring after its first sector.
    fn lvm_text(&mut self, area: u64) -> Option<String> {
        let header = self.read(area, SECTOR_SIZE)?;
        let [size, offset, len] = [32, 40, 48].map(|at| le64(&header, at));
        let before_end = len?.min(size?.checked_sub(offset?)?);
        let mut text = self.read(area.checked_add(offset?)?, before_end)?;
        text.extend(self.read(area + SECTOR_SIZE, len? - before_end)?);
        Some(String::from_utf8_lossy(&text).into_owned())
    }

    fn gpt_partitions(&mut self, start: u64, head: &[u8]) -> Option<Vec<u64>> {
        let mut sector_sizes = [SECTOR_SIZE, 4 * KIB].into_iter();
        let sector = sector_sizes.find(|&at| has(head, at, b"EFI PART"))?;
        let table = le64(head, sector + 72)?.checked_mul(sector)?;
        let (count, size) = (le32(head, sector + 80)?, le32(head, sector + 84)?.max(128));
        let table = self.read(start.checked_add(table)?, count * size)?;
        let firsts = table.chunks(size as usize).filter_map(|it| le64(it, 32));
        let used = firsts.filter(|&first| first != 0);
        Some(used.filter_map(|first| first.checked_mul(sector)).collect())
    }

    fn dos_partitions(&mut self, start: u64, head: &[u8]) -> Vec<u64> {
        let sector = u64::from(self.disk.info().sector_size);
        let mut found = Vec::new();
        // Each logical partition has a table of its own, which also leads to the next.
        let mut tables = vec![(dos_entries(head), 0, None)];
        while let Some((entries, at, extended)) = tables.pop() {
            for (kind, first) in entries {
                if ![0x05, 0x0f, 0x85].contains(&kind) {
                    found.push(at + first * sector);
                    continue;
                }
                let next = extended.unwrap_or(0) + first * sector;
                if let Some(table) = self.read(start + next, SECTOR_SIZE) {
                    tables.push((dos_entries(&table), next, extended.or(Some(next))));
                }
            }
        }
        found
    }
}

/// The type and the first sector of each entry that is in use.
fn dos_entries(table: &[u8]) -> Vec<(u8, u64)> {
    let entry = |at: u64| Some((field::<1>(table, at + 4)?[0], le32(table, at + 8)?));
    let entries = (446..510).step_by(16).filter_map(entry);
    let is_table = has(table, 510, b"\x55\xaa");
    entries
        .filter(|it| is_table && it.0 != 0 && it.1 != 0)
        .collect()
}

/// The data of a RAID member whose superblock comes first. In the other formats, the data does.
fn md_data(head: &[u8]) -> Option<u64> {
    let mut places = [0, 4 * KIB].into_iter();
    let superblock = places.find(|&at| le32(head, at) == Some(0xa92b_4efc))?;
    le64(head, superblock + 128)?.checked_mul(SECTOR_SIZE)
}

/// The offset of each logical volume's first extent, in LVM's text. It does not matter which
/// physical volume has it.
fn first_extents(text: &str) -> Option<Vec<u64>> {
    let number = |text: &str| {
        let mut words = text.split(|it: char| !it.is_ascii_digit());
        words.find(|word| !word.is_empty())?.parse::<u64>().ok()
    };
    let extent_bytes = number(text.split_once("extent_size = ")?.1)?.checked_mul(SECTOR_SIZE)?;
    let first_extent = |segment: &str| {
        let (_, stripes) = segment.split_once('}')?.0.split_once("stripes = [")?;
        number(stripes.split_once(',')?.1)?.checked_mul(extent_bytes)
    };
    let first_segments = text.split("start_extent = 0\n").skip(1);
    Some(first_segments.filter_map(first_extent).collect())
}

fn field<const N: usize>(bytes: &[u8], at: u64) -> Option<[u8; N]> {
    bytes
        .get(usize::try_from(at).ok()?..)?
        .first_chunk()
        .copied()
}

fn has<const N: usize>(bytes: &[u8], at: u64, magic: &[u8; N]) -> bool {
    field(bytes, at) == Some(*magic)
}

fn le32(bytes: &[u8], at: u64) -> Option<u64> {
    field(bytes, at).map(u32::from_le_bytes).map(u64::from)
}

fn le64(bytes: &[u8], at: u64) -> Option<u64> {
    field(bytes, at).map(u64::from_le_bytes)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::block::Access;

    fn landmarks_of(pieces: &[(u64, &[u8])]) -> Vec<u64> {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(1024 * MIB).unwrap();
        for (offset, bytes) in pieces {
            image.as_file().write_all_at(bytes, *offset).unwrap();
        }
        let found = find(&Disk::open(image.path(), Access::Read).unwrap());
        assert_eq!(found.len(), MAX_LANDMARKS);
        found.iter().map(|at| at.0 * SECTOR_SIZE).collect()
    }

    #[test]
    fn a_filesystem_is_found_in_a_raid_member() {
        let data = 700 * MIB + 8 * KIB;
        let found = landmarks_of(&[
            (4 * KIB, &0xa92b_4efc_u32.to_le_bytes()),
            (4 * KIB + 128, &(data / SECTOR_SIZE).to_le_bytes()),
            (data + BTRFS_SUPERBLOCK + 64, b"_BHRfS_M"),
        ]);
        assert_eq!(found[..4], [0, data, data + BTRFS_SUPERBLOCK, MIB]);
    }

    #[test]
    fn a_chain_of_partition_tables_that_leads_to_itself_ends() {
        let link = [0, 0, 0, 0, 5, 0, 0, 0, 1];
        let table = |at: u64| [(at + 446, &link[..]), (at + 510, b"\x55\xaa")];
        landmarks_of(&[0, 512, 1024].map(table).concat());
    }

    #[test]
    fn headers_full_of_garbage_do_no_harm() {
        let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
        println!("SEED={seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let magics: [(u64, &[u8]); 6] = [
            (0, b"LUKS\xba\xbe\0\x01"),
            (0, b"LUKS\xba\xbe\0\x02"),
            (510, b"\x55\xaa"),
            (512, b"EFI PART"),
            (512, b"LABELONE"),
            (4 * KIB, b"\xfc\x4e\x2b\xa9"),
        ];
        for magic in magics.repeat(30) {
            let word = |_| [0, 1, 32, u32::MAX, rng.u32(..)][rng.usize(..5)].to_le_bytes();
            let garbage: Vec<_> = (0..2048).flat_map(word).collect();
            landmarks_of(&[(0, &garbage), magic]);
        }
    }
}
