// SPDX-License-Identifier: GPL-2.0

//! Routes that the engine has worked out before, which I/O takes again without its lock.
//!
//! A known route is like a hold that can be called in. Whoever waits for holds forgets the routes
//! in question, and then waits only for the chunks that are busy.

use core::{
    iter,
    ops::Range,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

use super::{
    cells::{Chunks, Window},
    Access,
};
use crate::{
    engine::{
        memory::Allocator, space::fold_checksum, Chunk, ChunkSize, Device, Error, Handle, Hold, Op,
        Request, Route, Span, StoreChunk, Volume, BLOCK_SECTORS, MAX_CHUNKS,
    },
    host::Array,
};

const WINDOW_CHUNKS: u64 = Chunks::BITS as u64;
/// The windows at one offset share a set whatever their volumes, so that a claim finds them all.
const WAYS: usize = 4;
const UNUSED: u64 = u64::MAX;
/// The place of a chunk that is where the origin has it.
const ON_ORIGIN: u64 = u64::MAX;

/// Those of some chunks that are one block each; 0 for none.
pub(crate) type Checksums = [u32; WINDOW_CHUNKS as usize];

/// Whose reads or writes a window is for, and where.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Key(u64);

impl Key {
    #[inline(always)]
    fn new(volume: Volume, writes: bool, chunk: Chunk) -> Self {
        let volume = match volume {
            Volume::Origin => u16::MAX,
            Volume::Snapshot(Handle(handle)) => handle,
        };
        Self(((chunk.0 / WINDOW_CHUNKS) << 17) | (u64::from(writes) << 16) | u64::from(volume))
    }

    #[inline(always)]
    fn first(self) -> Chunk {
        Chunk((self.0 >> 17) * WINDOW_CHUNKS)
    }

    fn writes(self) -> bool {
        self.0 & (1 << 16) != 0
    }

    fn volume(self) -> Volume {
        match self.0 as u16 {
            u16::MAX => Volume::Origin,
            handle => Volume::Snapshot(Handle(handle)),
        }
    }
}

/// The aligned window that has this chunk.
#[inline(always)]
pub(crate) fn window_around(chunk: Chunk) -> Span {
    Span::new(Chunk(chunk.0 - chunk.0 % WINDOW_CHUNKS), WINDOW_CHUNKS)
}

/// The bits of a span that lies in one window, and is not empty.
#[inline(always)]
fn bits_of(span: Span) -> Chunks {
    (Chunks::MAX >> (WINDOW_CHUNKS - span.chunks)) << (span.first.0 % WINDOW_CHUNKS)
}

#[inline(always)]
fn offsets_in(mut chunks: Chunks) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let lowest = (chunks != 0).then_some(chunks.trailing_zeros() as usize);
        chunks &= chunks.wrapping_sub(1);
        lowest
    })
}

pub(super) struct Routes {
    chunk_size: ChunkSize,
    windows: Array<Window>,
    /// For each window, the store chunks of its known chunks.
    places: Array<[AtomicU64; WINDOW_CHUNKS as usize]>,
    checksums: Array<[AtomicU32; WINDOW_CHUNKS as usize]>,
}

impl Routes {
    /// `windows` is a power of two.
    pub(super) fn new(
        memory: &mut Allocator,
        windows: usize,
        size: ChunkSize,
    ) -> Result<Self, Error> {
        Ok(Self {
            chunk_size: size,
            windows: memory.array(windows, |_| Window::new(UNUSED))?,
            places: memory.array(windows, |_| Default::default())?,
            checksums: memory.array(windows, |_| Default::default())?,
        })
    }

    /// Hashed, since filesystems are busy at multiples of large powers of two.
    #[inline(always)]
    fn set_of(&self, chunk: Chunk) -> Range<usize> {
        let hash = (chunk.0 / WINDOW_CHUNKS).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let first = ((hash * self.windows.len() as u64) >> 32) as usize & !(WAYS - 1);
        first..first + WAYS
    }

    #[inline(always)]
    fn find(&self, key: Key) -> Option<usize> {
        self.set_of(key.first())
            .find(|&index| self.windows[index].key() == key.0)
    }

