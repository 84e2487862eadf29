// SPDX-License-Identifier: GPL-2.0

//! Carrying out a command in the calling thread, which sleeps while the worker does the I/O.

use kernel::{
    sync::MutexGuard,
    time::{Delta, Instant},
};

use super::{
    fault::{Fault, Outcome},
    store::{Core, Store},
};
use crate::{
    dm::{system, Patience},
    engine::{Command, Engine, Error, Job, Progress, Reply, Row},
};

/// A suspend waits for every message to its device. One that can be repeated ends after this long.
const SUSPEND_PATIENCE: Delta = Delta::from_millis(500);

/// What ends a call early.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stop {
    Nothing,
    Kill,
    KillOrSuspend,
}

impl Store {
    /// Carries out a user's job. Unless it `may_be_repeated`, only a fatal signal ends it early.
    pub(super) fn serve(
        &self,
        job: &mut Job<'_>,
        may_be_repeated: bool,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Outcome<Reply> {
        let stop = if may_be_repeated {
            Stop::KillOrSuspend
        } else {
            Stop::Kill
        };
        self.drive(job, stop, &mut |engine, job| engine.poll(job, rows))
    }

    /// Does the part of a user's job that needs nothing frozen.
    pub(super) fn prepare(&self, job: &mut Job<'_>) -> Outcome {
        self.drive(job, Stop::KillOrSuspend, &mut Engine::prepare)
            .map(drop)
    }

    /// Makes sure that the store's disks take writes.
    #[inline(never)] // Keeps the job out of its caller's stack frame.
    pub(super) fn probe(&self) -> Outcome {
        self.serve(&mut Job::new(Command::Sync)?, true, &mut |_| false)
            .map(drop)
    }

    /// Carries out a `command` of the module's own.
    #[inline(never)]
    pub(super) fn run(&self, command: Command<'_>) -> Outcome<Reply> {
        self.drive(
            &mut Job::new(command)?,
            Stop::Nothing,
            &mut |engine, job| engine.poll(job, &mut |_| false),
        )
    }

    /// The same, when there is nobody to tell of its failure but the log.
    pub(super) fn run_or_log(&self, what: &str, command: Command<'_>) -> bool {
        (self.run(command))
            .inspect_err(|fault| self.log(format_args!("cannot {what}: {}", fault.line().text)))
            .is_ok()
    }

    fn drive(
        &self,
        job: &mut Job<'_>,
        stop: Stop,
        step: &mut dyn FnMut(&mut Engine, &mut Job<'_>) -> Progress,
    ) -> Outcome<Reply> {
        let patience = Patience {
            killable: stop != Stop::Nothing,
            limit: (stop == Stop::KillOrSuspend).then_some(SUSPEND_PATIENCE),
        };
        let mut in_the_way_since = None;
        let mut core = self.lock();
        let fault = loop {
            match self.change_locked(&mut core, |engine| step(engine, job)) {
                Progress::Done(reply) => return Ok(reply?),
                Progress::Again => {
                    drop(core);
                    system::cond_resched();
                    core = self.lock();
                }
                Progress::Waiting => self.sleep(&mut core, patience),
            }
            if patience.killable && system::is_killed() {
                break Fault::KILLED;
            }
            if stop != Stop::KillOrSuspend || !self.tables.is_any_suspending() {
                in_the_way_since = None;
            } else if in_the_way_since.get_or_insert_with(Instant::now).elapsed()
                >= SUSPEND_PATIENCE
            {
                break Error::Suspending.into();
            }
        };
        self.change_locked(&mut core, |engine| engine.cancel(job));
        Err(fault)
    }

    /// Sleeps until the worker has advanced the engine. The caller has held the lock since it last
    /// looked, so it cannot have missed that.
    pub(super) fn sleep(&self, core: &mut MutexGuard<'_, Core>, patience: Patience) {
        core.awaited = true;
        self.advanced.wait_with(core, patience);
    }
}
