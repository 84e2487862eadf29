// SPDX-License-Identifier: GPL-2.0

//! `vpsnap delete` and `vpsnap prune`.

use std::collections::BTreeMap;

use anyhow::{ensure, Context, Result};
use jiff::Timestamp;
use log::warn;
use serde::Serialize;
use serde_json::json;
use vpsnap_engine::engine::versions::HoldRule;

use super::{
    keep::Keep,
    output::{self, Table},
};
use crate::{
    files::automount,
    live::{self, wait, Plan, PruneRequest, Rules, Verdict, Volume},
    text::{count, size, timestamp, SnapshotAddress, SnapshotName, VolumeName},
};

#[derive(clap::Args)]
pub struct Delete {
    /// The snapshots to delete
    #[arg(value_name = "VOL@SNAP", required = true)]
    addresses: Vec<SnapshotAddress>,
    /// Delete nothing; tell what deleting these together frees
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Return only when the space is back
    #[arg(long)]
    wait: bool,
    /// Print the answer of --dry-run as JSON
    #[arg(long, requires = "dry_run")]
    json: bool,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let mut names = BTreeMap::<_, Vec<_>>::new();
        for SnapshotAddress { volume, snapshot } in &self.addresses {
            names.entry(volume).or_default().push(*snapshot);
        }
        let open = |(volume, names)| Ok((Volume::open(volume)?, names));
        let volumes = names.into_iter().map(open).collect::<Result<Vec<_>>>()?;
        if self.dry_run {
            return self.predict(&volumes);
        }
        (volumes.iter()).for_each(|(volume, _)| automount::release(&volume.name));
        let mut deleted = Vec::new();
        let outcome = live::delete(&volumes, |address, snapshot| {
            if snapshot.hold == HoldRule::Yes {
                warn!("deleted {address}, although it had hold=yes");
            }
            deleted.push(address.to_string());
        });
        if outcome.is_err() && !deleted.is_empty() {
            warn!("deleted only {}", deleted.join(", "));
        }
        outcome?;
        let mut awaited = volumes.iter().filter(|_| self.wait);
        awaited.try_for_each(|(volume, _)| wait::for_sweep(volume))
    }

    fn predict(&self, volumes: &[(Volume, Vec<SnapshotName>)]) -> Result<()> {
        let (mut doomed, mut freed) = (0, 0);
        for (volume, names) in volumes {
            let lines = live::resolve(volume, names)?;
            let snapshots = lines.values().map(|line| &line.snapshot);
            for held in snapshots.filter(|it| it.hold == HoldRule::Yes) {
                let address = volume.address(held);
                warn!("{address} has hold=yes, which will not stop `delete`");
            }
            let tags: Vec<_> = lines.into_keys().collect();
            doomed += tags.len() as u64;
            freed += size::bytes(volume.predict(&tags)?);
        }
        if self.json {
            return output::json(&json!({ "freed_bytes": freed }));
        }
        let (doomed, freed) = (count(doomed, "snapshot"), size::human(freed));
        output::line(format_args!("Deleting {doomed} would free {freed}."))
    }
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("rules").required(true).multiple(true)
    .args(["last", "hourly", "daily", "weekly", "monthly", "yearly", "within", "until_free"]))]
pub struct Prune {
    /// The volume to prune
    #[arg(value_name = "VOL")]
    volume: VolumeName,
    #[command(flatten)]
    keep: Keep,
    /// Delete only until this much of the store is free, such as 30%
    ///
    /// The oldest go first. What a rule keeps still stays, and without a rule the last snapshot
    /// does. If that leaves too little free, the exit status is 1.
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    until_free: Option<u8>,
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

fn parse_percent(text: &str) -> Result<u8> {
    let number = text.strip_suffix('%').and_then(|it| it.parse().ok());
    (number.filter(|it| (1..100).contains(it))).context("give a percentage from 1% to 99%")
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
        let request = PruneRequest {
            rules: self.keep.rules()?.unwrap_or(Rules {
                counts: [1, 0, 0, 0, 0, 0],
                within: None,
            }),
            prefix: &self.prefix,
            until_free: self.until_free,
            only_received: false,
            expected: &[],
        };
        let volume = Volume::open(&self.volume)?;
        automount::release(&volume.name);
        if self.dry_run {
            let plan = live::plan_prune(&volume, &request)?;
            self.print(&plan.verdicts)?;
            return self.require_enough(&plan);
        }
        let pruned = live::prune(&volume, &request)?;
        let printed = self.print(&pruned.plan.verdicts);
        pruned.outcome.and(printed)?;
        if self.wait || request.until_free.is_some() {
            wait::for_sweep(&volume)?;
        }
        self.require_enough(&pruned.plan)
    }

    fn require_enough(&self, plan: &Plan) -> Result<()> {
        let (volume, percent) = (&self.volume, self.until_free.unwrap_or_default());
        ensure!(
            plan.lacking == 0,
            "{volume}: the snapshots that stay hold {} too much for {percent}% to be free; keep \
             fewer, or enlarge the store and run `vpsnap grow {volume}`",
            size::human_sectors(plan.lacking)
        );
        Ok(())
    }

    fn print(&self, verdicts: &[Verdict]) -> Result<()> {
        let items = verdicts.iter().map(|Verdict { line, reasons }| Item {
            name: SnapshotName::of(&line.snapshot).to_string(),
            created: timestamp(line.snapshot.created),
            keep: !reasons.is_empty(),
            reasons,
        });
        if self.json {
            return output::json(&items.collect::<Vec<_>>());
        }
        let mut table = Table::new(["NAME", "CREATED", "ACTION", "WHY"]);
        for item in items {
            let action = match (item.keep, self.dry_run) {
                (true, _) => "keep",
                (_, true) => "would delete",
                _ => "deleted",
            };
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
