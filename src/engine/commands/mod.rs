// SPDX-License-Identifier: GPL-2.0

//! Commands. The caller polls its own, so the engine keeps no queue of them, and a long one gives
//! the lock up between slices.

mod context;
mod dedup;
mod fingerprint;
mod lifecycle;
mod query;
mod recopy;
mod recount;
mod reflink;
mod reserving;
mod scrub;
mod skip;
mod snapshots;
mod upgrade;

pub(crate) use context::{Context, Resources};
pub(crate) use lifecycle::check_opening;
pub(crate) use recount::Recount;

use super::{
    stall::{until, Stall, Step},
    Command, Error, Progress, Reply, Result, Row,
};
use {
    dedup::Dedup, lifecycle::Lifecycle, query::Scan, reflink::Reflink, skip::Skip, upgrade::Upgrade,
};

/// However long a disk has been in trouble, a command waits this long for it.
const LEAST_WAIT_MS: u64 = 2000;

/// A [`Command`], and how far it has come.
pub struct RunningCommand<'a> {
    pub(crate) execution: Execution<'a>,
    /// Kept apart, since they join the engine's parts in a [`Context`].
    pub(crate) resources: Resources,
}

pub(crate) struct Execution<'a> {
    command: Command<'a>,
    waiting_since: Option<u64>,
    is_prepared: bool,
    lifecycle: Lifecycle,
    scan: Scan,
    reflink: Reflink,
    dedup: Dedup,
    skip: Skip,
    upgrade: Upgrade,
}

impl<'a> RunningCommand<'a> {
    /// Prepares a command. Those that count readers allocate some 130 KiB.
    pub fn new(command: Command<'a>) -> Result<Self> {
        Ok(Self {
            execution: Execution {
                command,
                waiting_since: None,
                is_prepared: false,
                lifecycle: Lifecycle::default(),
                scan: Scan::new(&command)?,
                reflink: Reflink::default(),
                dedup: Dedup::default(),
                skip: Skip::default(),
                upgrade: Upgrade::default(),
            },
            resources: Resources::default(),
        })
    }
}

impl Execution<'_> {
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        rows: &mut dyn FnMut(Row) -> bool,
    ) -> Progress {
        let had_changes = cx.meta.journal.has_changes();
        let result = self.step(cx, rows);
        cx.meta.clock.is_poked |= cx.meta.journal.has_changes() != had_changes;
        self.progress(cx, result)
    }

    pub(crate) fn prepare(&mut self, cx: &mut Context<'_>) -> Progress {
        match self.await_readiness(cx) {
            Ok(()) => Progress::Done(Ok(Reply::Done)),
            Err(stall) => self.progress(cx, Err(stall)),
        }
    }

    fn await_readiness(&mut self, cx: &mut Context<'_>) -> Step {
        cx.background.loss.await_outcome(cx.meta)?;
        snapshots::prepare(cx, &self.command, &mut self.is_prepared, &mut self.scan)?;
        until(!cx.admission.is_turn_taken())
    }

    pub(crate) fn cancel(&self, cx: &mut Context<'_>) {
        cx.let_go(self.reflink.has_errand());
    }

    fn progress(&mut self, cx: &mut Context<'_>, result: Step<Reply>) -> Progress {
        let result = match result {
            Ok(reply) => Ok(reply),
            Err(Stall::Failed(error)) => Err(error),
            Err(Stall::Yield) => return Progress::Again,
            Err(_) => {
                // These two must see their I/O end, since the engine's memory goes afterwards.
                let may_give_up = !matches!(self.command, Command::Load | Command::Close);
                let now = cx.meta.clock.now;
                let has_waited = now - *self.waiting_since.get_or_insert(now) >= LEAST_WAIT_MS;
                match cx.meta.journal.lasting_trouble() {
                    Some(error) if may_give_up && has_waited => Err(error),
                    _ => return Progress::Waiting,
                }
            }
        };
        if let Err(error) = result {
            cx.meta.note_fault(error);
            if let Command::Start = self.command {
                self.lifecycle.fail_to_start(cx.meta, error);
            }
        }
        self.cancel(cx);
        cx.meta.clock.is_poked |= !self.command.only_asks() || result.is_err();
        Progress::Done(result)
    }

    fn step(&mut self, cx: &mut Context<'_>, rows: &mut dyn FnMut(Row) -> bool) -> Step<Reply> {
        if let Some(reply) = cx.await_commit() {
            return reply;
        }
        match self.command {
            Command::Load | Command::Close => {}
            _ if !cx.meta.is_loaded => return Err(Error::NotStarted.into()),
            Command::Start | Command::Sync | Command::Pin => {}
            command if command.only_asks() => {}
            _ => cx.background.loss.await_outcome(cx.meta)?,
        }
        if !cx.has_begun() {
            snapshots::prepare(cx, &self.command, &mut self.is_prepared, &mut self.scan)?;
        }
        let scan = &mut self.scan;
        match self.command {
            Command::Load => self.lifecycle.load(cx),
            Command::Start => self.lifecycle.start(cx),
            Command::Sync => self.lifecycle.sync(cx),
            Command::Close => self.lifecycle.close(cx),
            Command::Grow(devices) => self.lifecycle.grow(cx, &devices),
            Command::Pin => lifecycle::pin(cx),
            Command::Configure(change) => lifecycle::configure(cx, change),
            Command::Upgrade(feature) => self.upgrade.step(cx, feature),
            Command::Create(create) => snapshots::create(cx, &create),
            Command::Delete(tag) => snapshots::delete(cx, tag),
            Command::Set(tag, properties) => snapshots::set(cx, tag, &properties),
            Command::Publish { tag, id, created } => snapshots::publish(cx, tag, id, created),
            Command::Reset(tag, source) => snapshots::reset(cx, tag, source),
            Command::Revert(tag) => snapshots::revert(cx, tag),
            Command::CancelRevert => snapshots::cancel_revert(cx),
            Command::Scrub(seconds) => scrub::scrub(cx, seconds),
            Command::Damage { volume, .. } => scan.damage(cx, volume, rows),
            Command::Reflink {
                source,
                from,
                tag,
                to,
                sectors,
            } => self.reflink.step(cx, (source, from), (tag, to), sectors),
            Command::Dedup(duplicates) => self.dedup.step(cx, duplicates),
            Command::Skip(tag, extents) => self.skip.step(cx, tag, extents),
            Command::Partial(tag, partial) => snapshots::mark(cx, tag, partial),
            Command::Diff { old, new, .. } => scan.diff(cx, old, new, rows),
            Command::Account => scan.account(cx.meta),
            Command::Predict(tags) => scan.predict(cx.meta, tags),
            Command::Entries {
                shared_only,
                doomed,
                ..
            } => scan.entries(cx.meta, shared_only, doomed, rows),
        }
    }
}
