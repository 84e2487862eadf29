// SPDX-License-Identifier: GPL-2.0

//! Messages to a store.

use core::fmt::{self, Display, Formatter};

use super::{
    value::{optional, required, unless_zero},
    DeviceNumber, ParseError, Text, Value,
};
use crate::engine::{
    versions::{Kind, Name},
    Command, Create, Duplicate, Error, Extent, Id, Properties, Sector, SettingsChange, Source, Tag,
};

/// The word before a message that asks for a failure to come as a reply.
pub const EXPLAIN: &str = "explain";
/// The most stores in a group.
pub const MAX_MEMBERS: usize = 16;
/// The most triples in a `dedup` message.
pub const MAX_DUPLICATES: usize = 64;
/// The most ranges in a `skip` message.
pub const MAX_EXTENTS: usize = 1024;

const BAD_NAME: ParseError = ParseError::Engine(Error::BadName);
const BAD_SETTING: ParseError = ParseError::Engine(Error::BadSetting);

type Result<T> = core::result::Result<T, ParseError>;

/// One volume of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// Any dm device of its store.
    pub device: DeviceNumber,
    /// The volume to snapshot.
    pub source: Source,
}

impl Default for Member {
    fn default() -> Self {
        Self {
            device: DeviceNumber::default(),
            source: Source::Origin,
        }
    }
}

/// Room for a message's lists. A list that does not fit is an error.
#[derive(Default)]
pub struct Scratch<'s> {
    /// One for each word is enough.
    pub tags: &'s mut [Tag],
    /// At most [`MAX_DUPLICATES`] are used.
    pub duplicates: &'s mut [Duplicate],
    /// At most [`MAX_MEMBERS`] are used.
    pub members: &'s mut [Member],
}

/// A message. It borrows from a [`Scratch`], never from its words.
#[derive(Clone, Copy, Debug)]
pub enum Message<'s> {
    /// A command for the engine.
    ///
    /// A [`Create`] with a tag is `create`, which has no reply; one without is `snapshot`. Either
    /// way the receiver fills in `created`, and a scrub's time. Commands that are the host's own, such as
    /// [`Command::Load`], display as a word that no one accepts.
    Command(Command<'s>),
    /// Snapshot several volumes at one instant.
    Group {
        /// The name of each snapshot.
        name: Name,
        /// One or more volumes.
        members: &'s [Member],
    },
    /// The same, but take views.
    Views {
        /// The batch of each view.
        batch: Id,
        /// One or more volumes.
        members: &'s [Member],
    },
    /// Take up the devices' present sizes.
    Grow,
    /// Give the status line.
    Status,
    /// Tell which features the store has.
    Features,
    /// Say how good the figures of exclusive space are, and count afresh in the background.
    Recount,
    /// Tell of the latest scrub, and whether a revert can still be cancelled.
    Health,
    /// List the snapshots from this position on.
    List(u64),
    /// Give the line of one snapshot.
    Find(Name),
    /// Check that a pin still holds.
    Renew(u64),
    /// Compare the origin's block at this sector at the next open.
    Watch(Sector),
    /// The host has recorded the loss of the snapshots, up to this generation.
    Recorded(u64),
}

/// What [`Message::parse`] made of some words.
#[derive(Clone, Copy, Debug)]
pub struct Parsed<'s> {
    /// They began with [`EXPLAIN`]: any failure, of parsing too, is to be a reply.
    pub explain: bool,
    /// The rest of them.
    pub message: Result<Message<'s>>,
}

impl<'s> Message<'s> {
    /// Reads any message but `skip`.
    pub fn parse<'w>(words: impl IntoIterator<Item = &'w str>, scratch: Scratch<'s>) -> Parsed<'s> {
        Self::parse_with(words, scratch, &mut [])
    }

