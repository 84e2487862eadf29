// SPDX-License-Identifier: GPL-2.0

//! `vpsnap open`.

mod refusal;

use std::path::{Path, PathBuf};

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::{format::Superblock, Error, State, SECTOR_SIZE},
    protocol::{DeviceNumber, Table, TableOptions, CACHE_SECTORS},
};

use crate::{
    address::VolumeName,
    disk::{self, Access, Disk, Identity},
    dm::{self, Dm, Mapping, NewDevice, TableRefused},
    inspect,
    lock::Lock,
    offline::{loss, Disks},
    output,
    shell::CommandLine,
    size, stack, system,
    volume::{devices_lock, guard, name_lock, Volume},
};

#[derive(Clone, clap::Args)]
pub struct Open {
    /// The name for the volume
    #[arg(value_name = "VOL")]
    pub volume: VolumeName,
    /// The device that the store was formatted for
    #[arg(long, value_name = "DEV")]
    pub origin: PathBuf,
    /// The device that holds the store
    #[arg(long)]
    pub store: PathBuf,
    /// The data device, if the store was formatted with one
    #[arg(long, value_name = "DEV")]
    pub data: Option<PathBuf>,
    /// Kernel memory for cached metadata, from 4M to 16G [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    pub cache_size: Option<u64>,
    /// Do not discard freed store space
    #[arg(long)]
    pub no_discard_passdown: bool,
    /// Open a store that another host has marked as open; that host must be down
    #[arg(long)]
    pub take_over: bool,
    /// Accept an origin that was enlarged while closed, and take up its new size
    #[arg(long)]
    pub origin_enlarged: bool,
    /// Accept an origin that was written while closed; every snapshot is then lost
    #[arg(long)]
    pub origin_changed: bool,
}

/// Reads a cache size as bytes.
pub fn parse_cache_size(text: &str) -> Result<u64> {
    let bytes = size::parse(text)?;
    if !CACHE_SECTORS.contains(&(bytes / SECTOR_SIZE)) {
        bail!(Error::BadCacheSize);
    }
    Ok(bytes)
}

impl Open {
    pub fn run(self) -> Result<()> {
        dm::require_root()?;
        let table = self.table()?;
        let origin = Disk::open(&self.origin, Access::Read)?;
        let store = Disks::open(None, &self.store, self.data.as_deref(), Access::Read)?;
        stack::require_store_apart(&origin, &store)?;
        let superblock = refusal::checked_superblock(&self, &origin, &store)?;
        for path in [&self.origin, &self.store].into_iter().chain(&self.data) {
            disk::require_writable(path)?;
        }

        let dm = Dm::with_module()?;
        let _name_lock = Lock::wait(&name_lock(&self.volume));
        let _devices_lock = Lock::wait(&devices_lock(table.metadata));
        let uuid = dm::uuid(superblock.store, None);
        let is_closed = self.make_way(&dm, &superblock, &table)?;
        if is_closed && loss::recorded(superblock.store)?.is_some() {
            inspect::settle_loss(&self.store, self.data.as_deref(), self.take_over)?;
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
                let cause = refusal::find_cause(&self, disks, &superblock);
                Err(cause.unwrap_or(error.context(self.volume)))
            }
            Err(error) => Err(error.context(self.volume)),
        }
    }

    /// This command, as it is typed.
    fn command_line(&self) -> CommandLine {
        let mut command = CommandLine::new("vpsnap open")
            .word(self.volume.as_str())
            .option("--origin", &*self.origin)
            .option("--store", &*self.store)
            .option("--data", self.data.as_deref());
        if let Some(bytes) = self.cache_size {
            command = command.word("--cache-size").word(bytes.to_string());
        }
        command
            .flag("--no-discard-passdown", self.no_discard_passdown)
            .flag("--take-over", self.take_over)
            .flag("--origin-enlarged", self.origin_enlarged)
            .flag("--origin-changed", self.origin_changed)
    }

    fn table(&self) -> Result<Table<DeviceNumber>> {
        Ok(Table {
            origin: block_device(&self.origin)?,
            metadata: block_device(&self.store)?,
            data: block_device(self.data.as_ref().unwrap_or(&self.store))?,
            tag: None,
            options: TableOptions {
                cache_sectors: self.cache_size.map(|bytes| bytes / SECTOR_SIZE),
                no_discard_passdown: self.no_discard_passdown,
                take_over: self.take_over,
                origin_enlarged: self.origin_enlarged,
                origin_changed: self.origin_changed,
            },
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
        let (volume, store) = (&self.volume, self.store.display());
        let has_name = |mapping: &Mapping| mapping.name == volume.as_str();
        let has_id = |mapping: &Mapping| mapping.store_id() == Some(superblock.store);
        let mut serves_snapshots = false;
        for other in dm.all()? {
            let on_store = other
                .table()
                .filter(|other| other.metadata == table.metadata);
            let name = &other.name;
            if other.is_leftover() && (has_name(&other) || has_id(&other)) {
                dm.remove(&other)?;
            } else if on_store.is_some_and(|table| table.tag.is_none()) {
                bail!("{store} is already open, as {name}; use that, or run `vpsnap close {name}`");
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
            Disks::open(
                Some(&self.origin),
                &self.store,
                self.data.as_deref(),
                Access::ReadExclusive,
            )?;
        }
        Ok(!serves_snapshots)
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
            output::note(format_args!(
                "{volume} is open, but takes no changes{cause}"
            ));
        }
        if status.lost > 0 {
            let lost = output::count(status.lost.into(), "lost snapshot");
            let cause = match has_given_up {
                true => format!(", since {}", loss::CAUSE),
                false => String::new(),
            };
            output::note(format_args!(
                "{volume} has {lost}{cause}; see `vpsnap list {volume}`"
            ));
        }
        if let Some(hazard) = system::boot_hazard(&self.volume, &self.origin) {
            output::note(hazard);
        }
        output::hint(format_args!(
            "{} is ready",
            dm::path(volume.name.as_str()).display()
        ));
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
