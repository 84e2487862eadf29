// SPDX-License-Identifier: GPL-2.0

//! A dm device as the kernel describes it, and what its UUID says of who made it.

use anyhow::Result;
use devicemapper::{DevId, DeviceInfo, DmFlags, DmName, DmUuid};
use vpsnap_engine::{
    engine::{Id, Tag},
    protocol::{DeviceNumber, Table, TargetKind, Text, Value},
};

/// How the UUID of every device that this command makes begins.
pub const UUID_PREFIX: &str = "VPSNAP-";
const PRIVATE_MARK: &str = "-private-";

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

    pub(super) fn new(info: &DeviceInfo, segments: Vec<Segment>) -> Self {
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
    pub(super) fn id(&self) -> Result<DevId<'_>> {
        Ok(match self.uuid.as_str() {
            "" => DevId::Name(DmName::new(&self.name)?),
            uuid => DevId::Uuid(DmUuid::new(uuid)?),
        })
    }
}
