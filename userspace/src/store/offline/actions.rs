// SPDX-License-Identifier: GPL-2.0

//! Does what the engine asks for, as the module does in the kernel.

use anyhow::{bail, Context, Result};
use vpsnap_engine::engine::{
    Action, Device, Io, Op, Payload, Sector, Wake, BLOCK_SIZE, SECTOR_SIZE,
};

use super::{Disks, Offline};
use crate::{
    block::{Buffer, Disk},
    text::size,
};

impl Offline {
    /// Advances the engine once and does what it asks. `data` belongs to the request in flight;
    /// the action that finishes that request is returned.
    pub(super) fn turn(&mut self, data: &mut [u8]) -> Result<Option<Action>> {
        let wake = self.engine.advance(self.now_ms);
        let (mut last, mut idle) = (None, true);
        while let Some(action) = self.engine.next_action() {
            idle = false;
            match action {
                Action::Io(io) => {
                    let fault = self.perform(&io, data).err();
                    self.engine.complete(io.id, fault.is_none());
                    self.fault = fault.or(self.fault.take());
                }
                Action::Zero {
                    offset, sectors, ..
                } => part(data, offset, sectors)?.fill(0),
                Action::Deliver { from, offset, .. } => {
                    let sectors = from.sectors - from.start.0;
                    let blocks = self.gather(&from);
                    part(data, offset, sectors)?.copy_from_slice(&blocks[bytes(from.start.0)..]);
                    self.engine.complete(from.id, true);
                }
                Action::Remap { .. } | Action::End { .. } => last = Some(action),
                Action::Event => {}
            }
        }
        // Nothing else can happen while the engine waits, so its clock may jump.
        if let (Wake::After(delay), true) = (wake, idle) {
            self.now_ms += delay;
        }
        Ok(last)
    }

    fn perform(&mut self, io: &Io, data: &mut [u8]) -> Result<()> {
        match io.payload {
            Payload::None if io.op == Op::Flush => return self.disk(io.device)?.flush(),
            Payload::None => bail!("{:?} was not offered", io.op),
            Payload::Request { offset, .. } => {
                self.move_data(io.device, io.op, io.start, part(data, offset, io.sectors)?)?;
            }
            Payload::Blocks(_) => self.move_blocks(io)?,
        }
        if io.fua {
            self.disk(io.device)?.flush()?;
        }
        Ok(())
    }

    fn gather(&self, io: &Io) -> Buffer {
        let mut buffer = Buffer::new(bytes(io.sectors));
        for (part, index) in buffer.chunks_mut(BLOCK_SIZE).zip(self.engine.blocks_of(io)) {
            part.copy_from_slice(&self.engine.memory().get(index)[..part.len()]);
        }
        buffer
    }

    fn move_blocks(&mut self, io: &Io) -> Result<()> {
        let blocks: Vec<_> = self.engine.blocks_of(io).collect();
        let mut buffer = match io.op {
            Op::Write => self.gather(io),
            _ => Buffer::new(bytes(io.sectors)),
        };
        self.move_data(io.device, io.op, io.start, &mut buffer)?;
        if io.op == Op::Read {
            for (part, &index) in buffer.chunks(BLOCK_SIZE).zip(&blocks) {
                self.engine.memory_mut().get_mut(index)[..part.len()].copy_from_slice(part);
            }
        }
        Ok(())
    }

    pub(super) fn move_data(
        &self,
        device: Device,
        op: Op,
        start: Sector,
        data: &mut [u8],
    ) -> Result<()> {
        let (disk, offset) = (self.disk(device)?, size::bytes(start.0));
        match op {
            Op::Read => disk.read_at(data, offset),
            _ => disk.write_at(data, offset),
        }
    }

    fn disk(&self, device: Device) -> Result<&Disk> {
        let Disks {
            origin,
            metadata,
            data,
        } = &self.disks;
        match device {
            Device::Origin => origin
                .as_ref()
                .context("the origin is needed; give --origin"),
            Device::Data if !self.shared => data
                .as_ref()
                .context("the data device is needed; give --data"),
            Device::Metadata | Device::Data => Ok(metadata),
        }
    }
}

pub(super) fn bytes(sectors: u64) -> usize {
    (sectors * SECTOR_SIZE) as usize
}

fn part(data: &mut [u8], offset: u64, sectors: u64) -> Result<&mut [u8]> {
    data.get_mut(bytes(offset)..bytes(offset + sectors))
        .context("the engine named data outside the request")
}
