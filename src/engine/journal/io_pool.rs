// SPDX-License-Identifier: GPL-2.0

//! The engine's side of I/O: its blocks, the I/O in flight, and the actions not yet handed over.
//!
//! Nothing is called back. Whoever starts an I/O keeps its id, and takes the outcome when it is in.

use core::ops::Range;

use crate::engine::{
    format::digest,
    memory::{Allocator, Queue, Stack},
    stall::{Stall, Step},
    Action, Block, Chain, Device, Error, Io, IoId, Op, Payload, RequestId, Result, Sector,
    SectorRange, BLOCK_SECTORS, MAX_IOS, MAX_IO_SECTORS, MAX_REQUESTS, SECTOR_SIZE,
};
use crate::host::{Array, Blocks};

/// Blocks in the longest I/O.
pub(crate) const MAX_IO_BLOCKS: u64 = MAX_IO_SECTORS / BLOCK_SECTORS;
/// Unlike other actions, those that zero a buffer hold no slot that would bound their number.
const MAX_ZERO_ACTIONS: usize = 1024;
/// One for each sort of command that does I/O of its own.
const MAX_DISOWNED: usize = 4;
/// Whoever waits for a disk looks at the clock this often. A longer gap means that the machine
/// stood still, which is not held against the disk.
pub(super) const TICK_MS: u64 = 1000;

/// Linked blocks for data on its way between devices.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Buffer {
    first: u32,
    last: u32,
    pub(crate) blocks: u64,
}

impl Buffer {
    pub(crate) fn payload(self) -> Payload {
        Payload::Blocks(Chain(self.first))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Unused,
    /// A request's own data is not `timed`, since its cgroup may be throttled.
    InFlight {
        device: Device,
        timed: bool,
    },
    Done(Result),
}

/// The timed I/O in flight to a device, and for how long the device has ended none.
#[derive(Clone, Copy, Default)]
struct Silence {
    awaited: u32,
    ms: u64,
}

pub(crate) struct IoPool {
    pub(super) blocks: Blocks,
    /// The block that follows each block in its chain.
    links: Array<u32>,
    /// A block of zeros that follows itself.
    zeros: u32,
    spare: Buffer,
    outcomes: Array<Outcome>,
    unused_ids: Stack<u16>,
    in_flight: usize,
    /// By [`Device`].
    silences: [Silence; 3],
    /// I/O whose outcome nobody will take, and the buffers to return after it.
    disowned: Stack<(IoId, Buffer)>,
    actions: Queue<Action>,
}

impl IoPool {
    /// The first `fixed` blocks are the caller's; `buffers` more are lent out.
    #[inline(never)] // Keeps the kernel's stack frames small.
    pub(super) fn new(memory: &mut Allocator, fixed: usize, buffers: usize) -> Result<Self> {
        let zeros = fixed + buffers;
        Ok(Self {
            blocks: memory.blocks(zeros + 1)?,
            links: memory.array(zeros + 1, |block| (block + 1).min(zeros) as u32)?,
            zeros: zeros as u32,
            spare: Buffer {
                first: fixed as u32,
                last: zeros as u32 - 1,
                blocks: buffers as u64,
            },
            outcomes: memory.filled(MAX_IOS, Outcome::Unused)?,
            unused_ids: memory.free_list(0..MAX_IOS)?,
            in_flight: 0,
            silences: Default::default(),
            disowned: memory.stack(MAX_DISOWNED, (IoId(0), Buffer::default()))?,
            actions: memory.queue(MAX_IOS + MAX_REQUESTS + MAX_ZERO_ACTIONS + 1, Action::Event)?,
        })
    }

    /// Starts an I/O. Every caller has a bound on those it has going, and the bounds add up to
    /// less than [`MAX_IOS`].
    pub(crate) fn start(
        &mut self,
        device: Device,
        (op, fua): (Op, bool),
        (start, sectors): SectorRange,
        payload: Payload,
    ) -> IoId {
        let io = self.prepare(device, (op, fua), (start, sectors), payload);
        self.actions.push(Action::Io(io));
        io.id
    }

    #[inline(always)]
    fn prepare(
        &mut self,
        device: Device,
        (op, fua): (Op, bool),
        (start, sectors): SectorRange,
        payload: Payload,
    ) -> Io {
        debug_assert!(!self.unused_ids.is_empty());
        let id = IoId(self.unused_ids.pop().unwrap_or_default());
        let timed = device != Device::Origin && !matches!(payload, Payload::Request { .. });
        self.outcomes[usize::from(id.0)] = Outcome::InFlight { device, timed };
        self.silences[device as usize].awaited += u32::from(timed);
        self.in_flight += 1;
        Io {
            id,
            device,
            op,
            fua,
            start,
            sectors,
            payload,
        }
    }

