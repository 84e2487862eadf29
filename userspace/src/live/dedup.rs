// SPDX-License-Identifier: GPL-2.0

//! Freeing the store's chunks that hold zeros, or the same as another.

use anyhow::{Context, Result};
use serde::Serialize;
use vpsnap_engine::{
    engine::{Command, EntryAt, EntryInfo},
    protocol::MAX_DUPLICATES,
};

use super::{
    nominate::{Nominator, Plan},
    Volume,
};
use crate::{
    block::{path_of, Access, Buffer, Disk},
    text::{size, Progress},
};

/// The most that is read at once: the largest chunk.
const READ_BYTES: u64 = 1 << 20;

#[derive(Serialize)]
pub struct Outcome {
    pub freed_bytes: u64,
    read_bytes: u64,
    passes: u64,
}

struct Run<'a> {
    volume: &'a Volume,
    data: Disk,
    dry_run: bool,
    chunk_bytes: u64,
    buffer: Buffer,
    progress: Progress<'a>,
    read_bytes: u64,
    expected_bytes: u64,
    /// A chunk with several references goes with the last, so each counts for its share.
    nominated_chunks: f64,
    freed_chunks: u64,
}

impl Volume {
    /// Frees duplicate chunks, with this much `memory` for hashes.
    pub(crate) fn dedup(&self, memory: u64, dry_run: bool, progress: Progress) -> Result<Outcome> {
        let status = self.status()?;
        let chunk_bytes = status.chunk_size.bytes();
        let used = size::bytes(status.data_used_sectors);
        let plan = Plan::new(used / chunk_bytes, memory);
        let mut run = Run {
            volume: self,
            data: Disk::open(&path_of(self.table.data), Access::Read)?,
            dry_run,
            chunk_bytes,
            buffer: Buffer::new(READ_BYTES as usize),
            progress,
            read_bytes: 0,
            expected_bytes: used.saturating_mul(plan.passes),
            nominated_chunks: 0.0,
            freed_chunks: 0,
        };
        for pass in 0..plan.passes {
            run.pass(Nominator::new(plan, pass))?;
        }
        let chunks = match dry_run {
            true => run.nominated_chunks.round() as u64,
            false => run.freed_chunks,
        };
        Ok(Outcome {
            freed_bytes: chunks * chunk_bytes,
            read_bytes: run.read_bytes,
            passes: plan.passes,
        })
    }
}

impl Run<'_> {
    fn pass(&mut self, mut nominator: Nominator) -> Result<()> {
        let most = READ_BYTES / self.chunk_bytes;
        for entry in self.volume.entries(false, &[]) {
            let entry = entry.with_context(|| self.volume.to_string())?;
            for first in (0..entry.chunks).step_by(most as usize) {
                let chunks = most.min(entry.chunks - first);
                self.scan(&mut nominator, &entry, first, chunks)?;
                if nominator.ready.len() >= MAX_DUPLICATES {
                    self.submit(&mut nominator)?;
                }
            }
        }
        nominator.finish();
        self.submit(&mut nominator)
    }

    /// Reads some chunks of an entry. It may have changed since it was listed, which at worst
    /// makes a nomination that the module passes over.
    fn scan(
        &mut self,
        nominator: &mut Nominator,
        entry: &EntryInfo,
        first: u64,
        chunks: u64,
    ) -> Result<()> {
        let buffer = &mut self.buffer[..(chunks * self.chunk_bytes) as usize];
        let read = self
            .data
            .read_at(buffer, (entry.store + first).0 * self.chunk_bytes);
        let start = (entry.at.chunk + first).0 * self.chunk_bytes;
        let within = start..start + chunks * self.chunk_bytes;
        read.map_err(|error| self.volume.blame_damage(None, within, error))?;
        for (index, data) in (first..).zip(buffer.chunks(self.chunk_bytes as usize)) {
            let at = EntryAt {
                chunk: entry.at.chunk + index,
                ..entry.at
            };
            if nominator.consider(at, entry.store + index, data) {
                self.nominated_chunks += 1.0 / f64::from(entry.references.max(1));
            }
        }
        self.read_bytes += buffer.len() as u64;
        // Shared chunks are read once for each reference.
        let total = self.expected_bytes.max(self.read_bytes);
        (self.progress)("comparing", self.read_bytes, total);
        Ok(())
    }

    fn submit(&mut self, nominator: &mut Nominator) -> Result<()> {
        let ready = std::mem::take(&mut nominator.ready);
        for batch in ready.chunks(MAX_DUPLICATES).filter(|_| !self.dry_run) {
            let freed = self.volume.ask::<u64>(Command::Dedup(batch));
            let freed = freed.map_err(|error| self.volume.blame_refusal(None, error));
            self.freed_chunks += freed.map_err(|error| self.volume.advise(self.volume, error))?;
        }
        Ok(())
    }
}
