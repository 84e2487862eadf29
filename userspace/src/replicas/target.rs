// SPDX-License-Identifier: GPL-2.0

//! What a target does with the streams that it is sent, and which snapshots it keeps.

use std::{io::Read, time::Duration};

use anyhow::{bail, ensure, Context, Result};
use log::warn;
use vpsnap_engine::{
    engine::{
        versions::{HoldRule, Kind, Made, Name, Snapshot},
        Command, Id, Properties,
    },
    protocol::ListingLine,
};

use super::Terms;
use crate::{
    files::automount,
    live::{self, is_clone, Peer, PruneRequest, Role, Verdict, Volume, BASE_OF_REPLICATION},
    replication::{
        self,
        first_copy::{self, Origin},
        stream::Reader,
        stream_id, Replica,
    },
    text::{now, size, SnapshotName},
};

const DAY: u64 = 86400;
/// A name that is taken is cut to this length, and gets a number.
const MAX_STEM: usize = 58;

pub struct Target<'a> {
    pub volume: &'a Volume,
    pub terms: &'a Terms,
    /// How many snapshots may arrive in a day, if the sender is not trusted.
    pub max_daily: Option<usize>,
    /// The sender may not take the store past its low-water mark.
    pub is_guarded: bool,
}

fn received(all: &[Snapshot]) -> impl DoubleEndedIterator<Item = &Snapshot> {
    all.iter().filter(|it| it.made == Made::Received)
}

