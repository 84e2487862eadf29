// SPDX-License-Identifier: GPL-2.0

//! A dm device as the kernel describes it, and what its UUID says of who made it.

use vpsnap_engine::{
    engine::{Id, Tag},
    protocol::{DeviceNumber, Table, TargetKind, Text, Value},
};

use super::{
    ioctl::{flag, Device, Reply},
    udev::Exposure,
};
use crate::{
    block::{
        attribute, AUXILIARY_PREFIX, BENEATH_PREFIX, BYPASS_PREFIX, GUARD_PREFIX, UUID_PREFIX,
    },
    text::VolumeName,
};

const PRIVATE_MARK: &str = "-private-";
/// Ends the UUID of a private device that is made to be mounted.
pub const MOUNT_MARK: &str = "-mount";
/// The targets whose tables only say where data lies.
pub(super) const PLAIN_TARGETS: [&str; 2] = ["linear", "striped"];

/// The name of the volume whose raw origin this is, if it lies beneath a pinned logical volume.
pub(super) fn pinned_over(device: DeviceNumber) -> Option<VolumeName> {
    let uuid = attribute(device, "dm/uuid")?;
    uuid.strip_prefix(BENEATH_PREFIX).map(VolumeName::of_device)
}

/// The UUID of a store's origin device, or of the device of one of its snapshots.
pub fn uuid(store: Id, tag: Option<Tag>) -> String {
    let volume = tag.map_or("origin".to_owned(), |tag| tag.0.to_string());
    format!("{UUID_PREFIX}{}-{volume}", Text(store))
}

/// The UUID of a device that only one process uses; `nonce` tells such devices apart.
pub fn private_uuid(store: Id, tag: Tag, nonce: u32) -> String {
    format!("{}{PRIVATE_MARK}{nonce:08x}", uuid(store, Some(tag)))
}

/// One line of a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segment {
    pub start: u64,
    pub sectors: u64,
    pub target: String,
    /// Empty for the targets of others, whose arguments may hold keys.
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
    /// Its live table; empty if it has none, or if [`Dm::all`](super::Dm::all) passed it over.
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

    /// It has a table, and that only says where data lies.
    pub fn is_plain(&self) -> bool {
        let is_plain = |it: &Segment| PLAIN_TARGETS.contains(&it.target.as_str());
        !self.segments.is_empty() && self.segments.iter().all(is_plain)
    }

    /// The name of its volume, if it is a logical volume that was taken over in use.
    pub fn pinned_as(&self) -> Option<VolumeName> {
        pinned_over(self.table().filter(|it| it.tag.is_none())?.origin)
    }

    /// The name of the volume that it is the origin of.
    pub fn volume_name(&self) -> VolumeName {
        self.pinned_as()
            .unwrap_or(VolumeName::of_device(&self.name))
    }

    /// It stands in for a volume that could not be opened.
    pub fn is_bypass(&self) -> bool {
        self.uuid.starts_with(BYPASS_PREFIX)
    }

    /// The id of its store, if this command made it.
    pub fn store_id(&self) -> Option<Id> {
        Id::parse(self.uuid.strip_prefix(UUID_PREFIX)?.split('-').next()?)
    }

    /// A command made it for its own use.
    pub fn is_private(&self) -> bool {
        self.store_id().is_some() && self.uuid.contains(PRIVATE_MARK)
    }

    /// It is private, and a filesystem is or is about to be mounted from it.
    pub(crate) fn is_for_mount(&self) -> bool {
        self.is_private() && self.uuid.ends_with(MOUNT_MARK)
    }

    /// It is of no use to anyone: unless its maker is still at work, that command was killed.
    pub fn is_leftover(&self) -> bool {
        let abandoned = self.is_private() && self.open_count == 0;
        abandoned || ((self.store_id().is_some() || self.is_bypass()) && self.segments.is_empty())
    }

    /// It has no name in `/dev/mapper`.
    pub(super) fn is_hidden(&self) -> bool {
        self.is_private()
            || [GUARD_PREFIX, BENEATH_PREFIX, AUXILIARY_PREFIX]
                .iter()
                .any(|it| self.uuid.starts_with(it))
    }

    /// A snapshot carries its origin's labels and UUIDs, so udev must not link or scan it.
    pub(super) fn exposure(&self) -> Exposure {
        match self.table() {
            _ if self.is_hidden() => Exposure::Hidden,
            Some(table) if table.tag.is_none() => Exposure::Full,
            None if self.is_plain() => Exposure::Full,
            _ => Exposure::NameOnly,
        }
    }

    pub(super) fn new(reply: &Reply, segments: Vec<Segment>) -> Self {
        Self {
            name: reply.name(),
            uuid: reply.uuid(),
            number: reply.number(),
            open_count: reply.open_count(),
            read_only: reply.has(flag::READ_ONLY),
            segments,
        }
    }

    /// The UUID comes first, since it stays with the device through a rename.
    pub(super) fn id(&self) -> Device<'_> {
        match self.uuid.as_str() {
            "" => Device::Name(&self.name),
            uuid => Device::Uuid(uuid),
        }
    }
}
