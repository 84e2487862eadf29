// SPDX-License-Identifier: GPL-2.0

//! Messages to a store, which `docs/targets.md` describes.
//!
//! The sender repeats a message whose reply does not fit. So a message that changes something has
//! a short reply and checks for room first, and a long answer comes a bufferful at a time.

use core::fmt::Display;

use kernel::prelude::*;

use super::{
    fault::{Fault, Outcome},
    group::{self, Taking},
    quiesce,
    store::Store,
};
use crate::{
    dm::{system, Output},
    engine::{format::Superblock, Command, Create, Device, Engine, Reply, RunningCommand, Source},
    host::{self, Array},
    protocol::{
        Above, CountedLine, FeaturesLine, HealthLine, ListingLine, LossField, Message, MoreLine,
        PinLine, RowLine, Scratch, StatusLine, EXPLAIN, MAX_DUPLICATES, MAX_EXTENTS, MAX_MEMBERS,
    },
};

/// Bytes in the longest number.
const NUMBER_LEN: usize = u64::MAX.ilog10() as usize + 1;

/// Answers the message in `words`.
pub(super) fn receive(store: &Store, words: &[&str], reply: &mut Output<'_>) -> Result {
    let (explain, words) = match words {
        [EXPLAIN, rest @ ..] => (true, rest),
        _ => (false, words),
    };
    let Err(fault) = parse_and_answer(store, words, reply) else {
        return Ok(());
    };
    reply.truncate(0);
    if explain {
        reply.put(fault.line());
        return Ok(());
    }
    let verb = words.first().unwrap_or(&"");
    store.log(format_args!("{verb:.32}: {}", fault.line().text));
    Err(fault.errno)
}

fn parse_and_answer(store: &Store, words: &[&str], reply: &mut Output<'_>) -> Outcome {
    fn room<T: Default>(count: usize) -> Outcome<Array<T>> {
        Ok(Array::new(count, |_| T::default())?)
    }
    let scratch = Scratch {
        tags: &mut room(words.len())?,
        duplicates: &mut room(words.len().min(MAX_DUPLICATES))?,
        members: &mut room(words.len().min(MAX_MEMBERS))?,
    };
    let extents = &mut room(words.len().min(MAX_EXTENTS))?;
    let (above, words) = Above::split(words)?;
    match Message::parse_with(words.iter().copied(), scratch, extents).message? {
        Message::Command(command) => answer(store, command, above, reply)?,
        Message::Group { name, members } => group::take(Taking::Snapshots(&name), members, above)?,
        Message::Views { batch, members } => group::take(Taking::Views(batch), members, above)?,
        Message::Grow => answer(store, Command::Grow(store.disks.describe()), above, reply)?,
        Message::Watch(at) => store.lock().engine.add_landmark(at),
        Message::Recorded(limit) => store.change(|engine| engine.loss_is_recorded(limit))?,
        Message::Status => put_status(store, reply),
        Message::Features => reply.put(FeaturesLine(store.lock().engine.superblock().features)),
        Message::Health => put_health(store, reply),
        Message::Recount => reply.put(CountedLine(store.change(Engine::recount))),
        Message::List(from) => list(store, from, reply),
        Message::Find(name) => {
            let listing = store.lock().engine.find(&name)?;
            reply.put(ListingLine::new(&listing, store.chunk_size));
        }
        Message::Renew(pin) => store.lock().engine.pinned(pin).map(drop)?,
    }
    Ok(())
}

pub(super) fn put_status(store: &Store, line: &mut Output<'_>) {
    let engine = &store.lock().engine;
    line.put(StatusLine(engine.status()));
    if let Some(limit) = engine.loss_to_record() {
        let store = engine.superblock().store;
        line.put(LossField { store, limit });
    }
}

#[inline(never)]
fn put_health(store: &Store, line: &mut Output<'_>) {
    let engine = &store.lock().engine;
    line.put(HealthLine {
        scrub: engine.scrubbed(),
        may_cancel_revert: engine.may_cancel_revert(),
        revert_obstacle: engine.revert_obstacle(),
    });
}

