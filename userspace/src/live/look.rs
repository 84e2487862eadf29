// SPDX-License-Identifier: GPL-2.0

//! Reading a store's metadata, whether it is open here or closed.

use anyhow::{bail, Context, Result};
use log::{info, warn};
use vpsnap_engine::{
    engine::{format::Superblock, Command, Error, State},
    protocol::{Message, PinLine},
};

use super::Volume;
use crate::{
    block::{loops_over, Access, Identity},
    store::{
        inspect::{Media, Store},
        Disks, StorePaths,
    },
    text::engine_error,
};

/// What came of a look at a store.
pub enum Look<T> {
    Taken(T),
    /// The log came round and overwrote the view, so the faults that were met mean nothing.
    Overtaken,
}

impl StorePaths {
    /// The open volume on this store, or on a loop device over it.
    pub fn volume(&self) -> Result<Option<Volume>> {
        let devices = match Identity::of(self.store_device())? {
            Identity::Device(number) => vec![number],
            image => loops_over(image),
        };
        let mut volumes = devices.into_iter().map(Volume::on_store);
        volumes.find_map(Result::transpose).transpose()
    }
}

/// Gives `look` the store as it is now.
pub fn look<T>(paths: &StorePaths, look: impl FnOnce(&Store) -> Result<T>) -> Result<Look<T>> {
    let Some(volume) = paths.volume()? else {
        return paths.with_closed(Access::ReadExclusive, |disks| {
            let store = Store::open(disks.media())?;
            warn_of_limits(&store, disks);
            look(&store).map(Look::Taken)
        });
    };
    if let Some(given) = &paths.data {
        if (Identity::of(given)?.number()).is_some_and(|given| given != volume.table.data) {
            bail!("{}: {}", given.display(), Error::WrongData);
        }
    }
    let disks = volume.store_paths().open(Access::Read)?;
    look_live(&volume, disks.media(), look).with_context(|| disks.metadata.to_string())
}

fn warn_of_limits(store: &Store, Disks { metadata, data, .. }: &Disks) {
    let superblock = store.superblock();
    if let Some(host) = superblock.open_on {
        let host = String::from_utf8_lossy(host.as_bytes());
        warn!(
            "{metadata} was not closed by {host}; if it is still in use there, faults mean nothing"
        );
    }
    if !superblock.layout.shared && data.is_none() {
        info!("without --data, the data device's label and size are not looked at");
    }
}

fn look_live<T>(
    volume: &Volume,
    media: Media,
    look: impl FnOnce(&Store) -> Result<T>,
) -> Result<Look<T>> {
    let reply = match volume.send(Command::Pin) {
        Ok(reply) => reply,
        // A store that has failed writes nothing more, so it needs no pin.
        Err(_) if volume.status()?.state == State::Failed => {
            return look(&Store::open(media)?).map(Look::Taken)
        }
        Err(error) => return Err(volume.advise(&"cannot pin a view", error)),
    };
    let mut bytes = [0; Superblock::SIZE];
    let line = PinLine::parse(&reply, &mut bytes);
    let line = line.context("cannot understand the module's pin; is it of another release?")?;
    let store = Store::pinned(media, Superblock::from_bytes(line.superblock)?)?;
    let seen = look(&store)?;
    // Without a fault every block had the checksum that the view calls for, pinned or not.
    if store.faults.is_empty() {
        return Ok(Look::Taken(seen));
    }
    match volume.send(Message::Renew(line.pin)) {
        Ok(_) => Ok(Look::Taken(seen)),
        Err(error) if engine_error(&error) == Some(Error::PinRevoked) => Ok(Look::Overtaken),
        Err(error) => Err(error.context("cannot tell whether the view was still whole")),
    }
}
