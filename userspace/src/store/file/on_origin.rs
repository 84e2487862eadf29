// SPDX-License-Identifier: GPL-2.0

//! The hidden device over a store's file on its origin.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use vpsnap_engine::{
    engine::{
        format::{Features, Superblock},
        Devices, SECTOR_SIZE,
    },
    protocol::DeviceNumber,
};

use super::{
    filesystem::Mounted,
    find::{locate, owned_map},
    make::{Extension, FILE_GONE},
    map::{FileMap, Note},
    on_origin,
};
use crate::{
    block::{attribute, holders_of, loops::Loop, path_of, require_writable, Access, Disk},
    mapper::{self, Auxiliary, Dm, Segment},
    store::{
        format::lay_out,
        host_name,
        inspect::{level_superblocks, reserved, Media, Store},
        loss, random_id,
    },
    text::argument,
};

/// The device's name is this, the origin's number, `-` and the key of its map.
const NAME: &str = "vpsnap-file-";

/// A store's device, which lasts at least as long as this value.
pub struct OnOrigin {
    device: Auxiliary,
    origin: DeviceNumber,
    /// What the filesystem has confirmed, unless the module had the device already.
    verified: Option<FileMap>,
}

fn purpose(origin: DeviceNumber) -> String {
    format!("file-{origin}")
}

fn lines(origin: DeviceNumber, map: &FileMap) -> Vec<Segment> {
    let lines = map.in_store_order().map(|range| Segment {
        start: range.store_start.0,
        sectors: range.sectors,
        target: "linear".to_owned(),
        arguments: format!("{origin} {}", range.start.0),
    });
    lines.collect()
}

/// The path of the file behind such a device. The host is asked first, since the disk may be stalled.
pub(super) fn path_behind(device: DeviceNumber) -> Option<PathBuf> {
    let name = attribute(device, "dm/name")?;
    let (_, key) = name.strip_prefix(NAME)?.split_once('-')?;
    let on_disk = || Note::read(&Disk::open(&path_of(device), Access::Read).ok()?);
    Some(FileMap::kept(key).map(|it| it.note).or_else(on_disk)?.path)
}

impl OnOrigin {
    /// The device for the file at `path`. Nothing is written. `is_changed` is as for [`locate`].
    pub(in crate::store) fn attach(origin: &Path, path: &Path, is_changed: bool) -> Result<Self> {
        mapper::require_root()?;
        let disk = Disk::open(origin, Access::Read)?;
        let Some(number) = disk.identity().number() else {
            let image = File::options().read(true).write(true).open(origin);
            let image = image.or_else(|_| File::open(origin))?;
            let device = Loop::over(&image, SECTOR_SIZE as u32)?;
            return Self::attach(&device.path, path, is_changed);
        };
        // The device outlasts its volume while anything has it open, and the filesystem may have
        // taken the blocks by then. Only under the module does it need no second look.
        let served = || {
            let held = Self::in_use(number)?;
            let Some(store) = held.filter(|it| !holders_of(it.device.mapping.number).is_empty())
            else {
                return Ok(None);
            };
            match path_behind(store.device.mapping.number) {
                Some(other) if other != path => bail!(
                    "{disk} is in use with the store {}",
                    argument(&on_origin(&other))
                ),
                _ => Ok(Some(store)),
            }
        };
        let make = || {
            Disk::open(origin, Access::ReadExclusive)?;
            let found = locate(&disk, path, is_changed)?;
            Self::over(number, found.map, require_writable(origin).is_err())
        };
        match served()? {
            Some(store) => Ok(store),
            // Another command may have been quicker.
            None => make().or_else(|error| served()?.ok_or(error)),
        }
    }

    /// The same for a logical volume that is mounted, and so can only be reached through `raw`, a
    /// device with a copy of its table. The mounted filesystem vouches for the file.
    pub fn beneath(mounted: &Path, raw: DeviceNumber, path: &Path) -> Result<Self> {
        let disk = &Disk::open(mounted, Access::Read)?;
        let map = owned_map(disk, Mounted::live(disk)?.file(path)?.as_ref())?;
        let map = map
            .with_context(|| format!("{} no longer holds its store", argument(&on_origin(path))))?;
        let store = Self::over(raw, map, false)?;
        store.prepare(false).map(|()| store)
    }

    fn over(origin: DeviceNumber, map: FileMap, read_only: bool) -> Result<Self> {
        let name = format!("{NAME}{origin}-{}", map.key());
        let (purpose, lines) = (purpose(origin), lines(origin, &map));
        let device = Auxiliary::create(&name, &purpose, &lines, read_only).or_else(|error| {
            let held = Auxiliary::find(&purpose)?.ok_or(error)?;
            let other = &held.mapping;
            ensure!(
                other.name == name && other.segments == lines,
                "a program still has {} open; wait for it to end",
                held.path().display()
            );
            Ok(held)
        });
        let device = device.context("cannot make the device for the store's file")?;
        Ok(Self {
            device,
            origin,
            verified: Some(map),
        })
    }

    /// The device of an origin's store, if a volume or a command is using one.
    pub fn in_use(origin: DeviceNumber) -> Result<Option<Self>> {
        Ok(Auxiliary::find(&purpose(origin))?.map(|device| Self {
            device,
            origin,
            verified: None,
        }))
    }

    pub fn path(&self) -> PathBuf {
        self.device.path()
    }

