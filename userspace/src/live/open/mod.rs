// SPDX-License-Identifier: GPL-2.0

//! Opening a volume.

mod refusal;

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use vpsnap_engine::{
    engine::{
        format::{Features, Policy, Superblock},
        ChunkSize, State, BLOCK_SIZE,
    },
    protocol::{DeviceNumber, Table, TableOptions},
};

use super::{devices_lock, guard, name_lock, Volume};
use crate::{
    block::{self, Access, Disk, Identity},
    mapper::{self, Dm, Lock, Mapping, NewDevice, TableRefused},
    store::{self, file::FileLost, inspect, loss, Disks, Format, StorePaths},
    text::{count, size, CommandLine, VolumeName},
};

/// A request to open a volume.
#[derive(Clone)]
pub struct Open {
    pub volume: VolumeName,
    pub origin: PathBuf,
    pub paths: StorePaths,
    pub options: TableOptions,
}

impl Open {
    pub fn run(&self) -> Result<()> {
        mapper::require_root()?;
        block_device(&self.origin)?;
        let mut attached = Self {
            paths: self.attach()?,
            ..self.clone()
        };
        attached.options.no_discard_passdown |= attached.paths.has_loop();
        attached.open_devices()
    }

    /// Gives each file its device. `--origin-changed` accepts the loss of a file on the origin too.
    fn attach(&self) -> Result<StorePaths> {
        let is_changed = self.options.origin_changed;
        let attach = || self.paths.attached_after(&self.origin, is_changed);
        let error = match attach() {
            Ok(paths) => return paths.prepare(self.options.take_over).map(|()| paths),
            Err(error) => error,
        };
        let lost = error.downcast_ref::<FileLost>().filter(|_| is_changed);
        let size = Some(lost.and_then(|it| it.blank_bytes).ok_or(error)?);
        let format = Format {
            origin: self.origin.clone(),
            paths: self.paths.clone(),
            size,
            allow_unencrypted: false,
            chunk_size: ChunkSize::from_bytes(BLOCK_SIZE as u64)?,
            when_full: Policy::Evict,
            features: Features::newest(),
            force: false,
        };
        warn!(
            "every snapshot is lost, since {} no longer held its store; it has been made anew, \
             with the default settings",
            format.run()?.store.display()
        );
        attach()
    }

    fn open_devices(&self) -> Result<()> {
        let table = self.table()?;
        let origin = Disk::open(&self.origin, Access::Read)?;
        let store = self.paths.open(Access::Read)?;
        if self.paths.file_on_origin()?.is_none() {
            store::require_store_apart(&origin, &store)?;
        } else if let Some(other) = self.paths.volume()? {
            bail!(self.already_open(other.name.as_str()));
        }
        let superblock = refusal::checked_superblock(self, &origin, &store)?;
        for disk in [&origin].into_iter().chain(store.each()) {
            block::require_writable(disk.path())?;
        }

        let dm = Dm::with_module()?;
        let _name_lock = Lock::wait(&name_lock(&self.volume));
        let _devices_lock = Lock::wait(&devices_lock(table.metadata));
        let uuid = mapper::uuid(superblock.store, None);
        let is_closed = self.make_way(&dm, &superblock, &table)?;
        if is_closed && self.paths.is_unverified() {
            ensure!(
                !loss::informed(store.metadata.superblock()?)?.has_given_up_snapshots(),
                "{} was closed only just now; try again",
                self.paths.store.display()
            );
        }
        if is_closed && loss::recorded(superblock.store)?.is_some() {
            let disks = self.paths.open(Access::WriteExclusive)?;
            inspect::settle_loss(&disks, self.options.take_over)?;
        }
        let has_given_up = is_closed && store.metadata.superblock()?.has_given_up_snapshots();
        let device = NewDevice {
            name: self.volume.as_str(),
            uuid: &uuid,
            sectors: origin.info().sectors,
            table,
            read_only: false,
        };
        match dm.create(&device) {
            Ok(_) => {
                // A guard does an open volume no harm, and `close` tries again.
                let _ = guard::lift(&dm, table.origin);
                self.report(has_given_up)
            }
            Err(error) if error.is::<TableRefused>() => {
                let disks = Disks {
                    origin: Some(origin),
                    ..store
                };
                let cause = refusal::find_cause(self, disks, &superblock);
                Err(cause.unwrap_or(error.context(self.volume.clone())))
            }
            Err(error) => Err(error.context(self.volume.clone())),
        }
    }