    /// Reads any message. At most [`MAX_EXTENTS`] of `extents` are used.
    pub fn parse_with<'w>(
        words: impl IntoIterator<Item = &'w str>,
        scratch: Scratch<'s>,
        extents: &'s mut [Extent],
    ) -> Parsed<'s> {
        let mut words = words.into_iter().fuse().peekable();
        let explain = words.next_if_eq(&EXPLAIN).is_some();
        let message =
            parse_message(&mut words, scratch, extents).and_then(|message| match words.next() {
                Some(_) => Err(ParseError::ExtraWords),
                None => Ok(message),
            });
        Parsed { explain, message }
    }
}

type Words<'a, 'w> = &'a mut dyn Iterator<Item = &'w str>;

fn parse_message<'s>(
    words: Words<'_, '_>,
    scratch: Scratch<'s>,
    extents: &'s mut [Extent],
) -> Result<Message<'s>> {
    Ok(match words.next().unwrap_or_default() {
        "group" => Message::Group {
            name: required(words.next(), BAD_NAME)?,
            members: parse_members(words, scratch.members)?,
        },
        "views" => Message::Views {
            batch: required(words.next(), ParseError::Id)?,
            members: parse_members(words, scratch.members)?,
        },
        "grow" => Message::Grow,
        "status" => Message::Status,
        "recount" => Message::Recount,
        "health" => Message::Health,
        "features" => Message::Features,
        "skip" => Command::Skip(tag(words)?, parse_extents(words, extents)?).into(),
        "list" => Message::List(optional(words.next(), ParseError::Position)?.unwrap_or(0)),
        "find" => Message::Find(required(words.next(), BAD_NAME)?),
        "renew" => Message::Renew(required(words.next(), ParseError::Pin)?),
        "watch" => Message::Watch(required(words.next(), ParseError::Sector)?),
        "recorded" => Message::Recorded(required(words.next(), ParseError::Generation)?),
        verb => Message::Command(parse_command(verb, words, scratch)?),
    })
}

#[inline(never)] // Keeps the kernel's stack frames small.
fn parse_command<'s>(
    verb: &str,
    words: Words<'_, '_>,
    scratch: Scratch<'s>,
) -> Result<Command<'s>> {
    Ok(match verb {
        "create" => Command::Create(parse_create(words)?),
        "snapshot" => Command::Create(parse_snapshot(words)?),
        "delete" => Command::Delete(tag(words)?),
        "set" => Command::Set(tag(words)?, parse_properties(words)?),
        "publish" => parse_publish(words)?,
        "configure" => Command::Configure(parse_settings(words)?),
        "reset" => Command::Reset(tag(words)?, volume(words)?),
        "revert" => Command::Revert(tag(words)?),
        "cancel-revert" => Command::CancelRevert,
        "scrub" => Command::Scrub(Some(0)),
        "cancel-scrub" => Command::Scrub(None),
        "damage" => Command::Damage {
            volume: unless(words.next(), "any", ParseError::Volume)?,
            from: optional(words.next(), ParseError::Position)?.unwrap_or_default(),
        },
        "reflink" => Command::Reflink {
            source: volume(words)?,
            from: required(words.next(), ParseError::Sector)?,
            tag: tag(words)?,
            to: required(words.next(), ParseError::Sector)?,
            sectors: required(words.next(), ParseError::Sector)?,
        },
        "dedup" => Command::Dedup(parse_duplicates(words, scratch.duplicates)?),
        "partial" => Command::Partial(tag(words)?, required(words.next(), ParseError::Mark)?),
        "upgrade" => Command::Upgrade(required(words.next(), ParseError::Feature)?),
        "pin" => Command::Pin,
        "diff" => Command::Diff {
            old: unless(words.next(), "none", ParseError::Volume)?,
            new: volume(words)?,
            from: optional(words.next(), ParseError::Position)?.unwrap_or_default(),
        },
        "account" => Command::Account,
        "predict" => match parse_tags(words, scratch.tags)? {
            [] => return Err(ParseError::Tag),
            tags => Command::Predict(tags),
        },
        "entries" => Command::Entries {
            shared_only: match words.next() {
                Some("all") => false,
                Some("shared") => true,
                _ => return Err(ParseError::Scope),
            },
            from: required(words.next(), ParseError::Position)?,
            doomed: parse_tags(words, scratch.tags)?,
        },
        _ => return Err(ParseError::UnknownMessage),
    })
}