    /// Where a request that lies in one window goes. Else a hold to release, which may be none.
    #[inline]
    pub(super) fn take(&self, request: &Request) -> Result<Route, Hold> {
        let (size, writes) = (self.chunk_size, request.op == Op::Write);
        let (first, skipped) = (size.chunk_of(request.start), size.offset_of(request.start));
        let chunks = request
            .sectors
            .saturating_add(skipped)
            .div_ceil(size.sectors());
        let offset = first.0 % WINDOW_CHUNKS;
        let fits = request.sectors > 0 && chunks <= WINDOW_CHUNKS - offset && first.0 < MAX_CHUNKS;
        let key = Key::new(request.volume, writes, first);
        let index = (fits && (writes || request.op == Op::Read)).then(|| self.find(key));
        let index = index.flatten().ok_or(Hold::default())?;
        let (window, chunks) = (&self.windows[index], bits_of(Span::new(first, chunks)));
        if !window.take(chunks) {
            return Err(Hold::default());
        }
        let hold = Hold {
            slot: index as u16,
            chunks,
        };
        let place = |offset: usize| self.places[index][offset].load(Relaxed);
        let start = place(offset as usize);
        let goes_on = |at: usize| place(at) == start.saturating_add(at as u64 - offset);
        // It may have gone to another key since it was found.
        if window.key() != key.0 || !offsets_in(chunks).skip(1).all(goes_on) {
            return Err(hold);
        }
        if start == ON_ORIGIN {
            return Ok(Route::new(
                (Device::Origin, request.start),
                request.sectors,
                hold,
            ));
        }
        let to = (Device::Data, size.place_of(StoreChunk(start)) + skipped);
        let route = Route::new(to, request.sectors, hold);
        let (mut folded, mut checked) = (0, 0);
        for sum in offsets_in(chunks).map(|at| self.checksums[index][at].load(Relaxed)) {
            (folded, checked) = (fold_checksum(folded, sum), checked + u64::from(sum != 0));
        }
        match checked {
            0 => Ok(route),
            _ if skipped == 0 && request.sectors == checked * BLOCK_SECTORS => Ok(Route {
                check: Some(folded),
                ..route
            }),
            _ => Err(hold),
        }
    }

    #[inline]
    pub(super) fn release(&self, hold: Hold) -> bool {
        self.windows[usize::from(hold.slot)].release(hold.chunks)
    }

    /// Learns where the chunks of an access are, which lie in one window: from `first` on, or else
    /// on the origin. `turn` chooses the window to give way. Returns one that was unused till now.
    #[inline]
    pub(super) fn learn(
        &self,
        access: &Access,
        (first, checksums): (Option<StoreChunk>, &Checksums),
        turn: usize,
    ) -> Option<u16> {
        let span = access.span;
        let key = Key::new(access.volume?, access.writes, span.first);
        let set = self.set_of(span.first);
        let known = self.find(key);
        let unused = || set.clone().find(|&it| self.windows[it].key() == UNUSED);
        let unused = known.is_none().then(unused).flatten();
        let index = known.or(unused).unwrap_or(set.start + turn % WAYS);
        let window = &self.windows[index];
        if known.is_none() && !window.rekey(key.0) {
            return None;
        }
        let first = first.map_or(ON_ORIGIN, |chunk| chunk.0);
        window.learn(bits_of(span), |new| {
            for offset in offsets_in(new) {
                let distance = offset - (span.first.0 % WINDOW_CHUNKS) as usize;
                self.places[index][offset].store(first.saturating_add(distance as u64), Relaxed);
                self.checksums[index][offset].store(checksums[distance], Relaxed);
            }
        });
        unused.map(|index| index as u16)
    }

    /// The windows that have chunks of `span`, and which of their chunks those are.
    #[inline]
    pub(super) fn within(&self, span: Span) -> impl Iterator<Item = (u16, Chunks)> + '_ {
        let numbers = span.first.0 / WINDOW_CHUNKS..span.end().0.div_ceil(WINDOW_CHUNKS);
        numbers.flat_map(move |number| {
            let first = Chunk(number * WINDOW_CHUNKS);
            let part = window_around(first).within(span);
            let is_there = move |&it: &usize| Key(self.windows[it].key()).first() == first;
            let found = self.set_of(first).filter(is_there);
            (found.filter(move |_| part.chunks > 0)).map(move |index| (index as u16, bits_of(part)))
        })
    }

    /// The I/O in flight on these chunks of a window, a chunk at a time.
    pub(super) fn in_flight(&self, slot: u16, chunks: Chunks) -> impl Iterator<Item = Access> + '_ {
        let (window, places) = (
            &self.windows[usize::from(slot)],
            &self.places[usize::from(slot)],
        );
        let key = Key(window.key());
        offsets_in(window.busy() & chunks).map(move |offset| Access {
            volume: Some(key.volume()),
            writes: key.writes(),
            on_origin_disk: places[offset].load(Relaxed) == ON_ORIGIN,
            span: Span::new(key.first() + offset as u64, 1),
        })
    }

    /// Lets no more I/O take these routes. False if none is in flight on them.
    #[inline]
    pub(super) fn forget(&self, slot: u16, chunks: Chunks) -> bool {
        self.windows[usize::from(slot)].forget(chunks) != 0
    }

    /// Makes a window unused, unless I/O is in flight there.
    pub(super) fn vacate(&self, slot: u16) -> bool {
        !self.forget(slot, Chunks::MAX) && self.windows[usize::from(slot)].rekey(UNUSED)
    }
}
