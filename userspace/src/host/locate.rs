// SPDX-License-Identifier: GPL-2.0

//! From what a user calls a store to its devices. A volume's name does as well as a path.

use std::path::Path;

use anyhow::{bail, Context, Result};

use super::{listed, Tab};
use crate::{
    block::{extents, number_of, path_of, Access, Disk, Filesystem},
    live::Volume,
    mapper,
    store::{self, file, StorePaths},
    text::{argument, Address, VolumeName},
};

impl StorePaths {
    /// `given` is a store, an open volume, or a volume of vpsnaptab, in that order: a store may
    /// itself lie on a volume, and an image may have a volume's name.
    /// Only a file on its origin needs `origin`, and is then given its device.
    pub fn find(given: &Path, data: Option<&Path>, origin: Option<&Path>) -> Result<Self> {
        // A folder that happens to have a volume's name does not hide the volume.
        let is_name = given
            .to_str()
            .is_some_and(|it| it.parse::<Address>().is_ok());
        let named = (given.is_dir() && !is_name)
            .then(|| super::volume_at(given))
            .transpose()?;
        let named = named.map(|name| mapper::path(name.as_str()));
        let given = named.as_deref().unwrap_or(given);
        let disk = Disk::open(given, Access::Read).ok();
        let of_volume = match disk {
            _ if file::within_origin(given).is_some() => None,
            Some(disk) if store::holds_store(&disk) => None,
            Some(disk) if extents::is_pinned(disk.file()).unwrap_or(false) => Self::of_file(given)?,
            _ => Self::of_volume_at(given)?,
        };
        let mut paths = of_volume.unwrap_or_else(|| Self::new(given, None));
        paths.data = data.map(Path::to_owned).or(paths.data);
        if paths.file_on_origin()?.is_none() || paths.store_device() != paths.store {
            return Ok(paths);
        }
        paths.attached(origin.with_context(|| {
            let store = paths.store.display();
            format!("{store} is a file on its origin; name that with --origin DEV")
        })?)
    }

    /// Through its filesystem, the file of a store on its origin reads as zeros.
    fn of_file(given: &Path) -> Result<Option<Self>> {
        let filesystem = Filesystem::under(given)?;
        let (Some(inner), Some(&device)) = (
            filesystem.within(&given.canonicalize()?),
            filesystem.devices.first(),
        ) else {
            return Ok(None);
        };
        let (store, device) = (file::on_origin(&inner), path_of(device));
        match Self::of_volume_at(&device)? {
            Some(paths) => Ok(Some(paths).filter(|it| it.store == store)),
            None => bail!(
                "{} holds no store that can be read through its filesystem; if it is one on its \
                 origin, unmount that and give {} --origin {}",
                given.display(),
                argument(&store),
                argument(&device)
            ),
        }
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
            Ok(None) => Self::listed(&volume)?,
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

    fn listed(name: &VolumeName) -> Result<Option<Self>> {
        let tab = Tab::installed().unwrap_or_default();
        let Ok(entry) = tab.entry(name.as_str()) else {
            return Ok(None);
        };
        let paths = Self::new(&entry.store, entry.data.as_deref());
        if paths.file_on_origin()?.is_none() {
            return Ok(Some(paths));
        }
        let origin = listed::find(&entry.origin)?;
        let origin = origin.with_context(|| format!("{name}: {} is not there", entry.origin))?;
        paths.attached(&origin).map(Some)
    }
}

/// Asks the kernel only if there is such a device, since that takes root.
fn open_volume(name: &VolumeName) -> Result<Option<Volume>> {
    match mapper::path(name.as_str()).exists() {
        true => Volume::if_open(name),
        false => Ok(None),
    }
}
