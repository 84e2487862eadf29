// SPDX-License-Identifier: GPL-2.0

//! Reports on standard output and notes on standard error. Unlike `println!`, nothing here
//! panics when the reader has gone.

use std::{
    env,
    fmt::{self, Display},
    io::{self, BufWriter, IsTerminal, StdoutLock, Write},
    sync::LazyLock,
};

use anyhow::{Error, Result};
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use itertools::{izip, Itertools};
use jiff::{tz::TimeZone, Timestamp};
use log::{Level, Record};
use serde::Serialize;

use crate::store::inspect::Printer;

/// The reader of a report has gone, which needs no message.
#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct ClosedPipe;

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

impl Printer for Stream {
    fn write_fmt(&mut self, text: fmt::Arguments<'_>) -> Result<()> {
        self.write_fmt(text)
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
    let _ = BAR.suspend(|| io::stderr().write_all(format!("vpsnap: {text}\n").as_bytes()));
}

/// A [`note`] that only someone at a terminal needs.
pub fn hint(text: impl Display) {
    if io::stderr().is_terminal() {
        note(text);
    }
}

/// Shows what the library logs: warnings as notes, and the rest as hints.
pub fn log_as_notes(record: &Record<'_>) {
    match record.level() {
        Level::Info => hint(record.args()),
        _ => note(record.args()),
    }
}

/// Shows it on standard output, with syslog's priorities if that leads to the journal.
pub fn log_as_events(record: &Record<'_>) {
    let priority = match (env::var_os("JOURNAL_STREAM"), record.level()) {
        (None, _) => "",
        (_, Level::Error) => "<3>",
        (_, Level::Warn) => "<4>",
        _ => "<5>",
    };
    // The monitor must go on running for events even if nobody reads the log.
    let _ = line(format_args!("{priority}{}", record.args()));
}

struct Logger(fn(&Record<'_>));

impl log::Log for Logger {
    fn enabled(&self, _: &log::Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        self.0(record);
    }

    fn flush(&self) {}
}

pub fn start_log(show: fn(&Record<'_>)) {
    if log::set_logger(Box::leak(Box::new(Logger(show)))).is_ok() {
        log::set_max_level(log::LevelFilter::Info);
    }
}

/// The progress bar that a note must not write over.
static BAR: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Takes a `Progress`. It draws on standard error if that is a terminal, until it is dropped.
pub fn bar() -> impl FnMut(&str, u64, u64) {
    const TEMPLATE: &str = "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}, {eta} left";
    let (mut bar, is_seen) = (None, io::stderr().is_terminal());
    move |what, done, total| {
        if bar.is_none() && is_seen {
            let style =
                ProgressStyle::with_template(TEMPLATE).unwrap_or(ProgressStyle::default_bar());
            let new = BAR.add(ProgressBar::new(total)).with_position(done);
            let new = new.with_style(style.progress_chars("=> "));
            bar = Some(new.with_message(what.to_owned()));
        }
        if let Some(bar) = &bar {
            if bar.length() != Some(total) {
                bar.set_length(total);
            }
            bar.set_position(done);
        }
    }
}

/// A time in the local zone, to the minute, for tables.
pub fn local_time(time: Timestamp) -> String {
    let time = time.to_zoned(TimeZone::system());
    time.strftime("%Y-%m-%d %H:%M").to_string()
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
            let pad = |(cell, width, to_right)| match to_right {
                true => format!("{cell:>width$}"),
                false => format!("{cell:<width$}"),
            };
            let text = izip!(row, widths, self.to_right).map(pad).join("  ");
            writeln!(out, "{}", text.trim_end())?;
        }
        out.finish()
    }
}
