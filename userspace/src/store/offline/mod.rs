// SPDX-License-Identifier: GPL-2.0

//! Runs the engine in this process, one I/O at a time. It needs neither root nor the module.

mod actions;

use anyhow::{bail, Context, Error, Result};
use vpsnap_engine::engine::{
    self, format::Superblock, versions::Listing, Action, Command, Engine, Op, Options, Progress,
    Reply, Request, Row, RunningCommand, Sector, Volume, MAX_IO_SECTORS, SECTOR_SIZE,
};

use super::{host_name, loss, random_id, Disks};
use actions::bytes;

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
        let superblock = &loss::informed(*superblock)?;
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
        let mut running = RunningCommand::new(command)?;
        loop {
            let progress = self.engine.poll(&mut running, rows);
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
        let id = (self.engine.submit(request)).context("the engine takes no request")?;
        if request.op == Op::Read {
            self.engine.distrust(id);
        }
        loop {
            match self.turn(data)? {
                Some(Action::End { result, .. }) => {
                    return result.map_err(|error| self.explain(error))
                }
                Some(Action::Remap { route, .. }) => {
                    let outcome = self.move_data(route.device, request.op, route.start, data);
                    self.engine.holds().release(route.hold);
                    return outcome;
                }
                _ => {}
            }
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
