// SPDX-License-Identifier: GPL-2.0

//! `vpsnap delete`.

use std::collections::BTreeMap;

use anyhow::{bail, Result};
use serde_json::json;
use vpsnap_engine::{
    engine::{
        versions::{HoldRule, Snapshot},
        Command, Tag,
    },
    protocol::ListingLine,
};

use super::wait;
use crate::{
    address::{SnapshotAddress, SnapshotName},
    lock::Lock,
    output, size,
    volume::Volume,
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
        for address in &self.addresses {
            names
                .entry(&address.volume)
                .or_default()
                .push(address.snapshot);
        }
        let open = |(volume, names)| Ok((Volume::open(volume)?, names));
        let volumes = names.into_iter().map(open).collect::<Result<Vec<_>>>()?;
        if self.dry_run {
            return self.predict(&volumes);
        }
        volumes.iter().for_each(|(volume, _)| volume.tidy());
        let mut deleted = Vec::new();
        let outcome = delete(&volumes, |address, snapshot| {
            if snapshot.hold == HoldRule::Yes {
                output::note(format_args!("deleted {address}, although it had hold=yes"));
            }
            deleted.push(address.to_string());
        });
        if outcome.is_err() && !deleted.is_empty() {
            output::note(format_args!("deleted only {}", deleted.join(", ")));
        }
        outcome?;
        if self.wait {
            volumes
                .iter()
                .try_for_each(|(volume, _)| wait::for_sweep(volume))?;
        }
        Ok(())
    }

    fn predict(&self, volumes: &[(Volume, Vec<SnapshotName>)]) -> Result<()> {
        let (mut snapshots, mut freed) = (0, 0);
        for (volume, names) in volumes {
            let lines = resolve(volume, names)?;
            for line in lines
                .values()
                .filter(|it| it.snapshot.hold == HoldRule::Yes)
            {
                let address = volume.address(&line.snapshot);
                output::note(format_args!(
                    "{address} has hold=yes, which will not stop `delete`"
                ));
            }
            let tags: Vec<_> = lines.into_keys().collect();
            snapshots += tags.len() as u64;
            freed += size::bytes(volume.predict(&tags)?);
        }
        if self.json {
            return output::json(&json!({ "freed_bytes": freed }));
        }
        let snapshots = output::count(snapshots, "snapshot");
        output::line(format_args!(
            "Deleting {snapshots} would free {}.",
            size::human(freed)
        ))
    }
}

/// Keeps other commands from deleting, so that a tag that was looked up cannot pass to another
/// snapshot. Its holders wait for nothing but their deletes.
pub(super) fn lock_deletion(volume: &Volume) -> Lock {
    Lock::wait(&format!("delete-{}", volume.name.as_str()))
}

/// Tells `on_deleted` of each snapshot once it is gone.
fn delete(
    volumes: &[(Volume, Vec<SnapshotName>)],
    mut on_deleted: impl FnMut(SnapshotAddress, &Snapshot),
) -> Result<()> {
    let _locks: Vec<_> = volumes
        .iter()
        .map(|(volume, _)| lock_deletion(volume))
        .collect();
    let mut doomed = Vec::new();
    for (volume, names) in volumes {
        for line in resolve(volume, names)?.into_values() {
            require_inactive(volume, &line)?;
            doomed.push((volume, line.snapshot));
        }
    }
    for (volume, snapshot) in &doomed {
        volume.change(volume.address(snapshot), Command::Delete(snapshot.tag))?;
        on_deleted(volume.address(snapshot), snapshot);
    }
    Ok(())
}

/// The named snapshots, each once.
fn resolve(volume: &Volume, names: &[SnapshotName]) -> Result<BTreeMap<Tag, ListingLine>> {
    // A tag cannot be looked up singly, so one listing serves them all.
    let has_tags = names
        .iter()
        .any(|name| matches!(name, SnapshotName::Tag(_)));
    let listed = if has_tags { volume.list()? } else { Vec::new() };
    let find = |&name: &SnapshotName| {
        let known = listed.iter().find(|line| name.matches(&line.snapshot));
        let line = known.copied().map_or_else(|| volume.find(name), Ok)?;
        Ok((line.snapshot.tag, line))
    };
    names.iter().map(find).collect()
}

fn require_inactive(volume: &Volume, line: &ListingLine) -> Result<()> {
    if !line.active {
        return Ok(());
    }
    let address = volume.address(&line.snapshot);
    volume.tidy();
    if volume.find(address.snapshot)?.active {
        bail!("{address} is active; run `vpsnap deactivate {address}` first");
    }
    Ok(())
}
