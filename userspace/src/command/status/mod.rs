// SPDX-License-Identifier: GPL-2.0

//! `vpsnap status`.

mod health;
mod prometheus;

use std::path::PathBuf;

use anyhow::Result;
use itertools::Itertools;
use log::info;
use serde::Serialize;
use vpsnap_engine::{engine::Error, protocol::Text};

use super::{name_the_troubled, output};
use crate::{
    block::path_of,
    host::{path_shown, Scope},
    live::{CopyInfo, Survey, Volume},
    text::{
        count, printable_list,
        size::{self, human},
        VolumeName,
    },
};
use health::Health;

#[derive(clap::Args)]
pub struct Status {
    /// By default, every open volume
    #[arg(value_name = "VOL")]
    volume: Option<VolumeName>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print metrics for the text file collector of Prometheus's node exporter
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
}

/// The fields are the JSON keys.
#[derive(Serialize)]
struct Report {
    volume: String,
    state: String,
    error: Option<&'static str>,
    snapshots: u64,
    lost: u64,
    size_bytes: u64,
    chunk_bytes: u64,
    data_bytes: u64,
    data_used_bytes: u64,
    metadata_bytes: u64,
    metadata_used_bytes: u64,
    when_full: String,
    low_water_percent: u8,
    wait_seconds: u16,
    skip_free: bool,
    exclude: Vec<String>,
    only: Vec<String>,
    sweeping: bool,
    revert: Option<Revert>,
    cache_bytes: u64,
    cache_used_bytes: u64,
    memory_bytes: u64,
    cache_hits: u64,
    cache_misses: u64,
    skipped_writes: u64,
    origin_device: String,
    metadata_device: String,
    data_device: String,
    awaits_loss_record: bool,
    mount_points: Vec<String>,
    replicas: Vec<CopyInfo>,
    #[serde(flatten)]
    health: Health,
    #[serde(skip)]
    remedy: Option<String>,
}

#[derive(Clone, Copy, Serialize)]
struct Revert {
    done_bytes: u64,
    total_bytes: u64,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let Survey { answers, troubled } = match &self.volume {
            Some(name) => Survey {
                answers: vec![Report::new(&Volume::open(name)?)?],
                troubled: Vec::new(),
            },
            None => Survey::of_all(Report::new)?,
        };
        match &answers[..] {
            [report] if self.json && self.volume.is_some() => output::json(report)?,
            _ if self.json => output::json(&answers)?,
            _ if self.prometheus => {
                prometheus::print(&answers, troubled.iter().map(|(name, _)| name.as_str()))?;
            }
            [] if troubled.is_empty() => info!("no volume is open"),
            [] => {}
            _ => output::line(answers.iter().map(Report::text).join("\n\n"))?,
        }
        name_the_troubled(&troubled)
    }
}

impl Report {
    fn new(volume: &Volume) -> Result<Self> {
        volume.tidy();
        let status = volume.status()?;
        let path = |number| path_of(number).display().to_string();
        // A snapshot passes over damaged settings too, and names them.
        let scope = Scope::standing(volume).unwrap_or_default();
        let shown = |inner: &PathBuf| path_shown(volume, inner).display().to_string();
        Ok(Self {
            volume: volume.to_string(),
            state: Text(status.state).to_string(),
            error: status.error.map(Error::code),
            snapshots: status.snapshots.into(),
            lost: status.lost.into(),
            size_bytes: size::bytes(status.origin_sectors),
            chunk_bytes: status.chunk_size.bytes(),
            data_bytes: size::bytes(status.data_sectors),
            data_used_bytes: size::bytes(status.data_used_sectors),
            metadata_bytes: size::bytes(status.metadata_sectors),
            metadata_used_bytes: size::bytes(status.metadata_used_sectors),
            when_full: Text(status.settings.when_full).to_string(),
            low_water_percent: status.settings.low_water_percent,
            wait_seconds: status.settings.wait_seconds,
            skip_free: scope.skip_free,
            exclude: scope.exclude.iter().map(shown).collect(),
            only: scope.only.iter().map(shown).collect(),
            sweeping: status.sweeping,
            revert: status.revert.map(|(done, total)| Revert {
                done_bytes: size::bytes(done),
                total_bytes: size::bytes(total),
            }),
            cache_bytes: size::bytes(status.cache_sectors),
            cache_used_bytes: size::bytes(status.cache_used_sectors),
            memory_bytes: size::bytes(status.memory_sectors),
            cache_hits: status.hits,
            cache_misses: status.misses,
            skipped_writes: status.skipped,
            origin_device: path(volume.table.origin),
            metadata_device: path(volume.table.metadata),
            data_device: path(volume.table.data),
            awaits_loss_record: volume.loss_to_record()?.is_some(),
            mount_points: volume.mount_points(),
            // A store that has not started cannot list them, and its status matters most.
            replicas: volume.copies().unwrap_or_default(),
            health: Health::new(volume, &status)?,
            remedy: volume.remedy(&status),
        })
    }

