// SPDX-License-Identifier: GPL-2.0

//! Changes to a volume or a snapshot that take more than their message.

use anyhow::{bail, ensure, Context, Result};
use itertools::Itertools;
use log::info;
use vpsnap_engine::{
    engine::{
        versions::{HoldRule, Made, Snapshot},
        Command, Properties, Sector, Source, Tag, SECTOR_SIZE,
    },
    protocol::{ListingLine, Message},
};

use super::Volume;
use crate::text::{is_visible, size, Address, SnapshotAddress, SnapshotName};

impl Volume {
    /// Takes up whatever the three devices have gained.
    pub(crate) fn grow(&self) -> Result<()> {
        self.require_file()?;
        self.take_up_sizes()
    }

    pub(super) fn take_up_sizes(&self) -> Result<()> {
        // No lock yet: its holder may be waiting for just this space.
        self.change(self, Message::Grow)?;
        if self.status()?.origin_sectors > self.mapping.sectors() {
            let _lock = self.lock_devices()?;
            let sectors = self.status()?.origin_sectors;
            self.dm
                .reload(&self.mapping, sectors, &self.table)
                .with_context(|| format!("cannot enlarge {self}"))?;
        }
        let status = self.status()?;
        info!(
            "{self} has a size of {}, and room for {} of changes",
            size::human_sectors(status.origin_sectors),
            size::human_sectors(status.data_sectors)
        );
        Ok(())
    }

    /// Changes a snapshot's properties. Its device follows a new name.
    pub(crate) fn set(&self, address: &SnapshotAddress, properties: Properties) -> Result<()> {
        let lock = properties.name.map(|_| self.lock_devices()).transpose()?;
        let mut line = self.find(address.snapshot)?;
        let object = match properties.name {
            Some(name) => format!("cannot rename {address} to {name}"),
            None => address.to_string(),
        };
        self.change(object, Command::Set(line.snapshot.tag, properties))?;
        if let Some(lock) = lock.filter(|_| line.active) {
            line.snapshot.name = properties.name;
            self.name_device(&line.snapshot, &lock)?;
        }
        Ok(())
    }

    /// Starts to make the origin read as a snapshot. A partial one needs `allow_partial`, since the
    /// files that it left out are given up.
    pub(crate) fn revert_with(&self, address: &SnapshotAddress, allow_partial: bool) -> Result<()> {
        let snapshot = self.find_whole(address.snapshot)?.snapshot;
        let object = format!("cannot revert to {address}");
        (self.dm.require_unused(&self.mapping)).context(object.clone())?;
        let _lock = self.prepare_revert(&snapshot).context(object.clone())?;
        // The module refuses a partial one in its own words.
        let needs_view = match snapshot.partial {
            true => allow_partial,
            false => snapshot.skips,
        };
        let outcome = match needs_view {
            true => self.revert_through_view(&snapshot),
            false => self.send(Command::Revert(snapshot.tag)).map(drop),
        };
        let source = Some(Source::Snapshot(snapshot.tag));
        outcome.map_err(|error| self.advise(&object, self.blame_refusal(source, error)))
    }

    /// How much of the origin a revert to this snapshot would write.
    pub(crate) fn bytes_to_revert(&self, snapshot: &Snapshot) -> Result<u64> {
        let changes = self.diff_with_needs(
            Some(Source::Origin),
            Source::Snapshot(snapshot.tag),
            Sector(0),
        );
        let needed = changes.filter_ok(|it| it.1);
        needed.map_ok(|it| size::bytes(it.0.sectors)).sum()
    }

    /// Lets the chosen snapshots be evicted after all others, and tells how many of them were held.
    pub(crate) fn release_holds(&self, is_chosen: impl Fn(&Snapshot) -> bool) -> Result<usize> {
        let last = Properties {
            hold: Some(HoldRule::No),
            priority: Some(i16::MAX),
            ..Properties::default()
        };
        let mut lines = self.list()?;
        lines.retain(|ListingLine { snapshot, .. }| {
            is_visible(snapshot)
                && snapshot.leaf.is_ok()
                && snapshot.is_held()
                && is_chosen(snapshot)
        });
        for ListingLine { snapshot, .. } in &lines {
            self.change(self.address(snapshot), Command::Set(snapshot.tag, last))?;
        }
        Ok(lines.len())
    }

