// SPDX-License-Identifier: GPL-2.0

//! `vpsnap prune`.

mod retention;

use anyhow::{bail, Result};
use jiff::{Timestamp, Zoned};
use serde::Serialize;
use vpsnap_engine::engine::{versions::Kind, Command, Error};

use super::{delete::lock_deletion, wait};
use crate::{
    address::{SnapshotName, VolumeName},
    cli::Usage,
    output::{self, Table},
    volume::{engine_error, Volume},
};
use retention::{protections, Rules, Verdict};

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
        volume.tidy();
        let lock = (!self.dry_run).then(|| lock_deletion(&volume));
        let mut lines = volume.list()?;
        lines.retain(|line| {
            let name = SnapshotName::of(&line.snapshot).to_string();
            line.snapshot.kind == Kind::Snapshot && name.starts_with(&self.prefix)
        });
        let mut verdicts = self.rules.judge(lines, &Zoned::now());
        if !self.dry_run {
            let mut doomed = verdicts
                .iter_mut()
                .filter(|verdict| verdict.reasons.is_empty());
            doomed.try_for_each(|verdict| delete_unless_wanted(&volume, verdict))?;
        }
        drop(lock);
        self.print(&verdicts)?;
        if self.wait && !self.dry_run {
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

/// A long prune gives others time to hold, rename or activate a snapshot, so it looks again.
fn delete_unless_wanted(volume: &Volume, verdict: &mut Verdict) -> Result<()> {
    let snapshot = &verdict.line.snapshot;
    match volume.look_up(SnapshotName::of(snapshot))? {
        Some(now) if now.snapshot.serial == snapshot.serial => {
            verdict.reasons.extend(protections(&now))
        }
        _ => verdict.reasons.push("changed meanwhile"),
    }
    if verdict.reasons.is_empty() {
        match volume.change(volume.address(snapshot), Command::Delete(snapshot.tag)) {
            Err(error) if engine_error(&error) == Some(Error::Active) => {
                verdict.reasons.push("active")
            }
            outcome => outcome?,
        }
    }
    Ok(())
}
