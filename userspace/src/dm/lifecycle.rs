// SPDX-License-Identifier: GPL-2.0

//! Making, reloading, renaming and removing devices.
//!
//! Steps are ordered so that a killed command leaves at most a [leftover](Mapping::is_leftover),
//! or a device without its node. The next command mends either.

use std::{fmt, thread, time::Duration};

use anyhow::{bail, Context, Result};
use devicemapper::{DevId, DmFlags, DmName, DmOptions, DmUdevFlags, DmUuid};
use rustix::io::Errno;
use vpsnap_engine::protocol::{DeviceNumber, Table, TargetKind};

use super::{errno, explain, nodes, path, Dm, Mapping};
use crate::disk;

/// udev opens a device for a moment after each change. Whoever outlasts these polls is a user.
const UDEV_POLLS: u32 = 20;
const UDEV_POLL_PERIOD: Duration = Duration::from_millis(50);

/// A device to make.
pub struct NewDevice<'a> {
    pub name: &'a str,
    pub uuid: &'a str,
    pub sectors: u64,
    pub table: Table<DeviceNumber>,
    pub read_only: bool,
}

/// The kernel refused a table. Its reason is only in its log.
#[derive(Debug)]
pub struct TableRefused(pub Errno);

impl fmt::Display for TableRefused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the kernel refused the table: {}; `dmesg` says why",
            self.0
        )
    }
}

impl std::error::Error for TableRefused {}

impl Dm {
    /// Makes a device. Until the last step it is only a leftover.
    pub fn create(&self, new: &NewDevice<'_>) -> Result<Mapping> {
        let (name, uuid) = (DmName::new(new.name)?, DmUuid::new(new.uuid)?);
        let info = self.0.device_create(name, Some(uuid), DmOptions::default());
        let info = info.map_err(explain).context("cannot make its device")?;
        let mut mapping = Mapping::new(&info, Vec::new());
        mapping.read_only = new.read_only;
        // The node precedes the resume, so that a kill cannot leave a live device without one.
        let outcome = self
            .load(&mapping, new.sectors, &new.table)
            .and_then(|()| nodes::make(&mapping))
            .and_then(|()| self.resume(&mapping, new.table.kind()));
        if let Err(error) = outcome {
            // If this fails too, the next command clears the leftover.
            let _ = self.remove(&mapping);
            return Err(error);
        }
        self.by_uuid(new.uuid)?
            .context("its device was removed at once")
    }

    /// Gives a device a table. The kernel suspends and resumes it within one call.
    pub fn reload(
        &self,
        mapping: &Mapping,
        sectors: u64,
        table: &Table<DeviceNumber>,
    ) -> Result<()> {
        self.load(mapping, sectors, table)?;
        self.resume(mapping, table.kind())
    }

    fn load(&self, mapping: &Mapping, sectors: u64, table: &Table<DeviceNumber>) -> Result<()> {
        let id = mapping.id()?;
        let line = (
            0,
            sectors,
            table.kind().name().to_owned(),
            table.to_string(),
        );
        let mut mode = DmFlags::empty();
        mode.set(DmFlags::DM_READONLY, mapping.read_only);
        self.0
            .table_load(&id, &[line], DmOptions::default().set_flags(mode))
            .map_err(|error| {
                errno(&error).map_or_else(|| explain(error), |errno| TableRefused(errno).into())
            })?;
        Ok(())
    }

    fn resume(&self, mapping: &Mapping, kind: TargetKind) -> Result<()> {
        let options = udev_options(mapping, kind).set_flags(DmFlags::DM_SKIP_LOCKFS);
        self.0
            .device_suspend(&mapping.id()?, options)
            .map_err(explain)
            .context("cannot start its device")?;
        Ok(())
    }

    /// Makes a device's node again, if a killed command left it without.
    pub fn restore_node(&self, mapping: &Mapping) -> Result<()> {
        nodes::make(mapping)
    }

    /// Fails, naming the user, unless nothing has the device open.
    pub fn require_unused(&self, mapping: &Mapping) -> Result<()> {
        let mut open_count = mapping.open_count;
        for _ in 0..UDEV_POLLS {
            if open_count == 0 || disk::mount_point(mapping.number).is_some() {
                break;
            }
            thread::sleep(UDEV_POLL_PERIOD);
            open_count = self
                .look_up(&mapping.id()?)?
                .map_or(0, |now| now.open_count);
        }
        if open_count == 0 {
            return Ok(());
        }
        if mapping.is_private() {
            bail!(
                "another vpsnap command is using {}; wait for it to end",
                mapping.name
            );
        }
        bail!(
            "{} is {}",
            path(&mapping.name).display(),
            disk::use_of(mapping.number)
        )
    }

    /// Removes a device that nothing has open.
    pub fn remove(&self, mapping: &Mapping) -> Result<()> {
        self.require_unused(mapping)?;
        // The node goes first: left behind, it would lead to the next device with its number.
        nodes::remove(mapping)?;
        match self.0.device_remove(&mapping.id()?, DmOptions::default()) {
            Err(error) if errno(&error) != Some(Errno::NXIO) => {
                nodes::make(mapping)?;
                Err(explain(error).context(format!("cannot remove {}", mapping.name)))
            }
            _ => Ok(()),
        }
    }

    /// Has the kernel remove a private device when it is last closed.
    pub fn remove_when_closed(&self, mapping: &Mapping) -> Result<()> {
        let options = DmOptions::default().set_flags(DmFlags::DM_DEFERRED_REMOVE);
        self.0
            .device_remove(&mapping.id()?, options)
            .map_err(explain)?;
        Ok(())
    }

    /// Renames a vpsnap device, in use or not.
    pub fn rename(&self, mapping: &Mapping, name: &str) -> Result<()> {
        nodes::remove(mapping)?;
        let (old, new) = (DmName::new(&mapping.name)?, DevId::Name(DmName::new(name)?));
        if let Err(error) = self.0.device_rename(old, &new) {
            nodes::make(mapping)?;
            return Err(explain(error).context(format!("cannot rename {old} to {name}")));
        }
        let renamed = Mapping {
            name: name.to_owned(),
            ..mapping.clone()
        };
        match renamed.table() {
            // The rename's event carries no flags for udev; a resume's does.
            Some(table) if nodes::udev_is_running() => {
                self.reload(&renamed, renamed.sectors(), &table)
            }
            _ => nodes::make(&renamed),
        }
    }
}

/// A snapshot carries its origin's labels and UUIDs, so udev must not link or scan it.
fn udev_options(mapping: &Mapping, kind: TargetKind) -> DmOptions {
    let hidden = DmOptions::private();
    match kind {
        TargetKind::Origin => DmOptions::default(),
        TargetKind::Snapshot if !mapping.is_private() => hidden,
        TargetKind::Snapshot => {
            hidden.set_udev_flags(hidden.udev_flags() | DmUdevFlags::DM_UDEV_DISABLE_DM_RULES_FLAG)
        }
    }
}
