// SPDX-License-Identifier: GPL-2.0

//! Hidden devices that the kernel removes with their last user, however that ends.
//!
//! Such a device gets its real table only once it is sure to be removed. So all that a killed
//! command can leave is a device that claims nothing, and the next command clears that.

use std::{fs::File, path::PathBuf};

use anyhow::{Context, Result};

use super::{
    ioctl::{Command, Device, Request},
    lifecycle::await_removal,
    Dm, Lock, Mapping, Segment,
};
use crate::block::{path_of, AUXILIARY_PREFIX};

const LOCK: &str = "auxiliary";

/// Such a device, which lasts at least as long as this value.
pub struct Auxiliary {
    pub mapping: Mapping,
    open: Option<File>,
}

impl Auxiliary {
    /// Makes the device for a purpose, which must have none yet.
    pub fn create(name: &str, purpose: &str, lines: &[Segment], read_only: bool) -> Result<Self> {
        let dm = Dm::loading()?;
        let lock = Lock::wait(LOCK);
        dm.clear_unused(&lock)?;
        let uuid = &format!("{AUXILIARY_PREFIX}{purpose}");
        let made = dm.call(&Request::new(Command::Create, Device::New { name, uuid }))?;
        let mapping = Mapping {
            read_only,
            ..Mapping::new(&made, lines.to_vec())
        };
        // Only a device with a table can be opened.
        let harmless = Segment {
            start: 0,
            sectors: 1,
            target: "error".to_owned(),
            arguments: String::new(),
        };
        let start = || {
            dm.load(&mapping, &[harmless])?;
            let open = File::open(path_of(mapping.number))?;
            dm.remove_when_closed(&mapping)?;
            dm.replace_table(&mapping, lines)?;
            anyhow::Ok(Some(open))
        };
        let open = start().inspect_err(|_| drop(dm.clear_unused(&lock)))?;
        Ok(Self { mapping, open })
    }

    /// The device for a purpose, if somebody is using one.
    pub fn find(purpose: &str) -> Result<Option<Self>> {
        let dm = Dm::loading()?;
        let lock = Lock::wait(LOCK);
        dm.clear_unused(&lock)?;
        let uuid = format!("{AUXILIARY_PREFIX}{purpose}");
        let Some(seen) = dm.by_uuid(&uuid)? else {
            return Ok(None);
        };
        // Its last user may go at any moment before this.
        let open = File::open(path_of(seen.number));
        let Some(mapping) = dm.by_uuid(&uuid)? else {
            return Ok(None);
        };
        let open = Some(open.with_context(|| format!("cannot open {}", mapping.name))?);
        Ok(Some(Self { mapping, open }))
    }

    pub fn path(&self) -> PathBuf {
        path_of(self.mapping.number)
    }
}

impl Drop for Auxiliary {
    /// The kernel would remove it a moment later, but the caller may want the disk beneath at once.
    fn drop(&mut self) {
        self.open = None;
        if let Ok(Some(dm)) = Dm::if_loaded() {
            let _lock = Lock::wait(LOCK);
            dm.hasten_removal(&self.mapping);
        }
    }
}

impl Dm {
    /// Removes the auxiliary devices that nobody uses, if that can be done at once.
    pub fn tidy_auxiliaries(&self) {
        let _ = Lock::if_free(LOCK).map(|lock| self.clear_unused(&lock));
    }

    fn clear_unused(&self, _lock: &Lock) -> Result<()> {
        let mut unused = self.all()?;
        unused.retain(|it| it.uuid.starts_with(AUXILIARY_PREFIX) && it.open_count == 0);
        for mapping in unused {
            self.remove(&mapping)?;
            await_removal(&mapping);
        }
        Ok(())
    }
}
