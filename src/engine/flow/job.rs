// SPDX-License-Identifier: GPL-2.0

//! A job: a command and how far it has come. Its caller polls it, so the engine keeps no queue of
//! commands, and a long one gives the lock up between slices.

use super::{
    admission::Fence, ask::Scan, dedup::Dedup, fingerprint::Look, lifecycle::Opening,
    reflink::Reflink, revert::Revert, Engine,
};
use crate::engine::{
    bus::{Buffer, Bus},
    stall::{Stall, Step},
    Command, Device, Epoch, Error, IoId, Progress, Reply, Result, Row,
};

/// However long a disk has been in trouble, a command waits this long for it.
const LEAST_WAIT_MS: u64 = 2000;

/// A [`Command`] under way.
pub struct Job<'a> {
    pub(super) command: Command<'a>,
    /// How many of its command's steps are behind it.
    pub(super) steps_done: u8,
    has_turn: bool,
    pub(super) is_prepared: bool,
    waiting_since: Option<u64>,
    io: Option<IoId>,
    pub(super) buffers: [Buffer; 2],
    /// The generation of the checkpoint that it waits for.
    checkpoint: Option<u64>,
    /// The epoch that it waits for, to see the disks answer.
    probe: Option<Epoch>,
    /// It has made its change, and waits for that to be durable.
    committing: Option<(Epoch, Reply)>,
    pub(super) opening: Opening,
    pub(super) look: Look,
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
            is_prepared: false,
            waiting_since: None,
            io: None,
            buffers: Default::default(),
            checkpoint: None,
            probe: None,
            committing: None,
            opening: Opening::default(),
            look: Look::default(),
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
        self.progress(job, result)
    }

    /// Does what may take long about a job that will give a volume a new leaf, so that the host
    /// need not have a filesystem frozen meanwhile. Unless that fails, the job is then polled.
    pub fn prepare(&mut self, job: &mut Job<'_>) -> Progress {
        let result = match self.await_loss().and_then(|()| self.prepare_to_branch(job)) {
            Ok(()) if self.turn_taken => Err(Stall::Retry),
            Ok(()) => return Progress::Done(Ok(Reply::Done)),
            Err(stall) => Err(stall),
        };
        self.progress(job, result)
    }

    /// Ends a job early. A change that it has made stands, and becomes durable by itself.
    pub fn cancel(&mut self, job: &mut Job<'_>) {
        let bus = &mut self.journal.bus;
        let [mut buffer, other] = core::mem::take(&mut job.buffers);
        bus.join(&mut buffer, other);
        bus.disown(job.io.take(), buffer);
        self.end_turn(job);
    }

    fn progress(&mut self, job: &mut Job<'_>, result: Step<Reply>) -> Progress {
        let result = match result {
            Ok(reply) => Ok(reply),
            Err(Stall::Failed(error)) => Err(error),
            Err(Stall::Yield) => return Progress::Again,
            Err(_) => match self.reason_to_give_up(job) {
                Some(error) => Err(error),
                None => return Progress::Waiting,
            },
        };
        if let Err(error) = result {
            self.note_fault(error);
            if let Command::Start = job.command {
                self.fail_to_start(job, error);
            }
        }
        self.cancel(job);
        self.poked |= !job.command.only_asks() || result.is_err();
        Progress::Done(result)
    }

    fn reason_to_give_up(&self, job: &mut Job<'_>) -> Option<Error> {
        // These two must see their I/O end, since the engine's memory goes afterwards.
        let may_give_up = !matches!(job.command, Command::Load | Command::Close);
        let waited_ms = self.now - *job.waiting_since.get_or_insert(self.now);
        (self.journal.lasting_trouble()).filter(|_| may_give_up && waited_ms >= LEAST_WAIT_MS)
    }

    fn sync(&mut self, job: &mut Job<'_>) -> Step<Reply> {
        job.once(0, |_| {
            match self.revert.as_ref().is_some_and(Revert::is_moving) {
                true if !self.may_revert() => Err(Stall::Retry),
                _ => Ok(self.journal.check_writable()?),
            }
        })?;
        let epoch = *job.probe.get_or_insert_with(|| self.journal.probe());
        self.journal.await_durable(epoch)?;
        if !self.background {
            // Nothing else is going on, so the disks can be left at rest.
            self.journal.await_confirmed(epoch)?;
            self.space.await_discards(&mut self.journal)?;
            self.journal
                .is_at_rest()
                .then_some(())
                .ok_or(Stall::Retry)?;
        }
        Ok(Reply::Done)
    }

    fn run_job(&mut self, job: &mut Job<'_>, rows: &mut dyn FnMut(Row) -> bool) -> Step<Reply> {
        match job.command {
            Command::Load => return self.load(job),
            Command::Close => return self.close(job),
            _ if !self.loaded => return Err(Error::NotStarted.into()),
            Command::Start | Command::Sync | Command::Pin => {}
            command if command.only_asks() => {}
            _ => self.await_loss()?,
        }
        match job.command {
            Command::Load | Command::Close => Ok(Reply::Done),
            Command::Start => self.start(job),
            Command::Sync => self.sync(job),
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

    /// The errand of a reflink that was cancelled still relies on its turn.
    pub(super) fn turn_is_free(&self) -> bool {
        let is_reverting = self.revert.as_ref().is_some_and(Revert::is_moving);
        !self.turn_taken && (is_reverting || self.scheduler.errands.running == 0)
    }

    /// Succeeds once nobody else is changing the table.
    pub(super) fn take_turn(&mut self, job: &mut Job<'_>) -> Step {
        if !job.has_turn {
            self.journal.check_writable()?;
            if !self.turn_is_free() {
                return Err(Stall::Retry);
            }
            (self.turn_taken, job.has_turn) = (true, true);
        }
        Ok(())
    }

    /// Succeeds once it is the job's turn, and no I/O that the fences stop is in flight.
    pub(super) fn quiesce(&mut self, job: &mut Job<'_>, fences: [Option<Fence>; 2]) -> Step {
        self.take_turn(job)?;
        self.await_revert_step()?;
        self.admission.fence(fences)
    }

    pub(super) fn end_turn(&mut self, job: &mut Job<'_>) {
        if core::mem::take(&mut job.has_turn) {
            self.admission.lift_fences();
            (self.turn_taken, self.poked) = (false, true);
        }
    }

    /// Starts the job's one I/O unless it is in flight, and succeeds once that has.
    pub(super) fn job_io(
        &mut self,
        job: &mut Job<'_>,
        start: impl FnOnce(&mut Bus) -> IoId,
    ) -> Step {
        let bus = &mut self.journal.bus;
        // Or jobs that are cancelled one after the other could use up the I/Os.
        if job.io.is_none() && bus.has_disowned() {
            return Err(Stall::Retry);
        }
        let io = *job.io.get_or_insert_with(|| start(bus));
        let result = bus.outcome(io);
        job.io = job.io.filter(|_| result == Err(Stall::Io(io)));
        result
    }

    pub(super) fn flush_origin(&mut self, job: &mut Job<'_>) -> Step {
        self.job_io(job, |bus| bus.flush(Device::Origin))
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
