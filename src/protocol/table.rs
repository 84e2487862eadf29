// SPDX-License-Identifier: GPL-2.0

//! The arguments of the two targets.

use core::{fmt, ops::RangeInclusive};

use super::{
    value::{optional, required},
    ParseError,
};
use crate::engine::{Error, Tag, SECTOR_SIZE};

/// The values that `cache_size` may have: 4 MiB to 16 GiB.
pub const CACHE_SECTORS: RangeInclusive<u64> = (4 << 20) / SECTOR_SIZE..=(16 << 30) / SECTOR_SIZE;

/// The name of a third target: an origin that no other kind of target may replace, not even by LVM.
/// Only a `vpsnap-origin` can.
pub const PINNED_ORIGIN: &str = "vpsnap-pinned";

const BAD_CACHE_SIZE: ParseError = ParseError::Engine(Error::BadCacheSize);

/// One of the two targets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TargetKind {
    /// `vpsnap-origin`
    Origin,
    /// `vpsnap`
    Snapshot,
}

impl TargetKind {
    /// The target's name in a table.
    pub fn name(self) -> &'static str {
        match self {
            Self::Origin => "vpsnap-origin",
            Self::Snapshot => "vpsnap",
        }
    }

    /// The target with this name.
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Origin, Self::Snapshot]
            .into_iter()
            .find(|kind| kind.name() == name)
            .or((name == PINNED_ORIGIN).then_some(Self::Origin))
    }
}

/// The options of a table. Displays as their count and words after a space, or as nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TableOptions {
    /// Memory for cached metadata, within [`CACHE_SECTORS`].
    pub cache_sectors: Option<u64>,
    /// Do not discard freed store space.
    pub no_discard_passdown: bool,
    /// Open a store that another host has marked.
    pub take_over: bool,
    /// Take up an origin that is larger than recorded.
    pub origin_enlarged: bool,
    /// Accept an origin that fails its fingerprint.
    pub origin_changed: bool,
}

impl TableOptions {
    /// The options without those that act once, as `dmsetup table` shows them.
    pub fn lasting(self) -> Self {
        Self {
            cache_sectors: self.cache_sectors,
            no_discard_passdown: self.no_discard_passdown,
            ..Self::default()
        }
    }

    fn flags(&mut self) -> [(&'static str, &mut bool); 4] {
        [
            ("no_discard_passdown", &mut self.no_discard_passdown),
            ("take_over", &mut self.take_over),
            ("origin_enlarged", &mut self.origin_enlarged),
            ("origin_changed", &mut self.origin_changed),
        ]
    }

    fn parse<'w>(mut words: impl Iterator<Item = &'w str>) -> Result<Self, ParseError> {
        let expected = optional::<u64>(words.next(), ParseError::OptionCount)?.unwrap_or(0);
        let mut options = Self::default();
        let mut found = 0;
        let mut words = words.inspect(|_| found += 1);
        while let Some(word) = words.next() {
            if word == "cache_size" {
                let sectors = required(words.next(), BAD_CACHE_SIZE)?;
                if !CACHE_SECTORS.contains(&sectors) {
                    return Err(BAD_CACHE_SIZE);
                }
                options.cache_sectors = Some(sectors);
            } else {
                let flag = options.flags().into_iter().find(|(name, _)| *name == word);
                *flag.ok_or(ParseError::TableOption)?.1 = true;
            }
        }
        drop(words);
        if found != expected {
            return Err(ParseError::OptionCount);
        }
        Ok(options)
    }
}

impl fmt::Display for TableOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let flags = { *self }.flags().map(|(name, set)| set.then_some(name));
        let count = flags.iter().flatten().count() + self.cache_sectors.map_or(0, |_| 2);
        if count > 0 {
            write!(f, " {count}")?;
        }
        if let Some(sectors) = self.cache_sectors {
            write!(f, " cache_size {sectors}")?;
        }
        flags
            .iter()
            .flatten()
            .try_for_each(|name| write!(f, " {name}"))
    }
}

/// What follows the target's name in a table, with devices of the type `D`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Table<D> {
    /// The origin device: the first word.
    pub origin: D,
    /// The metadata device: the second word.
    pub metadata: D,
    /// The data device: the third word.
    pub data: D,
    /// The snapshot; none for the origin.
    pub tag: Option<Tag>,
    /// How to open the store.
    pub options: TableOptions,
}

impl<'w> Table<&'w str> {
    /// Reads the arguments of a target.
    pub fn parse(
        kind: TargetKind,
        words: impl IntoIterator<Item = &'w str>,
    ) -> Result<Self, ParseError> {
        let mut words = words.into_iter();
        Ok(Self {
            origin: words.next().ok_or(ParseError::Devices)?,
            metadata: words.next().ok_or(ParseError::Devices)?,
            data: words.next().ok_or(ParseError::Devices)?,
            tag: match kind {
                TargetKind::Origin => None,
                TargetKind::Snapshot => Some(required(words.next(), ParseError::Tag)?),
            },
            options: TableOptions::parse(words)?,
        })
    }
}

impl<D> Table<D> {
    /// The target that these arguments are for.
    pub fn kind(&self) -> TargetKind {
        self.tag
            .map_or(TargetKind::Origin, |_| TargetKind::Snapshot)
    }
}

impl<D: fmt::Display> fmt::Display for Table<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.origin, self.metadata, self.data)?;
        if let Some(tag) = self.tag {
            write!(f, " {}", tag.0)?;
        }
        self.options.fmt(f)
    }
}
