// SPDX-License-Identifier: GPL-2.0

//! Reading stored data for its own sake: to verify it, or to give it checksums.
//!
//! Data with checksums never changes, so it is read without keeping anybody out. But it may be
//! freed meanwhile, so a failure counts only once it has been repeated under a claim. Data without
//! checksums is always read under a claim, which keeps its writer out until they have been set.

use crate::{
    engine::{
        admission::{Access, Admission},
        format::Run,
        journal::Buffer,
        memory::Allocator,
        metadata::{Kept, Metadata},
        space::Stored,
        stall::{until, Stall, Step},
        Chunk, Device, IoId, Result, Span,
    },
    host::Array,
};

/// The most reads in flight.
pub(crate) const MAX_PROBES: usize = 8;
/// The most blocks in a read, unless a chunk has more.
const LONGEST_BLOCKS: u64 = 64;

#[derive(Clone, Copy, Default)]
enum Stage {
    #[default]
    Choosing,
    /// From here on, with so many chunks.
    Borrowing(u64),
    Reading(u64, IoId),
    Judging(u64, Result),
}

/// Goes through the chunks of one entry.
#[derive(Clone, Copy, Default)]
struct Probe {
    next: Kept,
    end: Chunk,
    /// The chunks before this are read one by one, under a claim.
    careful_until: Chunk,
    is_suspect: bool,
    stage: Stage,
    claim: Span,
    buffer: Buffer,
}

pub(crate) struct Probes {
    probes: Array<Option<Probe>>,
    /// Blocks that have been judged.
    pub(super) blocks: u64,
    pub(super) has_failed: bool,
}

/// What a probe works with.
struct Context<'a> {
    meta: &'a mut Metadata,
    admission: &'a mut Admission,
    /// The blocks of memory that probes may still take. Copies must always find half of it.
    spare_blocks: u64,
    judged: &'a mut u64,
}

impl Probes {
    pub(super) fn new(memory: &mut Allocator) -> Result<Self> {
        Ok(Self {
            probes: memory.filled(MAX_PROBES, None)?,
            blocks: 0,
            has_failed: false,
        })
    }

    pub(crate) fn running(&self) -> usize {
        self.probes.iter().flatten().count()
    }

    /// None has I/O in flight, or a change to make.
    pub(crate) fn are_at_rest(&self) -> bool {
        (self.probes.iter().flatten()).all(|it| matches!(it.stage, Stage::Choosing))
    }

    pub(super) fn lowest(&self) -> Option<Chunk> {
        self.probes.iter().flatten().map(|it| it.next.chunk).min()
    }

    /// Takes on the chunks from `next` up to `end`. Those without checksums get them.
    pub(super) fn start(&mut self, next: Kept, end: Chunk) -> Step {
        self.add(Probe {
            next,
            end,
            ..Probe::default()
        })
    }

    fn add(&mut self, probe: Probe) -> Step {
        *self
            .probes
            .iter_mut()
            .find(|it| it.is_none())
            .ok_or(Stall::Retry)? = Some(probe);
        Ok(())
    }

    /// Reads so many chunks again, and makes or removes their records of damage.
    pub(super) fn reconsider(&mut self, (next, chunks): (Kept, u64)) -> Step {
        let end = next.chunk + chunks;
        self.add(Probe {
            next,
            end,
            careful_until: end,
            is_suspect: true,
            ..Probe::default()
        })
    }

    pub(super) fn take_suspects(&mut self, meta: &mut Metadata) {
        while (meta.suspects.last()).is_some_and(|&it| self.reconsider(it).is_ok()) {
            meta.suspects.pop();
        }
    }

    pub(super) fn has_suspect(&self) -> bool {
        self.probes.iter().flatten().any(|it| it.is_suspect)
    }

    /// True if another pass might do more. Unless it `may_begin`, only the reads in flight go on.
    pub(super) fn step(
        &mut self,
        meta: &mut Metadata,
        admission: &mut Admission,
        may_begin: bool,
    ) -> bool {
        if self.probes.iter().all(Option::is_none) {
            return false;
        }
        let taken: u64 = (self.probes.iter().flatten().map(|it| it.buffer.blocks)).sum();
        let cx = &mut Context {
            spare_blocks: (meta.journal.buffer_blocks / 2).saturating_sub(taken),
            meta,
            admission,
            judged: &mut self.blocks,
        };
        let mut more = false;
        for slot in self.probes.iter_mut() {
            let Some(probe) = slot else { continue };
            match probe.step(cx, may_begin) {
                Ok(()) => more = true,
                Err(Stall::Failed(error)) => {
                    // The metadata cannot be read, or has no room for a record.
                    cx.meta.note_fault(error);
                    probe.let_go(cx);
                    (probe.end, self.has_failed, more) = (probe.next.chunk, true, true);
                }
                Err(stall) => more |= stall == Stall::Yield,
            }
            slot.take_if(|it| it.next.chunk >= it.end);
        }
        more
    }
}

