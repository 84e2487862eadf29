// SPDX-License-Identifier: GPL-2.0

//! Random reads, writes and flushes.

use vpsnap_engine::engine::{Op, Source};

use super::Workload;
use crate::{content::Stamp, sim::Live};

impl Workload {
    pub(super) fn request(&mut self, op: Op) -> Live {
        let (last, end) = self.cursor;
        let sequential = self.rng.u8(..4) == 0 && end < self.sim.sectors(last);
        let volume = if sequential { last } else { self.volume() };
        let (size, chunk) = (self.sim.sectors(volume), self.sim.shape.chunk_sectors);
        let unit = if self.rng.bool() {
            chunk
        } else {
            self.sim.disks().origin.alignment()
        };
        let start = match self.rng.u8(..4) {
            _ if sequential => end,
            // Near the last request, whatever its volume: this is where the races are.
            0 | 1 => (end.saturating_sub(self.rng.u64(..2 * chunk)) % size) / unit * unit,
            _ => self.rng.u64(..size) / unit * unit,
        };
        let longest = [chunk, chunk, 4 * chunk, size.min(40 * chunk)][self.rng.usize(..4)];
        let sectors = self
            .rng
            .u64(1..=longest)
            .next_multiple_of(unit)
            .min(size - start);
        self.cursor = (volume, start + sectors);
        self.send(
            volume,
            op,
            if op == Op::Flush {
                (0, 0)
            } else {
                (start, sectors)
            },
        );
        Ok(())
    }

    fn send(&mut self, volume: Source, op: Op, (start, sectors): (u64, u64)) {
        if self.sim.is_resizing(volume) {
            return;
        }
        let chunk = self.sim.shape.chunk_sectors;
        let data = match self.rng.u8(..16) {
            _ if op != Op::Write => Vec::new(),
            // Chunks for dedup to find.
            0 => vec![Stamp::ZERO; sectors as usize],
            1 | 2 => (start..start + sectors)
                .map(|at| Stamp(1 + at % chunk))
                .collect(),
            _ => self.sim.fresh_stamps(start, sectors),
        };
        let fua = matches!(op, Op::Write | Op::WriteZeroes) && self.rng.u8(..8) == 0;
        self.sim
            .start_request(volume, (op, fua), (start, sectors), data);
    }

    /// Writes every few chunks of a volume, which makes the most metadata.
    pub(super) fn scatter(&mut self) -> Live {
        let (volume, chunk) = (self.volume(), self.sim.shape.chunk_sectors);
        let chunks = self.rng.u64(..2)..self.sim.sectors(volume) / chunk;
        for index in chunks.step_by(self.rng.usize(2..4)) {
            self.send(volume, Op::Write, (index * chunk, chunk));
        }
        Ok(())
    }

    /// Writes the origin in order, which makes the engine copy ahead.
    pub(super) fn stream(&mut self) -> Live {
        let chunk = self.sim.shape.chunk_sectors;
        let chunks = self.sim.sectors(Source::Origin) / chunk;
        for index in (self.rng.u64(..chunks) / 2..chunks).take(30) {
            self.send(Source::Origin, Op::Write, (index * chunk, chunk));
            self.sim
                .run_until(|sim| !sim.has_requests(Source::Origin))?;
        }
        Ok(())
    }
}
