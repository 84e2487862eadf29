// SPDX-License-Identifier: GPL-2.0

//! `vpsnap check`, `vpsnap dump`, `vpsnap repair` and `vpsnap new-id`.

use std::path::PathBuf;

use anyhow::{anyhow, bail, ensure, Result};
use log::info;
use vpsnap_engine::protocol::Text;

use super::output::{self, Stream};
use crate::{
    block::{Access, Disk},
    live::{look, Look},
    store::{
        inspect::{self, Medium, RepairOptions, Report, Writable},
        Disks, StorePaths,
    },
};

const OVERTAKEN: &str = "the volume's writes overtook the pinned view, which is no sign of \
                         damage; try again when it is less busy, or closed";

#[derive(clap::Args)]
struct Subject {
    /// The store's device or image file, or the name of its volume
    store: PathBuf,
    /// The data device of a closed store, if it has a separate one
    #[arg(long, value_name = "DEV")]
    data: Option<PathBuf>,
    /// The origin, if the store is a file on it and is spelled origin:/PATH, or if a power cut has
    /// torn data that must be copied again
    #[arg(long, value_name = "DEV")]
    origin: Option<PathBuf>,
}

impl Subject {
    fn find(&self) -> Result<StorePaths> {
        StorePaths::find(&self.store, self.data.as_deref(), self.origin.as_deref())
    }

    fn open_origin(&self) -> Result<Option<Disk>> {
        let path = self.origin.as_deref();
        path.map(|path| Disk::open(path, Access::Read)).transpose()
    }
}

/// Verify a store's metadata, open or closed
///
/// It only reads. It names each fault and what a repair would lose, and then exits with 1.
#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    subject: Subject,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub fn run(self) -> Result<()> {
        let (store, paths) = (self.subject.store.display(), self.subject.find()?);
        let Look::Taken(report) = look(&paths, |store| store.check())? else {
            bail!("{store}: {OVERTAKEN}");
        };
        print(&report, self.json)?;
        ensure!(
            report.is_sound(),
            "{store} is damaged; with the volume closed, run `vpsnap repair {paths}`"
        );
        Ok(())
    }
}

/// Print a store's metadata as JSON, open or closed
#[derive(clap::Args)]
pub struct Dump {
    #[command(flatten)]
    subject: Subject,
    /// Has no effect: a dump is always JSON
    #[arg(long)]
    json: bool,
}

impl Dump {
    pub fn run(self) -> Result<()> {
        let (store, mut out) = (self.subject.store.display(), Stream::default());
        let paths = self.subject.find()?;
        let look = look(&paths, |store| store.dump(&mut out))?;
        out.finish()?;
        match look {
            Look::Taken(true) => Ok(()),
            Look::Taken(false) => {
                bail!(
                    "{store} is damaged, so the dump may lack records; run `vpsnap check {paths}`"
                )
            }
            Look::Overtaken => bail!("{store}: the dump is not whole: {OVERTAKEN}"),
        }
    }
}

/// Rebuild a closed store's metadata from what survives
///
/// Whatever is in doubt is given up: reading such a range fails, and such a snapshot is marked
/// lost. The origin is never written. It can be interrupted and run again.
#[derive(clap::Args)]
pub struct Repair {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    flags: RepairFlags,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::Args)]
pub struct RepairFlags {
    /// Only tell what would be lost
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Repair a store that another host has marked open; that host must be down
    #[arg(long)]
    take_over: bool,
    /// Label the data device although nothing on it shows that it is the right one
    #[arg(long, requires = "data")]
    relabel: bool,
    /// Go on although a revert cannot be finished, which leaves the origin partly reverted
    #[arg(long)]
    abandon_revert: bool,
}

impl From<RepairFlags> for RepairOptions {
    fn from(flags: RepairFlags) -> Self {
        Self {
            dry_run: flags.dry_run,
            take_over: flags.take_over,
            relabel: flags.relabel,
            abandon_revert: flags.abandon_revert,
        }
    }
}

impl Repair {
    pub fn run(self) -> Result<()> {
        let (access, verb) = match self.flags.dry_run {
            true => (Access::ReadExclusive, "repair --dry-run"),
            false => (Access::WriteExclusive, "repair"),
        };
        let origin = self.subject.open_origin()?;
        let report = find_closed(&self.subject, verb)?.with_closed(access, |disks| {
            inspect::repair_with(
                &disks.metadata,
                data_of(disks),
                origin.as_ref().map(|it| it as &dyn Medium),
                self.flags.into(),
                |report| print(report, self.json),
            )
        })?;
        match (report.is_sound() || self.json, self.flags.dry_run) {
            (true, _) => Ok(()),
            (false, true) => output::line("dry run: nothing was written"),
            (false, false) => output::line("repaired"),
        }
    }
}

/// Give a closed copy of a store an id of its own, so that it opens beside the original
///
/// Every snapshot is kept. The origin is never written. It can be interrupted and
/// run again. If the store has a data device, name the copy's, never the original's.
#[derive(clap::Args)]
pub struct NewId {
    #[command(flatten)]
    subject: Subject,
    /// Accept a store that is marked open; if it is in use anywhere, this destroys it
    #[arg(long)]
    take_over: bool,
}

impl NewId {
    pub fn run(self) -> Result<()> {
        let paths = find_closed(&self.subject, "new-id")?;
        let origin = self.subject.open_origin()?;
        let origin = origin.as_ref().map(|it| it as &dyn Medium);
        let id = paths.with_closed(Access::WriteExclusive, |disks| {
            inspect::new_id_with(&disks.metadata, data_of(disks), origin, self.take_over)
        })
        .map_err(|error| match error.is::<inspect::NeedsRepair>() {
            true => anyhow!(
                "{error:#}; `vpsnap check {paths}` tells how, and `vpsnap repair {paths}` must come first"
            ),
            false => error,
        })?;
        info!("{} now has the id {}", paths.store.display(), Text(id));
        Ok(())
    }
}

/// The advice gives the devices, since a volume that vpsnaptab does not list has its name only
/// while it is open.
fn find_closed(subject: &Subject, verb: &str) -> Result<StorePaths> {
    let paths = subject.find()?;
    // Without root this cannot be asked, and claiming the disks tells.
    if let Ok(Some(volume)) = paths.volume() {
        let paths = volume.store_paths();
        bail!(
            "{} is in use by the open volume {volume}; run `vpsnap close {volume}`, then \
             `vpsnap {verb} {paths}`",
            paths.store.display()
        );
    }
    Ok(paths)
}

fn data_of(disks: &Disks) -> Option<&dyn Writable> {
    disks.data.as_ref().map(|data| data as &dyn Writable)
}

fn print(report: &Report, json: bool) -> Result<()> {
    match json {
        true => output::json(report),
        false => output::line(report),
    }
}
