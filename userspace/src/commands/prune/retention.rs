// SPDX-License-Identifier: GPL-2.0

//! Which snapshots `prune` keeps, and why.

use std::cmp::Reverse;

use jiff::{civil::DateTime, Zoned};
use vpsnap_engine::{engine::versions::Made, protocol::ListingLine};

use crate::output;

#[derive(clap::Args, Clone, Copy, Default, PartialEq, Eq)]
#[group(required = true, multiple = true)]
pub struct Rules {
    /// Keep the newest N snapshots
    #[arg(long, value_name = "N")]
    keep_last: Option<u32>,
    /// Keep one for each of the last N hours that have any
    #[arg(long, value_name = "N")]
    keep_hourly: Option<u32>,
    /// The same for days
    #[arg(long, value_name = "N")]
    keep_daily: Option<u32>,
    /// The same for weeks, which start on Monday
    #[arg(long, value_name = "N")]
    keep_weekly: Option<u32>,
    /// The same for months
    #[arg(long, value_name = "N")]
    keep_monthly: Option<u32>,
    /// The same for years
    #[arg(long, value_name = "N")]
    keep_yearly: Option<u32>,
}

/// Tells a period from the others of its length: the year, and a number within it.
type Period = fn(DateTime) -> (i16, i16);

struct Rule {
    name: &'static str,
    /// How many more it keeps.
    left: u32,
    /// None makes each snapshot a period of its own.
    period: Option<Period>,
    latest: Option<(i16, i16)>,
}

impl Rule {
    /// Whether it keeps the next older snapshot, which was made at `time`.
    fn keeps(&mut self, time: DateTime) -> bool {
        let period = self.period.map(|period| period(time));
        let keeps = self.left > 0 && (period.is_none() || period != self.latest);
        self.left -= u32::from(keeps);
        self.latest = period;
        keeps
    }
}

/// A snapshot and the reasons to keep it. With none it goes.
pub struct Verdict {
    pub line: ListingLine,
    pub reasons: Vec<&'static str>,
}

impl Rules {
    /// Some rule keeps something.
    pub fn keep_any(&self) -> bool {
        self.each().iter().any(|rule| rule.left > 0)
    }

    fn each(&self) -> [Rule; 6] {
        let rule = |name, count: Option<u32>, period| Rule {
            name,
            left: count.unwrap_or(0),
            period,
            latest: None,
        };
        let week = |time: DateTime| {
            let date = time.iso_week_date();
            (date.year(), date.week().into())
        };
        let hour = |time: DateTime| {
            (
                time.year(),
                time.day_of_year() * 24 + i16::from(time.hour()),
            )
        };
        [
            rule("last", self.keep_last, None),
            rule("hourly", self.keep_hourly, Some(hour)),
            rule(
                "daily",
                self.keep_daily,
                Some(|time| (time.year(), time.day_of_year())),
            ),
            rule("weekly", self.keep_weekly, Some(week)),
            rule(
                "monthly",
                self.keep_monthly,
                Some(|time| (time.year(), time.month().into())),
            ),
            rule("yearly", self.keep_yearly, Some(|time| (time.year(), 0))),
        ]
    }

    /// Judges snapshots, and gives them oldest first.
    pub fn judge(&self, mut lines: Vec<ListingLine>, now: &Zoned) -> Vec<Verdict> {
        lines.sort_by_key(|line| Reverse((line.snapshot.created, line.snapshot.serial)));
        let mut rules = self.each();
        let mut verdicts = Vec::new();
        for line in lines {
            let mut reasons = Vec::new();
            let created = output::timestamp(line.snapshot.created);
            // Only a readable picture of the origin may stand for its period.
            let counts = line.snapshot.leaf.is_ok() && !is_clone(&line);
            if counts && created > now.timestamp() {
                // The clock was set back. These would use up the rules, and the latest would go.
                reasons.push("future");
            } else if counts {
                let time = now.time_zone().to_datetime(created);
                reasons.extend(
                    rules
                        .iter_mut()
                        .filter_map(|rule| rule.keeps(time).then_some(rule.name)),
                );
            }
            reasons.extend(protections(&line));
            verdicts.push(Verdict { line, reasons });
        }
        verdicts.reverse();
        verdicts
    }
}

fn is_clone(line: &ListingLine) -> bool {
    line.snapshot.written || line.snapshot.source != 0 || line.snapshot.made == Made::Reset
}

