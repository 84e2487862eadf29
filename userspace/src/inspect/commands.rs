// SPDX-License-Identifier: GPL-2.0

//! `vpsnap check`, `vpsnap dump` and `vpsnap repair`.

use anyhow::{bail, ensure, Result};

use super::{
    subject::{Look, Subject},
    Report, Writable,
};
use crate::{
    disk::Access,
    output::{self, Stream},
};

const OVERTAKEN: &str = "the volume's writes overtook the pinned view, which is no sign of \
                         damage; try again when it is less busy, or closed";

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
        let store = self.subject.store.display();
        let Look::Taken(report) = self.subject.look(|store| store.check())? else {
            bail!("{store}: {OVERTAKEN}");
        };
        print(&report, self.json)?;
        ensure!(
            report.is_sound(),
            "{store} is damaged; with the volume closed, run `vpsnap repair {store}`"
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
        let look = self.subject.look(|store| store.dump(&mut out))?;
        out.finish()?;
        match look {
            Look::Taken(true) => Ok(()),
            Look::Taken(false) => {
                bail!(
                    "{store} is damaged, so the dump may lack records; run `vpsnap check {store}`"
                )
            }
            Look::Overtaken => bail!("{store}: the dump is not whole: {OVERTAKEN}"),
        }
    }
}

/// Rebuild a closed store's metadata from what survives
///
/// Whatever is in doubt is given up: reading such a range fails, and such a snapshot is marked
/// lost. Neither the origin nor any data is written. It can be interrupted and run again.
#[derive(clap::Args)]
pub struct Repair {
    #[command(flatten)]
    subject: Subject,
    #[command(flatten)]
    options: super::RepairOptions,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Repair {
    pub fn run(self) -> Result<()> {
        let access = match self.options.dry_run {
            true => Access::ReadExclusive,
            false => Access::WriteExclusive,
        };
        let report = self.subject.with_closed(access, |disks| {
            let data = disks.data.as_ref().map(|data| data as &dyn Writable);
            super::repair(&disks.metadata, data, self.options, |report| {
                print(report, self.json)
            })
        })?;
        match (report.is_sound() || self.json, self.options.dry_run) {
            (true, _) => Ok(()),
            (false, true) => output::line("dry run: nothing was written"),
            (false, false) => output::line("repaired"),
        }
    }
}

fn print(report: &Report, json: bool) -> Result<()> {
    match json {
        true => output::json(report),
        false => output::line(report),
    }
}