    /// This command, as it is typed.
    pub(super) fn command_line(&self) -> CommandLine {
        let options = self.options;
        let mut command = CommandLine::new("vpsnap open")
            .word(self.volume.as_str())
            .option("--origin", &*self.origin)
            .option("--store", &*self.paths.store)
            .option("--data", self.paths.data.as_deref());
        if let Some(bytes) = options.cache_sectors.map(size::bytes) {
            command = command.word("--cache-size").word(bytes.to_string());
        }
        command
            .flag("--no-discard-passdown", options.no_discard_passdown)
            .flag("--take-over", options.take_over)
            .flag("--origin-enlarged", options.origin_enlarged)
            .flag("--origin-changed", options.origin_changed)
    }

    fn table(&self) -> Result<Table<DeviceNumber>> {
        Ok(Table {
            origin: block_device(&self.origin)?,
            metadata: block_device(self.paths.store_device())?,
            data: block_device(
                self.paths
                    .data_device()
                    .unwrap_or(self.paths.store_device()),
            )?,
            tag: None,
            options: self.options,
        })
    }

    /// Clears what a killed command left, and checks that the name and the disks are free. False
    /// if the store is open already, for snapshots alone.
    fn make_way(
        &self,
        dm: &Dm,
        superblock: &Superblock,
        table: &Table<DeviceNumber>,
    ) -> Result<bool> {
        let volume = &self.volume;
        let has_name = |mapping: &Mapping| mapping.volume_name() == *volume;
        let has_id = |mapping: &Mapping| mapping.store_id() == Some(superblock.store);
        let mut serves_snapshots = false;
        for other in dm.all()? {
            let on_store = other
                .table()
                .filter(|other| other.metadata == table.metadata);
            let name = &other.volume_name().to_string();
            if other.is_leftover() && (has_name(&other) || has_id(&other)) {
                dm.remove(&other)?;
            } else if on_store.is_some_and(|table| table.tag.is_none()) {
                bail!(self.already_open(name));
            } else if on_store.is_some() {
                serves_snapshots = true;
            } else if has_id(&other) {
                bail!(refusal::same_id(self, superblock, name));
            } else if has_name(&other) {
                bail!("/dev/mapper/{volume} exists already; choose another name");
            }
        }
        // dm lets its devices share a disk, so it would miss one that writes to the origin.
        if !serves_snapshots {
            Disk::open(&self.origin, Access::ReadExclusive)?;
            self.paths.open(Access::ReadExclusive)?;
        }
        Ok(!serves_snapshots)
    }

    fn already_open(&self, name: &str) -> String {
        let store = self.paths.store.display();
        format!("{store} is already open, as {name}; use that, or run `vpsnap close {name}`")
    }

    /// Tells of trouble that the store was opened in spite of.
    fn report(&self, has_given_up: bool) -> Result<()> {
        let volume = Volume::open(&self.volume)?;
        volume.watch_landmarks();
        let status = volume.status()?;
        if status.state == State::Failed {
            let cause = status
                .error
                .map_or(String::new(), |error| format!(": {error}"));
            warn!("{volume} is open, but takes no changes{cause}");
        }
        if status.lost > 0 {
            let lost = count(status.lost.into(), "lost snapshot");
            let cause = match has_given_up {
                true => format!(", since {}", loss::CAUSE),
                false => String::new(),
            };
            warn!("{volume} has {lost}{cause}; see `vpsnap list {volume}`");
        }
        Ok(())
    }
}

fn block_device(path: &Path) -> Result<DeviceNumber> {
    Identity::of(path)?.number().with_context(|| {
        let attach = CommandLine::new("losetup --find --show").path(path);
        format!(
            "{} is a file, not a block device; attach it with {attach}",
            path.display()
        )
    })
}