    /// Has some sectors of a buffer copied to `offset` in a request's own.
    pub(crate) fn deliver(
        &mut self,
        buffer: Buffer,
        sectors: Range<u64>,
        id: RequestId,
        offset: u64,
    ) -> IoId {
        let range = (Sector(sectors.start), sectors.end);
        let from = self.prepare(Device::Origin, (Op::Write, false), range, buffer.payload());
        self.actions.push(Action::Deliver { from, id, offset });
        from.id
    }

    pub(crate) fn read(&mut self, device: Device, range: SectorRange, into: Buffer) -> IoId {
        self.start(device, (Op::Read, false), range, into.payload())
    }

    /// Reads from the metadata device into the caller's blocks, from `first` on.
    pub(super) fn read_blocks(&mut self, start: Sector, blocks: u64, first: usize) -> IoId {
        let range = (start, blocks * BLOCK_SECTORS);
        let into = Self::chain(first);
        self.start(Device::Metadata, (Op::Read, false), range, into)
    }

    pub(crate) fn write(&mut self, device: Device, range: SectorRange, from: Payload) -> IoId {
        self.start(device, (Op::Write, false), range, from)
    }

    pub(super) fn write_fua(&mut self, device: Device, range: SectorRange, from: Payload) -> IoId {
        self.start(device, (Op::Write, true), range, from)
    }

    pub(crate) fn flush(&mut self, device: Device) -> IoId {
        self.start(device, (Op::Flush, false), (Sector(0), 0), Payload::None)
    }

    pub(crate) fn complete(&mut self, id: IoId, ok: bool, lacked_space: bool) {
        let Some(&Outcome::InFlight { device, timed }) = self.outcomes.get(usize::from(id.0))
        else {
            return;
        };
        self.outcomes[usize::from(id.0)] = Outcome::Done(match device {
            _ if ok => Ok(()),
            Device::Origin if lacked_space => Err(Error::OriginDeviceFull),
            _ if lacked_space => Err(Error::StoreDeviceFull),
            Device::Origin => Err(Error::OriginIo),
            Device::Metadata => Err(Error::MetadataIo),
            Device::Data => Err(Error::DataIo),
        });
        self.in_flight -= 1;
        let silence = &mut self.silences[device as usize];
        (silence.awaited, silence.ms) = (silence.awaited - u32::from(timed), 0);

        if let Some(index) = self.disowned.iter().position(|&(io, _)| io == id) {
            let (_, mut buffer) = self.disowned[index];
            self.disowned.swap_remove(index);
            self.return_buffer(&mut buffer);
            self.take(id);
        }
    }

    #[inline]
    pub(crate) fn is_done(&self, id: IoId) -> bool {
        !matches!(self.outcomes[usize::from(id.0)], Outcome::InFlight { .. })
    }

    /// How the I/O ended, once it has. The id is then given up.
    pub(crate) fn take(&mut self, id: IoId) -> Option<Result> {
        let outcome = &mut self.outcomes[usize::from(id.0)];
        debug_assert!(*outcome != Outcome::Unused);
        let Outcome::Done(result) = *outcome else {
            return None;
        };
        *outcome = Outcome::Unused;
        self.unused_ids.push(id.0);
        Some(result)
    }

    /// Succeeds once an I/O has.
    pub(crate) fn outcome(&mut self, id: IoId) -> Step {
        Ok(self.take(id).ok_or(Stall::Io(id))??)
    }

    /// Lets an I/O end unobserved, and returns `buffer` after that.
    pub(crate) fn disown(&mut self, io: Option<IoId>, mut buffer: Buffer) {
        match io.filter(|&io| self.take(io).is_none()) {
            Some(io) => self.disowned.push((io, buffer)),
            None => self.return_buffer(&mut buffer),
        }
    }

    pub(crate) fn has_disowned(&self) -> bool {
        !self.disowned.is_empty()
    }

    /// Lets time pass for the store's disks.
    pub(super) fn tick(&mut self, elapsed_ms: u64) {
        for silence in self.silences.iter_mut().filter(|it| it.awaited > 0) {
            silence.ms += elapsed_ms.min(2 * TICK_MS);
        }
    }