    /// The rows that have something to say.
    fn text(&self) -> String {
        let counted = |number, noun| (number > 0).then(|| count(number, noun));
        let on = |what: String, device: &str| Some(format!("{what} on {device}"));
        let data = share(self.data_used_bytes, self.data_bytes);
        let metadata = share(self.metadata_used_bytes, self.metadata_bytes);
        // A store is `ok` again once it has given up snapshots, which must not read as good news.
        let state = match (self.lost, count(self.snapshots, "snapshot")) {
            (0, _) => self.state.clone(),
            (lost, all) => format!("{}, with {lost} of {all} lost", self.state),
        };
        let (policy, wait) = (&self.when_full, self.wait_seconds);
        let when_full = format!("{policy}; writes wait up to {wait} s");
        let low_water = format!("{}% free", self.low_water_percent);
        let cache = share(self.cache_used_bytes, self.cache_bytes);
        let sweep = "space is still coming back from a delete";
        let revert = self.revert.map(|it| share(it.done_bytes, it.total_bytes));
        let skipped = counted(self.skipped_writes, "failed metadata write");
        let error = self.error.and_then(Error::from_code);
        let writes = "fail until the store works again, or until `vpsnap monitor` records that \
                      every snapshot is lost";
        let paths = |paths: &[String]| Some(printable_list(paths)).filter(|it| !it.is_empty());
        let rows = [
            ("Volume", Some(self.volume.clone())),
            ("State", Some(state)),
            ("Origin", on(human(self.size_bytes), &self.origin_device)),
            ("Mounted on", paths(&self.mount_points)),
            ("Snapshots", Some(self.snapshots.to_string())),
            ("Data", on(data, &self.data_device)),
            ("Metadata", on(metadata, &self.metadata_device)),
            ("Chunk size", Some(human(self.chunk_bytes))),
            ("When full", Some(when_full)),
            ("Low water", Some(low_water)),
            (
                "Free space",
                self.skip_free.then(|| "left out of snapshots".into()),
            ),
            ("Exclude", paths(&self.exclude)),
            ("Only", paths(&self.only)),
            ("Cache", Some(cache)),
            ("Memory", Some(human(self.memory_bytes))),
            ("Lost", counted(self.lost, "snapshot")),
            ("Sweep", self.sweeping.then(|| sweep.into())),
            ("Revert", revert),
            ("Skipped", skipped),
            ("Last error", error.map(|it| it.to_string())),
            ("Next step", self.remedy.clone()),
            ("Writes", self.awaits_loss_record.then(|| writes.into())),
        ];
        let line = |(label, value): (_, Option<_>)| Some(format!("{label:<12}{}", value?));
        let replicas = self
            .replicas
            .iter()
            .map(|it| ("Replica", Some(it.to_string())));
        let rows = rows.into_iter().chain(self.health.rows(&self.volume));
        rows.chain(replicas).filter_map(line).join("\n")
    }
}

fn share(part: u64, whole: u64) -> String {
    let percent = u128::from(part) * 100 / u128::from(whole.max(1));
    format!("{} of {} ({percent}%)", human(part), human(whole))
}
