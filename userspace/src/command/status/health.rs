// SPDX-License-Identifier: GPL-2.0

//! The part of the status that tells of scrubs, repairs and damage.

use anyhow::Result;
use jiff::Timestamp;
use serde::Serialize;
use vpsnap_engine::engine::{format::Feature, Status};

use super::share;
use crate::{
    command::output::local_time,
    live::{scrub_bytes, Volume},
    text::{count, size::human, timestamp},
};

/// The fields are the JSON keys.
#[derive(Serialize)]
pub struct Health {
    pub duplicates: bool,
    pub checksums: bool,
    pub scrub: Scrub,
    pub repaired_blocks: u64,
    /// None while the store's disk does not answer.
    pub damaged_bytes: Option<u64>,
}

#[derive(Serialize)]
pub struct Scrub {
    pub running: bool,
    pub checked_bytes: u64,
    started: Option<Timestamp>,
    /// When the latest began that came to its end.
    pub last_complete: Option<Timestamp>,
    #[serde(skip)]
    expected_bytes: u64,
}

impl Health {
    pub fn new(volume: &Volume, status: &Status) -> Result<Self> {
        let has = |feature| volume.has_feature(feature).map(|it| it == Some(true));
        let (duplicates, checksums) = (has(Feature::Duplicates)?, has(Feature::Checksums)?);
        let scrub = volume.scrubbed()?;
        let (checked_bytes, expected_bytes) = scrub_bytes(&scrub, status);
        let time = |seconds: u32| (seconds != 0).then(|| timestamp(seconds.into()));
        Ok(Self {
            duplicates,
            checksums,
            scrub: Scrub {
                running: scrub.reached.is_some(),
                checked_bytes,
                started: time(scrub.started),
                last_complete: time(scrub.completed),
                expected_bytes,
            },
            repaired_blocks: scrub.repaired.into(),
            damaged_bytes: match duplicates || checksums {
                true => volume.damaged_bytes(status),
                false => Some(0),
            },
        })
    }

    pub fn rows(&self, volume: &str) -> [(&'static str, Option<String>); 3] {
        let scrub = match (self.scrub.running, self.scrub.last_complete) {
            (true, _) => share(self.scrub.checked_bytes, self.scrub.expected_bytes),
            (false, Some(time)) => format!("last on {}", local_time(time)),
            (false, None) => "never".to_owned(),
        };
        let repaired = format!("{} of metadata", count(self.repaired_blocks, "block"));
        let damaged = self.damaged_bytes.filter(|&bytes| bytes > 0).map(|bytes| {
            format!(
                "{}; `vpsnap scrub {volume} --wait` names the snapshots and files",
                human(bytes)
            )
        });
        [
            (
                "Scrub",
                (self.duplicates || self.checksums).then_some(scrub),
            ),
            ("Repaired", (self.repaired_blocks > 0).then_some(repaired)),
            ("Damaged", damaged),
        ]
    }
}
