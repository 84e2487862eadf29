// SPDX-License-Identifier: GPL-2.0

//! Snapshots in several stores at one instant, all or none.
//!
//! No write ends in any store between the first snapshot and the last, so none can be in one
//! snapshot while a write that it depended on is missing from another. Each is marked incomplete
//! until all are durable, which is what a power cut in between leaves to be seen.

use kernel::{
    alloc::AllocError,
    new_mutex,
    prelude::*,
    sync::{Arc, Mutex},
    time::{Delta, Instant, Monotonic},
};

use super::{
    fault::{Fault, Outcome},
    quiesce::{self, Freeze},
    registry::Lease,
    store::Store,
};
use crate::{
    dm::{system, Duty, Patience, Running, Task, Worker},
    engine::{
        self,
        versions::{Kind, Name},
        Command, Create, Engine, Id, Progress, Properties, Reply, RunningCommand, Tag,
    },
    protocol::{Above, Member},
};

/// The longest that I/O is held back. A member that lies on another, through devices that cannot
/// be seen from here, would otherwise wait for ever.
const LONGEST_PAUSE: Delta = Delta::from_secs(20);

/// The longest that frozen members wait for the next. Its freeze never ends if it writes into one
/// of them, through a loop device for instance.
const LONGEST_FREEZE_MS: u64 = 30_000;

/// The members that are frozen so far; none once they have been given up.
type Freezes = Arc<Mutex<Option<KVec<Freeze>>>>;

/// Gives up the freezes, while the sender of the message is stuck in the next one.
struct Thaw(Freezes);

impl Task for Thaw {
    fn run(&mut self) {
        let frozen = self.0.lock().take();
        drop(frozen);
    }
}

/// One member's snapshot in the making.
struct Part<'group> {
    store: &'group Store,
    command: KBox<RunningCommand<'static>>,
    result: Option<engine::Result<Reply>>,
}

impl Part<'_> {
    /// Works on it until it has to wait, and then for the worker once if there is `patience`.
    fn advance(&mut self, patience: Option<Patience>) {
        let mut core = self.store.lock();
        while self.result.is_none() {
            match (self.store).change_locked(&mut core, |engine| {
                engine.poll(&mut self.command, &mut |_| false)
            }) {
                Progress::Done(result) => self.result = Some(result),
                Progress::Again => (),
                Progress::Waiting => {
                    return patience.map_or((), |it| self.store.sleep(&mut core, it))
                }
            }
        }
    }

    /// Its store and its tag, if it has been made.
    fn made(&self) -> Option<(&Store, Tag)> {
        match self.result {
            Some(Ok(Reply::Tag(tag))) => Some((self.store, tag)),
            _ => None,
        }
    }
}

/// Takes the parts to their ends side by side, for as long as there is `patience`.
fn finish(parts: &mut [Part<'_>], patience: impl Fn() -> Outcome<Patience>) -> Outcome {
    loop {
        parts.iter_mut().for_each(|part| part.advance(None));
        match parts.iter_mut().find(|part| part.result.is_none()) {
            Some(part) => part.advance(Some(patience()?)),
            None => return Ok(()),
        }
    }
}

/// Holds back new writes in some stores.
struct Pause<'group> {
    stores: &'group [Lease],
    since: Instant<Monotonic>,
}

impl<'group> Pause<'group> {
    fn new(stores: &'group [Lease]) -> Self {
        stores.iter().for_each(|store| store.change(Engine::pause));
        let since = Instant::now();
        Self { stores, since }
    }

    /// How much longer the pause may last.
    fn patience(&self) -> Outcome<Patience> {
        let left_ms = LONGEST_PAUSE.as_millis() - self.since.elapsed().as_millis();
        let limit = Some(Delta::from_millis(left_ms));
        match left_ms {
            _ if system::is_killed() => Err(Fault::KILLED),
            ..=0 => Err(Fault::NOT_QUIET),
            _ => Ok(Patience {
                killable: true,
                limit,
            }),
        }
    }

    fn drain(&self) -> Outcome {
        for store in self.stores {
            let mut core = store.lock();
            while !core.engine.is_drained() {
                store.sleep(&mut core, self.patience()?);
            }
        }
        Ok(())
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        (self.stores.iter()).for_each(|store| store.change(Engine::unpause));
    }
}

/// What each member gets.
#[derive(Clone, Copy)]
pub(super) enum Taking<'name> {
    Snapshots(&'name Name),
    /// With this batch.
    Views(Id),
}

