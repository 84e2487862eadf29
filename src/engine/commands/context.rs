// SPDX-License-Identifier: GPL-2.0

//! What a command works with, and what it has taken and must give back.

use crate::engine::{
    admission::{Admission, Fence},
    background::Background,
    format::Features,
    journal::{Buffer, IoPool},
    metadata::Metadata,
    stall::{is_over, until, Stall, Step},
    versions::Snapshot,
    Device, Epoch, Error, Handle, IoId, Options, Reply, Result, Source, Volume,
};

#[derive(Default)]
pub(crate) struct Resources {
    /// How many of the steps that it takes only [`Context::once`] are behind it.
    steps_done: u8,
    has_turn: bool,
    io: Option<IoId>,
    buffers: [Buffer; 2],
    /// The generation of the checkpoint that it waits for.
    checkpoint: Option<u64>,
    /// It has made its change, and waits for that to be durable.
    committing: Option<(Epoch, Reply)>,
}

/// The engine's parts, as it lends them to a command, and that command's resources.
pub(crate) struct Context<'a> {
    pub(crate) meta: &'a mut Metadata,
    pub(crate) admission: &'a mut Admission,
    pub(crate) background: &'a mut Background,
    pub(crate) options: &'a Options,
    pub(crate) has_requests: bool,
    pub(crate) resources: &'a mut Resources,
}

impl Context<'_> {
    /// A volume that can be copied from; none for the origin.
    pub(super) fn source(&self, source: Source) -> Result<Option<(Handle, Snapshot)>> {
        match source {
            // Neither the origin device nor the revert's clone holds the whole volume.
            Source::Origin if self.background.revert.is_some() => Err(Error::Reverting),
            Source::Origin => Ok(None),
            Source::Snapshot(tag) => self.meta.live_snapshot(tag).map(Some),
        }
    }

    /// A fence around the writes of a volume that is to be copied from.
    pub(super) fn writes_of(&self, source: Source) -> Result<Fence> {
        let source = self.source(source)?;
        let volume = source.map_or(Volume::Origin, |(handle, _)| Volume::Snapshot(handle));
        Ok(Fence::writes_of(volume))
    }

    pub(super) fn has_begun(&self) -> bool {
        self.resources.steps_done > 0
    }

    /// Runs the step with this number unless it has succeeded before. Steps are numbered from 0.
    pub(super) fn once(&mut self, number: u8, step: impl FnOnce(&mut Self) -> Step) -> Step {
        if self.resources.steps_done == number {
            step(self)?;
            self.resources.steps_done += 1;
        }
        Ok(())
    }

    /// Succeeds once nobody else is changing the snapshots.
    pub(super) fn take_turn(&mut self) -> Step {
        if !self.resources.has_turn {
            self.meta.journal.check_writable()?;
            self.admission.take_turn()?;
            self.resources.has_turn = true;
        }
        Ok(())
    }

    /// Succeeds once it is the command's turn, and no I/O that the fences stop is in flight.
    pub(super) fn quiesce(&mut self, fences: [Option<Fence>; 2]) -> Step {
        self.take_turn()?;
        until(!self.background.is_moving())?;
        self.admission.fence(fences)
    }

    /// Lets the I/O that has been held back go, as between the pieces of a long command.
    pub(super) fn end_turn(&mut self) {
        if core::mem::take(&mut self.resources.has_turn) {
            self.admission.end_turn();
            self.meta.clock.is_poked = true;
        }
    }

    /// Gives everything back, or leaves it to the I/O and the errand that still use it.
    pub(super) fn let_go(&mut self, has_errand: bool) {
        let [mut buffer, other] = core::mem::take(&mut self.resources.buffers);
        self.meta.io().join(&mut buffer, other);
        self.meta.io().disown(self.resources.io.take(), buffer);
        if has_errand
            && self.background.errands.running() > 0
            && core::mem::take(&mut self.resources.has_turn)
        {
            // The destination stays fenced, or the errand could undo a later write.
            self.admission.lift_second_fence();
            self.background.errands.keep_turn();
            self.meta.clock.is_poked = true;
        }
        self.end_turn();
    }

    /// One of the command's two buffers, which it has until [`Self::return_buffers`].
    pub(super) fn buffer(&mut self, index: usize, blocks: u64) -> Step<Buffer> {
        let buffer = &mut self.resources.buffers[index];
        if buffer.blocks == 0 {
            *buffer = self.meta.io().borrow_buffer(blocks).ok_or(Stall::Retry)?;
        }
        Ok(*buffer)
    }

    /// Returns the buffers, unless the step that used them is to be tried again.
    pub(super) fn return_buffers<T>(&mut self, result: Step<T>) -> Step<T> {
        if is_over(&result) {
            for buffer in &mut self.resources.buffers {
                self.meta.io().return_buffer(buffer);
            }
        }
        result
    }

    /// Starts the command's one I/O unless it is in flight, and succeeds once that has.
    pub(super) fn io(&mut self, start: impl FnOnce(&mut IoPool) -> IoId) -> Step {
        let (pool, io) = (self.meta.io(), &mut self.resources.io);
        // Or commands that are cancelled one after the other could use up the I/Os.
        until(io.is_some() || !pool.has_disowned())?;
        let id = *io.get_or_insert_with(|| start(pool));
        let result = pool.outcome(id);
        io.take_if(|_| is_over(&result));
        result
    }

    pub(super) fn flush_origin(&mut self) -> Step {
        self.io(|pool| pool.flush(Device::Origin))
    }

    /// Succeeds once a checkpoint has written everything so far, and the wanted superblock.
    pub(super) fn checkpoint(&mut self) -> Step {
        let (journal, awaited) = (&mut self.meta.journal, &mut self.resources.checkpoint);
        if awaited.is_none() && !journal.is_starting() {
            journal.check_writable()?;
        }
        let generation = *awaited.get_or_insert_with(|| journal.request_checkpoint());
        journal.await_checkpoint(generation)?;
        *awaited = None;
        Ok(())
    }

    /// Marks the store as one that releases without reference counts must not open.
    pub(super) fn allow_sharing(&mut self) -> Step {
        self.turn_on(Features::SHARING)
    }

    /// Succeeds once both superblocks have this incompatible bit.
    pub(super) fn turn_on(&mut self, bit: u32) -> Step {
        let journal = &mut self.meta.journal;
        journal.check_writable()?;
        if journal.disk.features.incompatible & bit == 0 {
            journal.wanted.features.incompatible |= bit;
            self.checkpoint()?;
        }
        // Or its next wait would be for this checkpoint again.
        self.resources.checkpoint = None;
        Ok(())
    }

    /// The command's end, if it has only a commit to wait for.
    pub(super) fn await_commit(&mut self) -> Option<Step<Reply>> {
        let (epoch, reply) = self.resources.committing?;
        Some(self.meta.journal.await_durable(epoch).map(|()| reply))
    }

    /// Ends the command with this reply once the open epoch is durable.
    pub(super) fn commit(&mut self, reply: Reply) -> Step<Reply> {
        let epoch = self.meta.journal.epoch();
        self.resources.committing = Some((epoch, reply));
        self.meta.journal.await_durable(epoch).map(|()| reply)
    }
}
