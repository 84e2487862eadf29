// SPDX-License-Identifier: GPL-2.0

//! Taking over on a replica. It waits for no run, since a sender could keep one going for ever.

use anyhow::{ensure, Context, Result};
use jiff::Timestamp;
use log::warn;
use vpsnap_engine::engine::{
    versions::{HoldRule, Kind, Made, Name, Snapshot},
    Command, Create, Properties, Source,
};

use crate::{
    files::lean,
    host::{self, Protection},
    live::{is_clone, is_taken, lock_deletion, wait, Role, Volume},
    text::{require_whole, CommandLine, Progress, SnapshotAddress, SnapshotName},
};

const PREFIX: &str = "before-promote-";

/// It keeps what a promotion has replaced, and is no part of the history that is replicated.
pub(super) fn is_replaced_origin(snapshot: &Snapshot) -> bool {
    snapshot.made == Made::Taken
        && snapshot
            .name
            .is_some_and(|it| it.as_str().starts_with(PREFIX))
}

/// The serial of an origin that a promotion has replaced, or 0. The user may delete that snapshot,
/// so those that were taken before it remember its serial.
pub(super) fn promotion_known_to(snapshot: &Snapshot) -> u64 {
    match (snapshot.kind, snapshot.made) {
        _ if is_replaced_origin(snapshot) => snapshot.serial,
        (Kind::Snapshot, Made::Taken) => snapshot.progress,
        _ => 0,
    }
}

pub struct Promote<'a> {
    pub volume: &'a Volume,
    /// By default, the last complete one that was received.
    pub snapshot: Option<SnapshotName>,
    /// Partial ones count too.
    pub allow_partial: bool,
}

impl Promote<'_> {
    /// Tells what the origin now reads as, and which snapshot has what it held.
    pub fn run(&self, progress: Progress) -> Result<(SnapshotAddress, Name)> {
        let volume = self.volume;
        let chosen = self.choose()?;
        let address = volume.address(&chosen);
        require_whole(&chosen, &address)?;
        ensure!(
            !host::is_root(volume)
                && Protection::of_root()?.is_none_or(|it| it.name() != volume.name),
            "{volume} is the root filesystem, which changes over only at a boot; run {}",
            CommandLine::new("vpsnap revert --at-boot").word(address.to_string())
        );
        lean::require_consent_to_revert(volume, &chosen, self.allow_partial)?;
        let unused = volume.dm.require_unused(&volume.mapping);
        unused.with_context(|| format!("cannot promote {address}"))?;
        // No snapshot can be taken of an origin in mid-revert.
        wait::for_revert(volume, progress)?;

        let (name, kept) = self.keep_origin()?;
        if let Err(error) = volume.revert_with(&address, self.allow_partial) {
            // A message that timed out may still take effect, so only a refusal frees the old origin.
            let status = volume.status();
            if status.is_ok_and(|it| it.revert.is_none() && it.error.is_none()) {
                let _ = volume.send(Command::Delete(kept.tag));
            }
            return Err(error);
        }
        volume.expect_no_more(Role::Received)?;
        self.end_history(&kept)?;
        Ok((address, name))
    }

    /// Tells of this promotion the snapshots that were taken here, since any may be the last to stay.
    fn end_history(&self, kept: &Snapshot) -> Result<()> {
        let volume = self.volume;
        let _lock = lock_deletion(volume);
        let told = Properties {
            progress: Some(kept.serial),
            ..Properties::default()
        };
        for it in volume.list()?.iter().map(|line| line.snapshot) {
            let is_own = (it.kind, it.made) == (Kind::Snapshot, Made::Taken);
            if is_own && it.serial < kept.serial && promotion_known_to(&it) == 0 {
                volume.change(volume.address(&it), Command::Set(it.tag, told))?;
            }
        }
        Ok(())
    }

    fn choose(&self) -> Result<Snapshot> {
        let volume = self.volume;
        if let Some(name) = self.snapshot {
            return Ok(volume.find_whole(name)?.snapshot);
        }
        let mut all: Vec<_> = volume.list()?.iter().map(|line| line.snapshot).collect();
        all.retain(|it| it.made == Made::Received && it.leaf.is_ok() && !is_clone(it));
        let last = all.iter().rfind(|it| !it.partial || self.allow_partial);
        let chosen = *last.or(all.last()).with_context(|| {
            format!("{volume} has no snapshot as it was received; name one, as in {volume}@SNAP")
        })?;
        // Runs with different prefixes deliver out of order, but the date may as well be wrong.
        let latest = all
            .iter()
            .max_by_key(|it| (it.created, it.serial == chosen.serial));
        if let Some(other) = latest.filter(|it| it.serial != chosen.serial) {
            let address = volume.address(other);
            let (but, flag) = match other.partial {
                true => (", but is partial", " --allow-partial"),
                false => ("", ""),
            };
            warn!(
                "{address} may be newer{but}; to take that, run `vpsnap promote {address}{flag}`"
            );
        }
        Ok(chosen)
    }

    fn keep_origin(&self) -> Result<(Name, Snapshot)> {
        let (volume, stem) = (self.volume, format!("{PREFIX}{:.0}", Timestamp::now()));
        let mut name = Name::new(&stem)?;
        for number in 2.. {
            let mut create = Create::of(Source::Origin);
            create.name = Some(name);
            match volume.change(format!("cannot snapshot {volume}"), Command::Create(create)) {
                Err(error) if is_taken(&error) => name = Name::new(&format!("{stem}.{number}"))?,
                outcome => {
                    outcome?;
                    break;
                }
            }
        }
        let kept = volume.find(SnapshotName::Name(name))?.snapshot;
        let held = Properties {
            hold: Some(HoldRule::Yes),
            ..Properties::default()
        };
        volume.set(&volume.address(&kept), held)?;
        Ok((name, kept))
    }
}
