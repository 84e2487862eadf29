// SPDX-License-Identifier: GPL-2.0

//! Making, reloading, renaming and removing devices.
//!
//! Steps are ordered so that a killed command leaves at most a [leftover](Mapping::is_leftover),
//! or a device without its node. The next command mends either.

use std::{thread, time::Duration};

use anyhow::{bail, Context, Result};
use rustix::io::{self, Errno};
use vpsnap_engine::protocol::{DeviceNumber, Table};

use super::{
    explain,
    ioctl::{flag, Command, Device, Request},
    nodes, path,
    udev::Listener,
    Dm, Mapping, Segment,
};
use crate::{
    block::{attribute, mount_point, mount_points, sysfs, use_of},
    text::CommandLine,
};

/// udev opens a device for a moment after each change. Whoever outlasts these polls is a user.
const UDEV_POLLS: u32 = 20;
const UDEV_POLL_PERIOD: Duration = Duration::from_millis(50);
/// How long to wait for the kernel to finish a removal that it has begun by itself.
const REMOVAL_POLLS: u32 = 1000;
const REMOVAL_POLL_PERIOD: Duration = Duration::from_millis(5);

/// A device to make.
pub struct NewDevice<'a> {
    pub name: &'a str,
    pub uuid: &'a str,
    pub sectors: u64,
    pub table: Table<DeviceNumber>,
    pub read_only: bool,
}

/// The kernel refused a table. Its reason is only in its log.
#[derive(Debug, thiserror::Error)]
#[error("the kernel refused the table: {0}; `dmesg` says why")]
pub struct TableRefused(pub Errno);

impl Dm {
    /// Makes a device. Until the last step it is only a leftover.
    pub fn create(&self, new: &NewDevice<'_>) -> Result<Mapping> {
        let line = line_of(new.sectors, &new.table);
        self.create_with(new.name, new.uuid, vec![line], new.read_only)
    }

    /// The same, for any table.
    pub(crate) fn create_with(
        &self,
        name: &str,
        uuid: &str,
        lines: Vec<Segment>,
        read_only: bool,
    ) -> Result<Mapping> {
        let made = self.call(&Request::new(Command::Create, Device::New { name, uuid }));
        let mapping = Mapping {
            read_only,
            ..Mapping::new(&made.context("cannot make its device")?, lines)
        };
        // The node precedes the resume, so that a kill cannot leave a live device without one.
        let outcome = self
            .load(&mapping, &mapping.segments)
            .and_then(|()| nodes::make(&mapping))
            .and_then(|()| self.resume(&mapping))
            .and_then(|()| nodes::ensure(&mapping));
        if let Err(error) = outcome {
            // If this fails too, the next command clears the leftover.
            let _ = self.remove(&mapping);
            return Err(error);
        }
        self.by_uuid(uuid)?
            .context("its device was removed at once")
    }

    /// Gives a device a table. The kernel suspends and resumes it within one call.
    pub fn reload(
        &self,
        mapping: &Mapping,
        sectors: u64,
        table: &Table<DeviceNumber>,
    ) -> Result<()> {
        self.replace_table(mapping, &[line_of(sectors, table)])
    }

    /// The same, for a table of any lines.
    pub(crate) fn replace_table(&self, mapping: &Mapping, lines: &[Segment]) -> Result<()> {
        self.load(mapping, lines)?;
        self.resume(mapping)
    }

    /// Gives a device the table that its next resume puts in force.
    pub fn load(&self, mapping: &Mapping, lines: &[Segment]) -> Result<()> {
        let mode = if mapping.read_only {
            flag::READ_ONLY
        } else {
            0
        };
        let request = Request::load(mapping.id(), lines)?.flags(mode);
        request.send(&self.0).map_err(TableRefused)?;
        Ok(())
    }

    /// Undoes a [`Dm::load`].
    pub fn drop_loaded_table(&self, mapping: &Mapping) -> Result<()> {
        self.call(&Request::new(Command::ClearTable, mapping.id()))
            .map(drop)
    }

    pub fn resume(&self, mapping: &Mapping) -> Result<()> {
        let request = Request::new(Command::Resume, mapping.id()).flags(flag::SKIP_LOCKFS);
        self.call_with_udev(mapping, request)
            .map_err(explain)
            .context("cannot start its device")
    }

