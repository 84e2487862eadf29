// SPDX-License-Identifier: GPL-2.0

//! Carrying out a command in the calling thread, which sleeps while the worker does the I/O.

use kernel::{
    sync::MutexGuard,
    time::{Delta, Instant, Monotonic},
};

use super::{
    fault::{Fault, Outcome},
    store::{Core, Store},
};
use crate::{
    dm::{system, Patience},
    engine::{Command, Engine, Error, Progress, Reply, Row, RunningCommand},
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
    /// Carries out a user's command. Unless it `may_be_repeated`, only a fatal signal ends it early.
    pub(super) fn serve(
        &self,
        command: &mut RunningCommand<'_>,
        may_be_repeated: bool,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Outcome<Reply> {
        let stop = if may_be_repeated {
            Stop::KillOrSuspend
        } else {
            Stop::Kill
        };
        self.drive(command, stop, &mut |engine, command| {
            engine.poll(command, rows)
        })
    }

    /// Does the part of a user's command that needs nothing frozen.
    pub(super) fn prepare(&self, command: &mut RunningCommand<'_>) -> Outcome {
        self.drive(command, Stop::KillOrSuspend, &mut Engine::prepare)
            .map(drop)
    }

    /// Makes sure that the store's disks take writes.
    #[inline(never)] // Keeps the command out of its caller's stack frame.
    pub(super) fn probe(&self) -> Outcome {
        let sync = &mut RunningCommand::new(Command::Sync)?;
        self.serve(sync, true, &mut |_| false).map(drop)
    }

    /// Carries out a `command` of the module's own.
    #[inline(never)]
    pub(super) fn run(&self, command: Command<'_>) -> Outcome<Reply> {
        let command = &mut RunningCommand::new(command)?;
        self.drive(command, Stop::Nothing, &mut |engine, command| {
            engine.poll(command, &mut |_| false)
        })
    }

    /// The same, when there is nobody to tell of its failure but the log.
    pub(super) fn run_or_log(&self, what: &str, command: Command<'_>) -> bool {
        (self.run(command))
            .inspect_err(|fault| self.log(format_args!("cannot {what}: {}", fault.line().text)))
            .is_ok()
    }

    fn drive(
        &self,
        command: &mut RunningCommand<'_>,
        stop: Stop,
        step: &mut dyn FnMut(&mut Engine, &mut RunningCommand<'_>) -> Progress,
    ) -> Outcome<Reply> {
        let patience = Patience {
            killable: stop != Stop::Nothing,
            limit: (stop == Stop::KillOrSuspend).then_some(SUSPEND_PATIENCE),
        };
        let mut in_the_way_since: Option<Instant<Monotonic>> = None;
        let mut core = self.lock();
        let fault = loop {
            match self.change_locked(&mut core, |engine| step(engine, command)) {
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
            if stop != Stop::KillOrSuspend || !self.instances.is_any_suspending() {
                in_the_way_since = None;
            } else if in_the_way_since.get_or_insert_with(Instant::now).elapsed()
                >= SUSPEND_PATIENCE
            {
                break Error::Suspending.into();
            }
        };
        self.change_locked(&mut core, |engine| engine.cancel(command));
        Err(fault)
    }

    /// Sleeps until the worker has advanced the engine. The caller has held the lock since it last
    /// looked, so it cannot have missed that.
    pub(super) fn sleep(&self, core: &mut MutexGuard<'_, Core>, patience: Patience) {
        core.awaited = true;
        self.advanced.wait_with(core, patience);
    }
}
