// SPDX-License-Identifier: GPL-2.0

//! Status lines, and the lines of replies. None displays with a newline. Parsers ignore the
//! fields that they do not know, and give `None` for a line of another sort.

use core::fmt::{self, Display, Formatter};

use super::{
    value::{parse_hex, parse_pair, unless_zero, write_hex},
    Text, Value,
};
use crate::engine::{
    format::{Feature, Features, Settings, FORMAT_VERSION},
    versions::{Listing, LostReason, Snapshot},
    ChangedRange, ChunkSize, Counted, EntryAt, EntryInfo, Error, Id, Label, Row, Scrubbed, State,
    Status, Tag, SECTOR_SIZE,
};

/// The `key=value` words of a line.
struct Fields<'l>(&'l str);

impl Fields<'_> {
    fn get<T: Value>(&self, key: &str) -> Option<T> {
        self.0
            .split_ascii_whitespace()
            .find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
            .and_then(T::parse)
    }
}

#[inline(never)] // One field at a time keeps the kernel's stack frames small.
fn field(f: &mut Formatter<'_>, key: &str, value: impl Value) -> fmt::Result {
    write!(f, " {key}={}", Text(value))
}

fn next<'w, T: Value>(words: &mut impl Iterator<Item = &'w str>) -> Option<T> {
    T::parse(words.next()?)
}

/// Sectors done, and sectors in all.
impl Value for (u64, u64) {
    fn parse(word: &str) -> Option<Self> {
        parse_pair(word, '/')
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.0, self.1)
    }
}

/// The status of `vpsnap-origin`, and the reply to `status`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatusLine(pub Status);

impl StatusLine {
    /// Reads the line. An error code from a later release reads as no error.
    pub fn parse(line: &str) -> Option<Self> {
        let fields = Fields(line);
        let chunk_bytes = fields.get::<u64>("chunk")?.checked_mul(SECTOR_SIZE)?;
        Some(Self(Status {
            state: next(&mut line.split_ascii_whitespace())?,
            snapshots: fields.get("snapshots")?,
            lost: fields.get("lost")?,
            origin_sectors: fields.get("origin")?,
            chunk_size: ChunkSize::from_bytes(chunk_bytes).ok()?,
            data_sectors: fields.get("data")?,
            data_used_sectors: fields.get("data_used")?,
            metadata_sectors: fields.get("metadata")?,
            metadata_used_sectors: fields.get("metadata_used")?,
            settings: Settings {
                when_full: fields.get("when_full")?,
                low_water_percent: fields.get("low_water")?,
                wait_seconds: fields.get("wait")?,
            },
            sweeping: fields.get("sweeping")?,
            revert: fields.get("revert")?,
            cache_sectors: fields.get("cache")?,
            cache_used_sectors: fields.get("cache_used")?,
            memory_sectors: fields.get("memory")?,
            hits: fields.get("hits")?,
            misses: fields.get("misses")?,
            skipped: fields.get("skipped")?,
            error: fields.get("error"),
        }))
    }
}

impl Display for StatusLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let status = &self.0;
        status.state.write(f)?;
        field(f, "snapshots", status.snapshots)?;
        field(f, "lost", status.lost)?;
        field(f, "origin", status.origin_sectors)?;
        field(f, "chunk", status.chunk_size.sectors())?;
        field(f, "data", status.data_sectors)?;
        field(f, "data_used", status.data_used_sectors)?;
        field(f, "metadata", status.metadata_sectors)?;
        field(f, "metadata_used", status.metadata_used_sectors)?;
        field(f, "when_full", status.settings.when_full)?;
        field(f, "low_water", status.settings.low_water_percent)?;
        field(f, "wait", status.settings.wait_seconds)?;
        field(f, "sweeping", status.sweeping)?;
        field(f, "revert", status.revert)?;
        field(f, "cache", status.cache_sectors)?;
        field(f, "cache_used", status.cache_used_sectors)?;
        field(f, "memory", status.memory_sectors)?;
        field(f, "hits", status.hits)?;
        field(f, "misses", status.misses)?;
        field(f, "skipped", status.skipped)?;
        field(f, "error", status.error)
    }
}

/// Follows the [`StatusLine`] while origin writes wait for the host to record that the snapshots
/// are lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LossField {
    /// The store's id.
    pub store: Id,
    /// The record counts for the superblocks up to this generation.
    pub limit: u64,
}

impl LossField {
    /// Reads the field, if the status line has it.
    pub fn parse(line: &str) -> Option<Self> {
        Fields(line).get("record_loss")
    }
}

impl Value for LossField {
    fn parse(word: &str) -> Option<Self> {
        parse_pair(word, ':').map(|(store, limit)| Self { store, limit })
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", Text(self.store), self.limit)
    }
}

impl Display for LossField {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        field(f, "record_loss", *self)
    }
}

/// The reply to `features`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FeaturesLine(pub Features);

