// SPDX-License-Identifier: GPL-2.0

//! Going back to a snapshot of the root filesystem, for good or for one boot.
//!
//! A request is a held clone of the snapshot, named [`REQUEST`]. So it is made and withdrawn at one
//! instant, and no snapshot of the filesystem contains it. The boot readies that clone, reverts to
//! it, and deletes it. After a power cut anywhere in between, the next boot finds the request again.

use std::{fs, os::unix::fs::MetadataExt, path::PathBuf};

use anyhow::{bail, ensure, Context, Result};
use itertools::Itertools;
use jiff::Timestamp;
use vpsnap_engine::engine::{
    versions::{HoldRule, Name, Snapshot},
    Command, Create, Properties, Sector, Source,
};

use super::{
    carry,
    cmdline::{self, Cmdline},
    grub, kernels, refuge,
    report::tell,
    room,
    system::System,
};
use crate::{
    block::{path_of, Access, Disk},
    host::{Protection, Refuge, BEFORE_REVERT, REQUEST},
    live::{wait, Notes, Remarks, Volume, ANYWHERE},
    mapper,
    text::{require_whole, SnapshotName},
};

const THROW_AWAY: &str = "vpsnap-throw-away";
const NOT_REVERTED: &str = "not-reverted-";

pub(super) fn is_request(snapshot: &Snapshot) -> bool {
    snapshot.name.is_some_and(|it| it.as_str() == REQUEST)
}

pub(super) fn is_for_menu(snapshot: &Snapshot) -> bool {
    let is_own = |it: Name| [REQUEST, THROW_AWAY].contains(&it.as_str());
    !snapshot.partial && !snapshot.name.is_some_and(is_own)
}

/// The places where people and services keep data, by whether a rollback takes them back.
pub struct UserData {
    pub going: Vec<&'static str>,
    pub staying: Vec<&'static str>,
}

impl UserData {
    const PLACES: [&str; 9] = [
        "/home",
        "/root",
        "/srv",
        "/opt",
        "/usr/local",
        "/var/lib",
        "/var/log",
        "/var/mail",
        "/var/www",
    ];

    pub fn find() -> Self {
        let device = |path: &str| fs::metadata(path).map(|it| it.dev()).ok();
        let has_files = |path: &&str| fs::read_dir(path).is_ok_and(|mut it| it.next().is_some());
        let places = Self::PLACES.into_iter().filter(has_files);
        let (going, staying) = places.partition(|it| device(it) == device("/"));
        Self { going, staying }
    }

    pub(super) fn in_short(&self) -> String {
        match self.going.is_empty() {
            true => String::new(),
            false => format!(", with {}", self.going.join(" ")),
        }
    }
}

fn find(volume: &Volume, name: &str) -> Result<Option<Snapshot>> {
    Ok(volume.look_up(name.parse()?)?.map(|line| line.snapshot))
}

fn delete(volume: &Volume, snapshot: &Snapshot) -> Result<()> {
    volume.deactivate(SnapshotName::of(snapshot))?;
    volume.change(volume.address(snapshot), Command::Delete(snapshot.tag))
}

fn take_held(volume: &Volume, source: Source, name: &str) -> Result<Snapshot> {
    let name = Some(Name::new(name)?);
    let tag = volume.create(Create {
        name,
        ..Create::of(source)
    })?;
    hold(volume, &volume.find(SnapshotName::Tag(tag))?.snapshot)
}

fn hold(volume: &Volume, snapshot: &Snapshot) -> Result<Snapshot> {
    let held = Properties {
        hold: Some(HoldRule::Yes),
        ..Properties::default()
    };
    volume.change(volume.address(snapshot), Command::Set(snapshot.tag, held))?;
    Ok(*snapshot)
}

/// Has the next boot go back to a snapshot, in place of any that was asked for before.
pub fn request(record: &Protection, volume: &Volume, name: SnapshotName) -> Result<()> {
    let snapshot = volume.find_whole(name)?.snapshot;
    if is_request(&snapshot) {
        return Ok(());
    }
    let is_leaving = record.layout()?.is_leaving;
    ensure!(
        !is_leaving,
        "`vpsnap unprotect` has been run; undo that first"
    );
    ensure!(
        volume.stalled_revert(&volume.status()?)?.is_none(),
        "an earlier rollback has stopped at damaged data, and must end first; overwrite the bytes \
         that `vpsnap status {volume}` names"
    );
    check(record, volume, &snapshot)?;
    refuge::check(record, volume)?;
    cancel(volume)?;
    take_held(volume, Source::Snapshot(snapshot.tag), REQUEST).map(drop)
}

/// False if there was no request.
pub fn cancel(volume: &Volume) -> Result<bool> {
    let request = find(volume, REQUEST)?;
    request.iter().try_for_each(|it| delete(volume, it))?;
    Ok(request.is_some())
}

