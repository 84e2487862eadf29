// SPDX-License-Identifier: GPL-2.0

//! What passes between the engine and its host off the I/O path: commands, replies and status.

use super::{
    format::{Feature, HostName, Policy, Settings},
    versions::{HoldRule, Kind, Name},
    Chunk, ChunkSize, Device, Error, Id, Label, Sector, StoreChunk, Tag,
};

/// What the host knows of one device.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceInfo {
    /// Its size.
    pub sectors: u64,
    /// The smallest I/O that it takes, in bytes.
    pub sector_size: u32,
    /// It offers discard.
    pub discards: bool,
    /// It offers write-zeroes.
    pub writes_zeroes: bool,
}

/// The devices beneath a store.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Devices {
    pub origin: DeviceInfo,
    pub metadata: DeviceInfo,
    pub data: DeviceInfo,
    /// Metadata and data are the same device.
    pub shared: bool,
}

impl Devices {
    pub(crate) fn get_mut(&mut self, device: Device) -> &mut DeviceInfo {
        match device {
            Device::Origin => &mut self.origin,
            Device::Metadata => &mut self.metadata,
            Device::Data => &mut self.data,
        }
    }
}

/// How to open a store.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Blocks of memory for cached metadata; raised to the least that this store can work with.
    pub cache_blocks: usize,
    /// Blocks of memory for data being copied; raised to two chunks.
    pub copy_blocks: usize,
    /// This machine's name, to mark the store with.
    pub host: HostName,
    /// Fresh random bits, from which content ids are made.
    pub entropy: Id,
    /// Open a store that another host has marked.
    pub take_over: bool,
    /// Take up an origin that is larger than recorded.
    pub origin_enlarged: bool,
    /// If the origin fails its fingerprint, mark every snapshot lost instead of refusing.
    pub origin_changed: bool,
    /// Look at the metadata only: check neither origin nor mark. Such a store cannot be started.
    pub metadata_only: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cache_blocks: 8192,
            copy_blocks: 3072,
            host: HostName::default(),
            entropy: Id::default(),
            take_over: false,
            origin_enlarged: false,
            origin_changed: false,
            metadata_only: false,
        }
    }
}

/// A volume as commands name it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Source {
    Origin,
    Snapshot(Tag),
}

/// A snapshot to make.
#[derive(Clone, Copy, Debug)]
pub struct Create {
    /// What to take it of.
    pub source: Source,
    /// Its tag; by default a free one.
    pub tag: Option<Tag>,
    /// Its name, if any.
    pub name: Option<Name>,
    /// Any kind but [`Kind::Revert`].
    pub kind: Kind,
    /// The time, in seconds since 1970.
    pub created: u64,
    /// Its group or stream, or zero.
    pub batch: Id,
    /// Other members of its group are still to be made.
    pub incomplete: bool,
    /// Fail unless the source has this content.
    pub source_id: Option<Id>,
}

impl Create {
    /// A plain, nameless snapshot of `source`.
    pub fn of(source: Source) -> Self {
        Self {
            source,
            tag: None,
            name: None,
            kind: Kind::Snapshot,
            created: 0,
            batch: Id::default(),
            incomplete: false,
            source_id: None,
        }
    }
}

/// Properties of a snapshot to change.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Properties {
    pub name: Option<Name>,
    pub priority: Option<i16>,
    pub hold: Option<HoldRule>,
    pub progress: Option<u64>,
    pub incomplete: Option<bool>,
}

/// Settings of a store to change.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct SettingsChange {
    pub when_full: Option<Policy>,
    pub low_water_percent: Option<u8>,
    pub wait_seconds: Option<u16>,
}

/// A place in an entry of an exception list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct EntryAt {
    pub chunk: Chunk,
    pub label: Label,
}

/// Chunks that may be equal. A nomination that is stale or wrong is passed over.
#[derive(Clone, Copy, Debug, Default)]
pub struct Duplicate {
    /// The chunks to give up.
    pub drop: EntryAt,
    /// The chunks to share instead; none for zeros.
    pub keep: Option<EntryAt>,
    /// How many.
    pub chunks: u64,
}

/// Neighbouring sectors of a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Extent {
    pub start: Sector,
    pub sectors: u64,
}

