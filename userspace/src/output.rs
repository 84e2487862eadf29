// SPDX-License-Identifier: GPL-2.0

//! Reports on standard output and notes on standard error. Unlike `println!`, nothing here
//! panics when the reader has gone.

use std::{
    fmt::{self, Display},
    io::{self, BufWriter, IsTerminal, StdoutLock, Write},
};

use anyhow::{Error, Result};
use jiff::{tz::TimeZone, Timestamp};
use serde::Serialize;

/// The reader of a report has gone, which needs no message.
#[derive(Debug)]
pub struct ClosedPipe;

impl Display for ClosedPipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for ClosedPipe {}

fn explain(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => Error::new(error).context("cannot write to standard output"),
    }
}

/// Buffered standard output for a long report; `write!` and `writeln!` work on it.
pub struct Stream(BufWriter<StdoutLock<'static>>);

impl Default for Stream {
    fn default() -> Self {
        Self(BufWriter::with_capacity(1 << 16, io::stdout().lock()))
    }
}

impl Stream {
    pub fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result<()> {
        self.0.write_fmt(text).map_err(explain)
    }

    /// Flushes the report, so that a failure to write its end is noticed.
    pub fn finish(mut self) -> Result<()> {
        self.0.flush().map_err(explain)
    }
}

/// Prints `text` and a newline.
pub fn line(text: impl Display) -> Result<()> {
    let mut out = Stream::default();
    writeln!(out, "{text}")?;
    out.finish()
}

/// Prints one JSON document.
pub fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Tells the user something on standard error, after `vpsnap: `.
pub fn note(text: impl Display) {
    // One write keeps the notes of two commands apart. A failure has nowhere to be reported.
    let _ = io::stderr().write_all(format!("vpsnap: {text}\n").as_bytes());
}

/// A [`note`] that only someone at a terminal needs.
pub fn hint(text: impl Display) {
    if io::stderr().is_terminal() {
        note(text);
    }
}

/// Shows the library's warnings as notes.
pub(crate) fn show_log() {
    struct Notes;

    impl log::Log for Notes {
        fn enabled(&self, _: &log::Metadata<'_>) -> bool {
            true
        }

        fn log(&self, record: &log::Record<'_>) {
            note(record.args());
        }

        fn flush(&self) {}
    }

    if log::set_logger(&Notes).is_ok() {
        log::set_max_level(log::LevelFilter::Warn);
    }
}

/// Seconds since 1970 as a time, which displays and serializes as RFC 3339.
pub fn timestamp(seconds: u64) -> Timestamp {
    let seconds = i64::try_from(seconds).unwrap_or(i64::MAX);
    Timestamp::from_second(seconds).unwrap_or(Timestamp::MAX)
}

/// A time in the local zone, to the minute, for tables.
pub fn local_time(time: Timestamp) -> String {
    let time = time.to_zoned(TimeZone::system());
    time.strftime("%Y-%m-%d %H:%M").to_string()
}

/// `1 snapshot`, `2 snapshots`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Columns that are as wide as their contents.
pub struct Table<const N: usize> {
    to_right: [bool; N],
    rows: Vec<[String; N]>,
}

impl<const N: usize> Table<N> {
    /// Starts a table. A heading that begins with `>` aligns its column to the right.
    pub fn new(headings: [&str; N]) -> Self {
        Self {
            to_right: headings.map(|heading| heading.starts_with('>')),
            rows: vec![headings.map(|heading| heading.trim_start_matches('>').to_owned())],
        }
    }

    pub fn row(&mut self, cells: [String; N]) {
        self.rows.push(cells);
    }

    pub fn print(&self) -> Result<()> {
        let widths: [usize; N] = std::array::from_fn(|column| {
            let lengths = self.rows.iter().map(|row| row[column].chars().count());
            lengths.max().unwrap_or(0)
        });
        let mut out = Stream::default();
        for row in &self.rows {
            let cells = row.iter().zip(widths).zip(self.to_right);
            let cells: Vec<_> = cells
                .map(|((cell, width), to_right)| match to_right {
                    true => format!("{cell:>width$}"),
                    false => format!("{cell:<width$}"),
                })
                .collect();
            writeln!(out, "{}", cells.join("  ").trim_end())?;
        }
        out.finish()
    }
}
