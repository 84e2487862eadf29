// SPDX-License-Identifier: GPL-2.0

//! From the name of a store to the devices that reach it.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{ensure, Context, Result};
use vpsnap_engine::protocol::{DeviceNumber, Table};

use super::{
    file::{self, OnOrigin},
    Disks,
};
use crate::{
    block::{loops::Loop, path_of, Access},
    text::argument,
};

/// Where a store is, as users spell it. It displays as the arguments that name it in a shell.
#[derive(Clone)]
pub struct StorePaths {
    pub store: PathBuf,
    pub data: Option<PathBuf>,
    /// The origin, if the store is a file on it.
    origin: Option<PathBuf>,
    attached: Option<Arc<Attached>>,
}

/// The devices through which files are reached.
struct Attached {
    store: PathBuf,
    data: Option<PathBuf>,
    on_origin: Option<OnOrigin>,
    loops: Vec<Loop>,
}

impl StorePaths {
    pub fn new(store: &Path, data: Option<&Path>) -> Self {
        Self {
            store: store.into(),
            data: data.map(Path::to_owned),
            origin: None,
            attached: None,
        }
    }

    /// The store of an open volume.
    pub fn in_table(table: &Table<DeviceNumber>) -> Self {
        let spell = |device| file::behind(device).unwrap_or_else(|| path_of(device));
        let (store, data) = (spell(table.metadata), Some(table.data));
        let data = data.filter(|&it| it != table.metadata);
        Self {
            origin: file::within_origin(&store).map(|_| path_of(table.origin)),
            store,
            data: data.map(spell),
            attached: Some(Arc::new(Attached {
                store: path_of(table.metadata),
                data: data.map(path_of),
                on_origin: None,
                loops: Vec::new(),
            })),
        }
    }

    /// The same store with a device for each file, which goes with its last user. Nothing is written.
    pub fn attached(&self, origin: &Path) -> Result<Self> {
        self.attached_after(origin, false)
    }

    /// Likewise. If the origin `is_changed`, only its filesystem is believed about a file on it.
    pub(crate) fn attached_after(&self, origin: &Path, is_changed: bool) -> Result<Self> {
        let path = self.file_on_origin()?;
        let on_origin = path.map(|path| OnOrigin::attach(origin, path, is_changed));
        self.attached_with(origin, on_origin.transpose()?)
    }

    /// Likewise, for a caller that has the device of the file on the origin, if there is such a file.
    pub(crate) fn attached_with(&self, origin: &Path, on_origin: Option<OnOrigin>) -> Result<Self> {
        let mut loops = Vec::new();
        let mut reach = |path: &Path| {
            let device = file::attach_loop(origin, path)?;
            let path = device.as_ref().map_or(path, |it| &it.path).to_owned();
            loops.extend(device);
            anyhow::Ok(path)
        };
        let store = (on_origin.as_ref()).map_or_else(|| reach(&self.store), |it| Ok(it.path()))?;
        let data = self.data.as_deref().map(reach).transpose()?;
        Ok(Self {
            origin: on_origin.as_ref().map(|_| origin.to_owned()),
            attached: Some(Arc::new(Attached {
                store,
                data,
                on_origin,
                loops,
            })),
            ..self.clone()
        })
    }

    /// The store's path within the origin's filesystem, if it is spelled so.
    pub fn file_on_origin(&self) -> Result<Option<&Path>> {
        let path = file::within_origin(&self.store);
        ensure!(path.is_none() || self.data.is_none(), file::ALL_IN_ONE);
        Ok(path)
    }

    /// Readies a file on the origin for `open`, which is the first to write to it.
    pub(crate) fn prepare(&self, take_over: bool) -> Result<()> {
        let on_origin = self.attached.as_ref().and_then(|it| it.on_origin.as_ref());
        on_origin.map_or(Ok(()), |store| store.prepare(take_over))
    }

    /// It is a file on the origin that was in use when it was attached, so nobody has asked the
    /// filesystem about it.
    pub(crate) fn is_unverified(&self) -> bool {
        let on_origin = self.attached.as_ref().and_then(|it| it.on_origin.as_ref());
        on_origin.is_some_and(|store| !store.is_verified())
    }

    /// A discard would punch holes in a file that is attached to a loop device.
    pub(crate) fn has_loop(&self) -> bool {
        (self.attached.as_ref()).is_some_and(|it| !it.loops.is_empty())
    }

    /// What to open for the metadata.
    pub fn store_device(&self) -> &Path {
        self.attached.as_ref().map_or(&self.store, |it| &it.store)
    }

    pub fn data_device(&self) -> Option<&Path> {
        (self.attached.as_ref().map_or(&self.data, |it| &it.data)).as_deref()
    }

    pub fn open(&self, access: Access) -> Result<Disks> {
        Disks::open(None, self.store_device(), self.data_device(), access)
    }

    /// Works on the disks of a closed store, which cannot be opened meanwhile.
    pub fn with_closed<T>(
        &self,
        access: Access,
        work: impl FnOnce(&Disks) -> Result<T>,
    ) -> Result<T> {
        let disks = self.open(access)?;
        let _claims = disks.claim_loops()?;
        work(&disks).with_context(|| self.store.display().to_string())
    }
}

impl fmt::Display for StorePaths {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&argument(&self.store))?;
        if let Some(origin) = &self.origin {
            write!(f, " --origin {}", argument(origin))?;
        }
        let data = self.data.as_deref();
        data.map_or(Ok(()), |data| write!(f, " --data {}", argument(data)))
    }
}
