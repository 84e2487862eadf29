// SPDX-License-Identifier: GPL-2.0

//! `vpsnap status`.

mod prometheus;

use anyhow::Result;
use log::info;
use serde::Serialize;
use vpsnap_engine::{engine::Error, protocol::Text};

use super::{name_the_troubled, output};
use crate::{
    block::path_of,
    live::{Survey, Volume},
    text::{
        count,
        size::{self, human},
        VolumeName,
    },
};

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
            _ => {
                let texts: Vec<_> = answers.iter().map(Report::text).collect();
                output::line(texts.join("\n\n"))?;
            }
        }
        name_the_troubled(&troubled)
    }
}

impl Report {
    fn new(volume: &Volume) -> Result<Self> {
        volume.tidy();
        let status = volume.status()?;
        let path = |number| path_of(number).display().to_string();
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
            remedy: volume.remedy(&status),
        })
    }

    /// A store is `ok` again once it has given up snapshots, which must not read as good news.
    fn state_with_losses(&self) -> String {
        match self.lost {
            0 => self.state.clone(),
            lost => {
                let all = count(self.snapshots, "snapshot");
                format!("{}, with {lost} of {all} lost", self.state)
            }
        }
    }

    fn text(&self) -> String {
        let data = share(self.data_used_bytes, self.data_bytes);
        let metadata = share(self.metadata_used_bytes, self.metadata_bytes);
        let mut rows = vec![
            ("Volume", self.volume.clone()),
            ("State", self.state_with_losses()),
            (
                "Origin",
                format!("{} on {}", human(self.size_bytes), self.origin_device),
            ),
            ("Snapshots", self.snapshots.to_string()),
            ("Data", format!("{data} on {}", self.data_device)),
            (
                "Metadata",
                format!("{metadata} on {}", self.metadata_device),
            ),
            ("Chunk size", human(self.chunk_bytes)),
            (
                "When full",
                format!(
                    "{}; writes wait up to {} s",
                    self.when_full, self.wait_seconds
                ),
            ),
            ("Low water", format!("{}% free", self.low_water_percent)),
            ("Cache", share(self.cache_used_bytes, self.cache_bytes)),
            ("Memory", human(self.memory_bytes)),
        ];
        if self.lost > 0 {
            rows.push(("Lost", count(self.lost, "snapshot")));
        }
        if self.sweeping {
            rows.push((
                "Sweep",
                "space is still coming back from a delete".to_owned(),
            ));
        }
        if let Some(revert) = self.revert {
            rows.push(("Revert", share(revert.done_bytes, revert.total_bytes)));
        }
        if self.skipped_writes > 0 {
            rows.push((
                "Skipped",
                count(self.skipped_writes, "failed metadata write"),
            ));
        }
        rows.extend(
            self.error
                .and_then(Error::from_code)
                .map(|error| ("Last error", error.to_string())),
        );
        rows.extend(self.remedy.clone().map(|remedy| ("Next step", remedy)));
        if self.awaits_loss_record {
            let outlook = "fail until the store works again, or until `vpsnap monitor` records \
                           that every snapshot is lost";
            rows.push(("Writes", outlook.to_owned()));
        }
        let lines = rows
            .iter()
            .map(|(label, value)| format!("{label:<12}{value}"));
        lines.collect::<Vec<_>>().join("\n")
    }
}

fn share(part: u64, whole: u64) -> String {
    let percent = u128::from(part) * 100 / u128::from(whole.max(1));
    format!("{} of {} ({percent}%)", human(part), human(whole))
}
