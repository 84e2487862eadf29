// SPDX-License-Identifier: GPL-2.0

//! Starting, stopping and following a scrub.

use anyhow::{ensure, Context, Result};
use log::warn;
use vpsnap_engine::{
    engine::{format::Feature, Command, Scrubbed, Status, BLOCK_SIZE},
    protocol::{HealthLine, Message},
};

use super::{understand, Volume};
use crate::text::size;

impl Volume {
    /// None if the loaded module is too old to tell. The store's disks are not asked.
    pub(crate) fn health(&self) -> Result<Option<HealthLine>> {
        let reply = self
            .send_if_known(Message::Health)
            .with_context(|| self.to_string())?;
        reply
            .map(|it| understand(&it, HealthLine::parse))
            .transpose()
    }

    pub(crate) fn can_be_scrubbed(&self) -> Result<bool> {
        let has = |feature| self.has_feature(feature).map(|it| it == Some(true));
        Ok(has(Feature::Checksums)? || has(Feature::Duplicates)?)
    }

    pub(crate) fn require_scrubbing(&self) -> Result<()> {
        match self.can_be_scrubbed()? {
            true => Ok(()),
            false => self.require_feature(Feature::Checksums),
        }
    }

    pub(crate) fn scrubbed(&self) -> Result<Scrubbed> {
        Ok(self.health()?.map(|it| it.scrub).unwrap_or_default())
    }

    /// Begins a scrub, unless one is running.
    pub(crate) fn start_scrub(&self) -> Result<()> {
        self.change(format_args!("cannot scrub {self}"), Command::Scrub(Some(0)))?;
        self.mend_file_map()
            .unwrap_or_else(|error| warn!("{self}: {error:#}"));
        Ok(())
    }

    pub(crate) fn cancel_scrub(&self) -> Result<()> {
        ensure!(
            self.scrubbed()?.reached.is_some(),
            "no scrub of {self} is running"
        );
        self.change(self, Command::Scrub(None))
    }
}

/// What a scrub has read, and about how much it has to read in all.
pub fn scrub_bytes(scrub: &Scrubbed, status: &Status) -> (u64, u64) {
    let done = scrub.checked_blocks.saturating_mul(BLOCK_SIZE as u64);
    // The log has two copies, and is about half current.
    let expected = size::bytes(status.data_used_sectors + 4 * status.metadata_used_sectors);
    (done, expected.max(done))
}
