// SPDX-License-Identifier: GPL-2.0

//! Progress bars. They draw on standard error if it is a terminal, and vanish when dropped.

use indicatif::{ProgressBar, ProgressStyle};

const BAR: &str = "{msg} [{wide_bar}] {binary_bytes}/{binary_total_bytes}, {eta} left";
const COUNTER: &str = "{msg} {binary_bytes}, {binary_bytes_per_sec}";

/// Counts bytes towards `total`, if that is known.
pub fn bytes(what: impl Into<String>, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), BAR),
        None => (ProgressBar::no_length(), COUNTER),
    };
    if let Ok(style) = ProgressStyle::with_template(template) {
        bar.set_style(style.progress_chars("=> "));
    }
    bar.with_message(what.into())
}