fn answer(
    store: &Store,
    command: Command<'_>,
    above: Above<'_>,
    reply: &mut Output<'_>,
) -> Outcome {
    let needed_room = match command {
        Command::Create(Create { tag: None, .. }) | Command::Dedup(_) => NUMBER_LEN,
        Command::Pin => NUMBER_LEN + 1 + 2 * Superblock::SIZE,
        _ => 0,
    };
    if reply.room() < needed_room {
        reply.overflow();
        return Ok(());
    }
    match (carry_out(store, command, above, reply)?, command) {
        (Reply::Done, _) | (_, Command::Create(Create { tag: Some(_), .. })) => (),
        (Reply::Tag(tag), _) => reply.put(tag.0),
        (Reply::Count(chunks), Command::Predict(_)) => {
            reply.put(chunks.saturating_mul(store.chunk_size.sectors()));
        }
        (Reply::Count(count), _) => reply.put(count),
        (Reply::Pin(pin), _) => put_pin(store, pin, reply)?,
        (Reply::More(from), _) => put_more(from, reply),
    }
    Ok(())
}

/// Runs `command`, with whatever lies above its volumes at rest.
#[inline(never)] // Keeps the command out of its caller's stack frame.
fn carry_out(
    store: &Store,
    mut command: Command<'_>,
    above: Above<'_>,
    reply: &mut Output<'_>,
) -> Outcome<Reply> {
    let (target, captured) = match &mut command {
        Command::Create(create) => {
            create.created = system::seconds_since_1970();
            (None, Some(create.source))
        }
        Command::Revert(_) if store.disks.get(Device::Origin).is_read_only() => {
            return Err(Fault::ORIGIN_READ_ONLY)
        }
        Command::Revert(tag) => (Some(Source::Origin), Some(Source::Snapshot(*tag))),
        Command::CancelRevert => (Some(Source::Origin), None),
        Command::Scrub(Some(seconds)) => {
            *seconds = system::seconds_since_1970();
            (None, None)
        }
        Command::Upgrade(_) => {
            let devices = store.disks.describe();
            store.lock().engine.note_sizes(&devices);
            (None, None)
        }
        Command::Reset(tag, source) => (Some(Source::Snapshot(*tag)), Some(*source)),
        Command::Reflink { tag, .. } | Command::Skip(tag, _) => {
            (Some(Source::Snapshot(*tag)), None)
        }
        _ => (None, None),
    };
    let mut running = host::boxed(RunningCommand::new(command)?)?;
    let _replaced = target
        .map(|target| quiesce::replace(store, target))
        .transpose()?;
    let _frozen = captured
        .map(|source| capture(store, &mut running, source, above))
        .transpose()?;
    match command {
        Command::Publish { tag, .. } => quiesce::write_back(store, Source::Snapshot(tag))?,
        Command::Reflink { source, .. } => quiesce::write_back(store, source)?,
        _ => {}
    }
    let may_be_repeated = command.only_asks()
        || matches!(
            command,
            Command::Reflink { .. } | Command::Dedup(_) | Command::Skip(..) | Command::Upgrade(_)
        );
    store.serve(&mut running, may_be_repeated, &mut |row| {
        put_line(RowLine(row), reply)
    })
}

/// Freezes `source`, once nothing slow is left to do and the store is known to answer.
fn capture(
    store: &Store,
    running: &mut RunningCommand<'_>,
    source: Source,
    mut above: Above<'_>,
) -> Outcome<quiesce::Freeze> {
    store.prepare(running)?;
    if quiesce::is_in_use(store, source)? {
        store.probe()?;
    }
    quiesce::freeze(store, source, &mut above)
}

#[inline(never)] // Keeps the superblock out of every other message's stack frame.
fn put_pin(store: &Store, pin: u64, reply: &mut Output<'_>) -> Outcome {
    let superblock = &store.lock().engine.pinned(pin)?.to_bytes();
    reply.put(PinLine { pin, superblock });
    Ok(())
}

fn list(store: &Store, from: u64, reply: &mut Output<'_>) {
    let mut from = usize::try_from(from).unwrap_or(usize::MAX);
    loop {
        let Some((next, listing)) = store.lock().engine.list(from) else {
            return;
        };
        if !put_line(ListingLine::new(&listing, store.chunk_size), reply) {
            return put_more(from as u64, reply);
        }
        from = next;
    }
}

/// Adds a line to a long answer, unless that leaves no room to say where to go on.
fn put_line(line: impl Display, reply: &mut Output<'_>) -> bool {
    let before = reply.len();
    reply.put(format_args!("{line}\n"));
    let fits = reply.room() >= MoreLine::MAX_LEN;
    if !fits {
        reply.truncate(before);
    }
    fits
}

fn put_more(from: u64, reply: &mut Output<'_>) {
    match reply.len() {
        // With a buffer this small the sender would never get any further.
        0 => reply.overflow(),
        _ => reply.put(format_args!("{}\n", MoreLine(from))),
    }
}
