// SPDX-License-Identifier: GPL-2.0

//! Which snapshots `prune` keeps, and why. `docs/retention.md` gives the rules.
//!
//! A snapshot's serial tells when it was made here, and its date what some clock said. The two
//! orders differ after a wrong clock, and when an old snapshot is received late. Nothing tells
//! which is right, so a rule that looks at dates keeps what it would keep in either order.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use jiff::{tz::TimeZone, Zoned};
use vpsnap_engine::{
    engine::versions::{Kind, Made, Snapshot},
    protocol::ListingLine,
};

use crate::text::{timestamp, SnapshotName};

#[derive(Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Rules {
    /// How many periods each of [`RULES`] keeps a snapshot for.
    pub counts: [u32; RULES.len()],
    /// How far back from the newest snapshot all are kept.
    pub within: Option<Duration>,
}

const RULES: [(Rule, &str); 6] = [
    (Rule::Last, "last"),
    (Rule::Hourly, "hourly"),
    (Rule::Daily, "daily"),
    (Rule::Weekly, "weekly"),
    (Rule::Monthly, "monthly"),
    (Rule::Yearly, "yearly"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rule {
    Last,
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

impl Rule {
    /// Tells a snapshot's period from all others of this rule.
    fn period(self, snapshot: &Snapshot, zone: &TimeZone) -> i64 {
        let time = timestamp(snapshot.created).to_zoned(zone.clone());
        let of_year = |year: i16, number: i16| i64::from(year) * 1000 + i64::from(number);
        match self {
            Self::Last => snapshot.serial as i64,
            // The instant at which it began: an hour's name comes twice when the clocks go back.
            Self::Hourly => {
                time.timestamp().as_second()
                    - i64::from(time.minute()) * 60
                    - i64::from(time.second())
            }
            Self::Daily => of_year(time.year(), time.day_of_year()),
            Self::Weekly => {
                let date = time.iso_week_date();
                of_year(date.year(), date.week().into())
            }
            Self::Monthly => of_year(time.year(), time.month().into()),
            Self::Yearly => time.year().into(),
        }
    }

    /// The serials of the last snapshot in each of the last `count` periods of `oldest_first`.
    fn keeps(self, count: u32, oldest_first: &[&Snapshot], zone: &TimeZone) -> Vec<u64> {
        let mut seen = HashSet::new();
        (oldest_first.iter().rev())
            .filter(|snapshot| seen.insert(self.period(snapshot, zone)))
            .take(count as usize)
            .map(|snapshot| snapshot.serial)
            .collect()
    }
}

/// A snapshot and the reasons to keep it. With none it goes.
pub struct Verdict {
    pub line: ListingLine,
    pub reasons: Vec<&'static str>,
}

impl Rules {
    /// Judges the snapshots whose names start with `prefix`. `lines` is a volume's whole listing
    /// in the order of making, and the verdicts keep that order.
    pub fn judge(&self, lines: &[ListingLine], prefix: &str, now: &Zoned) -> Vec<Verdict> {
        let judged = lines.iter().filter(|ListingLine { snapshot, .. }| {
            let name = SnapshotName::of(snapshot).to_string();
            snapshot.kind == Kind::Snapshot && name.starts_with(prefix)
        });
        // Only a readable picture of the origin may stand for its period. One from the future
        // would use up the rules until its day has come.
        let (future, counted): (Vec<_>, Vec<&Snapshot>) = (judged.clone())
            .filter(|line| line.snapshot.leaf.is_ok() && !is_clone(&line.snapshot))
            .map(|line| &line.snapshot)
            .partition(|snapshot| timestamp(snapshot.created) > now.timestamp());

        // A partial one must not use up a rule in place of a complete one.
        let (partial, complete): (Vec<_>, Vec<_>) = counted.into_iter().partition(|it| it.partial);
        let mut kept = self.apply(&complete, now.time_zone());
        kept.extend(self.apply(&partial, now.time_zone()));
        kept.extend(future.iter().map(|it| (it.serial, vec!["future"])));
        let in_transfer: HashSet<_> = lines.iter().filter_map(transfer_from).collect();
        let verdict = |&line: &ListingLine| {
            let serial = line.snapshot.serial;
            let mut reasons = kept.remove(&serial).unwrap_or_default();
            reasons.extend(protections(&line));
            let transfers = [SENT, RECEIVED_ONTO].into_iter();
            reasons.extend(transfers.filter(|&reason| in_transfer.contains(&(serial, reason))));
            Verdict { line, reasons }
        };
        judged.map(verdict).collect()
    }

    /// The names of the rules that keep each snapshot, under its serial.
    fn apply(&self, by_making: &[&Snapshot], zone: &TimeZone) -> HashMap<u64, Vec<&'static str>> {
        let mut by_date = by_making.to_vec();
        by_date.sort_by_key(|snapshot| snapshot.created);
        // Of snapshots that were all taken here, the last are known without any clock.
        let any_received = by_making.iter().any(|it| it.made == Made::Received);
        let mut kept = HashMap::<_, Vec<_>>::new();
        for ((rule, name), count) in RULES.into_iter().zip(self.counts) {
            let mut serials = HashSet::<u64>::from_iter(rule.keeps(count, by_making, zone));
            if rule != Rule::Last || any_received {
                serials.extend(rule.keeps(count, &by_date, zone));
            }
            for serial in serials {
                kept.entry(serial).or_default().push(name);
            }
        }
        if let (Some(span), Some(newest)) = (self.within, by_date.last()) {
            // Whatever was made after a recent snapshot is recent too, whatever its date.
            let start = newest.created.saturating_sub(span.as_secs());
            for snapshot in by_making.iter().skip_while(|it| it.created < start) {
                kept.entry(snapshot.serial).or_default().push("within");
            }
        }
        kept
    }
}

const SENT: &str = "being sent";
const RECEIVED_ONTO: &str = "base of a receive";

/// If this is a transfer's own snapshot: the serial of the one that it needs, and what for. A
/// `send` has a view of its snapshot and one of its base.
fn transfer_from(line: &ListingLine) -> Option<(u64, &'static str)> {
    let reason = match line.snapshot.kind {
        Kind::View => SENT,
        Kind::Incoming => RECEIVED_ONTO,
        _ => return None,
    };
    line.snapshot
        .leaf
        .is_ok()
        .then_some((line.snapshot.source, reason))
}

pub fn is_clone(snapshot: &Snapshot) -> bool {
    snapshot.written || snapshot.source != 0 || snapshot.made == Made::Reset
}

/// What keeps a snapshot whatever the rules say.
pub fn protections(line: &ListingLine) -> impl Iterator<Item = &'static str> {
    let reasons = [
        (line.snapshot.is_held(), "held"),
        (line.active, "active"),
        (is_clone(&line.snapshot), "clone"),
    ];
    reasons
        .into_iter()
        .filter(|reason| reason.0)
        .map(|reason| reason.1)
}

#[cfg(test)]
mod tests {
    use jiff::{tz, Timestamp};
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
        let verdicts = rules.judge(&lines, "", &now.to_zoned(zone.clone()));
        verdicts
            .iter()
            .map(|verdict| verdict.reasons.join(" "))
            .collect()
    }

    #[test]
    fn each_rule_keeps_the_newest_of_its_last_periods_that_have_any() {
        let rules = Rules {
            counts: [1, 2, 2, 2, 3, 9],
            within: None,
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
        let rules = keep(0, 0, 2);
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
        let rules = keep(1, 0, 0);
        assert_eq!(
            reasons(rules, lines, &TimeZone::UTC),
            ["future", "", "last"]
        );
    }

    fn keep(last: u32, hourly: u32, daily: u32) -> Rules {
        Rules {
            counts: [last, hourly, daily, 0, 0, 0],
            within: None,
        }
    }

    fn within_two_days(times: &[&str]) -> Vec<String> {
        let within = Some(Duration::from_secs(2 * 86400));
        reasons(
            Rules {
                within,
                ..Rules::default()
            },
            snapshots(times),
            &TimeZone::UTC,
        )
    }

    #[test]
    fn a_span_counts_back_from_the_newest_snapshot_however_old_that_is() {
        let times = ["2025-03-01T11:59", "2025-03-01T12:00", "2025-03-03T12:00"];
        assert_eq!(within_two_days(&times), ["", "within", "within"]);
    }

    #[test]
    fn a_span_keeps_what_was_made_in_it_under_a_wrong_clock() {
        let expected = [
            ("2006-01-01T00:00", ""),
            ("2025-02-01T12:00", ""),
            ("2025-03-02T12:00", "within"),
            ("2006-01-01T00:00", "within"),
            ("2030-01-01T00:00", "future"),
            ("2025-03-03T12:00", "within"),
            ("2006-01-01T00:00", "within"),
        ];
        assert_eq!(
            within_two_days(&expected.map(|row| row.0)),
            expected.map(|row| row.1)
        );
    }

    #[test]
    fn a_snapshot_made_under_a_slow_clock_is_still_the_last() {
        let lines = snapshots(&["2025-03-01T12:00", "2025-03-02T12:00", "2006-01-01T00:00"]);
        let judge = |rules| reasons(rules, lines.clone(), &TimeZone::UTC);
        assert_eq!(judge(keep(2, 0, 0)), ["", "last", "last"]);
        // Its date costs no true day its place.
        assert_eq!(judge(keep(0, 0, 2)), ["daily"; 3]);
    }

    #[test]
    fn a_snapshot_made_under_a_fast_clock_does_not_outrank_later_ones() {
        let lines = snapshots(&["2025-09-01T12:00", "2025-03-01T12:00", "2025-03-02T12:00"]);
        let judge = |rules| reasons(rules, lines.clone(), &TimeZone::UTC);
        assert_eq!(judge(keep(1, 0, 0)), ["", "", "last"]);
        assert_eq!(judge(keep(0, 0, 1)), ["daily", "", "daily"]);
    }

    #[test]
    fn a_snapshot_received_late_stays_and_pushes_out_no_newer_one() {
        let mut lines = snapshots(&["2025-03-02T12:00", "2025-03-03T12:00", "2025-03-01T12:00"]);
        lines[2].snapshot.made = Made::Received;
        let judged = reasons(keep(1, 0, 0), lines, &TimeZone::UTC);
        assert_eq!(judged, ["", "last", "last"]);
    }

    #[test]
    fn an_hour_that_comes_twice_is_two_periods() {
        let rome = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let times = ["2025-10-26T00:05", "2025-10-26T01:05", "2025-10-26T01:55"];
        let judged = reasons(keep(0, 24, 0), snapshots(&times), &rome);
        assert_eq!(judged, ["hourly", "", "hourly"]);
    }

    #[test]
    fn a_day_that_the_clocks_go_back_into_is_one_period() {
        // As in Newfoundland until 2011, from 00:01 to 23:01.
        let zone = TimeZone::posix("NST3:30NDT,M3.2.0/0:01,M11.1.0/0:01").unwrap();
        let times = [
            "2010-11-05T12:00",
            "2010-11-06T12:00",
            "2010-11-07T02:30:30",
            "2010-11-07T03:00",
        ];
        let judged = reasons(keep(0, 0, 3), snapshots(&times), &zone);
        assert_eq!(judged, ["daily", "", "daily", "daily"]);
    }

    #[test]
    fn protected_snapshots_stay_and_neither_clones_nor_lost_ones_use_up_a_rule() {
        let mut lines = snapshots(&["2025-03-01T21:00"; 7]);
        lines[0].snapshot.hold = HoldRule::Yes;
        lines[1].active = true;
        lines[4].snapshot.source = 1;
        (lines[5].snapshot.written, lines[5].snapshot.hold) = (true, HoldRule::No);
        lines[6].snapshot.leaf = Err(LostReason::StoreFull);
        let rules = keep(1, 0, 0);
        let expected = ["held", "active", "", "last", "clone", "clone", ""];
        assert_eq!(reasons(rules, lines, &TimeZone::UTC), expected);
    }
}
