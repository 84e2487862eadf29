// SPDX-License-Identifier: GPL-2.0

//! Where a store goes and how large it is; making it, and giving its space back.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use rustix::fs::{statvfs, StatVfsMountFlags};
use vpsnap_engine::{
    engine::{
        format::{Features, Policy, Superblock, SUPERBLOCK_AT},
        ChunkSize,
    },
    protocol::{DeviceNumber, Text},
};

use super::{
    lvm::{self, LogicalVolume},
    steps::Steps,
    Protect,
};
use crate::{
    block::{attribute, number_of, path_of, Access, Disk},
    host::{Mount, Protection, Space},
    store::{
        self, file,
        inspect::{self, Writable},
        signatures, Format, StorePaths,
    },
    text::{size, CommandLine, Usage},
};

const MIB: u64 = 1 << 20;
const LEAST_BYTES: u64 = 16 * MIB;
/// By default a store has a fifth of the origin's size, and at least this.
const LEAST_DEFAULT_BYTES: u64 = 64 * MIB;
const FILE_NAME: &str = ".vpsnap-store";
const ELSEWHERE: &str = "name a spare device, or a file on another filesystem, with --store";

pub struct Choice {
    pub space: Space,
    pub store: PathBuf,
    pub bytes: u64,
}

/// Changes nothing.
pub fn choose(request: &Protect, origin: &Disk, mount: &Mount) -> Result<Choice> {
    let device = number_of(origin.path()).context("the origin has gone")?;
    let usual = (origin.bytes() / 5).max(LEAST_DEFAULT_BYTES);
    if let Some(bytes) = request.size.filter(|&bytes| bytes < LEAST_BYTES) {
        let [bytes, least] = [bytes, LEAST_BYTES].map(size::human);
        bail!("{bytes} is too small for a store; give --size {least} or more");
    }
    let Some(named) = &request.store else {
        let own_file = || in_file(&mount.target.join(FILE_NAME), request.size, usual, device);
        return in_group(request.size, usual, device)?.map_or_else(own_file, Ok);
    };
    let (choice, beneath) = match number_of(named) {
        Some(_) if request.size.is_some() => bail!(Usage(
            "a store takes all of its device; leave out --size".into()
        )),
        Some(number) => (on_device(named, number, origin)?, Some(number)),
        None => {
            let choice = in_file(named, request.size, usual, device)?;
            let host = Mount::holding(&choice.store).and_then(|it| it.device());
            let is_own = file::within_origin(&choice.store).is_some();
            (choice, if is_own { Some(device) } else { host })
        }
    };
    if file::is_encrypted(device) && !beneath.is_some_and(file::is_encrypted) {
        ensure!(
            request.allow_unencrypted,
            "{origin} is encrypted and {} is not, so the store would show its data; name encrypted \
             space, leave out --store, or add --allow-unencrypted",
            named.display()
        );
    }
    Ok(choice)
}

fn in_group(asked: Option<u64>, usual: u64, origin: DeviceNumber) -> Result<Option<Choice>> {
    let Some(volume) = LogicalVolume::of(origin)? else {
        return Ok(None);
    };
    let bytes = asked.unwrap_or(usual.min(volume.free_bytes).max(usual / 2));
    let bytes = (bytes.div_ceil(volume.extent_bytes)).saturating_mul(volume.extent_bytes);
    if bytes > volume.free_bytes || (file::is_encrypted(origin) && !volume.group_is_encrypted()?) {
        return Ok(None);
    }
    let (group, name) = (volume.group, format!("{}_vpsnap", volume.name));
    ensure!(
        !lvm::exists(&group, &name)?,
        "the logical volume {group}/{name} exists already; rename it, or name a store with --store"
    );
    Ok(Some(Choice {
        store: lvm::path(&group, &name),
        space: Space::LogicalVolume { group, name },
        bytes,
    }))
}

fn in_file(path: &Path, asked: Option<u64>, usual: u64, origin: DeviceNumber) -> Result<Choice> {
    let shown = path.display();
    ensure!(
        fs::symlink_metadata(path).is_err(),
        "{shown} exists already; remove it, or name a new file with --store"
    );
    let path = std::path::absolute(path)?;
    let (folder, name) = (path.parent().zip(path.file_name())).context("name the store's file")?;
    let folder = fs::canonicalize(folder).with_context(|| folder.display().to_string())?;
    ensure!(
        !folder.starts_with("/dev"),
        "{shown}: there is no such device"
    );
    let path = folder.join(name);
    let host = Mount::holding(&folder);
    let store = match host.filter(|it| it.device() == Some(origin)) {
        Some(own) if !["ext4", "xfs"].contains(&own.fstype.as_str()) => bail!(
            "{} is {}, and only ext4 and XFS can hold their own store; {ELSEWHERE}",
            own.target.display(),
            own.fstype
        ),
        Some(own) => file::on_origin(&own.within(&path)?),
        None => file::require_private_place(&folder).map(|()| path)?,
    };
    let space = statvfs(&folder)?;
    ensure!(
        !space.f_flag.contains(StatVfsMountFlags::RDONLY),
        "{} is read-only; mount it for writing, or {ELSEWHERE}",
        folder.display()
    );
    let free = space.f_bavail.saturating_mul(space.f_frsize);
    let bytes = asked.unwrap_or(usual.min(free / 2).max(LEAST_BYTES)) / MIB * MIB;
    ensure!(
        bytes <= if asked.is_some() { free } else { free / 2 },
        "{} has too little free space, {}, for a store of {}; free some, give a smaller --size, \
         or {ELSEWHERE}",
        folder.display(),
        size::human(free),
        size::human(bytes)
    );
    Ok(Choice {
        space: Space::File,
        store,
        bytes,
    })
}

