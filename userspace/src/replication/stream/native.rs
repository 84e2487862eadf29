// SPDX-License-Identifier: GPL-2.0

//! The native format: a banner, then records. Each record ends in the CRC-32C of the stream so
//! far, so none can be changed, dropped, swapped or taken from another stream.

use std::{
    io::{Read, Write},
    ops::Range,
};

use anyhow::{bail, ensure, Context, Result};
use vpsnap_engine::{
    engine::{versions::Name, Id},
    host::crc32c,
};
use zstd::{
    bulk::{Compressor, Decompressor},
    zstd_safe,
};

use super::{
    check_range, input::Input, Base, Change, Header, Identity, Names, Omissions, Sink, BANNER_SIZE,
    MAX_DATA,
};

pub(super) const MAGIC: &[u8; 8] = b"\x89vpsnap\n";
/// A stream has the first version unless its snapshot leaves something out.
const FIRST_VERSION: u32 = 1;
const VERSION: u32 = 2;
const PARTIAL: u8 = 1;
/// The start of the year 9999: later times cannot be shown.
const MAX_CREATED: u64 = 253_370_764_800;
const MALFORMED: &str = "the stream's header is malformed";

pub(super) const BEGIN: u32 = 1;
pub(super) const DATA: u32 = 2;
pub(super) const ZSTD: u32 = 3;
pub(super) const ZEROS: u32 = 4;
pub(super) const END: u32 = 5;
pub(super) const UNNEEDED: u32 = 6;

/// The fixed part of a record.
#[derive(Clone, Copy)]
struct Head {
    kind: u32,
    payload_size: u32,
    offset: u64,
    length: u64,
}

impl Head {
    fn read(input: &mut Input<impl Read>) -> Result<Self> {
        Ok(Self {
            kind: input.u32()?,
            payload_size: input.u32()?,
            offset: input.u64()?,
            length: input.u64()?,
        })
    }

    fn encode(self) -> [u8; 24] {
        let mut bytes = [0; 24];
        bytes[..4].copy_from_slice(&self.kind.to_le_bytes());
        bytes[4..8].copy_from_slice(&self.payload_size.to_le_bytes());
        bytes[8..16].copy_from_slice(&self.offset.to_le_bytes());
        bytes[16..].copy_from_slice(&self.length.to_le_bytes());
        bytes
    }
}

/// Frames records and chains their checksums.
pub(super) struct Framer<W> {
    output: W,
    crc: u32,
}

impl<W: Write> Framer<W> {
    pub(super) fn put(
        &mut self,
        kind: u32,
        offset: u64,
        length: u64,
        payload: &[u8],
    ) -> Result<()> {
        let payload_size = payload.len().try_into()?;
        let head = Head {
            kind,
            payload_size,
            offset,
            length,
        }
        .encode();
        self.crc = crc32c(crc32c(self.crc, &head), payload);
        self.output.write_all(&head)?;
        self.output.write_all(payload)?;
        Ok(self.output.write_all(&self.crc.to_le_bytes())?)
    }
}

/// Writes a native stream.
pub struct Writer<W> {
    pub(super) records: Framer<W>,
    compressor: Option<Compressor<'static>>,
    compressed: Vec<u8>,
    size: u64,
    /// The kind of record for zeros that are not needed.
    unneeded: u32,
}

impl<W: Write> Writer<W> {
    /// Writes the header. With a `level`, data is compressed with zstd.
    pub fn new(output: W, header: &Header, level: Option<i32>) -> Result<Self> {
        Self::with_omissions(output, header, Omissions::default(), level)
    }

    /// The same for a snapshot that may leave something out.
    pub fn with_omissions(
        mut output: W,
        header: &Header,
        omissions: Omissions,
        level: Option<i32>,
    ) -> Result<Self> {
        let (version, unneeded) = match omissions == Omissions::default() {
            true => (FIRST_VERSION, ZEROS),
            false => (VERSION, UNNEEDED),
        };
        let identity = header.identity.context("a native stream needs an id")?;
        let banner = [&MAGIC[..], &version.to_le_bytes()].concat();
        output.write_all(&banner)?;

        let mut payload = identity.id.0.to_vec();
        payload.extend(header.base.and_then(|base| base.id).unwrap_or_default().0);
        payload.extend(identity.created.to_le_bytes());
        for name in [header.name, header.base.and_then(|base| base.name)] {
            let name = name.as_ref().map_or("", Name::as_str);
            payload.push(name.len().try_into()?);
            payload.extend(name.bytes());
        }
        payload.extend((version > FIRST_VERSION).then_some(u8::from(omissions.files) * PARTIAL));
        let mut records = Framer {
            output,
            crc: crc32c(0, &banner),
        };
        records.put(BEGIN, identity.start, header.size, &payload)?;
        Ok(Self {
            records,
            compressor: level.map(Compressor::new).transpose()?,
            compressed: Vec::with_capacity(
                level.map_or(0, |_| zstd_safe::compress_bound(MAX_DATA)),
            ),
            size: header.size,
            unneeded,
        })
    }
}

impl<W: Write> Sink for Writer<W> {
    fn put(&mut self, change: Change<'_>) -> Result<()> {
        let (offset, bytes) = match change {
            Change::Zeros { offset, length } => {
                return self.records.put(ZEROS, offset, length, &[])
            }
            Change::Data { offset, bytes } => (offset, bytes),
        };
        let length = bytes.len() as u64;
        if let Some(compressor) = &mut self.compressor {
            if compressor.compress_to_buffer(bytes, &mut self.compressed)? < bytes.len() {
                return self.records.put(ZSTD, offset, length, &self.compressed);
            }
        }
        self.records.put(DATA, offset, length, bytes)
    }

