// SPDX-License-Identifier: GPL-2.0

//! `vpsnap list`.

use std::collections::HashMap;

use anyhow::Result;
use jiff::Timestamp;
use serde::Serialize;
use vpsnap_engine::{
    engine::{versions::Kind, Id},
    protocol::{ListingLine, Text},
};

use super::name_the_troubled;
use crate::{
    address::{SnapshotName, VolumeName},
    output::{self, Table},
    size,
    volume::{is_visible, Survey, Volume},
};

#[derive(Clone, clap::Args)]
pub struct List {
    /// By default, every open volume
    #[arg(value_name = "VOL")]
    volume: Option<VolumeName>,
    /// Do not count exclusive space, which takes a pass over the metadata
    #[arg(short, long)]
    quick: bool,
    /// In JSON, include snapshots that are still being received
    #[arg(short, long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A snapshot as users see it. The fields are the JSON keys.
#[derive(Serialize)]
pub(super) struct Item {
    pub name: String,
    tag: u32,
    pub source: Option<String>,
    source_deleted: bool,
    created: Timestamp,
    state: &'static str,
    lost_reason: Option<String>,
    active: bool,
    exclusive_bytes: Option<u64>,
    size_bytes: u64,
    written: bool,
    held: bool,
    hold: String,
    priority: i16,
    pub incoming: bool,
    group: Option<String>,
    incomplete: bool,
    made: String,
    id: String,
}

impl Item {
    /// The snapshots of a volume, oldest first. If their space cannot be counted, as in a damaged
    /// store, they are listed all the same.
    pub fn all(volume: &Volume, count_space: bool) -> Result<Vec<Self>> {
        volume.tidy();
        let counted = count_space
            .then(|| volume.list_with_space())
            .and_then(|outcome| {
                outcome
                    .map_err(|error| output::note(format_args!("space was not counted: {error:#}")))
                    .ok()
            });
        let has_space = counted.is_some();
        let mut lines = counted.map_or_else(|| volume.list(), Ok)?;
        lines.retain(|line| is_visible(&line.snapshot));
        let name = |line: &ListingLine| (line.snapshot.serial, SnapshotName::of(&line.snapshot));
        let names: HashMap<_, _> = lines.iter().map(name).collect();
        let item =
            |line: &ListingLine| Self::new(line, names.get(&line.snapshot.source), has_space);
        Ok(lines.iter().map(item).collect())
    }

    fn new(line: &ListingLine, source: Option<&SnapshotName>, has_space: bool) -> Self {
        let snapshot = &line.snapshot;
        let incoming = snapshot.kind == Kind::Incoming;
        let in_group = !incoming && snapshot.batch != Id::default();
        Self {
            name: SnapshotName::of(snapshot).to_string(),
            tag: snapshot.tag.0,
            source: source.map(ToString::to_string),
            source_deleted: snapshot.source != 0 && source.is_none(),
            created: output::timestamp(snapshot.created),
            state: snapshot.leaf.map_or("lost", |_| "ok"),
            lost_reason: snapshot.leaf.err().map(|reason| Text(reason).to_string()),
            active: line.active,
            exclusive_bytes: has_space.then(|| size::bytes(line.exclusive_sectors)),
            size_bytes: size::bytes(snapshot.sectors),
            written: snapshot.written,
            held: snapshot.is_held(),
            hold: Text(snapshot.hold).to_string(),
            priority: snapshot.priority,
            incoming,
            group: in_group.then(|| Text(snapshot.batch).to_string()),
            incomplete: snapshot.incomplete,
            made: Text(snapshot.made).to_string(),
            id: Text(snapshot.id).to_string(),
        }
    }

    /// Its exclusive space, for a table.
    pub fn exclusive(&self) -> String {
        self.exclusive_bytes.map_or("-".to_owned(), size::human)
    }

    /// What sets it apart from a plain snapshot.
    pub fn notes(&self) -> Vec<String> {
        let flags = [
            (self.incoming, "incoming"),
            (self.incomplete, "incomplete group"),
            (self.active, "active"),
            (self.written, "written"),
            (self.held, "held"),
            (self.source_deleted, "source deleted"),
        ];
        let lost = self
            .lost_reason
            .iter()
            .map(|reason| format!("lost: {reason}"));
        let flags = flags
            .into_iter()
            .filter(|flag| flag.0)
            .map(|flag| flag.1.to_owned());
        let priority = (self.priority != 0).then(|| format!("priority {}", self.priority));
        lost.chain(flags).chain(priority).collect()
    }
}

#[derive(Serialize)]
struct VolumeItem {
    volume: String,
    state: String,
    size_bytes: u64,
    data_bytes: u64,
    data_used_bytes: u64,
    snapshots: Vec<Item>,
}

impl List {
    /// A script must not take a half-received snapshot for a backup.
    fn items(&self, volume: &Volume) -> Result<Vec<Item>> {
        let mut items = Item::all(volume, !self.quick)?;
        items.retain(|item| !item.incoming || self.all || !self.json);
        Ok(items)
    }

    pub fn run(self) -> Result<()> {
        if let Some(name) = &self.volume {
            let items = self.items(&Volume::open(name)?)?;
            return if self.json {
                output::json(&items)
            } else {
                print(&items)
            };
        }
        let json = self.json;
        let survey = Survey::of_all(move |volume| self.volume_item(volume))?;
        if json {
            output::json(&survey.answers)?;
        } else if survey.answers.is_empty() && survey.troubled.is_empty() {
            output::hint("no volume is open");
        } else {
            print_volumes(&survey.answers)?;
        }
        name_the_troubled(&survey.troubled)
    }

    fn volume_item(&self, volume: &Volume) -> Result<VolumeItem> {
        let status = volume.status()?;
        Ok(VolumeItem {
            volume: volume.to_string(),
            state: Text(status.state).to_string(),
            size_bytes: size::bytes(status.origin_sectors),
            data_bytes: size::bytes(status.data_sectors),
            data_used_bytes: size::bytes(status.data_used_sectors),
            snapshots: self.items(volume)?,
        })
    }
}

fn print_volumes(volumes: &[VolumeItem]) -> Result<()> {
    for (index, volume) in volumes.iter().enumerate() {
        let snapshots = &volume.snapshots;
        let lost = match snapshots
            .iter()
            .filter(|item| item.lost_reason.is_some())
            .count()
        {
            0 => String::new(),
            lost => format!(" ({lost} lost)"),
        };
        output::line(format_args!(
            "{}{}: {}, {}, {}{lost}, {} of {} of the store used",
            if index > 0 { "\n" } else { "" },
            volume.volume,
            volume.state,
            size::human(volume.size_bytes),
            output::count(snapshots.len() as u64, "snapshot"),
            size::human(volume.data_used_bytes),
            size::human(volume.data_bytes),
        ))?;
        if !snapshots.is_empty() {
            print(snapshots)?;
        }
    }
    Ok(())
}

/// The source is a note: as a column, one long name would push every row past 80 characters.
fn print(items: &[Item]) -> Result<()> {
    let mut table = Table::new(["NAME", "CREATED", ">EXCLUSIVE", "NOTES"]);
    for item in items {
        let mut notes = item.notes();
        notes.extend(item.source.iter().map(|source| format!("from {source}")));
        table.row([
            item.name.clone(),
            output::local_time(item.created),
            item.exclusive(),
            notes.join(", "),
        ]);
    }
    table.print()
}