impl FeaturesLine {
    /// Whether the line's store has a feature; none if its module does not know of that.
    pub fn tells(line: &str, feature: Feature) -> Option<bool> {
        Fields(line).get(feature.name())
    }
}

impl Display for FeaturesLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "format={FORMAT_VERSION}")?;
        (Feature::ALL.iter()).try_for_each(|&it| field(f, it.name(), self.0.has(it)))
    }
}

/// The reply to `recount`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CountedLine(pub Counted);

impl CountedLine {
    /// Reads the line.
    pub fn parse(line: &str) -> Option<Self> {
        Some(Self(Counted {
            serial: Fields(line).get("serial")?,
            is_exact: Fields(line).get("exact")?,
        }))
    }
}

impl Display for CountedLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "serial={}", self.0.serial)?;
        field(f, "exact", self.0.is_exact)
    }
}

/// The reply to `health`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HealthLine {
    /// The latest scrub.
    pub scrub: Scrubbed,
    /// A revert is under way, but has not touched the origin device.
    pub may_cancel_revert: bool,
    /// What keeps a revert from going on, until its next try.
    pub revert_obstacle: Option<Error>,
}

impl HealthLine {
    /// Reads the line.
    pub fn parse(line: &str) -> Option<Self> {
        let fields = Fields(line);
        let scrub = Scrubbed {
            reached: fields.get("scrub")?,
            checked_blocks: fields.get("checked")?,
            started: fields.get("started")?,
            completed: fields.get("completed")?,
            repaired: fields.get("repaired")?,
            repaired_before: fields.get("repaired_before")?,
        };
        Some(Self {
            scrub,
            may_cancel_revert: fields.get("untouched")?,
            revert_obstacle: fields.get("obstacle"),
        })
    }
}

impl Display for HealthLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let scrub = &self.scrub;
        write!(f, "scrub={}", Text(scrub.reached))?;
        field(f, "checked", scrub.checked_blocks)?;
        field(f, "started", scrub.started)?;
        field(f, "completed", scrub.completed)?;
        field(f, "repaired", scrub.repaired)?;
        field(f, "repaired_before", scrub.repaired_before)?;
        field(f, "untouched", self.may_cancel_revert)?;
        field(f, "obstacle", self.revert_obstacle)
    }
}

/// The status of `vpsnap`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SnapshotStatus {
    /// The snapshot.
    pub tag: Tag,
    /// Why it is lost, if it is.
    pub lost: Option<LostReason>,
    /// Its store is in [`State::Failed`].
    pub failed: bool,
}

impl SnapshotStatus {
    /// The status of `snapshot` in a store that is in `state`.
    pub fn new(snapshot: &Snapshot, state: State) -> Self {
        Self {
            tag: snapshot.tag,
            lost: snapshot.leaf.err(),
            failed: state == State::Failed,
        }
    }

    /// Reads the line.
    pub fn parse(line: &str) -> Option<Self> {
        Some(Self {
            tag: Fields(line).get("tag")?,
            lost: Fields(line).get("lost")?,
            failed: line.split_ascii_whitespace().next()? == "failed",
        })
    }
}

impl Display for SnapshotStatus {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.failed, self.lost) {
            (true, _) => "failed",
            (false, Some(_)) => "lost",
            (false, None) => "ok",
        })?;
        field(f, "tag", self.tag)?;
        field(f, "lost", self.lost)
    }
}

/// A snapshot's line in the reply to `list` or `find`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListingLine {
    /// The snapshot. The line does not carry its label, which reads as zero.
    pub snapshot: Snapshot,
    /// A table uses it.
    pub active: bool,
    /// What it alone held at the last `account`.
    pub exclusive_sectors: u64,
}

impl ListingLine {
    /// The line for `listing`, in a store with chunks of this size.
    pub fn new(listing: &Listing, chunk_size: ChunkSize) -> Self {
        Self {
            snapshot: listing.snapshot,
            active: listing.active,
            exclusive_sectors: listing
                .exclusive_chunks
                .saturating_mul(chunk_size.sectors()),
        }
    }

    /// Reads the line.
    pub fn parse(line: &str) -> Option<Self> {
        let fields = Fields(line);
        let lost: Option<LostReason> = fields.get("lost")?;
        Some(Self {
            snapshot: Snapshot {
                tag: fields.get("tag")?,
                leaf: lost.map_or(Ok(Label::default()), Err),
                kind: fields.get("kind")?,
                hold: fields.get("hold")?,
                made: fields.get("made")?,
                written: fields.get("written")?,
                incomplete: fields.get("incomplete")?,
                skips: fields.get("skips").unwrap_or_default(),
                partial: fields.get("partial").unwrap_or_default(),
                priority: fields.get("priority")?,
                serial: fields.get("serial")?,
                source: fields.get::<Option<u64>>("source")?.unwrap_or(0),
                created: fields.get("created")?,
                sectors: fields.get("size")?,
                progress: fields.get("progress")?,
                id: fields.get::<Option<Id>>("id")?.unwrap_or_default(),
                batch: fields.get::<Option<Id>>("batch")?.unwrap_or_default(),
                name: fields.get("name")?,
            },
            active: fields.get("active")?,
            exclusive_sectors: fields.get("exclusive")?,
        })
    }
}