/// Fails unless the system in a snapshot could go on with this store, and both states fit into that.
fn check(record: &Protection, volume: &Volume, snapshot: &Snapshot) -> Result<()> {
    require_whole(snapshot, "it")?;
    if let Some(damage) = volume.name_damage(Some(Source::Snapshot(snapshot.tag)), ANYWHERE) {
        bail!(volume.tell_of(&damage));
    }
    room::require_for_revert(volume, snapshot)?;
    volume.prepare_revert(snapshot)?;
    let store = Disk::open(&path_of(volume.table.metadata), Access::Read)?;
    let (system, name) = (System::to_read(volume, snapshot)?, volume.name.as_str());
    ensure!(
        system.path(Protection::path(name)).is_file(),
        "the system in it does not know that its root is the volume {name}"
    );
    let boots = system.path(grub::CONFIG).is_file() && system.best_kernel().is_some();
    ensure!(
        boots || matches!(record.layout()?.refuge, Refuge::Boot(_)),
        "it lacks a kernel or GRUB's menu, so the machine would no longer start"
    );
    system.require_modules_for(store.superblock()?.features.incompatible)
}

/// Does at boot what has been asked for. If that is a throw-away clone, this gives its device. After
/// any failure the volume is as it was, so the boot goes on.
pub(super) fn act(record: &Protection, volume: &Volume, cmdline: &Cmdline) -> Option<PathBuf> {
    let refuse = |what: &str, error: anyhow::Error| {
        tell(format_args!(
            "cannot {what}: {error:#}. The system starts as it was."
        ));
    };
    if cmdline.is_for_crash_dump() {
        return None;
    }
    if let Some(name) = cmdline.value(cmdline::BOOT) {
        let clone = throw_away(record, volume, name);
        return (clone.map_err(|error| refuse(&format!("try {name}"), error))).ok();
    }
    if let Some(name) = cmdline.value(cmdline::REVERT) {
        let asked = chosen(volume, name).and_then(|snapshot| {
            cancel(volume)?;
            take_held(volume, Source::Snapshot(snapshot.tag), REQUEST)
        });
        (asked.map_err(|error| refuse(&format!("roll back to {name}"), error))).ok()?;
    }
    let request = find(volume, REQUEST).ok()??;
    let lines = volume.list().unwrap_or_default();
    let source = lines.iter().find(|it| it.snapshot.serial == request.source);
    let name = source.map_or("the chosen snapshot".into(), |it| {
        SnapshotName::of(&it.snapshot).to_string()
    });
    let outcome = roll_back(record, volume, cmdline, &request, &name);
    let is_last_copy = outcome.is_err() && source.is_none_or(|it| it.snapshot.leaf.is_err());
    outcome.unwrap_or_else(|error| refuse(&format!("roll back to {name}"), error));
    // A request that stayed would take the system back again at every boot.
    let is_kept = is_last_copy && set_aside(volume, &request).is_ok();
    if let Some(Err(error)) = (!is_kept).then(|| delete(volume, &request)) {
        tell(format_args!(
            "{error:#}; run `vpsnap revert {volume} --cancel`, or the next boot rolls back too."
        ));
    }
    None
}

/// Makes an ordinary snapshot of a request.
fn set_aside(volume: &Volume, request: &Snapshot) -> Result<()> {
    require_whole(request, "it")?;
    let name = format!("{NOT_REVERTED}{:.0}", Timestamp::now());
    let ordinary = Properties {
        name: Some(Name::new(&name)?),
        hold: Some(HoldRule::No),
        ..Properties::default()
    };
    volume.change(volume.address(request), Command::Set(request.tag, ordinary))?;
    tell(format_args!("that snapshot is now called {name}."));
    Ok(())
}

/// Deletes the clone that the last boot ran, if it ran one.
pub(super) fn drop_throw_away(volume: &Volume) -> Result<()> {
    find(volume, THROW_AWAY)?.map_or(Ok(()), |old| delete(volume, &old))
}

/// The snapshot that the kernel's command line names.
fn chosen(volume: &Volume, name: &str) -> Result<Snapshot> {
    let snapshot = volume.find_whole(name.parse()?)?.snapshot;
    require_whole(&snapshot, "it")?;
    ensure!(!snapshot.partial, "it lacks some of the filesystem's files");
    ensure!(is_for_menu(&snapshot), "it is one of vpsnap's own");
    Ok(snapshot)
}

fn reads_as(volume: &Volume, snapshot: &Snapshot) -> Result<bool> {
    let mut changes = volume.diff(
        Some(Source::Origin),
        Source::Snapshot(snapshot.tag),
        Sector(0),
    );
    Ok(changes.next().transpose()?.is_none())
}