/// Carries out the messages `group` and `views`.
#[inline(never)] // Keeps its locals out of every other message's stack frame.
pub(super) fn take(taking: Taking<'_>, members: &[Member], above: Above<'_>) -> Outcome {
    let stores = lease_all(members)?;
    let mut parts = plan(taking, members, &stores)?;
    for part in parts.iter_mut() {
        part.store.prepare(&mut part.command)?;
        part.store.probe()?;
    }
    let frozen = freeze_all(members, &stores, above)?;

    let pause = Pause::new(&stores);
    pause.drain()?;
    let in_time = finish(&mut parts, || pause.patience());
    drop(pause);
    drop(frozen);
    // What has begun is taken to its end, even if it is too late to count, so that it can be undone.
    finish(&mut parts, || Ok(Patience::default()))?;

    in_time.and_then(|()| complete(&parts)).inspect_err(|_| {
        for (store, tag) in parts.iter().filter_map(Part::made) {
            store.run_or_log("delete a part of a failed group", Command::Delete(tag));
        }
    })
}

fn lease_all(members: &[Member]) -> Outcome<KVec<Lease>> {
    let mut stores = KVec::with_capacity(members.len(), GFP_KERNEL)?;
    for member in members {
        let store = Lease::of_device(member.device).ok_or(Fault::NO_MEMBER)?;
        stores.push(store, GFP_KERNEL)?;
    }
    let mut disks = stores.iter().flat_map(|store| store.disks.numbers);
    if disks.any(|disk| stores.iter().any(|store| store.instances.serve(disk))) {
        return Err(Fault::STACKED);
    }
    Ok(stores)
}

fn freeze_all(members: &[Member], stores: &[Lease], mut above: Above<'_>) -> Outcome<KVec<Freeze>> {
    let frozen = Some(KVec::with_capacity(members.len(), GFP_KERNEL)?);
    let freezes: Freezes = Arc::pin_init(new_mutex!(frozen), GFP_KERNEL).map_err(|_| AllocError)?;
    for (at, (store, member)) in stores.iter().zip(members).enumerate() {
        let _deadline = (at > 0).then(|| thaw_later(store, &freezes)).transpose()?;
        let next = quiesce::freeze(store, member.source, &mut above)?;
        let frozen = &mut *freezes.lock();
        let _fits = (frozen.as_mut().ok_or(Fault::NOT_QUIET)?).push_within_capacity(next);
    }
    let frozen = freezes.lock().take();
    frozen.ok_or(Fault::NOT_QUIET)
}

/// Gives up `freezes` unless the result is dropped in time.
fn thaw_later(store: &Store, freezes: &Freezes) -> Result<Running, AllocError> {
    let worker = Worker::new(store.disks.name(), Duty::Ordinary).map_err(|_| AllocError)?;
    let running = (worker.clone()).start(KBox::new(Thaw(freezes.clone()), GFP_KERNEL)?)?;
    worker.kick_within(LONGEST_FREEZE_MS);
    Ok(running)
}

#[inline(never)] // A command passes through this stack frame only.
fn plan<'group>(
    taking: Taking<'_>,
    members: &[Member],
    stores: &'group [Lease],
) -> Outcome<KVVec<Part<'group>>> {
    let created = system::seconds_since_1970();
    let (kind, name, batch) = match taking {
        Taking::Snapshots(name) => (Kind::Snapshot, Some(*name), system::random_id()),
        Taking::Views(batch) => (Kind::View, None, batch),
    };
    let mut parts = KVVec::with_capacity(members.len(), GFP_KERNEL)?;
    for (store, member) in stores.iter().zip(members) {
        let command = RunningCommand::new(Command::Create(Create {
            kind,
            name,
            created,
            batch,
            incomplete: true,
            ..Create::of(member.source)
        }))?;
        let command = KBox::new(command, GFP_KERNEL)?;
        let result = None;
        parts.push(
            Part {
                store,
                command,
                result,
            },
            GFP_KERNEL,
        )?;
    }
    Ok(parts)
}

/// Marks the snapshots complete, if all of them were made.
fn complete(parts: &[Part<'_>]) -> Outcome {
    if let Some(error) = parts.iter().find_map(|part| part.result?.err()) {
        return Err(error.into());
    }
    let complete = Properties {
        incomplete: Some(false),
        ..Properties::default()
    };
    parts
        .iter()
        .filter_map(Part::made)
        .try_for_each(|(store, tag)| store.run(Command::Set(tag, complete)).map(drop))
}
