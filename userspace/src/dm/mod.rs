// SPDX-License-Identifier: GPL-2.0

//! Device-mapper: making, finding and removing devices, with udev or without.
//!
//! Nothing here suspends a device, so a killed command cannot leave one suspended.

mod module;
mod nodes;

use std::{path::PathBuf, thread, time::Duration};

use anyhow::{anyhow, bail, Context, Error, Result};
use devicemapper::{
    errors, DevId, DeviceInfo, DmError, DmFlags, DmName, DmOptions, DmUdevFlags, DmUuid, DM,
};
use rustix::io::Errno;
use vpsnap_engine::{
    engine::{Id, Tag},
    protocol::{DeviceNumber, Table, TargetKind, Text, Value},
};

/// How the UUID of every device that this command makes begins.
pub const UUID_PREFIX: &str = "VPSNAP-";
const PRIVATE_MARK: &str = "-private-";
const NOT_ROOT: &str = "device-mapper is only for root; run this as root, as with sudo";

/// The UUID of a store's origin device, or of the device of one of its snapshots.
pub fn uuid(store: Id, tag: Option<Tag>) -> String {
    let volume = tag.map_or("origin".to_owned(), |tag| tag.0.to_string());
    format!("{UUID_PREFIX}{}-{volume}", Text(store))
}

/// The UUID of a device that only one process uses; `nonce` tells such devices apart.
pub fn private_uuid(store: Id, tag: Tag, nonce: u32) -> String {
    format!("{}{PRIVATE_MARK}{nonce:08x}", uuid(store, Some(tag)))
}

/// The path of the device with this name.
pub fn path(name: &str) -> PathBuf {
    PathBuf::from(nodes::DIRECTORY).join(name)
}

/// One line of a table.
#[derive(Clone, Debug)]
pub struct Segment {
    pub start: u64,
    pub sectors: u64,
    pub target: String,
    pub arguments: String,
}

/// A dm device of any sort.
#[derive(Clone, Debug)]
pub struct Mapping {
    pub name: String,
    /// Empty if it has none.
    pub uuid: String,
    pub number: DeviceNumber,
    pub open_count: u32,
    pub read_only: bool,
    /// Its live table; empty if it has none.
    pub segments: Vec<Segment>,
}

impl Mapping {
    /// Its table, if it is a vpsnap origin or snapshot.
    pub fn table(&self) -> Option<Table<DeviceNumber>> {
        let segment = self.segments.first()?;
        let kind = TargetKind::from_name(&segment.target)?;
        let table = Table::parse(kind, segment.arguments.split_ascii_whitespace()).ok()?;
        Some(Table {
            origin: Value::parse(table.origin)?,
            metadata: Value::parse(table.metadata)?,
            data: Value::parse(table.data)?,
            tag: table.tag,
            options: table.options,
        })
    }

    pub fn sectors(&self) -> u64 {
        self.segments.iter().map(|segment| segment.sectors).sum()
    }

    /// The id of its store, if this command made it.
    pub fn store_id(&self) -> Option<Id> {
        Id::parse(self.uuid.strip_prefix(UUID_PREFIX)?.split('-').next()?)
    }

    /// A command made it for its own use.
    pub fn is_private(&self) -> bool {
        self.store_id().is_some() && self.uuid.contains(PRIVATE_MARK)
    }

    /// It is of no use to anyone: unless its maker is still at work, that command was killed.
    pub fn is_leftover(&self) -> bool {
        let abandoned = self.is_private() && self.open_count == 0;
        abandoned || (self.store_id().is_some() && self.segments.is_empty())
    }

    fn new(info: &DeviceInfo, segments: Vec<Segment>) -> Self {
        Self {
            name: info.name().map(ToString::to_string).unwrap_or_default(),
            uuid: info.uuid().map(ToString::to_string).unwrap_or_default(),
            number: DeviceNumber {
                major: info.device().major,
                minor: info.device().minor,
            },
            open_count: info.open_count().try_into().unwrap_or(0),
            read_only: info.flags().contains(DmFlags::DM_READONLY),
            segments,
        }
    }

    /// The UUID comes first, since it stays with the device through a rename.
    fn id(&self) -> Result<DevId<'_>> {
        Ok(match self.uuid.as_str() {
            "" => DevId::Name(DmName::new(&self.name)?),
            uuid => DevId::Uuid(DmUuid::new(uuid)?),
        })
    }

    /// A snapshot carries its origin's labels and UUIDs, so udev must not link or scan it.
    fn udev_options(&self, kind: TargetKind) -> DmOptions {
        let hidden = DmOptions::private();
        match kind {
            TargetKind::Origin => DmOptions::default(),
            TargetKind::Snapshot if !self.is_private() => hidden,
            TargetKind::Snapshot => hidden
                .set_udev_flags(hidden.udev_flags() | DmUdevFlags::DM_UDEV_DISABLE_DM_RULES_FLAG),
        }
    }
}