impl Probe {
    fn step(&mut self, cx: &mut Context<'_>, may_begin: bool) -> Step {
        let is_away = cx.meta.journal.is_stalled() || !cx.meta.may_tidy();
        if is_away && self.claim.chunks > 0 {
            // Origin writes must not wait behind a store that does not answer.
            cx.admission.shorten(&mut self.claim, 0);
            return Ok(());
        }
        match self.stage {
            Stage::Choosing => {
                until(may_begin && !is_away)?;
                self.choose(cx)?;
            }
            Stage::Reading(chunks, io) => {
                let outcome = cx.meta.io().take(io).ok_or(Stall::Io(io))?;
                self.stage = Stage::Judging(chunks, outcome);
            }
            _ if is_away || !may_begin => self.let_go(cx),
            Stage::Borrowing(chunks) => self.read(cx, chunks)?,
            Stage::Judging(chunks, outcome) => {
                let done = self.judge(cx.meta, chunks, outcome)?;
                *cx.judged += done * cx.meta.chunk_size().blocks();
                self.pass(done);
                self.let_go(cx);
            }
        }
        Ok(())
    }

    fn pass(&mut self, chunks: u64) {
        (self.next.chunk, self.next.store) = (self.next.chunk + chunks, self.next.store + chunks);
    }

    fn let_go(&mut self, cx: &mut Context<'_>) {
        cx.admission.shorten(&mut self.claim, 0);
        cx.meta.io().return_buffer(&mut self.buffer);
        self.stage = Stage::Choosing;
    }

    fn stored(&self, meta: &Metadata, chunks: u64) -> Stored {
        Stored::of(&meta.journal, Run::new(self.next.store, chunks))
    }

    /// Whether an entry still has the next chunks, and for how many of `most` the answer holds.
    fn is_kept(&self, meta: &mut Metadata, most: u64) -> Step<(bool, u64)> {
        let entry = meta.entry_with(self.next)?;
        if let Some(entry) = &entry {
            meta.list.place_at(&meta.journal, entry, self.next.chunk)?;
        }
        Ok((entry.is_some(), most.min(meta.list.end - self.next.chunk)))
    }

    fn choose(&mut self, cx: &mut Context<'_>) -> Step {
        let (meta, first) = (&mut *cx.meta, self.next.chunk);
        let (is_kept, chunks) = self.is_kept(meta, self.end - first)?;
        let (is_careful, per_chunk) = (first < self.careful_until, meta.chunk_size().blocks());
        if !is_kept {
            self.pass(chunks);
            return Ok(());
        }
        let longest = LONGEST_BLOCKS.min(meta.journal.buffer_blocks / 2) / per_chunk;
        let chunks = chunks.min(if is_careful { 1 } else { longest.max(1) });
        let (expected, alike) = self.stored(meta, chunks).expected(&mut meta.journal)?;
        let mut span = Span::new(first, alike.div_ceil(per_chunk));
        meta.await_copies(span)?;
        if is_careful || expected.is_none() {
            span.chunks = cx.admission.unclaimed(span);
            until(span.chunks > 0)?;
            cx.admission.let_in(&Access::own(span, false))?;
            self.claim = cx.admission.claim(Access::own(span, false));
            // A write may be throttled, and the origin's must not wait behind the claim meanwhile.
            (cx.admission.await_writes(span)).inspect_err(|_| self.let_go(cx))?;
        }
        self.stage = Stage::Borrowing(span.chunks);
        Ok(())
    }

    fn read(&mut self, cx: &mut Context<'_>, chunks: u64) -> Step {
        let (size, pool) = (cx.meta.chunk_size(), cx.meta.io());
        let blocks = chunks * size.blocks();
        until(blocks <= cx.spare_blocks)?;
        self.buffer = pool.borrow_buffer(blocks).ok_or(Stall::Retry)?;
        cx.spare_blocks -= blocks;
        let range = Run::new(self.next.store, chunks).range(size);
        self.stage = Stage::Reading(chunks, pool.read(Device::Data, range, self.buffer));
        Ok(())
    }

    /// Says how many chunks are dealt with.
    fn judge(&mut self, meta: &mut Metadata, chunks: u64, outcome: Result) -> Step<u64> {
        let stored = self.stored(meta, chunks);
        let (expected, alike) = stored.expected(&mut meta.journal)?;
        let is_sound = outcome.is_ok()
            && stored.sound_blocks(&mut meta.journal, self.buffer)? == stored.blocks;
        if is_sound && self.is_suspect {
            return meta.clear_damage(self.next).map(|()| chunks);
        }
        if is_sound && expected.is_some() && alike == stored.blocks {
            return Ok(chunks);
        }
        if self.claim.chunks == 0 || (!is_sound && self.next.chunk >= self.careful_until) {
            self.careful_until = self.next.chunk + chunks;
            return Ok(0);
        }
        // The claim has kept out new entries, but not the sweep.
        let (is_kept, chunks) = self.is_kept(meta, chunks)?;
        match is_sound {
            _ if !is_kept => {}
            true => {
                meta.journal.await_slack()?;
                self.stored(meta, chunks)
                    .seal(&mut meta.journal, self.buffer)?
            }
            false => meta.record_damage(self.next)?,
        }
        Ok(chunks)
    }
}
