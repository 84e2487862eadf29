// SPDX-License-Identifier: GPL-2.0

//! Lengths of time as people write them.

use std::time::Duration;

use anyhow::{ensure, Context, Result};
use jiff::{Span, SpanRelativeTo};

/// Reads `90s`, `5min`, `36h`, `14d`, `2w` or `1d12h`. A day has 24 hours.
pub fn parse_duration(text: &str) -> Result<Duration> {
    const SPELLING: &str = "give a time in s, min, h, d or w, as in 90s, 36h or 14d";
    let mut units = text.split(|it: char| !it.is_ascii_alphabetic());
    // Months to restic and borg, but minutes to most others.
    ensure!(
        !units.any(|unit| unit.eq_ignore_ascii_case("m")),
        "`m` could be minutes or months; {SPELLING}"
    );
    let in_full = |span: Span| span.to_duration(SpanRelativeTo::days_are_24_hours());
    let duration = text.parse().and_then(in_full).ok();
    let seconds = duration.and_then(|it| u64::try_from(it.as_secs()).ok());
    (seconds.filter(|&it| it > 0).map(Duration::from_secs)).context(SPELLING)
}

/// Whole units of the largest kind of which there are two.
pub fn human_duration(seconds: u64) -> String {
    let mut units = [(86400, "day"), (3600, "hour"), (60, "minute")].into_iter();
    let (length, unit) = units
        .find(|it| seconds >= 2 * it.0)
        .unwrap_or((1, "second"));
    super::count(seconds / length, unit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_a_plain_unit_and_lies_ahead() {
        for (text, seconds) in [
            ("90s", 90),
            ("5min", 300),
            ("1d12h", 129_600),
            ("2w", 1_209_600),
        ] {
            assert_eq!(parse_duration(text).unwrap().as_secs(), seconds, "{text}");
        }
        for text in [
            "",
            "14",
            "6m",
            "6M",
            "1h5m",
            "1y",
            "0d",
            "-1d",
            "1d ago",
            "99999999999w",
        ] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
