// SPDX-License-Identifier: GPL-2.0

//! The devices that are stacked on what a message captures, so that the module can freeze them.

use anyhow::{ensure, Result};
use vpsnap_engine::{
    engine::{Command, Source},
    protocol::{DeviceNumber, Member, Message, MAX_ABOVE},
};

use super::Volume;
use crate::{
    block::{attribute, holders_of, partitions_of, slaves_of, sync_btrfs_on, whole_disk},
    mapper::Mapping,
};

impl Volume {
    /// What must come to rest before the sources of `message` do, topmost first. What the
    /// module may be unable to freeze is synced here.
    pub(super) fn stacked_on_sources(&self, message: &Message<'_>) -> Result<Vec<DeviceNumber>> {
        let device = self.mapping.number;
        let own = |source| vec![Member { device, source }];
        let members = match *message {
            Message::Command(Command::Create(create)) => own(create.source),
            Message::Command(Command::Reset(_, source)) => own(source),
            Message::Command(Command::Revert(tag)) => own(Source::Snapshot(tag)),
            Message::Group { members, .. } | Message::Views { members, .. } => members.to_vec(),
            _ => return Ok(Vec::new()),
        };
        let mut sources = Vec::new();
        for member in members {
            sources.extend(self.devices_serving(member)?);
        }
        let mut stacked = Vec::new();
        (sources.iter()).for_each(|&source| add_those_above(source, &mut stacked));
        stacked.retain(|&device| !sources.contains(&device) && !is_blocked(device, &sources));
        let all = sources.iter().chain(&stacked).copied();
        sync_btrfs_on(
            &all.filter(|&it| !is_blocked(it, &sources))
                .collect::<Vec<_>>(),
        )?;
        if stacked.len() > MAX_ABOVE {
            stacked.retain(|&device| may_have_user(device));
        }
        ensure!(
            stacked.len() <= MAX_ABOVE,
            "{} devices that are stacked on it are in use, but at most {MAX_ABOVE} can be frozen \
             together; unmount or close some first",
            stacked.len()
        );
        Ok(stacked)
    }

    fn devices_serving(&self, Member { device, source }: Member) -> Result<Vec<DeviceNumber>> {
        let Source::Snapshot(tag) = source else {
            return Ok(vec![device]);
        };
        let all = self.dm.all()?;
        let tables = || all.iter().filter_map(|it| Some((it.number, it.table()?)));
        let store = tables().find(|it| it.0 == device).map(|it| it.1.metadata);
        let serving = tables().filter(|(_, it)| (Some(it.metadata), it.tag) == (store, Some(tag)));
        Ok(serving.map(|it| it.0).collect())
    }
}

/// Something other than the devices above may have it open. Only dm keeps a count.
fn may_have_user(device: DeviceNumber) -> bool {
    Mapping::of(device).is_none_or(|it| it.open_count as usize > holders_of(device).len())
}

/// Adds each device after all that lie on it.
fn add_those_above(device: DeviceNumber, stacked: &mut Vec<DeviceNumber>) {
    for upper in holders_of(device).into_iter().chain(partitions_of(device)) {
        if !stacked.contains(&upper) {
            add_those_above(upper, stacked);
            stacked.push(upper);
        }
    }
}

/// A freeze would wait for a suspended device. What lies beneath a source is the module's concern.
fn is_blocked(device: DeviceNumber, sources: &[DeviceNumber]) -> bool {
    let mut beneath = slaves_of(device).into_iter().chain(whole_disk(device));
    attribute(device, "dm/suspended").as_deref() == Some("1")
        || (!sources.contains(&device) && beneath.any(|lower| is_blocked(lower, sources)))
}
