// SPDX-License-Identifier: GPL-2.0

//! From what a user calls a store to its devices. A volume's name does as well as a path.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use anyhow::{bail, Result};
use vpsnap_engine::engine::format::{is_vpsnap_block, SUPERBLOCK_AT};

use crate::{
    address::{Address, VolumeName},
    disk::{path_of, Access, Disk, Identity},
    dm,
    shell::argument,
    stack,
    system::Tab,
    volume::Volume,
};

/// The devices of a store. It displays as the arguments that name them in a shell.
#[derive(Clone)]
pub struct StorePaths {
    pub store: PathBuf,
    pub data: Option<PathBuf>,
}

impl StorePaths {
    /// `given` is a store, an open volume, or a volume of vpsnaptab, in that order: a store may
    /// itself lie on a volume, and an image may have a volume's name.
    pub fn find(given: &Path, data: Option<&Path>) -> Result<Self> {
        let of_volume = match holds_store(given) {
            true => None,
            false => Self::of_volume_at(given)?,
        };
        let (store, own_data) = of_volume.map_or((given.into(), None), |it| (it.store, it.data));
        let data = data.map(Path::to_owned).or(own_data);
        Ok(Self { store, data })
    }

    fn of_volume_at(given: &Path) -> Result<Option<Self>> {
        let device = Identity::of(given).ok().and_then(Identity::number);
        let path = device.map_or(given.into(), path_of);
        let Some(Address { volume, snapshot }) = path.to_str().and_then(|it| it.parse().ok())
        else {
            return Ok(None);
        };
        let found = match open_volume(&volume) {
            // Somebody else's device, which is to be judged as a store.
            Err(_) if device.is_some() => None,
            Ok(None) => Self::listed(&volume),
            open => open?.as_ref().map(Self::of),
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

    /// Those of an open volume.
    pub fn of(Volume { table, .. }: &Volume) -> Self {
        Self {
            store: path_of(table.metadata),
            data: (table.data != table.metadata).then(|| path_of(table.data)),
        }
    }

    fn listed(name: &VolumeName) -> Option<Self> {
        let tab = Tab::installed().ok()?;
        let entry = tab.entry(name.as_str()).ok()?;
        Some(Self {
            store: entry.store.clone(),
            data: entry.data.clone(),
        })
    }

    /// The open volume on this store, or on a loop device over it.
    pub fn volume(&self) -> Result<Option<Volume>> {
        let devices = match Identity::of(&self.store)? {
            Identity::Device(number) => vec![number],
            image => stack::loops_over(image),
        };
        let mut volumes = devices.into_iter().map(Volume::on_store);
        volumes.find_map(Result::transpose).transpose()
    }
}

impl fmt::Display for StorePaths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&argument(&self.store))?;
        let data = self.data.as_deref();
        data.map_or(Ok(()), |data| write!(f, " --data {}", argument(data)))
    }
}

fn holds_store(path: &Path) -> bool {
    Disk::open(path, Access::Read).is_ok_and(|disk| {
        let is_ours = |number| disk.read_block(number).is_ok_and(|it| is_vpsnap_block(&it));
        SUPERBLOCK_AT.into_iter().any(is_ours)
    })
}

/// Asks the kernel only if there is such a device, since that takes root.
fn open_volume(name: &VolumeName) -> Result<Option<Volume>> {
    match dm::path(name.as_str()).exists() {
        true => Volume::if_open(name),
        false => Ok(None),
    }
}