/// Work for a [`super::RunningCommand`]. Any number may be polled side by side; each is polled to
/// its end or given to [`super::Engine::cancel`], unless [`Command::only_asks`].
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Command<'a> {
    /// Replays the journal in memory, reads the version tree and checks the origin. It writes
    /// nothing. Afterwards volumes can be read and questions asked.
    Load,
    /// Marks the store open on disk. Afterwards it takes changes.
    Start,
    /// Makes every change so far durable, and so shows that the store's disks take writes.
    Sync,
    /// Marks the store closed, with the origin's fingerprint. No request may be in flight.
    Close,
    /// Replies with the tag.
    Create(Create),
    Delete(Tag),
    Set(Tag, Properties),
    Publish {
        tag: Tag,
        id: Option<Id>,
        created: Option<u64>,
    },
    Configure(SettingsChange),
    Grow(Devices),
    /// Gives the store a feature, unless it has it.
    Upgrade(Feature),
    Reset(Tag, Source),
    Revert(Tag),
    /// Gives up a revert that has not touched the origin device, and whatever was written since.
    CancelRevert,
    /// Begins a scrub at this time, in seconds since 1970, unless one is running; or stops it.
    Scrub(Option<u64>),
    Reflink {
        source: Source,
        from: Sector,
        tag: Tag,
        to: Sector,
        sectors: u64,
    },
    /// Replies with the count of chunks freed.
    Dedup(&'a [Duplicate]),
    /// Frees a snapshot of its need for these whole chunks. It then reads zeros there.
    Skip(Tag, &'a [Extent]),
    /// Says whether a view or an incoming snapshot lacks some of its filesystem's files.
    Partial(Tag, bool),
    /// Replies with the pin, for [`super::Engine::pinned`].
    Pin,
    /// Gives [`Row::Changed`] and [`Row::Unneeded`] for `new` from the sector `from` on.
    /// No `old` is a volume of zeros.
    Diff {
        old: Option<Source>,
        new: Source,
        from: Sector,
    },
    /// Gives [`Row::Changed`] for each chunk that is known to be damaged in a volume, or in any.
    Damage {
        volume: Option<Source>,
        from: u64,
    },
    /// Counts every snapshot's `exclusive_chunks`, leaving out shared chunks.
    Account,
    /// Replies with the count of chunks that deleting these frees, leaving out shared chunks.
    Predict(&'a [Tag]),
    /// Gives [`Row::Entry`] for entries with data and readers.
    Entries {
        shared_only: bool,
        from: u64,
        doomed: &'a [Tag],
    },
}

impl Command<'_> {
    /// The command changes nothing, and it may be dropped half done.
    pub fn only_asks(&self) -> bool {
        matches!(
            self,
            Self::Diff { .. }
                | Self::Damage { .. }
                | Self::Account
                | Self::Predict(_)
                | Self::Entries { .. }
        )
    }
}

/// A range in which two volumes may differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct ChangedRange {
    pub start: Sector,
    pub sectors: u64,
    /// The newer volume is known to hold zeros there.
    pub zero: bool,
}

/// Some chunks of an entry that has data and readers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct EntryInfo {
    pub at: EntryAt,
    pub chunks: u64,
    pub store: StoreChunk,
    /// How many entries refer to each of these store chunks; 0 unless they are shared.
    pub references: u32,
    /// The only reader, if there is only one.
    pub owner: Option<Tag>,
    /// Every reader is among the command's tags.
    pub doomed: bool,
}

/// One line of a long answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Row {
    Changed(ChangedRange),
    /// The same, where the newer volume reads zeros that it does not need.
    Unneeded(ChangedRange),
    Entry(EntryInfo),
}

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Reply {
    Done,
    Tag(Tag),
    Count(u64),
    Pin(u64),
    /// A row was refused. The same command with this `from` goes on with that row.
    More(u64),
}

/// How good the snapshots' figures of exclusive space are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counted {
    /// Snapshots with a higher serial have no figure yet.
    pub serial: u64,
    /// Nothing has changed since the count began.
    pub is_exact: bool,
}

/// What the latest scrub has done, or the one that is running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scrubbed {
    /// It is running, and has read the data of all chunks of the volumes before this one.
    pub reached: Option<Chunk>,
    /// Blocks of data and metadata that it has read.
    pub checked_blocks: u64,
    /// When it began, in seconds since 1970; 0 if there has been none.
    pub started: u32,
    /// When the latest scrub began that came to its end.
    pub completed: u32,
    /// Bad copies of metadata that have been replaced in the store's life.
    pub repaired: u32,
    /// That count when it began.
    pub repaired_before: u32,
}

/// What polling a command came to. In every case the host then has the engine advanced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The command is over.
    Done(super::Result<Reply>),
    /// Poll again once others have had a turn.
    Again,
    /// Poll again after the engine has next been advanced.
    Waiting,
}

/// The store's condition in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// All is well.
    Ok,
    /// Free data or metadata is under the low-water mark.
    Low,
    /// Writes wait for space, or fail for want of it.
    Full,
    /// The store takes no changes: until its disk answers again, or until it is reopened.
    Failed,
}

/// The fields of the status line, which `docs/targets.md` explains.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Status {
    pub state: State,
    pub snapshots: u32,
    pub lost: u32,
    pub origin_sectors: u64,
    pub chunk_size: ChunkSize,
    pub data_sectors: u64,
    pub data_used_sectors: u64,
    pub metadata_sectors: u64,
    pub metadata_used_sectors: u64,
    pub settings: Settings,
    pub sweeping: bool,
    /// Sectors done, and sectors in all.
    pub revert: Option<(u64, u64)>,
    pub cache_sectors: u64,
    pub cache_used_sectors: u64,
    pub memory_sectors: u64,
    pub hits: u64,
    pub misses: u64,
    pub skipped: u64,
    pub error: Option<Error>,
}
