// SPDX-License-Identifier: GPL-2.0

//! Finding devices. A table can hold a key, as dm-crypt's does, and a status cannot. So a device's
//! status says which targets it has, and its table is read only if one of them concerns us.

use anyhow::Result;
use rustix::io::{self, Errno};
use vpsnap_engine::protocol::{DeviceNumber, TargetKind};

use super::{
    explain,
    ioctl::{flag, Command, Device, Request},
    mapping::{pinned_over, PLAIN_TARGETS},
    Dm, Mapping,
};
use crate::block::{attribute, slaves_of, UUID_PREFIX};

/// How the UUIDs begin of programs that never load our targets. Their devices are left alone in a
/// listing, since even a status can wait for a stalled disk, as a thin pool's does.
const OTHER_OWNERS: [&str; 3] = ["LVM-", "CRYPT-", "mpath-"];

#[derive(Clone, Copy, PartialEq)]
enum Interest {
    Ours,
    OursAndPlain,
}

impl Interest {
    fn covers(self, target: &str) -> bool {
        TargetKind::from_name(target).is_some()
            || (self == Self::OursAndPlain && PLAIN_TARGETS.contains(&target))
    }
}

impl Mapping {
    /// The dm device with this number, as [`Dm::by_name`] gives it, if it can be examined.
    pub(crate) fn of(number: DeviceNumber) -> Option<Self> {
        let name = attribute(number, "dm/name")?;
        Dm::if_loaded().ok()??.by_name(&name).ok()?
    }
}

impl Dm {
    /// The device with this name, with the arguments of our targets and of plain ones.
    pub fn by_name(&self, name: &str) -> Result<Option<Mapping>> {
        self.look_up(Device::Name(name))
    }

    /// The device with this UUID, likewise.
    pub fn by_uuid(&self, uuid: &str) -> Result<Option<Mapping>> {
        self.look_up(Device::Uuid(uuid))
    }

    /// Every device, by name. Only the tables of our targets are read.
    pub fn all(&self) -> Result<Vec<Mapping>> {
        let list = self.call(&Request::new(Command::ListDevices, Device::None))?;
        let mut mappings = Vec::new();
        for number in list.devices() {
            mappings.extend(if_present(
                self.describe(Device::Number(number), Interest::Ours),
            )?);
        }
        mappings.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(mappings)
    }

    pub(super) fn look_up(&self, device: Device<'_>) -> Result<Option<Mapping>> {
        if_present(self.describe(device, Interest::OursAndPlain))
    }

    fn describe(&self, device: Device<'_>, interest: Interest) -> io::Result<Mapping> {
        let ask = |command, flags| Request::new(command, device).flags(flags).send(&self.0);
        let info = ask(Command::DeviceStatus, 0)?;
        let uuid = info.uuid();
        let is_pinned = || {
            slaves_of(info.number())
                .into_iter()
                .any(|it| pinned_over(it).is_some())
        };
        if interest == Interest::Ours
            && OTHER_OWNERS.iter().any(|owner| uuid.starts_with(owner))
            && !is_pinned()
        {
            return Ok(Mapping::new(&info, Vec::new()));
        }
        if !uuid.starts_with(UUID_PREFIX) {
            let status = ask(Command::TableStatus, flag::NO_FLUSH)?;
            let segments = status.segments(|_| false);
            if !segments.iter().any(|line| interest.covers(&line.target)) {
                return Ok(Mapping::new(&status, segments));
            }
        }
        // Its other lines may hold keys, and so may a table that has just replaced it.
        let table = ask(Command::TableStatus, flag::STATUS_TABLE | flag::SECURE_DATA)?;
        let segments = table.segments(|target| interest.covers(target));
        Ok(Mapping::new(&table, segments))
    }
}

fn if_present(outcome: io::Result<Mapping>) -> Result<Option<Mapping>> {
    match outcome {
        Err(Errno::NXIO) => Ok(None),
        outcome => outcome.map(Some).map_err(explain),
    }
}
