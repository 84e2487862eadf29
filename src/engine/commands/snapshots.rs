// SPDX-License-Identifier: GPL-2.0

//! Commands that change the snapshots.
//!
//! One that gives a volume a new leaf does so while the source has no write in flight and the
//! volume no I/O at all, and after flushing what that leaf captures.

use super::{
    context::{source_of, Context},
    Parts, Scan,
};
use crate::engine::{
    admission::Fence,
    background::{Background, Revert},
    journal::Need,
    metadata::Metadata,
    space::Space,
    stall::{Stall, Step},
    versions::{HoldRule, Kind, Made, Name, Snapshot},
    Command, Create, Error, Handle, Id, Label, Properties, Reply, Result, Source, Tag, Volume,
};

fn check_name(meta: &Metadata, name: Option<&Name>, owner: Option<Handle>) -> Result {
    match name.and_then(|name| meta.versions.by_name(name).ok()) {
        Some(handle) if Some(handle) != owner => Err(Error::NameTaken),
        _ => Ok(()),
    }
}

/// Checks a command that makes a new leaf, and succeeds once there are labels for it.
pub(super) fn prepare(
    parts: &mut Parts<'_>,
    command: &Command<'_>,
    is_checked: &mut bool,
    scan: &mut Scan,
) -> Step {
    let (meta, background) = (&mut *parts.meta, &*parts.background);
    let is_sweeping = background.sweep.is_running(meta);
    if !*is_checked {
        match *command {
            Command::Create(create) => drop(check_create(meta, background, &create)?),
            Command::Reset(_, source) => drop(source_of(meta, background, source)?),
            Command::Revert(tag) => {
                meta.journal.check_writable()?;
                if scan.cost_of_revert(meta, tag)? > Space::unallocated(&meta.journal, Need::Origin)
                {
                    let may_fit = is_sweeping && background.is_allowed;
                    return Err(if may_fit {
                        Stall::Retry
                    } else {
                        Error::NoRoomToRevert.into()
                    });
                }
            }
            _ => return Ok(()),
        }
        meta.journal.check_writable()?;
        *is_checked = true;
    }
    match meta.versions.has_labels() {
        true => Ok(()),
        false if is_sweeping => Err(Stall::Retry),
        false => Err(meta.journal.failure().unwrap_or(Error::MetadataFull).into()),
    }
}

/// Succeeds once `source` may be given a new leaf beside it, which replaces `target`'s.
fn capture(cx: &mut Context<'_>, source: Source, target: Option<Source>) -> Step {
    cx.once(0, |cx| {
        cx.take_turn()?;
        let target = match target {
            Some(Source::Snapshot(tag)) => Some(Volume::Snapshot(cx.meta.users_snapshot(tag)?.0)),
            origin => origin.map(|_| Volume::Origin),
        };
        cx.quiesce([target.map(Fence::all_of), Some(cx.writes_of(source)?)])?;
        if source == Source::Origin {
            cx.flush_origin()?;
        }
        Ok(())
    })
}

/// Gives `snapshot` the content of `source`, and commits.
fn branch(
    cx: &mut Context<'_>,
    source: Source,
    handle: Handle,
    mut snapshot: Snapshot,
) -> Step<Reply> {
    let from = cx.source(source)?;
    (snapshot.id, snapshot.sectors) = match from {
        Some((_, from)) => (from.id, from.sectors),
        None => (
            cx.meta.versions.new_id(),
            cx.meta.journal.disk.origin_sectors,
        ),
    };
    if from.is_none_or(|(from, _)| from != handle) {
        snapshot.source = from.map_or(0, |(_, from)| from.serial);
    }
    snapshot.written = false;
    cx.meta.versions.branch(
        &mut cx.meta.journal,
        from.map(|(from, _)| from),
        handle,
        snapshot,
    )?;
    if from.is_some() {
        cx.meta.journal.flush_data_first();
    }
    if snapshot.kind == Kind::Revert {
        cx.background.revert = Revert::resume(cx.meta, cx.admission);
    }
    // A create replies with its tag.
    let is_new = snapshot.made == Made::Taken && snapshot.kind != Kind::Revert;
    cx.commit(if is_new {
        Reply::Tag(snapshot.tag)
    } else {
        Reply::Done
    })
}

/// A record that still lacks its leaf and its content.
fn new_snapshot(meta: &Metadata, create: &Create) -> Snapshot {
    Snapshot {
        tag: create
            .tag
            .unwrap_or_else(|| meta.versions.free_tag(&meta.journal)),
        leaf: Ok(Label(0)),
        kind: create.kind,
        hold: HoldRule::Auto,
        made: Made::Taken,
        written: false,
        incomplete: create.incomplete,
        priority: 0,
        serial: meta.journal.summary.serial + 1,
        source: 0,
        created: create.created,
        sectors: 0,
        progress: 0,
        id: Id::default(),
        batch: create.batch,
        name: create.name,
    }
}