/// A device to make.
pub struct NewDevice<'a> {
    pub name: &'a str,
    pub uuid: &'a str,
    pub sectors: u64,
    pub table: Table<DeviceNumber>,
    pub read_only: bool,
}

/// The kernel refused a table. Its reason is only in its log.
#[derive(Debug)]
pub struct TableRefused(pub Errno);

impl std::fmt::Display for TableRefused {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "the kernel refused the table: {}; `dmesg` says why",
            self.0
        )
    }
}

impl std::error::Error for TableRefused {}

/// The kernel's device-mapper.
pub struct Dm(DM);

impl Dm {
    /// Connects to device-mapper. None means that it is not loaded, and so has no devices.
    pub fn if_loaded() -> Result<Option<Self>> {
        require_root()?;
        if !nodes::ensure_control()? {
            return Ok(None);
        }
        Ok(Some(Self(DM::new().map_err(explain)?)))
    }

    /// Connects to device-mapper, loading the vpsnap module if need be.
    pub fn with_module() -> Result<Self> {
        if let Some(dm) = Self::if_loaded()? {
            let targets = dm.0.list_versions().map_err(explain)?;
            if targets
                .iter()
                .any(|target| target.0 == TargetKind::Origin.name())
            {
                return Ok(dm);
            }
        }
        module::load()?;
        Self::if_loaded()?.context("this kernel has no device-mapper")
    }

    /// The device with this name.
    pub fn by_name(&self, name: &str) -> Result<Option<Mapping>> {
        self.look_up(&DevId::Name(DmName::new(name)?))
    }

    /// The device with this UUID.
    pub fn by_uuid(&self, uuid: &str) -> Result<Option<Mapping>> {
        self.look_up(&DevId::Uuid(DmUuid::new(uuid)?))
    }

    /// Every device, by name.
    pub fn all(&self) -> Result<Vec<Mapping>> {
        let mut mappings = Vec::new();
        for (name, ..) in self.0.list_devices().map_err(explain)? {
            mappings.extend(self.look_up(&DevId::Name(&name))?);
        }
        mappings.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(mappings)
    }

    fn look_up(&self, id: &DevId<'_>) -> Result<Option<Mapping>> {
        let options = DmOptions::default().set_flags(DmFlags::DM_STATUS_TABLE);
        let (info, lines) = match self.0.table_status(id, options) {
            Err(error) if errno(&error) == Some(Errno::NXIO) => return Ok(None),
            outcome => outcome.map_err(explain)?,
        };
        let segments = lines
            .into_iter()
            .map(|(start, sectors, target, arguments)| Segment {
                start,
                sectors,
                target,
                arguments,
            });
        Ok(Some(Mapping::new(&info, segments.collect())))
    }

    /// Makes a device. Until the last step it is only a leftover.
    pub fn create(&self, new: &NewDevice<'_>) -> Result<Mapping> {
        let (name, uuid) = (DmName::new(new.name)?, DmUuid::new(new.uuid)?);
        let info = self.0.device_create(name, Some(uuid), DmOptions::default());
        let info = info.map_err(explain).context("cannot make its device")?;
        let mut mapping = Mapping::new(&info, Vec::new());
        mapping.read_only = new.read_only;
        // The node comes last but one, so that it neither lacks a device nor is lacking for long.
        let outcome = self
            .load(&mapping, new.sectors, &new.table)
            .and_then(|()| nodes::make(&mapping))
            .and_then(|()| self.resume(&mapping, new.table.kind()));
        if let Err(error) = outcome {
            // If this fails too, the next command clears the leftover.
            let _ = self.remove(&mapping);
            return Err(error);
        }
        self.by_uuid(new.uuid)?
            .context("its device was removed at once")
    }

    /// Gives a device a table. The kernel suspends and resumes it within one call.
    pub fn reload(
        &self,
        mapping: &Mapping,
        sectors: u64,
        table: &Table<DeviceNumber>,
    ) -> Result<()> {
        self.load(mapping, sectors, table)?;
        self.resume(mapping, table.kind())
    }

    fn load(&self, mapping: &Mapping, sectors: u64, table: &Table<DeviceNumber>) -> Result<()> {
        let id = mapping.id()?;
        let line = (
            0,
            sectors,
            table.kind().name().to_owned(),
            table.to_string(),
        );
        let mut mode = DmFlags::empty();
        mode.set(DmFlags::DM_READONLY, mapping.read_only);
        self.0
            .table_load(&id, &[line], DmOptions::default().set_flags(mode))
            .map_err(|error| {
                errno(&error).map_or_else(|| explain(error), |errno| TableRefused(errno).into())
            })?;
        Ok(())
    }

