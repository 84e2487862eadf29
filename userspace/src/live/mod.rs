// SPDX-License-Identifier: GPL-2.0

//! Open volumes. This file sends them messages, and the others build on that.

mod advice;
mod changes;
mod close;
mod copies;
mod damage;
mod dedup;
mod delete;
mod devices;
mod features;
mod file;
pub mod guard;
mod holds;
mod listing;
mod look;
mod mountable;
mod nominate;
mod notes;
mod open;
mod pages;
pub mod pinned;
mod prune;
mod retention;
mod scrub;
mod skip;
mod snapshot;
mod space;
mod stacked;
mod stalled;
mod survey;
mod unchanged;
mod views;
pub mod wait;

use std::{fmt, thread, time::Duration};

use anyhow::{bail, Context, Error, Result};
use itertools::Itertools;
use log::warn;
use vpsnap_engine::{
    engine::{
        self,
        versions::{Kind, Snapshot},
        Command, Create, Id, Source, State, Status, Tag,
    },
    protocol::{
        Above, DeviceNumber, ErrorLine, ListingLine, LossField, Message, ParseError, StatusLine,
        Table, Value, EXPLAIN,
    },
};

use crate::{
    block::{landmarks, path_of, Access, Disk},
    mapper::{Dm, Lock, Mapping},
    store::StorePaths,
    text::{
        engine_error, Address, ErrorKind, Refusal, SnapshotAddress, SnapshotName, Usage, VolumeName,
    },
};

pub use close::{close, close_with, HalfReverted};
pub use copies::CopyInfo;
pub use damage::{Damage, ANYWHERE};
pub use delete::{delete, lock_deletion, resolve};
pub use devices::{devices_lock, name_lock};
pub use holds::{Hold, Peer, Role};
pub use listing::SnapshotInfo;
pub use look::{look, Look};
pub use mountable::Mountable;
pub use notes::{Notes, Remarks, NOTES};
pub use open::Open;
pub use prune::{
    lock_pruning, plan_prune, prune, retention_date, Plan, Request as PruneRequest,
    BASE_OF_REPLICATION,
};
pub use retention::{is_clone, Rules, Verdict};
pub use scrub::scrub_bytes;
pub use snapshot::{is_taken, Group};
pub use space::Counting;
pub use survey::Survey;

/// How often a message is repeated that has given way to a suspend, and after what pause.
const SUSPEND_RETRIES: u32 = 40;
const SUSPEND_PAUSE: Duration = Duration::from_millis(250);

/// An open store, reached through its origin's dm device. It displays as its name.
pub struct Volume {
    pub name: VolumeName,
    /// The origin's dm device, as it was when this was made.
    pub mapping: Mapping,
    /// The devices beneath it.
    pub table: Table<DeviceNumber>,
    pub dm: Dm,
}

impl Volume {
    /// Finds the open volume with this name. It is `vpsnap open` that makes a volume open.
    pub fn open(name: &VolumeName) -> Result<Self> {
        Self::if_open(name)?.ok_or_else(|| {
            let advice = "`vpsnap list` shows those that are";
            ErrorKind::NotOpen.saying(format!("{name}: no such volume is open; {advice}"))
        })
    }

    /// The same, but a volume that is not open is no error.
    pub fn if_open(name: &VolumeName) -> Result<Option<Self>> {
        let Some(dm) = Dm::if_loaded()? else {
            return Ok(None);
        };
        let found = match dm.by_name(name.as_str())? {
            None => pinned::find(&dm, name)?,
            found => found,
        };
        let Some(mapping) = found else {
            if let Some(_lock) = Lock::if_free(&name_lock(name)) {
                // The command at hand does not depend on it.
                let _ = pinned::clear(&dm, name);
            }
            return Ok(None);
        };
        if mapping.segments.is_empty() {
            devices::clear_killed_open(&dm, name);
            return Ok(None);
        }
        let table = match mapping.table() {
            Some(table) if table.tag.is_none() => table,
            Some(_) => bail!("{name} is a snapshot's device; name the origin's, as in VOL@SNAP"),
            None if mapping.is_bypass() => bail!(
                "{name} could not be opened, so its raw disk stands in and its snapshots are lost; \
                 mend the cause that `vpsnap start` logged, and boot again"
            ),
            None => bail!("{name} is a device-mapper device, but not a vpsnap volume"),
        };
        let volume = Self {
            name: mapping.volume_name(),
            mapping,
            table,
            dm,
        };
        volume.restore_node();
        Ok(Some(volume))
    }