fn tag(words: Words<'_, '_>) -> Result<Tag> {
    required(words.next(), ParseError::Tag)
}

fn volume(words: Words<'_, '_>) -> Result<Source> {
    required(words.next(), ParseError::Volume)
}

/// Reads a value, or the keyword that stands for none.
fn unless<T: Value>(word: Option<&str>, none: &str, error: ParseError) -> Result<Option<T>> {
    if word == Some(none) {
        return Ok(None);
    }
    required(word, error).map(Some)
}

fn key_and_value(word: &str) -> (&str, Option<&str>) {
    word.split_once('=')
        .map_or(("", None), |(key, value)| (key, Some(value)))
}

fn parse_create(words: Words<'_, '_>) -> Result<Create> {
    let tag = Some(tag(words)?);
    let source = optional(words.next(), ParseError::SourceTag)?;
    Ok(Create {
        tag,
        ..Create::of(source.map_or(Source::Origin, Source::Snapshot))
    })
}

fn parse_snapshot(words: Words<'_, '_>) -> Result<Create> {
    let mut create = Create::of(volume(words)?);
    for (key, value) in words.map(key_and_value) {
        match key {
            "name" => create.name = optional(value, BAD_NAME)?,
            "kind" => create.kind = required(value, ParseError::Kind)?,
            "batch" => create.batch = required(value, ParseError::Id)?,
            "source_id" => create.source_id = optional(value, ParseError::Id)?,
            _ => return Err(ParseError::SnapshotKey),
        }
    }
    match create.kind {
        Kind::Revert => Err(ParseError::Kind),
        _ => Ok(create),
    }
}

fn parse_properties(words: Words<'_, '_>) -> Result<Properties> {
    let mut properties = None::<Properties>;
    for (key, value) in words.map(key_and_value) {
        let properties = properties.get_or_insert_default();
        match key {
            "name" => properties.name = optional(value, BAD_NAME)?,
            "priority" => properties.priority = optional(value, ParseError::Priority)?,
            "hold" => properties.hold = optional(value, ParseError::Hold)?,
            "progress" => properties.progress = optional(value, ParseError::Progress)?,
            _ => return Err(ParseError::SetKey),
        }
    }
    properties.ok_or(ParseError::SetKey)
}

fn parse_publish(words: Words<'_, '_>) -> Result<Command<'static>> {
    let tag = tag(words)?;
    let (mut id, mut created) = (None, None);
    for (key, value) in words.map(key_and_value) {
        match key {
            "id" => id = optional(value, ParseError::Id)?,
            "created" => created = optional(value, ParseError::Created)?,
            _ => return Err(ParseError::PublishKey),
        }
    }
    Ok(Command::Publish { tag, id, created })
}

fn parse_settings(words: Words<'_, '_>) -> Result<SettingsChange> {
    let mut change = None::<SettingsChange>;
    for (key, value) in words.map(key_and_value) {
        let change = change.get_or_insert_default();
        match key {
            "when_full" => change.when_full = optional(value, ParseError::WhenFull)?,
            "low_water" => change.low_water_percent = optional(value, BAD_SETTING)?,
            "wait" => change.wait_seconds = optional(value, BAD_SETTING)?,
            _ => return Err(ParseError::ConfigureKey),
        }
    }
    change.ok_or(ParseError::ConfigureKey)
}

/// Reads all remaining words into `room`. `item` gets an item's first word, and takes its others.
fn parse_list<'s, 'w, T>(
    words: Words<'_, 'w>,
    room: &'s mut [T],
    (limit, too_many): (usize, ParseError),
    item: impl Fn(Option<&'w str>, Words<'_, 'w>) -> Result<T>,
) -> Result<&'s [T]> {
    let mut count = 0;
    while let Some(first) = words.next() {
        let place = room.get_mut(count).filter(|_| count < limit);
        *place.ok_or(too_many)? = item(Some(first), words)?;
        count += 1;
    }
    room.get(..count).ok_or(too_many)
}

