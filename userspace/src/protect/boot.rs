// SPDX-License-Identifier: GPL-2.0

//! Making a volume last across boots: fstab, vpsnaptab and systemd's units.
//!
//! The two files cannot change at one instant. A raw disk's path in fstab works only while the disk
//! is not listed, and the volume's path only while it is. The filesystem's UUID works in both cases,
//! so fstab has that while vpsnaptab changes.

use std::path::Path;

use anyhow::{bail, ensure, Result};
use log::warn;

use super::steps::Steps;
use crate::{
    block::tool,
    host::{self, fstab, tab, Mount, Protection, Space, Tab},
    mapper,
    store::file,
    text::unescape,
};

/// Decides what can be done on this machine, and notes the rest.
pub fn plan(record: &mut Protection, origin: &Path) -> Result<()> {
    plan_units(record);
    let (name, target) = (&record.volume, record.mount.target.display());
    let lines = fstab::lines_for(origin)?;
    let risk = "a mount of the raw disk costs every snapshot";
    let mut options = Vec::new();
    if !record.with_systemd {
        record.left_out.push(format!(
            "opening at boot, since there is no systemd with vpsnap's units; have each boot run \
             `vpsnap start {name}` and mount /dev/mapper/{name}, as {risk}"
        ));
        options.extend((!lines.is_empty()).then_some("unguarded"));
    } else if lines.is_empty() && has_unit(&record.mount.target) {
        record.left_out.push(format!(
            "mounting at boot, since a unit mounts {target} and fstab does not; put \
             /dev/mapper/{name} in that unit, as {risk}"
        ));
        options.extend(["noauto", "unguarded"]);
    } else if lines.is_empty() {
        record.left_out.push(format!(
            "mounting at boot, since fstab has no line for {target}; always mount \
             /dev/mapper/{name}, as {risk}"
        ));
        options.push("nofail");
    } else {
        ensure!(
            record.uuid.is_some(),
            "the filesystem of {target} has no UUID of its own, which a safe edit of fstab needs; \
             detach any copy of it, or give that another UUID"
        );
        let all_have = |option: &&str| lines.iter().all(|it| it.has_option(option));
        if record.space == Space::File && file::within_origin(&record.store).is_none() {
            require_mounted_first(&record.store, &record.mount.target, all_have(&"_netdev"))?;
        }
        options.extend(["noauto", "nofail", "_netdev"].into_iter().filter(all_have));
        record.fstab = lines;
    }
    record.options.extend(options.into_iter().map(String::from));
    tab_line(record).map(drop)
}

/// Finds out whether systemd can do its part.
pub fn plan_units(record: &mut Protection) {
    let name = &record.volume;
    record.with_systemd = Path::new("/run/systemd/system").is_dir()
        && systemctl(&["cat", "vpsnaptab.service"]).is_ok();
    // The units take their instance for the volume's name, with no unescaping.
    record.with_timers = record.with_systemd && !name.contains(['+', '=']);
    if !record.with_timers {
        record.left_out.push(format!(
            "hourly snapshots; have cron run `vpsnap snapshot {name} --prefix auto-` and `vpsnap \
             prune {name} --prefix auto- --keep-hourly 24 --keep-daily 7 --keep-weekly 4`, and \
             each month `vpsnap scrub {name} --wait`"
        ));
    }
}

fn has_unit(target: &Path) -> bool {
    let target = &target.to_string_lossy();
    let file = systemctl(&["show", "--value", "--property=FragmentPath", target]);
    file.is_ok_and(|it| !it.trim().is_empty())
}

/// Fails unless each boot has the filesystem of the store's file before it needs `target`.
fn require_mounted_first(store: &Path, target: &Path, waits_for_network: bool) -> Result<()> {
    let (shown, other) = (store.display(), "name another place with --store");
    let Some(host) = Mount::holding(store).filter(|it| it.device().is_some()) else {
        bail!("{shown} is not on a local disk, so a boot would not find it; {other}");
    };
    ensure!(
        !host.target.starts_with(target),
        "{shown} is on a filesystem that is mounted only after {}; {other}",
        target.display()
    );
    let is_host = |line: &fstab::Line| Path::new(&unescape(&line.target)) == host.target;
    ensure!(
        host.target == Path::new("/")
            || fstab::lines()?.iter().any(is_host)
            || has_unit(&host.target),
        "a boot does not mount {}, and so would not find {shown}; add that to {}, or {other}",
        host.target.display(),
        fstab::PATH
    );
    let is_late = |line: &fstab::Line| is_host(line) && line.has_option("_netdev");
    ensure!(
        waits_for_network || !fstab::lines()?.iter().any(is_late),
        "{shown} is on a filesystem that waits for the network, which {} does not; {other}",
        target.display()
    );
    if let Some(volume) = host::volume_if_any(&host.target)? {
        bail!("{shown} is on the volume {volume}, whose snapshots would freeze it; {other}");
    }
    Ok(())
}

fn tab_line(record: &Protection) -> Result<String> {
    tab::line_for(
        &record.volume,
        &record.origin,
        &record.store,
        &record.options,
    )
}

