// SPDX-License-Identifier: GPL-2.0

//! The filesystem in a snapshot, mounted where nobody sees it.

use std::{io, path::Path};

use anyhow::{bail, ensure, Context, Result};
use rangemap::RangeSet;
use vpsnap_engine::engine::{versions::Snapshot, Sector, Source, SECTOR_SIZE};

use super::node::Node;
use crate::{
    block::Disk,
    filesystem::{Detached, Kind},
    host::Mount,
    live::{Mountable, Volume},
    store::signatures,
    text::size,
};

/// The options of the live mount that its snapshots get too. FAT has no owners or modes but these,
/// and they decide how its names read.
const INHERITED: [&str; 3] = ["nosuid", "nodev", "noexec"];
const INHERITED_BY_FAT: [&str; 9] = [
    "uid",
    "gid",
    "fmask",
    "dmask",
    "codepage",
    "iocharset",
    "shortname",
    "utf8",
    "time_offset",
];

/// Mounts the snapshots of a volume in the way that the volume itself is mounted.
pub struct Mounter<'v> {
    pub volume: &'v Volume,
    pub live: Option<Mount>,
}

pub struct Image<'v> {
    pub mount: Detached,
    pub kind: Kind,
    /// Dropped after the mount.
    pub device: Mountable<'v>,
}

impl<'v> Mounter<'v> {
    pub fn new(volume: &'v Volume) -> Self {
        volume.tidy();
        let live = Mount::of(volume.mapping.number);
        Self { volume, live }
    }

    pub fn snapshot(&self, snapshot: &Snapshot) -> Result<Image<'v>> {
        let device = self.volume.still_device(snapshot);
        (device.and_then(|it| self.read_only(it)))
            .with_context(|| self.volume.address(snapshot).to_string())
    }

    /// The volume as it is at this instant.
    pub fn now(&self) -> Result<Image<'v>> {
        let devices = Volume::still_devices_of_now(std::slice::from_ref(self.volume));
        let image = devices.and_then(|mut it| self.read_only(it.remove(0)));
        image.map_err(|error| self.volume.advise(self.volume, error))
    }

    pub fn read_only(&self, device: Mountable<'v>) -> Result<Image<'v>> {
        let kind = kind_on(&device.disk)?;
        let options = [vec!["nosuid", "nodev"], self.inherited(kind)].concat();
        let mount = Detached::read_only(kind, &device.disk, &options)?;
        Ok(Image {
            mount,
            kind,
            device,
        })
    }

    pub fn writable(&self, snapshot: &Snapshot) -> Result<Image<'v>> {
        let mount = || {
            let device = self.volume.writable_device(snapshot)?;
            let kind = kind_on(&device.disk)?;
            let mount = Detached::new(kind, device.disk.path(), &self.inherited(kind));
            let mount = mount.map_err(|errno| kind.explain(errno))?;
            anyhow::Ok(Image {
                mount,
                kind,
                device,
            })
        };
        mount().with_context(|| self.volume.address(snapshot).to_string())
    }

    fn inherited(&self, kind: Kind) -> Vec<&str> {
        let is_inherited = |option: &&str| {
            let key = option.split('=').next().unwrap_or(option);
            INHERITED.contains(&key) || (kind == Kind::Fat && INHERITED_BY_FAT.contains(&key))
        };
        let options = self.live.iter().flat_map(|it| it.options.split(','));
        options.filter(is_inherited).collect()
    }
}

fn kind_on(disk: &Disk) -> Result<Kind> {
    let Some(kind) = Kind::on(disk)? else {
        let found = signatures::find(disk).unwrap_or_default();
        bail!(
            "it holds {}, and only ext4, XFS, btrfs and FAT can be mounted in this way; `vpsnap \
             activate` gives it a device",
            found.first().map_or("no filesystem", |it| &it.what)
        );
    };
    ensure!(
        !kind.has_other_devices(disk)?,
        "its filesystem is also on another device, such as an external journal, which is not in \
         the snapshot"
    );
    Ok(kind)
}

impl Image<'_> {
    /// What lies at a path from the top of the filesystem. It must be dropped before this.
    pub fn node(&self, inner: &Path) -> io::Result<Option<Node>> {
        Node::of(&self.mount.root)?.beneath(inner)
    }

    /// The block diff can tell which of its files have changed.
    pub fn shows_its_blocks(&self) -> bool {
        self.kind.maps_files() && !self.mount.is_replayed()
    }
}

/// The bytes of the device in which two snapshots may differ, as far as `wanted` reaches.
pub fn changed_between(
    volume: &Volume,
    [old, new]: [&Snapshot; 2],
    wanted: std::ops::Range<u64>,
) -> Result<RangeSet<u64>> {
    let (old, new) = (Source::Snapshot(old.tag), Source::Snapshot(new.tag));
    let mut changed = RangeSet::new();
    for range in volume.diff(Some(old), new, Sector(wanted.start / SECTOR_SIZE)) {
        let range = range.map_err(|error| volume.advise(volume, error))?;
        let (start, length) = (size::bytes(range.start.0), size::bytes(range.sectors));
        if start >= wanted.end {
            break;
        }
        changed.insert(start..start.saturating_add(length.max(1)));
    }
    Ok(changed)
}
