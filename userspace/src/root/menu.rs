// SPDX-License-Identifier: GPL-2.0

//! The snapshots in the boot menu.
//!
//! `/etc/grub.d/42_vpsnap` reads their list only when its submenu is entered. The list has a fixed
//! size and a sector for each line, and is overwritten in place, so no power cut can garble it.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::FileExt,
    path::Path,
};

use anyhow::{Context, Result};
use jiff::tz::TimeZone;
use vpsnap_engine::engine::versions::{Kind, Snapshot};

use super::{
    grub::quote,
    kernels,
    rollback::{self, UserData},
    system::{settle, System},
};
use crate::{
    host::Refuge,
    live::{Notes, Remarks, Volume},
    mapper::Lock,
    text::{printable, timestamp, SnapshotName},
};

pub const PATH: &str = "/boot/grub/vpsnap.cfg";
pub const ENVIRONMENT: &str = "/boot/grub/grubenv";

const LINE_BYTES: usize = 512;
/// The newest of each sort are offered, so that the timer's do not crowd out the others.
const TIMED: usize = 8;
const OTHERS: usize = 23;
const TIMED_PREFIX: &str = "auto-";
const NOTE_LETTERS: usize = 40;

/// Brings the list up to date, if `/` is protected.
pub fn refresh() -> Result<()> {
    let Some((record, volume)) = super::mounted()? else {
        return Ok(());
    };
    let _lock = Lock::wait("boot-menu");
    let snapshots: Vec<_> = volume.list()?.iter().map(|it| it.snapshot).collect();
    let text = list(&volume, &snapshots)?;
    if fs::read(PATH).is_ok_and(|old| old == text.as_bytes()) {
        return Ok(());
    }
    write(&text).with_context(|| format!("cannot write {PATH}"))?;
    match record.layout()?.refuge {
        Refuge::Boot(_) => Ok(()),
        _ => unshare_environment().with_context(|| format!("cannot rewrite {ENVIRONMENT}")),
    }
}

fn list(volume: &Volume, snapshots: &[Snapshot]) -> Result<String> {
    let notes = Notes::of(volume)?;
    notes.keep_only(snapshots);
    let is_offered =
        |it: &&Snapshot| it.kind == Kind::Snapshot && it.leaf.is_ok() && rollback::is_for_menu(it);
    let mut room = [OTHERS, TIMED];
    let fits = |it: &&Snapshot| {
        let is_timed = SnapshotName::of(it).to_string().starts_with(TIMED_PREFIX);
        let room = &mut room[usize::from(is_timed)];
        room.checked_sub(1).map(|left| *room = left).is_some()
    };
    let system = System::running();
    let mut usable = system.releases_in(kernels::MODULES, "");
    usable.retain(|it| system.module(it).is_some());
    let warning = UserData::find().in_short();
    let mut lines = vec![format!("set vpsnap_warning={}", quote(&warning))];
    for snapshot in snapshots.iter().rev().filter(is_offered).filter(fits) {
        let mut remarks = notes.get(snapshot);
        if remarks.kernel.is_none() && is_of_this_boot(snapshot) {
            remarks.kernel = Some(kernels::running());
            notes.set(snapshot, &remarks)?;
        }
        // A kernel without the module could not reach the snapshot.
        remarks.kernel = remarks.kernel.filter(|it| usable.contains(it));
        lines.push(line(snapshot, &remarks));
    }
    lines.retain(|line| line.len() < LINE_BYTES);
    lines.resize(1 + OTHERS + TIMED, String::new());
    let pad = |line: &String| format!("{line}{}", "\n".repeat(LINE_BYTES - line.len()));
    Ok(lines.iter().map(pad).collect())
}

/// Then the running kernel is known to have started that system.
fn is_of_this_boot(snapshot: &Snapshot) -> bool {
    let age = jiff::Timestamp::now().as_second() - timestamp(snapshot.created).as_second();
    snapshot.source == 0 && age <= rustix::system::sysinfo().uptime
}

fn line(snapshot: &Snapshot, remarks: &Remarks) -> String {
    let name = SnapshotName::of(snapshot).to_string();
    let time = timestamp(snapshot.created).to_zoned(TimeZone::system());
    let note = printable(remarks.note.as_deref().unwrap_or_default());
    let note: String = note.chars().take(NOTE_LETTERS).collect();
    let title = format!("{}  {name}  {note}", time.strftime("%F %R"));
    let kernel = remarks.kernel.as_deref().unwrap_or("none");
    let [title, name, kernel] = [title.trim_end(), &name, kernel].map(quote);
    format!("vpsnap_snapshot {title} {name} {kernel}")
}

fn write(text: &str) -> Result<()> {
    let mut options = File::options();
    let file = options.write(true).create(true).open(PATH)?;
    let is_new = file.metadata()?.len() != text.len() as u64;
    file.write_all_at(text.as_bytes(), 0)?;
    if is_new {
        file.set_len(text.len() as u64)?;
        settle(Path::new(PATH))?;
    }
    Ok(file.sync_data()?)
}

/// GRUB writes this file on the raw disk. Rewriting it gives the snapshots a copy of their own.
fn unshare_environment() -> std::io::Result<()> {
    let Ok(mut file) = File::options().read(true).write(true).open(ENVIRONMENT) else {
        return Ok(());
    };
    let mut content = Vec::new();
    file.read_to_end(&mut content)?;
    file.write_all_at(&content, 0)?;
    file.sync_data()
}