fn systemctl(arguments: &[&str]) -> Result<String> {
    tool::output("systemctl", arguments)
}

/// Has systemd read fstab again. While it knows only a line with the raw disk, it would unmount the
/// volume as soon as udev hides that disk.
pub fn reload(record: &Protection) -> Result<()> {
    if record.with_systemd {
        systemctl(&["daemon-reload"])?;
    }
    Ok(())
}

/// Runs `systemctl` with these words on the timers, and makes its links durable.
fn set_timers(record: &Protection, words: &[&str]) -> Result<()> {
    let [snapshot, prune, scrub] =
        ["snapshot", "prune", "scrub"].map(|it| format!("vpsnap-{it}@{}.timer", record.volume));
    systemctl(&[words, &[&snapshot, &prune]].concat())?;
    systemctl(&[words, &[&scrub]].concat())?;
    Ok(rustix::fs::syncfs(std::fs::File::open("/etc")?)?)
}

fn volume_path(record: &Protection) -> String {
    mapper::path(&record.volume).display().to_string()
}

/// Gives the record's lines of fstab the source that `wanted` gives for each. A line that the user
/// has meanwhile pointed at something else is left alone.
fn edit_fstab(
    record: &Protection,
    steps: &mut Steps,
    wanted: impl Fn(&fstab::Line) -> String,
) -> Result<()> {
    let volume = volume_path(record);
    let new_source = |line: &fstab::Line| {
        let is_ours = |old: &&fstab::Line| {
            let spellings = [Some(&old.source), record.uuid.as_ref(), Some(&volume)];
            old.target == line.target && spellings.contains(&Some(&line.source))
        };
        record.fstab.iter().find(is_ours).map(&wanted)
    };
    let changes = |line: &fstab::Line| new_source(line).filter(|new| *new != line.source);
    let Some(source) = fstab::lines()?.iter().find_map(changes) else {
        return Ok(());
    };
    let what = format!("name the filesystem {source} in {}", fstab::PATH);
    steps.take(what, || fstab::set_sources(new_source))
}

fn use_uuid(record: &Protection, steps: &mut Steps) -> Result<()> {
    edit_fstab(record, steps, |old| {
        record.uuid.clone().unwrap_or(old.source.clone())
    })
}

/// `is_open` tells whether the volume is in use from now on, or only from the next boot.
pub fn install(record: &Protection, is_open: bool, steps: &mut Steps) -> Result<()> {
    let name = &record.volume;
    if !Tab::installed()?.has(name) {
        use_uuid(record, steps)?;
        steps.take(format!("list {name} in {}", tab::PATH), || {
            if is_open {
                reload(record)?;
            }
            tab::add(&tab_line(record)?)
        })?;
    }
    edit_fstab(record, steps, |_| volume_path(record))?;
    if record.finished {
        return Ok(());
    }
    if record.with_systemd && is_open {
        steps.take("hand the volume to systemd and udev", || {
            reload(record)?;
            host::refresh_udev()?;
            systemctl(&["start", &host::units::service_name(name)]).map(drop)
        })?;
    }
    turn_on_timers(record, is_open, steps)
}

pub fn turn_on_timers(record: &Protection, is_open: bool, steps: &mut Steps) -> Result<()> {
    if record.with_timers {
        let when = if is_open { "--now" } else { "--no-reload" };
        steps.take(
            "turn on hourly snapshots and their pruning, and a monthly scrub",
            || set_timers(record, &["enable", when]),
        )?;
    }
    Ok(())
}

pub fn turn_off_timers(record: &Protection, steps: &mut Steps) -> Result<()> {
    if record.with_timers {
        steps.take("turn off hourly snapshots and the monthly scrub", || {
            set_timers(record, &["disable", "--now"])
        })?;
    }
    Ok(())
}

/// From its end on, a boot mounts the raw disk.
pub fn uninstall(record: &Protection, steps: &mut Steps) -> Result<()> {
    let name = &record.volume;
    turn_off_timers(record, steps)?;
    if Tab::installed()?.has(name) {
        use_uuid(record, steps)?;
        steps.take(format!("remove {name} from {}", tab::PATH), || {
            require_unnamed(record)?;
            tab::remove(name)
        })?;
    }
    edit_fstab(record, steps, |old| old.source.clone())
}

/// A line that the user wrote would stop the next boot.
fn require_unnamed(record: &Protection) -> Result<()> {
    let volume = volume_path(record);
    ensure!(
        fstab::lines()?.iter().all(|line| line.source != volume),
        "{} still names {volume}; put {} there",
        fstab::PATH,
        record.uuid.as_ref().unwrap_or(&record.origin)
    );
    Ok(())
}

/// Lets systemd and udev offer the raw disk again. The next boot does that too, so nothing fails.
pub fn announce_removal(record: &Protection) {
    let reloaded = reload(record);
    let refresh = mapper::udev_is_in_charge().then(host::refresh_udev);
    for error in [reloaded]
        .into_iter()
        .chain(refresh)
        .filter_map(Result::err)
    {
        warn!("{error:#}");
    }
}