fn roll_back(
    record: &Protection,
    volume: &Volume,
    cmdline: &Cmdline,
    request: &Snapshot,
    name: &str,
) -> Result<()> {
    let kept = kept_for(volume, request)?;
    // Nothing but the revert changes the origin between the two, so the power was cut after its start.
    if let Some(left) = &kept {
        if !reads_as(volume, left)? {
            return Ok(());
        }
    }
    log::warn!("getting ready to roll back to {name}");
    wait::for_unaided_revert(volume)?;
    check(record, volume, request)?;
    let left = match kept {
        Some(kept) => hold(volume, &kept)?,
        None => {
            let name = format!("{BEFORE_REVERT}{:.0}", Timestamp::now());
            take_held(volume, Source::Origin, &name)?
        }
    };
    let begin = || {
        ready(record, volume, cmdline, request, &left, name)?;
        // A partial one becomes a request only with the user's consent.
        volume.revert_with(&volume.address(request), true)?;
        verify(volume)
    };
    begin().or_else(|error| give_up(record, volume, &left, error))?;
    let left = SnapshotName::of(&left);
    tell(format_args!(
        "the system has been rolled back to {name}. What it held before is in the snapshot {left}; \
         to return there, run `vpsnap revert /@{left} --at-boot`."
    ));
    Ok(())
}

/// Waits until a revert has read all that it will move, and cancels it if any of that is damaged.
/// Once the system runs, that would cost what it has written.
pub(super) fn verify(volume: &Volume) -> Result<()> {
    wait::for_verifying(volume).map_err(|error| volume.back_out(error))
}

/// Tidies up and fails, unless the revert goes on: a message that ends early may still take effect.
fn give_up(
    record: &Protection,
    volume: &Volume,
    left: &Snapshot,
    error: anyhow::Error,
) -> Result<()> {
    if volume.status()?.revert.is_some() || !reads_as(volume, left)? {
        return Ok(());
    }
    refuge::clear(record, &path_of(volume.table.origin))?;
    delete(volume, left).and(Err(error))
}

/// The snapshot of the state to be left, if a boot that was cut short has taken it for this request.
fn kept_for(volume: &Volume, request: &Snapshot) -> Result<Option<Snapshot>> {
    let is_kept = |it: &Snapshot| {
        let is_named = (it.name).is_some_and(|name| name.as_str().starts_with(BEFORE_REVERT));
        // Only a boot writes to the request, so one that a user has named alike does not count.
        is_named && request.written && it.serial > request.serial && it.leaf.is_ok()
    };
    Ok(volume.list()?.iter().map(|it| it.snapshot).rfind(is_kept))
}

/// Readies the request's system to start, and the machine to start while the revert is under way.
fn ready(
    record: &Protection,
    volume: &Volume,
    cmdline: &Cmdline,
    request: &Snapshot,
    left: &Snapshot,
    name: &str,
) -> Result<()> {
    let (present, old) = (present(volume, left), System::to_change(volume, request)?);
    let mut releases = vec![kernels::running()];
    let refuge = &record.layout()?.refuge;
    if let Refuge::Boot(device) = refuge {
        releases.extend(refuge::kernels_on(device)?);
    }
    let releases = releases.into_iter().unique().collect_vec();
    carry::all(
        record,
        present.as_ref(),
        &old,
        &releases,
        !matches!(refuge, Refuge::Boot(_)),
    );
    let remarks = Remarks {
        note: Some(format!("before going back to {name}")),
        kernel: None,
    };
    Notes::beneath(&old.path("/"), volume)?.set(left, &remarks)?;
    let plan = refuge::Plan::make(record, volume, cmdline, present.as_ref(), &old)?;
    old.settle()?;
    drop((present, old));
    room::require_for_revert(volume, request)?;
    plan.set_up(volume, request)
}

/// The state that is left may be too broken to mount, which must not keep anyone from leaving it.
fn present<'v>(volume: &'v Volume, left: &Snapshot) -> Option<System<'v>> {
    let explain = |error| tell(format_args!("cannot read the present system: {error:#}"));
    System::to_read(volume, left).map_err(explain).ok()
}

fn throw_away(record: &Protection, volume: &Volume, name: &str) -> Result<PathBuf> {
    let snapshot = chosen(volume, name)?;
    let (release, origin) = (kernels::running(), mapper::path(volume.name.as_str()));
    let has_modules = System::to_read(volume, &snapshot).is_ok_and(|it| it.has_modules(&release));
    let to_carry = match has_modules {
        true => 0,
        false => System::untouched(&origin).map_or(0, |it| carry::module_bytes(&it, &release)),
    };
    room::make_for_clone(volume, &snapshot, to_carry)?;
    let clone = take_held(volume, Source::Snapshot(snapshot.tag), THROW_AWAY)?;
    let ready = || {
        let old = System::to_change(volume, &clone)?;
        let present = System::untouched(&origin).ok();
        carry::all(record, present.as_ref(), &old, &[release], false);
        old.settle()?;
        drop((present, old));
        volume.tidy();
        volume.activate(SnapshotName::of(&clone), true)
    };
    let device = ready().inspect_err(|_| drop(delete(volume, &clone)));
    let device = device.context("cannot make its clone")?;
    tell(format_args!(
        "this is a clone of the snapshot {name}, and what you change on its root filesystem is gone \
         at the next boot. To roll back for good, run `vpsnap revert {volume}@{name} --at-boot`."
    ));
    Ok(mapper::path(&device.name))
}
