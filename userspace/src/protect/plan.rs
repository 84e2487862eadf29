// SPDX-License-Identifier: GPL-2.0

//! Deciding how to protect a filesystem, or why not. Nothing here changes anything.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use itertools::Itertools;
use vpsnap_engine::protocol::DeviceNumber;

use super::{boot, space};
use crate::{
    block::{
        attribute, loops, number_of, path_of, require_writable, tool, Access, Disk, Filesystem,
        Identity,
    },
    host::{self, fstab, DeviceName, Mark, Mount, Protection, Tab},
    mapper::{self, Dm, Stack},
    root::layout,
    text::{CommandLine, VolumeName},
};

/// What must be mounted before vpsnaptab is read, or is read by the boot loader.
const EARLY: [&str; 4] = ["/usr", "/etc", "/boot", "/boot/efi"];
const NETWORK: [&str; 9] = [
    "nfs",
    "nfs4",
    "cifs",
    "smb3",
    "ceph",
    "9p",
    "virtiofs",
    "fuse.sshfs",
    "fuse.glusterfs",
];
const MAX_NAME: usize = 63;

/// A request to protect the filesystem that holds `path`.
pub struct Protect {
    pub path: PathBuf,
    pub name: Option<VolumeName>,
    pub store: Option<PathBuf>,
    pub size: Option<u64>,
    pub allow_unencrypted: bool,
    /// A boot without the module is to keep the snapshots, and leave the filesystem unmounted.
    pub require_module: bool,
    pub dry_run: bool,
}

impl Protect {
    pub(super) fn plan(&self) -> Result<Protection> {
        let (mount, device) = filesystem_at(&self.path)?;
        let path = path_of(device);
        require_writable(&path)?;
        let name = (self.name.clone()).map_or_else(|| name_for(&mount.target), Ok)?;
        require_unlisted(&name, device)?;
        require_no_store(&mount, device)?;
        let choice = space::choose(self, &Disk::open(&path, Access::Read)?, &mount)?;

        let uuid = fstab::mark_of(&path, Mark::Uuid);
        let is_unique = host::find(&uuid).ok().flatten().and_then(number_of) == Some(device);
        let uuid = is_unique.then(|| uuid.to_string());
        // A unit is ordered after the dm device that it names, and a disk may change its name.
        let origin = uuid
            .clone()
            .filter(|_| attribute(device, "dm/name").is_none());
        let mut record = Protection {
            volume: name.to_string(),
            origin: origin.unwrap_or(path.display().to_string()),
            store: choice.store,
            options: Vec::from_iter((!self.require_module).then(|| "fallback".into())),
            space: choice.space,
            store_bytes: choice.bytes,
            store_id: None,
            is_formatted: false,
            mount,
            host: Protection::this_host(),
            uuid,
            fstab: Vec::new(),
            with_systemd: false,
            with_timers: false,
            left_out: Vec::new(),
            finished: false,
            root: None,
        };
        if record.mount.target == Path::new("/") {
            boot::plan_units(&mut record);
            record.root = Some(layout::plan(&record, device)?);
        } else {
            boot::plan(&mut record, &path)?;
        }
        Ok(record)
    }
}

fn filesystem_at(path: &Path) -> Result<(Mount, DeviceNumber)> {
    let shown = path.display();
    let place = fs::canonicalize(path).with_context(|| shown.to_string())?;
    ensure!(
        number_of(&place).is_none(),
        "{shown} is a device; mount its filesystem, and give the mount point"
    );
    let mount = Mount::holding(&place).with_context(|| format!("{shown} is on no filesystem"))?;
    // The root filesystem may show in other places too.
    let root = Mount::holding(Path::new("/")).filter(|it| it.device().is_some());
    let root = root.filter(|it| it.device() == mount.device());
    let (is_root, mount) = (root.is_some(), root.unwrap_or(mount));
    let (target, kind) = (mount.target.display(), mount.fstype.as_str());
    ensure!(
        !NETWORK.contains(&kind),
        "{target} is a network mount ({kind}); protect it on the machine that has its disk"
    );
    let device = mount.device().with_context(|| {
        format!("{target} ({kind}) is not on a block device; move its data to a disk's filesystem")
    })?;
    let is_early = |it: &Mount| EARLY.iter().any(|early| it.target == Path::new(early));
    let mut mounts = Mount::all().into_iter();
    if let Some(early) = mounts.find(|it| !is_root && it.device() == Some(device) && is_early(it)) {
        bail!(
            "{shown} is on the filesystem of {}, which a boot needs before volumes are opened, so \
             it cannot be protected",
            early.target.display()
        );
    }
    let program = std::env::current_exe()?;
    ensure!(
        is_root || Mount::holding(&program).and_then(|it| it.device()) != Some(device),
        "{target} holds {}, which a boot needs to open it; install vpsnap under /usr",
        program.display()
    );
    ensure!(
        !has_several_devices(&mount, device)?,
        "the filesystem of {target} is on several devices, and a snapshot of one would be \
         useless; move it to a single device, such as a logical volume or an md array"
    );
    Ok((mount, device))
}