impl Target<'_> {
    fn snapshots(&self) -> Result<Vec<Snapshot>> {
        Ok(self.volume.list()?.iter().map(|it| it.snapshot).collect())
    }

    /// Deletes an unfinished snapshot, unless a `receive` is at work on it.
    fn discard(&self, snapshot: &Snapshot) -> Result<()> {
        let (volume, name) = (self.volume, SnapshotName::of(snapshot));
        (snapshot.name.iter()).try_for_each(|&it| replication::wait_until_inactive(volume, it))?;
        match volume.look_up(name)? {
            Some(now) if !now.active && now.snapshot.kind == Kind::Incoming => {
                live::delete(&[(Volume::open(&volume.name)?, vec![name])], |_, _| ())
            }
            _ => Ok(()),
        }
    }

    /// An origin is no longer given up once it has a snapshot, or has been put to another use.
    pub fn review_first_copy(&self) -> Result<()> {
        let (volume, all) = (self.volume, self.snapshots()?);
        for note in all.iter().filter(|it| first_copy::is_note(it)) {
            let is_free = note.leaf.is_ok() && volume.status()?.snapshots == 0 && {
                let origin = Origin::claim(volume);
                origin
                    .with_context(|| self.unfillable())?
                    .has_blank_edges()?
            };
            if !is_free {
                if received(&all).next().is_none() {
                    warn!(
                        "{volume} has been used since its first copy began, so that starts again"
                    );
                }
                self.discard(note)?;
            }
        }
        // A copy that was begun in the store would be resumed there, whether or not it fits.
        let is_given_up = self.terms.overwrite_origin && received(&all).next().is_none();
        if is_given_up && Origin::claim(volume).is_ok() {
            self.drop_unfinished(&all, None)?;
        }
        Ok(())
    }

    fn unfillable(&self) -> String {
        format!("cannot fill the origin of {}", self.volume)
    }

    pub fn receive(&self, peer: &Peer, input: impl Read) -> Result<()> {
        let volume = self.volume;
        let mut reader = Reader::new(input).with_context(|| volume.to_string())?;
        let header = reader.header();
        let identity = header.identity.context("only native streams are taken")?;
        let stream = stream_id(header.base.and_then(|it| it.id), identity.id);
        let all = self.snapshots()?;
        self.admit(&all, identity.id)?;
        self.require_known(peer)?;

        let is_begun = |it: &&Snapshot| it.kind == Kind::Incoming && it.batch == stream;
        let begun = all
            .iter()
            .find(is_begun)
            .filter(|it| it.progress > 0 && identity.start > 0);
        self.drop_unfinished(&all, begun)?;
        let name = match begun.and_then(|it| it.name) {
            Some(name) => name,
            None => self.free_name(header.name)?,
        };
        let is_full = header.base.is_none();
        let origin = (is_full && begun.is_none()).then(|| self.origin_to_fill(&all));
        if let Some(origin) = origin.transpose()?.flatten() {
            (origin.fill(&mut reader, name)).with_context(|| format!("{volume}@{name}"))?;
        } else {
            let sectors = volume.status()?.origin_sectors;
            let is_seed = |it: &&Snapshot| {
                it.leaf.is_ok() && !is_clone(it) && !it.partial && it.sectors == sectors
            };
            let replica = Some(Replica {
                seed: received(&all).rfind(is_seed).copied().filter(|_| is_full),
                is_guarded: self.is_guarded,
            });
            replication::receive_as(volume, &mut reader, name, None, replica, &mut |_, _, _| ())?;
        }
        let snapshot = volume.find(SnapshotName::Name(name))?.snapshot;
        self.note_arrival(&all, &snapshot)
    }

    /// A run may have been cut after its snapshot was published, and before its arrival was noted.
    /// That snapshot is then the last, and has no hold yet.
    pub fn review_last_arrival(&self) -> Result<()> {
        let (mut all, holds) = (self.snapshots()?, self.volume.holds()?);
        all.retain(|it| it.made == Made::Received);
        match all.pop() {
            Some(last) if last.progress == 0 && !holds.iter().any(|it| it.is_on(&last)) => {
                self.note_arrival(&all, &last)
            }
            _ => Ok(()),
        }
    }

    fn note_arrival(&self, earlier: &[Snapshot], snapshot: &Snapshot) -> Result<()> {
        let volume = self.volume;
        let Some(arrived) = self.arrival_to_note(earlier, snapshot) else {
            return Ok(());
        };
        let properties = Properties {
            progress: Some(arrived),
            ..Properties::default()
        };
        volume.change(
            volume.address(snapshot),
            Command::Set(snapshot.tag, properties),
        )
    }

    fn admit(&self, all: &[Snapshot], content: Id) -> Result<()> {
        let volume = self.volume;
        // Later increments would take the newcomer for their base.
        ensure!(
            volume.find_content(content)?.is_none(),
            "{volume} has a snapshot with this id already"
        );
        let is_recent = |it: &&Snapshot| it.progress.saturating_add(DAY) > now();
        let recent = received(all).filter(is_recent).count();
        ensure!(
            self.max_daily.is_none_or(|most| recent < most),
            "{volume} has received {recent} snapshots in the last 24 hours, which is its limit; \
             wait, or raise --max-daily of `serve` there"
        );
        Ok(())
    }

    /// A slip in the target's name must not have one volume's snapshots push out those of another.
    /// A sender that has a snapshot in common with this volume has a hold here by now.
    fn require_known(&self, peer: &Peer) -> Result<()> {
        let (volume, holds) = (self.volume, self.volume.holds()?);
        // A prefix is no excuse: the rules of the first source may cover it.
        let other = holds.iter().find(|hold| hold.role == Role::Received);
        match other.map(|hold| &hold.peer.label) {
            Some(label) if !holds.iter().any(|hold| hold.peer.may_be(peer)) => bail!(
                "{volume} is a replica of {label}, and has no snapshot in common with this source; \
                 name another target, or first run `vpsnap release {volume} {label}` there"
            ),
            _ => Ok(()),
        }
    }

    fn has_prefix(&self, snapshot: &Snapshot) -> bool {
        (SnapshotName::of(snapshot).to_string()).starts_with(&self.terms.prefix)
    }

    /// Only one transfer is ever left to be resumed, so that cut ones do not pile up.
    fn drop_unfinished(&self, all: &[Snapshot], except: Option<&Snapshot>) -> Result<()> {
        let unfinished = all.iter().filter(|it| {
            it.kind == Kind::Incoming && self.has_prefix(it) && !first_copy::is_note(it)
        });
        (unfinished.filter(|&it| Some(it) != except)).try_for_each(|it| self.discard(it))
    }

    /// The sender's name, with a number if another snapshot has that.
    fn free_name(&self, wanted: Option<Name>) -> Result<Name> {
        let wanted = wanted.as_ref().map_or("unnamed", Name::as_str);
        let mut name = Name::new(wanted)?;
        for number in 2.. {
            if self.volume.look_up(SnapshotName::Name(name))?.is_none() {
                break;
            }
            name = Name::new(&format!("{wanted:.MAX_STEM$}.{number}"))?;
        }
        Ok(name)
    }

    /// The origin, if this is the first copy and nothing of value is there.
    fn origin_to_fill(&self, all: &[Snapshot]) -> Result<Option<Origin<'_>>> {
        if received(all).next().is_some() {
            return Ok(None);
        }
        let origin = Origin::claim(self.volume);
        if self.terms.overwrite_origin || all.iter().any(first_copy::is_note) {
            return origin.map(Some).with_context(|| self.unfillable());
        }
        match origin {
            Ok(origin) if origin.is_blank()? => Ok(Some(origin)),
            _ => {
                warn!(
                    "the origin of {} stays as it is, so its store needs room for up to {}; \
                     --overwrite-origin would destroy what it holds instead",
                    self.volume,
                    size::human_sectors(self.volume.mapping.sectors())
                );
                Ok(None)
            }
        }
    }

    /// A sender who could choose dates could use up the periods that the rules keep. One who is
    /// trusted is believed as long as a date follows the last of its series and does not lie ahead.
    fn arrival_to_note(&self, all: &[Snapshot], new: &Snapshot) -> Option<u64> {
        let is_alike =
            |it: &&Snapshot| it.progress == 0 && it.partial == new.partial && self.has_prefix(it);
        let last = || received(all).rfind(is_alike).map_or(0, |it| it.created);
        let is_believed = self.max_daily.is_none() && (last()..=now()).contains(&new.created);
        (!is_believed).then(now)
    }

    fn prune_request<'r>(&'r self, expected: &'r [ListingLine]) -> Option<PruneRequest<'r>> {
        let mut rules = self.terms.rules?;
        if self.max_daily.is_some() {
            // Or the sender could replace today's snapshot at once.
            rules.within = rules.within.max(Some(Duration::from_secs(DAY)));
        }
        Some(PruneRequest {
            rules,
            prefix: &self.terms.prefix,
            until_free: None,
            only_received: true,
            expected,
        })
    }

    pub fn prune(&self) -> Result<Vec<String>> {
        let Some(request) = self.prune_request(&[]) else {
            return Ok(Vec::new());
        };
        automount::release(&self.volume.name);
        let pruned = live::prune(self.volume, &request)?;
        pruned.outcome.map(|()| doomed(&pruned.plan.verdicts))
    }

    /// What would go once these snapshots of `peer` had arrived.
    pub fn would_prune(&self, peer: &Peer, mut expected: Vec<ListingLine>) -> Result<Vec<String>> {
        let mut all = self.snapshots()?;
        for line in &mut expected {
            let snapshot = &mut line.snapshot;
            snapshot.serial = all.last().map_or(1, |it| it.serial + 1);
            snapshot.progress = self.arrival_to_note(&all, snapshot).unwrap_or(0);
            (snapshot.made, snapshot.hold, line.active) = (Made::Received, HoldRule::Auto, false);
            all.push(*snapshot);
        }
        let Some(request) = self.prune_request(&expected) else {
            return Ok(Vec::new());
        };
        let mut verdicts = live::plan_prune(self.volume, &request)?.verdicts;
        let mut staying = self.volume.holds()?;
        staying.retain(|hold| hold.peer.id != peer.id || expected.is_empty());
        for Verdict { line, reasons } in &mut verdicts {
            if !staying.iter().any(|hold| hold.is_on(&line.snapshot)) {
                reasons.retain(|&reason| reason != BASE_OF_REPLICATION);
            }
        }
        Ok(doomed(&verdicts))
    }
}

fn doomed(verdicts: &[Verdict]) -> Vec<String> {
    let doomed = verdicts.iter().filter(|it| it.reasons.is_empty());
    doomed
        .map(|it| SnapshotName::of(&it.line.snapshot).to_string())
        .collect()
}
