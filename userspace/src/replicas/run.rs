// SPDX-License-Identifier: GPL-2.0

//! A run of `replicate`.
//!
//! A snapshot is held on the source before it sets out. Once it is durable on the target, both ends
//! move their holds to it, and only then is the target pruned. So wherever a run is cut, the two
//! have a held snapshot in common, and the next run only has to look at what is there.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::{bail, ensure, Result};
use serde::Serialize;
use vpsnap_engine::{
    engine::{Id, SECTOR_SIZE},
    protocol::ListingLine,
};

use super::{
    end::End,
    plan::Plan,
    protocol::{Content, Hello, Reply, Request, Transfer, Welcome},
    Endpoint, Side, Terms, Transport,
};
use crate::{
    live::Peer,
    text::{printable, Progress, SnapshotName},
};

/// A plan is made anew this often if snapshots in it are deleted.
const MAX_PLANS: usize = 16;
/// A rate is kept in steps of about this long.
const PACE: Duration = Duration::from_millis(100);

pub struct Replicate {
    pub source: Endpoint,
    pub target: Endpoint,
    pub transport: Transport,
    pub terms: Terms,
    pub compress: Option<i32>,
    /// Bytes per second.
    pub rate: Option<u64>,
    pub dry_run: bool,
}

/// What was done, also by a run that failed. It serializes as `vpsnap replicate --json`.
#[derive(Default, Serialize)]
pub struct Outcome {
    pub sent: Vec<String>,
    pub pruned: Vec<String>,
    pub bytes: u64,
}

pub enum Event<'a> {
    Sent {
        name: &'a str,
        bytes: u64,
        is_full: bool,
        is_resumed: bool,
    },
    Pruned(&'a str),
}

/// An end, and the other one as it is to know it.
struct Party<'a> {
    end: End<'a>,
    other: Peer,
}

impl Party<'_> {
    fn hold(&self, content: Content, has_arrived: bool) -> Result<bool> {
        self.end.attempt(&Request::Hold {
            content,
            peer: self.other.clone(),
            has_arrived,
        })
    }
}

struct Run<'a> {
    request: &'a Replicate,
    source: Party<'a>,
    target: Party<'a>,
    outcome: &'a mut Outcome,
    tell: &'a mut dyn FnMut(Event<'_>),
}

