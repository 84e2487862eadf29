// SPDX-License-Identifier: GPL-2.0

//! Giving a store the features that it lacks. Nothing else does that to a store that exists.

use anyhow::{anyhow, ensure, Context, Error, Result};
use vpsnap_engine::engine::{
    self,
    format::{Feature, Layout, Superblock},
    Command, BLOCK_SIZE,
};

use super::LOCK;
use crate::{
    block::{path_of, Access, Disk},
    host::{self, Protection, Tab},
    live::Volume,
    mapper::Lock,
    root::initramfs,
    store::{file, StorePaths},
    text::{engine_error, size, VolumeName},
};

#[derive(Default)]
pub struct Upgraded {
    pub features: Vec<Feature>,
    /// Why there is no second copy of the metadata, which a small store can do without.
    pub left_out: Option<Error>,
    /// What kept another feature off.
    pub failure: Option<Error>,
    /// The data that was there is getting its checksums.
    pub is_scrubbing: bool,
}

/// Turns on what the store of an open volume lacks, and tells what that was. A dry run, or a store
/// that lacks nothing, needs the volume only to be listed.
pub fn upgrade(name: &VolumeName, dry_run: bool) -> Result<Upgraded> {
    let _lock = Lock::wait(LOCK);
    let volume = Volume::if_open(name)?;
    let Superblock {
        features, layout, ..
    } = superblock_of(name, volume.as_ref())?;
    let mut lacking = Feature::ALL.to_vec();
    lacking.retain(|&it| !features.has(it));
    if dry_run || lacking.is_empty() {
        return Ok(Upgraded {
            features: lacking,
            ..Upgraded::default()
        });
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
    let mut done = Upgraded::default();
    for feature in lacking {
        let Err(error) = turn_on(&volume, &layout, feature) else {
            done.features.push(feature);
            continue;
        };
        match engine_error(&error) {
            Some(engine::Error::NoRoomToDuplicate | engine::Error::NoRoomForChecksums) => {
                done.left_out = done
                    .left_out
                    .or(Some(make_room(&volume, &layout, feature)?))
            }
            cause => {
                done.failure = Some(volume.advise(&format_args!("cannot upgrade {name}"), error));
                if cause != Some(engine::Error::NoRoomToIndex) {
                    return Ok(done);
                }
            }
        }
    }
    if done.features.contains(&Feature::Checksums) {
        // One that is running has passed data without giving it any.
        let restart = volume
            .send(Command::Scrub(None))
            .and_then(|_| volume.start_scrub());
        done.is_scrubbing = restart.is_ok();
        done.failure = done.failure.or(restart.err());
    }
    Ok(done)
}

fn twin_bytes(layout: &Layout) -> u64 {
    u64::from(layout.limits.redo_blocks + layout.log_blocks()) * BLOCK_SIZE as u64
}

fn turn_on(volume: &Volume, layout: &Layout, feature: Feature) -> Result<()> {
    if feature == Feature::Duplicates && layout.shared && !layout.has_twins() {
        // The second copy must not fill the store, and so cost it snapshots.
        let status = volume.status()?;
        let free = size::bytes(status.data_sectors.saturating_sub(status.data_used_sectors));
        ensure!(
            2 * twin_bytes(layout) <= free,
            engine::Error::NoRoomToDuplicate
        );
    }
    volume.send(Command::Upgrade(feature)).map(drop)
}

/// Says how to make room for a second copy of the metadata, or for checksums.
fn make_room(volume: &Volume, layout: &Layout, feature: Feature) -> Result<Error> {
    let (device, twin) = (path_of(volume.table.metadata), twin_bytes(layout));
    let (present, is_twin) = (
        Disk::open(&device, Access::Read)?.bytes(),
        feature == Feature::Duplicates,
    );
    let wanted = match layout.shared {
        // A quarter of the new space at least goes to the log.
        _ if !is_twin => present + twin + layout.data_chunks() * layout.chunk_size.bytes() / 10,
        true => present + 2 * twin,
        false => layout.metadata_end() * BLOCK_SIZE as u64 + twin,
    };
    let (device, mib) = (device.display(), wanted.div_ceil(1 << 20));
    let step = match (
        layout.shared || !is_twin,
        file::behind(volume.table.metadata),
    ) {
        (true, Some(_)) => format!("run `vpsnap grow {volume} --size {mib}M`"),
        (true, None) => format!("enlarge {device} to {mib}M, run `vpsnap grow {volume}`"),
        (false, _) => format!("enlarge {device} to {mib}M without growing the volume"),
    };
    let what = if is_twin {
        "a second copy of its metadata"
    } else {
        "checksums"
    };
    Ok(anyhow!(
        "the store of {volume} has no room for {what}; {step}, and then run `vpsnap upgrade {volume}` again"
    ))
}

fn superblock_of(name: &VolumeName, volume: Option<&Volume>) -> Result<Superblock> {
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
    Ok(superblock)
}
