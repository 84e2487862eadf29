// SPDX-License-Identifier: GPL-2.0

//! Devices to mount snapshots from. They are private, so they go with their mount, however that ends.
//!
//! A filesystem must not change beneath its mount. So while a snapshot has such a device, no other
//! device of it can be made writable; and one that is being written already is read through a view.

use std::collections::HashMap;

use anyhow::{bail, ensure, Context, Result};
use vpsnap_engine::{
    engine::{
        versions::{Kind, Snapshot},
        Source,
    },
    protocol::ListingLine,
};

use super::{snapshot::require_unstacked, Volume};
use crate::{
    block::{mount_points, path_of, Access, Disk},
    mapper::{Lock, Mapping, MOUNT_MARK},
    text::{require_whole, SnapshotName},
};

/// An open device of a snapshot or a view.
pub struct Mountable<'v> {
    pub snapshot: Snapshot,
    pub disk: Disk,
    /// Dropped after the disk.
    device: Departing<'v>,
}

struct Departing<'v>(&'v Volume, Mapping);

impl Drop for Departing<'_> {
    fn drop(&mut self) {
        if self.1.is_private() {
            self.0.dm.hasten_removal(&self.1);
        }
    }
}

impl<'v> Mountable<'v> {
    pub fn volume(&self) -> &'v Volume {
        self.device.0
    }
}

impl Volume {
    /// A read-only device on which a snapshot stands still.
    pub(crate) fn still_device(&self, snapshot: &Snapshot) -> Result<Mountable<'_>> {
        let lock = self.share_devices()?;
        let users = self.users_of(&self.find_again(snapshot)?)?;
        if users.iter().all(|it| it.read_only) {
            let device = self.make_mountable(snapshot, false, &lock)?;
            // Until now it could be deleted, and its tag pass to another.
            return self.find_again(snapshot).map(|_| device);
        }
        drop(lock);
        self.take_view(Source::Snapshot(snapshot.tag), |it| self.view_device(it))
    }

    /// The same for the origins of these volumes, as they are at this instant.
    pub(crate) fn still_devices_of_now(volumes: &[Self]) -> Result<Vec<Mountable<'_>>> {
        require_unstacked(volumes)?;
        let origins = vec![Source::Origin; volumes.len()];
        Self::take_views(volumes, &origins, Self::view_device)
    }

    /// The one device through which a snapshot is written.
    pub(crate) fn writable_device(&self, snapshot: &Snapshot) -> Result<Mountable<'_>> {
        let lock = self.lock_devices()?;
        let mut users = self.users_of(&self.find_again(snapshot)?)?;
        if let Some(reader) = users.iter().find(|it| it.read_only) {
            self.dm.require_unused(reader)?;
            let address = self.address(snapshot);
            bail!("it is active and read-only; run `vpsnap deactivate {address}` first");
        }
        let Some(mapping) = users.pop() else {
            let device = self.make_mountable(snapshot, true, &lock)?;
            return self.find_again(snapshot).map(|_| device);
        };
        let disk = Disk::open(&path_of(mapping.number), Access::Read)?;
        // A private one may have gone meanwhile, and its number to another device.
        let now = self.dm.by_name(&mapping.name)?;
        ensure!(now.is_some(), "it has just been unmounted; try again");
        Ok(Mountable {
            snapshot: *snapshot,
            disk,
            device: Departing(self, mapping),
        })
    }

    /// The devices of each snapshot, by its serial. Those of a view that stands in for it count.
    pub(crate) fn devices_by_serial(
        &self,
        lines: &[ListingLine],
    ) -> Result<HashMap<u64, Vec<Mapping>>> {
        let active = lines.iter().filter(|it| it.active).map(|it| it.snapshot);
        let by_tag: HashMap<_, _> = active.map(|it| (it.tag, it)).collect();
        let mut devices = HashMap::<_, Vec<_>>::new();
        if by_tag.is_empty() {
            return Ok(devices);
        }
        for (tag, device) in self.snapshot_devices()? {
            let serial = match by_tag.get(&tag) {
                Some(view) if view.kind == Kind::View => view.source,
                Some(snapshot) => snapshot.serial,
                None => continue,
            };
            devices.entry(serial).or_default().push(device);
        }
        Ok(devices)
    }

    /// Where each snapshot is mounted, by its serial.
    pub(crate) fn mount_points_by_serial(
        &self,
        lines: &[ListingLine],
    ) -> Result<HashMap<u64, Vec<String>>> {
        let (devices, mut places) = (self.devices_by_serial(lines)?, mount_points());
        let mut places_of = |devices: Vec<Mapping>| {
            let each = devices.iter().filter_map(|it| places.remove(&it.number));
            each.flatten().collect()
        };
        let each = devices
            .into_iter()
            .map(|(serial, it)| (serial, places_of(it)));
        Ok(each.collect())
    }

    /// Where the origin is mounted.
    pub(crate) fn mount_points(&self) -> Vec<String> {
        (mount_points().remove(&self.mapping.number)).unwrap_or_default()
    }

    fn view_device(&self, view: &Snapshot) -> Result<Mountable<'_>> {
        self.make_mountable(view, false, &self.share_devices()?)
    }

    /// A view's only device, through which it is changed before it is copied.
    pub(super) fn draft_device(&self, view: &Snapshot) -> Result<Mountable<'_>> {
        self.make_mountable(view, true, &self.share_devices()?)
    }

    fn make_mountable(
        &self,
        snapshot: &Snapshot,
        writable: bool,
        lock: &Lock,
    ) -> Result<Mountable<'_>> {
        let (mapping, disk) =
            self.make_private(snapshot, writable, MOUNT_MARK, Access::Read, lock)?;
        Ok(Mountable {
            snapshot: *snapshot,
            disk,
            device: Departing(self, mapping),
        })
    }

    /// False if a snapshot that was listed earlier is known to have been deleted.
    pub(crate) fn still_has(&self, snapshot: &Snapshot) -> bool {
        let has_it =
            |lines: Vec<ListingLine>| lines.iter().any(|it| it.snapshot.serial == snapshot.serial);
        self.list().map_or(true, has_it)
    }

    /// The line of a snapshot that was listed earlier, if it is still whole.
    fn find_again(&self, snapshot: &Snapshot) -> Result<ListingLine> {
        let line = self.look_up(SnapshotName::of(snapshot))?;
        let line = line.filter(|it| it.snapshot.serial == snapshot.serial);
        let line = line.context("it was deleted or renamed meanwhile")?;
        require_whole(&line.snapshot, "it").map(|()| line)
    }
}
