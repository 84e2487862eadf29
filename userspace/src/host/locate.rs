// SPDX-License-Identifier: GPL-2.0

//! From what a user calls a store to its devices. A volume's name does as well as a path.

use std::path::Path;

use anyhow::{bail, Result};

use super::Tab;
use crate::{
    block::{number_of, path_of, Access, Disk},
    live::Volume,
    mapper,
    store::{self, StorePaths},
    text::{Address, VolumeName},
};

impl StorePaths {
    /// `given` is a store, an open volume, or a volume of vpsnaptab, in that order: a store may
    /// itself lie on a volume, and an image may have a volume's name.
    pub fn find(given: &Path, data: Option<&Path>) -> Result<Self> {
        let of_volume =
            match Disk::open(given, Access::Read).is_ok_and(|it| store::holds_store(&it)) {
                true => None,
                false => Self::of_volume_at(given)?,
            };
        let (store, own_data) = of_volume.map_or((given.into(), None), |it| (it.store, it.data));
        let data = data.map(Path::to_owned).or(own_data);
        Ok(Self { store, data })
    }

    fn of_volume_at(given: &Path) -> Result<Option<Self>> {
        let device = number_of(given);
        let path = device.map_or(given.into(), path_of);
        let Some(Address { volume, snapshot }) = path.to_str().and_then(|it| it.parse().ok())
        else {
            return Ok(None);
        };
        let found = match open_volume(&volume) {
            // Somebody else's device, which is to be judged as a store.
            Err(_) if device.is_some() => None,
            Ok(None) => Self::listed(&volume),
            open => open?.as_ref().map(Volume::store_paths),
        };
        match (&found, snapshot) {
            (Some(_), Some(_)) => {
                bail!("all snapshots share one store; give the volume alone, as in {volume}")
            }
            (None, _) if !given.exists() => bail!(
                "{}: No such file, open volume or line in vpsnaptab; give the store's device",
                given.display()
            ),
            _ => Ok(found),
        }
    }

    fn listed(name: &VolumeName) -> Option<Self> {
        let tab = Tab::installed().ok()?;
        let entry = tab.entry(name.as_str()).ok()?;
        Some(Self::new(&entry.store, entry.data.as_deref()))
    }
}

/// Asks the kernel only if there is such a device, since that takes root.
fn open_volume(name: &VolumeName) -> Result<Option<Volume>> {
    match mapper::path(name.as_str()).exists() {
        true => Volume::if_open(name),
        false => Ok(None),
    }
}