impl Replicate {
    /// `new_bar` is called for each snapshot.
    pub fn run<P: FnMut(&str, u64, u64)>(
        &self,
        outcome: &mut Outcome,
        tell: &mut dyn FnMut(Event<'_>),
        new_bar: impl Fn() -> P,
    ) -> Result<()> {
        let source = End::start(&self.source, &self.transport)?;
        let of_source = source.open(self.hello(Side::Source, 0))?;
        let target = End::start(&self.target, &self.transport)?;
        // This waits for any other run into that volume, so the listings come afterwards.
        let of_target = target.open(self.hello(Side::Target, of_source.bytes))?;
        ensure!(
            of_source.store != of_target.store,
            "{} and {} are one volume, or copies of one store; see `vpsnap help new-id`",
            self.source,
            self.target
        );
        let mut run = Run {
            request: self,
            source: Party {
                end: source,
                other: self.peer(&self.target, &of_target),
            },
            target: Party {
                end: target,
                other: self.peer(&self.source, &of_source),
            },
            outcome,
            tell,
        };
        let exists = of_target.store.is_some();
        let room = if exists {
            of_target.bytes
        } else {
            of_source.bytes
        } / SECTOR_SIZE;
        // The dates of two sources say nothing about each other.
        let is_known = (of_source.store).is_some_and(|it| of_target.sources.contains(&it));
        let clock = is_known.then_some(of_source.now);
        for _ in 0..MAX_PLANS {
            let there = exists.then(|| run.target.end.list()).transpose()?;
            let here = run.source.end.list()?;
            let there = there.unwrap_or_default();
            let plan = Plan::new(&here, &there, room, &self.terms.prefix, clock);
            if self.dry_run {
                return run.rehearse(&plan, there, exists);
            }
            if run.follow(&plan, &new_bar)? {
                return Ok(());
            }
        }
        bail!(
            "the snapshots of {} keep being deleted; try again",
            self.source
        )
    }

    fn hello(&self, side: Side, source_bytes: u64) -> Hello {
        let mut terms = self.terms.clone();
        let place = match side {
            Side::Target => &self.target,
            Side::Source => {
                (terms.rules, terms.place, terms.overwrite_origin) = (None, None, false);
                &self.source
            }
        };
        Hello {
            side,
            volume: place.volume.clone(),
            terms,
            source_bytes,
            is_pulled: self.source.host.is_some(),
            patience_seconds: self.transport.patience_seconds,
            dry_run: self.dry_run,
        }
    }

    fn peer(
        &self,
        place: &Endpoint,
        Welcome {
            host,
            volume,
            store,
            ..
        }: &Welcome,
    ) -> Peer {
        let is_local = self.source.host.is_none() && self.target.host.is_none();
        let typed = (place.host.as_ref()).and_then(|it| it.rsplit('@').next());
        Peer {
            id: store.unwrap_or_default(),
            label: match is_local {
                true => volume.clone(),
                false => format!("{}:{volume}", typed.unwrap_or(host)),
            },
        }
    }
}

impl Run<'_> {
    /// False if a snapshot has gone since the plan was made.
    fn follow<P: FnMut(&str, u64, u64)>(
        &mut self,
        plan: &Plan<'_>,
        new_bar: impl Fn() -> P,
    ) -> Result<bool> {
        // The last run may have been cut before this. And rules that were tightened for lack of room
        // must not have to wait for a transfer.
        if !plan.common.is_empty() && !self.settle(&plan.common)? {
            return Ok(false);
        }
        for line in &plan.missing {
            // Only now, since each prune may take away a base.
            let there = self.target.end.list()?;
            let transfer = self.choose(plan, line, &there)?;
            let send = Request::Send(transfer, self.request.compress);
            if !self.source.hold(transfer.content, false)? || !self.source.end.attempt(&send)? {
                return Ok(false);
            }
            let (name, before) = (SnapshotName::of(&line.snapshot), self.outcome.bytes);
            self.carry(&name.to_string(), &mut new_bar())?;
            self.note_sent(line, &transfer, self.outcome.bytes - before);
            if !self.settle(&[line.snapshot.id])? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn choose(
        &self,
        plan: &Plan<'_>,
        line: &ListingLine,
        there: &[ListingLine],
    ) -> Result<Transfer> {
        let measure = |transfer| Ok(self.measure(transfer)?.unwrap_or(u64::MAX));
        plan.transfer(&line.snapshot, there, measure)
    }

    /// None if one of its snapshots has gone.
    fn measure(&self, transfer: Transfer) -> Result<Option<u64>> {
        match self.source.end.ask(&Request::Measure(transfer))? {
            Reply::Bytes(bytes) => Ok(Some(bytes)),
            Reply::Gone => Ok(None),
            _ => Err(self.source.end.confused()),
        }
    }

    /// Takes the source's stream to the target.
    fn carry(&mut self, name: &str, progress: Progress) -> Result<()> {
        let (source, target) = (&self.source.end, &self.target.end);
        target.tell(&Request::Receive(self.target.other.clone()))?;
        let rate = self.request.rate.map(|it| it as f64);
        let most = rate.map_or(usize::MAX, |it| (it * PACE.as_secs_f64()).ceil() as usize);
        let mut due = Instant::now();
        while let Some(piece) = source.next_piece(|done, total| progress(name, done, total))? {
            for part in piece.chunks(most) {
                if let Some(rate) = rate {
                    // A pause earns no burst.
                    due += due.elapsed().saturating_sub(PACE);
                    due += Duration::from_secs_f64(part.len() as f64 / rate);
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                }
                target.put_piece(part)?;
                self.outcome.bytes += part.len() as u64;
            }
        }
        target.end_stream()
    }

    /// Has both hold these snapshots, and prunes. False if one of them has gone.
    fn settle(&mut self, common: &[Id]) -> Result<bool> {
        for id in common {
            if !self.source.hold(id.0, true)? || !self.target.hold(id.0, true)? {
                return Ok(false);
            }
        }
        self.prune(Vec::new()).map(|()| true)
    }

    fn prune(&mut self, expected: Vec<String>) -> Result<()> {
        let Party { end, other } = &self.target;
        let Reply::Pruned(names) = end.ask(&Request::Prune(other.clone(), expected))? else {
            return Err(end.confused());
        };
        for name in names.iter().map(printable) {
            (self.tell)(Event::Pruned(&name));
            self.outcome.pruned.push(name);
        }
        Ok(())
    }

    fn rehearse(
        &mut self,
        plan: &Plan<'_>,
        mut there: Vec<ListingLine>,
        exists: bool,
    ) -> Result<()> {
        for line in &plan.missing {
            let transfer = self.choose(plan, line, &there)?;
            if let Some(bytes) = self.measure(transfer)? {
                self.outcome.bytes = self.outcome.bytes.saturating_add(bytes);
                self.note_sent(line, &transfer, bytes);
                plan.pretend(line, &transfer, &mut there);
            }
        }
        if exists && !(plan.common.is_empty() && plan.missing.is_empty()) {
            self.prune(plan.missing.iter().map(|it| it.to_string()).collect())?;
        }
        Ok(())
    }

    fn note_sent(&mut self, line: &ListingLine, transfer: &Transfer, bytes: u64) {
        let name = SnapshotName::of(&line.snapshot).to_string();
        (self.tell)(Event::Sent {
            name: &name,
            bytes,
            is_full: transfer.base.is_none(),
            is_resumed: transfer.start > 0,
        });
        self.outcome.sent.push(name);
    }
}
