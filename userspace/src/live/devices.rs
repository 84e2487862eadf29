// SPDX-License-Identifier: GPL-2.0

//! The dm devices of a store's snapshots.
//!
//! Making a device takes several steps, so it is done under the store's [`devices_lock`]. Whoever
//! holds that lock may therefore take any half-made device for a killed command's, and clear it.

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::{versions::Snapshot, Tag},
    protocol::{DeviceNumber, ListingLine, Table, Text},
};

use super::Volume;
use crate::{
    block::{path_of, Access, Disk},
    mapper::{self, Dm, Lock, Mapping, NewDevice},
    store::random_id,
    text::{SnapshotName, VolumeName},
};

/// The key of the lock on the dm devices of the store with this metadata device.
pub fn devices_lock(metadata: DeviceNumber) -> String {
    format!("devices-{metadata}")
}

/// The key of the lock that `open` and `close` hold on a volume's name, before any other.
pub fn name_lock(name: &VolumeName) -> String {
    format!("volume-{name}")
}

/// Frees the disks that a killed `open` still claims. The command at hand does not depend on it.
pub(super) fn clear_killed_open(dm: &Dm, name: &VolumeName) {
    if let Some(_lock) = Lock::if_free(&name_lock(name)) {
        let found = dm.by_name(name.as_str()).unwrap_or_default();
        let _ = found
            .filter(Mapping::is_leftover)
            .map(|device| dm.remove(&device));
    }
}

impl Volume {
    /// Waits for the lock on this store's devices, and checks that it is still open.
    pub fn lock_devices(&self) -> Result<Lock> {
        self.require_open(Lock::wait(&devices_lock(self.table.metadata)))
    }

    /// The same, for making private read-only devices, which several can do at once.
    pub(super) fn share_devices(&self) -> Result<Lock> {
        self.require_open(Lock::wait_shared(&devices_lock(self.table.metadata)))
    }

    fn require_open(&self, lock: Lock) -> Result<Lock> {
        match self.dm.by_name(&self.mapping.name)? {
            Some(now) if now.table() == Some(self.table) => Ok(lock),
            _ => bail!("{self} was closed meanwhile"),
        }
    }

    /// Gives the origin its node back if a killed `close` took it.
    pub(super) fn restore_node(&self) {
        if self.mapping.pinned_as().is_some() {
            let _ = Lock::if_free(&name_lock(&self.name)).map(|_lock| super::pinned::link(self));
        }
        if self.mapping.store_id().is_none() || mapper::path(&self.mapping.name).exists() {
            return;
        }
        if let Some(_lock) = Lock::if_free(&devices_lock(self.table.metadata)) {
            if let Ok(Some(mapping)) = self.dm.by_uuid(&self.mapping.uuid) {
                // The command at hand does not need the node.
                let _ = self.dm.restore_node(&mapping);
            }
        }
    }

    /// The live devices of this store's snapshots, whoever made them, each with its tag.
    pub fn snapshot_devices(&self) -> Result<Vec<(Tag, Mapping)>> {
        let of_this_store = |mapping: Mapping| {
            let table = mapping
                .table()
                .filter(|table| table.metadata == self.table.metadata)?;
            Some((table.tag?, mapping))
        };
        let all = self.dm.all()?.into_iter();
        Ok(all.filter_map(of_this_store).collect())
    }

    /// The live devices of one snapshot.
    pub fn devices_of(&self, tag: Tag) -> Result<Vec<Mapping>> {
        let devices = self.snapshot_devices()?.into_iter();
        Ok(devices.filter(|it| it.0 == tag).map(|it| it.1).collect())
    }

    /// The same without leftovers, and without a look at every device if it has none.
    pub(super) fn users_of(&self, line: &ListingLine) -> Result<Vec<Mapping>> {
        let devices = line.active.then(|| self.devices_of(line.snapshot.tag));
        let devices = devices.transpose()?.into_iter().flatten();
        Ok(devices.filter(|it| !it.is_leftover()).collect())
    }

    /// Removes the devices that killed commands left of this store.
    pub fn clear_leftovers(&self, _lock: &Lock) -> Result<()> {
        let mut leftovers = self.dm.all()?;
        leftovers.retain(Mapping::is_leftover);
        for mapping in leftovers {
            if mapping.store_id() == Some(self.store_id()?) {
                self.dm.remove(&mapping)?;
            }
        }
        Ok(())
    }

    /// The same, if it can be done at once: a killed `activate` makes a snapshot count as active,
    /// and a killed `send` may leave a view that takes space.
    pub fn tidy(&self) {
        if let Some(lock) = Lock::if_free(&devices_lock(self.table.metadata)) {
            // The command at hand works without, only with that snapshot still active.
            let _ = self.clear_leftovers(&lock);
        }
        self.tidy_views();
    }

