// SPDX-License-Identifier: GPL-2.0

//! Finding the store in a file on a closed origin. Nothing here writes to the origin.
//!
//! The filesystem decides whether a map still holds. The exception is a revert, during which the
//! filesystem is half old and half new: then the store is believed, since the file owns its ranges
//! in both states, and the module has let no write into them.

use std::{os::unix::fs::MetadataExt, path::Path};

use anyhow::{anyhow, bail, Result};
use log::warn;
use vpsnap_engine::engine::{
    format::{Superblock, SUPERBLOCK_AT},
    Error, BLOCK_SIZE,
};

use super::{
    filesystem::{number_of, Found, Mounted, Unreadable},
    make::has_data,
    map::{head_in, FileMap, Pieces, HEAD_ALIGNMENT, HEAD_BYTES},
    on_origin,
};
use crate::{
    block::{extents, Access, Disk},
    store::{
        inspect::{Media, Medium, Store, Writable},
        loss,
    },
    text::{argument, CommandLine},
};

/// What is suggested for a new file where nothing tells the old one's size: a tenth of the origin.
const SUGGESTED_SHARE: u64 = 10;
const LEAST_SUGGESTED: u64 = 32 << 20;

/// The file no longer holds its store. The filesystem is whole, and the snapshots are lost.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct FileLost {
    message: String,
    /// The file's size, if it is there and can be replaced without losing anything.
    pub blank_bytes: Option<u64>,
}

impl FileLost {
    fn new(origin: &Disk, path: &Path, found: Option<&Found>) -> Result<Self> {
        let store = on_origin(path);
        let mut blank_bytes = None;
        let (what, first) = match found {
            None => ("is missing", "check the path, or "),
            Some(Found { file, .. }) if has_data(file)? => (
                "has been written to or replaced",
                "mount the origin and move that file away, and then ",
            ),
            Some(Found { file, .. }) => {
                let status = file.metadata()?;
                let allocated = (status.blocks() * 512).min(status.len());
                let sizes = [allocated, status.len(), LEAST_SUGGESTED];
                blank_bytes = sizes.into_iter().find(|&it| it >= LEAST_SUGGESTED / 2);
                ("has been moved or replaced, or was never formatted", "")
            }
        };
        let suggested = (origin.bytes() / SUGGESTED_SHARE).max(LEAST_SUGGESTED);
        let format = CommandLine::new("vpsnap format")
            .option("--origin", origin.path())
            .word("--size")
            .word(format!("{}M", blank_bytes.unwrap_or(suggested) >> 20))
            .path(&store);
        let message = format!(
            "{} {what}, so its snapshots are lost; the filesystem on {origin} is unharmed. To go \
             on, {first}make an empty store with {format}",
            argument(&store)
        );
        Ok(Self {
            message,
            blank_bytes,
        })
    }
}

/// A map that may be written through, for as long as nobody can mount the origin.
pub(super) struct Verified {
    pub map: FileMap,
    _claim: Option<Mounted>,
}

/// Finds the store in the file at `path`. `is_changed` says that the origin has been written since
/// it was closed, so that not even a store in mid-revert can be believed.
pub(super) fn locate(origin: &Disk, path: &Path, is_changed: bool) -> Result<Verified> {
    let believed = |map: FileMap| match map.note.path == path {
        true => Ok(Verified { map, _claim: None }),
        false => Err(in_mid_revert(origin, &map)),
    };
    if let Some(map) = reverting(origin).filter(|_| !is_changed) {
        return believed(map);
    }
    let ask = || {
        let mounted = Mounted::replayed(origin)?;
        let found = mounted.file(path)?;
        let Some((file, mut map)) = found.as_ref().zip(map_in(origin, found.as_ref())?) else {
            bail!(FileLost::new(origin, path, found.as_ref())?);
        };
        if !file.owns(&map) && (is_changed || !is_reverting(origin, &map)) {
            bail!(FileLost::new(origin, path, Some(file))?);
        }
        if !extents::is_pinned(&file.file)? {
            warn!(
                "{} is no longer immutable, and every snapshot goes with it; once it is mounted, \
                 run `chattr +i` on it",
                argument(&on_origin(path))
            );
        }
        map.note.path = path.to_owned();
        Ok((map, mounted))
    };
    match ask() {
        Ok((map, mounted)) => Ok(Verified {
            map,
            _claim: Some(mounted),
        }),
        Err(error) if error.is::<Unreadable>() => {
            warn!("{origin}: {error}. Searching the whole disk for a store in mid-revert");
            let heads = (0..origin.bytes()).step_by(HEAD_ALIGNMENT as usize);
            let found = heads
                .filter(|_| !is_changed)
                .find_map(|it| reverting_at(origin, it));
            believed(found.ok_or_else(|| {
                anyhow!(
                    "{origin}: {error}. The store's file cannot be found without it, so mend the \
                     filesystem on the raw disk first, which may cost every snapshot"
                )
            })?)
        }
        Err(error) => Err(error),
    }
}