    /// The names of all open volumes, in order.
    pub fn names() -> Result<Vec<VolumeName>> {
        let mappings = Dm::if_loaded()?.map_or(Ok(Vec::new()), |dm| dm.all())?;
        let is_origin = |it: &&Mapping| it.table().is_some_and(|table| table.tag.is_none());
        let origins = mappings.iter().filter(is_origin);
        Ok(origins.map(Mapping::volume_name).sorted().collect())
    }

    /// The open volume whose metadata is on this device, if there is one.
    pub fn on_store(metadata: DeviceNumber) -> Result<Option<Self>> {
        for name in Self::names()? {
            match Self::if_open(&name)? {
                Some(volume) if volume.table.metadata == metadata => return Ok(Some(volume)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// `VOL@SNAP` for one of its snapshots.
    pub fn address(&self, snapshot: &Snapshot) -> SnapshotAddress {
        SnapshotAddress {
            volume: self.name.clone(),
            snapshot: SnapshotName::of(snapshot),
        }
    }

    /// The store's devices.
    pub(crate) fn store_paths(&self) -> StorePaths {
        StorePaths::in_table(&self.table)
    }

    /// The store's id.
    pub fn store_id(&self) -> Result<Id> {
        if let Some(id) = self.mapping.store_id() {
            return Ok(id);
        }
        let metadata = Disk::open(&path_of(self.table.metadata), Access::Read)?;
        Ok(metadata.superblock()?.store)
    }

    /// Sends a message and returns its reply. The module's failure is a [`Refusal`], to which
    /// the caller adds the object.
    pub fn send<'m>(&self, message: impl Into<Message<'m>>) -> Result<String> {
        let message = message.into();
        for _ in 0..SUSPEND_RETRIES {
            match self.send_once(&message) {
                Err(error) if engine_error(&error) == Some(engine::Error::Suspending) => {
                    thread::sleep(SUSPEND_PAUSE);
                }
                outcome => return outcome,
            }
        }
        self.send_once(&message)
    }

    /// The same, but a message that the loaded module does not know is no error.
    fn send_if_known(&self, message: Message<'_>) -> Result<Option<String>> {
        match self.send(message) {
            Err(error) if is_unknown(&error) => Ok(None),
            reply => reply.map(Some),
        }
    }

    fn send_once(&self, message: &Message<'_>) -> Result<String> {
        let above = self.stacked_on_sources(message)?;
        match self.exchange(&above, message) {
            Err(error) if !above.is_empty() && is_unknown(&error) => {
                warn!(
                    "{self}: the loaded module is too old to freeze filesystems on the devices \
                     that are stacked on it, so they are taken as after a power cut"
                );
                self.exchange(&[], message)
            }
            outcome => outcome,
        }
    }

    fn exchange(&self, above: &[DeviceNumber], message: &Message<'_>) -> Result<String> {
        let text = format!("{EXPLAIN} {}{message}", Above::prefix(above));
        let reply = self.dm.message(&self.mapping, &text)?;
        match ErrorLine::parse(&reply) {
            Some(ErrorLine { code, text }) => bail!(Refusal {
                code: code.to_owned(),
                text: text.to_owned(),
            }),
            None => Ok(reply),
        }
    }

    /// Sends a message about `object`. A failure names it, and the next step if there is one.
    pub fn change<'m>(
        &self,
        object: impl fmt::Display,
        message: impl Into<Message<'m>>,
    ) -> Result<()> {
        self.send(message)
            .map(drop)
            .map_err(|error| self.advise(&object, error))
    }

    /// Puts the object before a failure, and the next step after it.
    pub fn advise(&self, object: &dyn fmt::Display, mut error: Error) -> Error {
        let step = engine_error(&error).and_then(|cause| advice::next_step(cause, self, object));
        if let (Some(refusal), Some(step)) = (error.downcast_mut::<Refusal>(), step) {
            refusal.text = format!("{refusal}; {step}");
        }
        error.context(object.to_string())
    }

    /// Sends a message whose reply is one word.
    pub fn ask<'m, T: Value>(&self, message: impl Into<Message<'m>>) -> Result<T> {
        understand(self.send(message)?.trim(), T::parse)
    }

    pub fn status(&self) -> Result<Status> {
        let reply = self
            .send(Message::Status)
            .with_context(|| self.to_string())?;
        Ok(understand(&reply, StatusLine::parse)?.0)
    }

    /// The loss that writes to the origin are waiting to have recorded, if there is one.
    pub fn loss_to_record(&self) -> Result<Option<LossField>> {
        Ok(LossField::parse(&self.send(Message::Status)?))
    }

    /// Tells the module where a use of the raw origin would show. The store works without that, so
    /// nothing here fails.
    pub(crate) fn watch_landmarks(&self) {
        // The raw origin can be read whatever the store does, but in mid-revert it is not whole.
        let is_whole = |status: Status| status.state != State::Failed && status.revert.is_none();
        if !self.status().is_ok_and(is_whole) {
            return;
        }
        if let Ok(origin) = Disk::open(&path_of(self.table.origin), Access::Read) {
            // The latest count, so the surest go last.
            let mut places = landmarks::find(&origin).into_iter().rev();
            let _ = places.try_for_each(|at| self.send(Message::Watch(at)).map(drop));
        }
    }

    /// Shows `done` the status after each event, and often enough for a progress bar, until it
    /// returns true.
    pub fn wait_until(&self, mut done: impl FnMut(&Status) -> Result<bool>) -> Result<()> {
        let period = Duration::from_millis(200);
        self.dm
            .watch(period, || Ok(done(&self.status()?)?.then_some(())))
    }

    /// The snapshot with this name or tag.
    pub fn find(&self, name: SnapshotName) -> Result<ListingLine> {
        self.look_up(name)?.ok_or_else(|| {
            ErrorKind::NoSuchSnapshot.saying(format!(
                "{self}@{name}: there is no such snapshot; `vpsnap list {self}` shows them"
            ))
        })
    }

    /// The same, but a missing snapshot is no error. A tag takes a listing of all snapshots.
    pub fn look_up(&self, name: SnapshotName) -> Result<Option<ListingLine>> {
        let SnapshotName::Name(name) = name else {
            let mut lines = self.list()?.into_iter();
            return Ok(lines.find(|line| name.matches(&line.snapshot)));
        };
        match self.send(Message::Find(name)) {
            Ok(reply) => understand(&reply, ListingLine::parse).map(Some),
            Err(error) if engine_error(&error) == Some(engine::Error::NoSuchSnapshot) => Ok(None),
            Err(error) => Err(error.context(format!("{self}@{name}"))),
        }
    }

    /// Like [`Volume::find`], but only a snapshot whose content users may rely on.
    pub fn find_whole(&self, name: SnapshotName) -> Result<ListingLine> {
        let line = self.find(name)?;
        match line.snapshot.kind {
            Kind::Snapshot => Ok(line),
            Kind::Incoming => {
                bail!("{self}@{name} is not whole yet; finish receiving it, or delete it")
            }
            Kind::View | Kind::Revert => bail!("{self}@{name} belongs to an operation in progress"),
        }
    }

    /// The whole snapshot with this name, or the origin, as messages name it.
    pub fn source(&self, name: Option<SnapshotName>) -> Result<Source> {
        Ok(match name {
            Some(name) => Source::Snapshot(self.find_whole(name)?.snapshot.tag),
            None => Source::Origin,
        })
    }

    /// Checks that `address` belongs to this volume, and gives it as messages name it.
    pub fn source_at(&self, address: &Address) -> Result<Source> {
        if address.volume != self.name {
            bail!(Usage(format!(
                "{address} belongs to another volume; name {self} or one of its snapshots"
            )));
        }
        self.source(address.snapshot)
    }

    /// Makes a snapshot with a free tag.
    pub fn create(&self, create: Create) -> Result<Tag> {
        self.ask(Command::Create(Create {
            tag: None,
            ..create
        }))
    }
}

impl fmt::Display for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

fn is_unknown(error: &Error) -> bool {
    (error.downcast_ref()).is_some_and(|it: &Refusal| it.code == ParseError::UnknownMessage.code())
}

fn understand<T>(reply: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
    parse(reply).with_context(|| {
        format!("cannot understand the module's reply {reply:?}; is it of another release?")
    })
}
