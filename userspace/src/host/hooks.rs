// SPDX-License-Identifier: GPL-2.0

//! The programs that run before and after a snapshot. Once `before` has begun, `after` runs.
//!
//! Both are run by an *attendant*, a second process that outlives the command: it runs `after` when
//! its standard input ends, however that comes about. In case the attendant is killed too, a file
//! in `/run` says that `after` is due, and whoever next takes the volume's lock sees to it.

use std::{
    fs,
    io::{self, ErrorKind, Read, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Context, Result};
use itertools::Itertools;
use log::warn;
use procfs_core::{process::Stat, FromRead};
use rustix::process::{kill_process_group, Pid, Signal};
use serde::{Deserialize, Serialize};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use vpsnap_engine::engine::versions::Name;

use crate::{mapper::Lock, text::VolumeName};

/// The subcommand that calls [`attend`].
pub const ATTEND: &str = "attend-hooks";

const FOLDER: &str = "/etc/vpsnap/hooks";
const DUE_FOLDER: &str = "/run/vpsnap/hooks";
/// The attendant's word that `before` has succeeded.
const READY: &[u8; 1] = b"\n";
const FAILED: &str = "failed";
/// How long a hook that is late has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
const POLL_PERIOD: Duration = Duration::from_millis(10);

/// Calls `snapshot` between the hooks of these volumes. It gives no name if it takes none.
pub fn around<'a>(
    volumes: impl Iterator<Item = &'a VolumeName>,
    timeout: Duration,
    snapshot: impl FnOnce() -> Result<Option<Name>>,
) -> Result<()> {
    let mut attendants = Vec::new();
    // In one order for all commands, since each attendant holds a lock.
    let mut hooked = volumes.filter(|it| folder_of(it).exists()).sorted();
    let prepared = hooked.try_for_each(|volume| {
        let mut attendant = Attendant::start(volume, timeout)?;
        let is_ready = attendant.is_ready();
        attendants.push(attendant);
        ensure!(
            is_ready,
            "no snapshot was taken, since the hook before it failed for {volume}"
        );
        Ok(())
    });
    let taken = prepared.and_then(|()| snapshot());
    let result = match &taken {
        Ok(Some(name)) => format!("taken {name}"),
        Ok(None) => "skipped".into(),
        Err(_) => FAILED.into(),
    };
    let ended = attendants.into_iter().rev().map(|it| it.dismiss(&result));
    let ended = ended.fold(Ok(()), Result::and);
    taken.and(ended)
}

struct Attendant<'a> {
    volume: &'a VolumeName,
    process: Child,
}

impl<'a> Attendant<'a> {
    fn start(volume: &'a VolumeName, timeout: Duration) -> Result<Self> {
        let process = Command::new("/proc/self/exe")
            .arg0("vpsnap")
            .args([ATTEND, volume.as_str(), &timeout.as_secs().to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .process_group(0)
            .spawn();
        let process = process.with_context(|| format!("cannot run the hooks of {volume}"))?;
        Ok(Self { volume, process })
    }

    fn is_ready(&mut self) -> bool {
        let mut word = [0];
        (self.process.stdout.as_mut()).is_some_and(|it| it.read_exact(&mut word).is_ok())
    }

    fn dismiss(mut self, result: &str) -> Result<()> {
        let volume = self.volume;
        if let Some(mut input) = self.process.stdin.take() {
            // It may have ended already.
            let _ = input.write_all(result.as_bytes());
        }
        let status = self.process.wait()?;
        if status.code().is_none() {
            finish(volume)?;
        }
        ensure!(
            status.success(),
            "the hook after the snapshot failed for {volume}"
        );
        Ok(())
    }
}

/// The attendant's whole life.
pub fn attend(volume: &VolumeName, seconds: u64) -> Result<()> {
    // Unlike an ignored or a blocked signal, a handler is not passed on to the hooks.
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    let hooks = Hooks::lock(volume);
    hooks.catch_up().unwrap_or_else(|error| warn!("{error:#}"));
    hooks.note(seconds, None)?;

    let mut result = String::new();
    let before = hooks
        .run("before", seconds, &[])
        .and_then(Ending::require_success);
    if before.is_ok() {
        // A command that has gone leaves no result.
        let mut output = io::stdout();
        let _ = output.write_all(READY).and_then(|()| output.flush());
        let _ = io::stdin().read_to_string(&mut result);
    }
    let after = hooks.after(seconds, if result.is_empty() { FAILED } else { &result });
    if let (Err(error), Err(_)) = (&before, &after) {
        warn!("{error:#}");
    }
    after.and(before)
}

/// Runs `after` if a killed attendant has left it due.
pub fn finish(volume: &VolumeName) -> Result<()> {
    Hooks::lock(volume).catch_up()
}

fn folder_of(volume: &VolumeName) -> PathBuf {
    Path::new(FOLDER).join(volume.as_str())
}

struct Hooks<'a> {
    volume: &'a VolumeName,
    _lock: Lock,
}

impl<'a> Hooks<'a> {
    fn lock(volume: &'a VolumeName) -> Self {
        let _lock = Lock::wait(&format!("hooks-{volume}"));
        Self { volume, _lock }
    }

