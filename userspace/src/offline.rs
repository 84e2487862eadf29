// SPDX-License-Identifier: GPL-2.0

//! Runs the engine in this process, one I/O at a time. It needs neither root nor the module.

use std::path::Path;

use anyhow::{bail, Context, Error, Result};
use rustix::rand::{getrandom, GetRandomFlags};
use vpsnap_engine::engine::{
    self,
    format::{HostName, Superblock},
    versions::Listing,
    Action, Command, Device, DeviceInfo, Devices, Engine, Id, Io, Job, Op, Options, Payload,
    Progress, Reply, Request, Row, Sector, Volume, Wake, BLOCK_SIZE, MAX_IO_SECTORS, SECTOR_SIZE,
};

use crate::disk::{Access, Buffer, Disk};

/// This machine, as the module marks a store with it.
pub fn host_name() -> HostName {
    HostName::new(rustix::system::uname().nodename().to_bytes())
}

/// A fresh random id.
pub fn random_id() -> Result<Id> {
    let mut id = Id::default();
    getrandom(&mut id.0, GetRandomFlags::empty()).context("cannot get random bytes")?;
    Ok(id)
}

/// The disks of a store. Questions about the metadata need only that one.
pub struct Disks {
    pub origin: Option<Disk>,
    pub metadata: Disk,
    /// The data device, if it is a separate one.
    pub data: Option<Disk>,
}

impl Disks {
    /// Opens the disks. A `data` that is the store itself counts as none.
    pub fn open(
        origin: Option<&Path>,
        store: &Path,
        data: Option<&Path>,
        access: Access,
    ) -> Result<Self> {
        let metadata = Disk::open(store, access)?;
        let is_separate =
            |path: &&Path| crate::disk::Identity::of(path).ok() != Some(metadata.identity());
        let open = |path| Disk::open(path, access);
        Ok(Self {
            origin: origin.map(open).transpose()?,
            data: data.filter(is_separate).map(open).transpose()?,
            metadata,
        })
    }

    /// What the engine is told. A disk that was not given is said to fit the store.
    pub fn devices(&self, superblock: &Superblock) -> Devices {
        let (layout, metadata) = (&superblock.layout, self.metadata.info());
        let data = match &self.data {
            Some(disk) => disk.info(),
            None if layout.shared => metadata,
            None => DeviceInfo {
                sectors: engine::MAX_CHUNKS * layout.chunk_size.sectors(),
                ..metadata
            },
        };
        let absent_origin = DeviceInfo {
            sectors: superblock.origin_sectors,
            sector_size: metadata.sector_size.max(data.sector_size),
            ..DeviceInfo::default()
        };
        Devices {
            origin: self.origin.as_ref().map_or(absent_origin, Disk::info),
            metadata,
            data,
            shared: layout.shared && self.data.is_none(),
        }
    }
}

/// A loaded store. It writes nothing unless [`Command::Start`] is run.
pub struct Offline {
    pub engine: Engine,
    pub disks: Disks,
    shared: bool,
    now_ms: u64,
    /// Why the latest I/O failed; the engine knows only that it did.
    fault: Option<Error>,
}

impl Offline {
    /// The engine's defaults, with this machine's name and fresh entropy.
    pub fn options() -> Result<Options> {
        Ok(Options {
            host: host_name(),
            entropy: random_id()?,
            ..Options::default()
        })
    }

    /// Loads the store that `superblock` describes: the disk's own, or a pinned one. An engine
    /// error can be had from the result with `downcast_ref`.
    pub fn load(disks: Disks, superblock: &Superblock, options: &Options) -> Result<Self> {
        let mut store = Self {
            engine: Engine::new(superblock, &disks.devices(superblock), options)?,
            disks,
            shared: superblock.layout.shared,
            now_ms: 0,
            fault: None,
        };
        store.run(Command::Load)?;
        Ok(store)
    }

    /// Runs a command to its end.
    pub fn run(&mut self, command: Command<'_>) -> Result<Reply> {
        self.run_with_rows(command, &mut |_| true)
    }

    /// Runs a command, giving its rows to `rows` until that returns false.
    pub fn run_with_rows(
        &mut self,
        command: Command<'_>,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Result<Reply> {
        let mut job = Job::new(command)?;
        loop {
            let progress = self.engine.poll(&mut job, rows);
            self.turn(&mut [])?;
            if let Progress::Done(outcome) = progress {
                return outcome.map_err(|error| self.explain(error));
            }
        }
    }