impl Display for ListingLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let snapshot = &self.snapshot;
        write!(f, "tag={}", snapshot.tag.0)?;
        field(f, "name", snapshot.name)?;
        field(f, "kind", snapshot.kind)?;
        field(f, "size", snapshot.sectors)?;
        field(f, "priority", snapshot.priority)?;
        field(f, "hold", snapshot.hold)?;
        field(f, "progress", snapshot.progress)?;
        field(f, "serial", snapshot.serial)?;
        field(f, "source", unless_zero(snapshot.source))?;
        field(f, "created", snapshot.created)?;
        field(f, "id", unless_zero(snapshot.id))?;
        field(f, "batch", unless_zero(snapshot.batch))?;
        field(f, "incomplete", snapshot.incomplete)?;
        field(f, "made", snapshot.made)?;
        field(f, "written", snapshot.written)?;
        field(f, "held", snapshot.is_held())?;
        field(f, "active", self.active)?;
        field(f, "lost", snapshot.leaf.err())?;
        field(f, "exclusive", self.exclusive_sectors)?;
        let marks = [("skips", snapshot.skips), ("partial", snapshot.partial)];
        (marks.into_iter().filter(|it| it.1)).try_for_each(|(key, mark)| field(f, key, mark))
    }
}

/// A line of the reply to `diff` or `entries`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowLine(pub Row);

impl RowLine {
    /// Reads a line of either sort.
    pub fn parse(line: &str) -> Option<Self> {
        let words = &mut line.split_ascii_whitespace();
        let content = words.clone().nth(2)?;
        if matches!(content, "data" | "zero") {
            let range = ChangedRange {
                start: next(words)?,
                sectors: next(words)?,
                zero: content == "zero",
            };
            return Some(Self(match words.nth(1) {
                Some("unneeded") if range.zero => Row::Unneeded(range),
                _ => Row::Changed(range),
            }));
        }
        let (chunk, chunks, label) = (next(words)?, next(words)?, next(words)?);
        Some(Self(Row::Entry(EntryInfo {
            at: EntryAt { chunk, label },
            chunks,
            store: next(words)?,
            references: next(words)?,
            owner: next(words)?,
            doomed: next(words)?,
        })))
    }
}

impl Display for RowLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Row::Changed(range) => {
                let content = if range.zero { "zero" } else { "data" };
                write!(f, "{} {} {content}", range.start.0, range.sectors)
            }
            Row::Unneeded(range) => write!(f, "{} {} zero unneeded", range.start.0, range.sectors),
            Row::Entry(entry) => {
                let EntryAt { chunk, label } = entry.at;
                write!(f, "{} {} {} ", chunk.0, entry.chunks, label.0)?;
                write!(f, "{} {} ", entry.store.0, entry.references)?;
                write!(f, "{} {}", Text(entry.owner), Text(entry.doomed))
            }
        }
    }
}

/// The last line of a partial reply: where to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MoreLine(pub u64);

impl MoreLine {
    /// The most bytes that the line takes, with its newline.
    pub const MAX_LEN: usize = "more 18446744073709551615\n".len();

    /// Reads the line.
    pub fn parse(line: &str) -> Option<Self> {
        next(&mut line.strip_prefix("more ")?.split_ascii_whitespace()).map(Self)
    }
}

impl Display for MoreLine {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "more {}", self.0)
    }
}

/// The reply to `pin`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PinLine<'b> {
    /// For `renew`.
    pub pin: u64,
    /// The bytes of the view's superblock.
    pub superblock: &'b [u8],
}

impl<'b> PinLine<'b> {
    /// Reads the line, whose superblock must fill `superblock` exactly.
    pub fn parse(line: &str, superblock: &'b mut [u8]) -> Option<Self> {
        let words = &mut line.split_ascii_whitespace();
        let pin = next(words)?;
        parse_hex(words.next()?, superblock)?;
        Some(Self { pin, superblock })
    }
}

impl Display for PinLine<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", self.pin)?;
        write_hex(f, self.superblock)
    }
}

/// The reply to an explained message that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorLine<'l> {
    /// One stable word.
    pub code: &'l str,
    /// The cause, for people.
    pub text: &'l str,
}

impl<'l> ErrorLine<'l> {
    /// The line for a code and a text, which may end in a NUL.
    pub fn new(code: &'l str, text: &'l str) -> Self {
        let text = text.trim_end_matches(['\0', '\n']);
        Self { code, text }
    }

    /// Reads the line.
    pub fn parse(line: &'l str) -> Option<Self> {
        let (code, text) = line.strip_prefix("error ")?.split_once(' ')?;
        Some(Self::new(code, text))
    }
}

impl Display for ErrorLine<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "error {} {}", self.code, self.text)
    }
}
