// SPDX-License-Identifier: GPL-2.0

//! Carries data between the disks and the engine's memory or a request's buffer.

use std::cmp::Reverse;

use vpsnap_engine::engine::{
    format::Feature,
    space::{checksum, fold_checksum},
    Device, Error, Io, IoId, Op, Payload, Request, RequestId, Route, Sector, BLOCK_SECTORS,
    BLOCK_SIZE, MAX_IOS,
};

use super::{Event, Machine, Piece};
use crate::{bus::Transfer, content::Content};

/// Who waits for an I/O.
pub(super) enum Owner {
    Engine {
        id: IoId,
        blocks: Vec<usize>,
        request: Option<(RequestId, u64)>,
    },
    Routed(Piece, Route),
}

impl Owner {
    /// The I/O carries a part of this request's data.
    pub(super) fn uses(&self, id: RequestId) -> bool {
        matches!(self, Self::Engine { request: Some((user, _)), .. } if *user == id)
    }
}

impl Machine {
    pub(super) fn start_io(&mut self, io: Io) {
        assert!(usize::from(io.id.0) < MAX_IOS);
        let mut transfer = Transfer {
            device: io.device,
            op: io.op,
            fua: io.fua,
            start: io.start.0,
            sectors: io.sectors,
            data: Vec::new(),
            home: None,
        };
        // Both read without keeping anybody out, and make sure afterwards. So does a look at a
        // chunk that has failed, once the store stalls.
        self.bus.has_stray_read |= self.engine.scrubbed().reached.is_some()
            || self.engine.may_cancel_revert()
            || self.bus.store_has_failed;
        let disk = self.engine.superblock();
        self.bus.mends |= disk.layout.has_twins() || disk.features.has(Feature::Checksums);
        let (mut blocks, mut request) = (Vec::new(), None);
        match io.payload {
            Payload::None => assert!(!matches!(io.op, Op::Read | Op::Write)),
            Payload::Blocks(_) => {
                blocks.extend(self.engine.blocks_of(&io));
                assert_eq!(blocks.len() as u64, io.sectors.div_ceil(BLOCK_SECTORS));
                if io.op == Op::Write {
                    transfer.data = self.gather(&blocks, io.sectors);
                } else {
                    let memory = self.engine.memory_mut();
                    blocks
                        .iter()
                        .for_each(|&block| memory.get_mut(block).fill(0xa5));
                }
            }
            Payload::Request { id, offset } => {
                request = Some((id, offset));
                self.load(&mut transfer, self.taken[&id.0], offset);
            }
        }
        self.launch(
            transfer,
            Owner::Engine {
                id: io.id,
                blocks,
                request,
            },
        );
    }

    pub(super) fn remap(&mut self, piece: Piece, route: Route) {
        let Request {
            op, fua, sectors, ..
        } = piece.request;
        let Sector(start) = if op == Op::Flush {
            Sector(0)
        } else {
            route.start
        };
        let mut transfer = Transfer {
            device: route.device,
            op,
            fua,
            start,
            sectors,
            data: Vec::new(),
            home: None,
        };
        self.load(&mut transfer, piece, 0);
        self.launch(transfer, Owner::Routed(piece, route));
    }

    /// Makes `transfer` carry a request's data.
    fn load(&mut self, transfer: &mut Transfer, piece: Piece, offset: u64) {
        assert_eq!(transfer.op, piece.request.op);
        transfer.home = Some((piece.request.volume, piece.request.start.0 + offset));
        if transfer.op == Op::Write {
            let stamps = self.buffer(piece, offset, transfer.sectors);
            transfer.data = stamps.iter().copied().map(Content::Stamp).collect();
        }
    }

    fn unload(&mut self, transfer: &Transfer, piece: Piece, offset: u64) {
        if transfer.op == Op::Read {
            let stamps = self.buffer(piece, offset, transfer.sectors);
            for (stamp, content) in stamps.iter_mut().zip(&transfer.data) {
                *stamp = content.stamp();
            }
        }
    }

