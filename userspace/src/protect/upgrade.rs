// SPDX-License-Identifier: GPL-2.0

//! Giving a store the features that it lacks. Nothing else does that to a store that exists.

use anyhow::{ensure, Context, Result};
use vpsnap_engine::engine::{
    format::{Feature, Features},
    Command,
};

use super::LOCK;
use crate::{
    block::{path_of, Access, Disk},
    host::{self, Protection, Tab},
    live::Volume,
    mapper::Lock,
    root::initramfs,
    store::StorePaths,
    text::VolumeName,
};

/// Turns on what the store of an open volume lacks, and tells what that was. A dry run, or a store
/// that lacks nothing, needs the volume only to be listed.
pub fn upgrade(name: &VolumeName, dry_run: bool) -> Result<Vec<Feature>> {
    let _lock = Lock::wait(LOCK);
    let volume = Volume::if_open(name)?;
    let features = features_of(name, volume.as_ref())?;
    let mut lacking = Feature::ALL.to_vec();
    lacking.retain(|&it| !features.has(it));
    if dry_run || lacking.is_empty() {
        return Ok(lacking);
    }
    let volume = volume.with_context(|| {
        format!("{name} must be open to be upgraded; run `vpsnap start {name}` first")
    })?;
    for &feature in &lacking {
        ensure!(
            volume.has_feature(feature)?.is_some(),
            "the loaded module is older than this command, and could not use the upgraded store of \
             {name}; load the new module, or reboot"
        );
    }
    if Protection::of(name)?.is_some_and(|it| it.root.is_some()) {
        ensure!(
            host::is_root(&volume),
            "this is a throw-away clone; restart the machine first"
        );
        let wanted = lacking
            .iter()
            .fold(features.incompatible, |bits, it| bits | it.bit());
        initramfs::prepare_for(wanted).with_context(|| format!("cannot upgrade {name}"))?;
    }
    // From here on, whatever has an older release cannot open the store.
    for &feature in &lacking {
        volume.change(
            format_args!("cannot upgrade {name}"),
            Command::Upgrade(feature),
        )?;
    }
    Ok(lacking)
}

fn features_of(name: &VolumeName, volume: Option<&Volume>) -> Result<Features> {
    let superblock = match volume {
        Some(volume) => Disk::open(&path_of(volume.table.metadata), Access::Read)?.superblock()?,
        None => {
            let tab = Tab::installed()?;
            let entry =
                (tab.entry(name.as_str())).with_context(|| format!("{name} is not open"))?;
            let origin = host::find(&entry.origin)?;
            let origin = origin.with_context(|| format!("{} is not there", entry.origin))?;
            let paths = StorePaths::new(&entry.store, None).attached(&origin)?;
            paths.open(Access::Read)?.metadata.superblock()?
        }
    };
    ensure!(
        superblock.features.read_only == 0,
        "the store of {name} has features of a later release; upgrade vpsnap and its module"
    );
    Ok(superblock.features)
}