fn has_several_devices(mount: &Mount, device: DeviceNumber) -> Result<bool> {
    let devices = Filesystem::under(&mount.target)?.devices;
    let members = devices.iter().filter(|it| it.major != 0 && **it != device);
    let is_external = |option: &str| option.starts_with("logdev=") || option.starts_with("rtdev=");
    let path = path_of(device).display().to_string();
    let tags = tool::run(
        "blkid",
        [
            "--probe",
            "--output=value",
            "--match-tag=EXT_JOURNAL",
            &path,
        ],
    )?;
    Ok(members.count() > 0
        || mount.options.split(',').any(is_external)
        || tags.is_some_and(|it| !it.stdout.is_empty()))
}

/// `/srv/www` becomes `srv-www`.
fn name_for(target: &Path) -> Result<VolumeName> {
    if target == Path::new("/") {
        return "root".parse();
    }
    let name = target
        .iter()
        .skip(1)
        .map(|it| it.to_string_lossy())
        .join("-");
    let is_odd = |c: char| !(c.is_ascii_alphanumeric() || "-._".contains(c));
    let name = name.replace(is_odd, "_");
    let name: String = name
        .trim_start_matches(['-', '.'])
        .chars()
        .take(MAX_NAME)
        .collect();
    name.parse().context("choose the volume's name with --name")
}

fn require_unlisted(name: &VolumeName, device: DeviceNumber) -> Result<()> {
    let tab = Tab::installed()?;
    let is_this = |it: &DeviceName| fstab::names(it, &path_of(device));
    if let Some(entry) = tab.entries.iter().find(|it| is_this(&it.origin)) {
        bail!(
            "this is the raw disk of {}, which vpsnaptab lists; unmount it and run {}, or remove \
             line {} there",
            entry.name,
            CommandLine::new("vpsnap start").word(entry.name.as_str()),
            entry.line
        );
    }
    let existing = Dm::if_loaded()?.map_or(Ok(None), |dm| dm.by_name(name.as_str()))?;
    ensure!(
        existing.is_none()
            && !mapper::path(name.as_str()).exists()
            && !tab.has(name.as_str())
            && Protection::of(name)?.is_none(),
        "the name {name} is taken; choose another with --name"
    );
    Ok(())
}

/// A store's file must not lie on a volume, so its own volume would no longer open.
fn require_no_store(mount: &Mount, device: DeviceNumber) -> Result<()> {
    let mut stores = Vec::new();
    for entry in Tab::installed()?.entries {
        let files = [Some(entry.store), entry.data].into_iter().flatten();
        let files = files.filter(|it| it.is_file());
        stores.extend(files.map(|file| (entry.name.clone(), file)));
    }
    let root = Protection::of_root()?.filter(|it| it.store.is_file());
    stores.extend(root.map(|it| (it.name(), it.store)));
    for open in Dm::if_loaded()?.map_or(Ok(Vec::new()), |dm| dm.all())? {
        let devices = open
            .table()
            .into_iter()
            .flat_map(|it| [it.metadata, it.data]);
        stores.extend(
            devices
                .filter_map(loops::file_under)
                .map(|file| (open.volume_name(), file)),
        );
    }
    for (volume, file) in stores {
        ensure!(
            !Stack::of(Identity::of(&file)?, 0).rests_on(Identity::Device(device)),
            "{} holds the store of {volume}, {}, which its snapshots would freeze; close {volume} \
             and move that file to another filesystem first",
            mount.target.display(),
            file.display()
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_point_gives_a_name_that_fits_a_unit() {
        let name = |target: &str| name_for(Path::new(target)).map(|it| it.to_string());
        assert_eq!(name("/srv/www").unwrap(), "srv-www");
        assert_eq!(name("/.my disk/a+b").unwrap(), "my_disk-a_b");
        assert_eq!(name(&"/long".repeat(30)).unwrap().len(), MAX_NAME);
        assert_eq!(name("/").unwrap(), "root");
        assert!(name("/control").is_err());
    }
}
