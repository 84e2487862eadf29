// SPDX-License-Identifier: GPL-2.0

//! The options `--keep-…`, which `prune`, `replicate` and `serve` share.

use std::time::Duration;

use anyhow::{ensure, Result};

use crate::{
    live::Rules,
    text::{parse_duration, Usage},
};

#[derive(clap::Args)]
pub struct Keep {
    /// Keep the newest N snapshots
    #[arg(long = "keep-last", value_name = "N")]
    last: Option<u32>,
    /// Keep one for each of the last N hours that have any
    #[arg(long = "keep-hourly", value_name = "N")]
    hourly: Option<u32>,
    /// The same for days
    #[arg(long = "keep-daily", value_name = "N")]
    daily: Option<u32>,
    /// The same for weeks, which start on Monday
    #[arg(long = "keep-weekly", value_name = "N")]
    weekly: Option<u32>,
    /// The same for months
    #[arg(long = "keep-monthly", value_name = "N")]
    monthly: Option<u32>,
    /// The same for years
    #[arg(long = "keep-yearly", value_name = "N")]
    yearly: Option<u32>,
    /// Keep all that are at most this much older than the newest, such as 36h or 14d
    #[arg(long = "keep-within", value_name = "TIME", value_parser = parse_duration)]
    within: Option<Duration>,
}

impl Keep {
    /// None if no rule is given.
    pub fn rules(&self) -> Result<Option<Rules>> {
        let counts = [
            self.last,
            self.hourly,
            self.daily,
            self.weekly,
            self.monthly,
            self.yearly,
        ];
        if counts.iter().all(Option::is_none) && self.within.is_none() {
            return Ok(None);
        }
        let rules = Rules {
            counts: counts.map(Option::unwrap_or_default),
            within: self.within,
        };
        let complaint = "these rules would keep nothing; give a count above 0";
        ensure!(rules != Rules::default(), Usage(complaint.into()));
        Ok(Some(rules))
    }

    pub fn has_last(&self) -> bool {
        self.last.is_some()
    }
}
