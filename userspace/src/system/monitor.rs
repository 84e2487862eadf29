// SPDX-License-Identifier: GPL-2.0

//! Turns the status of the open volumes into events, for the log and the admin's command.

use std::{
    collections::{HashMap, HashSet},
    env,
    io::{self, Write},
    process::{Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::Result;
use vpsnap_engine::{
    engine::{State, Status},
    protocol::Text,
};

use crate::{
    address::{SnapshotName, VolumeName},
    disk,
    dm::Dm,
    size::human_sectors,
    volume::{is_visible, Volume},
};

/// Trouble that lasts is reported again, so that a command that failed or did too little gets
/// another turn.
const REPEAT: Duration = Duration::from_secs(60);

/// As syslog numbers them.
#[derive(Clone, Copy)]
enum Priority {
    Error = 3,
    Warning = 4,
    Notice = 5,
}

/// What has been reported of one volume.
#[derive(Default)]
struct Reported {
    trouble: Option<(State, Instant)>,
    /// Serials, which unlike tags are never used twice.
    lost: HashSet<u64>,
}

struct Monitor<'a> {
    command: Option<&'a str>,
}

pub fn run(command: Option<&str>) -> Result<()> {
    let monitor = Monitor {
        command: command.filter(|command| !command.is_empty()),
    };
    let mut volumes = HashMap::<VolumeName, Reported>::new();
    Dm::with_module()?.watch(REPEAT / 4, || {
        let names = Volume::names()?;
        volumes.retain(|name, _| names.contains(name));
        for name in names {
            if let Err(error) = monitor.look_at(&name, volumes.entry(name.clone()).or_default()) {
                log(Priority::Warning, &format!("{error:#}"));
            }
        }
        Ok(None)
    })
}

impl Monitor<'_> {
    fn look_at(&self, name: &VolumeName, reported: &mut Reported) -> Result<()> {
        let Some(volume) = Volume::if_open(name)? else {
            return Ok(());
        };
        volume.tidy();
        let status = volume.status()?;
        let due = match reported.trouble {
            Some((state, since)) => state != status.state || since.elapsed() >= REPEAT,
            None => status.state != State::Ok,
        };
        if due {
            let (priority, news) = describe(name, &status);
            log(priority, &format!("{name}: {news}"));
            self.run_command(&volume, &Text(status.state).to_string(), None);
            reported.trouble = (status.state != State::Ok).then(|| (status.state, Instant::now()));
        }
        if status.lost > 0 {
            self.report_lost(&volume, &mut reported.lost)?;
        }
        Ok(())
    }

    fn report_lost(&self, volume: &Volume, reported: &mut HashSet<u64>) -> Result<()> {
        let mut lost = HashSet::new();
        for snapshot in volume.list()?.iter().map(|line| &line.snapshot) {
            let (Err(reason), true) = (snapshot.leaf, is_visible(snapshot)) else {
                continue;
            };
            lost.insert(snapshot.serial);
            if !reported.contains(&snapshot.serial) {
                let (address, reason) = (volume.address(snapshot), Text(reason));
                log(
                    Priority::Error,
                    &format!("{address} is lost ({reason}); it can only be deleted"),
                );
                self.run_command(volume, "lost", Some(address.snapshot));
            }
        }
        *reported = lost;
        Ok(())
    }

    fn run_command(&self, volume: &Volume, event: &str, snapshot: Option<SnapshotName>) {
        let Some(command) = self.command else { return };
        let outcome = Command::new("/bin/sh")
            .args(["-c", command])
            .env("VPSNAP_EVENT", event)
            .env("VPSNAP_VOLUME", volume.name.as_str())
            .env("VPSNAP_STORE", disk::path_of(volume.table.metadata))
            .env("VPSNAP_DATA", disk::path_of(volume.table.data))
            .envs(snapshot.map(|name| ("VPSNAP_SNAPSHOT", name.to_string())))
            .stdin(Stdio::null())
            .status();
        let failure = match outcome {
            Ok(status) if status.success() => return,
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        log(
            Priority::Error,
            &format!("{volume}: the command for `{event}` failed: {failure}"),
        );
    }
}

fn describe(name: &VolumeName, status: &Status) -> (Priority, String) {
    let usage = format!(
        "data {} of {}, metadata {} of {}",
        human_sectors(status.data_used_sectors),
        human_sectors(status.data_sectors),
        human_sectors(status.metadata_used_sectors),
        human_sectors(status.metadata_sectors),
    );
    let remedy = format!("delete snapshots, or extend it and run `vpsnap grow {name}`");
    match status.state {
        State::Ok => (Priority::Notice, format!("the store is ok again ({usage})")),
        State::Low => (
            Priority::Warning,
            format!("the store is low on space ({usage}); {remedy}"),
        ),
        State::Full => (
            Priority::Error,
            format!("the store is full ({usage}); {remedy}"),
        ),
        State::Failed => (
            Priority::Error,
            format!("the store has failed; `vpsnap status {name}` says why"),
        ),
    }
}

fn log(priority: Priority, text: &str) {
    let line = match env::var_os("JOURNAL_STREAM") {
        Some(_) => format!("<{}>{text}\n", priority as u8),
        None => format!("{text}\n"),
    };
    // The command must go on running for events even if nobody reads the log.
    let _ = io::stdout().write_all(line.as_bytes());
}
