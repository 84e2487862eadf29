// SPDX-License-Identifier: GPL-2.0

//! A second engine that only looks at the disks, as the offline commands do.

use vpsnap_engine::engine::{
    format::{Superblock, SUPERBLOCK_AT},
    versions::Listing,
    Action, Command, Engine, Op, Options, Progress, Reply, Result, Row, RunningCommand,
    BLOCK_SECTORS,
};

use crate::disk::Disks;

/// Polls of one job, beyond which it is in an endless loop.
const MAX_POLLS: u32 = 1_000_000;

pub fn superblock(disks: &Disks) -> Result<Superblock> {
    let copies = SUPERBLOCK_AT.map(|at| disks.metadata.block(at));
    Superblock::choose(copies.each_ref().map(Some))
}

/// Every snapshot, in the order of their tags.
pub fn list(engine: &mut Engine) -> Vec<Listing> {
    let (mut from, mut listings) = (0, Vec::new());
    while let Some((next, listing)) = engine.list(from) {
        listings.push(listing);
        from = next;
    }
    listings.sort_by_key(|listing| listing.snapshot.tag);
    listings
}

pub struct Viewer<'a> {
    pub engine: Engine,
    disks: &'a Disks,
}

impl<'a> Viewer<'a> {
    pub fn load(superblock: &Superblock, disks: &'a Disks) -> Result<Self> {
        let options = Options {
            cache_blocks: 0,
            copy_blocks: 0,
            metadata_only: true,
            ..Options::default()
        };
        let engine = Engine::new(superblock, &disks.devices(), &options)?;
        let mut viewer = Self { engine, disks };
        viewer.ask(Command::Load)?;
        Ok(viewer)
    }

    pub fn ask(&mut self, command: Command<'_>) -> Result<(Reply, Vec<Row>)> {
        let (mut job, mut rows) = (RunningCommand::new(command)?, Vec::new());
        for _ in 0..MAX_POLLS {
            let progress = self.engine.poll(&mut job, &mut |row| {
                rows.push(row);
                true
            });
            self.serve();
            if let Progress::Done(reply) = progress {
                return Ok((reply?, rows));
            }
        }
        panic!("{command:?} never ends");
    }

    /// Advances the engine, and performs its reads.
    pub fn serve(&mut self) {
        self.engine.advance(0);
        while let Some(action) = self.engine.next_action() {
            let Action::Io(io) = action else { continue };
            let disk = &self.disks[io.device];
            assert!(io.op == Op::Read, "looking at a store made {io:?}");
            assert!(
                io.start.0 + io.sectors <= disk.info.sectors,
                "{io:?} is past the end"
            );
            let blocks: Vec<_> = self.engine.blocks_of(&io).collect();
            for (number, block) in (io.start.0 / BLOCK_SECTORS..).zip(blocks) {
                *self.engine.memory_mut().get_mut(block) = disk.block(number);
            }
            self.engine.complete(io.id, true);
        }
    }
}