    /// The number of the file's inode.
    pub fn inode(&self) -> Result<u64> {
        let note = Note::read(&Disk::open(&self.path(), Access::Read)?);
        Ok(note
            .context("the note that names the store's file is damaged")?
            .inode
            .number)
    }

    pub(in crate::store) fn is_verified(&self) -> bool {
        self.verified.is_some()
    }

    /// Readies a store that is about to be opened, unless that is going to be refused: mends its
    /// map, and formats it afresh if the filesystem has written over it.
    pub(in crate::store) fn prepare(&self, take_over: bool) -> Result<()> {
        let Some(map) = self.verified.as_ref() else {
            return Ok(());
        };
        require_writable(&path_of(self.origin))?;
        let store = &Disk::open(&self.path(), Access::WriteExclusive)?;
        let old = loss::informed(store.superblock()?)?;
        let is_elsewhere = old.open_on.is_some_and(|host| host != host_name()) && !take_over;
        if is_elsewhere || old.features.read_only != 0 {
            return Ok(());
        }
        map.write(store, &old)?;
        // The root may be read-only as yet, and `revert` tries again.
        let _ = map.keep();
        // Lost snapshots need no data, so sound metadata is enough to go on with.
        let (metadata, data) = (store, None);
        let check = || Store::open(Media { metadata, data })?.check();
        if !old.has_given_up_snapshots() || check().is_ok_and(|report| report.is_sound()) {
            return Ok(());
        }
        let devices = Devices {
            origin: Disk::open(&path_of(self.origin), Access::Read)?.info(),
            metadata: store.info(),
            data: store.info(),
            shared: true,
        };
        let (layout, features) = lay_out(&devices, old.layout.chunk_size, old.features)?;
        let settings = old.checkpoint.summary.settings;
        let mut new = Superblock::fresh(random_id()?, layout, devices.origin.sectors, settings);
        new.features.incompatible = features.incompatible & !Features::SHARING;
        reserved::hand_over(store, [&old, &new], || level_superblocks(store, &new))?;
        // A record names its store, so one that stays does no harm.
        let _ = loss::forget(old.store);
        warn!(
            "every snapshot is lost, since the origin went on without its store; {} was damaged \
             meanwhile, so it has been formatted afresh",
            argument(&on_origin(&map.note.path))
        );
        Ok(())
    }

    /// The map that the store holds now.
    fn map(&self, store: &Disk, superblock: &Superblock) -> Result<FileMap> {
        let first = self.device.mapping.segments.first();
        let head = first.and_then(|line| line.arguments.rsplit(' ').next()?.parse::<u64>().ok());
        head.and_then(|head| FileMap::read(store, head * SECTOR_SIZE, superblock))
            .context("the map of the store's file is damaged; close the volume and open it again")
    }

    /// Rewrites a bad copy of the note or of the table of reserved ranges.
    pub fn mend_map(&self) -> Result<()> {
        let store = &Disk::open(&self.path(), Access::Write)?;
        let superblock = &store.superblock()?;
        self.map(store, superblock)?.write(store, superblock)
    }

    /// Fails unless the origin can be reverted to this snapshot without taking the store's blocks.
    pub fn prepare_revert(&self, snapshot: &Disk) -> Result<()> {
        let store = &Disk::open(&self.path(), Access::Read)?;
        let map = self.map(store, &store.superblock()?)?;
        ensure!(
            Mounted::replayed(snapshot)?.owner(&map)?.is_some(),
            "the store's file {} is smaller, elsewhere or missing in that snapshot, so the revert \
             would hand the store's space to other files; activate the snapshot and copy files out \
             of it instead",
            argument(&on_origin(&map.note.path))
        );
        if let Err(error) = map.keep() {
            warn!("{error:#}; if the revert is interrupted, the next open may search the disk");
        }
        Ok(())
    }

    /// Fails unless the filesystem on `volume`, the open volume's own device, has the file. The
    /// module does not yet watch the pieces that a killed command has added.
    pub fn require_file(&self, volume: &Disk) -> Result<()> {
        let store = &Disk::open(&self.path(), Access::Read)?;
        let map = self.map(store, &store.superblock()?)?;
        (Mounted::untouched(volume)?.owner(&map)?.map(drop)).context(FILE_GONE)
    }

    /// Makes the store's file and its device hold `bytes`, or as much of that as can be had, and
    /// tells how many they hold. `volume` is the open volume's own device. For `survey`, see
    /// [`Extension::allocate`]. The module has yet to be told.
    pub fn enlarge(
        &self,
        volume: &Disk,
        bytes: u64,
        survey: impl FnMut(&mut Extension) -> Result<()>,
    ) -> Result<u64> {
        let store = &Disk::open(&self.path(), Access::Write)?;
        let superblock = store.superblock()?;
        let (mut map, chunk) = (self.map(store, &superblock)?, superblock.layout.chunk_size);
        let lacking = bytes.saturating_sub(map.bytes()) / chunk.bytes() * chunk.bytes();
        if lacking > 0 {
            let mounted = Mounted::live(volume)?;
            map = Extension::new(&mounted, map, chunk.bytes()).allocate(lacking, survey)?;
        } else {
            self.require_file(volume)?;
        }
        // The module reads the table before it looks at the device's size.
        map.write(store, &superblock)?;
        if let Err(error) = map.keep() {
            warn!("{error:#}");
        }
        Dm::loading()?.replace_table(&self.device.mapping, &lines(self.origin, &map))?;
        Ok(map.bytes())
    }
}
