// SPDX-License-Identifier: GPL-2.0

//! Turns the status of the open volumes into events, for the log and the admin's command.

use std::{
    collections::{HashMap, HashSet},
    process::{Command, Stdio},
    sync::mpsc::{self, Receiver, TryRecvError},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use log::{error, info, warn, Level};
use vpsnap_engine::{
    engine::{format::Policy, versions::Name, Error, State, Status},
    protocol::Text,
};

use super::{is_root, BEFORE_REVERT, REQUEST};
use crate::{
    block::path_of,
    live::{Volume, ANYWHERE},
    mapper::Dm,
    text::{count, is_visible, size::human_sectors, VolumeName},
};

/// Trouble that lasts is reported again, so that a command that failed or did too little gets
/// another turn.
const REPEAT: Duration = Duration::from_secs(60);

/// A stale copy is less pressing.
const REPEAT_STALE: Duration = Duration::from_secs(3600);

/// How long one volume, with its commands, may keep the others waiting.
const TURN: Duration = Duration::from_secs(30);

/// What has been reported of one volume.
#[derive(Default)]
struct Reported {
    trouble: Option<(State, Instant)>,
    /// Serials, which unlike tags are never used twice.
    lost: HashSet<u64>,
    error: Option<Error>,
    /// By the other volume's label.
    stale: HashMap<String, Instant>,
    is_scrubbing: bool,
    repaired: Option<u32>,
    damaged_bytes: u64,
}

/// Where a volume stands between two looks.
enum Watch {
    Idle(Reported),
    /// The last look has outlasted its turn, as when the store is stalled.
    Late(Receiver<Reported>),
}

#[derive(Clone)]
struct Monitor {
    command: Option<String>,
}

pub fn run(command: Option<&str>) -> Result<()> {
    super::recorder::start()?;
    let monitor = Monitor {
        command: command
            .filter(|command| !command.is_empty())
            .map(str::to_owned),
    };
    let mut volumes = HashMap::<VolumeName, Watch>::new();
    Dm::with_module()?.watch(REPEAT / 4, || {
        let names = Volume::names()?;
        volumes.retain(|name, _| names.contains(name));
        for name in names {
            let watch = match volumes.remove(&name) {
                None => monitor.give_turn(&name, Reported::default())?,
                Some(Watch::Idle(reported)) => monitor.give_turn(&name, reported)?,
                Some(Watch::Late(look)) => match look.try_recv() {
                    Err(TryRecvError::Empty) => Watch::Late(look),
                    reported => monitor.give_turn(&name, reported.unwrap_or_default())?,
                },
            };
            volumes.insert(name, watch);
        }
        Ok(None)
    })
}

impl Monitor {
    /// Looks at a volume in a thread of its own, and waits for that for one [`TURN`].
    fn give_turn(&self, name: &VolumeName, mut reported: Reported) -> Result<Watch> {
        let (sender, look) = mpsc::channel();
        let (monitor, volume) = (self.clone(), name.clone());
        thread::Builder::new().spawn(move || {
            if let Err(error) = monitor.look_at(&volume, &mut reported) {
                warn!("{error:#}");
            }
            // Nobody listens if the volume has closed.
            let _ = sender.send(reported);
        })?;
        if let Ok(reported) = look.recv_timeout(TURN) {
            return Ok(Watch::Idle(reported));
        }
        let news = "its store or its command is taking long; going on with the other volumes";
        warn!("{name}: {news}");
        Ok(Watch::Late(look))
    }

    fn look_at(&self, name: &VolumeName, reported: &mut Reported) -> Result<()> {
        let Some(volume) = Volume::if_open(name)? else {
            return Ok(());
        };
        let status = volume.status()?;
        if status.state == State::Full && status.settings.when_full == Policy::Evict {
            free_the_root(&volume)?;
        }
        let due = match reported.trouble {
            Some((state, since)) => state != status.state || since.elapsed() >= REPEAT,
            None => status.state != State::Ok,
        };
        if due {
            let (level, news) = describe(&volume, &status);
            log::log!(level, "{name}: {news}");
            self.run_command(&volume, &Text(status.state).to_string(), None);
            reported.trouble = (status.state != State::Ok).then(|| (status.state, Instant::now()));
        }
        // A pool that is full or a disk that is slow need not change the state.
        let is_news = std::mem::replace(&mut reported.error, status.error) != status.error;
        let cause = explain(&volume, &status).filter(|_| is_news && status.state != State::Failed);
        if let Some(cause) = cause {
            warn!("{name}: {cause}");
        }
        if status.lost > 0 {
            self.report_lost(&volume, &mut reported.lost)?;
        }
        if status.state != State::Failed {
            self.report_stale(&volume, &mut reported.stale)?;
        }
        // Last, since only these need the store's disk.
        if volume.can_be_scrubbed()? {
            self.report_health(&volume, &status, reported)?;
        }
        volume.tidy();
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
                error!("{address} is lost ({reason}); it can only be deleted");
                self.run_command(
                    volume,
                    "lost",
                    Some(("VPSNAP_SNAPSHOT", &address.snapshot.to_string())),
                );
            }
        }
        *reported = lost;
        Ok(())
    }

    fn report_health(
        &self,
        volume: &Volume,
        status: &Status,
        reported: &mut Reported,
    ) -> Result<()> {
        let scrub = volume.scrubbed()?;
        let before = reported.repaired.replace(scrub.repaired);
        let repaired = scrub
            .repaired
            .saturating_sub(before.unwrap_or(scrub.repaired_before));
        if repaired > 0 {
            let blocks = count(repaired.into(), "bad block");
            warn!("{volume}: repaired {blocks} of metadata; nothing is lost, but see to the store's disk");
            self.run_command(volume, "repaired", None);
        }
        let was_scrubbing = std::mem::replace(&mut reported.is_scrubbing, scrub.reached.is_some());
        match (
            was_scrubbing && !reported.is_scrubbing,
            scrub.completed == scrub.started,
        ) {
            (true, true) => info!("{volume}: the scrub has ended"),
            (true, false) => warn!("{volume}: the scrub was stopped before its end"),
            (false, _) => {}
        }
        let bytes = volume
            .damaged_bytes(status)
            .unwrap_or(reported.damaged_bytes);
        if bytes > std::mem::replace(&mut reported.damaged_bytes, bytes) {
            if let Some(damage) = volume.name_damage(None, ANYWHERE) {
                error!("{volume}: {}", volume.tell_of(&damage));
                self.run_command(volume, "damaged", None);
            }
        }
        Ok(())
    }

    fn report_stale(&self, volume: &Volume, reported: &mut HashMap<String, Instant>) -> Result<()> {
        let copies = volume.copies()?;
        reported.retain(|peer, _| copies.iter().any(|it| it.peer == *peer));
        for copy in &copies {
            let peer = &copy.peer;
            let event = match (copy.stale, reported.get(peer)) {
                (true, since) if since.is_none_or(|it| it.elapsed() >= REPEAT_STALE) => {
                    warn!(
                        "{volume}: the replica {copy}; see that snapshots are taken and `vpsnap \
                         replicate` runs, or if it is gone run `vpsnap release {volume} {peer}`"
                    );
                    reported.insert(peer.clone(), Instant::now());
                    "stale"
                }
                (false, Some(_)) => {
                    info!("{volume}: the replica {copy}");
                    reported.remove(peer);
                    "fresh"
                }
                _ => continue,
            };
            self.run_command(volume, event, Some(("VPSNAP_PEER", peer)));
        }
        Ok(())
    }

    /// `subject` is a variable that says what the event is about.
    fn run_command(&self, volume: &Volume, event: &str, subject: Option<(&str, &str)>) {
        let Some(command) = &self.command else { return };
        let outcome = Command::new("/bin/sh")
            .args(["-c", command])
            .env("VPSNAP_EVENT", event)
            .env("VPSNAP_VOLUME", volume.name.as_str())
            .env("VPSNAP_STORE", path_of(volume.table.metadata))
            .env("VPSNAP_DATA", path_of(volume.table.data))
            .envs(subject)
            .stdin(Stdio::null())
            .status();
        let failure = match outcome {
            Ok(status) if status.success() => return,
            Ok(status) => status.to_string(),
            Err(error) => error.to_string(),
        };
        error!("{volume}: the command for `{event}` failed: {failure}");
    }
}