    pub(super) fn deliver(&mut self, from: &Io, id: RequestId, offset: u64) {
        let blocks: Vec<_> = self.engine.blocks_of(from).collect();
        let contents = self
            .gather(&blocks, from.sectors)
            .split_off(from.start.0 as usize);
        let stamps = self.buffer(self.taken[&id.0], offset, contents.len() as u64);
        for (stamp, content) in stamps.iter_mut().zip(&contents) {
            *stamp = content.stamp();
        }
        self.engine.complete(from.id, true);
        self.wake();
    }

    /// Now and then the reader has changed its own pages, and a sound read fails.
    fn passes(&mut self, read: &Transfer, check: u32) -> bool {
        assert!(read.op == Op::Read && (read.start | read.sectors).is_multiple_of(BLOCK_SECTORS));
        let block = &mut [0; BLOCK_SIZE];
        let folded = (read.data.chunks(BLOCK_SECTORS as usize)).fold(0, |folded, sectors| {
            Content::join(sectors, block);
            fold_checksum(folded, checksum(block))
        });
        assert!(
            folded == check || self.bus.is_damaged,
            "a false mismatch at {}",
            read.start
        );
        folded == check && self.rng.u8(..16) != 0
    }

    fn launch(&mut self, transfer: Transfer, owner: Owner) {
        self.ios += 1;
        let bound = match transfer.device {
            Device::Origin => self.timing.origin,
            Device::Metadata => self.timing.metadata,
            Device::Data => self.timing.data,
        };
        let (silent, until) = &self.silence;
        let heard = if silent.contains(&transfer.device) {
            *until
        } else {
            self.now
        };
        let effect = heard + self.delay(bound);
        let completion = effect + self.delay(bound);
        self.events.push(Reverse((effect, Event::Effect(self.ios))));
        self.events
            .push(Reverse((completion, Event::Completion(self.ios))));
        self.bus
            .submit(self.ios, transfer, self.taken.values().map(|it| it.request));
        self.owners.insert(self.ios, owner);
    }

    pub(super) fn complete(&mut self, key: u64) {
        let (transfer, ok) = self.bus.complete(key);
        match self.owners.remove(&key).expect("an I/O in flight") {
            Owner::Routed(piece, route) => {
                self.unload(&transfer, piece, 0);
                if self.holds.release(route.hold) {
                    self.wake();
                }
                if (route.check).is_some_and(|check| !ok || !self.passes(&transfer, check)) {
                    let is_distrusted = true;
                    self.lanes[piece.request.lane() as usize].push_back(Piece {
                        is_distrusted,
                        ..piece
                    });
                    return self.wake();
                }
                let error = match transfer.device {
                    Device::Origin => Error::OriginIo,
                    Device::Metadata | Device::Data => Error::DataIo,
                };
                self.end(piece, if ok { Ok(()) } else { Err(error) });
            }
            Owner::Engine {
                id,
                blocks,
                request,
            } => {
                if let Some((id, offset)) = request {
                    self.unload(&transfer, self.taken[&id.0], offset);
                } else if transfer.op == Op::Write {
                    let intact = self.gather(&blocks, transfer.sectors) == transfer.data;
                    assert!(
                        intact,
                        "the engine changed blocks while io {key} wrote them"
                    );
                } else {
                    let parts = transfer.data.chunks(BLOCK_SECTORS as usize);
                    for (sectors, block) in parts.zip(blocks) {
                        Content::join(sectors, self.engine.memory_mut().get_mut(block));
                    }
                }
                self.engine.complete(id, ok);
                self.wake();
            }
        }
    }

    fn gather(&self, blocks: &[usize], sectors: u64) -> Vec<Content> {
        let mut contents = Vec::with_capacity(blocks.len() * BLOCK_SECTORS as usize);
        for &block in blocks {
            Content::split(self.engine.memory().get(block), &mut contents);
        }
        contents.truncate(sectors as usize);
        contents
    }
}
