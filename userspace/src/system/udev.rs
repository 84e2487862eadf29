// SPDX-License-Identifier: GPL-2.0

//! What the udev rules ask for. The event arrives in the environment, and an answer is a line
//! `PROPERTY=value`.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::ValueEnum;
use vpsnap_engine::protocol::TargetKind;

use super::device_name::{unescape, DeviceName, Mark};
use super::layer::Layer;
use super::links::{self, leads_to};
use super::tab::Tab;
use crate::{
    disk::{mount_point, Identity},
    output,
};

#[derive(Clone, Copy, ValueEnum)]
pub enum Question {
    /// Is this an origin or a snapshot, and on which devices?
    Identify,
    /// Is this a raw disk of a listed or open volume?
    Membership,
    /// An origin or a snapshot has come
    Activated,
    /// An origin or a snapshot has gone
    Removed,
    /// This raw disk is listed
    ReserveLinks,
    /// This raw disk has gone
    ReleaseLinks,
}

pub fn answer(question: Question) -> Result<()> {
    let node = PathBuf::from(env::var_os("DEVNAME").context("this command is for udev to run")?);
    let disk = Layer::named(property("DEVPATH").rsplit('/').next().unwrap_or_default());
    let reserve_links = || filesystem_links().try_for_each(|link| links::reserve(&link, &node));
    match question {
        Question::Identify => identify(&disk)?,
        Question::Membership => {
            if is_listed(&disk)? {
                output::line("VPSNAP_MEMBER=listed")?;
            } else if disk.is_member() || disk.whole().is_some_and(|whole| whole.is_member()) {
                output::line("VPSNAP_MEMBER=open")?;
            }
        }
        Question::Activated => announce_members(),
        Question::Removed => {
            announce_members();
            // The raw disk's event does the same, but `close` does not wait for that one.
            if Tab::installed()?.entry(&property("DM_NAME")).is_ok() {
                reserve_links()?;
            }
        }
        Question::ReserveLinks => reserve_links()?,
        Question::ReleaseLinks => filesystem_links().try_for_each(|link| links::release(&link))?,
    }
    Ok(())
}

fn identify(disk: &Layer) -> Result<()> {
    let beneath = disk.beneath();
    if let Some(role) = disk.role() {
        let role = if role == TargetKind::Origin {
            "origin"
        } else {
            "snapshot"
        };
        // Kept in udev's database, since sysfs has forgotten them when the device is removed.
        let members: Vec<_> = beneath.iter().map(Layer::name).collect();
        output::line(format_args!(
            "VPSNAP_ROLE={role}\nVPSNAP_MEMBERS={}",
            members.join(" ")
        ))?;
    } else if beneath
        .iter()
        .any(|lower| lower.rests_on() == Some(TargetKind::Snapshot))
    {
        output::line("VPSNAP_ROLE=above-snapshot")?;
    }
    Ok(())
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

fn announce_members() {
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