    fn resume(&self, mapping: &Mapping, kind: TargetKind) -> Result<()> {
        let options = mapping
            .udev_options(kind)
            .set_flags(DmFlags::DM_SKIP_LOCKFS);
        self.0
            .device_suspend(&mapping.id()?, options)
            .map_err(explain)
            .context("cannot start its device")?;
        Ok(())
    }

    /// Makes a device's node again, if a killed command left it without.
    pub fn restore_node(&self, mapping: &Mapping) -> Result<()> {
        nodes::make(mapping)
    }

    /// Fails, naming the user, unless nothing has the device open.
    pub fn require_unused(&self, mapping: &Mapping) -> Result<()> {
        let mut open_count = mapping.open_count;
        // udev opens a device for a moment after each change.
        for _ in 0..20 {
            if open_count == 0 || crate::disk::mount_point(mapping.number).is_some() {
                break;
            }
            thread::sleep(Duration::from_millis(50));
            open_count = self
                .look_up(&mapping.id()?)?
                .map_or(0, |now| now.open_count);
        }
        if open_count == 0 {
            return Ok(());
        }
        if mapping.is_private() {
            bail!(
                "another vpsnap command is using {}; wait for it to end",
                mapping.name
            );
        }
        bail!(
            "{} is {}",
            path(&mapping.name).display(),
            crate::disk::use_of(mapping.number)
        )
    }

    /// Removes a device that nothing has open.
    pub fn remove(&self, mapping: &Mapping) -> Result<()> {
        self.require_unused(mapping)?;
        // The node goes first: left behind, it would lead to the next device with its number.
        nodes::remove(mapping)?;
        match self.0.device_remove(&mapping.id()?, DmOptions::default()) {
            Err(error) if errno(&error) != Some(Errno::NXIO) => {
                nodes::make(mapping)?;
                Err(explain(error).context(format!("cannot remove {}", mapping.name)))
            }
            _ => Ok(()),
        }
    }

    /// Has the kernel remove a private device when it is last closed.
    pub fn remove_when_closed(&self, mapping: &Mapping) -> Result<()> {
        let options = DmOptions::default().set_flags(DmFlags::DM_DEFERRED_REMOVE);
        self.0
            .device_remove(&mapping.id()?, options)
            .map_err(explain)?;
        Ok(())
    }

    /// Renames a vpsnap device, in use or not.
    pub fn rename(&self, mapping: &Mapping, name: &str) -> Result<()> {
        nodes::remove(mapping)?;
        let (old, new) = (DmName::new(&mapping.name)?, DevId::Name(DmName::new(name)?));
        if let Err(error) = self.0.device_rename(old, &new) {
            nodes::make(mapping)?;
            return Err(explain(error).context(format!("cannot rename {old} to {name}")));
        }
        let renamed = Mapping {
            name: name.to_owned(),
            ..mapping.clone()
        };
        match renamed.table() {
            // The rename's event carries no flags for udev; a resume's does.
            Some(table) if nodes::udev_is_running() => {
                self.reload(&renamed, renamed.sectors(), &table)
            }
            _ => nodes::make(&renamed),
        }
    }

    /// Sends a message, and returns the reply, which may be empty.
    pub fn message(&self, mapping: &Mapping, text: &str) -> Result<String> {
        let (_, reply) = self
            .0
            .target_msg(&mapping.id()?, None, text)
            .map_err(explain)?;
        Ok(reply.unwrap_or_default().trim_end_matches('\0').to_owned())
    }

    /// Calls `look` now, then after each event on any dm device and at least every `period`,
    /// until it gives a value. No event is missed between a look and the wait.
    pub fn watch<T>(
        &self,
        period: Duration,
        mut look: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        use rustix::event::{poll, PollFd, PollFlags};
        loop {
            self.0.arm_poll().map_err(explain)?;
            if let Some(value) = look()? {
                return Ok(value);
            }
            let control = &mut [PollFd::new(self.0.file(), PollFlags::IN)];
            match poll(control, Some(&period.try_into()?)) {
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => bail!("cannot wait for device-mapper: {error}"),
            }
        }
    }
}

/// Fails with advice unless this process is root's.
pub fn require_root() -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        bail!(NOT_ROOT);
    }
    Ok(())
}

fn errno(error: &DmError) -> Option<Errno> {
    match error {
        DmError::Core(errors::Error::Ioctl(.., errno)) => {
            Some(Errno::from_raw_os_error(**errno as i32))
        }
        _ => None,
    }
}

/// The crate's own text for a failed call is a dump of its headers.
fn explain(error: DmError) -> Error {
    match errno(&error) {
        Some(Errno::ACCESS) => anyhow!(NOT_ROOT),
        Some(Errno::NXIO) => anyhow!("the device was removed meanwhile"),
        Some(errno) => errno.into(),
        None => anyhow!("device-mapper: {error}"),
    }
}
