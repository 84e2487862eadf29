// SPDX-License-Identifier: GPL-2.0

//! Making, extending and removing a store's file on the origin's own filesystem.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use anyhow::{anyhow, bail, ensure, Context, Result};
use log::warn;
use rangemap::RangeSet;
use rustix::{
    fs::{
        fallocate, fstatvfs, seek, statx, syncfs, unlinkat, AtFlags, FallocateFlags, OFlags,
        SeekFrom, StatxAttributes, StatxFlags,
    },
    io::Errno,
};
use vpsnap_engine::engine::format::{Features, Superblock, MAX_RESERVED};

use super::{
    filesystem::{number_of, Found, Mounted},
    find::{in_mid_revert, map_at, owned_map, reverting},
    map::{head_in, unwritten, whole, FileMap, Note, Pieces, HEAD_BYTES},
    on_origin, within_origin,
};
use crate::{
    block::{extents, Access, Disk, Filesystem},
    mapper,
    store::inspect::{level_superblocks, Writable},
    text::{argument, size},
};

/// What a store's file leaves free at least, so that the filesystem can go on working.
const MARGIN: u64 = 4 << 20;
/// How often to allocate more, when what was allocated cannot be used.
const MAX_ROUNDS: usize = 16;

pub(super) const FILE_GONE: &str = "its file has been deleted, moved or replaced; close the \
    volume and open it again, which costs every snapshot";

/// The path within the origin's filesystem, if `store` names a file there, present or not.
pub fn place_on(origin: &Disk, store: &Path) -> Option<PathBuf> {
    if let Some(inner) = within_origin(store) {
        return Some(inner.to_owned());
    }
    let folder = fs::canonicalize(std::path::absolute(store).ok()?.parent()?).ok()?;
    let filesystem = Filesystem::under(&folder).ok()?;
    let is_on_origin = filesystem.devices.contains(&origin.identity().number()?);
    let inner = filesystem.within(&folder)?.join(store.file_name()?);
    is_on_origin.then_some(inner)
}

/// Makes a file of `bytes`, and in it the store that `plan` gives for the bytes that can be used.
pub fn create(
    origin: &Disk,
    path: &Path,
    bytes: u64,
    force: bool,
    plan: impl Fn(u64) -> Result<Superblock>,
) -> Result<Superblock> {
    mapper::require_root()?;
    let chunk_bytes = plan(bytes)?.layout.chunk_size.bytes();
    let abandoned = reverting(origin);
    if let Some(map) = abandoned.as_ref().filter(|_| !force) {
        return Err(in_mid_revert(origin, map));
    }
    let shown = argument(&on_origin(path));
    let examine = |mounted: &Mounted| {
        let folder =
            open_folder(mounted, path).with_context(|| format!("the folder of {shown}"))?;
        let status = statx(&folder, "", AtFlags::EMPTY_PATH, StatxFlags::empty())?;
        ensure!(
            !status.stx_attributes.contains(StatxAttributes::ENCRYPTED),
            "{shown} would be in an encrypted folder, where it cannot be found; choose another"
        );
        let old = mounted.file(path)?;
        if let Some(Found { file, .. }) = old.as_ref().filter(|_| !force) {
            let is_store = owned_map(origin, old.as_ref())?.is_some();
            let what = if is_store { "a vpsnap store" } else { "data" };
            ensure!(
                !is_store && !has_data(file)?,
                "{shown} holds {what}; add --force to destroy it"
            );
        }
        let freed = old.as_ref().map(|it| it.file.metadata()).transpose()?;
        require_room(&folder, bytes, freed.map_or(0, |it| it.blocks() * 512))
            .context(shown.clone())?;
        Ok((folder, old))
    };
    Mounted::untouched(origin).and_then(|mounted| examine(&mounted).map(drop))?;

    let mounted = Mounted::live(origin)?;
    let raw = &Disk::open(origin.path(), Access::Write)
        .context("this kernel may forbid writing beside a mounted filesystem")?;
    let (folder, old) = examine(&mounted)?;
    abandoned.inspect(FileMap::forget);
    if let Some(old) = old {
        delete(raw, &folder, path, old)?;
    }

    let flags = OFlags::CREATE | OFlags::EXCL | OFlags::RDWR;
    let file = (mounted.open(path, flags)).with_context(|| format!("cannot create {shown}"))?;
    let fill = || {
        allocate(&file, 0, bytes)?;
        extents::set_pinned(&file, true)?;
        extents::settle(&file)?;
        let found = Found::new(file.try_clone()?)?.context("it is no plain file")?;
        let map = plan_map(&found, path, bytes, chunk_bytes)?;
        let mut superblock = plan(map.bytes())?;
        superblock.features.incompatible |= Features::RESERVED;
        let store = Pieces::of(raw, &map);
        // The blocks may have held another store. The superblocks come last.
        store.write(&vec![0; HEAD_BYTES as usize], 0)?;
        store.flush()?;
        map.write(&store, &superblock)?;
        level_superblocks(&store, &superblock)?;
        if let Err(error) = map.keep() {
            warn!("{error:#}");
        }
        anyhow::Ok(superblock)
    };
    let outcome = fill().context(shown);
    if outcome.is_err() {
        // If this fails too, the next `format` replaces the file.
        let _ = unlink(&folder, path, &file);
    }
    outcome
}