fn check_create(meta: &Metadata, background: &Background, create: &Create) -> Result<Handle> {
    if create.kind == Kind::Revert {
        return Err(Error::WrongKind);
    }
    if create
        .tag
        .is_some_and(|tag| meta.versions.by_tag(tag).is_ok())
    {
        return Err(Error::TagTaken);
    }
    check_name(meta, create.name.as_ref(), None)?;
    let content = source_of(meta, background, create.source)?.map(|(_, source)| source.id);
    if create.source_id.is_some_and(|id| Some(id) != content) {
        return Err(Error::SourceChanged);
    }
    meta.versions.free_slot(&meta.journal, create.kind)
}

pub(super) fn create(cx: &mut Context<'_>, create: &Create) -> Step<Reply> {
    capture(cx, create.source, None)?;
    let handle = check_create(cx.meta, cx.background, create)?;
    branch(cx, create.source, handle, new_snapshot(cx.meta, create))
}

pub(super) fn reset(cx: &mut Context<'_>, tag: Tag, source: Source) -> Step<Reply> {
    capture(cx, source, Some(Source::Snapshot(tag)))?;
    match cx.meta.users_snapshot(tag)? {
        (handle, snapshot) if snapshot.kind == Kind::Snapshot => {
            let made = Made::Reset;
            branch(cx, source, handle, Snapshot { made, ..snapshot })
        }
        _ => Err(Error::WrongKind.into()),
    }
}

pub(super) fn revert(cx: &mut Context<'_>, tag: Tag) -> Step<Reply> {
    let source = Source::Snapshot(tag);
    capture(cx, source, Some(Source::Origin))?;
    // An earlier revert may have failed meanwhile, and be left without its clone.
    cx.meta.journal.check_writable()?;
    let (_, target) = cx.meta.users_snapshot(tag)?;
    if target.kind != Kind::Snapshot {
        return Err(Error::WrongKind.into());
    }
    let (handle, clone) = match &cx.background.revert {
        Some(revert) => (
            revert.clone_handle(),
            *cx.meta.versions.snapshot(revert.clone_handle())?,
        ),
        None => {
            let create = Create {
                kind: Kind::Revert,
                ..Create::of(source)
            };
            (
                cx.meta.versions.free_slot(&cx.meta.journal, Kind::Revert)?,
                new_snapshot(cx.meta, &create),
            )
        }
    };
    // A smaller clone would drop what the earlier one has yet to move beyond its end.
    if target.sectors < clone.sectors {
        return Err(Error::Reverting.into());
    }
    branch(cx, source, handle, clone)
}

pub(super) fn delete(cx: &mut Context<'_>, tag: Tag) -> Step<Reply> {
    cx.take_turn()?;
    let (handle, _) = cx.meta.users_snapshot(tag)?;
    if cx.meta.versions.slot(handle)?.users > 0 {
        return Err(Error::Active.into());
    }
    cx.meta.versions.delete(&mut cx.meta.journal, handle)?;
    cx.commit(Reply::Done)
}

pub(super) fn set(cx: &mut Context<'_>, tag: Tag, properties: &Properties) -> Step<Reply> {
    let (handle, _) = cx.meta.users_snapshot(tag)?;
    check_name(cx.meta, properties.name.as_ref(), Some(handle))?;
    cx.meta
        .versions
        .update(&mut cx.meta.journal, handle, |snapshot| {
            snapshot.name = properties.name.or(snapshot.name);
            snapshot.priority = properties.priority.unwrap_or(snapshot.priority);
            snapshot.hold = properties.hold.unwrap_or(snapshot.hold);
            snapshot.progress = properties.progress.unwrap_or(snapshot.progress);
            snapshot.incomplete = properties.incomplete.unwrap_or(snapshot.incomplete);
        })?;
    if properties.progress.is_some() {
        cx.meta.journal.flush_data_first();
    }
    cx.commit(Reply::Done)
}

pub(super) fn publish(
    cx: &mut Context<'_>,
    tag: Tag,
    id: Option<Id>,
    created: Option<u64>,
) -> Step<Reply> {
    cx.take_turn()?;
    let (handle, snapshot) = cx.meta.users_snapshot(tag)?;
    cx.quiesce([Some(Fence::writes_of(Volume::Snapshot(handle))), None])?;
    cx.meta.versions.leaf(handle)?;
    if snapshot.kind != Kind::Incoming {
        return Err(Error::WrongKind.into());
    }
    cx.meta
        .versions
        .update(&mut cx.meta.journal, handle, |snapshot| {
            snapshot.id = id.unwrap_or(snapshot.id);
            snapshot.created = created.unwrap_or(snapshot.created);
            (snapshot.kind, snapshot.made, snapshot.written) =
                (Kind::Snapshot, Made::Received, false);
            (snapshot.source, snapshot.batch, snapshot.progress) = (0, Id::default(), 0);
        })?;
    cx.meta.versions.reveal(handle)?;
    cx.meta.journal.flush_data_first();
    cx.commit(Reply::Done)
}
