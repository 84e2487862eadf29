// SPDX-License-Identifier: GPL-2.0

//! Passing signals on to a command, and ending all that it started.
//!
//! A keeper stands between `vpsnap run` and the command, in a process group of its own. If either of
//! the two is killed, the other inherits the command's processes and ends them.

use std::{
    fs, io,
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitStatus},
};

use anyhow::{Context, Result};
use nix::{
    libc,
    sys::{
        signal::{self, SigHandler, SigSet, Signal},
        signalfd::{SfdFlags, SignalFd},
    },
};
use rustix::{
    io::Errno,
    process::{
        getpid, getppid, kill_process, set_child_subreaper, set_parent_process_death_signal,
        setpgid, wait, Pid, WaitOptions,
    },
};

type RawSignal = rustix::process::Signal;

/// Those that a program may handle, apart from faults and the stops of a terminal.
const PASSED_ON: [Signal; 9] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGWINCH,
    Signal::SIGPWR,
];

/// A command that could not be started.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NotStarted(pub io::Error);

/// Starts the keeper, and waits for it.
pub(super) fn run_keeper(mut keeper: Command) -> Result<ExitStatus> {
    let signals = adopt_orphans_and_signals()?;
    let keeper = keeper
        .spawn()
        .context("cannot start this program a second time")?;
    supervise(Pid::from_child(&keeper), &signals, None)
}

/// The keeper's whole work: runs a command for as long as the process `parent` lives.
pub fn keep(mut command: Command, parent: u32) -> Result<ExitStatus> {
    let signals = adopt_orphans_and_signals()?;
    set_parent_process_death_signal(Some(RawSignal::CHILD))?;
    let prepare = || {
        set_parent_process_death_signal(Some(RawSignal::KILL))?;
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: between fork and exec this makes two system calls, and takes no lock or memory.
    let command = unsafe { command.pre_exec(prepare) }
        .spawn()
        .map_err(NotStarted)?;
    // The command stays in the terminal's group.
    setpgid(None, None)?;
    supervise(Pid::from_child(&command), &signals, Some(parent))
}

fn adopt_orphans_and_signals() -> Result<SignalFd> {
    set_child_subreaper(Some(getpid()))?;
    // SAFETY: this installs no handler. Were the signal ignored, children would end unseen.
    unsafe { signal::signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    let caught = SigSet::from_iter(PASSED_ON) | Signal::SIGCHLD;
    caught.thread_block()?;
    Ok(SignalFd::with_flags(&caught, SfdFlags::SFD_CLOEXEC)?)
}

fn supervise(child: Pid, signals: &SignalFd, parent: Option<u32>) -> Result<ExitStatus> {
    let outcome = await_child(child, signals, parent);
    end_descendants().and(outcome)
}

fn await_child(child: Pid, signals: &SignalFd, parent: Option<u32>) -> Result<ExitStatus> {
    while parent.is_none_or(|parent| Pid::as_raw(getppid()) == parent as i32) {
        while let Some((ended, status)) = wait(WaitOptions::NOHANG)? {
            if ended == child {
                return Ok(ExitStatus::from_raw(status.as_raw()));
            }
        }
        let Some(caught) = signals.read_signal()? else {
            continue;
        };
        let signal = RawSignal::from_named_raw(caught.ssi_signo as i32);
        // A terminal signals the command too, but tells only the leader that it has hung up.
        let has_it = caught.ssi_code == libc::SI_KERNEL && signal != Some(RawSignal::HUP);
        if let Some(signal) = signal.filter(|it| *it != RawSignal::CHILD && !has_it) {
            kill_process(child, signal)?;
        }
    }
    Ok(ExitStatus::from_raw(libc::SIGKILL))
}

/// A child's number cannot pass to another process before it has been waited for, and its own
/// children then become ours.
fn end_descendants() -> Result<()> {
    loop {
        let children = fs::read_to_string("/proc/thread-self/children")?;
        let children = children
            .split_whitespace()
            .flat_map(str::parse)
            .flat_map(Pid::from_raw);
        // The list may have missed one, so waiting is safe only for one that was killed.
        let options = match children
            .flat_map(|it| kill_process(it, RawSignal::KILL))
            .count()
        {
            0 => WaitOptions::NOHANG,
            _ => WaitOptions::empty(),
        };
        match wait(options) {
            Err(Errno::CHILD) => return Ok(()),
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// Ends this process as one with this status did, as far as a shell can tell.
pub fn exit_like(status: ExitStatus) -> ! {
    let signal = status
        .signal()
        .and_then(|number| Signal::try_from(number).ok());
    // The others would leave a core dump of the wrong program.
    let quiet = [
        Signal::SIGHUP,
        Signal::SIGINT,
        Signal::SIGTERM,
        Signal::SIGKILL,
    ];
    if let Some(signal) = signal.filter(|it| quiet.contains(it)) {
        let _ = signal::raise(signal).and_then(|()| SigSet::from(signal).thread_unblock());
    }
    std::process::exit(
        status
            .code()
            .or(status.signal().map(|it| 128 + it))
            .unwrap_or(1),
    )
}
