// SPDX-License-Identifier: GPL-2.0

//! `vpsnap prune`.

mod deletion;
mod retention;

use anyhow::{bail, Result};
use jiff::Timestamp;
use serde::Serialize;

use super::wait;
use crate::{
    address::{SnapshotName, VolumeName},
    cli::Usage,
    output::{self, Table},
    volume::Volume,
};
use retention::{Rules, Verdict};

#[derive(clap::Args)]
pub struct Prune {
    /// The volume to prune
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    #[command(flatten)]
    rules: Rules,
    /// Look only at snapshots whose names start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// Delete nothing; show what would go
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Return only when the space is back
    #[arg(long)]
    wait: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Item<'a> {
    name: String,
    created: Timestamp,
    keep: bool,
    reasons: &'a [&'static str],
}

impl Prune {
    pub fn run(self) -> Result<()> {
        if !self.rules.keep_any() {
            bail!(Usage(
                "these rules would keep nothing; give a count above 0".to_owned()
            ));
        }
        let volume = Volume::open(&self.volume)?;
        if self.dry_run {
            return self.print(&deletion::plan(&volume, &self.rules, &self.prefix)?);
        }
        let pruned = deletion::prune(&volume, &self.rules, &self.prefix)?;
        let printed = self.print(&pruned.verdicts);
        pruned.outcome.and(printed)?;
        if self.wait {
            wait::for_sweep(&volume)?;
        }
        Ok(())
    }

    fn print(&self, verdicts: &[Verdict]) -> Result<()> {
        let items = verdicts.iter().map(|Verdict { line, reasons }| Item {
            name: SnapshotName::of(&line.snapshot).to_string(),
            created: output::timestamp(line.snapshot.created),
            keep: !reasons.is_empty(),
            reasons,
        });
        if self.json {
            return output::json(&items.collect::<Vec<_>>());
        }
        let mut table = Table::new(["NAME", "CREATED", "ACTION", "WHY"]);
        let deleted = if self.dry_run {
            "would delete"
        } else {
            "deleted"
        };
        for item in items {
            let action = if item.keep { "keep" } else { deleted };
            table.row([
                item.name,
                output::local_time(item.created),
                action.to_owned(),
                item.reasons.join(", "),
            ]);
        }
        table.print()
    }
}