    /// Makes a snapshot read as `to`, or else as its own source. If that is a snapshot, `approve` is
    /// first shown the two.
    pub(crate) fn reset(
        &self,
        address: &SnapshotAddress,
        to: Option<&Address>,
        approve: impl FnOnce(&Snapshot, &Snapshot) -> Result<()>,
    ) -> Result<()> {
        let line = self.find_whole(address.snapshot)?;
        let source = match to {
            Some(to) => self.source_at(to)?,
            None => self.own_source(address, &line.snapshot)?,
        };
        if let Source::Snapshot(tag) = source {
            approve(&line.snapshot, &self.find(SnapshotName::Tag(tag))?.snapshot)?;
        }
        let (object, tag) = (format!("cannot reset {address}"), line.snapshot.tag);
        if !line.active {
            return self.change(object, Command::Reset(tag, source));
        }
        self.require_unused(tag).context(object.clone())?;
        self.change(object, Command::Reset(tag, source))?;
        self.resize_devices(address.snapshot)
    }

    /// Makes `length` bytes of a snapshot, from an offset on, read as those of a source.
    pub(crate) fn reflink(
        &self,
        (source, from): (&Address, u64),
        (destination, to): (&SnapshotAddress, u64),
        length: u64,
    ) -> Result<()> {
        let object = format!("cannot reflink {source} into {destination}");
        let tag = self.find_whole(destination.snapshot)?.snapshot.tag;
        let command = Command::Reflink {
            source: self.source_at(source)?,
            from: Sector(from / SECTOR_SIZE),
            tag,
            to: Sector(to / SECTOR_SIZE),
            sectors: length / SECTOR_SIZE,
        };
        let chunk = self.status()?.chunk_size.bytes();
        for (option, bytes) in [("from", from), ("to", to), ("length", length)] {
            ensure!(
                bytes.is_multiple_of(chunk),
                "{object}: --{option} {bytes} is not aligned to chunks; give a multiple of {chunk}"
            );
        }
        ensure!(length > 0, "{object}: the range is empty");
        self.require_unused(tag).context(object.clone())?;
        self.change(object, command)
    }

    fn require_unused(&self, tag: Tag) -> Result<()> {
        (self.devices_of(tag)?.iter()).try_for_each(|device| self.dm.require_unused(device))
    }

    fn own_source(&self, address: &SnapshotAddress, snapshot: &Snapshot) -> Result<Source> {
        match snapshot.source {
            _ if snapshot.made == Made::Received => bail!(
                "{address} was received, and has no source here; name one with --to, or delete it \
                 and receive it again"
            ),
            0 if snapshot.written || snapshot.made == Made::Reset => Ok(Source::Origin),
            0 => bail!(
                "{address} has no changes to throw away; to replace it with the origin as that \
                 is now, add `--to {self}`"
            ),
            serial => {
                let mut all = self.list()?.into_iter().map(|line| line.snapshot);
                match all.find(|it| it.serial == serial) {
                    Some(source) => Ok(Source::Snapshot(source.tag)),
                    None => {
                        bail!("the source of {address} has been deleted; name another with --to")
                    }
                }
            }
        }
    }

    /// The snapshot takes its source's size, which differs if the origin grew in between.
    fn resize_devices(&self, name: SnapshotName) -> Result<()> {
        let snapshot = self.find(name)?.snapshot;
        let _lock = self.lock_devices()?;
        for device in self.devices_of(snapshot.tag)? {
            let is_stale = device.store_id().is_some() && device.sectors() != snapshot.sectors;
            if let Some(table) = device.table().filter(|_| is_stale) {
                self.dm
                    .reload(&device, snapshot.sectors, &table)
                    .context(device.name)?;
            }
        }
        Ok(())
    }
}
