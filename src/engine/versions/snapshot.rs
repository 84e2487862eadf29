// SPDX-License-Identifier: GPL-2.0

//! A snapshot's name and properties, and their record on disk.

use core::fmt;

use crate::engine::{
    format::{Reader, Writer},
    require, Error, Id, Label, Result, Tag,
};

/// Bytes in a snapshot's record.
pub const RECORD_SIZE: usize = 152;
const NAME_SIZE: usize = 64;
const NO_LEAF: u16 = u16::MAX;
const WRITTEN: u8 = 1;
const INCOMPLETE: u8 = 2;
const MADE_SHIFT: u8 = 2;
const SKIPS: u8 = 16;
const PARTIAL: u8 = 32;

/// A name that device-mapper and udev leave as it is, short enough for `VOL@SNAP` to fit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Name([u8; NAME_SIZE]);

impl Name {
    /// Checks a name.
    pub fn new(text: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+-.:=_".contains(&byte);
        require((1..NAME_SIZE).contains(&text.len()), Error::BadName)?;
        require(!text.starts_with(['-', '.']), Error::BadName)?;
        require(text.bytes().all(allowed), Error::BadName)?;
        let mut bytes = [0; NAME_SIZE];
        bytes[..text.len()].copy_from_slice(text.as_bytes());
        Ok(Self(bytes))
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        text_before_nul(&self.0)
    }
}

fn text_before_nul(bytes: &[u8]) -> &str {
    let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    core::str::from_utf8(text).unwrap_or_default()
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

/// What a snapshot is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The user's own.
    Snapshot,
    /// A stable view for a reader, deleted when it is last detached or the store is opened.
    View,
    /// Being received.
    Incoming,
    /// Stands in for the origin beyond the revert's cursor.
    Revert,
}

impl Kind {
    /// It counts against the limit on snapshots.
    pub(super) fn is_limited(self) -> bool {
        matches!(self, Self::Snapshot | Self::Incoming)
    }
}

/// How a snapshot came by the content that it had before any write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Made {
    /// It was taken of its source at the time of its creation.
    Taken,
    /// It was reset to its source since, so its time of creation says nothing of its content.
    Reset,
    /// From a stream. It has no source here.
    Received,
}

/// Whether eviction spares a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum HoldRule {
    /// Once it has been written to.
    Auto,
    Yes,
    No,
}

/// Why a snapshot was given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum LostReason {
    StoreFull,
    OriginChanged,
    Damaged,
}

/// What the store keeps about a snapshot; `docs/targets.md` explains the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Snapshot {
    pub tag: Tag,
    /// Its leaf in the version tree, or why it has none.
    pub leaf: core::result::Result<Label, LostReason>,
    pub kind: Kind,
    pub hold: HoldRule,
    pub made: Made,
    pub written: bool,
    pub incomplete: bool,
    /// It may have unneeded ranges.
    pub skips: bool,
    /// Some files of its filesystem were left out.
    pub partial: bool,
    pub priority: i16,
    pub serial: u64,
    /// The serial of its source; 0 for the origin.
    pub source: u64,
    pub created: u64,
    pub sectors: u64,
    pub progress: u64,
    pub id: Id,
    pub batch: Id,
    pub name: Option<Name>,
}

/// A snapshot, and what is known of it only while the store is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Listing {
    pub snapshot: Snapshot,
    pub active: bool,
    pub exclusive_chunks: u64,
}

impl Snapshot {
    /// Eviction spares it.
    pub fn is_held(&self) -> bool {
        match (self.kind, self.hold) {
            (Kind::Revert, _) | (_, HoldRule::Yes) => true,
            (Kind::Snapshot, HoldRule::Auto) => self.written,
            _ => false,
        }
    }

    /// Its record, which is kept under its tag.
    pub fn encode(&self) -> [u8; RECORD_SIZE] {
        let mut record = [0; RECORD_SIZE];
        Writer::new(&mut record)
            .u16(self.leaf.map_or(NO_LEAF, |label| label.0))
            .u8(self.leaf.err().map_or(0, |reason| reason as u8 + 1))
            .u8(self.kind as u8)
            .u8(self.hold as u8)
            .u8((u8::from(self.written) * WRITTEN)
                | (u8::from(self.incomplete) * INCOMPLETE)
                | (u8::from(self.skips) * SKIPS)
                | (u8::from(self.partial) * PARTIAL)
                | ((self.made as u8) << MADE_SHIFT))
            .u16(self.priority as u16)
            .u64(self.serial)
            .u64(self.source)
            .u64(self.created)
            .u64(self.sectors)
            .u64(self.progress)
            .bytes(&self.id.0)
            .bytes(&self.batch.0)
            .bytes(&self.name.map_or([0; NAME_SIZE], |name| name.0));
        record
    }

    /// Checks and decodes the record kept under `key`.
    pub fn decode(key: u64, record: &[u8; RECORD_SIZE]) -> Result<Self> {
        Self::parse(key, &mut Reader::new(record)).ok_or(Error::DamagedTable)
    }

    fn parse(key: u64, record: &mut Reader<'_>) -> Option<Self> {
        use {HoldRule::*, Kind::*, LostReason::*};
        let label = Label(record.u16()?);
        let lost = record.one_of(&[None, Some(StoreFull), Some(OriginChanged), Some(Damaged)])?;
        let kind = record.one_of(&[Snapshot, View, Incoming, Revert])?;
        let hold = record.one_of(&[Auto, Yes, No])?;
        let flags = record.u8()?;
        Some(Self {
            tag: Tag(key.try_into().ok()?),
            leaf: lost.map_or(Ok(label), Err),
            kind,
            hold,
            made: *[Made::Taken, Made::Reset, Made::Received]
                .get(usize::from((flags & !(SKIPS | PARTIAL)) >> MADE_SHIFT))?,
            written: flags & WRITTEN != 0,
            incomplete: flags & INCOMPLETE != 0,
            skips: flags & SKIPS != 0,
            partial: flags & PARTIAL != 0,
            priority: record.u16()? as i16,
            serial: record.u64()?,
            source: record.u64()?,
            created: record.u64()?,
            sectors: record.u64()?,
            progress: record.u64()?,
            id: Id(record.array()?),
            batch: Id(record.array()?),
            name: match record.array::<NAME_SIZE>()? {
                [0, ..] => None,
                bytes => Some(Name::new(text_before_nul(&bytes)).ok()?),
            },
        })
    }
}