    /// It holds the time that `after` may take, and the hook that was started last.
    fn due(&self) -> PathBuf {
        Path::new(DUE_FOLDER).join(self.volume.as_str())
    }

    fn note(&self, seconds: u64, hook: Option<Running>) -> Result<()> {
        let (due, draft) = (
            self.due(),
            Path::new(DUE_FOLDER).join(format!(".{}", self.volume)),
        );
        let note = serde_json::to_vec(&(seconds, hook))?;
        (fs::create_dir_all(DUE_FOLDER).and_then(|()| fs::write(&draft, note)))
            .and_then(|()| fs::rename(&draft, &due))
            .with_context(|| format!("cannot write {}", due.display()))
    }

    fn catch_up(&self) -> Result<()> {
        let Ok(note) = fs::read(self.due()) else {
            return Ok(());
        };
        let (seconds, hook): (u64, Option<Running>) = serde_json::from_slice(&note)?;
        // A hook that has outlived its attendant must not go on behind `after`.
        if let Some(hook) = hook {
            hook.wait_or_kill(seconds);
        }
        self.after(seconds, FAILED)
    }

    fn after(&self, seconds: u64, result: &str) -> Result<()> {
        let (result, snapshot) = result.split_once(' ').unwrap_or((result, ""));
        let variables = [("VPSNAP_RESULT", result), ("VPSNAP_SNAPSHOT", snapshot)];
        let ending = self.run("after", seconds, &variables);
        // systemd signals every process of a unit that it stops. The hook then has not had its turn.
        if !matches!(&ending, Ok(Ending(_, status)) if status.code().is_none()) {
            fs::remove_file(self.due())?;
        }
        ending?.require_success()
    }

    /// A hook that is not there succeeds. What a hook leaves running is not disturbed, so that it
    /// can hold a database's lock.
    fn run(&self, name: &str, seconds: u64, variables: &[(&str, &str)]) -> Result<Ending> {
        let path = folder_of(self.volume).join(name);
        if fs::symlink_metadata(&path).is_err_and(|it| it.kind() == ErrorKind::NotFound) {
            return Ok(Ending(path, ExitStatus::default()));
        }
        let process = Command::new(&path)
            .env("VPSNAP_VOLUME", self.volume.as_str())
            .envs(variables.iter().copied())
            .current_dir("/")
            .stdin(Stdio::null())
            .stdout(io::stderr())
            .process_group(0)
            .spawn();
        let mut process = process.with_context(|| {
            format!(
                "cannot run {}, which must be an executable program",
                path.display()
            )
        })?;
        let hook = Running::of(process.id());
        self.note(seconds, hook)
            .unwrap_or_else(|error| warn!("{error:#}"));
        if hook.is_none_or(|it| it.wait_or_kill(seconds)) {
            return Ok(Ending(path, process.wait()?));
        }
        bail!(
            "{} was killed after {seconds} s; --hook-timeout gives it longer",
            path.display()
        )
    }
}

/// How a hook has ended in time.
struct Ending(PathBuf, ExitStatus);

impl Ending {
    fn require_success(self) -> Result<()> {
        ensure!(self.1.success(), "{} failed: {}", self.0.display(), self.1);
        Ok(())
    }
}

/// The leader of a hook's process group. Its id may be used again, but not with its time of birth.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
struct Running {
    id: u32,
    born: u64,
}

impl Running {
    fn of(id: u32) -> Option<Self> {
        let status = Stat::from_file(format!("/proc/{id}/stat")).ok()?;
        let born = status.starttime;
        (status.state != 'Z').then_some(Self { id, born })
    }

    /// Whether it ended by itself.
    fn wait_or_kill(self, seconds: u64) -> bool {
        if self.ends_within(Duration::from_secs(seconds)) {
            return true;
        }
        for signal in [Signal::TERM, Signal::KILL] {
            // The group may be empty by now.
            let _ = Pid::from_raw(self.id as i32).map(|it| kill_process_group(it, signal));
            self.ends_within(GRACE);
        }
        false
    }

    fn ends_within(self, limit: Duration) -> bool {
        let began = Instant::now();
        while Self::of(self.id) == Some(self) {
            if began.elapsed() >= limit {
                return false;
            }
            thread::sleep(POLL_PERIOD);
        }
        true
    }
}