    /// Every snapshot, of every kind, oldest first.
    pub fn list(&mut self) -> Vec<Listing> {
        let mut listings = Vec::new();
        let mut from = 0;
        while let Some((next, listing)) = self.engine.list(from) {
            listings.push(listing);
            from = next;
        }
        listings.sort_by_key(|listing| listing.snapshot.serial);
        listings
    }

    /// Reads whole sectors of the origin or of an attached snapshot.
    pub fn read(&mut self, volume: Volume, start: Sector, buffer: &mut [u8]) -> Result<()> {
        self.transfer(volume, Op::Read, start, buffer)
    }

    /// Writes whole sectors of a started store. [`Command::Sync`] makes them durable.
    pub fn write(&mut self, volume: Volume, start: Sector, data: &[u8]) -> Result<()> {
        self.transfer(volume, Op::Write, start, &mut data.to_vec())
    }

    fn transfer(
        &mut self,
        volume: Volume,
        op: Op,
        mut start: Sector,
        buffer: &mut [u8],
    ) -> Result<()> {
        if !(buffer.len() as u64).is_multiple_of(SECTOR_SIZE) {
            bail!("{} bytes are not whole sectors", buffer.len());
        }
        let mut rest = buffer;
        while !rest.is_empty() {
            let room = MAX_IO_SECTORS - start.0 % MAX_IO_SECTORS;
            let sectors = room.min(rest.len() as u64 / SECTOR_SIZE);
            let (part, later) = rest.split_at_mut(bytes(sectors));
            self.serve(
                Request {
                    volume,
                    op,
                    start,
                    sectors,
                    fua: false,
                },
                part,
            )?;
            (start, rest) = (start + sectors, later);
        }
        Ok(())
    }

    fn serve(&mut self, request: Request, data: &mut [u8]) -> Result<()> {
        self.engine
            .submit(request)
            .context("the engine takes no request")?;
        loop {
            match self.turn(data)? {
                Some(Action::End { result, .. }) => {
                    return result.map_err(|error| self.explain(error))
                }
                Some(Action::Remap { route, .. }) => {
                    let outcome = self.move_data(route.device, request.op, route.start, data);
                    self.engine.gate().release(route.hold);
                    return outcome;
                }
                _ => {}
            }
        }
    }

    /// Advances the engine once and does what it asks. `data` belongs to the request in flight;
    /// the action that finishes that request is returned.
    fn turn(&mut self, data: &mut [u8]) -> Result<Option<Action>> {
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

    fn move_blocks(&mut self, io: &Io) -> Result<()> {
        let blocks: Vec<_> = self.engine.blocks_of(io).collect();
        let mut buffer = Buffer::new(bytes(io.sectors));
        if io.op == Op::Write {
            for (part, &index) in buffer.chunks_mut(BLOCK_SIZE).zip(&blocks) {
                part.copy_from_slice(&self.engine.memory().get(index)[..part.len()]);
            }
        }
        self.move_data(io.device, io.op, io.start, &mut buffer)?;
        if io.op == Op::Read {
            for (part, &index) in buffer.chunks(BLOCK_SIZE).zip(&blocks) {
                self.engine.memory_mut().get_mut(index)[..part.len()].copy_from_slice(part);
            }
        }
        Ok(())
    }

    fn move_data(&self, device: Device, op: Op, start: Sector, data: &mut [u8]) -> Result<()> {
        let (disk, offset) = (self.disk(device)?, crate::size::bytes(start.0));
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

    fn explain(&mut self, error: engine::Error) -> Error {
        use engine::Error::{DataIo, MetadataIo, OriginIo};
        match self.fault.take() {
            Some(fault) if matches!(error, DataIo | MetadataIo | OriginIo) => fault.context(error),
            _ => error.into(),
        }
    }
}

fn bytes(sectors: u64) -> usize {
    (sectors * SECTOR_SIZE) as usize
}

fn part(data: &mut [u8], offset: u64, sectors: u64) -> Result<&mut [u8]> {
    data.get_mut(bytes(offset)..bytes(offset + sectors))
        .context("the engine named data outside the request")
}
