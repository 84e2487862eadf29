// SPDX-License-Identifier: GPL-2.0

//! `vpsnap status`.

use anyhow::Result;
use serde::Serialize;
use vpsnap_engine::{engine::Error, protocol::Text};

use super::report_on;
use crate::{
    address::VolumeName,
    disk,
    output::{self, Stream},
    size::{self, human},
    volume::Volume,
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
}

#[derive(Clone, Copy, Serialize)]
struct Revert {
    done_bytes: u64,
    total_bytes: u64,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let reports = report_on(self.volume.as_ref(), Report::new)?;
        match &reports[..] {
            [report] if self.json && self.volume.is_some() => output::json(report),
            _ if self.json => output::json(&reports),
            _ if self.prometheus => print_metrics(&reports),
            [] => {
                output::hint("no volume is open");
                Ok(())
            }
            _ => output::line(
                reports
                    .iter()
                    .map(Report::text)
                    .collect::<Vec<_>>()
                    .join("\n\n"),
            ),
        }
    }
}

impl Report {
    fn new(volume: &Volume) -> Result<Self> {
        volume.tidy();
        let status = volume.status()?;
        let path = |number| disk::path_of(number).display().to_string();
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
        })
    }

    fn text(&self) -> String {
        let data = share(self.data_used_bytes, self.data_bytes);
        let metadata = share(self.metadata_used_bytes, self.metadata_bytes);
        let mut rows = vec![
            ("Volume", self.volume.clone()),
            ("State", self.state.clone()),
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
            rows.push(("Lost", output::count(self.lost, "snapshot")));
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
                output::count(self.skipped_writes, "failed metadata write"),
            ));
        }
        rows.extend(
            self.error
                .and_then(Error::from_code)
                .map(|error| ("Last error", error.to_string())),
        );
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

/// A metric's name after `vpsnap_`, its help, and its value. Those that end in `_total` count up.
type Metric = (&'static str, &'static str, fn(&Report) -> u64);

#[rustfmt::skip]
const METRICS: [Metric; 16] = [
    ("snapshots", "Snapshots in the store, lost ones too", |r| r.snapshots),
    ("lost_snapshots", "Snapshots that are lost", |r| r.lost),
    ("origin_bytes", "Size of the origin", |r| r.size_bytes),
    ("data_bytes", "Size of the data area", |r| r.data_bytes),
    ("data_used_bytes", "Use of the data area", |r| r.data_used_bytes),
    ("metadata_bytes", "Room for current metadata pages", |r| r.metadata_bytes),
    ("metadata_used_bytes", "Current metadata pages", |r| r.metadata_used_bytes),
    ("sweeping", "1 while space is still to come back from a delete", |r| r.sweeping.into()),
    ("reverting", "1 during a revert", |r| r.revert.is_some().into()),
    ("revert_done_bytes", "How far the revert has come", |r| r.revert.map_or(0, |r| r.done_bytes)),
    ("cache_bytes", "Size of the metadata cache", |r| r.cache_bytes),
    ("cache_used_bytes", "Use of the metadata cache", |r| r.cache_used_bytes),
    ("memory_bytes", "Kernel memory of the store", |r| r.memory_bytes),
    ("cache_hits_total", "Page lookups that the cache served", |r| r.cache_hits),
    ("cache_misses_total", "Page lookups that went to disk", |r| r.cache_misses),
    ("skipped_writes_total", "Metadata writes that failed and were made elsewhere", |r| r.skipped_writes),
];

fn print_metrics(reports: &[Report]) -> Result<()> {
    let label = |report: &Report| format!("volume={:?}", report.volume);
    let mut out = Stream::default();
    writeln!(
        out,
        "# HELP vpsnap_state 1 for the state that the store is in."
    )?;
    writeln!(out, "# TYPE vpsnap_state gauge")?;
    for report in reports {
        for state in ["ok", "low", "full", "failed"] {
            let value = u8::from(report.state == state);
            writeln!(
                out,
                "vpsnap_state{{{},state=\"{state}\"}} {value}",
                label(report)
            )?;
        }
    }
    for (name, help, value) in METRICS {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        writeln!(
            out,
            "# HELP vpsnap_{name} {help}.\n# TYPE vpsnap_{name} {kind}"
        )?;
        for report in reports {
            writeln!(out, "vpsnap_{name}{{{}}} {}", label(report), value(report))?;
        }
    }
    out.finish()
}
