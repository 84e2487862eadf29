// SPDX-License-Identifier: GPL-2.0

//! `vpsnap mount`, `umount`, `history`, `restore` and `changes`.

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use anyhow::{bail, ensure, Result};
use itertools::Itertools;
use jiff::Timestamp;
use log::{info, warn};
use serde::Serialize;

use super::{
    names,
    output::{self, Table},
};
use crate::{
    files::{self, Change, Restored, Version},
    text::{count, printable, size, Address, SnapshotAddress, SnapshotName, Usage},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Mount a snapshot of ext4, XFS, btrfs or FAT
    ///
    /// The mount is read-only, nosuid and nodev, and never changes the snapshot. Its device goes when
    /// it is unmounted.
    Mount {
        /// The snapshot to mount
        #[arg(value_name = "VOL@SNAP")]
        address: SnapshotAddress,
        /// Where; it is made if need be
        #[arg(value_name = "DIR")]
        folder: PathBuf,
        /// Allow writes, which change this snapshot alone
        #[arg(short, long)]
        writable: bool,
    },
    /// Unmount a snapshot from one folder, or from all
    Umount {
        /// The folder, or the snapshot
        #[arg(value_name = "DIR|VOL@SNAP")]
        what: PathBuf,
    },
    /// List the versions that snapshots hold of a file or folder
    History {
        /// The file or folder, which need not exist now
        path: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Bring back a file or folder from a snapshot
    ///
    /// Owner, mode, times, ACLs, extended attributes, holes and links are kept. A folder is merged
    /// into what is there, so files that were made later stay.
    Restore(Restore),
    /// List the files that were added, removed, modified and renamed
    Changes(Changes),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Mount {
                address,
                folder,
                writable,
            } => files::mount(&address, &folder, writable),
            Self::Umount { what } => match what.to_str() {
                Some(text) if text.contains('@') && !what.is_dir() => {
                    files::unmount_snapshot(&names::resolve(text)?.parse()?)
                }
                _ => files::unmount_folder(&what),
            },
            Self::History { path, json } => history(&path, json),
            Self::Restore(command) => command.run(),
            Self::Changes(command) => command.run(),
        }
    }
}

#[derive(Serialize)]
struct VersionItem {
    snapshots: Vec<String>,
    size_bytes: u64,
    modified: Timestamp,
    partial: bool,
}

fn history(path: &Path, json: bool) -> Result<()> {
    let (versions, failures) = files::history(path)?;
    let item = |it: &Version| VersionItem {
        snapshots: it
            .snapshots
            .iter()
            .map(|it| SnapshotName::of(it).to_string())
            .collect(),
        size_bytes: it.size_bytes,
        modified: it.modified,
        partial: it.is_partial(),
    };
    let items = versions.iter().map(item).collect_vec();
    if json {
        output::json(&items)?;
    } else if items.is_empty() {
        warn!("no snapshot has {}", printable(path));
    } else {
        let mut table = Table::new(["MODIFIED", ">SIZE", "SNAPSHOTS"]);
        for item in items {
            let names = match &item.snapshots[..] {
                [first, between @ .., last] if between.len() > 1 => {
                    format!("{first}, {last} and {} between", between.len())
                }
                all => all.join(", "),
            };
            table.row([
                output::local_time(item.modified),
                size::human(item.size_bytes),
                names + if item.partial { " (partial)" } else { "" },
            ]);
        }
        table.print()?;
    }
    failures.iter().for_each(|error| warn!("{error:#}"));
    let unread = count(failures.len() as u64, "snapshot");
    ensure!(failures.is_empty(), "the report leaves out {unread}");
    Ok(())
}

#[derive(clap::Args)]
pub struct Restore {
    /// The file or folder, which need not exist now
    path: PathBuf,
    /// The snapshot to take it from; by default the newest in which it differs from what is there
    #[arg(long, value_name = "SNAP")]
    from: Option<SnapshotName>,
    /// Put it there instead, or inside if that is a folder
    #[arg(long, value_name = "PATH")]
    to: Option<PathBuf>,
    /// Replace files that differ, whose present content is then lost
    #[arg(long)]
    force: bool,
    /// Only tell what would be written
    #[arg(short = 'n', long)]
    dry_run: bool,
}

