// SPDX-License-Identifier: GPL-2.0

//! `vpsnap set` and `vpsnap rename`.

use anyhow::{bail, Result};
use vpsnap_engine::{
    engine::{versions::Name, Command, Properties, SettingsChange},
    protocol::{Message, ParseError, Scratch},
};

use crate::{
    live::Volume,
    text::{Address, SnapshotAddress, Usage},
};

pub const KEYS: &str = "\
Keys of a volume:
  when_full=evict|refuse  In a full store, give up snapshots or fail writes
  low_water=PERCENT       Raise an event when less than this is free
  wait=SECONDS            How long a write waits for space before it fails

Keys of a snapshot:
  name=NAME               As `vpsnap rename`
  priority=N              From -32768 to 32767; the lowest is evicted first
  hold=yes|no|auto        Spare it from eviction and prune; auto: once written";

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
            Some(snapshot) => set(&SnapshotAddress { volume, snapshot }, self.properties()?),
            None => {
                let change = self.settings()?;
                Volume::open(&volume)?.change(volume, Command::Configure(change))
            }
        }
    }

    fn settings(&self) -> Result<SettingsChange> {
        match self.parse("configure") {
            Ok(Message::Command(Command::Configure(change))) => Ok(change),
            Err(error) if error != ParseError::ConfigureKey => bail!(Usage(error.to_string())),
            _ => bail!(self.unknown_key("when_full, low_water and wait")),
        }
    }

    fn properties(&self) -> Result<Properties> {
        match self.parse("set 0") {
            Ok(Message::Command(Command::Set(_, new))) if new.progress.is_none() => Ok(new),
            Err(error) if error != ParseError::SetKey => bail!(Usage(error.to_string())),
            _ => bail!(self.unknown_key("name, priority and hold")),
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
