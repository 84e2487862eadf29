// SPDX-License-Identifier: GPL-2.0

//! `vpsnap set` and `vpsnap rename`.

use std::path::PathBuf;

use anyhow::{bail, Result};
use vpsnap_engine::{
    engine::{versions::Name, Command, Properties, SettingsChange},
    protocol::{Message, ParseError, Scratch},
};

use crate::{
    files::lean,
    host::Scope,
    live::Volume,
    text::{Address, SnapshotAddress, Usage},
};

pub const KEYS: &str = "\
Keys of a volume:
  when_full=evict|refuse  In a full store, give up snapshots or fail writes
  low_water=PERCENT       Raise an event when less than this is free
  wait=SECONDS            How long a write waits for space before it fails
  skip_free=yes|no        New snapshots keep none of the filesystem's free space
  exclude=PATH            New snapshots leave this out; repeat it for more, or give no PATH for none
  only=PATH               New snapshots keep just this; likewise

Keys of a snapshot:
  name=NAME               As `vpsnap rename`
  priority=N              From -32768 to 32767; the lowest is evicted first
  hold=yes|no|auto        Spare it from eviction and prune; auto: once written
  note=TEXT               A remark that `vpsnap list` shows on this host";

#[derive(clap::Args)]
pub struct Set {
    /// The volume or snapshot to change
    #[arg(value_name = "VOL[@SNAP]")]
    address: Address,
    /// The new values
    #[arg(value_name = "KEY=VALUE", required = true)]
    changes: Vec<String>,
}

impl Set {
    pub fn run(self) -> Result<()> {
        let volume = self.address.volume.clone();
        match self.address.snapshot {
            Some(snapshot) => self.set_snapshot(&SnapshotAddress { volume, snapshot }),
            None => self.set_volume(),
        }
    }

    /// The store keeps some of a volume's keys, and the host the others.
    fn set_volume(mut self) -> Result<()> {
        let skip_free = match self
            .take_values(&["skip_free", "skip-free"])
            .last()
            .map(String::as_str)
        {
            None => None,
            Some(value @ ("yes" | "no")) => Some(value == "yes"),
            Some(_) => bail!(Usage("skip_free must be yes or no".into())),
        };
        let [exclude, only] = ["exclude", "only"].map(|key| self.take_values(&[key]));
        let change = (!self.changes.is_empty())
            .then(|| self.settings())
            .transpose()?;
        let volume = Volume::open(&self.address.volume)?;
        let (exclude, only) = (paths_on(&volume, &exclude)?, paths_on(&volume, &only)?);
        if skip_free.is_some() || exclude.is_some() || only.is_some() {
            Scope::change_standing(&volume, |scope| {
                scope.skip_free = skip_free.unwrap_or(scope.skip_free);
                scope.exclude = exclude.unwrap_or(scope.exclude.clone());
                scope.only = only.unwrap_or(scope.only.clone());
            })?;
        }
        change.map_or(Ok(()), |it| volume.change(&volume, Command::Configure(it)))
    }

    /// Takes the changes of one key out, and gives their values.
    fn take_values(&mut self, spellings: &[&str]) -> Vec<String> {
        let mut values = Vec::new();
        self.changes.retain(|change| {
            let own = change
                .split_once('=')
                .filter(|it| spellings.contains(&it.0));
            values.extend(own.map(|it| it.1.to_owned()));
            own.is_none()
        });
        values
    }

    /// The note is the host's, and all else the store's.
    fn set_snapshot(mut self, address: &SnapshotAddress) -> Result<()> {
        let note = self.take_values(&["note"]).pop();
        let properties = (!self.changes.is_empty()).then(|| self.properties());
        let properties = properties.transpose()?;
        if let Some(note) = note {
            let volume = Volume::open(&address.volume)?;
            volume.set_note(&volume.find(address.snapshot)?.snapshot, &note)?;
        }
        properties.map_or(Ok(()), |properties| set(address, properties))
    }

    fn settings(&self) -> Result<SettingsChange> {
        match self.parse("configure") {
            Ok(Message::Command(Command::Configure(change))) => Ok(change),
            Err(error) if error != ParseError::ConfigureKey => bail!(Usage(error.to_string())),
            _ => bail!(self.unknown_key("when_full, low_water, wait, skip_free, exclude and only")),
        }
    }

    fn properties(&self) -> Result<Properties> {
        match self.parse("set 0") {
            Ok(Message::Command(Command::Set(_, new))) if new.progress.is_none() => Ok(new),
            Err(error) if error != ParseError::SetKey => bail!(Usage(error.to_string())),
            _ => bail!(self.unknown_key("name, priority, hold and note")),
        }
    }

    /// Reads the changes as the module will. A key may be spelled like an option, with `-`, and a
    /// value may have the unit that `status` prints.
    fn parse(&self, head: &str) -> Result<Message<'static>, ParseError> {
        let respell = |change: &String| match change.split_once('=') {
            Some((key, value)) => {
                let key = key.replace('-', "_");
                let number = match key.as_str() {
                    "low_water" => value.strip_suffix('%'),
                    "wait" => value.strip_suffix('s'),
                    _ => None,
                };
                format!("{key}={}", number.map_or(value, str::trim_end))
            }
            None => change.clone(),
        };
        let changes: Vec<_> = self.changes.iter().map(respell).collect();
        let words = head.split(' ').chain(changes.iter().map(String::as_str));
        Message::parse(words, Scratch::default()).message
    }

    fn unknown_key(&self, keys: &str) -> Usage {
        let (address, changes) = (&self.address, self.changes.join(" "));
        Usage(format!(
            "cannot set {changes}: the keys of {address} are {keys}, each as KEY=VALUE"
        ))
    }
}

/// The new list of paths, if any was given. An empty value stands for none.
fn paths_on(volume: &Volume, values: &[String]) -> Result<Option<Vec<PathBuf>>> {
    let paths = values.iter().filter(|it| !it.is_empty()).map(PathBuf::from);
    let mut shares = lean::share_out(&[volume], &Vec::from_iter(paths))?;
    Ok(shares.pop().filter(|_| !values.is_empty()))
}

pub fn rename(address: &SnapshotAddress, name: Name) -> Result<()> {
    let properties = Properties {
        name: Some(name),
        ..Properties::default()
    };
    set(address, properties)
}

fn set(address: &SnapshotAddress, properties: Properties) -> Result<()> {
    Volume::open(&address.volume)?.set(address, properties)
}