impl Restore {
    fn run(self) -> Result<()> {
        let restore = files::Restore {
            path: &self.path,
            from: self.from,
            to: self.to.as_deref(),
            force: self.force,
            dry_run: self.dry_run,
        };
        let Restored { from, to, written } = restore.run()?;
        let (mut out, to) = (output::Stream::default(), printable(to));
        if written.is_empty() {
            writeln!(out, "{to} has all that {from} has")?;
        } else if self.dry_run {
            for (path, replaces) in written.iter().sorted() {
                let verb = if *replaces { "replace" } else { "restore" };
                writeln!(out, "would {verb} {} from {from}", printable(path))?;
            }
        } else {
            writeln!(out, "restored {to} from {from}")?;
        }
        out.finish()
    }
}

#[derive(clap::Args)]
pub struct Changes {
    /// The snapshot to compare with
    #[arg(value_name = "VOL@A")]
    old: SnapshotAddress,
    /// Another snapshot; by default the volume as it is now
    #[arg(value_name = "VOL@B")]
    second: Option<PathBuf>,
    /// Look only at this file or folder
    #[arg(value_name = "PATH")]
    third: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct ChangeItem {
    path: String,
    change: &'static str,
    from: Option<String>,
    /// JSON has only Unicode, so other names are also given exactly.
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    from_hex: Option<String>,
}

fn hex_unless_unicode(path: &Path) -> Option<String> {
    let bytes = path.as_os_str().as_bytes().iter();
    (path.to_str().is_none()).then(|| bytes.map(|byte| format!("{byte:02x}")).join(""))
}

fn describe(change: &Change) -> (&'static str, Option<&Path>) {
    match change {
        Change::Added => ("added", None),
        Change::Removed => ("removed", None),
        Change::Modified => ("modified", None),
        Change::Renamed { from } => ("renamed", Some(from)),
    }
}

impl Changes {
    /// A lone second argument is a path, unless it reads as a state of the same volume and no file
    /// has that name.
    fn new_state_and_path(&self) -> Result<(Address, Option<&Path>)> {
        let now = Address {
            volume: self.old.volume.clone(),
            snapshot: None,
        };
        let Some(second) = &self.second else {
            return Ok((now, None));
        };
        let text = second
            .to_str()
            .filter(|_| self.third.is_some() || second.symlink_metadata().is_err());
        let address = text.and_then(|it| names::resolve(it).ok()?.parse::<Address>().ok());
        let is_named = |it: &Address| match it.snapshot {
            // A deleted file may have an @ of its own, but a snapshot is named by its mount point.
            Some(_) => text
                .and_then(|it| it.rsplit_once('@'))
                .is_some_and(|it| !it.0.contains('/') || Path::new(it.0).exists()),
            None => text == Some(now.volume.as_str()),
        };
        match (address, &self.third) {
            (Some(address), Some(path)) => Ok((address, Some(path))),
            (None, Some(_)) => bail!(Usage(format!(
                "{} is not a snapshot; write VOL@SNAP",
                printable(second)
            ))),
            (Some(address), None) if is_named(&address) => Ok((address, None)),
            (_, None) => Ok((now, Some(second))),
        }
    }

    fn run(self) -> Result<()> {
        let old = Address {
            volume: self.old.volume.clone(),
            snapshot: Some(self.old.snapshot),
        };
        let (new, path) = self.new_state_and_path()?;
        let changes = files::changes(&old, &new, path)?;
        if self.json {
            let item = |(path, change): &(PathBuf, Change)| {
                let (change, from) = describe(change);
                ChangeItem {
                    path: path.to_string_lossy().into(),
                    change,
                    from: from.map(|it| it.to_string_lossy().into()),
                    path_hex: hex_unless_unicode(path),
                    from_hex: from.and_then(hex_unless_unicode),
                }
            };
            return output::json(&changes.iter().map(item).collect_vec());
        }
        if changes.is_empty() {
            info!("no file differs");
        }
        let mut out = output::Stream::default();
        for (path, change) in &changes {
            let (change, from) = describe(change);
            let from = from.map_or(String::new(), |it| format!("\tfrom {}", printable(it)));
            writeln!(out, "{change:<9}{}{from}", printable(path))?;
        }
        out.finish()
    }
}
