// SPDX-License-Identifier: GPL-2.0

//! What the udev rules ask for. The event arrives in the environment, and an answer is a line
//! `PROPERTY=value`.

use std::{
    env,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use itertools::Itertools;
use vpsnap_engine::protocol::TargetKind;

use super::{
    device_name::{unescape, DeviceName, Mark},
    layer::Layer,
    links::{self, leads_to},
    tab::Tab,
};
use crate::block::{mount_point, Identity};

/// The event that udev is handling.
pub struct Event {
    node: PathBuf,
    disk: Layer,
}

impl Event {
    pub fn current() -> Result<Self> {
        let node = env::var_os("DEVNAME")
            .context("this command is for udev to run")?
            .into();
        let disk = Layer::named(property("DEVPATH").rsplit('/').next().unwrap_or_default());
        Ok(Self { node, disk })
    }

    pub fn identify(&self) -> Option<String> {
        let beneath = self.disk.beneath();
        let is_on_snapshot = |lower: &Layer| lower.rests_on() == Some(TargetKind::Snapshot);
        let role = match self.disk.role() {
            Some(TargetKind::Origin) => "origin",
            Some(_) => "snapshot",
            None => {
                return (beneath.iter().any(is_on_snapshot))
                    .then(|| "VPSNAP_ROLE=above-snapshot".into())
            }
        };
        // Kept in udev's database, since sysfs has forgotten them when the device is removed.
        let members = beneath.iter().map(Layer::name).join(" ");
        Some(format!("VPSNAP_ROLE={role}\nVPSNAP_MEMBERS={members}"))
    }

    pub fn membership(&self) -> Result<Option<String>> {
        let disk = &self.disk;
        if is_listed(disk)? {
            return Ok(Some("VPSNAP_MEMBER=listed".into()));
        }
        let is_open = disk.is_member() || disk.whole().is_some_and(|whole| whole.is_member());
        Ok(is_open.then(|| "VPSNAP_MEMBER=open".into()))
    }

    pub fn removed(&self) -> Result<()> {
        announce_members();
        // The raw disk's event does the same, but `close` does not wait for that one.
        let is_listed = Tab::installed()?.entry(&property("DM_NAME")).is_ok();
        match is_listed {
            true => self.reserve_links(),
            false => Ok(()),
        }
    }

    pub fn reserve_links(&self) -> Result<()> {
        filesystem_links().try_for_each(|link| links::reserve(&link, &self.node))
    }

    pub fn release_links(&self) -> Result<()> {
        filesystem_links().try_for_each(|link| links::release(&link))
    }
}

fn is_listed(disk: &Layer) -> Result<bool> {
    let nodes: Vec<_> = [Some(disk.node()), disk.whole().map(|whole| whole.node())]
        .into_iter()
        .flatten()
        .collect();
    // The links of this very event do not exist yet.
    let coming_links = property("DEVLINKS");
    let named = Tab::installed()?.devices().any(|name| match name {
        DeviceName::Path(path) => {
            coming_links.split(' ').any(|link| Path::new(link) == path)
                || nodes.iter().any(|node| leads_to(&path, node))
        }
        DeviceName::Filesystem(mark, _) => {
            let own = DeviceName::Filesystem(mark, unescape(&property(&mark.property())));
            own.folded() == name.folded() && disk.rests_on().is_none()
        }
    });
    // systemd would unmount a disk that we hid now. It is hidden once its volume opens.
    Ok(named && !is_mounted(&disk.node()))
}

fn is_mounted(node: &Path) -> bool {
    matches!(Identity::of(node), Ok(Identity::Device(number)) if mount_point(number).is_some())
}

pub fn announce_members() {
    for name in property("VPSNAP_MEMBERS").split_whitespace() {
        Layer::named(name).announce();
    }
}

/// The links that the event's filesystem has, or would have.
fn filesystem_links() -> impl Iterator<Item = PathBuf> {
    Mark::ALL.into_iter().filter_map(|mark| {
        let name = property(&mark.property());
        // A label comes from a disk, and must not lead out of its folder.
        let plain = !matches!(name.as_str(), "" | "." | "..") && !name.contains('/');
        plain.then(|| Path::new(mark.link_folder()).join(name))
    })
}

fn property(name: &str) -> String {
    env::var(name).unwrap_or_default()
}
