// SPDX-License-Identifier: GPL-2.0

//! Single words: numbers, keywords, names and ids.

use core::fmt::{self, Display, Formatter};

use super::ParseError;
use crate::engine::{
    format::{Feature, Policy},
    versions::{HoldRule, Kind, LostReason, Made, Name},
    Chunk, EntryAt, Error, Id, Label, Sector, Source, State, StoreChunk, Tag,
};

/// Something that is written as one word.
pub trait Value: Sized {
    /// Reads the word.
    fn parse(word: &str) -> Option<Self>;

    /// Writes the word.
    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result;
}

/// Displays a [`Value`] as its word.
#[derive(Clone, Copy, Debug)]
pub struct Text<T>(pub T);

impl<T: Value> Display for Text<T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.write(f)
    }
}

/// Reads a word that must be there.
pub(super) fn required<T: Value>(word: Option<&str>, error: ParseError) -> Result<T, ParseError> {
    word.and_then(T::parse).ok_or(error)
}

/// Reads a word if it is there.
pub(super) fn optional<T: Value>(
    word: Option<&str>,
    error: ParseError,
) -> Result<Option<T>, ParseError> {
    word.map(|word| T::parse(word).ok_or(error)).transpose()
}

pub(super) fn unless_zero<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Value for $type {
            fn parse(word: &str) -> Option<Self> {
                word.parse().ok()
            }

            fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
                self.fmt(f)
            }
        }
    )*};
}

numbers!(u8, u16, u32, u64, i16);

macro_rules! units {
    ($($type:ident),*) => {$(
        impl Value for $type {
            fn parse(word: &str) -> Option<Self> {
                Value::parse(word).map(Self)
            }

            fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
                self.0.write(f)
            }
        }
    )*};
}

units!(Chunk, Label, Sector, StoreChunk, Tag);

macro_rules! keywords {
    ($($type:ty { $($value:ident => $word:literal),* })*) => {$(
        impl Value for $type {
            fn parse(word: &str) -> Option<Self> {
                match word { $($word => Some(Self::$value),)* _ => None }
            }

            fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$value => $word,)* })
            }
        }
    )*};
}

keywords! {
    Policy { Evict => "evict", Refuse => "refuse" }
    HoldRule { Auto => "auto", Yes => "yes", No => "no" }
    Kind { Snapshot => "snapshot", View => "view", Incoming => "incoming", Revert => "revert" }
    LostReason { StoreFull => "store-full", OriginChanged => "origin-changed", Damaged => "damaged" }
    Made { Taken => "taken", Reset => "reset", Received => "received" }
    State { Ok => "ok", Low => "low", Full => "full", Failed => "failed" }
}

impl Value for bool {
    fn parse(word: &str) -> Option<Self> {
        matches!(word, "0" | "1").then_some(word == "1")
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        u8::from(*self).write(f)
    }
}

impl<T: Value> Value for Option<T> {
    fn parse(word: &str) -> Option<Self> {
        match word {
            "-" => Some(None),
            _ => T::parse(word).map(Some),
        }
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Some(value) => value.write(f),
            None => f.write_str("-"),
        }
    }
}

impl Value for Name {
    fn parse(word: &str) -> Option<Self> {
        Self::new(word).ok()
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.fmt(f)
    }
}

impl Value for Error {
    fn parse(word: &str) -> Option<Self> {
        Self::from_code(word)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.code())
    }
}

impl Value for Feature {
    fn parse(word: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|it| it.name() == word)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl Value for Source {
    fn parse(word: &str) -> Option<Self> {
        match word {
            "origin" => Some(Self::Origin),
            _ => Tag::parse(word).map(Self::Snapshot),
        }
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Origin => f.write_str("origin"),
            Self::Snapshot(tag) => tag.write(f),
        }
    }
}

impl Value for Id {
    fn parse(word: &str) -> Option<Self> {
        let mut id = Self::default();
        parse_hex(word, &mut id.0).map(|()| id)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write_hex(f, &self.0)
    }
}

impl Value for EntryAt {
    fn parse(word: &str) -> Option<Self> {
        parse_pair(word, ':').map(|(chunk, label)| Self { chunk, label })
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.chunk.0, self.label.0)
    }
}

/// A block device, as `major:minor`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DeviceNumber {
    /// Its driver: 12 bits.
    pub major: u32,
    /// Its number with that driver: 20 bits.
    pub minor: u32,
}

impl Value for DeviceNumber {
    fn parse(word: &str) -> Option<Self> {
        let (major, minor) = parse_pair(word, ':')?;
        (major < 1 << 12 && minor < 1 << 20).then_some(Self { major, minor })
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.fmt(f)
    }
}

impl Display for DeviceNumber {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.major, self.minor)
    }
}

pub(super) fn parse_pair<A: Value, B: Value>(word: &str, separator: char) -> Option<(A, B)> {
    let (first, second) = word.split_once(separator)?;
    Some((A::parse(first)?, B::parse(second)?))
}

/// Fills `bytes` from a word of exactly two digits for each.
pub(super) fn parse_hex(word: &str, bytes: &mut [u8]) -> Option<()> {
    let mut digits = word.chars().map(|digit| digit.to_digit(16));
    for byte in bytes {
        *byte = ((digits.next()?? << 4) | digits.next()??) as u8;
    }
    digits.next().is_none().then_some(())
}

pub(super) fn write_hex(f: &mut Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
}
