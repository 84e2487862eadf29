// SPDX-License-Identifier: GPL-2.0

//! The calls of `linux/dm-ioctl.h`, as bytes to and from the control device.

use std::{fs::File, hint::black_box, iter, os::fd::AsRawFd};

use nix::libc;
use rustix::{
    fs::makedev,
    io::{Errno, Result},
    ioctl::{opcode, Direction},
};
use vpsnap_engine::protocol::DeviceNumber;

use super::Segment;
use crate::block::split_number;

#[derive(Clone, Copy)]
pub enum Command {
    ListDevices = 2,
    Create = 3,
    Remove = 4,
    Rename = 5,
    Resume = 6,
    DeviceStatus = 7,
    LoadTable = 9,
    ClearTable = 10,
    TableStatus = 12,
    ListTargets = 13,
    Message = 14,
    ArmPoll = 16,
}

pub mod flag {
    pub const READ_ONLY: u32 = 1 << 0;
    pub const STATUS_TABLE: u32 = 1 << 4;
    pub(super) const BUFFER_FULL: u32 = 1 << 8;
    pub const SKIP_LOCKFS: u32 = 1 << 10;
    pub const NO_FLUSH: u32 = 1 << 11;
    pub const UEVENT_GENERATED: u32 = 1 << 13;
    pub const SECURE_DATA: u32 = 1 << 15;
    pub const DEFERRED_REMOVE: u32 = 1 << 17;
}

/// The offsets in `struct dm_ioctl`, which are the same on every architecture.
mod header {
    use std::ops::Range;

    pub const VERSION: usize = 0;
    pub const DATA_SIZE: usize = 12;
    pub const DATA_START: usize = 16;
    pub const TARGET_COUNT: usize = 20;
    pub const OPEN_COUNT: usize = 24;
    pub const FLAGS: usize = 28;
    pub const COOKIE: usize = 32;
    pub const DEVICE: usize = 40;
    pub const NAME: Range<usize> = 48..176;
    pub const UUID: Range<usize> = 176..305;
    pub const SIZE: usize = 312;
}

/// The offsets in `struct dm_target_spec`, which its arguments follow.
mod spec {
    use std::ops::Range;

    pub const START: usize = 0;
    pub const LENGTH: usize = 8;
    pub const NEXT: usize = 20;
    pub const TARGET: Range<usize> = 24..40;
    pub const SIZE: usize = 40;
}

const IOCTL_GROUP: u8 = 0xfd;
const MAJOR_VERSION: u32 = 4;
/// Room for a reply, at first and at most.
const FIRST_ROOM: usize = 16 << 10;
const MAX_ROOM: usize = 256 << 20;

/// Which device a call is about.
#[derive(Clone, Copy)]
pub enum Device<'a> {
    None,
    Name(&'a str),
    Uuid(&'a str),
    Number(DeviceNumber),
    New { name: &'a str, uuid: &'a str },
}

pub struct Request<'a> {
    command: Command,
    device: Device<'a>,
    flags: u32,
    cookie: u32,
    targets: u32,
    data: Vec<u8>,
}

impl<'a> Request<'a> {
    pub fn new(command: Command, device: Device<'a>) -> Self {
        Self {
            command,
            device,
            flags: 0,
            cookie: 0,
            targets: 0,
            data: Vec::new(),
        }
    }

    pub fn rename(old: &'a str, new: &str) -> Self {
        Self {
            data: new.into(),
            ..Self::new(Command::Rename, Device::Name(old))
        }
    }

    /// A message to the target at sector 0.
    pub fn message(device: Device<'a>, text: &str) -> Self {
        Self {
            data: [&0u64.to_ne_bytes(), text.as_bytes()].concat(),
            ..Self::new(Command::Message, device)
        }
    }

    pub fn load(device: Device<'a>, lines: &[Segment]) -> Result<Self> {
        let mut data = Vec::new();
        for line in lines {
            let size = (spec::SIZE + line.arguments.len() + 1).next_multiple_of(8);
            let mut record = vec![0; size];
            put(&mut record, spec::START, line.start.to_ne_bytes());
            put(&mut record, spec::LENGTH, line.sectors.to_ne_bytes());
            put(&mut record, spec::NEXT, (size as u32).to_ne_bytes());
            put_text(&mut record[spec::TARGET], &line.target)?;
            put_text(&mut record[spec::SIZE..], &line.arguments)?;
            data.extend(record);
        }
        Ok(Self {
            targets: lines.len() as u32,
            data,
            ..Self::new(Command::LoadTable, device)
        })
    }

    pub fn flags(self, flags: u32) -> Self {
        Self { flags, ..self }
    }

    /// The kernel hands this to udev with the call's event.
    pub fn cookie(self, cookie: u32) -> Self {
        Self { cookie, ..self }
    }

    /// Makes the call, and repeats it with more room while the reply does not fit.
    pub fn send(&self, control: &File) -> Result<Reply> {
        let number = self.command as u8;
        let code = opcode::from_components(Direction::ReadWrite, IOCTL_GROUP, number, header::SIZE);
        let mut room = FIRST_ROOM;
        while room <= MAX_ROOM {
            let mut reply = Reply {
                bytes: self.encode(room)?,
                is_secret: self.flags & flag::SECURE_DATA != 0,
            };
            // SAFETY: the kernel reads and writes only the `data_size` bytes at this pointer, and
            // only during the call. `encode` has set that field to the buffer's length.
            if unsafe { libc::ioctl(control.as_raw_fd(), code as _, reply.bytes.as_mut_ptr()) } < 0
            {
                return Err(Errno::from_raw_os_error(nix::errno::Errno::last_raw()));
            }
            if !reply.has(flag::BUFFER_FULL) {
                return Ok(reply);
            }
            room *= 4;
        }
        Err(Errno::NOBUFS)
    }

