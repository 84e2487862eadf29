// SPDX-License-Identifier: GPL-2.0

//! The kernel's command line.

use std::fs;

use anyhow::{Context, Result};

const PREFIX: &str = "vpsnap.";
pub const BOOT: &str = "vpsnap.boot";
pub const REVERT: &str = "vpsnap.revert";
/// Says that the boot came by way of the refuge.
const REVERTING: &str = "vpsnap.reverting";

pub struct Cmdline(Vec<String>);

impl Cmdline {
    pub fn read() -> Result<Self> {
        let text = fs::read("/proc/cmdline").context("cannot read /proc/cmdline")?;
        Ok(Self::parse(&String::from_utf8_lossy(&text)))
    }

    /// The kernel knows only double quotes.
    fn parse(text: &str) -> Self {
        let mut is_quoted = false;
        let words = text.split(|letter: char| {
            is_quoted ^= letter == '"';
            letter.is_ascii_whitespace() && !is_quoted
        });
        let words = words.filter(|word| !word.is_empty());
        Self(words.map(|word| word.replace('"', "")).collect())
    }

    pub fn value(&self, key: &str) -> Option<&str> {
        let mut pairs = self.0.iter().filter_map(|word| word.split_once('='));
        pairs.rfind(|pair| pair.0 == key).map(|pair| pair.1)
    }

    /// The kernel that saves a crash dump inherits the command line, and must not act on it.
    pub fn is_for_crash_dump(&self) -> bool {
        self.value("elfcorehdr").is_some()
    }

    /// The snapshot that this boot is to try, or to roll back to.
    pub fn snapshot(&self) -> Option<&str> {
        let name = self.value(BOOT).or(self.value(REVERT));
        name.filter(|_| !self.is_for_crash_dump())
    }

    pub fn says_reverting(&self) -> bool {
        self.0.iter().any(|word| word == REVERTING)
    }

    /// The words for a boot that only goes on with a revert.
    pub fn for_refuge(&self) -> impl Iterator<Item = &str> {
        let lasts = |word: &&str| !word.starts_with(PREFIX) && !word.starts_with("BOOT_IMAGE=");
        // What follows `--` is for init, so the mark comes first.
        let words = self.0.iter().map(String::as_str).filter(lasts);
        [REVERTING].into_iter().chain(words)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_boot_from_the_refuge_repeats_no_request() {
        let line = Cmdline::parse("BOOT_IMAGE=/k ro vpsnap.revert=a x=\"b c\" vpsnap.revert=d=1\n");
        assert_eq!(line.value("vpsnap.revert"), Some("d=1"));
        assert!(!line.says_reverting());
        let words: Vec<_> = line.for_refuge().collect();
        assert_eq!(words, [REVERTING, "ro", "x=b c"]);
    }

    #[test]
    fn only_a_crash_dump_ignores_the_snapshot_that_is_named() {
        let named = |text| Cmdline::parse(text).snapshot().map(String::from);
        assert_eq!(named("ro vpsnap.revert=a").as_deref(), Some("a"));
        assert_eq!(named("vpsnap.boot=b vpsnap.revert=a").as_deref(), Some("b"));
        assert_eq!(named("vpsnap.revert=a elfcorehdr=0x1000"), None);
    }
}