/// Gives `work` the store in the file at `path` of a mounted origin, if that still holds one.
pub fn beside_mount(
    origin: &Path,
    path: &Path,
    work: impl FnOnce(&dyn Writable) -> Result<()>,
) -> Result<()> {
    let origin = &Disk::open(origin, Access::Write)?;
    let found = Mounted::untouched(origin)?.file(path)?;
    owned_map(origin, found.as_ref())?.map_or(Ok(()), |map| work(&Pieces::of(origin, &map)))
}

/// Has the host record that the snapshots of a lost file are given up, in case the file comes back.
/// Its blocks may be another's, so the store cannot be told.
pub fn record_loss(origin: &Path, path: &Path) -> Result<()> {
    let origin = &Disk::open(origin, Access::Read)?;
    for kept in FileMap::all_kept().filter(|it| it.note.path == path) {
        let newest = newest_superblock(&Pieces::head(origin, kept.head()));
        if let Some(superblock) = newest {
            loss::record_as_of(&superblock, number_of(origin)?)?;
        }
    }
    Ok(())
}

fn newest_superblock(store: &Pieces) -> Option<Superblock> {
    let copies = (0..SUPERBLOCK_AT.len()).filter_map(|copy| store.superblock_copy(copy));
    copies.max_by_key(|it| it.checkpoint.generation)
}

/// The map of the store that a file holds and owns.
pub(super) fn owned_map(origin: &Disk, found: Option<&Found>) -> Result<Option<FileMap>> {
    Ok(map_in(origin, found)?.filter(|map| found.is_some_and(|file| file.owns(map))))
}

fn map_in(origin: &Disk, found: Option<&Found>) -> Result<Option<FileMap>> {
    let head = found.and_then(|file| head_in(&file.extents));
    head.map_or(Ok(None), |head| map_at(origin, head.start))
}

/// The map of the store whose head lies here. A failing disk must not pass for one without a store.
pub(super) fn map_at(origin: &Disk, start: u64) -> Result<Option<FileMap>> {
    let head = Pieces::head(origin, start);
    let [first, second] = SUPERBLOCK_AT.map(|number| head.block(number));
    let map = match Superblock::choose([first.as_ref(), second.as_ref()]) {
        Ok(superblock) if superblock.has_reserved_ranges() => {
            FileMap::read(&head, start, &superblock)
        }
        Err(error @ Error::NewerFormat) => bail!("{error}; upgrade vpsnap and its module"),
        _ => None,
    };
    if map.is_none() {
        head.read(&mut vec![0; HEAD_BYTES as usize / 2 + BLOCK_SIZE], 0)?;
    }
    Ok(map)
}

/// The store on this origin that is in mid-revert, if the host has the map of one.
pub(super) fn reverting(origin: &Disk) -> Option<FileMap> {
    FileMap::all_kept().find_map(|kept| reverting_at(origin, kept.head()))
}

fn reverting_at(origin: &Disk, start: u64) -> Option<FileMap> {
    newest_superblock(&Pieces::head(origin, start))?;
    let map = map_at(origin, start).ok()??;
    is_reverting(origin, &map).then_some(map)
}

fn is_reverting(origin: &Disk, map: &FileMap) -> bool {
    let metadata = &Pieces::of(origin, map);
    let Some(superblock) = newest_superblock(metadata) else {
        return false;
    };
    // After a crash, only a replay tells.
    let data = None;
    let replayed = (superblock.open_on).and_then(|_| Store::open(Media { metadata, data }).ok());
    let is_in_checkpoint = superblock.checkpoint.summary.revert_cursor.is_some();
    replayed.map_or(is_in_checkpoint, |store| store.is_reverting())
}

pub(super) fn in_mid_revert(origin: &Disk, map: &FileMap) -> anyhow::Error {
    anyhow!(
        "{origin} is in mid-revert, and is not whole without its store {}; open its volume with \
         that store, and let the revert end",
        argument(&on_origin(&map.note.path))
    )
}
