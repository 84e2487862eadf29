// SPDX-License-Identifier: GPL-2.0

//! Device-mapper: connecting to it, finding devices, and sending them messages.
//!
//! Nothing here or below suspends a device, so a killed command cannot leave one suspended.

mod auxiliary;
mod ioctl;
mod lifecycle;
mod lock;
mod lookup;
mod mapping;
mod module;
mod nodes;
mod stack;
mod udev;

use std::{fs::File, path::PathBuf, time::Duration};

use anyhow::{anyhow, bail, Context, Error, Result};
use rustix::{
    event::{poll, PollFd, PollFlags},
    io::Errno,
};
use vpsnap_engine::protocol::TargetKind;

use crate::text::ErrorKind;
use ioctl::{Command, Device, Reply, Request};

pub use auxiliary::Auxiliary;
pub use lifecycle::{NewDevice, TableRefused};
pub use lock::Lock;
pub use mapping::{private_uuid, uuid, Mapping, Segment, MOUNT_MARK};
pub use stack::Stack;
pub use udev::is_in_charge as udev_is_in_charge;

const NOT_ROOT: &str = "device-mapper is only for root; run this as root, as with sudo";

/// The path of the device with this name.
pub fn path(name: &str) -> PathBuf {
    PathBuf::from(nodes::DIRECTORY).join(name)
}

/// Opens device-mapper's control node.
pub fn open_control() -> Result<File> {
    let node = path("control");
    let file = File::options().read(true).write(true).open(&node);
    file.with_context(|| format!("cannot open {}", node.display()))
}

/// The kernel's device-mapper.
pub struct Dm(File);

impl Dm {
    /// Connects to device-mapper. None means that it is not loaded, and so has no devices.
    pub fn if_loaded() -> Result<Option<Self>> {
        require_root()?;
        if !nodes::ensure_control()? {
            return Ok(None);
        }
        Ok(Some(Self(open_control()?)))
    }

    /// Connects to device-mapper, loading it if need be. That does not take the vpsnap module.
    pub fn loading() -> Result<Self> {
        if let Some(dm) = Self::if_loaded()? {
            return Ok(dm);
        }
        crate::block::tool::run("modprobe", ["dm-mod"])?;
        Self::if_loaded()?.context("this kernel has no device-mapper")
    }

    /// Connects to device-mapper, loading the vpsnap module if need be.
    pub fn with_module() -> Result<Self> {
        if let Some(dm) = Self::if_loaded()? {
            let reply = dm.call(&Request::new(Command::ListTargets, Device::None))?;
            if reply
                .targets()
                .any(|name| name == TargetKind::Origin.name())
            {
                return Ok(dm);
            }
        }
        module::load()?;
        Self::if_loaded()?.context("this kernel has no device-mapper")
    }

    fn call(&self, request: &Request<'_>) -> Result<Reply> {
        request.send(&self.0).map_err(explain)
    }

    /// Sends a message, and returns the reply, which may be empty.
    pub fn message(&self, mapping: &Mapping, text: &str) -> Result<String> {
        Ok(self.call(&Request::message(mapping.id(), text))?.text())
    }

    /// Calls `look` now, then after each event on any dm device and at least every `period`,
    /// until it gives a value. No event is missed between a look and the wait.
    pub fn watch<T>(
        &self,
        period: Duration,
        mut look: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            self.call(&Request::new(Command::ArmPoll, Device::None))?;
            if let Some(value) = look()? {
                return Ok(value);
            }
            let control = &mut [PollFd::new(&self.0, PollFlags::IN)];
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
        return Err(explain(Errno::ACCESS));
    }
    Ok(())
}

fn explain(errno: Errno) -> Error {
    match errno {
        Errno::ACCESS => ErrorKind::PermissionDenied.saying(NOT_ROOT),
        Errno::NXIO => anyhow!("the device was removed meanwhile"),
        _ => errno.into(),
    }
}