fn plan_map(found: &Found, path: &Path, bytes: u64, chunk_bytes: u64) -> Result<FileMap> {
    ensure!(
        !extents::is_realtime(&found.file)?,
        "it would lie on the realtime device of XFS; put the store elsewhere"
    );
    let mut rest = unwritten(&found.extents);
    let head = head_in(&found.extents).ok_or_else(|| too_scattered(found.extents.len()))?;
    rest.remove(head.clone());
    let pieces = std::iter::once(&head).chain(rest.iter());
    let map = FileMap {
        note: Note {
            path: path.to_owned(),
            inode: found.inode,
        },
        pieces: pieces.filter_map(|it| whole(it, chunk_bytes)).collect(),
    };
    let is_usable = map.pieces.len() <= MAX_RESERVED && map.bytes() >= bytes / 2;
    ensure!(is_usable, too_scattered(found.extents.len()));
    ensure!(
        map.lies_in(&found.extents),
        "the filesystem has not left its extents unwritten; put the store elsewhere"
    );
    Ok(map)
}

fn too_scattered(extents: usize) -> anyhow::Error {
    anyhow!(
        "the free space is too scattered: the file got {extents} extents, and a store can have \
         {MAX_RESERVED}, of which one must have 3 MiB; give a smaller --size, free some space, or \
         put the store elsewhere"
    )
}

/// Fails unless a file of `bytes` fits, once `freed` bytes have been given back.
pub(super) fn require_room(beside: &File, bytes: u64, freed: u64) -> Result<()> {
    let room = room_beside(beside)?.saturating_add(freed);
    ensure!(
        bytes <= room,
        "there is too little free space: {} is needed, and the filesystem can spare {}; give a \
         smaller --size, free some space, or put the store elsewhere",
        size::human(bytes),
        size::human(room)
    );
    Ok(())
}

fn room_beside(file: &File) -> Result<u64> {
    let status = fstatvfs(file)?;
    Ok((status.f_bavail.saturating_mul(status.f_frsize)).saturating_sub(MARGIN))
}

fn allocate(file: &File, offset: u64, bytes: u64) -> Result<()> {
    match fallocate(file, FallocateFlags::empty(), offset, bytes) {
        Err(Errno::OPNOTSUPP) => {
            bail!("ext2 and ext3 cannot hold their own store; put the store elsewhere")
        }
        Err(errno) => bail!(
            "cannot allocate {}: {errno}; give a smaller --size, or put the store elsewhere",
            size::human(bytes)
        ),
        Ok(()) => Ok(()),
    }
}

/// Some byte of the file is not zero.
pub fn has_data(file: &File) -> io::Result<bool> {
    let (mut buffer, mut offset) = (vec![0; 64 << 10], 0);
    loop {
        offset = match seek(file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => return Ok(false),
            outcome => outcome?,
        };
        let len = file.read_at(&mut buffer, offset)?;
        if len == 0 || buffer[..len].iter().any(|&byte| byte != 0) {
            return Ok(len > 0);
        }
        offset += len as u64;
    }
}

fn open_folder(mounted: &Mounted, path: &Path) -> Result<File> {
    let folder = path.parent().filter(|_| path.file_name().is_some());
    let folder = folder.context("the path names no file")?;
    Ok(mounted.open(folder, OFlags::RDONLY | OFlags::DIRECTORY)?)
}

pub(super) fn remove(origin: &Path, path: &Path) -> Result<()> {
    let origin = &Disk::open(origin, Access::Write)?;
    number_of(origin)?;
    if let Some(map) = reverting(origin) {
        return Err(in_mid_revert(origin, &map));
    }
    let mounted = Mounted::live(origin)?;
    let Some(found) = mounted.file(path)? else {
        return Ok(());
    };
    ensure!(
        !has_data(&found.file)?,
        "{} holds data, so it is no longer the store's file; move it away, or delete it yourself",
        argument(&on_origin(path))
    );
    delete(origin, &open_folder(&mounted, path)?, path, found)
}

/// Gives a file's space back, and leaves nothing there that passes for a store.
fn delete(origin: &Disk, folder: &File, path: &Path, found: Found) -> Result<()> {
    let head = head_in(&found.extents).map(|head| map_at(origin, head.start));
    let map = head.and_then(|map| map.ok().flatten());
    if let Some(map) = map.filter(|map| found.owns(map)) {
        Pieces::of(origin, &map).write(&vec![0; HEAD_BYTES as usize], 0)?;
        origin.flush()?;
        map.forget();
    }
    unlink(folder, path, &found.file)
        .with_context(|| format!("cannot delete {}", argument(&on_origin(path))))?;
    drop(found);
    Ok(syncfs(folder)?)
}

