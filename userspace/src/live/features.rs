// SPDX-License-Identifier: GPL-2.0

//! The features of an open store.

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::format::Feature,
    protocol::{FeaturesLine, Message},
};

use super::Volume;

impl Volume {
    /// Whether the store has a feature; none if the loaded module does not know of it.
    pub(crate) fn has_feature(&self, feature: Feature) -> Result<Option<bool>> {
        let reply = self
            .send_if_known(Message::Features)
            .with_context(|| self.to_string())?;
        Ok(reply.and_then(|it| FeaturesLine::tells(&it, feature)))
    }

    /// Fails with the next step unless the store has a feature.
    pub(crate) fn require_feature(&self, feature: Feature) -> Result<()> {
        let purpose = feature.purpose();
        match self.has_feature(feature)? {
            Some(true) => Ok(()),
            Some(false) => bail!(
                "the store of {self} has a format without {purpose}; run `vpsnap upgrade {self}`, \
                 after which older releases cannot open it"
            ),
            None => bail!(
                "{self}: the loaded module is too old for {purpose}; load the new one, or reboot"
            ),
        }
    }
}
