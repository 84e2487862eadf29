// SPDX-License-Identifier: GPL-2.0

//! `vpsnap snapshot`.

use anyhow::{anyhow, bail, Context, Error, Result};
use jiff::Timestamp;
use vpsnap_engine::{
    engine::{self, versions::Name, Create, Source},
    protocol::{Member, Message, MAX_MEMBERS},
};

use crate::{
    address::{parse_name, Address, SnapshotAddress, SnapshotName},
    cli::Usage,
    disk::Identity,
    output,
    stack::Stack,
    volume::{engine_error, Volume},
};

#[derive(clap::Args)]
pub struct Snapshot {
    /// What to take it of; several volumes are taken at one instant, all or none
    #[arg(value_name = "VOL[@SOURCE][,VOL...]", value_parser = parse_sources)]
    sources: Sources,
    /// Its name; by default the time in UTC, which is then printed
    #[arg(value_parser = parse_name)]
    name: Option<Name>,
    /// Put this before the time in the default name
    #[arg(long, conflicts_with = "name")]
    prefix: Option<String>,
}

#[derive(Clone)]
struct Sources(Vec<Address>);

fn parse_sources(text: &str) -> Result<Sources> {
    if let Some(meant) = SnapshotAddress::meant_by(text).filter(|_| !text.contains('@')) {
        let SnapshotAddress { volume, snapshot } = &meant;
        bail!(
            "to take a snapshot named {snapshot}, run `vpsnap snapshot {volume} {snapshot}`; one \
             that exists is written {meant}"
        );
    }
    let sources = text
        .split(',')
        .map(str::parse)
        .collect::<Result<Vec<Address>>>()?;
    if sources.len() > MAX_MEMBERS {
        bail!("a group has at most {MAX_MEMBERS} volumes");
    }
    for (index, source) in sources.iter().enumerate() {
        if sources[..index]
            .iter()
            .any(|earlier| earlier.volume == source.volume)
        {
            bail!(
                "{} is named twice, but its snapshots cannot share a name",
                source.volume
            );
        }
    }
    Ok(Sources(sources))
}

impl Snapshot {
    pub fn run(self) -> Result<()> {
        let now = Timestamp::now();
        let mut name = self.name.map_or_else(|| self.name_for(now, 1), Ok)?;
        let group = Group::open(&self.sources.0).map_err(|error| match self.zfs_spelling() {
            Some(command) => {
                anyhow!("{error:#}\nTo take a snapshot of that name, run `{command}`.")
            }
            None => error,
        })?;
        for attempt in 2.. {
            match group.take(name) {
                Ok(()) => break,
                Err(error) if self.name.is_none() && is_taken(&error) => {
                    name = self.name_for(now, attempt)?
                }
                Err(error) => return Err(group.explain(name, error)),
            }
        }
        self.name.map_or_else(|| output::line(name), |_| Ok(()))
    }

    /// The command that is meant if the sources are spelled as ZFS spells the snapshots to be made.
    fn zfs_spelling(&self) -> Option<String> {
        let sources = &self.sources.0;
        let name = sources.iter().find_map(|source| source.snapshot)?;
        let lacks_it = |source: &Address| {
            let found = Volume::open(&source.volume).and_then(|volume| volume.look_up(name));
            matches!(found, Ok(None)) && source.snapshot.is_none_or(|own| own == name)
        };
        let is_new = matches!(name, SnapshotName::Name(_)) && sources.iter().all(lacks_it);
        let volumes: Vec<_> = sources.iter().map(|it| it.volume.as_str()).collect();
        (is_new && self.name.is_none())
            .then(|| format!("vpsnap snapshot {} {name}", volumes.join(",")))
    }

    /// Several snapshots in one second get `.2`, `.3` and so on.
    fn name_for(&self, time: Timestamp, attempt: u32) -> Result<Name> {
        let prefix = self.prefix.as_deref().unwrap_or_default();
        let mut name = format!("{prefix}{time:.0}");
        if attempt > 1 {
            name += &format!(".{attempt}");
        }
        Name::new(&name)
            .map_err(|error| Usage(format!("--prefix gives {name}, but {error}")).into())
    }
}

fn is_taken(error: &Error) -> bool {
    engine_error(error) == Some(engine::Error::NameTaken)
}

/// One or more sources, each in a store of its own.
struct Group<'a> {
    addresses: &'a [Address],
    volumes: Vec<Volume>,
    sources: Vec<Source>,
}

impl<'a> Group<'a> {
    fn open(addresses: &'a [Address]) -> Result<Self> {
        let (mut volumes, mut sources) = (Vec::new(), Vec::new());
        for address in addresses {
            let volume = Volume::open(&address.volume)?;
            sources.push(volume.source(address.snapshot)?);
            volumes.push(volume);
        }
        if volumes.len() > 1 {
            require_unstacked(&volumes)?;
        }
        Ok(Self {
            addresses,
            volumes,
            sources,
        })
    }

    fn take(&self, name: Name) -> Result<()> {
        let first = self.volumes.first().context("no volume was named")?;
        if let [source] = self.sources[..] {
            return first
                .create(Create {
                    name: Some(name),
                    ..Create::of(source)
                })
                .map(drop);
        }
        let member = |(volume, &source): (&Volume, _)| Member {
            device: volume.mapping.number,
            source,
        };
        let members: Vec<_> = self.volumes.iter().zip(&self.sources).map(member).collect();
        first
            .send(Message::Group {
                name,
                members: &members,
            })
            .map(drop)
    }

    /// The module does not say which member of a group refused.
    fn explain(&self, name: Name, error: Error) -> Error {
        let has_name =
            |volume: &&Volume| matches!(volume.look_up(SnapshotName::Name(name)), Ok(Some(_)));
        if let Some(volume) = self
            .volumes
            .iter()
            .filter(|_| is_taken(&error))
            .find(has_name)
        {
            return volume.advise(&format_args!("{volume}@{name}"), error);
        }
        let addresses: Vec<_> = self.addresses.iter().map(Address::to_string).collect();
        let object = format!("cannot snapshot {}", addresses.join(","));
        match &self.volumes[..] {
            [volume] => volume.advise(&object, error),
            _ => error.context(object),
        }
    }
}

/// Holding back the lower volume's writes would keep the upper one from ever coming to rest.
fn require_unstacked(volumes: &[Volume]) -> Result<()> {
    let stacks: Vec<_> = volumes
        .iter()
        .map(|volume| Stack::of(Identity::Device(volume.mapping.number), 0))
        .collect();
    for lower in volumes {
        let mut devices = vec![lower.mapping.number];
        devices.extend(
            lower
                .snapshot_devices()?
                .iter()
                .map(|device| device.1.number),
        );
        for (upper, stack) in volumes.iter().zip(&stacks) {
            let stacked = devices
                .iter()
                .any(|&device| stack.rests_on(Identity::Device(device)));
            if stacked && upper.name != lower.name {
                bail!("{upper} is stacked on {lower}, so they cannot form a group; snapshot them one by one");
            }
        }
    }
    Ok(())
}
