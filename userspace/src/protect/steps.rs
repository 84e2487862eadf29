// SPDX-License-Identifier: GPL-2.0

//! Telling of each step, and taking it unless this is a dry run.

use std::fmt::Display;

use anyhow::{Context, Result};

pub struct Steps<'a> {
    dry_run: bool,
    tell: &'a mut dyn FnMut(&str),
    pub taken: Vec<String>,
}

impl<'a> Steps<'a> {
    /// `tell` hears of each step before it begins.
    pub fn new(dry_run: bool, tell: &'a mut dyn FnMut(&str)) -> Self {
        let taken = Vec::new();
        Self {
            dry_run,
            tell,
            taken,
        }
    }

    /// `what` is an order, as in "unmount /srv".
    pub fn take(&mut self, what: impl Display, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let what = what.to_string();
        (self.tell)(&what);
        if !self.dry_run {
            work().with_context(|| format!("cannot {what}"))?;
        }
        self.taken.push(what);
        Ok(())
    }
}