fn unlink(folder: &File, path: &Path, file: &File) -> io::Result<()> {
    extents::set_pinned(file, false)?;
    let name = path.file_name().unwrap_or_default();
    Ok(unlinkat(folder, name, AtFlags::empty())?)
}

/// More space for a store in use. Blocks that are free now may hold files of a snapshot, which
/// reads them from the origin; only those that every snapshot can spare are taken.
pub struct Extension<'a> {
    mounted: &'a Mounted,
    map: FileMap,
    chunk_bytes: u64,
    /// What no snapshot seen so far needs.
    spare: RangeSet<u64>,
}

impl<'a> Extension<'a> {
    pub(super) fn new(mounted: &'a Mounted, map: FileMap, chunk_bytes: u64) -> Self {
        let mut spare = RangeSet::from([0..u64::MAX; 1]);
        (map.pieces.iter()).for_each(|piece| spare.remove(piece.clone()));
        Self {
            mounted,
            map,
            chunk_bytes,
            spare,
        }
    }

    /// Keeps away from what a snapshot needs.
    pub fn respect(&mut self, snapshot: &Disk) -> Result<()> {
        let spare = Mounted::replayed(snapshot)?.spare(&self.map.note.path)?;
        (spare.gaps(&(0..snapshot.bytes()))).for_each(|needed| self.spare.remove(needed));
        Ok(())
    }

    /// The map with up to `bytes` more. `survey` is called after each allocation, and must have
    /// this respect every snapshot that it has not yet; a later one has the file in those blocks.
    pub(super) fn allocate(
        mut self,
        bytes: u64,
        mut survey: impl FnMut(&mut Self) -> Result<()>,
    ) -> Result<FileMap> {
        let (mounted, path) = (self.mounted, self.map.note.path.clone());
        let found = mounted.owner(&self.map)?.context(FILE_GONE)?;
        // A killed command may have left extents in the file.
        let held: u64 = (unwritten(&found.extents).iter())
            .map(|it| it.end - it.start)
            .sum();
        require_room(&found.file, bytes, held - self.map.bytes())?;
        let change = |work: &dyn Fn(&File) -> Result<()>| {
            extents::set_pinned(&found.file, false)?;
            let outcome = mounted.open(&path, OFlags::RDWR).map(|file| work(&file));
            extents::set_pinned(&found.file, true)?;
            extents::settle(&found.file)?;
            outcome?
        };
        let mut gather = || {
            for _ in 0..MAX_ROUNDS {
                survey(&mut self)?;
                let grown = self.with_more(&extents::of(&found.file)?, bytes);
                let lacking = self.map.bytes() + bytes - grown.bytes();
                let more = lacking.max(bytes / 4).next_multiple_of(HEAD_BYTES);
                let more = more.min(room_beside(&found.file)? / HEAD_BYTES * HEAD_BYTES);
                if lacking == 0 || more == 0 || grown.pieces.len() == MAX_RESERVED {
                    break;
                }
                change(&|file| allocate(file, file.metadata()?.len(), more))?;
            }
            survey(&mut self)?;
            anyhow::Ok(self.with_more(&extents::of(&found.file)?, bytes))
        };
        let grown = gather();
        change(&|file| give_back(file, grown.as_ref().unwrap_or(&self.map)))?;
        let grown = grown?;
        ensure!(
            mounted.owner(&grown)?.is_some(),
            "its file was changed meanwhile"
        );
        Ok(grown)
    }

    /// The map with as many of `bytes` as the file has to spare, the longest pieces first.
    fn with_more(&self, extents: &[extents::Extent], mut bytes: u64) -> FileMap {
        let held = unwritten(extents);
        let usable = held.intersection(&self.spare);
        let mut usable: Vec<_> = (usable.filter_map(|it| whole(&it, self.chunk_bytes))).collect();
        usable.sort_by_key(|piece| std::cmp::Reverse(piece.end - piece.start));
        let mut map = self.map.clone();
        for piece in usable {
            let taken = bytes.min(piece.end - piece.start);
            if taken > 0 && map.pieces.len() < MAX_RESERVED {
                map.pieces.push(piece.start..piece.start + taken);
                bytes -= taken;
            }
        }
        map
    }
}

/// Frees the blocks of the file that the map does not name.
fn give_back(file: &File, map: &FileMap) -> Result<()> {
    let used: RangeSet<u64> = map.pieces.iter().cloned().collect();
    let (block, mut end) = (file.metadata()?.blksize(), 0);
    for extent in extents::of(file)? {
        let in_file = |at: u64| extent.in_file + (at - extent.on_device.start);
        for gap in used.gaps(&extent.on_device) {
            if let Some(hole) = whole(&(in_file(gap.start)..in_file(gap.end)), block) {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                fallocate(file, punch, hole.start, hole.end - hole.start)?;
            }
        }
        if let Some(last) = used.overlapping(&extent.on_device).max_by_key(|it| it.end) {
            end = in_file(last.end.min(extent.on_device.end)).next_multiple_of(block);
        }
    }
    Ok(file.set_len(end)?)
}
