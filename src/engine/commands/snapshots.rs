// SPDX-License-Identifier: GPL-2.0

//! Commands that change the snapshots.
//!
//! One that gives a volume a new leaf does so while the source has no write in flight and the
//! volume no I/O at all, and after flushing what that leaf captures.

use super::{Context, Scan};
use crate::engine::{
    admission::Fence,
    background::{Revert, UNTOUCHED},
    format::Feature,
    journal::Need,
    metadata::Metadata,
    require,
    space::{Space, Stored},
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
    cx: &mut Context<'_>,
    command: &Command<'_>,
    is_checked: &mut bool,
    scan: &mut Scan,
) -> Step {
    let is_sweeping = cx.background.sweep.is_running(cx.meta);
    if !*is_checked {
        match *command {
            Command::Create(create) => drop(check_create(cx, &create)?),
            Command::Reset(_, source) => drop(cx.source(source)?),
            Command::Revert(tag) => {
                cx.meta.journal.check_writable()?;
                let cost = scan.cost_of_revert(cx.meta, tag)?;
                if cost > Space::unallocated(&cx.meta.journal, Need::Origin) {
                    let may_fit = is_sweeping && cx.background.is_allowed;
                    require(may_fit, Error::NoRoomToRevert)?;
                    return Err(Stall::Retry);
                }
            }
            _ => return Ok(()),
        }
        cx.meta.journal.check_writable()?;
        *is_checked = true;
    }
    let meta = &*cx.meta;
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
    let versions = &mut cx.meta.versions;
    let journal = &mut cx.meta.journal;
    (snapshot.id, snapshot.sectors) = match from {
        Some((_, from)) => (from.id, from.sectors),
        None => (versions.new_id(), journal.disk.origin_sectors),
    };
    if from.is_none_or(|(from, _)| from != handle) {
        snapshot.source = from.map_or(0, |(_, from)| from.serial);
    }
    let is_users_new = (snapshot.kind, snapshot.made) == (Kind::Snapshot, Made::Taken);
    if let Some((_, view)) = from.filter(|(_, from)| from.kind == Kind::View && is_users_new) {
        // A view only stands for its own source at one instant.
        (snapshot.source, snapshot.created) = (view.source, view.created);
    }
    (snapshot.skips, snapshot.partial) =
        from.map_or((false, false), |(_, it)| (it.skips, it.partial));
    snapshot.written = false;
    versions.branch(journal, from.map(|(from, _)| from), handle, snapshot)?;
    if from.is_some() {
        journal.flush_data_first();
    }
    if snapshot.kind == Kind::Revert {
        cx.background.revert = Revert::resume(cx.meta, cx.admission);
    }
    // A create replies with its tag.
    let is_new = snapshot.made == Made::Taken && snapshot.kind != Kind::Revert;
    let tag = is_new.then_some(snapshot.tag);
    cx.commit(tag.map_or(Reply::Done, Reply::Tag))
}