    /// Makes a call that raises an event for a device, and gives udev time to act on it.
    fn call_with_udev(&self, mapping: &Mapping, request: Request<'_>) -> io::Result<()> {
        // udev does nothing for a private device that anybody would wait for.
        let listener = (!mapping.is_private()).then(Listener::new).flatten();
        let reply = request.cookie(mapping.exposure().cookie()).send(&self.0)?;
        if let Some(listener) = listener.filter(|_| reply.has(flag::UEVENT_GENERATED)) {
            listener.wait_for(mapping.number);
        }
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
            if open_count == 0 || mount_point(mapping.number).is_some() {
                break;
            }
            thread::sleep(UDEV_POLL_PERIOD);
            open_count = self.look_up(mapping.id())?.map_or(0, |now| now.open_count);
        }
        if open_count == 0 {
            return Ok(());
        }
        let mut places = mount_points().remove(&mapping.number).into_iter().flatten();
        if let Some(place) = places.next().filter(|_| mapping.is_private()) {
            let unmount = CommandLine::new("vpsnap umount").word(&place);
            bail!("a snapshot is mounted on {place}; run {unmount} first");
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
            use_of(mapping.number)
        )
    }

    /// Removes a device that nothing has open.
    pub fn remove(&self, mapping: &Mapping) -> Result<()> {
        self.require_unused(mapping)?;
        // The node goes first: left behind, it would lead to the next device with its number.
        nodes::remove(mapping)?;
        let attempt = || self.call_with_udev(mapping, Request::new(Command::Remove, mapping.id()));
        let mut outcome = attempt();
        for _ in 0..UDEV_POLLS {
            if outcome != Err(Errno::BUSY) {
                break;
            }
            thread::sleep(UDEV_POLL_PERIOD);
            outcome = attempt();
        }
        match outcome {
            // udev may have been given up on, and its link is then ours to remove.
            Ok(()) => nodes::remove(mapping),
            Err(Errno::NXIO) => Ok(()),
            Err(errno) => {
                nodes::make(mapping)?;
                Err(explain(errno).context(format!("cannot remove {}", mapping.name)))
            }
        }
    }

    /// Has the kernel remove a private device when it is last closed.
    pub fn remove_when_closed(&self, mapping: &Mapping) -> Result<()> {
        let request = Request::new(Command::Remove, mapping.id()).flags(flag::DEFERRED_REMOVE);
        self.call_with_udev(mapping, request).map_err(explain)
    }

    /// Sees such a device off, unless it is in use. The kernel would remove it a moment later, and
    /// only one device at a time.
    pub(crate) fn hasten_removal(&self, mapping: &Mapping) {
        let now = self.by_uuid(&mapping.uuid);
        if now.is_ok_and(|now| now.is_none_or(|it| it.open_count == 0 && self.remove(&it).is_ok()))
        {
            await_removal(mapping);
        }
    }

    /// Renames a vpsnap device, in use or not.
    pub fn rename(&self, mapping: &Mapping, name: &str) -> Result<()> {
        let old = &mapping.name;
        nodes::remove(mapping)?;
        if let Err(errno) = self.call_with_udev(mapping, Request::rename(old, name)) {
            nodes::make(mapping)?;
            return Err(explain(errno).context(format!("cannot rename {old} to {name}")));
        }
        nodes::remove(mapping)?;
        nodes::ensure(&Mapping {
            name: name.to_owned(),
            ..mapping.clone()
        })
    }
}

pub(super) fn await_removal(Mapping { number, uuid, .. }: &Mapping) {
    let is_reused = || attribute(*number, "dm/uuid").is_some_and(|now| now != *uuid);
    for _ in 0..REMOVAL_POLLS {
        if !sysfs(*number).exists() || is_reused() {
            return;
        }
        thread::sleep(REMOVAL_POLL_PERIOD);
    }
}

fn line_of(sectors: u64, table: &Table<DeviceNumber>) -> Segment {
    Segment {
        start: 0,
        sectors,
        target: table.kind().name().to_owned(),
        arguments: table.to_string(),
    }
}