fn parse_tags<'s>(words: Words<'_, '_>, room: &'s mut [Tag]) -> Result<&'s [Tag]> {
    let limit = (usize::MAX, ParseError::TooManyTags);
    parse_list(words, room, limit, |tag, _| required(tag, ParseError::Tag))
}

fn parse_members<'s>(words: Words<'_, '_>, room: &'s mut [Member]) -> Result<&'s [Member]> {
    let limit = (MAX_MEMBERS, ParseError::TooManyMembers);
    let members = parse_list(words, room, limit, |device, rest| {
        Ok(Member {
            device: required(device, ParseError::Device)?,
            source: volume(rest)?,
        })
    })?;
    members.first().and(Some(members)).ok_or(ParseError::Device)
}

fn parse_duplicates<'s>(
    words: Words<'_, '_>,
    room: &'s mut [Duplicate],
) -> Result<&'s [Duplicate]> {
    let limit = (MAX_DUPLICATES, ParseError::TooManyDuplicates);
    let triples = parse_list(words, room, limit, |drop, rest| {
        Ok(Duplicate {
            drop: required(drop, ParseError::Entry)?,
            keep: unless(rest.next(), "zero", ParseError::Entry)?,
            chunks: required(rest.next(), ParseError::Chunks)?,
        })
    })?;
    triples.first().and(Some(triples)).ok_or(ParseError::Entry)
}

fn parse_extents<'s>(words: Words<'_, '_>, room: &'s mut [Extent]) -> Result<&'s [Extent]> {
    let limit = (MAX_EXTENTS, ParseError::TooManyExtents);
    let extents = parse_list(words, room, limit, |start, rest| {
        Ok(Extent {
            start: required(start, ParseError::Sector)?,
            sectors: required(rest.next(), ParseError::Sector)?,
        })
    })?;
    extents.first().and(Some(extents)).ok_or(ParseError::Sector)
}

impl<'s> From<Command<'s>> for Message<'s> {
    fn from(command: Command<'s>) -> Self {
        Self::Command(command)
    }
}

impl Display for Message<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Command(command) => write_command(f, command),
            Self::Group { name, members } => {
                write!(f, "group {name}").and(write_members(f, members))
            }
            Self::Views { batch, members } => {
                write!(f, "views {}", Text(batch)).and(write_members(f, members))
            }
            Self::Grow => f.write_str("grow"),
            Self::Status => f.write_str("status"),
            Self::Recount => f.write_str("recount"),
            Self::Health => f.write_str("health"),
            Self::Features => f.write_str("features"),
            Self::List(from) => write!(f, "list {from}"),
            Self::Find(name) => write!(f, "find {name}"),
            Self::Renew(pin) => write!(f, "renew {pin}"),
            Self::Watch(at) => write!(f, "watch {}", at.0),
            Self::Recorded(limit) => write!(f, "recorded {limit}"),
        }
    }
}

fn write_members(f: &mut fmt::Formatter<'_>, members: &[Member]) -> fmt::Result {
    (members.iter()).try_for_each(|it| write!(f, " {} {}", it.device, Text(it.source)))
}