    /// The room is zeros, so it also ends the text in `data`.
    fn encode(&self, room: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; header::SIZE + self.data.len() + room];
        let size = u32::try_from(bytes.len()).map_err(|_| Errno::TOOBIG)?;
        for (at, value) in [
            (header::VERSION, MAJOR_VERSION),
            (header::DATA_SIZE, size),
            (header::DATA_START, header::SIZE as u32),
            (header::TARGET_COUNT, self.targets),
            (header::FLAGS, self.flags),
            (header::COOKIE, self.cookie),
        ] {
            put(&mut bytes, at, value.to_ne_bytes());
        }
        let (name, uuid, device) = match self.device {
            Device::None => ("", "", 0),
            Device::Name(name) => (name, "", 0),
            Device::Uuid(uuid) => ("", uuid, 0),
            Device::Number(number) => ("", "", makedev(number.major, number.minor)),
            Device::New { name, uuid } => (name, uuid, 0),
        };
        put_text(&mut bytes[header::NAME], name)?;
        put_text(&mut bytes[header::UUID], uuid)?;
        put(&mut bytes, header::DEVICE, device.to_ne_bytes());
        bytes[header::SIZE..][..self.data.len()].copy_from_slice(&self.data);
        Ok(bytes)
    }
}

/// What the kernel answered. It holds at least a header.
pub struct Reply {
    bytes: Vec<u8>,
    is_secret: bool,
}

impl Reply {
    pub fn has(&self, flag: u32) -> bool {
        u32_at(&self.bytes, header::FLAGS) & flag != 0
    }

    pub fn name(&self) -> String {
        text_at(&self.bytes[header::NAME], 0)
    }

    pub fn uuid(&self) -> String {
        text_at(&self.bytes[header::UUID], 0)
    }

    pub fn number(&self) -> DeviceNumber {
        number_at(&self.bytes, header::DEVICE)
    }

    pub fn open_count(&self) -> u32 {
        u32_at(&self.bytes, header::OPEN_COUNT)
    }

    /// The answer to a message.
    pub fn text(&self) -> String {
        text_at(self.data(), 0)
    }

    /// The lines of a table or a status. Arguments are copied only for the targets that are `wanted`.
    pub fn segments(&self, wanted: impl Fn(&str) -> bool) -> Vec<Segment> {
        let data = self.data();
        // Here, `next` counts from the first record.
        let next = |record: &&[u8]| data.get(u32_at(record, spec::NEXT) as usize..);
        let segment = |record: &[u8]| {
            let target = text_at(record.get(spec::TARGET)?, 0);
            Some(Segment {
                start: u64_at(record, spec::START),
                sectors: u64_at(record, spec::LENGTH),
                arguments: match wanted(&target) {
                    true => text_at(record, spec::SIZE),
                    false => String::new(),
                },
                target,
            })
        };
        let count = u32_at(&self.bytes, header::TARGET_COUNT) as usize;
        let records = iter::successors(Some(data), next).take(count);
        records.map_while(segment).collect()
    }

    /// The numbers in a list of `struct dm_name_list`.
    pub fn devices(&self) -> impl Iterator<Item = DeviceNumber> + '_ {
        let numbers = self.chain(8).map(|record| number_at(record, 0));
        numbers.filter(|number| number.major != 0)
    }

    /// The names in a list of `struct dm_target_versions`.
    pub fn targets(&self) -> impl Iterator<Item = String> + '_ {
        self.chain(0).map(|record| text_at(record, 16))
    }

    /// Records that each hold, at `next_at`, their distance to the next; the last holds 0.
    fn chain(&self, next_at: usize) -> impl Iterator<Item = &[u8]> {
        iter::successors(Some(self.data()), move |record| {
            let distance = u32_at(record, next_at) as usize;
            record.get(distance..).filter(|_| distance > 0)
        })
    }

    fn data(&self) -> &[u8] {
        let [start, end] =
            [header::DATA_START, header::DATA_SIZE].map(|at| u32_at(&self.bytes, at) as usize);
        self.bytes.get(start..end).unwrap_or_default()
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if self.is_secret {
            self.bytes.fill(0);
            // Keeps the compiler from dropping a write that nothing reads.
            black_box(&self.bytes);
        }
    }
}

fn put<const N: usize>(bytes: &mut [u8], at: usize, value: [u8; N]) {
    bytes[at..at + N].copy_from_slice(&value);
}

fn put_text(field: &mut [u8], text: &str) -> Result<()> {
    if text.contains('\0') {
        return Err(Errno::INVAL);
    }
    if text.len() >= field.len() {
        return Err(Errno::NAMETOOLONG);
    }
    field[..text.len()].copy_from_slice(text.as_bytes());
    Ok(())
}

/// A field past the end reads as zeros.
fn field_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk);
    field.copied().unwrap_or([0; N])
}

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_ne_bytes(field_at(bytes, at))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_ne_bytes(field_at(bytes, at))
}

fn number_at(bytes: &[u8], at: usize) -> DeviceNumber {
    split_number(u64_at(bytes, at))
}

fn text_at(bytes: &[u8], at: usize) -> String {
    let mut pieces = bytes.get(at..).unwrap_or_default().split(|&byte| byte == 0);
    String::from_utf8_lossy(pieces.next().unwrap_or_default()).into_owned()
}
