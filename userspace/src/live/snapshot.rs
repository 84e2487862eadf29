// SPDX-License-Identifier: GPL-2.0

//! Taking a snapshot, of one volume or of several at one instant.

use anyhow::{bail, Context, Error, Result};
use itertools::{iproduct, Itertools};
use vpsnap_engine::{
    engine::{
        self,
        versions::{Name, Snapshot},
        Create, Source,
    },
    protocol::{Member, Message},
};

use super::{Mountable, Volume};
use crate::{
    block::Identity,
    mapper::Stack,
    text::{engine_error, Address, SnapshotName},
};

pub fn is_taken(error: &Error) -> bool {
    engine_error(error) == Some(engine::Error::NameTaken)
}

/// One or more sources, each in a store of its own.
pub struct Group<'a> {
    addresses: &'a [Address],
    volumes: Vec<Volume>,
    sources: Vec<Source>,
}

impl<'a> Group<'a> {
    pub fn open(addresses: &'a [Address]) -> Result<Self> {
        let (mut volumes, mut sources) = (Vec::new(), Vec::new());
        for address in addresses {
            let volume = Volume::open(&address.volume)?;
            sources.push(volume.source(address.snapshot)?);
            volumes.push(volume);
        }
        require_unstacked(&volumes)?;
        Ok(Self {
            addresses,
            volumes,
            sources,
        })
    }

    pub fn members(&self) -> impl Iterator<Item = (&Volume, Source)> + Clone {
        self.volumes.iter().zip(self.sources.iter().copied())
    }

    /// A writable view of each source, all of one instant. It goes with its device.
    pub fn drafts(&self) -> Result<Vec<Mountable<'_>>> {
        Volume::take_views(&self.volumes, &self.sources, Volume::draft_device)
    }

    /// Takes the snapshots, or makes them from `drafts` if there are any.
    pub fn take(&self, name: Name, drafts: &[Mountable<'_>]) -> Result<()> {
        let sources = match drafts {
            [] => self.sources.clone(),
            _ => (drafts.iter().map(|it| Source::Snapshot(it.snapshot.tag))).collect(),
        };
        let first = self.volumes.first().context("no volume was named")?;
        if let [source] = sources[..] {
            let mut create = Create::of(source);
            create.name = Some(name);
            return first.create(create).map(drop);
        }
        let member = |(volume, &source): (&Volume, _)| Member {
            device: volume.mapping.number,
            source,
        };
        let members = &self.volumes.iter().zip(&sources).map(member).collect_vec();
        first.send(Message::Group { name, members }).map(drop)
    }

    /// The name of the newest snapshot with this prefix, if all sources have it and still hold what
    /// it does.
    pub fn unchanged_since(&self, prefix: &str) -> Result<Option<SnapshotName>> {
        self.newest_if(prefix, |index, snapshot| {
            self.volumes[index].reads_as(self.sources[index], snapshot)
        })
    }

    /// The same, where `is_alike` judges the snapshot of the member with an index.
    pub fn newest_if(
        &self,
        prefix: &str,
        is_alike: impl Fn(usize, &Snapshot) -> Result<bool>,
    ) -> Result<Option<SnapshotName>> {
        let newest: Vec<_> = (self.members())
            .map(|(volume, source)| volume.newest_of(source, prefix))
            .try_collect()?;
        let names = newest.iter().map(|it| it.as_ref().map(SnapshotName::of));
        let Ok(Some(name)) = names.into_iter().all_equal_value() else {
            return Ok(None);
        };
        for (index, snapshot) in newest.iter().flatten().enumerate() {
            if !is_alike(index, snapshot)? {
                return Ok(None);
            }
        }
        Ok(Some(name))
    }

    /// The module does not say which member of a group refused.
    pub fn explain(&self, name: Name, error: Error) -> Error {
        let has_name =
            |volume: &&Volume| matches!(volume.look_up(SnapshotName::Name(name)), Ok(Some(_)));
        let mut suspects = self.volumes.iter().filter(|_| is_taken(&error));
        if let Some(volume) = suspects.find(has_name) {
            return volume.advise(&format_args!("{volume}@{name}"), error);
        }
        let object = format!("cannot snapshot {}", self.addresses.iter().join(","));
        match &self.volumes[..] {
            [volume] => volume.advise(&object, error),
            _ => error.context(object),
        }
    }
}

/// Holding back the lower volume's writes would keep the upper one from ever coming to rest.
pub(super) fn require_unstacked(volumes: &[Volume]) -> Result<()> {
    for (lower, upper) in iproduct!(volumes, volumes).filter(|(a, b)| a.name != b.name) {
        let stack = Stack::of(Identity::Device(upper.mapping.number), 0);
        // Only a volume's own devices, its snapshots' among them, lie on its raw origin.
        if stack.rests_on(Identity::Device(lower.table.origin)) {
            bail!("{upper} is stacked on {lower}, so they cannot form a group; snapshot them one by one");
        }
    }
    Ok(())
}
