// SPDX-License-Identifier: GPL-2.0

//! Random power cuts, failing disks and reopenings.

use fastrand::Rng;
use vpsnap_engine::engine::{
    format::{Superblock, SUPERBLOCK_AT},
    Device, Op, State, BLOCK_SIZE,
};

use super::Workload;
use crate::{
    disk::Disk,
    machine::Outage,
    sim::{Live, Shutdown},
};

impl Workload {
    /// Plans the next trouble.
    pub(super) fn arm(&mut self) {
        self.sim.fuse = Some(self.rng.u32(..2 * self.steps_between_cuts));
        if self.faulty {
            let layout = self.sim.engine().superblock().layout;
            let bad_block = layout.log_sector(self.rng.u32(..2 * layout.log_blocks()));
            let faults = &mut self.sim.machine.bus.faults;
            faults.random = random_faults(&mut self.rng);
            faults
                .unwritable
                .extend(bad_block.map(|at| (Device::Metadata, at.0..at.0 + 1)));
            let bad_sector = self.rng.u64(..4 * self.sim.shape.origin_sectors);
            faults.unreadable = vec![(Device::Origin, bad_sector..bad_sector + 1)];
            self.sim.machine.has_monitor = self.rng.bool();
        }
    }

    /// The store's disks go away amid other work, and the store comes back after them.
    pub(super) fn outage(&mut self) -> Live {
        if !self.faulty {
            return Ok(());
        }
        let both = [Device::Metadata, Device::Data];
        let devices = [&both[..], &both[..1], &both[1..]][self.rng.usize(..3)];
        self.sim.machine.begin_outage(Outage {
            devices: devices.to_vec(),
            is_silent: self.rng.u8(..3) == 0,
            ms: [1, 500, 5000, 40_000, 90_000][self.rng.usize(..5)],
        });
        let fuse = self.sim.fuse.take_if(|_| self.rng.u8(..4) > 0);
        while self.sim.machine.is_in_outage() {
            match self.rng.u8(..) {
                _ if self.sim.requests_in_flight() >= 4 => {}
                0..8 => self.request(Op::Write)?,
                8..10 => self.request(Op::Read)?,
                10 if self.rng.u8(..16) == 0 => self.create()?,
                _ => {}
            }
            self.sim.step()?;
        }
        let faults = std::mem::take(&mut self.sim.machine.bus.faults.random);
        let was_away = self.sim.status().state == State::Failed;
        self.sim
            .run_until(|sim| sim.status().state != State::Failed)?;
        self.sim.tally.add("stores that came back", was_away.into());
        self.sim.machine.bus.faults.random = faults;
        self.sim.fuse = self.sim.fuse.or(fuse);
        Ok(())
    }

    pub(super) fn recover(&mut self, how: Shutdown) {
        let status = self.sim.status();
        let (tally, cut) = (&mut self.sim.tally, how != Shutdown::Closed);
        tally.add("metadata writes made elsewhere", status.skipped);
        tally.add("failed I/Os", self.sim.machine.bus.faults.injected);
        tally.add(
            "power cuts while sweeping",
            u64::from(cut && status.sweeping),
        );
        tally.add(
            "power cuts while reverting",
            u64::from(cut && status.revert.is_some()),
        );
        let mut spoils_superblock = self.faulty && self.rng.u8(..4) == 0;
        self.sim.recover_through(how, |sim| {
            if std::mem::take(&mut spoils_superblock) {
                sim.machine.bus.has_bad_metadata = true;
                spoil_superblock(&mut sim.disks().metadata, self.rng.usize(..2));
            }
            if self.rng.u8(..5) == 0 {
                sim.fuse = Some(self.rng.u32(..150));
            }
            if self.faulty && self.rng.u8(..4) == 0 {
                sim.machine.bus.faults.random = random_faults(&mut self.rng);
            }
        });
        self.pin = None;
        self.arm();
    }

    pub(super) fn reopen(&mut self) -> Live {
        self.sim.drain()?;
        if self.rng.u8(..4) == 0 {
            self.sim.fuse = Some(self.rng.u32(..100));
        }
        self.sim.close()?;
        let cut = self.rng.bool();
        self.recover(if cut {
            Shutdown::PowerCut(None)
        } else {
            Shutdown::Closed
        });
        Ok(())
    }
}

/// Either copy is enough.
fn spoil_superblock(disk: &mut Disk, copy: usize) {
    let other = 1 - copy;
    if disk.cache_is_empty() && Superblock::decode(other, &disk.block(SUPERBLOCK_AT[other])).is_ok()
    {
        disk.set_block(SUPERBLOCK_AT[copy], &[0; BLOCK_SIZE]);
    }
}

fn random_faults(rng: &mut Rng) -> Vec<(Device, Op, u32)> {
    let fault = |rng: &mut Rng| {
        let device = [Device::Origin, Device::Metadata, Device::Data][rng.usize(..3)];
        let ops = [
            Op::Read,
            Op::Write,
            Op::Write,
            Op::Flush,
            Op::Discard,
            Op::WriteZeroes,
        ];
        (device, ops[rng.usize(..ops.len())], 1 << rng.u32(1..7))
    };
    (0..rng.u8(..4)).map(|_| fault(rng)).collect()
}
