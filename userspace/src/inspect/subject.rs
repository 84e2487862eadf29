// SPDX-License-Identifier: GPL-2.0

//! The store that a command line names, whether it is open here or closed.

use std::path::PathBuf;

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::{format::Superblock, Command, Error, State},
    protocol::{Message, PinLine},
};

use super::{Media, Medium, Store};
use crate::{
    disk::{Access, Identity},
    locate::StorePaths,
    offline::Disks,
    output,
    volume::{engine_error, Volume},
};

#[derive(clap::Args)]
pub struct Subject {
    /// The store's device or image file, or the name of its volume
    pub store: PathBuf,
    /// The data device of a closed store, if it has a separate one
    #[arg(long, value_name = "DEV")]
    data: Option<PathBuf>,
}

/// What came of a look at a store.
pub enum Look<T> {
    Taken(T),
    /// The log came round and overwrote the view, so the faults that were met mean nothing.
    Overtaken,
}

impl Subject {
    pub fn find(&self) -> Result<StorePaths> {
        StorePaths::find(&self.store, self.data.as_deref())
    }
}

/// Works on the disks of a closed store, which cannot be opened meanwhile.
pub fn with_closed<T>(
    paths: &StorePaths,
    access: Access,
    work: impl FnOnce(&Disks) -> Result<T>,
) -> Result<T> {
    let disks = Disks::open(None, &paths.store, paths.data.as_deref(), access)?;
    let _claims = disks.claim_loops()?;
    work(&disks).with_context(|| disks.metadata.to_string())
}

/// Gives `look` the store as it is now.
pub fn look<T>(paths: &StorePaths, look: impl FnOnce(&Store) -> Result<T>) -> Result<Look<T>> {
    let Some(volume) = paths.volume()? else {
        return with_closed(paths, Access::ReadExclusive, |disks| {
            let store = Store::open(media(disks))?;
            warn_of_limits(&store, disks);
            look(&store).map(Look::Taken)
        });
    };
    if let Some(given) = &paths.data {
        if Identity::of(given)?
            .number()
            .is_some_and(|given| given != volume.table.data)
        {
            bail!("{}: {}", given.display(), Error::WrongData);
        }
    }
    let StorePaths { store, data } = StorePaths::of(&volume);
    let disks = Disks::open(None, &store, data.as_deref(), Access::Read)?;
    look_live(&volume, media(&disks), look).with_context(|| disks.metadata.to_string())
}

pub(super) fn media(disks: &Disks) -> Media<'_> {
    Media {
        metadata: &disks.metadata,
        data: disks.data.as_ref().map(|data| data as &dyn Medium),
    }
}

fn warn_of_limits(store: &Store, Disks { metadata, data, .. }: &Disks) {
    let superblock = store.superblock();
    if let Some(host) = superblock.open_on {
        let host = String::from_utf8_lossy(host.as_bytes());
        output::note(format_args!(
            "{metadata} was not closed by {host}; if it is still in use there, faults mean nothing"
        ));
    }
    if !superblock.layout.shared && data.is_none() {
        output::hint("without --data, the data device's label and size are not looked at");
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
