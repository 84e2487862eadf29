// SPDX-License-Identifier: GPL-2.0

//! Running a command for which snapshots stand in place of live files.
//!
//! The snapshots are views, mounted in a private namespace. The kernel therefore takes them away when
//! the last process in it ends, and [`keeper`] sees to it that none outlives the run.

pub mod keeper;
mod namespace;

use std::{
    path::PathBuf,
    process::{Command, ExitStatus},
};

use anyhow::{anyhow, bail, ensure, Context, Result};
use itertools::Itertools;
use vpsnap_engine::{
    engine::{versions::Name, State},
    protocol::{Text, MAX_MEMBERS},
};

use super::{
    image::{Image, Mounter},
    lean::take_complete,
    place::{OnVolume, Place},
};
use crate::{
    live::Volume,
    text::{Address, SnapshotName},
};
use namespace::{Cover, Namespace};

pub struct Run<'a> {
    pub paths: &'a [PathBuf],
    /// Places beneath those that stay as they are.
    pub live: &'a [PathBuf],
    /// Keep the snapshots, under this name.
    pub keep: Option<Name>,
}

/// How the command ended, and whether all that it could read was sound.
pub struct Ended {
    pub status: ExitStatus,
    pub soundness: Result<()>,
}

impl Run<'_> {
    /// `keeper` is a process that calls [`keeper::keep`]. This one must have a single thread, and
    /// stays in the new namespace.
    pub fn run(&self, keeper: Command) -> Result<Ended> {
        let (mut volumes, mut places) = (Vec::<Volume>::new(), Vec::new());
        for path in self.paths {
            let place = Place::of_existing(path)?.0;
            let OnVolume { volume, inner } = place.on_volume()?;
            let index = volumes.iter().position(|it| it.name == volume.name);
            places.push((place.path(), index.unwrap_or(volumes.len()), inner));
            volumes.extend(index.is_none().then_some(volume));
        }
        ensure!(
            volumes.len() <= MAX_MEMBERS,
            "at most {MAX_MEMBERS} volumes can be taken together"
        );
        let images = self.take(&volumes)?;
        let covers = places.iter().map(|(path, index, inner)| Cover {
            path,
            image: &images[*index],
            inner,
        });
        let namespace = Namespace::enter(covers.collect(), self.live)?;
        let status = keeper::run_keeper(keeper)?;
        drop(namespace);
        let soundness = images.iter().try_for_each(require_sound);
        Ok(Ended { status, soundness })
    }

    fn take<'v>(&self, volumes: &'v [Volume]) -> Result<Vec<Image<'v>>> {
        let mounters = volumes.iter().map(Mounter::new).collect_vec();
        let Some(name) = self.keep else {
            let object = format!("cannot snapshot {}", volumes.iter().join(","));
            let devices = Volume::still_devices_of_now(volumes);
            let devices = devices.map_err(|error| volumes[0].advise(&object, error))?;
            let mount = |(mounter, device): (&Mounter<'v>, _)| {
                mounter
                    .read_only(device)
                    .with_context(|| mounter.volume.to_string())
            };
            return mounters.iter().zip(devices).map(mount).collect();
        };
        let origin = |it: &Volume| Address {
            volume: it.name.clone(),
            snapshot: None,
        };
        take_complete(&volumes.iter().map(origin).collect_vec(), name)?;
        let mount = |it: &Mounter<'v>| {
            it.snapshot(&it.volume.find_whole(SnapshotName::Name(name))?.snapshot)
        };
        mounters.iter().map(mount).collect()
    }
}

fn require_sound(image: &Image<'_>) -> Result<()> {
    let volume = image.device.volume();
    let now = volume.find(SnapshotName::Tag(image.device.snapshot.tag))?;
    let check = || {
        if let Err(reason) = now.snapshot.leaf {
            bail!("its snapshot was lost ({})", Text(reason));
        }
        ensure!(volume.status()?.state != State::Failed, "its store failed");
        Ok(())
    };
    check().map_err(|cause| {
        anyhow!(
            "{volume}: {cause:#} during the run, so do not rely on what the command has read; \
             `vpsnap status {volume}` says more"
        )
    })
}
