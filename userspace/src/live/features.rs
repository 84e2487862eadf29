// SPDX-License-Identifier: GPL-2.0

//! The features of an open store.

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::format::Feature,
    protocol::{FeaturesLine, Message, ParseError},
};

use super::Volume;
use crate::text::Refusal;

impl Volume {
    /// Whether the store has a feature; none if the loaded module does not know of it.
    pub(crate) fn has_feature(&self, feature: Feature) -> Result<Option<bool>> {
        let is_unknown = |it: &Refusal| it.code == ParseError::UnknownMessage.code();
        match self.send(Message::Features) {
            Err(error) if error.downcast_ref().is_some_and(is_unknown) => Ok(None),
            reply => Ok(FeaturesLine::tells(
                &reply.with_context(|| self.to_string())?,
                feature,
            )),
        }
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