/// What keeps a snapshot whatever the rules say.
pub fn protections(line: &ListingLine) -> impl Iterator<Item = &'static str> {
    let reasons = [
        (line.snapshot.is_held(), "held"),
        (line.active, "active"),
        (is_clone(line), "clone"),
    ];
    reasons
        .into_iter()
        .filter(|reason| reason.0)
        .map(|reason| reason.1)
}

#[cfg(test)]
mod tests {
    use jiff::{
        tz::{self, TimeZone},
        Timestamp,
    };
    use vpsnap_engine::engine::versions::{HoldRule, LostReason};

    use super::*;

    fn snapshots(times: &[&str]) -> Vec<ListingLine> {
        let line = |(time, serial)| {
            let created = format!("{time}Z").parse::<Timestamp>().unwrap().as_second();
            ListingLine::parse(&format!(
                "tag={serial} name=- kind=snapshot size=8 priority=0 hold=auto progress=0 \
                 serial={serial} source=- created={created} id=- batch=- incomplete=0 made=taken written=0 \
                 active=0 lost=- exclusive=0"
            ))
        };
        times
            .iter()
            .zip(1..)
            .map(line)
            .map(Option::unwrap)
            .collect()
    }

    fn reasons(rules: Rules, lines: Vec<ListingLine>, zone: &TimeZone) -> Vec<String> {
        let now: Timestamp = "2026-01-01T00:00Z".parse().unwrap();
        let verdicts = rules.judge(lines, &now.to_zoned(zone.clone()));
        verdicts
            .iter()
            .map(|verdict| verdict.reasons.join(" "))
            .collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_last_periods_that_have_any() {
        let rules = Rules {
            keep_last: Some(1),
            keep_hourly: Some(2),
            keep_daily: Some(2),
            keep_weekly: Some(2),
            keep_monthly: Some(3),
            keep_yearly: Some(9),
        };
        let expected = [
            ("2023-06-01T12:00", "yearly"),
            ("2024-10-31T12:00", ""),
            ("2024-11-30T12:00", "monthly"),
            ("2024-12-29T12:00", "weekly"),
            // In the first week of 2025.
            ("2024-12-30T12:00", "daily monthly yearly"),
            ("2025-01-02T01:00", ""),
            ("2025-01-02T03:59", "hourly"),
            ("2025-01-02T09:00", ""),
            (
                "2025-01-02T09:00",
                "last hourly daily weekly monthly yearly",
            ),
        ];
        let lines = snapshots(&expected.map(|row| row.0));
        assert_eq!(
            reasons(rules, lines, &TimeZone::UTC),
            expected.map(|row| row.1)
        );
    }

    #[test]
    fn days_begin_at_local_midnight() {
        let rules = Rules {
            keep_daily: Some(2),
            ..Rules::default()
        };
        let lines = snapshots(&["2025-03-01T21:00", "2025-03-01T23:00"]);
        assert_eq!(reasons(rules, lines.clone(), &TimeZone::UTC), ["", "daily"]);
        assert_eq!(
            reasons(rules, lines, &TimeZone::fixed(tz::offset(2))),
            ["daily", "daily"]
        );
    }

    #[test]
    fn the_latest_snapshot_stays_after_the_clock_was_set_back() {
        let lines = snapshots(&["2030-01-01T00:00", "2025-03-01T21:00", "2025-03-01T22:00"]);
        let rules = Rules {
            keep_last: Some(1),
            ..Rules::default()
        };
        assert_eq!(
            reasons(rules, lines, &TimeZone::UTC),
            ["", "last", "future"]
        );
    }

    #[test]
    fn protected_snapshots_stay_and_neither_clones_nor_lost_ones_use_up_a_rule() {
        let mut lines = snapshots(&["2025-03-01T21:00"; 7]);
        lines[0].snapshot.hold = HoldRule::Yes;
        lines[1].active = true;
        lines[4].snapshot.source = 1;
        (lines[5].snapshot.written, lines[5].snapshot.hold) = (true, HoldRule::No);
        lines[6].snapshot.leaf = Err(LostReason::StoreFull);
        let rules = Rules {
            keep_last: Some(1),
            ..Rules::default()
        };
        let expected = ["held", "active", "", "last", "clone", "clone", ""];
        assert_eq!(reasons(rules, lines, &TimeZone::UTC), expected);
    }
}
