// SPDX-License-Identifier: GPL-2.0

//! The two stream formats, which `docs/stream-format.md` specifies.
//!
//! A stream is untrusted. [`Reader`] holds two records in memory at most, and gives out only
//! ranges that lie inside the size that the header declares.

mod input;
pub mod native;
pub mod rbd;

use std::{io::Read, ops::Range};

use anyhow::{bail, ensure, Result};
use vpsnap_engine::engine::{versions::Name, Id};

use input::Input;

/// The most data in one [`Change`].
pub const MAX_DATA: usize = 1 << 20;
/// The largest volume that a stream may describe, since file offsets are signed.
const MAX_SIZE: u64 = i64::MAX as u64;
/// Both formats open with this many bytes that tell them apart.
const BANNER_SIZE: usize = 12;

/// One step from the base towards the snapshot. Offsets and lengths are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Change<'a> {
    Data { offset: u64, bytes: &'a [u8] },
    Zeros { offset: u64, length: u64 },
}

impl Change<'_> {
    /// Zeros for a range.
    pub fn zeros(range: Range<u64>) -> Self {
        Self::Zeros {
            offset: range.start,
            length: range.end - range.start,
        }
    }

    /// The bytes of the volume that it covers.
    pub fn range(&self) -> Range<u64> {
        match *self {
            Self::Data { offset, bytes } => offset..offset + bytes.len() as u64,
            Self::Zeros { offset, length } => offset..offset + length,
        }
    }
}

/// Takes changes in ascending order.
pub trait Sink {
    /// Takes a change that is not empty and has at most [`MAX_DATA`] bytes of data.
    fn put(&mut self, change: Change<'_>) -> Result<()>;

    /// Takes a range of zeros that the snapshot does not need.
    fn put_unneeded(&mut self, range: Range<u64>) -> Result<()> {
        self.put(Change::zeros(range))
    }

    /// Marks the output complete. Without this call, its reader must take it for a failure.
    fn finish(&mut self) -> Result<()>;
}

/// The snapshot that an incremental stream starts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    /// Its name on the sender.
    pub name: Option<Name>,
    /// Its content; the rbd format does not say.
    pub id: Option<Id>,
}

/// What only a native stream tells about its snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Names the content.
    pub id: Id,
    /// Seconds since 1970.
    pub created: u64,
    /// The offset at which a resumed stream goes on; otherwise 0.
    pub start: u64,
}

/// What a stream says before its first change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The snapshot's name on the sender.
    pub name: Option<Name>,
    /// Its size in bytes.
    pub size: u64,
    /// None in a full stream.
    pub base: Option<Base>,
    /// None in an rbd stream.
    pub identity: Option<Identity>,
}

/// What a snapshot leaves out. Only a native stream of version 2 tells of either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Omissions {
    /// It may have ranges that it does not need.
    pub ranges: bool,
    /// It is partial.
    pub files: bool,
}

/// Names to go by in place of those in a stream, which then need not obey our rule for names.
#[derive(Clone, Copy, Debug, Default)]
pub struct Names {
    /// For the snapshot.
    pub snapshot: Option<Name>,
    /// For its base, if it has one.
    pub base: Option<Name>,
}

enum Decoder {
    Native(native::Decoder),
    Rbd(rbd::Decoder),
}

/// Reads a stream of either format.
pub struct Reader<R> {
    input: Input<R>,
    decoder: Decoder,
    header: Header,
}

impl<R: Read> Reader<R> {
    /// Recognises the format and reads the header.
    pub fn new(source: R) -> Result<Self> {
        Self::with_names(source, Names::default())
    }

    /// The same, with other names in the header.
    pub fn with_names(source: R, names: Names) -> Result<Self> {
        let mut input = Input::new(source);
        ensure!(
            !input.is_at_end()?,
            "the stream is empty; did the sender fail?"
        );
        let banner: [u8; BANNER_SIZE] = input.array_or_less()?;
        let (decoder, header) = if banner.starts_with(native::MAGIC) {
            let (decoder, header) = native::Decoder::new(&banner, &mut input, names)?;
            (Decoder::Native(decoder), header)
        } else if banner == *rbd::BANNER {
            let (decoder, header) = rbd::Decoder::new(&mut input, names)?;
            (Decoder::Rbd(decoder), header)
        } else if banner.starts_with(b"rbd ") {
            bail!("the stream is in an rbd format other than `rbd diff v1`; use `rbd export-diff`");
        } else {
            bail!(
                "the input is not a stream; it must come from `vpsnap send` or `rbd export-diff`"
            );
        };
        ensure!(
            (1..=MAX_SIZE).contains(&header.size),
            "the stream declares an impossible size of {} bytes",
            header.size
        );
        Ok(Self {
            input,
            decoder,
            header,
        })
    }

    /// The header.
    pub fn header(&self) -> Header {
        self.header
    }

    /// What the stream's snapshot leaves out.
    pub fn omissions(&self) -> Omissions {
        match &self.decoder {
            Decoder::Native(decoder) => decoder.omissions,
            Decoder::Rbd(_) => Omissions::default(),
        }
    }

    /// The next change, checked as far as the format allows. None once the stream has ended as it
    /// should, with nothing after it.
    pub fn next_change(&mut self) -> Result<Option<Change<'_>>> {
        Ok(self.next_with_need()?.map(|(change, _)| change))
    }

    /// The same, with whether the snapshot needs it. Only zeros may be unneeded.
    pub fn next_with_need(&mut self) -> Result<Option<(Change<'_>, bool)>> {
        let change = match &mut self.decoder {
            Decoder::Native(decoder) => decoder.next_change(&mut self.input, self.header.size)?,
            Decoder::Rbd(decoder) => {
                (decoder.next_change(&mut self.input, self.header.size)?).map(|it| (it, true))
            }
        };
        ensure!(
            change.is_some() || self.input.is_at_end()?,
            "the input goes on after the stream's end at byte {}; receive one stream at a time",
            self.input.position()
        );
        Ok(change)
    }
}

fn check_range(offset: u64, length: u64, size: u64) -> Result<()> {
    ensure!(
        offset.checked_add(length).is_some_and(|end| end <= size),
        "the stream has a range of {length} bytes at {offset}, outside its size of {size} bytes"
    );
    Ok(())
}

impl Names {
    fn of_snapshot(self, in_stream: &[u8]) -> Result<Name> {
        let advice = "give it another with --name";
        self.snapshot
            .map_or_else(|| parse_name(in_stream, advice), Ok)
    }

    fn of_base(self, in_stream: &[u8]) -> Result<Name> {
        let advice = "it is the base, so give the name that it has here with --base";
        self.base.map_or_else(|| parse_name(in_stream, advice), Ok)
    }
}

fn parse_name(bytes: &[u8], advice: &str) -> Result<Name> {
    match Name::new(&String::from_utf8_lossy(bytes)) {
        Ok(name) => Ok(name),
        Err(rule) => bail!(
            "the stream names a snapshot \"{}\", but {rule}; {advice}",
            bytes.escape_ascii()
        ),
    }
}

#[cfg(test)]
mod tests;
