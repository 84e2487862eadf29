// SPDX-License-Identifier: GPL-2.0

//! The systemd generator: a service for each line of vpsnaptab.
//!
//! A service waits for its devices itself. It cannot depend on their device units, because the
//! udev rules hide listed disks from systemd so that nothing else takes them.

use std::{fs, os::unix::fs::symlink, path::Path};

use anyhow::{Context, Result};

use super::{
    device_name::{escape, DeviceName},
    tab::{Entry, Tab, PATH},
};
use crate::mapper;

/// Installed with the program: guards the listed disks and reports bad lines.
const TAB_SERVICE: &str = "vpsnaptab.service";

pub fn generate(tab: &Tab, folder: &Path) -> Result<()> {
    let program = std::env::current_exe().context("cannot find the path of this program")?;
    if !(tab.entries.is_empty() && tab.bad_lines.is_empty()) {
        pull_in(folder, "sysinit.target.wants", TAB_SERVICE)?;
    }
    for entry in &tab.entries {
        let unit = service_name(entry.name.as_str());
        let file = folder.join(&unit);
        fs::write(&file, service(entry, &program))
            .with_context(|| format!("cannot write {}", file.display()))?;
        pull_in(
            folder,
            &format!("{}.device.requires", mapper_unit(entry)),
            &unit,
        )?;
        if !entry.noauto {
            pull_in(folder, &format!("{}.wants", boot_target(entry)), &unit)?;
        }
    }
    Ok(())
}

fn service(entry: &Entry, program: &Path) -> String {
    let (name, program) = (&entry.name, program.display());
    // Whatever mounts or unlocks a device comes after its blockdev@ target, and goes before it.
    let ours = format!("blockdev@{}.target", mapper_unit(entry));
    let mut after = vec![TAB_SERVICE.to_string()];
    after.extend(entry.devices().filter_map(|device| match device {
        DeviceName::Path(path) => Some(format!("blockdev@{}.target", path_unit(&path))),
        DeviceName::Filesystem(..) => None,
    }));
    // A store's file, or what the host notes of it, may lie on a root that starts read-only.
    if !entry.store.starts_with("/dev") {
        after.push("systemd-remount-fs.service".into());
    }
    let (mut before, mut wants) = (vec![ours.as_str(), "umount.target"], vec![ours.as_str()]);
    if entry.netdev {
        after.extend(["network-online.target", "remote-fs-pre.target"].map(String::from));
        wants.push("network-online.target");
    }
    if !entry.nofail {
        before.push(boot_target(entry));
    }
    let files = entry.devices().skip(if entry.is_loop { 0 } else { 1 });
    let mounts: String = files.filter_map(mounts_for).collect();
    let (after, before, wants) = (after.join(" "), before.join(" "), wants.join(" "));
    format!(
        "[Unit]
Description=vpsnap volume {name}
Documentation=man:vpsnaptab(5)
SourcePath={PATH}
DefaultDependencies=no
IgnoreOnIsolate=yes
After=systemd-udevd.service {after}
Before={before}
Wants={wants}
Conflicts=umount.target
{mounts}
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=\"{program}\" start {name}
ExecStop=\"{program}\" stop {name}
"
    )
}

/// A store outside `/dev` may be a file, whose filesystem must come first and go last.
fn mounts_for(store: DeviceName) -> Option<String> {
    let DeviceName::Path(path) = store else {
        return None;
    };
    let text = path.to_str().filter(|_| !path.starts_with("/dev"))?;
    let quoted = (text.replace('\\', "\\\\").replace('"', "\\\"")).replace('%', "%%");
    Some(format!("RequiresMountsFor=\"{quoted}\"\n"))
}

fn boot_target(entry: &Entry) -> &'static str {
    if entry.netdev {
        "remote-fs.target"
    } else {
        "sysinit.target"
    }
}

/// Adds `unit` to a `.wants` or `.requires` folder, where systemd reads only the link's name.
fn pull_in(folder: &Path, list: &str, unit: &str) -> Result<()> {
    let list = folder.join(list);
    fs::create_dir_all(&list)
        .and_then(|()| symlink(Path::new("..").join(unit), list.join(unit)))
        .with_context(|| format!("cannot add {unit} to {}", list.display()))
}

fn fits_unit_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || ":_.".contains(c)
}

/// Dashes stay, so that the unit is spelled as the volume is.
pub fn service_name(volume: &str) -> String {
    format!(
        "vpsnap@{}.service",
        escape(volume, |c| c == '-' || fits_unit_name(c))
    )
}

fn mapper_unit(entry: &Entry) -> String {
    path_unit(&mapper::path(entry.name.as_str()))
}

/// As `systemd-escape --path`.
fn path_unit(path: &Path) -> String {
    let parts = path
        .iter()
        .skip(1)
        .map(|part| escape(&part.to_string_lossy(), fits_unit_name));
    parts.collect::<Vec<_>>().join("-")
}
