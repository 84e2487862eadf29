// SPDX-License-Identifier: GPL-2.0

//! `vpsnap list`.

use anyhow::{ensure, Result};
use itertools::Itertools;
use log::info;
use serde::Serialize;
use vpsnap_engine::{engine::Error, protocol::Text};

use super::{
    name_the_troubled,
    output::{self, Table},
};
use crate::{
    live::{Counting, SnapshotInfo, Survey, Volume},
    text::{count, printable, printable_list, size, CommandLine, VolumeName},
};

#[derive(Clone, clap::Args)]
pub struct List {
    /// By default, every open volume
    #[arg(value_name = "VOL")]
    volume: Option<VolumeName>,
    /// Do not count exclusive space, which takes a pass over the metadata
    #[arg(short, long)]
    quick: bool,
    /// Wait for that pass in a large store too, instead of showing the latest count
    #[arg(long, conflicts_with = "quick")]
    exact: bool,
    /// In JSON, include snapshots that are still being received
    #[arg(short, long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl SnapshotInfo {
    /// Its exclusive space, for a table.
    pub(super) fn exclusive(&self) -> String {
        let mark = if self.exclusive_refreshing { "~" } else { "" };
        match self.exclusive_bytes {
            None if mark.is_empty() => "-".to_owned(),
            bytes => format!("{mark}{}", bytes.map(size::human).unwrap_or_default()),
        }
    }

    /// What sets it apart from a plain snapshot.
    pub(super) fn notes(&self) -> Vec<String> {
        let flags = [
            (self.incoming, "incoming"),
            (self.incomplete, "incomplete group"),
            (self.partial, "partial"),
            (self.active, "active"),
            (self.written, "written"),
            (self.held, "held"),
            (self.source_deleted, "source deleted"),
        ];
        let lost = self.lost_reason.iter().map(|it| format!("lost: {it}"));
        let flags = flags.into_iter().filter(|it| it.0).map(|it| it.1.into());
        let priority = (self.priority != 0).then(|| format!("priority {}", self.priority));
        let mounted = mounted_on(&self.mount_points);
        let sending = self
            .sending_to
            .iter()
            .map(|it| format!("being sent to {it}"));
        let holds = self.holds.iter().cloned().chain(sending);
        lost.chain(flags)
            .chain(holds)
            .chain(priority)
            .chain(mounted)
            .collect()
    }
}

fn mounted_on(places: &[String]) -> Option<String> {
    (!places.is_empty()).then(|| format!("mounted on {}", printable_list(places)))
}

#[derive(Serialize)]
struct VolumeItem {
    volume: String,
    state: String,
    size_bytes: u64,
    data_bytes: u64,
    data_used_bytes: u64,
    mount_points: Vec<String>,
    snapshots: Vec<SnapshotInfo>,
}

impl List {
    /// A script must not take a half-received snapshot for a backup.
    fn items(&self, volume: &Volume) -> Result<Vec<SnapshotInfo>> {
        let counting = if self.exact {
            Counting::Exact
        } else {
            Counting::Recent
        };
        let mut items = SnapshotInfo::all(volume, (!self.quick).then_some(counting))?;
        items.retain(|item| !item.incoming || self.all || !self.json);
        Ok(items)
    }

    pub fn run(self) -> Result<()> {
        if let Some(name) = &self.volume {
            let items = self.items(&Volume::open(name)?)?;
            return if self.json {
                output::json(&items)
            } else {
                print(name.as_str(), &items)
            };
        }
        let json = self.json;
        let survey = Survey::of_all(move |volume| self.volume_item(volume))?;
        if json {
            output::json(&survey.answers)?;
        } else if survey.answers.is_empty() && survey.troubled.is_empty() {
            info!("no volume is open");
        } else {
            print_volumes(&survey.answers)?;
        }
        name_the_troubled(&survey.troubled)
    }

    fn volume_item(&self, volume: &Volume) -> Result<VolumeItem> {
        let (snapshots, status) = (self.items(volume)?, volume.status()?);
        // The module gives up on a silent store about as soon as the survey does.
        let is_uncounted = !self.quick && snapshots.iter().any(|it| it.exclusive_bytes.is_none());
        ensure!(
            !is_uncounted || status.error != Some(Error::StoreSilent),
            "{volume}: its store has not answered; `vpsnap list {volume} --quick` needs no disk"
        );
        Ok(VolumeItem {
            volume: volume.to_string(),
            state: Text(status.state).to_string(),
            size_bytes: size::bytes(status.origin_sectors),
            data_bytes: size::bytes(status.data_sectors),
            data_used_bytes: size::bytes(status.data_used_sectors),
            mount_points: volume.mount_points(),
            snapshots,
        })
    }
}

fn print_volumes(volumes: &[VolumeItem]) -> Result<()> {
    for (index, volume) in volumes.iter().enumerate() {
        let snapshots = &volume.snapshots;
        let lost = match snapshots.iter().flat_map(|it| &it.lost_reason).count() {
            0 => String::new(),
            lost => format!(" ({lost} lost)"),
        };
        output::line(format_args!(
            "{}{}: {}, {}, {}{lost}, {} of {} of the store used{}",
            if index > 0 { "\n" } else { "" },
            volume.volume,
            volume.state,
            size::human(volume.size_bytes),
            count(snapshots.len() as u64, "snapshot"),
            size::human(volume.data_used_bytes),
            size::human(volume.data_bytes),
            mounted_on(&volume.mount_points).map_or(String::new(), |it| format!(", {it}")),
        ))?;
        if !snapshots.is_empty() {
            print(&volume.volume, snapshots)?;
        }
    }
    Ok(())
}

/// The source is a note: as a column, one long name would push every row past 80 characters.
fn print(volume: &str, items: &[SnapshotInfo]) -> Result<()> {
    let mut table = Table::new(["NAME", "CREATED", ">EXCLUSIVE", "NOTES"]);
    for item in items {
        let mut notes = item.notes();
        notes.extend(item.source.iter().map(|source| format!("from {source}")));
        notes.extend(
            item.note
                .iter()
                .map(|note| format!("\"{}\"", printable(note))),
        );
        table.row([
            item.name.clone(),
            output::local_time(item.created),
            item.exclusive(),
            notes.join(", "),
        ]);
    }
    table.print()?;
    if items.iter().any(|item| item.exclusive_refreshing) {
        info!("figures with ~ are being refreshed; add --exact to wait for them");
    }
    let holds = items
        .iter()
        .flat_map(|it| it.holds.iter().chain(&it.sending_to));
    // A reason ends in the other volume's label.
    for peer in holds.filter_map(|it| it.rsplit(' ').next()).unique() {
        let release = CommandLine::new("vpsnap release").word(volume).word(peer);
        output::line(format_args!(
            "If {peer} is gone for good, drop its hold with {release}."
        ))?;
    }
    Ok(())
}
