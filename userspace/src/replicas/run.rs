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
use vpsnap_engine::{engine::SECTOR_SIZE, protocol::ListingLine};

use super::{
    end::End,
    plan::{plan, Plan, Step},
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
        for _ in 0..MAX_PLANS {
            let there = exists.then(|| run.target.end.list()).transpose()?;
            let here = run.source.end.list()?;
            let plan = plan(&here, &there.unwrap_or_default(), room, &self.terms.prefix);
            if self.dry_run {
                return run.rehearse(&plan, exists);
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
        plan: &Plan,
        new_bar: impl Fn() -> P,
    ) -> Result<bool> {
        if plan.steps.is_empty() {
            // The last run may have been cut before this.
            return plan.common.map_or(Ok(true), |common| self.settle(common.0));
        }
        // Rules that were tightened for lack of room must not have to wait for a transfer.
        if plan
            .common
            .map_or(Ok(false), |it| self.target.hold(it.0, true))?
        {
            self.prune(Vec::new())?;
        }
        for Step {
            line,
            transfer,
            next_base,
        } in &plan.steps
        {
            let send = Request::Send(*transfer, self.request.compress);
            if !self.source.hold(transfer.content, false)? || !self.source.end.attempt(&send)? {
                return Ok(false);
            }
            let (name, before) = (SnapshotName::of(&line.snapshot), self.outcome.bytes);
            self.carry(&name.to_string(), &mut new_bar())?;
            self.note_sent(line, transfer, self.outcome.bytes - before);
            if !self.settle(next_base.0)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Takes the source's stream to the target.
    fn carry(&mut self, name: &str, progress: Progress) -> Result<()> {
        let (source, target) = (&self.source.end, &self.target.end);
        target.tell(&Request::Receive)?;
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

    /// Makes a snapshot that both have their base. False if one of them has it no longer.
    fn settle(&mut self, content: Content) -> Result<bool> {
        let is_held = self.source.hold(content, true)? && self.target.hold(content, true)?;
        if is_held {
            self.prune(Vec::new())?;
        }
        Ok(is_held)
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

    fn rehearse(&mut self, plan: &Plan, target_exists: bool) -> Result<()> {
        for Step { line, transfer, .. } in &plan.steps {
            if let Reply::Bytes(bytes) = self.source.end.ask(&Request::Measure(*transfer))? {
                self.outcome.bytes = self.outcome.bytes.saturating_add(bytes);
                self.note_sent(line, transfer, bytes);
            }
        }
        if target_exists && (plan.common.is_some() || !plan.steps.is_empty()) {
            self.prune(plan.steps.iter().map(|it| it.line.to_string()).collect())?;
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
