// SPDX-License-Identifier: GPL-2.0

//! `vpsnap diff`.

use std::ops::Range;

use anyhow::Result;
use vpsnap_engine::engine::Sector;

use crate::{address::Address, output::Stream, size, volume::Volume};

#[derive(clap::Args)]
pub struct Diff {
    /// The snapshot to compare with
    #[arg(value_name = "VOL@A")]
    old: Address,
    /// Another snapshot, or the live origin
    #[arg(value_name = "VOL[@B]")]
    new: Address,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Diff {
    pub fn run(self) -> Result<()> {
        let volume = Volume::open(&self.old.volume)?;
        let (old, new) = (volume.source_at(&self.old)?, volume.source_at(&self.new)?);
        let object = format!("cannot compare {} with {}", self.old, self.new);
        let mut report = Report {
            out: Stream::default(),
            json: self.json,
            empty: true,
        };
        // The module parts ranges where zeros meet data, and where a reply ends.
        let mut pending = None::<Range<u64>>;
        for change in volume.diff(Some(old), new, Sector(0)) {
            let change = change.map_err(|error| volume.advise(&object, error))?;
            let (start, end) = (change.start.0, change.start.0 + change.sectors);
            match &mut pending {
                Some(range) if start <= range.end => range.end = range.end.max(end),
                _ => report.add(pending.replace(start..end))?,
            }
        }
        report.add(pending)?;
        report.finish()
    }
}

/// Prints ranges as they come. JSON that an error cut short lacks its closing bracket.
struct Report {
    out: Stream,
    json: bool,
    empty: bool,
}

impl Report {
    fn add(&mut self, sectors: Option<Range<u64>>) -> Result<()> {
        let Some(Range { start, end }) = sectors else {
            return Ok(());
        };
        let (start, length) = (size::bytes(start), size::bytes(end - start));
        let before = if std::mem::take(&mut self.empty) {
            '['
        } else {
            ','
        };
        match self.json {
            true => write!(
                self.out,
                "{before}\n  {{\"start\": {start}, \"length\": {length}}}"
            ),
            false => writeln!(self.out, "{start} {length}"),
        }
    }

    fn finish(mut self) -> Result<()> {
        if self.json {
            writeln!(self.out, "{}]", if self.empty { '[' } else { '\n' })?;
        }
        self.out.finish()
    }
}
