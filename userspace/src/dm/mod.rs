// SPDX-License-Identifier: GPL-2.0

//! Device-mapper: connecting to it, finding devices, and sending them messages.
//!
//! Nothing here or below suspends a device, so a killed command cannot leave one suspended.

mod lifecycle;
mod mapping;
mod module;
mod nodes;

use std::{path::PathBuf, time::Duration};

use anyhow::{anyhow, bail, Context, Error, Result};
use devicemapper::{errors, DevId, DmError, DmFlags, DmName, DmOptions, DmUuid, DM};
use rustix::{
    event::{poll, PollFd, PollFlags},
    io::Errno,
};
use vpsnap_engine::protocol::TargetKind;

pub use lifecycle::{NewDevice, TableRefused};
pub use mapping::{private_uuid, uuid, Mapping, Segment, UUID_PREFIX};

const NOT_ROOT: &str = "device-mapper is only for root; run this as root, as with sudo";

/// The path of the device with this name.
pub fn path(name: &str) -> PathBuf {
    PathBuf::from(nodes::DIRECTORY).join(name)
}

/// The kernel's device-mapper.
pub struct Dm(DM);

impl Dm {
    /// Connects to device-mapper. None means that it is not loaded, and so has no devices.
    pub fn if_loaded() -> Result<Option<Self>> {
        require_root()?;
        if !nodes::ensure_control()? {
            return Ok(None);
        }
        Ok(Some(Self(DM::new().map_err(explain)?)))
    }

    /// Connects to device-mapper, loading the vpsnap module if need be.
    pub fn with_module() -> Result<Self> {
        if let Some(dm) = Self::if_loaded()? {
            let targets = dm.0.list_versions().map_err(explain)?;
            if targets
                .iter()
                .any(|target| target.0 == TargetKind::Origin.name())
            {
                return Ok(dm);
            }
        }
        module::load()?;
        Self::if_loaded()?.context("this kernel has no device-mapper")
    }

    /// The device with this name.
    pub fn by_name(&self, name: &str) -> Result<Option<Mapping>> {
        self.look_up(&DevId::Name(DmName::new(name)?))
    }

    /// The device with this UUID.
    pub fn by_uuid(&self, uuid: &str) -> Result<Option<Mapping>> {
        self.look_up(&DevId::Uuid(DmUuid::new(uuid)?))
    }

    /// Every device, by name.
    pub fn all(&self) -> Result<Vec<Mapping>> {
        let mut mappings = Vec::new();
        for (name, ..) in self.0.list_devices().map_err(explain)? {
            mappings.extend(self.look_up(&DevId::Name(&name))?);
        }
        mappings.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(mappings)
    }

    fn look_up(&self, id: &DevId<'_>) -> Result<Option<Mapping>> {
        let options = DmOptions::default().set_flags(DmFlags::DM_STATUS_TABLE);
        let (info, lines) = match self.0.table_status(id, options) {
            Err(error) if errno(&error) == Some(Errno::NXIO) => return Ok(None),
            outcome => outcome.map_err(explain)?,
        };
        let segments = lines
            .into_iter()
            .map(|(start, sectors, target, arguments)| Segment {
                start,
                sectors,
                target,
                arguments,
            });
        Ok(Some(Mapping::new(&info, segments.collect())))
    }

    /// Sends a message, and returns the reply, which may be empty.
    pub fn message(&self, mapping: &Mapping, text: &str) -> Result<String> {
        let (_, reply) = self
            .0
            .target_msg(&mapping.id()?, None, text)
            .map_err(explain)?;
        Ok(reply.unwrap_or_default().trim_end_matches('\0').to_owned())
    }

    /// Calls `look` now, then after each event on any dm device and at least every `period`,
    /// until it gives a value. No event is missed between a look and the wait.
    pub fn watch<T>(
        &self,
        period: Duration,
        mut look: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            self.0.arm_poll().map_err(explain)?;
            if let Some(value) = look()? {
                return Ok(value);
            }
            let control = &mut [PollFd::new(self.0.file(), PollFlags::IN)];
            match poll(control, Some(&period.try_into()?)) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => bail!("cannot wait for device-mapper: {error}"),
            }
        }
    }
}

/// Fails with advice unless this process is root's.
pub fn require_root() -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        bail!(NOT_ROOT);
    }
    Ok(())
}

fn errno(error: &DmError) -> Option<Errno> {
    match error {
        DmError::Core(errors::Error::Ioctl(.., errno)) => {
            Some(Errno::from_raw_os_error(**errno as i32))
        }
        _ => None,
    }
}

/// The crate's own text for a failed call is a dump of its headers.
fn explain(error: DmError) -> Error {
    match errno(&error) {
        Some(Errno::ACCESS) => anyhow!(NOT_ROOT),
        Some(Errno::NXIO) => anyhow!("the device was removed meanwhile"),
        Some(errno) => errno.into(),
        None => anyhow!("device-mapper: {error}"),
    }
}