    /// Gives a snapshot its device `VOL@SNAP`, unless it has it already.
    pub fn activate(&self, name: SnapshotName, writable: bool) -> Result<Mapping> {
        let lock = self.lock_devices()?;
        let line = self.find_whole(name)?;
        let snapshot = line.snapshot;
        let address = self.address(&snapshot).to_string();
        if let Err(reason) = snapshot.leaf {
            bail!(
                "{address} is lost ({}); it can only be deleted, with `vpsnap delete {address}`",
                Text(reason)
            );
        }
        let mut rivals = self.users_of(&line)?;
        rivals.retain(|it| it.is_for_mount() && (writable || !it.read_only));
        (rivals.iter().try_for_each(|it| self.dm.require_unused(it))).context(address.clone())?;
        let uuid = mapper::uuid(self.store_id()?, Some(snapshot.tag));
        self.free_device_name(&address, &uuid, &lock)?;
        match self.dm.by_uuid(&uuid)? {
            Some(mapping) if mapping.is_leftover() => self.dm.remove(&mapping)?,
            Some(mapping) if mapping.read_only == writable => {
                let mode = if writable { "read-only" } else { "writable" };
                bail!("{address} is already active and {mode}; run `vpsnap deactivate {address}` first");
            }
            Some(mapping) => {
                self.name_device(&snapshot, &lock)?;
                return Ok(Mapping {
                    name: address,
                    ..mapping
                });
            }
            None => {}
        }
        self.make_device(&address, &uuid, &snapshot, writable)
            .context(address)
    }

    /// Makes the name of a snapshot's device, if it has one, follow the snapshot's.
    pub fn name_device(&self, snapshot: &Snapshot, lock: &Lock) -> Result<()> {
        let name = self.address(snapshot).to_string();
        let uuid = mapper::uuid(self.store_id()?, Some(snapshot.tag));
        match self.dm.by_uuid(&uuid)? {
            Some(mapping) if mapping.is_leftover() => self.dm.remove(&mapping),
            Some(mapping) if mapping.name == name => self.dm.restore_node(&mapping),
            Some(mapping) => {
                self.free_device_name(&name, &uuid, lock)?;
                self.dm.rename(&mapping, &name)
            }
            None => Ok(()),
        }
    }

    /// Sees to it that no device but the one with this UUID has this name.
    fn free_device_name(&self, name: &str, uuid: &str, _lock: &Lock) -> Result<()> {
        let Some(other) = self.dm.by_name(name)?.filter(|other| other.uuid != uuid) else {
            return Ok(());
        };
        if other.is_leftover() {
            return self.dm.remove(&other);
        }
        // A rename that was killed, or made with a message, leaves a device with its old name.
        match other.table().and_then(|table| table.tag) {
            Some(tag) if other.store_id() == Some(self.store_id()?) => {
                let owner = self.find(SnapshotName::Tag(tag))?.snapshot;
                self.dm.rename(&other, &self.address(&owner).to_string())
            }
            _ => bail!("another device is named {name}; see `dmsetup info {name}`"),
        }
    }

    /// Removes every device of a snapshot. Having none is no error.
    pub fn deactivate(&self, name: SnapshotName) -> Result<()> {
        let lock = self.lock_devices()?;
        let tag = self.find(name)?.snapshot.tag;
        if let Some(mapping) = self
            .dm
            .by_uuid(&mapper::uuid(self.store_id()?, Some(tag)))?
        {
            self.dm.remove(&mapping)?;
        }
        // Only now is it worth looking at every device.
        if self.find(name)?.active {
            self.clear_leftovers(&lock)?;
            self.remove_together(&self.devices_of(tag)?)?;
        }
        Ok(())
    }

    /// Removes devices in order, or none of them if one is in use.
    pub fn remove_together(&self, devices: &[Mapping]) -> Result<()> {
        devices
            .iter()
            .try_for_each(|device| self.dm.require_unused(device))?;
        devices.iter().try_for_each(|device| self.dm.remove(device))
    }

    /// Opens a snapshot of any kind through a device of its own, which the kernel removes when
    /// the disk is dropped or this process dies.
    pub fn open_private(&self, snapshot: &Snapshot, writable: bool) -> Result<Disk> {
        let lock = self.lock_devices()?;
        self.clear_leftovers(&lock)?;
        let access = if writable {
            Access::Write
        } else {
            Access::Read
        };
        Ok(self.make_private(snapshot, writable, "", access, &lock)?.1)
    }

    /// Makes such a device, whose UUID ends in `mark`.
    pub(super) fn make_private(
        &self,
        snapshot: &Snapshot,
        writable: bool,
        mark: &str,
        access: Access,
        _lock: &Lock,
    ) -> Result<(Mapping, Disk)> {
        let [a, b, c, d, ..] = random_id()?.0;
        let nonce = u32::from_le_bytes([a, b, c, d]);
        let name = format!("{self}@.{}.{nonce:08x}", snapshot.tag.0);
        let uuid = mapper::private_uuid(self.store_id()?, snapshot.tag, nonce) + mark;
        let mapping = self.make_device(&name, &uuid, snapshot, writable)?;
        let disk = Disk::open(&path_of(mapping.number), access);
        self.dm.remove_when_closed(&mapping)?;
        Ok((mapping, disk?))
    }

    fn make_device(
        &self,
        name: &str,
        uuid: &str,
        snapshot: &Snapshot,
        writable: bool,
    ) -> Result<Mapping> {
        self.dm.create(&NewDevice {
            name,
            uuid,
            sectors: snapshot.sectors,
            table: Table {
                tag: Some(snapshot.tag),
                ..self.table
            },
            read_only: !writable,
        })
    }
}
