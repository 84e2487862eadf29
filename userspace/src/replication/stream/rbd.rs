// SPDX-License-Identifier: GPL-2.0

//! Ceph's `rbd diff v1`: a banner, then tagged records. It has no ids and no checksums.

use std::io::{Read, Write};

use anyhow::{bail, ensure, Context, Result};

use super::{check_range, input::Input, Base, Change, Header, Names, Sink, BANNER_SIZE, MAX_DATA};

pub(super) const BANNER: &[u8; BANNER_SIZE] = b"rbd diff v1\n";
/// Longer names are refused unread; shorter ones get to hear the rule that they break.
const MAX_NAME: usize = 4096;
/// `rbd import-diff` makes one request of each record, with a part for each object in its range.
const MAX_ZEROS: u64 = 1 << 30;

const FROM: u8 = b'f';
const TO: u8 = b't';
const SIZE: u8 = b's';
const DATA: u8 = b'w';
const ZEROS: u8 = b'z';
const END: u8 = b'e';

/// Writes an rbd stream.
pub struct Writer<W>(W);

impl<W: Write> Writer<W> {
    /// Writes the header.
    pub fn new(mut output: W, header: &Header) -> Result<Self> {
        let base = header.base.map(|base| {
            base.name
                .context("the base has no name, by which rbd could find it; give it one, as `vpsnap help rename` shows")
        });
        let names = [(FROM, base.transpose()?), (TO, header.name)];
        output.write_all(BANNER)?;
        for (tag, name) in names {
            let Some(name) = name else { continue };
            output.write_all(&[tag])?;
            output.write_all(&u32::try_from(name.as_str().len())?.to_le_bytes())?;
            output.write_all(name.as_str().as_bytes())?;
        }
        output.write_all(&[SIZE])?;
        output.write_all(&header.size.to_le_bytes())?;
        Ok(Self(output))
    }

    fn put_range(&mut self, tag: u8, offset: u64, length: u64) -> Result<()> {
        self.0.write_all(&[tag])?;
        self.0.write_all(&offset.to_le_bytes())?;
        Ok(self.0.write_all(&length.to_le_bytes())?)
    }
}

impl<W: Write> Sink for Writer<W> {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        let range = change.range();
        match change {
            Change::Data { offset, bytes } => {
                self.put_range(DATA, offset, range.end - offset)?;
                Ok(self.0.write_all(bytes)?)
            }
            Change::Zeros { .. } => {
                (range.clone().step_by(MAX_ZEROS as usize)).try_for_each(|offset| {
                    self.put_range(ZEROS, offset, MAX_ZEROS.min(range.end - offset))
                })
            }
        }
    }

    fn finish(&mut self) -> Result<()> {
        self.0.write_all(&[END])?;
        Ok(self.0.flush()?)
    }
}

pub(super) struct Decoder {
    /// The tag that ended the header, until its record is read.
    first_tag: Option<u8>,
    /// What is left of a data record, which may have any length.
    unread: std::ops::Range<u64>,
    data: Vec<u8>,
}

impl Decoder {
    pub(super) fn new(input: &mut Input<impl Read>, names: Names) -> Result<(Self, Header)> {
        let (mut from, mut name, mut size) = (None, None, None);
        let first_tag = loop {
            let [tag] = input.array()?;
            match tag {
                FROM if from.is_none() => from = Some(names.of_base(&read_name(input)?)?),
                TO if name.is_none() => name = Some(names.of_snapshot(&read_name(input)?)?),
                SIZE if size.is_none() => size = Some(input.u64()?),
                DATA | ZEROS | END => break tag,
                _ => return unexpected(tag, input),
            }
        };
        let header = Header {
            name: name.or(names.snapshot),
            size: size.context("the rbd stream does not give the image's size")?,
            base: from.map(|name| Base {
                name: Some(name),
                id: None,
            }),
            identity: None,
        };
        let decoder = Self {
            first_tag: Some(first_tag),
            unread: 0..0,
            data: vec![0; MAX_DATA],
        };
        Ok((decoder, header))
    }

    pub(super) fn next_change(
        &mut self,
        input: &mut Input<impl Read>,
        size: u64,
    ) -> Result<Option<Change<'_>>> {
        while self.unread.is_empty() {
            let [tag] = self
                .first_tag
                .take()
                .map_or_else(|| input.array(), |tag| Ok([tag]))?;
            match tag {
                END => return Ok(None),
                DATA | ZEROS => {}
                _ => return unexpected(tag, input),
            }
            let (offset, length) = (input.u64()?, input.u64()?);
            check_range(offset, length, size)?;
            if tag == DATA {
                self.unread = offset..offset + length;
            } else if length > 0 {
                return Ok(Some(Change::Zeros { offset, length }));
            }
        }
        let offset = self.unread.start;
        let length = (self.unread.end - offset).min(MAX_DATA as u64);
        let bytes = &mut self.data[..length as usize];
        input.fill(bytes)?;
        self.unread.start += length;
        Ok(Some(Change::Data { offset, bytes }))
    }
}

fn read_name(input: &mut Input<impl Read>) -> Result<Vec<u8>> {
    let length = input.u32()? as usize;
    ensure!(
        length <= MAX_NAME,
        "the rbd stream has a snapshot name of {length} bytes, far too long"
    );
    let mut bytes = vec![0; length];
    input.fill(&mut bytes)?;
    Ok(bytes)
}

fn unexpected<T>(tag: u8, input: &Input<impl Read>) -> Result<T> {
    bail!(
        "the rbd stream is damaged: the tag '{}' at byte {} is unknown or out of place",
        tag.escape_ascii(),
        input.position() - 1
    )
}
