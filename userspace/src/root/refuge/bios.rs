// SPDX-License-Identifier: GPL-2.0

//! The refuge of a BIOS machine: the blocks of a file that every snapshot has in the same place.
//!
//! Nothing ever writes that file through the volume, so no revert touches its blocks. They get a GRUB
//! of their own, which loads the kernel by sector numbers, and the disk's first sector is pointed at
//! that. Afterwards they are zeroed again, so that the snapshots read as before.

use std::{
    collections::{BTreeSet, HashMap},
    fs::{self, File},
    io::{self, Read},
    ops::Range,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{ensure, Context, Result};
use itertools::Itertools;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use vpsnap_engine::{
    engine::{versions::Snapshot, Sector, Source, SECTOR_SIZE},
    protocol::DeviceNumber,
};

use super::{Payload, ABANDONED};
use crate::{
    block::{attribute, extents, number_of, path_of, tool, whole_disk, Access, Disk},
    live::Volume,
    root::{carry, system::System},
    text::size,
};

pub const FILE: &str = "/.vpsnap-boot";
pub const MAKER: &str = "/usr/bin/grub-mkimage";
const GRUB_FOLDER: &str = "/usr/lib/grub/i386-pc";
const GRUB_MODULES: [&str; 3] = ["biosdisk", "linux", "boot"];

const MIB: u64 = 1 << 20;
const SECTOR: usize = SECTOR_SIZE as usize;
/// Where GRUB's boot sector has the number of the sector that it loads.
const NEXT_STAGE: Range<usize> = 0x5c..0x64;
/// Where that sector has the number of the first of the others.
const REST_OF_STAGE: Range<usize> = 0x1f4..0x1fc;
/// Room for the header, for GRUB, and for a last sector that may say [`ABANDONED`].
const LOADER_BYTES: u64 = MIB;
const MAGIC: &str = "vpsnap-refuge";
/// So many fit into the header.
const MOST_PIECES: usize = 64;
const HEADER_BYTES: u64 = 4096;

/// Lies before the GRUB in the file, and says how to undo it all.
#[derive(Serialize, Deserialize)]
struct Header {
    magic: String,
    next_stage: u64,
    /// Bytes of the disk.
    pieces: Vec<Range<u64>>,
}

/// The disk that has the root's partition.
struct BootDisk {
    disk: Disk,
    partition_start: u64,
}

impl BootDisk {
    fn of(origin: DeviceNumber, access: Access) -> Result<Self> {
        let start = attribute(origin, "start").and_then(|it| it.parse().ok());
        let (whole, start) = (whole_disk(origin).zip(start)).context("it is on no partition")?;
        Ok(Self {
            disk: Disk::open(&path_of(whole), access)?,
            partition_start: size::bytes(start),
        })
    }

    fn first_sector(&self) -> Result<[u8; SECTOR]> {
        let mut sector = [0; SECTOR];
        self.disk.read_at(&mut sector, 0)?;
        Ok(sector)
    }

    fn next_stage(&self) -> Result<u64> {
        let number = self.first_sector()?[NEXT_STAGE].try_into()?;
        Ok(u64::from_le_bytes(number))
    }

    /// One sector is written whole or not at all.
    fn set_next_stage(&self, number: u64) -> Result<()> {
        let mut sector = self.first_sector()?;
        sector[NEXT_STAGE].copy_from_slice(&number.to_le_bytes());
        self.disk.flush()?;
        self.disk.write_at(&sector, 0)?;
        self.disk.flush()
    }

    /// That of the refuge, if the disk boots from one.
    fn header(&self) -> Result<Option<Header>> {
        let stage = size::bytes(self.next_stage()?);
        let at = stage.checked_sub(HEADER_BYTES);
        let Some(at) = at.filter(|&it| it >= self.partition_start && stage < self.disk.bytes())
        else {
            return Ok(None);
        };
        let mut block = [0; HEADER_BYTES as usize];
        self.disk.read_at(&mut block, at)?;
        let header = serde_json::from_slice::<Header>(block.trim_ascii_end()).ok();
        Ok(header.filter(|it| it.magic == MAGIC))
    }

    /// Where the refuge's note of an abandoned revert is, if the disk boots from a refuge.
    fn place_of_note(&self) -> Result<Option<u64>> {
        let stage = size::bytes(self.next_stage()?);
        Ok((self.header()?).map(|_| stage - HEADER_BYTES + LOADER_BYTES - SECTOR_SIZE))
    }

    fn fill(&self, pieces: &[Range<u64>], mut content: impl Read) -> Result<()> {
        for piece in pieces {
            for at in piece.clone().step_by(MIB as usize) {
                let (length, mut part) = ((piece.end - at).min(MIB), Vec::new());
                (&mut content).take(length).read_to_end(&mut part)?;
                part.resize(length as usize, 0);
                self.disk.write_at(&part, at)?;
            }
        }
        Ok(())
    }
}

pub fn require_grub(origin: DeviceNumber) -> Result<()> {
    let boot = BootDisk::of(origin, Access::Read)?;
    let sector = boot.first_sector()?;
    ensure!(
        boot.disk.info().sector_size as usize == SECTOR
            && sector.ends_with(&[0x55, 0xaa])
            && sector.windows(5).any(|it| it == b"GRUB "),
        "GRUB is not in the first sector of {}, the root's own disk; install it there, and boot \
         from that disk",
        boot.disk
    );
    Ok(())
}

pub fn require_fit(origin: DeviceNumber) -> Result<()> {
    require_grub(origin)?;
    let room: u64 = blocks_in(&System::running())?.iter().map(length).sum();
    ensure!(
        room >= LOADER_BYTES + Payload::most_bytes() + 2 * MIB,
        "{FILE} is too small for the kernel and its initramfs; make the initramfs smaller, as with \
         MODULES=dep"
    );
    Ok(())
}

/// Later kernels and their initramfs must fit too.
pub fn wanted_bytes() -> u64 {
    (Payload::most_bytes() * 2 + 32 * MIB).next_multiple_of(MIB)
}

pub fn has_file() -> bool {
    File::open(FILE).is_ok_and(|it| extents::is_pinned(&it).unwrap_or(false))
}

pub fn make_file() -> Result<()> {
    remove_file()?;
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(FILE)?;
    rustix::fs::fallocate(
        &file,
        rustix::fs::FallocateFlags::empty(),
        0,
        wanted_bytes(),
    )?;
    io::copy(&mut io::repeat(0).take(wanted_bytes()), &mut file)?;
    file.sync_all()?;
    extents::set_pinned(&file, true)?;
    Ok(extents::settle(&file)?)
}

pub fn remove_file() -> Result<()> {
    if let Ok(file) = File::open(FILE) {
        extents::set_pinned(&file, false)?;
    }
    Ok(carry::remove(Path::new(FILE))?)
}

fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// The bytes of the partition that a system's file owns. The module copies ahead of a writer up to the
/// next MiB, so only whole MiB count.
fn blocks_in(system: &System<'_>) -> Result<RangeSet<u64>> {
    let found = File::open(system.path(FILE)).and_then(|file| extents::of(&file));
    let found = found.with_context(|| format!("cannot find the blocks of {FILE}"))?;
    let whole = found
        .iter()
        .map(|it| it.on_device.start.next_multiple_of(MIB)..(it.on_device.end / MIB * MIB));
    Ok(whole.filter(|it| !it.is_empty()).collect())
}

/// What is to be written, and where on the disk.
pub struct Plan {
    /// The header and GRUB, the kernel, and the initramfs.
    parts: [(Vec<Range<u64>>, Vec<u8>); 3],
}

impl Plan {
    pub fn make(volume: &Volume, old: &System<'_>, payload: Payload) -> Result<Self> {
        let origin = volume.table.origin;
        require_grub(origin)?;
        restore(&path_of(origin))?;
        let boot = BootDisk::of(origin, Access::Read)?;
        // If the present system had used them for anything else, `divert` would find them changed.
        let owned = blocks_in(old)?;
        let on_disk =
            |it: Range<u64>| it.start + boot.partition_start..it.end + boot.partition_start;
        let mut free = owned.into_iter().map(on_disk).collect_vec();

        let loader = allocate(&mut free, LOADER_BYTES)?;
        let kernel = allocate(&mut free, payload.kernel.len() as u64)?;
        let initramfs = allocate(&mut free, payload.initramfs.len() as u64)?;
        let header = Header {
            magic: MAGIC.into(),
            next_stage: boot.next_stage()?,
            pieces: [&kernel[..], &initramfs, &loader].concat(),
        };
        ensure!(
            header.pieces.len() <= MOST_PIECES,
            "{FILE} is too scattered"
        );
        let script = format!(
            "linux {} {}\ninitrd {}\nboot\n",
            block_list(&kernel, payload.kernel.len()),
            payload.arguments,
            block_list(&initramfs, payload.initramfs.len())
        );
        let mut grub = make_grub(&script)?;
        let rest = (loader[0].start + HEADER_BYTES) / SECTOR_SIZE + 1;
        grub[REST_OF_STAGE].copy_from_slice(&rest.to_le_bytes());
        let mut content = serde_json::to_vec(&header)?;
        content.resize(HEADER_BYTES as usize, b' ');
        content.extend(grub);
        let parts = [
            (loader, content),
            (kernel, payload.kernel),
            (initramfs, payload.initramfs),
        ];
        Ok(Self { parts })
    }

    pub fn divert(self, volume: &Volume, target: &Snapshot) -> Result<()> {
        let boot = BootDisk::of(volume.table.origin, Access::Write)?;
        let pieces = self.parts.iter().flat_map(|it| it.0.clone());
        let pieces: RangeSet<_> = pieces.collect();
        let target = Source::Snapshot(target.tag);
        let changes = volume.diff_with_needs(Some(Source::Origin), target, Sector(0));
        for change in changes.filter_ok(|it| it.1).map_ok(|it| it.0) {
            let (start, sectors) = change.map(|it| (it.start.0, it.sectors))?;
            let start = boot.partition_start + size::bytes(start);
            ensure!(
                !pieces.overlaps(&(start..start + size::bytes(sectors))),
                "{FILE} has been written to since the snapshot was taken"
            );
        }
        for (pieces, content) in &self.parts {
            boot.fill(pieces, &content[..])?;
        }
        boot.set_next_stage((self.parts[0].0[0].start + HEADER_BYTES) / SECTOR_SIZE)
    }
}

/// Takes whole MiB from the front of `free`, so a single one is in one piece.
fn allocate(free: &mut Vec<Range<u64>>, bytes: u64) -> Result<Vec<Range<u64>>> {
    let (mut lacking, mut pieces) = (bytes.max(1).next_multiple_of(MIB), Vec::new());
    for range in free.iter_mut() {
        let taken = length(range).min(lacking);
        pieces.extend((taken > 0).then_some(range.start..range.start + taken));
        (range.start, lacking) = (range.start + taken, lacking - taken);
    }
    free.retain(|it| !it.is_empty());
    ensure!(
        lacking == 0,
        "{FILE} has too few blocks in that snapshot for a kernel and its initramfs"
    );
    Ok(pieces)
}

/// GRUB's name for the first `bytes` of these pieces of the disk that it was started from.
fn block_list(pieces: &[Range<u64>], bytes: usize) -> String {
    let mut left = (bytes as u64).div_ceil(SECTOR_SIZE);
    let mut runs = pieces.iter().map(|piece| {
        let sectors = (length(piece) / SECTOR_SIZE).min(left);
        left -= sectors;
        format!("{}+{sectors}", piece.start / SECTOR_SIZE)
    });
    runs.join(",")
}

/// What [`make_grub`] needs in the initramfs, beside [`MAKER`]. Either system may be too broken to give it.
pub fn grub_files() -> Result<Vec<PathBuf>> {
    let index = Path::new(GRUB_FOLDER).join("moddep.lst");
    let needs =
        fs::read_to_string(&index).with_context(|| format!("cannot read {}", index.display()))?;
    let needs: HashMap<_, _> = needs.lines().filter_map(|it| it.split_once(':')).collect();
    let (mut modules, mut waiting) = (BTreeSet::new(), GRUB_MODULES.to_vec());
    while let Some(module) = waiting.pop() {
        if modules.insert(format!("{module}.mod")) {
            waiting.extend(
                needs
                    .get(module)
                    .into_iter()
                    .flat_map(|it| it.split_whitespace()),
            );
        }
    }
    let others = [
        "moddep.lst",
        "kernel.img",
        "diskboot.img",
        "lzma_decompress.img",
    ];
    let names = modules.iter().map(String::as_str).chain(others);
    Ok(names.map(|it| Path::new(GRUB_FOLDER).join(it)).collect())
}

/// A GRUB that only runs `script`.
fn make_grub(script: &str) -> Result<Vec<u8>> {
    let [input, output] = ["/run/vpsnap/refuge.cfg", "/run/vpsnap/refuge.img"];
    fs::write(input, script)?;
    let options = [
        "-O",
        "i386-pc",
        "-d",
        GRUB_FOLDER,
        "-p",
        "/",
        "-c",
        input,
        "-o",
        output,
    ];
    tool::output(MAKER, &[&options[..], &GRUB_MODULES].concat())?;
    let grub = fs::read(output)?;
    ensure!(
        (SECTOR as u64..LOADER_BYTES - HEADER_BYTES - SECTOR_SIZE).contains(&(grub.len() as u64)),
        "{MAKER} has made an image of {} bytes",
        grub.len()
    );
    Ok(grub)
}

fn boot_disk(origin: &Path, access: Access) -> Result<BootDisk> {
    BootDisk::of(number_of(origin).context("the origin has gone")?, access)
}

pub fn is_set_up(origin: &Path) -> Result<bool> {
    Ok(boot_disk(origin, Access::Read)?.header()?.is_some())
}

pub fn abandon(origin: &Path) -> Result<()> {
    let boot = boot_disk(origin, Access::Write)?;
    let at = boot.place_of_note()?.context("the disk has no refuge")?;
    boot.disk
        .write_at(format!("{ABANDONED:SECTOR$}").as_bytes(), at)?;
    boot.disk.flush()
}

pub fn is_abandoned(origin: &Path) -> Result<bool> {
    let (boot, mut sector) = (boot_disk(origin, Access::Read)?, [0; SECTOR]);
    if let Some(at) = boot.place_of_note()? {
        boot.disk.read_at(&mut sector, at)?;
    }
    Ok(sector.starts_with(ABANDONED.as_bytes()))
}

pub fn restore(origin: &Path) -> Result<()> {
    let boot = boot_disk(origin, Access::Write)?;
    let Some(header) = boot.header()? else {
        return Ok(());
    };
    boot.set_next_stage(header.next_stage)?;
    boot.fill(&header.pieces, io::empty())?;
    boot.disk.flush()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_spans_two_extents_is_named_by_its_sectors() {
        let mut free = vec![MIB..3 * MIB, 8 * MIB..11 * MIB];
        assert_eq!(
            allocate(&mut free, MIB).unwrap().first(),
            Some(&(MIB..2 * MIB))
        );
        let bytes = MIB + 513;
        let pieces = allocate(&mut free, bytes).unwrap();
        assert_eq!(block_list(&pieces, bytes as usize), "4096+2048,16384+2");
        assert!(allocate(&mut free, 2 * MIB + 1).is_err());
    }
}