fn write_command(f: &mut Formatter<'_>, command: Command<'_>) -> fmt::Result {
    match command {
        Command::Load | Command::Start | Command::Sync | Command::Close => f.write_str("-"),
        Command::Create(create) => write_create(f, &create),
        Command::Delete(tag) => write!(f, "delete {}", tag.0),
        Command::Set(tag, properties) => {
            write!(f, "set {}", tag.0)?;
            write_key(f, "name", properties.name)?;
            write_key(f, "priority", properties.priority)?;
            write_key(f, "hold", properties.hold)?;
            write_key(f, "progress", properties.progress)
        }
        Command::Publish { tag, id, created } => {
            write!(f, "publish {}", tag.0)?;
            write_key(f, "id", id)?;
            write_key(f, "created", created)
        }
        Command::Configure(change) => {
            f.write_str("configure")?;
            write_key(f, "when_full", change.when_full)?;
            write_key(f, "low_water", change.low_water_percent)?;
            write_key(f, "wait", change.wait_seconds)
        }
        Command::Grow(_) => Message::Grow.fmt(f),
        Command::Reset(tag, source) => write!(f, "reset {} {}", tag.0, Text(source)),
        Command::Revert(tag) => write!(f, "revert {}", tag.0),
        Command::Reflink {
            source,
            from,
            tag,
            to,
            sectors,
        } => {
            write!(f, "reflink {} {}", Text(source), from.0)?;
            write!(f, " {} {} {sectors}", tag.0, to.0)
        }
        Command::Dedup(duplicates) => {
            f.write_str("dedup")?;
            duplicates.iter().try_for_each(|duplicate| {
                write!(f, " {}", Text(duplicate.drop))?;
                write_or(f, duplicate.keep, "zero")?;
                write!(f, " {}", duplicate.chunks)
            })
        }
        Command::Skip(tag, extents) => {
            write!(f, "skip {}", tag.0)?;
            (extents.iter()).try_for_each(|it| write!(f, " {} {}", it.start.0, it.sectors))
        }
        Command::Partial(tag, partial) => write!(f, "partial {} {}", tag.0, Text(partial)),
        Command::Upgrade(feature) => write!(f, "upgrade {}", Text(feature)),
        Command::CancelRevert => f.write_str("cancel-revert"),
        Command::Scrub(Some(_)) => f.write_str("scrub"),
        Command::Scrub(None) => f.write_str("cancel-scrub"),
        Command::Damage { volume, from } => {
            f.write_str("damage")?;
            write_or(f, volume, "any")?;
            write!(f, " {from}")
        }
        Command::Pin => f.write_str("pin"),
        Command::Diff { old, new, from } => {
            f.write_str("diff")?;
            write_or(f, old, "none")?;
            write!(f, " {} {}", Text(new), from.0)
        }
        Command::Account => f.write_str("account"),
        Command::Predict(tags) => {
            f.write_str("predict")?;
            write_tags(f, tags)
        }
        Command::Entries {
            shared_only,
            from,
            doomed,
        } => {
            let scope = if shared_only { "shared" } else { "all" };
            write!(f, "entries {scope} {from}")?;
            write_tags(f, doomed)
        }
    }
}

fn write_create(f: &mut Formatter<'_>, create: &Create) -> fmt::Result {
    match (create.tag, create.source) {
        (Some(tag), Source::Origin) => write!(f, "create {}", tag.0),
        (Some(tag), Source::Snapshot(source)) => write!(f, "create {} {}", tag.0, source.0),
        (None, source) => {
            write!(f, "snapshot {}", Text(source))?;
            write_key(f, "name", create.name)?;
            let kind = Some(create.kind).filter(|&kind| kind != Kind::Snapshot);
            write_key(f, "kind", kind)?;
            write_key(f, "batch", unless_zero(create.batch))?;
            write_key(f, "source_id", create.source_id)
        }
    }
}

fn write_key(f: &mut Formatter<'_>, key: &str, value: Option<impl Value>) -> fmt::Result {
    value.map_or(Ok(()), |value| write!(f, " {key}={}", Text(value)))
}

fn write_or(f: &mut Formatter<'_>, value: Option<impl Value>, none: &str) -> fmt::Result {
    match value {
        Some(value) => write!(f, " {}", Text(value)),
        None => write!(f, " {none}"),
    }
}

fn write_tags(f: &mut Formatter<'_>, tags: &[Tag]) -> fmt::Result {
    tags.iter().try_for_each(|tag| write!(f, " {}", tag.0))
}