fn on_device(path: &Path, number: DeviceNumber, origin: &Disk) -> Result<Choice> {
    let paths = StorePaths::new(path, None);
    store::require_store_apart(origin, &paths.open(Access::Read)?)?;
    let disk = Disk::open(path, Access::ReadExclusive)?;
    if let Some(found) = signatures::find(&disk)?.first() {
        bail!(
            "{disk} holds {}; name another store, or destroy that first with {}",
            found.what,
            match signatures::holds_store(&disk) {
                true =>
                    CommandLine::new("dd if=/dev/zero bs=1M count=2").word(format!("of={disk}")),
                false => CommandLine::new("wipefs --all").path(path),
            }
        );
    }
    ensure!(
        disk.bytes() >= LEAST_BYTES,
        "{disk} is too small for a store; use one of {} or more",
        size::human(LEAST_BYTES)
    );
    Ok(Choice {
        space: Space::Device,
        store: lasting_name(&std::path::absolute(path)?, number),
        bytes: disk.bytes(),
    })
}

/// A path that will lead to the same device at the next boot, if udev has one.
fn lasting_name(given: &Path, number: DeviceNumber) -> PathBuf {
    if attribute(number, "dm/name").is_some() {
        return path_of(number);
    }
    if given.starts_with("/dev/disk") {
        return given.into();
    }
    let link_in = |folder| {
        let links = fs::read_dir(Path::new("/dev/disk").join(folder)).ok()?;
        let links = links.flatten().map(|link| link.path());
        links.filter(|link| number_of(link) == Some(number)).min()
    };
    let mut links = ["by-partuuid", "by-id", "by-path"]
        .into_iter()
        .filter_map(link_in);
    links.next().unwrap_or(given.into())
}

/// Makes an empty store, in place of any that an earlier run made.
pub fn make(record: &mut Protection, origin: &Path, steps: &mut Steps) -> Result<()> {
    let (store, bytes) = (record.store.clone(), record.store_bytes);
    let (shown, size) = (store.display(), size::human(bytes));
    if let Space::LogicalVolume { group, name } = &record.space {
        let what = format!("make the logical volume {group}/{name} of {size}");
        steps.take(what, || lvm::create(group, name, bytes))?;
    }
    let what = match (&record.space, file::within_origin(&store)) {
        (Space::File, Some(inner)) => format!(
            "make a store of {size} in the file {}",
            record.mount.showing(inner).display()
        ),
        (Space::File, None) => format!("make a store of {size} in the file {shown}"),
        _ => format!("make a store of {size} on {shown}"),
    };
    steps.take(what, || {
        if record.space == Space::File {
            file::remove(origin, &store)?;
        }
        let format = Format {
            origin: origin.into(),
            paths: StorePaths::new(&store, None),
            size: (record.space == Space::File).then_some(bytes),
            // The choice of the place has seen to that.
            allow_unencrypted: true,
            chunk_size: ChunkSize::from_bytes(4096)?,
            when_full: Policy::Evict,
            features: Features::newest(),
            force: record.space != Space::Device || is_own(record),
        };
        format.run()?;
        if record.space == Space::Device {
            let id = Disk::open(&store, Access::Read)?.superblock()?.store;
            record.store_id = Some(Text(id).to_string());
        }
        record.is_formatted = true;
        record.save()
    })
}

/// Marks the snapshots lost, now that the raw disk has this mount. After a crash the store would
/// not notice, and otherwise it would refuse to open.
pub fn give_up(record: &Protection, origin: &Path, mount: &Mount, steps: &mut Steps) -> Result<()> {
    let mut mark = |store: &dyn Writable| {
        let Some(found) = (0..SUPERBLOCK_AT.len()).find_map(|it| store.superblock_copy(it)) else {
            return Ok(());
        };
        let may_match = found.open_on.is_none() && mount.is_read_only();
        if found.checkpoint.generation == 0 || found.has_given_up_snapshots() || may_match {
            return Ok(());
        }
        let what = "mark the snapshots lost, since the raw disk has been mounted";
        steps.take(what, || {
            inspect::give_up_snapshots(store, None, record.host_is_renamed())
        })
    };
    match file::within_origin(&record.store) {
        Some(inner) => file::beside_mount(origin, inner, mark),
        None => mark(&Disk::open(&record.store, Access::WriteExclusive)?),
    }
}

/// The named device holds the store that was made for this record, or one that was never used.
fn is_own(record: &Protection) -> bool {
    let is_own = |found: Superblock| {
        record.store_id == Some(Text(found.store).to_string()) || found.checkpoint.generation == 0
    };
    Disk::open(&record.store, Access::Read).is_ok_and(|disk| disk.superblock().is_ok_and(is_own))
}

/// Destroys the store of a closed volume.
pub fn give_back(record: &Protection, origin: &Path, steps: &mut Steps) -> Result<()> {
    let shown = record.store.display();
    match &record.space {
        Space::File => steps.take(format!("delete the store's file {shown}"), || {
            file::remove(origin, &record.store)
        }),
        Space::LogicalVolume { group, name } => {
            let what = format!("remove the logical volume {group}/{name}");
            steps.take(what, || lvm::remove(group, name))
        }
        Space::Device if is_own(record) => {
            steps.take(format!("erase the store on {shown}"), || {
                let disk = Disk::open(&record.store, Access::WriteExclusive)?;
                signatures::erase(&disk, &signatures::find(&disk)?)
            })
        }
        Space::Device => {
            warn!("{shown} does not hold this volume's store, and is left as it is");
            Ok(())
        }
    }
}