    fn put_unneeded(&mut self, range: Range<u64>) -> Result<()> {
        (self.records).put(self.unneeded, range.start, range.end - range.start, &[])
    }

    fn finish(&mut self) -> Result<()> {
        self.records.put(END, self.size, 0, &[])?;
        Ok(self.records.output.flush()?)
    }
}

pub(super) struct Decoder {
    pub(super) omissions: Omissions,
    crc: u32,
    /// No later range may start before this offset.
    reached: u64,
    payload: Vec<u8>,
    decompressor: Decompressor<'static>,
    decompressed: Vec<u8>,
}

impl Decoder {
    pub(super) fn new(
        banner: &[u8; BANNER_SIZE],
        input: &mut Input<impl Read>,
        names: Names,
    ) -> Result<(Self, Header)> {
        let [.., a, b, c, d] = *banner;
        let version = u32::from_le_bytes([a, b, c, d]);
        ensure!(
            version <= VERSION,
            "the stream has format version {version}, newer than this release reads ({VERSION}); \
             upgrade vpsnap"
        );
        let mut decoder = Self {
            omissions: Omissions::default(),
            crc: crc32c(0, banner),
            reached: 0,
            payload: vec![0; MAX_DATA],
            decompressor: Decompressor::new()?,
            decompressed: vec![0; MAX_DATA],
        };
        let head = decoder.read_record(input)?;
        ensure!(
            version >= FIRST_VERSION && head.kind == BEGIN,
            "the stream does not begin with a header"
        );
        check_range(head.offset, 0, head.length)?;
        decoder.reached = head.offset;
        let mut payload = &decoder.payload[..head.payload_size as usize];
        let header = parse_header(head, &mut payload, names)?;
        if version > FIRST_VERSION {
            let flags = payload.first().filter(|&flags| flags & !PARTIAL == 0);
            decoder.omissions = Omissions {
                ranges: true,
                files: *flags.context(MALFORMED)? == PARTIAL,
            };
        }
        Ok((decoder, header))
    }

    pub(super) fn next_change(
        &mut self,
        input: &mut Input<impl Read>,
        size: u64,
    ) -> Result<Option<(Change<'_>, bool)>> {
        let at = input.position();
        let Head {
            kind,
            payload_size,
            offset,
            length,
        } = self.read_record(input)?;
        check_range(offset, length, size)?;
        ensure!(
            offset >= self.reached,
            "the stream's record at byte {at} goes back to offset {offset}"
        );
        self.reached = offset + length;

        let payload = &self.payload[..payload_size as usize];
        let is_blank = kind == ZEROS || (kind == UNNEEDED && self.omissions.ranges);
        let change = match kind {
            END if offset == size && payload.is_empty() => return Ok(None),
            _ if is_blank && length > 0 && payload.is_empty() => Change::Zeros { offset, length },
            DATA if length > 0 && length == u64::from(payload_size) => Change::Data {
                offset,
                bytes: payload,
            },
            ZSTD if (1..=MAX_DATA as u64).contains(&length) => {
                // In one pass zstd needs no window, whatever size the frame asks for.
                let bytes = &mut self.decompressed[..length as usize];
                let found = self.decompressor.decompress_to_buffer(payload, bytes);
                ensure!(
                    found.is_ok_and(|found| found == bytes.len()),
                    "the stream's record at byte {at} does not decompress to its {length} bytes"
                );
                Change::Data { offset, bytes }
            }
            _ => bail!("the stream's record at byte {at}, of kind {kind}, is malformed"),
        };
        Ok(Some((change, kind != UNNEEDED)))
    }

    /// Reads and verifies a record, whose payload it leaves in `self.payload`.
    fn read_record(&mut self, input: &mut Input<impl Read>) -> Result<Head> {
        let at = input.position();
        let head = Head::read(input)?;
        let Some(payload) = self.payload.get_mut(..head.payload_size as usize) else {
            bail!(
                "the stream is damaged: the record at byte {at} claims {} bytes, over the limit \
                 of {MAX_DATA}",
                head.payload_size
            );
        };
        input.fill(payload)?;
        self.crc = crc32c(crc32c(self.crc, &head.encode()), payload);
        let stored = input.u32()?;
        ensure!(
            stored == self.crc,
            "the stream is damaged: the record at byte {at} has checksum {:#010x}, expected \
             {stored:#010x}",
            self.crc
        );
        Ok(head)
    }
}

/// Takes what every version has off the payload.
fn parse_header(head: Head, payload: &mut &[u8], names: Names) -> Result<Header> {
    let mut take = |count| payload.split_off(..count).context(MALFORMED);
    let id = Id(take(16)?.try_into()?);
    let base_id = Id(take(16)?.try_into()?);
    let created = u64::from_le_bytes(take(8)?.try_into()?);
    let mut take_name = || match take(1)? {
        &[length] if length > 0 => take(length.into()).map(Some),
        _ => Ok(None),
    };
    let name = take_name()?.map(|it| names.of_snapshot(it)).transpose()?;
    let base_name = take_name()?.map(|it| names.of_base(it)).transpose()?;
    ensure!(id != Id::default() && created <= MAX_CREATED, MALFORMED);
    Ok(Header {
        name: name.or(names.snapshot),
        size: head.length,
        base: (base_id != Id::default()).then_some(Base {
            name: base_name,
            id: Some(base_id),
        }),
        identity: Some(Identity {
            id,
            created,
            start: head.offset,
        }),
    })
}