/// A record that still lacks its leaf and its content.
fn new_snapshot(meta: &Metadata, create: &Create) -> Snapshot {
    let free_tag = || meta.versions.free_tag(&meta.journal);
    Snapshot {
        tag: create.tag.unwrap_or_else(free_tag),
        leaf: Ok(Label(0)),
        kind: create.kind,
        hold: HoldRule::Auto,
        made: Made::Taken,
        written: false,
        incomplete: create.incomplete,
        skips: false,
        partial: false,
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

fn check_create(cx: &Context<'_>, create: &Create) -> Result<Handle> {
    let meta = &*cx.meta;
    require(create.kind != Kind::Revert, Error::WrongKind)?;
    let is_free = |tag| meta.versions.by_tag(tag).is_err();
    require(create.tag.is_none_or(is_free), Error::TagTaken)?;
    check_name(meta, create.name.as_ref(), None)?;
    let content = cx.source(create.source)?.map(|(_, source)| source.id);
    let is_expected = create.source_id.is_none_or(|id| Some(id) == content);
    require(is_expected, Error::SourceChanged)?;
    meta.versions.free_slot(&meta.journal, create.kind)
}

pub(super) fn create(cx: &mut Context<'_>, create: &Create) -> Step<Reply> {
    capture(cx, create.source, None)?;
    let handle = check_create(cx, create)?;
    branch(cx, create.source, handle, new_snapshot(cx.meta, create))
}

pub(super) fn reset(cx: &mut Context<'_>, tag: Tag, source: Source) -> Step<Reply> {
    capture(cx, source, Some(Source::Snapshot(tag)))?;
    let (handle, mut snapshot) = cx.meta.users_snapshot(tag)?;
    require(snapshot.kind == Kind::Snapshot, Error::WrongKind)?;
    snapshot.made = Made::Reset;
    branch(cx, source, handle, snapshot)
}

pub(super) fn revert(cx: &mut Context<'_>, tag: Tag) -> Step<Reply> {
    let source = Source::Snapshot(tag);
    capture(cx, source, Some(Source::Origin))?;
    // An earlier revert may have failed meanwhile, and be left without its clone.
    cx.meta.journal.check_writable()?;
    let (_, target) = cx.meta.users_snapshot(tag)?;
    require(target.kind != Kind::Incoming, Error::WrongKind)?;
    require(!target.partial, Error::Partial)?;
    // Its journal could take what the origin keeps there for its own. Only a view can be readied.
    require(!target.skips || target.kind == Kind::View, Error::Skips)?;
    let (handle, clone) = match cx.background.revert.as_ref().map(Revert::clone_handle) {
        Some(handle) => (handle, *cx.meta.versions.snapshot(handle)?),
        None => {
            let create = Create {
                kind: Kind::Revert,
                ..Create::of(source)
            };
            let handle = cx.meta.versions.free_slot(&cx.meta.journal, Kind::Revert)?;
            let mut clone = new_snapshot(cx.meta, &create);
            if Stored::have_checksums(&cx.meta.journal) {
                clone.progress = UNTOUCHED;
            }
            (handle, clone)
        }
    };
    // A smaller clone would drop what the earlier one has yet to move beyond its end.
    require(target.sectors >= clone.sectors, Error::Reverting)?;
    branch(cx, source, handle, clone)
}

pub(super) fn cancel_revert(cx: &mut Context<'_>) -> Step<Reply> {
    cx.quiesce([Some(Fence::all_of(Volume::Origin)), None])?;
    let revert = cx.background.revert.as_ref().filter(|it| it.is_untouched());
    let clone = revert.ok_or(Error::NotReverting)?.clone_handle();
    cx.meta.versions.delete(&mut cx.meta.journal, clone)?;
    cx.background.revert = Revert::resume(cx.meta, cx.admission);
    cx.meta.fault.take_if(|fault| *fault == Error::DataDamaged);
    cx.commit(Reply::Done)
}

pub(super) fn delete(cx: &mut Context<'_>, tag: Tag) -> Step<Reply> {
    cx.take_turn()?;
    let (handle, _) = cx.meta.users_snapshot(tag)?;
    require(cx.meta.versions.slot(handle)?.users == 0, Error::Active)?;
    cx.meta.versions.delete(&mut cx.meta.journal, handle)?;
    cx.commit(Reply::Done)
}

pub(super) fn set(cx: &mut Context<'_>, tag: Tag, properties: &Properties) -> Step<Reply> {
    let (handle, _) = cx.meta.users_snapshot(tag)?;
    check_name(cx.meta, properties.name.as_ref(), Some(handle))?;
    cx.meta.update(handle, |snapshot| {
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

/// A user's own snapshot keeps the mark that it was made with.
pub(super) fn mark(cx: &mut Context<'_>, tag: Tag, partial: bool) -> Step<Reply> {
    let (handle, snapshot) = cx.meta.users_snapshot(tag)?;
    require(snapshot.kind != Kind::Snapshot, Error::WrongKind)?;
    cx.meta.require_feature(Feature::Skipping)?;
    cx.meta.update(handle, |it| it.partial = partial)?;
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
    require(snapshot.kind == Kind::Incoming, Error::WrongKind)?;
    cx.meta.update(handle, |snapshot| {
        snapshot.id = id.unwrap_or(snapshot.id);
        snapshot.created = created.unwrap_or(snapshot.created);
        (snapshot.kind, snapshot.made, snapshot.written) = (Kind::Snapshot, Made::Received, false);
        (snapshot.source, snapshot.batch, snapshot.progress) = (0, Id::default(), 0);
    })?;
    cx.meta.versions.reveal(handle)?;
    cx.meta.journal.flush_data_first();
    cx.commit(Reply::Done)
}
