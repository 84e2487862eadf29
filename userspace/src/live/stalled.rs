// SPDX-License-Identifier: GPL-2.0

//! A revert that has met damaged data, and the way back from it.

use anyhow::{anyhow, Context, Error, Result};
use vpsnap_engine::engine::{self, versions::Kind, Command, Source, Status};

use super::Volume;
use crate::text::size;

/// It displays as the damage, and what can be done.
#[derive(Debug, thiserror::Error)]
#[error("the revert has stopped at damaged data: {damage}; {advice}")]
pub struct Stalled {
    damage: String,
    advice: String,
    /// The origin device is as it was before the revert.
    may_cancel: bool,
}

impl Volume {
    pub(crate) fn stalled_revert(&self, status: &Status) -> Result<Option<Stalled>> {
        let (Some((done, _)), Some(error)) = (status.revert, status.error) else {
            return Ok(None);
        };
        let may_cancel = self.is_verifying_revert()?;
        // That may also be the error of some snapshot's reader.
        let mut damage = (error == engine::Error::DataDamaged)
            .then(|| self.name_damage(Some(Source::Origin), size::bytes(done)..u64::MAX))
            .flatten();
        if damage.is_none() && may_cancel {
            let name = |error| format!("bytes that `vpsnap check {self}` names ({error})");
            damage = self.revert_obstacle()?.map(name);
        }
        let Some(damage) = damage else {
            return Ok(None);
        };
        let mut advice = format!("overwrite those bytes of {self}, or revert to another snapshot");
        if may_cancel {
            advice += &format!(
                ". Or unmount it and run `vpsnap revert {self} --cancel`, which brings back what it \
                 held before, and loses what has been written since"
            );
        }
        Ok(Some(Stalled {
            damage,
            advice,
            may_cancel,
        }))
    }

    /// A revert is under way, and has not touched the origin device.
    pub(crate) fn is_verifying_revert(&self) -> Result<bool> {
        Ok(self.health()?.is_some_and(|it| it.may_cancel_revert))
    }

    pub(crate) fn revert_obstacle(&self) -> Result<Option<engine::Error>> {
        Ok(self.health()?.and_then(|it| it.revert_obstacle))
    }

    /// Something has been written to the volume since its revert began.
    pub(crate) fn is_written_in_revert(&self) -> Result<bool> {
        let mut all = self.list()?.into_iter().map(|line| line.snapshot);
        Ok(all.any(|it| it.kind == Kind::Revert && it.written))
    }

    pub(crate) fn cancel_revert(&self) -> Result<()> {
        let object = format!("cannot cancel the revert of {self}");
        self.dm
            .require_unused(&self.mapping)
            .context(object.clone())?;
        self.change(object, Command::CancelRevert)
    }

    /// If waiting has ended with a revert that is stalled, cancels that where nothing is lost by it.
    pub(crate) fn back_out(&self, error: Error) -> Error {
        let Some(Stalled {
            damage,
            may_cancel: true,
            ..
        }) = error.downcast_ref()
        else {
            return error;
        };
        let is_free = self.dm.require_unused(&self.mapping).is_ok();
        if !is_free || self.is_written_in_revert().unwrap_or(true) || self.cancel_revert().is_err()
        {
            return error;
        }
        anyhow!(
            "the revert was cancelled, and {self} is as it was, since {}",
            self.tell_of(damage)
        )
    }
}
