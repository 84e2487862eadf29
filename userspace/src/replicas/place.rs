// SPDX-License-Identifier: GPL-2.0

//! Making a target volume. Each step is skipped if it is done, so a run that is cut can be repeated.

use std::{
    fs::File,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use serde::{Deserialize, Serialize};
use vpsnap_engine::{
    engine::{
        format::{Features, Policy},
        ChunkSize, Id, BLOCK_SIZE,
    },
    protocol::TableOptions,
};

use crate::{
    block::{number_of, tool, Access, Disk, Filesystem},
    host::{self, tab, Tab},
    live::{Open, Volume},
    mapper::{self, Lock},
    protect,
    replication::first_copy::{is_zeros, Origin},
    store::{file, signatures, Format, StorePaths},
    text::{size, VolumeName},
};

/// Where the store of a volume on a device goes, unless another place is named.
const STORES: &str = "/var/lib/vpsnap";
const MIN_STORE_BYTES: u64 = 64 << 20;
const UNKNOWN_DATA: &str =
    "data without a signature, as a replica does; add --overwrite-origin to destroy that";

/// The paths are absolute, and each is a device or a file.
#[derive(Clone, Serialize, Deserialize)]
pub struct Place {
    pub origin: PathBuf,
    pub store: Option<PathBuf>,
    /// For a store in a file.
    pub store_bytes: Option<u64>,
}

impl Place {
    fn store(&self, name: &VolumeName) -> PathBuf {
        let mut beside = self.origin.clone().into_os_string();
        beside.push(".store");
        match (&self.store, number_of(&self.origin)) {
            (Some(store), _) => store.clone(),
            (None, None) => beside.into(),
            (None, Some(_)) => Path::new(STORES).join(format!("{name}.store")),
        }
    }

    /// The open volume, which is made or opened here if need be.
    pub(super) fn provide(&self, name: &VolumeName, bytes: u64, overwrite: bool) -> Result<Volume> {
        let store = self.store(name);
        let options = ["nofail", "loop"].map(String::from);
        let options = &options[..if number_of(&self.origin).is_some() {
            1
        } else {
            2
        }];
        let origin = self.origin.to_string_lossy().replace(' ', "\\040");
        let line = tab::line_for(name.as_str(), &origin, &store, options)?;
        if Volume::if_open(name)?.is_none() {
            let opened = self.open(name, &store, bytes, overwrite);
            opened.with_context(|| format!("cannot make {name} on {}", self.origin.display()))?;
        }
        let volume = Volume::open(name)?;
        let real = |path: &Path| path.canonicalize().ok();
        if real(&volume.store_paths().store) == real(&store) {
            list(name, &line)?;
        }
        Ok(volume)
    }

    fn open(&self, name: &VolumeName, store: &Path, bytes: u64, overwrite: bool) -> Result<()> {
        let tab = Tab::installed()?;
        let is_listed = tab.has(name.as_str());
        ensure!(
            !is_listed || tab.entry(name.as_str())?.store == store,
            "vpsnaptab lists it with another store; run `vpsnap start {name}`"
        );
        let mut request = Open {
            volume: name.clone(),
            origin: self.origin.clone(),
            paths: StorePaths::new(store, None),
            options: TableOptions::default(),
        };
        // The disk of a listed volume may only be absent.
        if is_listed || Disk::open(store, Access::Read).is_ok_and(|it| signatures::holds_store(&it))
        {
            let _loop = host::attach_origin(&mut request)?;
            return request.run();
        }
        self.prepare_origin(bytes, overwrite)?;
        let _loop = host::attach_origin(&mut request)?;
        prepare_store(&request.origin, store, overwrite)?;
        let default = (bytes / 2).next_multiple_of(1 << 20).max(MIN_STORE_BYTES);
        let format = Format {
            origin: request.origin.clone(),
            paths: request.paths.clone(),
            size: self
                .store_bytes
                .or(number_of(store).is_none().then_some(default)),
            allow_unencrypted: false,
            chunk_size: ChunkSize::from_bytes(BLOCK_SIZE as u64)?,
            // A backup is worth more than a write to the replica.
            when_full: Policy::Refuse,
            force: false,
            features: Features::newest(),
        };
        format.run()?;
        request.run()?;
        let volume = Volume::open(name)?;
        Origin::claim(&volume)?.give_up(Id::default()).map(drop)
    }

    /// Checks that the origin may be overwritten, and makes or enlarges its file.
    fn prepare_origin(&self, bytes: u64, overwrite: bool) -> Result<()> {
        let path = &self.origin;
        if path.symlink_metadata().is_err() {
            let folder = path.parent().unwrap_or(path);
            ensure!(!path.starts_with("/dev"), "there is no such device");
            file::require_private_place(folder).with_context(|| folder.display().to_string())?;
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(path)?;
            File::open(folder)?.sync_all()?;
        }
        let disk = Disk::open(path, Access::WriteExclusive)?;
        let is_file = disk.identity().number().is_none();
        let (has, needs) = (size::human(disk.bytes()), size::human(bytes));
        ensure!(
            is_file || disk.bytes() >= bytes,
            "it has {has}, and the source has {needs}; use a larger device"
        );
        if !overwrite {
            if let Some(what) = content_of(&disk)? {
                bail!("it holds {what}; add --overwrite-origin to destroy that");
            }
            ensure!(is_file || is_blank(&disk)?, "it holds {UNKNOWN_DATA}");
        }
        if disk.bytes() < bytes {
            disk.file().set_len(bytes)?;
            disk.file().sync_all()?;
        }
        Ok(())
    }
}

/// Refuses in its own words what `format` would, since the options that overrule that are not here.
fn prepare_store(origin: &Path, store: &Path, overwrite: bool) -> Result<()> {
    let shown = store.display();
    if store.starts_with(STORES) {
        std::fs::create_dir_all(STORES)?;
    }
    if store.exists() {
        let disk = Disk::open(store, Access::Read)?;
        if let Some(what) = content_of(&disk)? {
            bail!("{shown} holds {what}; name another place with --store");
        }
        ensure!(
            overwrite || number_of(store).is_none() || is_blank(&disk)?,
            "{shown} holds {UNKNOWN_DATA}"
        );
    }
    if number_of(store).is_none() {
        let devices = Filesystem::under(store.parent().unwrap_or(store))?.devices;
        ensure!(
            !file::would_expose(&Disk::open(origin, Access::Read)?, &devices),
            "it is encrypted, but {shown} would not be; name another place with --store"
        );
    }
    Ok(())
}

/// A replica's origin has no signature, so only reading all of a device tells that it is unused.
fn is_blank(device: &Disk) -> Result<bool> {
    is_zeros(device, 0..device.bytes())
}

/// A signature, or any data of a file, in words that follow "holds".
fn content_of(disk: &Disk) -> Result<Option<String>> {
    if disk.bytes() == 0 {
        return Ok(None);
    }
    let has_data = disk.identity().number().is_none() && file::has_data(disk.file())?;
    let found = signatures::find(disk)?.into_iter().map(|it| it.what).next();
    Ok(found.or(has_data.then(|| "data".into())))
}

/// Has each boot open the volume, and each shutdown close it.
fn list(name: &VolumeName, line: &str) -> Result<()> {
    if Tab::installed()?.has(name.as_str()) {
        return Ok(());
    }
    let _lock = Lock::wait(protect::LOCK);
    tab::add(line)?;
    let announce = || {
        if mapper::udev_is_in_charge() {
            host::refresh_udev()?;
        }
        if Path::new("/run/systemd/system").is_dir() {
            tool::output("systemctl", ["daemon-reload"])?;
            tool::output(
                "systemctl",
                ["start", &host::units::service_name(name.as_str())],
            )?;
            // What a replica receives gets its checksums from a scrub.
            let timer = format!("vpsnap-scrub@{name}.timer");
            tool::output("systemctl", ["enable", "--now", &timer])?;
        }
        anyhow::Ok(())
    };
    // The next boot does that too.
    announce().unwrap_or_else(|error| warn!("{error:#}"));
    Ok(())
}
