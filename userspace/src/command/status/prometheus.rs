// SPDX-License-Identifier: GPL-2.0

//! The status in Prometheus's text format.

use anyhow::Result;
use itertools::iproduct;

use super::Report;
use crate::{command::output::Stream, live::CopyInfo};

/// A metric's name after `vpsnap_`, its help, and its value. Those that end in `_total` count up.
type Metric<Of = Report, Value = u64> = (&'static str, &'static str, fn(&Of) -> Value);

#[rustfmt::skip]
const METRICS: [Metric; 20] = [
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
    ("scrubbing", "1 during a scrub", |r| r.health.scrub.running.into()),
    ("scrub_checked_bytes", "What the latest scrub has read", |r| r.health.scrub.checked_bytes),
    ("last_scrub_timestamp_seconds", "When the latest complete scrub began, or 0", |r| r.health.scrub.last_complete.map_or(0, |it| it.as_second().unsigned_abs())),
    ("repaired_blocks_total", "Bad copies of metadata that were rewritten", |r| r.health.repaired_blocks),
];

#[rustfmt::skip]
const OF_REPLICAS: [Metric<CopyInfo, Option<u64>>; 2] = [
    ("replica_age_seconds", "Age of the last snapshot that both ends have", |c| c.age_seconds),
    ("replica_stale", "1 if that is older than its limit", |c| Some(c.stale.into())),
];

/// `troubled` names the volumes that gave no report.
pub fn print<'a>(reports: &'a [Report], troubled: impl Iterator<Item = &'a str>) -> Result<()> {
    let mut out = Stream::default();
    describe(&mut out, "up", "1 if the volume gave its status")?;
    let up = reports.iter().map(|report| (report.volume.as_str(), 1));
    for (volume, value) in up.chain(troubled.map(|volume| (volume, 0))) {
        writeln!(out, "vpsnap_up{{volume={volume:?}}} {value}")?;
    }
    describe(&mut out, "state", "1 for the state that the store is in")?;
    for (report, state) in iproduct!(reports, ["ok", "low", "full", "failed"]) {
        let labels = format!("volume={:?},state={state:?}", report.volume);
        let value = u8::from(report.state == state);
        writeln!(out, "vpsnap_state{{{labels}}} {value}")?;
    }
    for (name, help, value) in METRICS {
        describe(&mut out, name, help)?;
        for report @ Report { volume, .. } in reports {
            writeln!(out, "vpsnap_{name}{{volume={volume:?}}} {}", value(report))?;
        }
    }
    describe(
        &mut out,
        "damaged_bytes",
        "Bytes that are damaged in some snapshot",
    )?;
    for Report { volume, health, .. } in reports {
        (health.damaged_bytes.iter())
            .try_for_each(|it| writeln!(out, "vpsnap_damaged_bytes{{volume={volume:?}}} {it}"))?;
    }
    let replicas = || (reports.iter()).flat_map(|it| iproduct!([&it.volume], &it.replicas));
    for (name, help, value) in OF_REPLICAS.iter().filter(|_| replicas().next().is_some()) {
        describe(&mut out, name, help)?;
        for (volume, copy) in replicas() {
            let (peer, direction) = (&copy.peer, copy.direction);
            let labels = format!("volume={volume:?},peer={peer:?},direction={direction:?}");
            (value(copy).iter())
                .try_for_each(|it| writeln!(out, "vpsnap_{name}{{{labels}}} {it}"))?;
        }
    }
    out.finish()
}

fn describe(out: &mut Stream, name: &str, help: &str) -> Result<()> {
    let kind = name.strip_suffix("_total").map_or("gauge", |_| "counter");
    writeln!(out, "# HELP vpsnap_{name} {help}.")?;
    writeln!(out, "# TYPE vpsnap_{name} {kind}")
}
