// SPDX-License-Identifier: GPL-2.0

//! A job: a command and how far it has come. Its caller polls it, so the engine keeps no queue of
//! commands, and a long one gives the lock up between slices.

use super::{ask::Scan, dedup::Dedup, lifecycle::Opening, reflink::Reflink, Engine};
use crate::engine::{
    stall::{Stall, Step},
    Command, Device, Epoch, Error, IoId, Progress, Reply, Result, Row,
};

/// A [`Command`] under way.
pub struct Job<'a> {
    command: Command<'a>,
    /// How many of its command's steps are behind it.
    pub(super) steps_done: u8,
    has_turn: bool,
    has_paused: bool,
    io: Option<IoId>,
    /// The generation of the checkpoint that it waits for.
    checkpoint: Option<u64>,
    /// It has made its change, and waits for that to be durable.
    committing: Option<(Epoch, Reply)>,
    pub(super) opening: Opening,
    pub(super) scan: Scan,
    pub(super) reflink: Reflink,
    pub(super) dedup: Dedup,
}

impl<'a> Job<'a> {
    /// Prepares a command. Those that count readers allocate some 130 KiB.
    pub fn new(command: Command<'a>) -> Result<Self> {
        Ok(Self {
            command,
            steps_done: 0,
            has_turn: false,
            has_paused: false,
            io: None,
            checkpoint: None,
            committing: None,
            opening: Opening::default(),
            scan: Scan::new(&command)?,
            reflink: Reflink::default(),
            dedup: Dedup::default(),
        })
    }

    pub(super) fn creates(&self) -> bool {
        matches!(self.command, Command::Create(_))
    }

    /// Runs the step with this number unless it has succeeded before. Steps are numbered from 0.
    pub(super) fn once(&mut self, number: u8, step: impl FnOnce(&mut Self) -> Step) -> Step {
        if self.steps_done == number {
            step(self)?;
            self.steps_done += 1;
        }
        Ok(())
    }
}

impl Engine {
    /// Takes a job as far as it goes. `rows` gets its rows, and returns false to refuse one.
    pub fn poll(&mut self, job: &mut Job<'_>, rows: &mut dyn FnMut(Row) -> bool) -> Progress {
        let epoch_had_changes = self.journal.has_changes();
        let result = match job.committing {
            Some((epoch, reply)) => self.journal.await_durable(epoch).map(|()| reply),
            None => self.run_job(job, rows),
        };
        self.poked |= self.journal.has_changes() != epoch_had_changes;
        let result = match result {
            Ok(reply) => Ok(reply),
            Err(Stall::Failed(error)) => {
                self.note_fault(error);
                Err(error)
            }
            Err(Stall::Yield) => return Progress::Again,
            Err(_) => return Progress::Waiting,
        };
        self.end_turn(job);
        self.poked |= !job.command.only_asks() || result.is_err();
        Progress::Done(result)
    }

    fn run_job(&mut self, job: &mut Job<'_>, rows: &mut dyn FnMut(Row) -> bool) -> Step<Reply> {
        match job.command {
            Command::Load => self.load(job),
            Command::Close => self.close(job),
            _ if !self.loaded => Err(Error::NotStarted.into()),
            Command::Start => self.start(job),
            Command::Sync => {
                self.journal.flush_data_first();
                self.commit(job, Reply::Done)
            }
            Command::Create(create) => self.create(job, &create),
            Command::Delete(tag) => self.delete(job, tag),
            Command::Set(tag, properties) => self.set(job, tag, &properties),
            Command::Publish { tag, id, created } => self.publish(job, tag, id, created),
            Command::Configure(change) => self.configure(job, change),
            Command::Grow(devices) => self.grow(job, &devices),
            Command::Reset(tag, source) => self.reset(job, tag, source),
            Command::Revert(tag) => self.begin_revert(job, tag),
            Command::Reflink {
                source,
                from,
                tag,
                to,
                sectors,
            } => self.reflink(job, (source, from), (tag, to), sectors),
            Command::Dedup(duplicates) => self.dedup(job, duplicates),
            Command::Pin => {
                self.checkpoint(job)?;
                Ok(Reply::Pin(self.journal.disk.checkpoint.ring.tail.address()))
            }
            Command::Diff { old, new, .. } => self.diff(&mut job.scan, old, new, rows),
            Command::Account => self.account(&mut job.scan),
            Command::Predict(tags) => self.predict(&mut job.scan, tags),
            Command::Entries {
                shared_only,
                doomed,
                ..
            } => self.entries(&mut job.scan, shared_only, doomed, rows),
        }
    }

    /// Succeeds once nobody else is changing the table.
    pub(super) fn take_turn(&mut self, job: &mut Job<'_>) -> Step {
        if !job.has_turn {
            self.journal.check_writable()?;
            if self.turn_taken {
                return Err(Stall::Retry);
            }
            (self.turn_taken, job.has_turn) = (true, true);
        }
        Ok(())
    }

    /// Succeeds once it is the job's turn, no I/O is in flight, and none can start.
    pub(super) fn quiesce(&mut self, job: &mut Job<'_>) -> Step {
        self.take_turn(job)?;
        if !core::mem::replace(&mut job.has_paused, true) {
            self.pause();
        }
        self.is_drained().then_some(()).ok_or(Stall::Retry)
    }

    pub(super) fn end_turn(&mut self, job: &mut Job<'_>) {
        if core::mem::take(&mut job.has_paused) {
            self.unpause();
        }
        if core::mem::take(&mut job.has_turn) {
            (self.turn_taken, self.poked) = (false, true);
        }
    }

    /// Starts the job's one I/O unless it is in flight, and succeeds once that has.
    pub(super) fn job_io(
        &mut self,
        job: &mut Job<'_>,
        error: Error,
        start: impl FnOnce(&mut Self) -> IoId,
    ) -> Step {
        let io = *job.io.get_or_insert_with(|| start(self));
        let result = self.outcome(io, error);
        job.io = job.io.filter(|_| result == Err(Stall::Io(io)));
        result
    }

    pub(super) fn flush_origin(&mut self, job: &mut Job<'_>) -> Step {
        self.job_io(job, Error::OriginIo, |engine| {
            engine.journal.bus.flush(Device::Origin)
        })
    }

    /// Succeeds once a checkpoint has written everything so far, and the wanted superblock.
    pub(super) fn checkpoint(&mut self, job: &mut Job<'_>) -> Step {
        if job.checkpoint.is_none() && !matches!(job.command, Command::Start) {
            self.journal.check_writable()?;
        }
        let generation = *job
            .checkpoint
            .get_or_insert_with(|| self.journal.request_checkpoint());
        self.journal.await_checkpoint(generation)?;
        job.checkpoint = None;
        Ok(())
    }

    /// Ends the job with this reply once the open epoch is durable.
    pub(super) fn commit(&mut self, job: &mut Job<'_>, reply: Reply) -> Step<Reply> {
        let epoch = self.journal.epoch();
        job.committing = Some((epoch, reply));
        self.journal.await_durable(epoch).map(|()| reply)
    }
}
