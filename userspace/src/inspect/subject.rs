// SPDX-License-Identifier: GPL-2.0

//! The store that a command line names, whether it is open here or closed.

use std::path::PathBuf;

use anyhow::{bail, Context, Result};
use vpsnap_engine::{
    engine::{format::Superblock, Command, Error, State},
    protocol::{DeviceNumber, Message, PinLine},
};

use super::{Media, Medium, Store};
use crate::{
    disk::{path_of, Access, Disk, Identity},
    offline::Disks,
    output, stack,
    volume::{engine_error, Volume},
};

#[derive(clap::Args)]
pub struct Subject {
    /// The store's device or image file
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
    /// The block devices that the store is, or that are attached to its image.
    fn devices(&self) -> Result<Vec<DeviceNumber>> {
        Ok(match Identity::of(&self.store)? {
            Identity::Device(number) => vec![number],
            image => stack::loops_over(image),
        })
    }

    fn volume(&self) -> Result<Option<Volume>> {
        let mut volumes = self.devices()?.into_iter().map(Volume::on_store);
        volumes.find_map(Result::transpose).transpose()
    }

    /// Works on the disks of a closed store, which cannot be opened meanwhile.
    pub fn with_closed<T>(
        &self,
        access: Access,
        work: impl FnOnce(&Disks) -> Result<T>,
    ) -> Result<T> {
        let disks = Disks::open(None, &self.store, self.data.as_deref(), access)?;
        // An exclusive open means nothing for a file.
        let loops = stack::loops_over(disks.metadata.identity()).into_iter();
        let claim = |device| Disk::open(&path_of(device), Access::ReadExclusive);
        let _claims = loops.map(claim).collect::<Result<Vec<_>>>()?;
        work(&disks).with_context(|| disks.metadata.to_string())
    }

    /// Gives `look` the store as it is now.
    pub fn look<T>(&self, look: impl FnOnce(&Store) -> Result<T>) -> Result<Look<T>> {
        let Some(volume) = self.volume()? else {
            return self.with_closed(Access::ReadExclusive, |disks| {
                let store = Store::open(media(disks))?;
                warn_of_limits(&store, disks);
                look(&store).map(Look::Taken)
            });
        };
        let [metadata, data] = [volume.table.metadata, volume.table.data].map(path_of);
        if let Some(given) = &self.data {
            if Identity::of(given)?
                .number()
                .is_some_and(|given| given != volume.table.data)
            {
                bail!("{}: {}", given.display(), Error::WrongData);
            }
        }
        let disks = Disks::open(None, &metadata, Some(&data), Access::Read)?;
        look_live(&volume, media(&disks), look).with_context(|| disks.metadata.to_string())
    }
}

fn media(disks: &Disks) -> Media<'_> {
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