    pub(crate) fn awaits_store(&self) -> bool {
        self.silences.iter().any(|it| it.awaited > 0)
    }

    /// For how long a disk of the store has had I/O and ended none.
    pub(super) fn silent_ms(&self) -> u64 {
        self.silences.iter().map(|it| it.ms).max().unwrap_or(0)
    }

    pub(crate) fn memory(&self) -> &Blocks {
        &self.blocks
    }

    pub(crate) fn memory_mut(&mut self) -> &mut Blocks {
        &mut self.blocks
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight == 0
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.actions.push(action);
    }

    /// Asks for zeros in a request's buffer, unless the host must catch up first.
    pub(crate) fn zero_request(&mut self, id: RequestId, offset: u64, sectors: u64) -> bool {
        let has_room = self.actions.len() < MAX_ZERO_ACTIONS;
        if has_room {
            self.act(Action::Zero {
                id,
                offset,
                sectors,
            });
        }
        has_room
    }

    pub(super) fn has_actions(&self) -> bool {
        !self.actions.is_empty()
    }

    pub(crate) fn next_action(&mut self) -> Option<Action> {
        self.actions.pop()
    }

    /// Any number of zeros to write.
    pub(crate) fn zeros(&self) -> Payload {
        Payload::Blocks(Chain(self.zeros))
    }

    pub(super) fn link(&mut self, block: usize, next: usize) {
        self.links[block] = next as u32;
    }

    /// The chain that starts at one of the caller's blocks. They start out linked in order.
    pub(super) fn chain(block: usize) -> Payload {
        Payload::Blocks(Chain(block as u32))
    }

    pub(crate) fn follow(&self, chain: Chain, blocks: u64) -> impl Iterator<Item = usize> + '_ {
        let next = |&block: &usize| Some(self.links[block] as usize);
        core::iter::successors(Some(chain.0 as usize), next).take(blocks as usize)
    }

    /// The contents of a buffer.
    pub(crate) fn contents(&self, buffer: Buffer) -> impl Iterator<Item = &Block> + '_ {
        self.blocks_in(buffer).map(|block| self.blocks.get(block))
    }

    pub(crate) fn blocks_in(&self, buffer: Buffer) -> impl Iterator<Item = usize> + '_ {
        self.follow(Chain(buffer.first), buffer.blocks)
    }

    pub(crate) fn borrow_buffer(&mut self, blocks: u64) -> Option<Buffer> {
        let mut spare = self.spare;
        let buffer = (blocks <= spare.blocks).then(|| self.split(&mut spare, blocks));
        self.spare = spare;
        buffer
    }

    pub(crate) fn return_buffer(&mut self, buffer: &mut Buffer) {
        let mut spare = core::mem::take(buffer);
        self.join(&mut spare, self.spare);
        self.spare = spare;
    }

    /// Takes the first `blocks` off a buffer.
    pub(crate) fn split(&self, buffer: &mut Buffer, blocks: u64) -> Buffer {
        let first = buffer.first;
        let Some(last) = self.follow(Chain(first), blocks).last() else {
            return Buffer::default();
        };
        buffer.first = self.links[last];
        buffer.blocks -= blocks;
        let last = last as u32;
        Buffer {
            first,
            last,
            blocks,
        }
    }

    pub(crate) fn join(&mut self, buffer: &mut Buffer, more: Buffer) {
        if buffer.blocks == 0 {
            *buffer = more;
        } else if more.blocks > 0 {
            self.links[buffer.last as usize] = more.first;
            buffer.last = more.last;
            buffer.blocks += more.blocks;
        }
    }

    /// Zeroes a buffer from its sector `from` on.
    pub(crate) fn zero_from(&mut self, buffer: Buffer, from: u64) {
        if from >= buffer.blocks * BLOCK_SECTORS {
            return;
        }
        let mut block = buffer.first as usize;
        for index in 0..buffer.blocks {
            let kept = BLOCK_SECTORS.min(from.saturating_sub(index * BLOCK_SECTORS));
            self.blocks.get_mut(block)[(kept * SECTOR_SIZE) as usize..].fill(0);
            block = self.links[block] as usize;
        }
    }

    /// Extends a digest over the first `blocks` of a buffer.
    pub(crate) fn digest(&self, so_far: u32, buffer: Buffer, blocks: u64) -> u32 {
        let blocks = self.follow(Chain(buffer.first), blocks);
        blocks.fold(so_far, |sum, block| digest(sum, self.blocks.get(block)))
    }
}