/// The holds that rollbacks put on snapshots must not stop the whole machine.
fn free_the_root(volume: &Volume) -> Result<()> {
    let is_ours = |name: Name| name.as_str() == REQUEST || name.as_str().starts_with(BEFORE_REVERT);
    if is_root(volume) && volume.release_holds(|it| it.name.is_some_and(is_ours))? > 0 {
        error!("{volume}: the store is full, so {REQUEST} and {BEFORE_REVERT}* are no longer held");
    }
    Ok(())
}

fn describe(volume: &Volume, status: &Status) -> (Level, String) {
    let usage = format!(
        "data {} of {}, metadata {} of {}",
        human_sectors(status.data_used_sectors),
        human_sectors(status.data_sectors),
        human_sectors(status.metadata_used_sectors),
        human_sectors(status.metadata_sectors),
    );
    let remedy = format!("delete snapshots, or extend it and run `vpsnap grow {volume}`");
    match status.state {
        State::Ok => (Level::Info, format!("the store is ok again ({usage})")),
        State::Low => (
            Level::Warn,
            format!("the store is low on space ({usage}); {remedy}"),
        ),
        State::Full => (
            Level::Error,
            format!("the store is full ({usage}); {remedy}"),
        ),
        State::Failed => (
            Level::Error,
            match explain(volume, status) {
                Some(cause) => format!("the store has failed: {cause}"),
                None => format!("the store has failed; `vpsnap status {volume}` says why"),
            },
        ),
    }
}

fn explain(volume: &Volume, status: &Status) -> Option<String> {
    Some(format!("{}; {}", status.error?, volume.remedy(status)?))
}
